//! A proxy's standing with the steward.
//!
//! The steward keeps locks and pins in memory only. The member's own list is the truth: after any call that goes
//! unanswered, and so with each new steward, it *resumes* by restating that list. One mechanism thus covers lost
//! messages, late messages and failover, and none of them aborts a transaction.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};

use super::call::{Call, Change, Claim, Errand, Holding, Outline, Patience, Response};
use super::charter::Generation;
use super::remote::Remote;
use super::transport::Undelivered;
use crate::error::{Error, Result};
use crate::ids::{BranchId, Lsn, SnapshotId};
use crate::limits::{MAX_CACHED_DEFINITIONS, RENEWAL_INTERVAL, STEWARD_PATIENCE, STEWARD_RETRY_DELAY};
use crate::transaction::Wait;
use crate::versions::{Cut, Freshness, Frozen, Retention, Snapshot, SnapshotService, WeakSnapshot};

pub(crate) struct Member {
    pub remote: Arc<Remote>,
    service: Arc<SnapshotService>,
    standing: Mutex<Standing>,
    attaching: Mutex<()>,
    /// What the local catalog shows. Held while it is brought up to date.
    mirrored: Mutex<Option<Generation>>,
    /// The same, plus one, for a look without the lock.
    mirrored_notices: AtomicU64,
    /// The last fresh snapshots, with the tick at which they were asked for.
    last_cut: Mutex<Option<(Vec<Snapshot>, Lsn)>>,
    /// Announced entries, each with the generation heard before it was read.
    definitions: RwLock<Definitions>,
    next_holder: AtomicU64,
}

#[derive(Default)]
struct Standing {
    /// 0 until it has joined.
    member: u64,
    incarnation: u64,
    is_attached: bool,
    last_serial: u64,
    in_flight: BTreeSet<u64>,
    holders: HashMap<u64, Holding>,
    pins: BTreeMap<SnapshotId, WeakSnapshot>,
    retention: Option<Retention>,
}

type Definitions = HashMap<(BranchId, Vec<u8>), (u64, Option<Vec<u8>>)>;
type Answered = (Outline, Vec<Snapshot>);

enum Try<T> {
    Done(T),
    Again,
}

impl Member {
    pub fn new(remote: Arc<Remote>, service: Arc<SnapshotService>) -> Member {
        let (standing, attaching, mirrored, mirrored_notices, last_cut, definitions, next_holder) = Default::default();
        Member { remote, service, standing, attaching, mirrored, mirrored_notices, last_cut, definitions, next_holder }
    }

    /// 0 if it is not a member now.
    pub fn id(&self) -> u64 {
        self.standing.lock().member
    }

    pub fn call(&self, errand: Errand) -> Result<Answered> {
        self.call_as(None, &|| false, |_| errand.clone(), |_, answered| Ok(answered))
    }

    /// The local catalog shows the change on return, or else at the next statement.
    pub fn change(&self, change: Change) -> Result<Outline> {
        let (outline, _) = self.call(Errand::Change(change))?;
        if let Err(error) = minuet_wait::shielded(|| self.mirror()) {
            tracing::debug!(%error, "could not read the catalog");
        }
        Ok(outline)
    }

    /// Tries until the steward answers. With `member`, fails rather than go on under another id. `accept` runs only if
    /// no resumption has passed the answer over.
    fn call_as<T>(
        &self,
        member: Option<u64>,
        is_interrupted: &dyn Fn() -> bool,
        errand: impl Fn(&mut Standing) -> Errand,
        mut accept: impl FnMut(&mut Standing, Answered) -> Result<T>,
    ) -> Result<T> {
        let mut waited = Duration::ZERO;
        loop {
            let began = Instant::now();
            let is_attached = self.attach()?;
            // The time that a call waits for a lock does not count.
            waited += began.elapsed() + STEWARD_RETRY_DELAY;
            if is_attached && let Try::Done(done) = self.try_call(member, is_interrupted, &errand, &mut accept)? {
                return Ok(done);
            } else if is_interrupted() {
                return Err(Error::Interrupted);
            } else if waited > STEWARD_PATIENCE {
                return Err(Error::Unavailable("the steward, on memnode 0, does not answer".into()));
            }
            self.remote.transport.sleep(STEWARD_RETRY_DELAY);
        }
    }

    fn try_call<T>(
        &self,
        member: Option<u64>,
        is_interrupted: &dyn Fn() -> bool,
        errand: impl Fn(&mut Standing) -> Errand,
        mut accept: impl FnMut(&mut Standing, Answered) -> Result<T>,
    ) -> Result<Try<T>> {
        let mut standing = self.standing.lock();
        if member.is_some_and(|member| member != standing.member) {
            return Err(Error::LeaseLost);
        } else if !standing.is_attached {
            return Ok(Try::Again);
        }
        let errand = errand(&mut standing);
        let call = self.envelope(&mut standing, errand);
        let (incarnation, serial, is_change) =
            (call.incarnation, call.serial, matches!(call.errand, Errand::Change(_)));
        standing.in_flight.insert(serial);
        drop(standing);

        let response = self.send(call, is_interrupted);
        let mut standing = self.standing.lock();
        standing.in_flight.remove(&serial);
        let is_current = standing.incarnation == incarnation;
        match response {
            Ok(Ok((outline, frozen))) if is_current || is_change => {
                let pin = |frozen| self.service.pins.pin(&self.service.proxy, frozen);
                let snapshots: Vec<Snapshot> = frozen.into_iter().map(pin).collect();
                standing.pins.extend(snapshots.iter().map(|snapshot| (snapshot.id(), snapshot.downgrade())));
                return accept(&mut standing, (outline, snapshots)).map(Try::Done);
            }
            Ok(Err(error)) if !matches!(error, Error::Closed) => return Err(error),
            _ => standing.is_attached &= !is_current,
        }
        drop(standing);
        match response {
            // Resuming takes it out of the lock's queue.
            Err(Undelivered::Interrupted) => self.attach().and(Err(Error::Interrupted)),
            Err(Undelivered::Unanswered) if is_change => Err(Error::OutcomeUnknown),
            _ => Ok(Try::Again),
        }
    }

    fn envelope(&self, standing: &mut Standing, errand: Errand) -> Call {
        standing.last_serial += 1;
        let Standing { member, incarnation, last_serial: serial, .. } = *standing;
        Call { member, incarnation, serial, generation: self.remote.heard(), errand }
    }

    fn send(
        &self,
        call: Call,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<Result<(Outline, Vec<Frozen>)>, Undelivered> {
        let Response { generation, result } = self.remote.transport.call(call, is_interrupted)?;
        self.remote.hear(generation);
        Ok(result)
    }

    /// Makes one try to join or resume, if that is needed. Returns whether it is attached.
    fn attach(&self) -> Result<bool> {
        if self.standing.lock().is_attached {
            return Ok(true);
        }
        let _attaching = self.attaching.lock();
        let mut standing = self.standing.lock();
        if standing.is_attached {
            return Ok(true);
        }
        standing.incarnation += 1;
        let errand = if standing.member == 0 {
            Errand::Join
        } else {
            let holders = standing.holders.iter().map(|(holder, holding)| (*holder, holding.clone())).collect();
            let pins = standing.live_pins().iter().map(Snapshot::frozen).collect();
            Errand::Resume { holders, pins, retention: standing.retention }
        };
        let call = self.envelope(&mut standing, errand);
        let (member, incarnation) = (call.member, call.incarnation);
        drop(standing);
        match self.send(call, &|| false) {
            Ok(Ok((outline, _))) => {
                let (id, mut standing) = (outline.number()?, self.standing.lock());
                if standing.incarnation == incarnation {
                    (standing.member, standing.is_attached) = (id, true);
                }
                Ok(standing.is_attached)
            }
            Ok(Err(Error::LeaseLost)) => {
                self.abandon(member);
                Ok(false)
            }
            _ => Ok(false),
        }
    }

    /// Gives up a membership and all that it holds. The steward frees the locks only once no commit can rest on them.
    pub fn abandon(&self, member: u64) {
        let mut standing = self.standing.lock();
        if standing.member == member {
            tracing::warn!("this proxy's lease has ended; transactions that hold locks will fail");
            (standing.member, standing.is_attached) = (0, false);
            standing.incarnation += 1;
            standing.holders.clear();
            standing.pins.clear();
            self.remote.has_lost_pins.store(true, SeqCst);
            self.mirrored_notices.store(0, SeqCst);
        }
    }

    pub fn set_retention(&self, retention: Retention) {
        self.standing.lock().retention = Some(retention);
        if let Err(error) = self.renew() {
            tracing::warn!(%error, "could not tell the steward what history to keep");
        }
    }

    /// Keeps the lease alive, and lets go of the snapshots that are no longer held.
    pub fn renew(&self) -> Result<()> {
        let errand = |standing: &mut Standing| Errand::Renew {
            pins: standing.live_pins().iter().map(Snapshot::id).collect(),
            settled_below: standing.in_flight.first().copied().unwrap_or(standing.last_serial + 1),
            retention: standing.retention,
        };
        if let Some(mut last_cut) = self.last_cut.try_lock() {
            last_cut.take();
        }
        self.call_as(None, &|| false, errand, |_, _| Ok(()))
    }

    /// The background work. Returns how long to rest.
    pub fn tend(&self) -> Duration {
        if let Err(error) = self.renew() {
            tracing::warn!(%error, "could not renew the lease");
        }
        RENEWAL_INTERVAL
    }

    /// Spares the others from waiting for the lease to end.
    pub fn leave(&self) {
        let call = self.envelope(&mut self.standing.lock(), Errand::Leave);
        // If this is lost, the lease ends by itself.
        let _ = self.send(call, &|| false);
    }

    /// Brings the local catalog and charter up to the generation heard.
    pub fn mirror(&self) -> Result<()> {
        let wanted = self.remote.heard();
        if self.mirrored_notices.load(SeqCst) > wanted {
            return Ok(());
        }
        let mut mirrored = self.mirrored.lock();
        match self.mirrored_notices.load(SeqCst) {
            notices if notices > wanted => return Ok(()),
            0 => *mirrored = None,
            _ => {}
        }
        let announcements = mirrored.map(|generation| generation.announcements);
        let (Outline::Charter(charter, generation, names), snapshots) = self.call(Errand::Names { announcements })?
        else {
            return Err(Outline::unexpected());
        };
        self.remote.learn(charter.into(), generation);
        if let Some(names) = names {
            self.service.catalog.mirror(names, snapshots);
        }
        *mirrored = Some(generation);
        self.mirrored_notices.store(generation.notices + 1, SeqCst);
        Ok(())
    }

    /// `read` runs only if a notice has been heard since it last did.
    pub fn definition(
        &self,
        branch: BranchId,
        key: &[u8],
        read: impl FnOnce() -> Result<Option<Vec<u8>>>,
    ) -> Result<Option<Vec<u8>>> {
        let (name, heard) = ((branch, key.to_vec()), self.remote.heard());
        if let Some((_, value)) = self.definitions.read().get(&name).filter(|(generation, _)| *generation >= heard) {
            return Ok(value.clone());
        }
        let (value, mut definitions) = (read()?, self.definitions.write());
        if definitions.len() >= MAX_CACHED_DEFINITIONS {
            definitions.clear();
        }
        definitions.insert(name, (heard, value.clone()));
        Ok(value)
    }

    /// Requests that arrive while one is under way share the next (§4.3).
    pub fn snapshot(&self, branches: &[BranchId], freshness: Freshness) -> Result<Cut> {
        let (arrived, max_age) = (self.remote.now(), self.max_age(freshness));
        let errand = Errand::Snapshot { branches: branches.to_vec(), max_age };
        if max_age.is_some() {
            return Ok(Cut { snapshots: self.call(errand)?.1, lsn: Lsn::default() });
        }
        let mut last_cut = self.last_cut.lock();
        if let Some((snapshots, began)) = &*last_cut
            && *began > arrived
            && snapshots.iter().map(Snapshot::branch).eq(branches.iter().copied())
        {
            self.service.proxy.counters.snapshots_borrowed.fetch_add(branches.len() as u64, SeqCst);
            return Ok(Cut { snapshots: snapshots.clone(), lsn: *began });
        }
        let (lsn, snapshots) = (self.remote.now(), self.call(errand)?.1);
        *last_cut = Some((snapshots.clone(), lsn));
        Ok(Cut { snapshots, lsn })
    }

    /// The steward cannot read this proxy's ticks, but a cut that is younger than a commit includes it.
    pub fn max_age(&self, freshness: Freshness) -> Option<Duration> {
        match freshness {
            Freshness::Latest => None,
            Freshness::Stale { max_age, includes: Lsn(0) } => Some(max_age),
            Freshness::Stale { max_age, includes } => Some(max_age.min(self.remote.age(includes))),
        }
    }

    pub fn new_holder(&self) -> u64 {
        self.next_holder.fetch_add(1, SeqCst)
    }

    /// Returns the membership that the lock rests on. `member` is that of the holder's earlier locks.
    pub fn lock(
        &self,
        member: Option<u64>,
        (holder, party): (u64, u64),
        claims: &[Claim],
        wait: Wait<'_>,
        is_waivable: bool,
    ) -> Result<u64> {
        let errand = |_: &mut Standing| {
            let patience = match wait {
                Wait::No => Patience::None,
                Wait::Until { deadline: None, .. } => Patience::Endless,
                Wait::Until { deadline: Some(at), .. } => Patience::For(at.saturating_duration_since(Instant::now())),
            };
            Errand::Lock { holder, party, claims: claims.into(), patience, is_waivable }
        };
        let is_interrupted = || matches!(wait, Wait::Until { interrupted, .. } if interrupted());
        self.call_as(member, &is_interrupted, errand, |standing, _| {
            let holding = standing.holders.entry(holder).or_insert(Holding { party, claims: Vec::new() });
            holding.claims.extend_from_slice(claims);
            Ok(standing.member)
        })
    }

    /// Frees all but the holder's first `keep` locks, and returns those. If the steward is not told now, it is at the
    /// next resumption.
    pub fn unlock(&self, member: u64, holder: u64, keep: usize) -> Vec<Claim> {
        let mut standing = self.standing.lock();
        let Some(mut holding) = standing.holders.remove(&holder) else { return Vec::new() };
        holding.claims.truncate(keep);
        let kept = holding.claims.clone();
        standing.holders.extend((keep > 0).then_some((holder, holding)));
        // A resumption that is under way has listed the locks, so it must be done again.
        standing.incarnation += u64::from(!standing.is_attached);
        drop(standing);
        if self.try_call(Some(member), &|| false, |_| Errand::Unlock { holder, keep }, |_, _| Ok(())).is_err() {
            self.standing.lock().is_attached = false;
        }
        kept
    }
}

impl Standing {
    fn live_pins(&mut self) -> Vec<Snapshot> {
        let mut live = Vec::new();
        self.pins.retain(|_, pin| pin.upgrade().map(|snapshot| live.push(snapshot)).is_some());
        live
    }
}
