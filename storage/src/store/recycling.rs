//! Dropping things so that they can be restored, and dropping history for good.

use std::time::SystemTime;

use super::Store;
use crate::error::Result;
use crate::ids::{BranchId, TreeId};
use crate::metadata::Recycled;
use crate::remote::call::{Change, LeaderRequest, LeaderResponse, Recyclable};
use crate::versions::{Freshness, Snapshot};

impl Store {
    /// Starts the recycle bin. It keeps what it is given for the [period of the history](Self::set_retention), and drops
    /// the oldest early only if their pages take more than this.
    pub fn set_recycle_budget(&self, bytes: u64) {
        self.parts.snapshots.catalog.recycle_bin.set_budget(bytes);
    }

    /// Keeps a snapshot in its branch's history, whatever the budget of automatic snapshots.
    pub fn recycle_keys(&self, snapshot: &Snapshot) -> Result<()> {
        self.recycle(Recyclable::Keys(snapshot.id()), || self.parts.snapshots.catalog.recycle_keys(snapshot), || Ok(()))
    }

    /// Like [`drop_branch`](Self::drop_branch). A commit that races with it may be missing from what is kept.
    pub fn recycle_branch(&self, branch: BranchId) -> Result<()> {
        self.recycle(Recyclable::Branch(branch), || self.parts.snapshots.recycle(branch), || self.drop_branch(branch))
    }

    /// Like [`drop_tree`](Self::drop_tree), for a tree that no one uses. Its branches and named snapshots are kept.
    pub fn recycle_tree(&self, tree: TreeId) -> Result<()> {
        let service = &self.parts.snapshots;
        let keep = || {
            let branches: Vec<_> = self.branches(tree).into_iter().map(|branch| branch.id).collect();
            let heads = self.snapshot(&branches, Freshness::Latest)?;
            service
                .catalog
                .drop_tree(tree, Some(&heads))
                .map(|all| all.into_iter().for_each(|each| service.forget(each)))
        };
        self.recycle(Recyclable::Tree(tree), keep, || self.drop_tree(tree))
    }

    fn recycle(
        &self,
        what: Recyclable,
        keep: impl FnOnce() -> Result<()>,
        discard: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let catalog = &self.parts.snapshots.catalog;
        match (
            catalog.recycle_bin.budget_bytes().filter(|bytes| *bytes > 0 && catalog.timeline.is_on()),
            &self.parts.member,
        ) {
            (None, _) => discard(),
            (Some(budget_bytes), Some(member)) => member.change(Change::Recycle(what, budget_bytes)).map(drop),
            (Some(_), None) => keep(),
        }
    }

    /// The youngest first.
    pub fn recycled(&self) -> Result<Vec<Recycled>> {
        match self.parts.member.as_ref().map(|member| member.call(LeaderRequest::Recycled)).transpose()? {
            None => Ok(self.parts.snapshots.catalog.recycle_bin.list()),
            Some((LeaderResponse::Recycled(all), _)) => Ok(all),
            Some(_) => Err(LeaderResponse::unexpected()),
        }
    }

    /// Brings back a branch or a tree, with its old id and this name.
    pub fn restore_recycled(&self, id: u64, name: &str) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::Restore(id, name.into())).map(drop);
        }
        self.parts.snapshots.catalog.restore(id, name)
    }

    /// Drops the tree's automatic snapshots, its change log and what it has in the recycle bin, up to this time.
    pub fn forget_before(&self, tree: TreeId, time: SystemTime) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::ForgetBefore(tree, time)).map(drop);
        }
        self.parts.snapshots.catalog.forget_before(tree, time)
    }
}
