//! Users' sequences. All branches draw from one shared counter, which never goes back.
//!
//! When `setval` sets a sequence back, its branch alone gets an *override*: a counter of its own, which it uses until
//! that reaches the point where the shared counter stood. No other branch, and no snapshot that is restored later, can
//! then be given a value that its rows already have.
//!
//! ```text
//! shared   1 ────────── 100 ─── 101 102 103 ──▶     main draws 101 and 102
//! dev         2 3 4 ··· 100 ────────────╯           setval(1) on dev; after 100 it draws 103
//! ```

use minuet_storage::{BranchId, Durability, Lsn};
use minuet_types::{Result, bail};

use super::overrides::Override;
use super::{Cache, Counters, Position};
use crate::{Oid, Sequence};

/// How many values one write to the log covers.
const RESERVE: usize = 32;

/// Some version's definition of a sequence, with the branch that draws from it, if one does.
type Source<'a> = (Option<BranchId>, &'a Sequence);

impl Counters {
    /// Also returns the place in the log that must be durable before a client is shown the value.
    pub fn next_value(&self, branch: BranchId, sequence: &Sequence) -> Result<(i64, Lsn)> {
        let cache = &mut *self.cache.lock();
        if let Some(Override { counter, until, .. }) = cache.overrides.get(branch, sequence.counter)? {
            let (value, logged_at) = self.draw(cache, counter, sequence)?;
            let next = Position { value, is_called: false };
            if until.is_none_or(|until| sequence.is_behind(next, until)) {
                return Ok((value, logged_at));
            }
            self.rejoin(cache, branch, sequence, next)?;
        }
        self.draw(cache, sequence.counter, sequence)
    }

    fn draw(&self, cache: &mut Cache, counter: Oid, sequence: &Sequence) -> Result<(i64, Lsn)> {
        let reserve = |first: i64| {
            let values = std::iter::successors(Some(first), |value| sequence.step_within_bounds(*value));
            values.take(RESERVE).last().unwrap_or(first)
        };
        self.advance(cache, counter, sequence.start, |value| sequence.step(value), reserve)
    }

    /// `setval`. `on_main` is the main branch's definition of the sequence, if `branch` is another.
    pub fn set_value(
        &self,
        branch: BranchId,
        sequence: &Sequence,
        (value, is_called): (i64, bool),
        on_main: Option<&Sequence>,
    ) -> Result<()> {
        sequence.require_within_bounds(value)?;
        let (cache, position) = (&mut *self.cache.lock(), Position { value, is_called });
        let shared = self.latest(cache, sequence.shared_counter())?;
        let goes_back = sequence.is_behind(position, shared);
        // Trying out an overflow on a branch must not use up the values that main has left.
        if !goes_back && !on_main.is_some_and(|on_main| on_main.is_mostly_spent_by(shared.value, value)) {
            return self.rejoin(cache, branch, sequence, position);
        }
        if let Some(own) = cache.overrides.get(branch, sequence.counter)?
            && own.until.is_some_and(|until| sequence.is_behind(position, until))
            && !sequence.is_behind(position, self.latest(cache, (own.counter, sequence.start))?)
        {
            return self.restate(cache, (own.counter, sequence.start), Durability::Synced, |_| Ok(position)).map(drop);
        }
        // A new counter each time, since the branches made from this one may share its last.
        let counter = self.next_oid_in(cache)?;
        self.restate(cache, (counter, sequence.start), Durability::Deferred, |_| Ok(position))?;
        let until = goes_back.then(|| self.restate(cache, sequence.shared_counter(), Durability::Deferred, Ok));
        cache.overrides.put(branch, &[Override { shared: sequence.counter, counter, until: until.transpose()? }])
    }

    /// Sets a counter that no other branch has: a new one, or a temporary sequence's.
    pub fn set_unshared(&self, sequence: &Sequence, (value, is_called): (i64, bool)) -> Result<()> {
        sequence.require_within_bounds(value)?;
        let position = |_| Ok(Position { value, is_called });
        self.restate(&mut self.cache.lock(), sequence.shared_counter(), Durability::Synced, position).map(drop)
    }

    /// Sets a new counter. It is durable no later than the definition that names it.
    pub fn start_from(&self, sequence: &Sequence, (value, is_called): (i64, bool)) -> Result<()> {
        let position = |_| Ok(Position { value, is_called });
        self.restate(&mut self.cache.lock(), sequence.shared_counter(), Durability::Deferred, position).map(drop)
    }

    /// For a sequence whose options change. Its reserve is given back, since that may reach beyond its new bounds.
    pub fn release_reserve(&self, branch: BranchId, sequence: &Sequence) -> Result<()> {
        let cache = &mut *self.cache.lock();
        let counter = counter_of(cache, Some(branch), sequence)?;
        self.restate(cache, counter, Durability::Deferred, Ok).map(drop)
    }

    /// The sequence's last value, and whether that has been handed out. Without a branch, the shared counter's.
    pub fn position(&self, branch: Option<BranchId>, sequence: &Sequence) -> Result<(i64, bool)> {
        let cache = &mut *self.cache.lock();
        let counter = counter_of(cache, branch, sequence)?;
        self.latest(cache, counter).map(|position| (position.value, position.is_called))
    }

    /// Whether the branch and all the sources draw from one counter.
    pub fn all_draw_alike(&self, branch: BranchId, sequence: &Sequence, sources: &[Source]) -> Result<bool> {
        let cache = &mut *self.cache.lock();
        let (own, _) = counter_of(cache, Some(branch), sequence)?;
        for (branch, source) in sources {
            if counter_of(cache, *branch, source)?.0 != own {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// For a branch that takes over rows from other versions: moves its sequence past every value that those may hold.
    pub fn advance_past(&self, branch: BranchId, sequence: &Sequence, sources: &[Source]) -> Result<()> {
        if sequence.cycle || self.all_draw_alike(branch, sequence, sources)? {
            return Ok(());
        }
        let cache = &mut *self.cache.lock();
        let mut furthest = self.latest(cache, sequence.shared_counter())?;
        if !sequence.admits(furthest.value) {
            return Ok(());
        }
        let alike = sources.iter().copied().filter(|(_, source)| source.runs_like(sequence));
        for (branch, source) in alike.chain([(Some(branch), sequence)]) {
            let counter = counter_of(cache, branch, source)?;
            let position = self.latest(cache, counter)?;
            if sequence.admits(position.value) && sequence.is_behind(furthest, position) {
                furthest = position;
            }
        }
        self.rejoin(cache, branch, sequence, furthest)
    }

    /// A new branch's sequences go on from where its parent's stand.
    pub fn inherit_overrides(&self, branch: BranchId, parent: BranchId) -> Result<()> {
        let overrides = &mut self.cache.lock().overrides;
        let inherited: Vec<Override> = overrides.of_branch(parent)?.values().copied().collect();
        if inherited.is_empty() { Ok(()) } else { overrides.put(branch, &inherited) }
    }

    pub fn forget_branch(&self, branch: BranchId) -> Result<()> {
        self.cache.lock().overrides.remove_branch(branch)
    }

    /// Moves the shared counter up to `least` if it is behind, and has the branch draw from it.
    fn rejoin(&self, cache: &mut Cache, branch: BranchId, sequence: &Sequence, least: Position) -> Result<()> {
        let furthest = |shared| Ok(if sequence.is_behind(shared, least) { least } else { shared });
        self.restate(cache, sequence.shared_counter(), Durability::Synced, furthest)?;
        cache.overrides.remove(branch, sequence.counter)
    }
}

/// The counter that the branch draws from, with its first value.
fn counter_of(cache: &mut Cache, branch: Option<BranchId>, sequence: &Sequence) -> Result<(Oid, i64)> {
    let own = branch.map(|branch| cache.overrides.get(branch, sequence.counter)).transpose()?.flatten();
    Ok((own.map_or(sequence.counter, |own| own.counter), sequence.start))
}

impl Sequence {
    pub fn admits(&self, value: i64) -> bool {
        (self.min..=self.max).contains(&value)
    }

    /// Whether the two can share a counter without one moving it back for the other.
    pub fn runs_like(&self, other: &Sequence) -> bool {
        self.increment.signum() == other.increment.signum()
            && self.cycle == other.cycle
            && (!self.cycle || (self.min, self.max) == (other.min, other.max))
    }

    fn shared_counter(&self) -> (Oid, i64) {
        (self.counter, self.start)
    }

    fn is_behind(&self, position: Position, other: Position) -> bool {
        let rank = |each: Position| (i128::from(each.value) * i128::from(self.increment.signum()), each.is_called);
        rank(position) < rank(other)
    }

    /// Whether a jump between these values skips more than half of those that are left.
    fn is_mostly_spent_by(&self, from: i64, to: i64) -> bool {
        to.abs_diff(from) > from.abs_diff(if self.increment > 0 { self.max } else { self.min }) / 2
    }

    fn step_within_bounds(&self, value: i64) -> Option<i64> {
        value.checked_add(self.increment).filter(|next| self.admits(*next))
    }

    fn step(&self, value: i64) -> Result<i64> {
        let Sequence { name, min, max, .. } = self;
        match (self.step_within_bounds(value), self.increment > 0) {
            (Some(next), _) => Ok(next),
            (None, ascending) if self.cycle => Ok(if ascending { *min } else { *max }),
            (None, ascending) => {
                let (end, limit) = if ascending { ("maximum", max) } else { ("minimum", min) };
                bail!(
                    SEQUENCE_GENERATOR_LIMIT_EXCEEDED,
                    "nextval: reached {end} value of sequence \"{name}\" ({limit})"
                )
            }
        }
    }

    fn require_within_bounds(&self, value: i64) -> Result<()> {
        let Sequence { name, min, max, .. } = self;
        if !self.admits(value) {
            bail!(
                NUMERIC_VALUE_OUT_OF_RANGE,
                "setval: value {value} is out of bounds for sequence \"{name}\" ({min}..{max})"
            );
        }
        Ok(())
    }
}
