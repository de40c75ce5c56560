//! Moving trees and branches to the recycle bin, and back under their old ids.

use std::time::SystemTime;

use super::{Catalog, Index, Named};
use crate::error::{Error, Result};
use crate::ids::{SnapshotId, TreeId};
use crate::metadata::{Dropped, TreeInfo};
use crate::minitransaction::Write;
use crate::versions::record::{Record, Remains};
use crate::versions::recycle_bin::Entry;
use crate::versions::snapshot::Snapshot;

impl Catalog {
    /// Keeps a durable snapshot whose branch is about to lose keys.
    pub fn recycle_keys(&self, snapshot: &Snapshot) -> Result<()> {
        if self.recycle_bin.snapshots_of_keys().last().is_none_or(|last| last.id() != snapshot.id()) {
            let (record, entry) = (self.next_id(), self.remains(Dropped::Keys, snapshot.tree(), [snapshot]));
            self.proxy.write(vec![Record::Recycled(entry.remains.clone()).put(record)?])?;
            self.recycle_bin.insert(record, entry);
        }
        Ok(())
    }

    pub(super) fn remains<'s>(
        &self,
        dropped: Dropped,
        tree: TreeId,
        heads: impl IntoIterator<Item = &'s Snapshot>,
    ) -> Entry {
        let described = |head: &Snapshot| Some(((self.branch_by_id(head.branch())?, head.0.frozen), head.clone()));
        let (heads, pins) = heads.into_iter().filter_map(described).unzip();
        Entry { remains: Remains { time: self.clock.now(), tree, dropped, heads, named: Vec::new() }, pins }
    }

    pub(super) fn remains_of_tree(&self, tree: TreeId, heads: &[Snapshot]) -> Option<Entry> {
        let info = self.index.read().trees.get(&tree)?.clone();
        let mut entry = self.remains(Dropped::Tree(info), tree, heads);
        for (name, named) in self.index.read().names.get(&tree)? {
            if let Named::Snapshot { named_at, snapshot, .. } = named {
                entry.remains.named.push((name.clone(), *named_at, snapshot.0.frozen));
                entry.pins.push(snapshot.clone());
            }
        }
        Some(entry)
    }

    pub(super) fn commit_drop(
        &self,
        mut writes: Vec<Write>,
        kept: Option<Entry>,
        change: impl FnOnce(&mut Index),
    ) -> Result<()> {
        let Some(entry) = kept else { return self.commit(writes, change) };
        let record = self.next_id();
        writes.push(Record::Recycled(entry.remains.clone()).put(record)?);
        let logged = self.proxy.announce(writes)?;
        self.recycle_bin.insert(record, entry);
        self.publish(&logged, change)
    }

    /// Brings back a tree or a branch under this name.
    pub fn restore(&self, record: u64, name: &str) -> Result<()> {
        let _changing = self.changing.lock();
        let restored = self.recycle_bin.take(record, |entry| self.put_back(record, entry, name))?;
        restored.ok_or_else(|| Error::NotFound(format!("entry {record} of the recycle bin")))
    }

    fn put_back(&self, record: u64, Entry { remains, pins }: &Entry, name: &str) -> Result<()> {
        let (mut writes, mut tree) = (vec![Record::erase(record)], None);
        let mut branches: Vec<_> = remains.heads.iter().map(|(branch, _)| branch.clone()).collect();
        match &remains.dropped {
            Dropped::Keys => return Err(Error::Refused("keys are restored by reading their snapshot".into())),
            Dropped::Branch(_) => {
                self.check_unused(remains.tree, name)?;
                branches.iter_mut().for_each(|branch| name.clone_into(&mut branch.name));
            }
            Dropped::Tree(_) if self.tree(name).is_some() => return Err(Error::NameTaken(name.into())),
            Dropped::Tree(old) => {
                let new = tree.insert(TreeInfo { name: name.into(), ..old.clone() });
                writes.push(Record::Tree(new.clone()).put(new.id.0)?);
            }
        }
        let (heads, snapshots) = pins.split_at(branches.len());
        for (branch, head) in branches.iter().zip(heads) {
            writes.extend([self.start_tip(branch.id, head), Record::Branch(branch.clone()).put(branch.id.0)?]);
        }
        let mut names = Vec::new();
        for ((name, named_at, frozen), snapshot) in remains.named.iter().cloned().zip(snapshots.iter().cloned()) {
            let record = self.next_id();
            writes.push(Record::Snapshot { name: name.clone(), named_at, frozen }.put(record)?);
            names.push((name, Named::Snapshot { record, named_at, snapshot }));
        }
        self.commit(writes, |index| {
            tree.into_iter().for_each(|tree| index.add_tree(tree));
            branches.into_iter().for_each(|branch| index.add_branch(branch));
            names.into_iter().for_each(|(name, named)| index.add_name(remains.tree, name, named));
        })?;
        // Its own log went when it was dropped.
        heads.iter().try_for_each(|head| {
            self.change_log.forget_before(head.branch(), self.clock.now()).and_then(|()| self.timeline.keep(head))
        })
    }

    /// Drops an automatic snapshot, with whatever needs it in the recycle bin. Returns whether it was one.
    pub fn discard(&self, id: SnapshotId) -> Result<bool> {
        let was_recycled = self.recycle_bin.remove(|_, remains| remains.versions().any(|frozen| frozen.id == id))?;
        Ok(self.timeline.discard_where(|snapshot| snapshot.id() == id)? || was_recycled)
    }

    /// Drops the tree's automatic snapshots, change log and recycled parts that are older than this.
    pub fn forget_before(&self, tree: TreeId, time: SystemTime) -> Result<()> {
        // An older snapshot may be on its way into the timeline.
        drop(self.timeline.recording.lock());
        self.timeline.discard_where(|snapshot| snapshot.tree() == tree && snapshot.created_at() < time)?;
        self.recycle_bin.remove(|_, remains| remains.tree == tree && remains.time < time)?;
        let old = self.branches(tree).into_iter().filter(|branch| branch.created_at < time);
        old.into_iter().try_for_each(|branch| self.change_log.forget_before(branch.id, time))?;
        self.proxy.coordinator.log.flush()
    }
}
