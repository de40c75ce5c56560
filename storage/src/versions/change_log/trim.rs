//! Keeping the change log within the period and the budget of the store's history.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime};

use super::{ChangeLog, Header, TRIMMED_TAG, key_of, parse_key, range_of, split, trimmed_key};
use crate::error::Result;
use crate::ids::{BranchId, Lsn};
use crate::limits::{CHANGE_LOG_BUDGET_DIVISOR, CHANGE_LOG_TRIM_INTERVAL};
use crate::metadata::Retention;
use crate::minitransaction::KeyWrite;
use crate::range::{Direction, KeyRange, successor};
use crate::tree::{Plan, rebalance};

const SCAN_ENTRIES: usize = 64;

/// The part of the log that one branch has.
struct Share {
    branch: BranchId,
    /// The offset of its next entry.
    end: u64,
    bytes: u64,
}

impl ChangeLog {
    pub fn is_trimming_due(&self, retention: Retention) -> bool {
        self.bytes() > retention.budget_bytes / CHANGE_LOG_BUDGET_DIVISOR
            || self.trimmed_at.lock().is_none_or(|last| last.elapsed() >= CHANGE_LOG_TRIM_INTERVAL)
    }

    /// Removes the entries of dropped branches, those past the period, and the oldest of the longest logs.
    pub fn trim(&self, retention: Retention, now: SystemTime) -> Result<()> {
        let Some(home) = self.home() else { return Ok(()) };
        let mut trimmed_at = self.trimmed_at.lock();
        *trimmed_at = Some(Instant::now());
        let added = self.added_bytes.load(Relaxed);
        let shares = self.shares()?;
        let budget = retention.budget_bytes / CHANGE_LOG_BUDGET_DIVISOR;
        let sizes: Vec<u64> = shares.iter().map(|share| share.bytes).collect();
        // With room to spare, or the next commit would call for another trimming.
        let most = if sizes.iter().sum::<u64>() > budget { fair_limit(sizes, budget / 8 * 7) } else { u64::MAX };
        if most < u64::MAX && !retention.period.is_zero() {
            self.warning.give("entries of the change log", budget);
        }
        let mut total = 0;
        for Share { branch, end, .. } in shares {
            let mut range = range_of(branch);
            if self.proxy.coordinator.tip(branch)?.is_none() {
                self.ends.lock().remove(&branch);
            } else {
                let bytes_from = |header: &Header| end.saturating_sub(header.offset);
                let is_recent =
                    |header: &Header| now.duration_since(header.time).unwrap_or_default() < retention.period;
                let stays = |header: &Header| is_recent(header) && bytes_from(header) <= most;
                let (last, first_kept) = self.skip_until(&self.near_first(branch, stays)?, stays)?;
                total += first_kept.as_ref().map_or(0, bytes_from);
                let Some(last) = last else { continue };
                range.end = Some(successor(&last));
            }
            self.write(home, &[(&trimmed_key(branch), Some(&[]))], &[range])?;
        }
        for (key, _) in self.scan(&KeyRange::prefix(&[TRIMMED_TAG]), Direction::Forward, usize::MAX)?.iter() {
            let branch = key.last_chunk().map(|id| BranchId(u64::from_be_bytes(*id)));
            if branch.map(|branch| self.proxy.coordinator.tip(branch)).transpose()?.flatten().is_none() {
                self.write(home, &[(key, None)], &[])?;
            }
        }
        self.trimmed_bytes.store(total, Relaxed);
        self.added_bytes.fetch_sub(added, Relaxed);
        Ok(())
    }

    /// Removes a branch's entries up to the first of this time or later, and leaves a gap there.
    pub fn forget_before(&self, branch: BranchId, time: SystemTime) -> Result<()> {
        let (Some(home), range, _turn) = (self.home(), range_of(branch), self.trimmed_at.lock()) else { return Ok(()) };
        let (last, _) = self.skip_until(&range, |header| header.time >= time)?;
        let cleared = last.map(|last| KeyRange { end: Some(successor(&last)), ..range });
        self.write(home, &[(&trimmed_key(branch), Some(&[]))], cleared.as_slice())
    }

    fn write(&self, home: BranchId, keys: &[KeyWrite<'_>], cleared: &[KeyRange]) -> Result<()> {
        let outcome = self.proxy.run(|pass| {
            let mut plan = Plan::new(pass);
            plan.write(home, keys, cleared)?;
            plan.execute()
        })?;
        outcome.misfits.iter().try_for_each(|misfit| rebalance(&self.proxy, misfit))
    }

    fn shares(&self) -> Result<Vec<Share>> {
        let (mut shares, mut next) = (Vec::new(), Some(Vec::new()));
        while let Some(start) = next.take() {
            for (key, value) in
                self.scan(&KeyRange { start, end: Some(vec![TRIMMED_TAG]) }, Direction::Forward, 1)?.iter()
            {
                let ((branch, _), (first, _)) = (parse_key(key)?, split(value)?);
                let end = self.advance(branch, 0)?;
                shares.push(Share { branch, end, bytes: end.saturating_sub(first.offset) });
                next = range_of(branch).end;
            }
        }
        Ok(shares)
    }

    /// The branch's log from about the last entry that is not to stay. Bisection spares reading those before it.
    fn near_first(&self, branch: BranchId, stays: impl Fn(&Header) -> bool) -> Result<KeyRange> {
        let from = |position| KeyRange { start: key_of(branch, Lsn(position)), ..range_of(branch) };
        let (mut low, mut high, mut probe) = (0, self.proxy.coordinator.now().0, 0);
        loop {
            match self.scan(&from(probe), Direction::Forward, 1)?.iter().next() {
                Some((key, value)) if !stays(&split(value)?.0) => low = parse_key(key)?.1.0,
                _ => high = probe,
            }
            if high.saturating_sub(low) <= SCAN_ENTRIES as u64 {
                return Ok(from(low));
            }
            probe = low.midpoint(high);
        }
    }

    /// The last key before the first entry that is to stay, and that entry's header.
    fn skip_until(
        &self,
        range: &KeyRange,
        stays: impl Fn(&Header) -> bool,
    ) -> Result<(Option<Vec<u8>>, Option<Header>)> {
        let (mut last, mut limit): (Option<Vec<u8>>, _) = (None, 1);
        loop {
            let start = last.as_deref().map_or_else(|| range.start.clone(), successor);
            let entries = self.scan(&KeyRange { start, end: range.end.clone() }, Direction::Forward, limit)?;
            for (key, value) in entries.iter() {
                match split(value)? {
                    (header, _) if stays(&header) => return Ok((last, Some(header))),
                    _ => key.clone_into(last.get_or_insert_default()),
                }
            }
            if entries.len() < limit {
                return Ok((last, None));
            }
            limit = SCAN_ENTRIES;
        }
    }
}

/// The most that each may keep, so that all fit and a busy branch does not cost a quiet one its log.
fn fair_limit(mut sizes: Vec<u64>, mut budget: u64) -> u64 {
    sizes.sort_unstable();
    for (index, size) in sizes.iter().enumerate() {
        let even_share = budget / (sizes.len() - index) as u64;
        if *size > even_share {
            return even_share;
        }
        budget -= size;
    }
    u64::MAX
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_logs_give_way_first() {
        assert_eq!(fair_limit(vec![1000, 10, 500], 210), 100);
        assert_eq!(fair_limit(vec![10, 20], 30), u64::MAX);
    }
}
