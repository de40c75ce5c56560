//! A minitransaction across memnodes: split by the layout, then validated without locks or committed.

use std::sync::Arc;

use super::protocol::{Answer, Check, Part, Query, Refusal, Reply, Test};
use super::{Parts, Remote};
use crate::cluster_config::{HOME, MemnodeId};
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::Lsn;
use crate::limits::{MAX_LOCK_FREE_CHECKS, MAX_LOCK_FREE_ROUNDS, MAX_REMOTE_VALUE_BYTES};
use crate::minitransaction::{Compare, Condition, Minitransaction, Outcome, Write};

impl Remote {
    pub fn execute(&self, minitransaction: &Minitransaction<'_>, pass: Option<u64>) -> Attempt<Outcome> {
        let (began, parts) = (self.now(), self.split(minitransaction)?);
        if !minitransaction.writes.is_empty() || minitransaction.notice.is_some() {
            return self.commit(parts, pass);
        }
        let is_small = minitransaction.compares.len() <= MAX_LOCK_FREE_CHECKS;
        let outcome = match if is_small { self.validate(parts.clone())? } else { None } {
            Some(outcome) => outcome,
            None => self.commit(parts, pass)?,
        };
        Ok(Outcome { lsn: began, ..outcome })
    }

    fn split(&self, minitransaction: &Minitransaction<'_>) -> Attempt<Parts> {
        let Minitransaction { tips, compares, read, writes, fence, notice } = minitransaction;
        let (layout, mut parts) = (&self.config().layout, Parts::new());
        if layout.version == 0 {
            return Err(self.fault(Refusal::Moved, None));
        }
        for Compare { branch, addr, condition } in compares {
            let memnode = layout.holder(*addr);
            let test = match condition {
                Condition::Current => Test::Current,
                Condition::UnchangedSince(Lsn(seq)) if *seq as u8 == memnode => Test::UnchangedSince(seq >> u8::BITS),
                Condition::UnchangedSince(_) => return Err(Fault::Stale),
                Condition::Shows { observations, items, as_of } => Test::Shows {
                    seen: items.clone().map(|item| observations.seen(item)).collect(),
                    since: self.horizon.position_at(memnode, *as_of),
                },
            };
            parts.entry(memnode).or_default().checks.push(Check { branch: *branch, addr: *addr, test });
        }
        if let Some(addr) = read {
            parts.entry(layout.holder(*addr)).or_default().read = Some(*addr);
        }
        for write in writes {
            check_write(write)?;
            let mut add = |memnode| parts.entry(memnode).or_default().writes.push(write.clone());
            match write {
                Write::SetTip { .. } => layout.memnodes.keys().copied().for_each(add),
                _ => add(write.page().map_or(HOME, |addr| layout.holder(addr))),
            }
        }
        for memnode in layout.memnodes.keys().filter(|_| notice.is_some()) {
            parts.entry(*memnode).or_default().notice = notice.clone();
        }
        if parts.is_empty() {
            parts.entry(HOME).or_default();
        }
        for part in parts.values_mut() {
            (part.sender, part.fence, part.tips) = (self.sender(layout), *fence, tips.clone());
        }
        Ok(parts)
    }

    /// Compares and reads without locks, and so without logging. All items must hold at *one* instant. That of the
    /// read serves, if the other memnodes, asked afterwards, find their items steady since before it. If one finds them
    /// only true, another round need look back no further. Returns `None` if they keep changing.
    fn validate(&self, mut parts: Parts) -> Attempt<Option<Outcome>> {
        let is_alone = parts.len() == 1;
        for _ in 0..MAX_LOCK_FREE_ROUNDS {
            let (mut outcome, mut all_steady) = (Outcome::default(), true);
            for reads in [true, false] {
                let mut due: Vec<_> = parts.iter_mut().filter(|(_, part)| part.read.is_some() == reads).collect();
                let Some(sender) = due.first().map(|(_, part)| part.sender) else { continue };
                let queries =
                    due.iter().map(|(memnode, part)| (**memnode, Query::Validate(Arc::new(Part::clone(part)))));
                for (reply, (memnode, part)) in self.ask(sender, queries.collect())?.into_iter().zip(&mut due) {
                    for check in &mut part.checks {
                        if let Test::Shows { since, .. } = &mut check.test {
                            *since = reply.position;
                        }
                    }
                    all_steady &= self.gather(**memnode, reply, part, &mut outcome)? || reads || is_alone;
                }
            }
            if all_steady {
                return Ok(Some(outcome));
            }
        }
        Ok(None)
    }

    /// Returns whether the part was steady.
    fn gather(&self, memnode: MemnodeId, reply: Reply, part: &Part, outcome: &mut Outcome) -> Attempt<bool> {
        let answer = reply.result.map_err(|refusal| self.fault(refusal, Some(part)))?;
        let Answer::Holds { read, is_steady, misfits } = answer else { return Err(self.failure().into()) };
        if let Some((page, position)) = read {
            outcome.read = Some(self.stored(memnode, page, position)?);
        }
        outcome.misfits.extend(misfits);
        Ok(is_steady)
    }

    pub(crate) fn commit(&self, parts: Parts, pass: Option<u64>) -> Attempt<Outcome> {
        let parts: Vec<_> = parts.into_iter().map(|(memnode, part)| (memnode, Arc::new(part))).collect();
        let Some((_, first)) = parts.first().cloned().filter(|_| !self.is_deposed()) else {
            return Err(Error::Closed.into());
        };
        let is_alone = parts.len() == 1;
        let verdict = self.transport.commit(parts, pass).inspect_err(|error| {
            if matches!(error, Error::OutcomeUnknown) && self.epoch.is_some() {
                self.depose();
            }
        })?;
        verdict.votes.iter().for_each(|(memnode, vote)| self.note(*memnode, vote));
        if let Some(refusal) = verdict.votes.iter().filter_map(|(_, vote)| vote.refusal()).min() {
            return Err(self.fault(refusal, Some(&first)));
        }
        let mut outcome = Outcome::default();
        for (memnode, vote) in verdict.votes {
            // A vote is cast before its notice is applied.
            self.hear(vote.generation + u64::from(first.notice.is_some() && !is_alone));
            self.gather(memnode, vote, &first, &mut outcome)?;
        }
        for reply in verdict.late {
            if let Ok(Answer::Holds { misfits, .. }) = reply.result {
                outcome.misfits.extend(misfits);
            }
        }
        Ok(Outcome { lsn: self.now(), ..outcome })
    }
}

fn check_write(write: &Write) -> Result<()> {
    let (created, entries) = match write {
        Write::Create { addr, page } => (Some(*addr), &page.entries),
        Write::Copy { to, delta, .. } => (Some(to.addr), &delta.puts),
        _ => return Ok(()),
    };
    match entries.iter().map(|(_, value)| value.len()).max() {
        Some(size) if size > MAX_REMOTE_VALUE_BYTES => {
            Err(Error::ValueTooLarge { size, limit: MAX_REMOTE_VALUE_BYTES })
        }
        _ if created.is_some_and(|addr| addr.serial() == 0) => {
            Err(Error::Unavailable("memnode 0 does not answer".into()))
        }
        _ => Ok(()),
    }
}
