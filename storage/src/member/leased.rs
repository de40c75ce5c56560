//! A transaction's locks in a cluster, which the metadata leader keeps.
//!
//! # The waiver
//!
//! Asking for a lock is a round trip, to one process. But a lone statement that validates all it reads needs locks only
//! to respect those who *rely* on theirs: blocks, READ COMMITTED, foreign keys, DDL. While there are none such, the
//! config holds a waiver, and lone statements queue only within their own proxy. Before the metadata leader grants a lock
//! that is relied on, it withdraws the waiver, and from then on the memnodes refuse the commits that rest on it.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::Member;
use crate::cluster_config::Fence;
use crate::error::{Error, Result};
use crate::ids::BranchId;
use crate::locks::{LockLevel, Wait};
use crate::remote::call::Claim;

/// Dropping it releases them.
pub(crate) struct LeasedLocks {
    pub member: Arc<Member>,
    holder: u64,
    /// The membership that they rest on, once there are any.
    lease: Option<u64>,
    modes: HashMap<(BranchId, Vec<u8>), LockLevel>,
    count: usize,
    /// Whether the transaction is a lone statement that validates all it reads.
    is_lone: bool,
    /// Whether an earlier try turned out to need a lock that cannot be waived.
    is_strict: bool,
    /// The waiver that it has made use of.
    waiver: Option<u64>,
}

impl LeasedLocks {
    pub fn new(member: Arc<Member>) -> LeasedLocks {
        let (holder, modes) = (member.new_holder(), HashMap::default());
        LeasedLocks { member, holder, lease: None, modes, count: 0, is_lone: false, is_strict: false, waiver: None }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn size_bytes(&self) -> usize {
        self.count * 4 * size_of::<Claim>()
    }

    /// For each try of a statement.
    pub fn set_lone(&mut self, is_lone: bool) {
        (self.is_lone, self.waiver) = (is_lone && !self.is_strict, None);
    }

    /// Whether a lock within the proxy will do, in place of one that could be waived.
    pub fn waives(&mut self) -> bool {
        if self.is_lone && self.count == 0 && self.waiver.is_none() {
            self.waiver = self.member.remote.config().waiver;
        }
        self.waiver.is_some()
    }

    pub fn fence(&self) -> Option<Fence> {
        self.waiver.map(Fence::Waiver).or(self.lease.map(Fence::Member))
    }

    pub fn are_intact(&self) -> bool {
        self.lease.is_none_or(|lease| lease == self.member.id())
    }

    /// Takes all or none.
    pub fn acquire(
        &mut self,
        party: Option<u64>,
        mut claims: Vec<Claim>,
        wait: Wait<'_>,
        is_waivable: bool,
    ) -> Result<()> {
        // Its own lock would withdraw the waiver. And a wait here, with locks held there, could deadlock unseen.
        if self.waiver.is_some() {
            self.is_strict = true;
            return Err(Error::Conflict);
        }
        let mut listed = HashSet::default();
        claims.retain(|Claim { branch, key, mode }| {
            let name = (*branch, key.clone());
            self.modes.get(&name) < Some(mode) && listed.insert(name)
        });
        if !claims.is_empty() {
            let party = party.map_or(self.holder << 1, |party| party << 1 | 1);
            let is_waivable = is_waivable && self.is_lone;
            self.lease = Some(self.member.lock(self.lease, (self.holder, party), &claims, wait, is_waivable)?);
            self.count += claims.len();
            self.modes.extend(claims.into_iter().map(|claim| ((claim.branch, claim.key), claim.mode)));
        }
        Ok(())
    }

    /// Undoes all grants but the first `len`.
    pub fn truncate(&mut self, len: usize) {
        if let Some(lease) = self.lease.filter(|_| len < self.count) {
            let kept = self.member.unlock(lease, self.holder, len);
            self.modes = kept.into_iter().map(|claim| ((claim.branch, claim.key), claim.mode)).collect();
            (self.count, self.lease) = (len, self.lease.filter(|_| len > 0));
        }
    }

    /// After a commit that may yet happen, its locks must last until it no longer can.
    pub fn abandon(&mut self) {
        self.lease.inspect(|lease| self.member.abandon(*lease));
    }
}

impl Drop for LeasedLocks {
    fn drop(&mut self) {
        self.truncate(0);
    }
}
