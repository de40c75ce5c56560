//! A transaction's read set, kept consistent as it grows.
//!
//! All its reads at tips were true together at one point of the log, `as_of`. A leaf that has not changed since then
//! can be added for free. For any other, the whole set is validated in the minitransaction that reads the leaf, and
//! `as_of` moves up. So a transaction never acts on a state that did not exist, and one that only reads has nothing to
//! commit.

use std::sync::Arc;

use super::baseline::Baseline;
use super::leaf_cache::{LeafCache, Quality};
use super::snapshot_reads::{SnapshotRead, SnapshotReads};
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::{BranchId, Lsn, PageAddr};
use crate::limits::{MAX_CACHED_LEAVES, MAX_REVALIDATED_READS, REMOTE_CLAIMS_BEFORE_LOADING};
use crate::minitransaction::{Outcome, Stored, Tip};
use crate::page::Page;
use crate::range::{KeyRange, Span};
use crate::read_set::ReadSet;
use crate::tree::{Pass, Plan, Proxy, Seek, View};
use crate::versions::{Snapshot, SnapshotService};

/// Until then each insert looks at the latest leaf, as its caller may have just waited for the key's lock.
const CLAIMS_BEFORE_LOADING: usize = 1 << 15;

#[derive(Default)]
pub(super) struct ReadTracker {
    pub observations: ReadSet,
    as_of: Lsn,
    /// The state at `as_of`, if the set has grown large.
    baseline: Option<Baseline>,
    /// Checked only on request.
    pub on_snapshots: SnapshotReads,
    /// How many of the first observations outlived the last forgetting.
    claims: usize,
    claims_since_mark: usize,
    /// In a bulk load, the leaf of the last key as it is at `as_of`. The next key is likely to fall in it.
    loading: Option<(BranchId, Arc<Page>)>,
    /// Emptied when `as_of` moves, and for each statement.
    pub leaf_cache: LeafCache,
    /// Where the last peek found its leaf.
    peeked: Option<(BranchId, Tip, PageAddr)>,
    /// The last change to any leaf that was read, in the set or not.
    pub newest_seen: Lsn,
    /// A claimed key that a staged commit has found taken.
    pub lost: Option<(BranchId, Vec<u8>)>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Mark {
    epoch: u64,
}

impl ReadTracker {
    /// Reads a leaf that is consistent with the set. The caller adds what it uses of it to the observations.
    /// `agree` tells whether two images of the leaf are the same to the caller.
    pub fn leaf(
        &mut self,
        service: &SnapshotService,
        branch: BranchId,
        seek: Seek<'_>,
        agree: impl FnOnce(&Page, &Page) -> bool,
    ) -> Result<Arc<Page>> {
        let (proxy, is_remote) = (&service.proxy, service.proxy.coordinator.remote.is_some());
        if let (true, Seek::At(key)) = (is_remote, seek)
            && let Some(leaf) = self.cached_leaf(proxy, branch, key)?
        {
            return Ok(leaf);
        }
        if self.observations.is_empty() {
            // An empty set is true at any time, and the latest spares the most validation.
            self.move_to(proxy.coordinator.now());
        }
        let latest = proxy.run(|pass| pass.view(branch)?.leaf(seek))?;
        // In a cluster `as_of` need only be no later than the instant of the reads, so a first read sets that instant.
        let leaf = if latest.lsn <= self.as_of || self.observations.is_empty() && is_remote {
            latest
        } else if self.observations.len() <= MAX_REVALIDATED_READS {
            drop(latest);
            self.validate_and_read(proxy, branch, seek)?
        } else {
            match self.baseline.as_ref().map(|baseline| baseline.leaf(branch, seek)).transpose()?.flatten() {
                Some(earlier) if agree(&earlier.page, &latest.page) => return Ok(self.see(earlier)),
                _ => self.rebase_and_read(service, branch, seek)?,
            }
        };
        if is_remote {
            self.leaf_cache.keep(branch, &leaf.page, true);
        }
        Ok(self.see(leaf))
    }

    /// A scan reads ahead as far as it has come. The leaves that have not changed since `as_of` are then at hand.
    fn cached_leaf(&mut self, proxy: &Proxy, branch: BranchId, key: &[u8]) -> Result<Option<Arc<Page>>> {
        let needed = Quality { is_consistent: true, follows_locks: true };
        let found = self.leaf_cache.find(branch, key, needed);
        let run = self.leaf_cache.run_before(branch, key).min(MAX_CACHED_LEAVES / 2);
        if found.is_some() || run < 2 {
            return Ok(found);
        }
        let leaves = proxy.run(|pass| {
            let view = pass.view(branch)?;
            let place = view.locate(Seek::At(key))?;
            view.current_all(place.parent.children().skip(place.index).take(run))
        })?;
        for leaf in leaves.iter().take_while(|leaf| leaf.lsn <= self.as_of && leaf.page.height == 0) {
            self.leaf_cache.keep(branch, &leaf.page, true);
        }
        Ok(self.leaf_cache.find(branch, key, needed))
    }

    /// Whether the key is absent. If so, the commit will depend on that.
    pub fn claim(&mut self, service: &SnapshotService, branch: BranchId, key: &[u8]) -> Result<bool> {
        let needed =
            Quality { is_consistent: true, follows_locks: self.claims_since_mark <= REMOTE_CLAIMS_BEFORE_LOADING };
        let leaf = match self.loading.take() {
            Some((own, leaf)) if own == branch && leaf.fences.contains(key) => leaf,
            _ if let Some(leaf) = self.leaf_cache.find(branch, key, needed) => leaf,
            _ => self.leaf(service, branch, Seek::At(key), |left, right| {
                left.entries.value_of(key) == right.entries.value_of(key)
            })?,
        };
        let value = leaf.entries.value_of(key);
        match value {
            Some(_) => self.observations.push_key(branch, key, value),
            None => self.observations.push_free_key(branch, key, leaf.fences.span()),
        }
        let is_free = value.is_none();
        self.claims_since_mark += 1;
        self.loading = (self.claims_since_mark > CLAIMS_BEFORE_LOADING).then_some((branch, leaf));
        Ok(is_free)
    }

    fn validate_and_read(&mut self, proxy: &Proxy, branch: BranchId, seek: Seek<'_>) -> Result<Stored> {
        let (leaf, lsn) = proxy.run(|pass| {
            let mut plan = Plan::new(pass);
            plan.validate(&self.observations, self.as_of)?;
            plan.read_leaf(branch, seek)?;
            let outcome = plan.execute()?;
            Ok((outcome.read.ok_or(Fault::Stale)?, outcome.lsn))
        })?;
        self.move_to(lsn);
        Ok(leaf)
    }

    fn rebase_and_read(&mut self, service: &SnapshotService, branch: BranchId, seek: Seek<'_>) -> Result<Stored> {
        let baseline = Baseline::establish(service, [branch], &self.observations, self.as_of)?;
        (self.as_of, self.loading) = (baseline.lsn(), None);
        self.leaf_cache.clear();
        self.baseline.insert(baseline).leaf(branch, seek)?.ok_or(Error::BranchGone)
    }

    fn move_to(&mut self, as_of: Lsn) {
        (self.as_of, self.baseline, self.loading) = (as_of, None, None);
        self.leaf_cache.clear();
    }

    /// Reads a key without regard to the set.
    pub fn peek(&mut self, proxy: &Proxy, branch: BranchId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(leaf) = self.leaf_cache.find(branch, key, Quality { is_consistent: false, follows_locks: true }) {
            return Ok(leaf.entries.value_of(key).map(<[u8]>::to_vec));
        }
        // The memnode checks that the leaf is still current, so a repeated read needs no traversal.
        let known = self.peeked.filter(|(own, ..)| *own == branch && proxy.coordinator.remote.is_none());
        let known = known.and_then(|(_, tip, addr)| proxy.fetch(addr, Some((branch, tip))).ok());
        let leaf = match known.filter(|leaf| leaf.page.fences.contains(key)) {
            Some(leaf) => leaf,
            None => proxy.run(|pass| {
                let tip = pass.tip(branch)?;
                let (addr, leaf) = View::of_tip(pass, branch, tip).addressed_leaf(Seek::At(key))?;
                self.peeked = Some((branch, tip, addr));
                Ok(leaf)
            })?,
        };
        if proxy.coordinator.remote.is_some() {
            self.leaf_cache.keep(branch, &leaf.page, false);
        }
        Ok(self.see(leaf).entries.value_of(key).map(<[u8]>::to_vec))
    }

    /// A key that was found free, and no longer is.
    pub fn lost_key(&self, proxy: &Proxy) -> Result<Option<(BranchId, Vec<u8>)>> {
        for (branch, key) in (0..self.observations.len()).flat_map(|index| self.observations.free_keys(index)) {
            if proxy.run(|pass| pass.view(branch)?.leaf(Seek::At(key)))?.page.entries.value_of(key).is_some() {
                return Ok(Some((branch, key.to_vec())));
            }
        }
        Ok(self.lost.clone())
    }

    fn see(&mut self, leaf: Stored) -> Arc<Page> {
        self.newest_seen = self.newest_seen.max(leaf.lsn);
        leaf.page
    }

    pub fn note_snapshot_read(&mut self, snapshot: &Snapshot, range: KeyRange) {
        if !range.is_empty() {
            self.on_snapshots.push(SnapshotRead { snapshot: snapshot.clone(), range, epoch: self.observations.epoch });
        }
    }

    pub fn validate(&mut self, proxy: &Proxy) -> Result<()> {
        let may_have_changed = !self.observations.is_empty() && proxy.coordinator.now() > self.as_of;
        if may_have_changed || !self.on_snapshots.is_empty() {
            self.move_to(proxy.run(|pass| self.execute_if_valid(pass, |_| Ok(())))?.lsn);
        }
        Ok(())
    }

    /// It leaves `as_of` where it is, since the earlier reads may no longer hold.
    pub fn validate_since(&mut self, proxy: &Proxy, mark: Mark) -> Result<()> {
        let first = self.observations.len_before(mark.epoch);
        if first == 0 || self.on_snapshots.iter().any(|read| read.epoch >= mark.epoch) {
            return self.validate(proxy);
        } else if first == self.observations.len() || proxy.coordinator.now() <= self.as_of {
            return Ok(());
        }
        let mut later = ReadSet::default();
        for index in first..self.observations.len() {
            later.push_seen(self.observations.get(index).0, &self.observations.seen(index));
        }
        proxy.run(|pass| {
            let mut plan = Plan::new(pass);
            plan.validate(&later, self.as_of)?;
            plan.execute().map(drop)
        })
    }

    /// Runs what `extend` plans, provided that everything read still holds.
    pub fn execute_if_valid(
        &self,
        pass: Pass<'_>,
        extend: impl FnOnce(&mut Plan<'_>) -> Attempt<()>,
    ) -> Attempt<Outcome> {
        let mut suspect = ReadSet::default();
        let mut plan = Plan::new(pass);
        self.on_snapshots.iter().try_for_each(|read| read.plan(&mut plan, &mut suspect))?;
        plan.validate(&suspect, Lsn::default())?;
        plan.validate(&self.observations, self.as_of)?;
        extend(&mut plan)?;
        plan.execute()
    }

    pub fn mark(&mut self) -> Mark {
        (self.claims_since_mark, self.loading) = (0, None);
        self.leaf_cache.clear();
        Mark { epoch: self.observations.mark() }
    }

    pub fn forget_since(&mut self, mark: Mark) {
        self.observations.truncate(self.observations.len_before(mark.epoch).max(self.claims));
        self.on_snapshots.forget_since(mark.epoch);
    }

    pub fn size_bytes(&self) -> usize {
        self.observations.size_bytes() + self.on_snapshots.bytes
    }

    /// For when the writes have spilled, and remember these keys themselves.
    pub fn drop_claims(&mut self) {
        self.observations.drop_free_keys();
        self.claims = 0;
    }

    /// Validates all reads, and replaces them by a few ranges of a new snapshot. These also cover keys that were not
    /// read, so the commit may fail needlessly.
    pub fn coarsen(&mut self, service: &SnapshotService, max_bytes: usize) -> Result<()> {
        let observations = &self.observations;
        let branches = self.on_snapshots.iter().map(|read| read.snapshot.branch());
        let baseline = Baseline::establish(service, branches, observations, self.as_of)?;
        let latest = |branch| baseline.snapshot(branch).ok_or(Error::BranchGone);
        let mut reads = Vec::new();
        for read in self.on_snapshots.iter() {
            let snapshot = latest(read.snapshot.branch())?.clone();
            read.verify_in(&snapshot)?;
            reads.push(SnapshotRead { snapshot, range: read.range.clone(), epoch: read.epoch });
        }
        for index in 0..observations.len() {
            let ((branch, span), epoch) = (observations.get(index), observations.epoch_of(index));
            reads.push(SnapshotRead { snapshot: latest(branch)?.clone(), range: span.to_range(), epoch });
        }
        self.on_snapshots = SnapshotReads::covering(reads, max_bytes);
        self.observations.truncate(0);
        self.drop_claims();
        self.move_to(baseline.lsn());
        Ok(())
    }

    /// After a rollback, some of the keys that were kept may no longer be written.
    pub fn reconsider_claims(&mut self) {
        self.claims = 0;
    }

    /// Forgets all but the keys that were found free and for which `is_claimed` holds.
    pub fn forget(&mut self, is_claimed: impl Fn(BranchId, &[u8]) -> bool) {
        self.mark();
        self.keep_only_claims(self.claims, is_claimed);
        self.on_snapshots.take();
        self.claims = self.observations.len();
        self.observations.mark();
    }

    /// Like [`Self::forget`], for what has been read since the mark.
    pub fn forget_all_but_claims_since(&mut self, mark: Mark, is_claimed: impl Fn(BranchId, &[u8]) -> bool) {
        self.keep_only_claims(self.observations.len_before(mark.epoch).max(self.claims), is_claimed);
        self.on_snapshots.forget_since(mark.epoch);
    }

    fn keep_only_claims(&mut self, first: usize, is_claimed: impl Fn(BranchId, &[u8]) -> bool) {
        let free = (first..self.observations.len()).flat_map(|index| self.observations.free_keys(index));
        let claimed: Vec<_> =
            free.filter(|(branch, key)| is_claimed(*branch, key)).map(|(branch, key)| (branch, key.to_vec())).collect();
        self.observations.truncate(first);
        // An empty span joins no two, as keys far apart would have every leaf between them validated.
        let nowhere = Span { start: &[], end: Some(&[]) };
        claimed.iter().for_each(|(branch, key)| self.observations.push_free_key(*branch, key, nowhere));
    }
}
