//! A store's trees, branches and snapshots. In a proxy of a cluster, whatever changes names or needs the whole picture
//! is a request for the metadata leader.

use foldhash::HashSet;

use super::Store;
use crate::error::{Error, Result};
use crate::ids::{BranchId, SnapshotId, TreeId};
use crate::metadata::{BranchInfo, Retention, SnapshotInfo, TreeInfo};
use crate::range::KeyRange;
use crate::remote::call::{Change, LeaderRequest, LeaderResponse};
use crate::transaction::Workspace;
use crate::versions::{Export, Freshness, Moment, Snapshot, TreeCut, take_inventory};

impl Store {
    /// Creates an empty tree with one branch, `main`. Like every change of names, it is durable on return.
    pub fn create_tree(&self, name: &str) -> Result<TreeInfo> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::CreateTree(name.into()))?.tree();
        }
        self.parts.snapshots.catalog.create_tree(name, None)
    }

    /// A new tree that starts with what the snapshot holds. That takes the same time whatever its size.
    pub fn clone_tree(&self, name: &str, contents: &Snapshot) -> Result<TreeInfo> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::CloneTree(name.into(), contents.id()))?.tree();
        }
        self.parts.snapshots.catalog.create_tree(name, Some(contents))
    }

    /// Drops a tree with all its branches and named snapshots.
    pub fn drop_tree(&self, tree: TreeId) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::DropTree(tree)).map(drop);
        }
        self.parts
            .snapshots
            .catalog
            .drop_tree(tree, None)?
            .into_iter()
            .for_each(|branch| self.parts.snapshots.forget(branch));
        Ok(())
    }

    pub fn tree(&self, name: &str) -> Option<TreeInfo> {
        self.parts.snapshots.catalog.tree(name)
    }

    /// In order of creation.
    pub fn trees(&self) -> Vec<TreeInfo> {
        self.parts.snapshots.catalog.trees()
    }

    /// Takes the same time whatever the size of the tree. Branches and snapshots of a tree share one set of names.
    pub fn create_branch(&self, name: &str, origin: &Snapshot) -> Result<BranchId> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::CreateBranch(name.into(), origin.id()))?.number().map(BranchId);
        }
        self.parts.snapshots.catalog.create_branch(name, origin, None)
    }

    /// A branch that holds `contents`, and whose history and change log start now. Merges still take it to descend from
    /// `origin`.
    pub fn create_branch_without_past(&self, name: &str, origin: &Snapshot, contents: &Snapshot) -> Result<BranchId> {
        if let Some(member) = &self.parts.member {
            let change =
                Change::CreateBranchWithoutPast { name: name.into(), origin: origin.id(), contents: contents.id() };
            return member.change(change)?.number().map(BranchId);
        }
        self.parts.snapshots.catalog.create_branch(name, origin, Some(contents))
    }

    /// Like [`create_branch`](Self::create_branch) from a fresh snapshot, but it waits for the disk only once.
    pub fn fork(&self, name: &str, parent: BranchId) -> Result<BranchId> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::Fork(name.into(), parent))?.number().map(BranchId);
        }
        self.parts.snapshots.fork(name, parent)
    }

    /// The youngest version that both descend from, through branching, merges and resets: see [`crate::Descent`].
    pub fn merge_base(&self, left: &Snapshot, right: &Snapshot) -> Result<Option<Snapshot>> {
        if let Some(member) = &self.parts.member {
            return Ok(member.call(LeaderRequest::MergeBase(left.id(), right.id()))?.1.pop());
        }
        Ok(self.parts.snapshots.catalog.lineage.bases_of(std::slice::from_ref(left), right).into_iter().next())
    }

    /// Like [`merge_base`](Self::merge_base), but also those others that no common ancestor descends from, as after two
    /// branches have merged each other. `left` stands for a merge of its versions. It serves for the bases of bases, down
    /// to [`crate::MAX_BASE_DEPTH`].
    pub fn merge_bases(&self, left: &[Snapshot], right: &Snapshot) -> Result<Vec<Snapshot>> {
        if let Some(member) = &self.parts.member {
            return Ok(member.call(LeaderRequest::MergeBases(left.iter().map(Snapshot::id).collect(), right.id()))?.1);
        }
        Ok(self.parts.snapshots.catalog.lineage.bases_of(left, right))
    }

    /// From now on, snapshots each branch every second while it changes. Until then the past stays as it was found.
    pub fn set_retention(&self, retention: Retention) {
        self.parts.snapshots.catalog.timeline.set_retention(retention);
        self.parts.member.iter().for_each(|member| member.set_retention(retention));
    }

    pub fn keeps_history(&self) -> bool {
        self.parts.snapshots.catalog.timeline.is_on()
    }

    /// Keeps a snapshot as if it had been taken automatically.
    pub fn keep_automatically(&self, snapshot: &Snapshot) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.call(LeaderRequest::Keep(snapshot.id())).map(drop);
        }
        self.parts.snapshots.catalog.timeline.keep(snapshot)
    }

    /// Drops an automatic snapshot ahead of its time. Returns false if it is not one.
    pub fn drop_automatic(&self, snapshot: &Snapshot) -> Result<bool> {
        if let Some(member) = &self.parts.member {
            return Ok(member.change(Change::DropAutomatic(snapshot.id()))?.number()? != 0);
        }
        let was_kept = self.parts.snapshots.catalog.discard(snapshot.id())?;
        self.parts.proxy.coordinator.log.flush().map(|()| was_kept)
    }

    /// The automatic snapshots of all trees, youngest first.
    pub fn automatic_snapshots(&self) -> Result<Vec<Snapshot>> {
        if let Some(member) = &self.parts.member {
            return Ok(member.call(LeaderRequest::Automatic)?.1);
        }
        let catalog = &self.parts.snapshots.catalog;
        let mut all = [catalog.timeline.snapshots(), catalog.recycle_bin.snapshots()].concat();
        all.sort_by_key(|snapshot| std::cmp::Reverse((snapshot.created_at(), snapshot.id())));
        all.dedup_by_key(|snapshot| snapshot.id());
        Ok(all)
    }

    /// The branch's automatic and named snapshots, and those of its ancestors that led to it, oldest first.
    pub fn history(&self, branch: BranchId) -> Result<Vec<Moment>> {
        if let Some(member) = &self.parts.member {
            let (LeaderResponse::Times(times), snapshots) = member.call(LeaderRequest::History(branch))? else {
                return Err(LeaderResponse::unexpected());
            };
            return Ok(times.into_iter().zip(snapshots).map(|(time, snapshot)| Moment { time, snapshot }).collect());
        }
        Ok(self.parts.snapshots.catalog.history(branch))
    }

    /// The names of the tree's branches and snapshots, in order.
    pub fn names(&self, tree: TreeId) -> Vec<String> {
        self.parts.snapshots.catalog.names(tree)
    }

    /// Not a tree's first branch.
    pub fn rename_branch(&self, branch: BranchId, name: &str) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::RenameBranch(branch, name.into())).map(drop);
        }
        self.parts.snapshots.catalog.rename_branch(branch, name)
    }

    /// Snapshots of the branch, and branches made from them, live on.
    pub fn drop_branch(&self, branch: BranchId) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::DropBranch(branch)).map(drop);
        }
        self.parts.snapshots.catalog.drop_branch(branch, None)?;
        self.parts.snapshots.forget(branch);
        Ok(())
    }

    pub fn branch(&self, tree: TreeId, name: &str) -> Option<BranchInfo> {
        self.parts.snapshots.catalog.branch(tree, name)
    }

    /// Unlike the list of branches, which waits for the disk, this knows of a drop at once.
    pub fn has_tip(&self, branch: BranchId) -> Result<bool> {
        Ok(self.parts.proxy.coordinator.tip(branch)?.is_some())
    }

    pub fn branch_by_id(&self, branch: BranchId) -> Option<BranchInfo> {
        self.parts.snapshots.catalog.branch_by_id(branch)
    }

    /// In order of creation.
    pub fn branches(&self, tree: TreeId) -> Vec<BranchInfo> {
        self.parts.snapshots.catalog.branches(tree)
    }

    /// One consistent, durable cut: a snapshot for each branch, in the same order. A branch that has not changed since
    /// its last snapshot gets that one again.
    pub fn snapshot(&self, branches: &[BranchId], freshness: Freshness) -> Result<Vec<Snapshot>> {
        Ok(self.parts.snapshots.snapshot(branches, freshness)?.snapshots)
    }

    /// One consistent, durable cut of all the tree's branches, for a reader that cannot say which it will need.
    pub fn cut(&self, tree: TreeId, freshness: Freshness) -> Result<TreeCut> {
        if let Some(member) = &self.parts.member {
            let (_, all) = member.call(LeaderRequest::Cut { tree, max_age: member.max_age(freshness) })?;
            return Ok(TreeCut::of(self.parts.snapshots.clone(), all));
        }
        TreeCut::take(self.parts.snapshots.clone(), tree, freshness)
    }

    /// Keeps the snapshot, across restarts too, until the name is dropped. A snapshot can have several names.
    pub fn name_snapshot(&self, snapshot: &Snapshot, name: &str) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::NameSnapshot(snapshot.id(), name.into())).map(drop);
        }
        self.parts.snapshots.catalog.name_snapshot(snapshot, name)
    }

    pub fn drop_snapshot(&self, tree: TreeId, name: &str) -> Result<()> {
        if let Some(member) = &self.parts.member {
            return member.change(Change::DropSnapshot(tree, name.into())).map(drop);
        }
        self.parts.snapshots.catalog.drop_snapshot(tree, name)
    }

    pub fn named_snapshot(&self, tree: TreeId, name: &str) -> Option<Snapshot> {
        self.parts.snapshots.catalog.named_snapshot(tree, name)
    }

    /// Starts on the next state of the branch of `base`, with what `contents` holds. Others' writes after `base` are
    /// copied to it, except in the ranges that are its `own`. A cluster has no workspaces.
    pub fn workspace(&self, base: &Snapshot, contents: &Snapshot, own: Vec<KeyRange>) -> Result<Workspace> {
        if self.is_clustered() {
            return Err(Error::Refused("a cluster has no workspaces".into()));
        }
        Workspace::new(&self.parts.snapshots, base.clone(), contents, own)
    }

    /// Finds a snapshot that is named or still held.
    pub fn snapshot_by_id(&self, tree: TreeId, id: SnapshotId) -> Result<Option<Snapshot>> {
        if let Some(member) = &self.parts.member {
            return Ok(member.renew().and_then(|()| member.call(LeaderRequest::Find(tree, id)))?.1.pop());
        }
        Ok(self
            .parts
            .snapshots
            .pins
            .get(id)
            .filter(|snapshot| snapshot.tree() == tree && !snapshot.branch().is_hidden()))
    }

    /// In order of name.
    pub fn named_snapshots(&self, tree: TreeId) -> Vec<SnapshotInfo> {
        self.parts.snapshots.catalog.named_snapshots(tree)
    }

    /// Each name of a snapshot, and each snapshot without one that is still held, in order of id.
    pub fn snapshots(&self, tree: TreeId) -> Result<Vec<SnapshotInfo>> {
        if let Some(member) = &self.parts.member {
            let (LeaderResponse::Infos(all), _) =
                member.renew().and_then(|()| member.call(LeaderRequest::List(tree)))?
            else {
                return Err(LeaderResponse::unexpected());
            };
            return Ok(all);
        }
        let mut all = self.parts.snapshots.catalog.named_snapshots(tree);
        let named: HashSet<_> = all.iter().map(|info| info.id).collect();
        for held in self.parts.snapshots.pins.live() {
            if held.tree() == tree && !held.branch().is_hidden() && !named.contains(&held.id()) {
                all.push(SnapshotInfo {
                    id: held.id(),
                    name: None,
                    branch: held.branch(),
                    created_at: held.created_at(),
                });
            }
        }
        all.sort_by_key(|info| (info.id, info.created_at));
        Ok(all)
    }

    /// Cuts all trees for an archive. `earlier` lists the versions of the archive before, if it is to be incremental, and
    /// `held` has those of them that were kept for this.
    pub fn export(&self, earlier: &[SnapshotId], held: Vec<Snapshot>) -> Result<Export> {
        let (contents, versions) = match self.parts.member.as_ref().map(|member| member.call(LeaderRequest::Inventory))
        {
            None => take_inventory(&self.parts.snapshots)?,
            Some(answer) => match answer? {
                (LeaderResponse::Contents(contents), versions) => (contents, versions),
                _ => return Err(LeaderResponse::unexpected()),
            },
        };
        Export::plan(contents, versions, earlier, held)
    }

    /// Rises whenever a tree, branch or named snapshot comes or goes.
    pub fn names_generation(&self) -> u64 {
        self.parts.snapshots.catalog.generation()
    }
}
