//! The snapshot catalog (§5.1): trees, branches and named snapshots, kept outside the versioned trees.
//!
//! Each is a record on the home memnode, changed in the same minitransaction as the tips that it describes. Lookups use
//! an index in memory, which shows a change only once it is durable.

mod recycling;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};

use super::change_log::{CHANGE_LOG_TREE, ChangeLog};
use super::clock::Clock;
use super::lineage::Lineage;
use super::pins::Pins;
use super::record::Record;
use super::recycle_bin::{Entry, RecycleBin};
use super::snapshot::Snapshot;
use super::timeline::{Kept, Moment, Timeline};
use crate::disk::decode;
use crate::error::{Error, Result};
use crate::ids::{BranchId, SnapshotId, TreeId};
use crate::metadata::{BranchInfo, Dropped, SnapshotInfo, TreeInfo};
use crate::minitransaction::{Outcome, Tip, Write};
use crate::remote::call::Names;
use crate::tree::{Proxy, plant};

const MAIN_BRANCH: &str = "main";

enum Named {
    Branch(BranchId),
    Snapshot { record: u64, named_at: SystemTime, snapshot: Snapshot },
}

#[derive(Default)]
struct Index {
    trees: BTreeMap<TreeId, TreeInfo>,
    branches: BTreeMap<BranchId, BranchInfo>,
    names: BTreeMap<TreeId, BTreeMap<String, Named>>,
}

pub(crate) struct Catalog {
    proxy: Arc<Proxy>,
    pub clock: Clock,
    pub lineage: Lineage,
    pub timeline: Timeline,
    pub change_log: ChangeLog,
    pub recycle_bin: RecycleBin,
    index: RwLock<Index>,
    /// Held from a change's checks until it is in the index.
    changing: Mutex<()>,
    generation: AtomicU64,
}

impl Catalog {
    pub fn new(proxy: Arc<Proxy>) -> Catalog {
        let (lineage, timeline) = (Lineage::new(proxy.clone()), Timeline::new(proxy.clone()));
        let (clock, (index, changing, generation)) = (Clock::new(proxy.clock), Default::default());
        let (change_log, recycle_bin) = (ChangeLog::new(proxy.clone()), RecycleBin::new(proxy.clone()));
        Catalog { proxy, clock, lineage, timeline, change_log, recycle_bin, index, changing, generation }
    }

    pub fn load(&self, pins: &Pins) -> Result<()> {
        let mut index = self.index.write();
        for (id, bytes) in self.proxy.coordinator.records()? {
            match decode(format_args!("catalog record {id}"), &mut &bytes[..])? {
                Record::Tree(tree) => index.add_tree(tree),
                Record::Branch(branch) => index.add_branch(branch),
                Record::Snapshot { name, named_at, frozen } => {
                    let snapshot = pins.pin(&self.proxy, frozen);
                    index.add_name(frozen.tree, name, Named::Snapshot { record: id, named_at, snapshot });
                }
                Record::Moment { branch, time, frozen } => {
                    let moment = Moment { time, snapshot: pins.pin(&self.proxy, frozen) };
                    self.timeline.insert(branch, Kept { record: id, moment, is_bulk: false });
                }
                Record::BulkMoment(frozen) => {
                    let moment = Moment { time: frozen.created_at, snapshot: pins.pin(&self.proxy, frozen) };
                    self.timeline.insert(frozen.branch, Kept { record: id, moment, is_bulk: true });
                }
                Record::Line { id: line, origin, merged } => self.lineage.load(id, line, origin, merged),
                Record::Recycled(remains) => {
                    let pins = remains.versions().map(|frozen| pins.pin(&self.proxy, frozen)).collect();
                    self.recycle_bin.insert(id, Entry { remains, pins });
                }
            }
        }
        if let Some(tree) = index.trees.values().find(|tree| tree.name == CHANGE_LOG_TREE) {
            self.change_log.set_home(tree.main);
        }
        pins.live().iter().chain(&self.lineage.bases()).for_each(|snapshot| self.clock.pass(snapshot.created_at()));
        Ok(())
    }

    /// Runs `inspect` while no name changes. It is given a way to list them all.
    pub fn at_rest<T>(&self, inspect: impl FnOnce(&dyn Fn() -> (Names, Vec<Snapshot>)) -> T) -> T {
        let _changing = self.changing.lock();
        inspect(&|| {
            let index = self.index.read();
            let named = index.names.values().flatten().filter_map(|(name, named)| match named {
                Named::Snapshot { named_at, snapshot, .. } => Some(((name.clone(), *named_at), snapshot.clone())),
                Named::Branch(_) => None,
            });
            let (snapshots, pins) = named.unzip();
            let (trees, branches) =
                (index.trees.values().cloned().collect(), index.branches.values().cloned().collect());
            (Names { trees, branches, snapshots }, pins)
        })
    }

    /// In a proxy of a cluster, which changes no record itself: takes over the metadata leader's list.
    pub fn mirror(&self, names: Names, pins: Vec<Snapshot>) {
        let mut index = Index::default();
        names.trees.into_iter().for_each(|tree| index.add_tree(tree));
        names.branches.into_iter().for_each(|branch| index.add_branch(branch));
        for ((name, named_at), snapshot) in names.snapshots.into_iter().zip(pins) {
            index.add_name(snapshot.tree(), name, Named::Snapshot { record: 0, named_at, snapshot });
        }
        *self.index.write() = index;
        self.generation.fetch_add(1, SeqCst);
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    pub fn tree(&self, name: &str) -> Option<TreeInfo> {
        self.index.read().trees.values().find(|tree| tree.name == name).cloned()
    }

    pub fn trees(&self) -> Vec<TreeInfo> {
        self.index.read().trees.values().cloned().collect()
    }

    pub fn branch(&self, tree: TreeId, name: &str) -> Option<BranchInfo> {
        let index = self.index.read();
        let Named::Branch(id) = index.named(tree, name)? else { return None };
        index.branches.get(id).cloned()
    }

    pub fn branch_by_id(&self, id: BranchId) -> Option<BranchInfo> {
        self.index.read().branches.get(&id).cloned()
    }

    pub fn tree_of(&self, branch: BranchId) -> Result<TreeId> {
        self.index.read().branches.get(&branch).map(|branch| branch.tree).ok_or(Error::BranchGone)
    }

    pub fn branches(&self, tree: TreeId) -> Vec<BranchInfo> {
        self.index.read().branches.values().filter(|branch| branch.tree == tree).cloned().collect()
    }

    pub fn named_snapshot(&self, tree: TreeId, name: &str) -> Option<Snapshot> {
        match self.index.read().named(tree, name)? {
            Named::Snapshot { snapshot, .. } => Some(snapshot.clone()),
            Named::Branch(_) => None,
        }
    }

    pub fn named_snapshots(&self, tree: TreeId) -> Vec<SnapshotInfo> {
        let info = |(name, named): (&String, &Named)| {
            let Named::Snapshot { named_at, snapshot, .. } = named else { return None };
            let (id, branch) = (snapshot.id(), snapshot.branch());
            Some(SnapshotInfo { id, name: Some(name.clone()), branch, created_at: *named_at })
        };
        self.index.read().names.get(&tree).into_iter().flatten().filter_map(info).collect()
    }

    pub fn names(&self, tree: TreeId) -> Vec<String> {
        self.index.read().names.get(&tree).into_iter().flat_map(BTreeMap::keys).cloned().collect()
    }

    /// The snapshots of all trees that have a name.
    pub fn all_named(&self) -> Vec<Snapshot> {
        let index = self.index.read();
        let snapshot =
            |named: &Named| if let Named::Snapshot { snapshot, .. } = named { Some(snapshot.clone()) } else { None };
        index.names.values().flat_map(BTreeMap::values).filter_map(snapshot).collect()
    }

    /// The branch's retained past, oldest first: its moments and named snapshots, and its parent's up to its origin.
    pub fn history(&self, branch: BranchId) -> Vec<Moment> {
        let mut named: BTreeMap<BranchId, Vec<Moment>> = BTreeMap::new();
        for snapshot in self.all_named().into_iter().chain(self.recycle_bin.snapshots_of_keys()) {
            named.entry(snapshot.branch()).or_default().push(Moment { time: snapshot.created_at(), snapshot });
        }
        let (mut history, mut next) = (Vec::new(), Some((branch, SnapshotId(u64::MAX))));
        while let Some((branch, last)) = next {
            let own = self.timeline.of(branch).into_iter().chain(named.remove(&branch).unwrap_or_default());
            history.extend(own.filter(|moment| moment.snapshot.branch() != branch || moment.snapshot.id() <= last));
            next = self.index.read().branches.get(&branch).and_then(|info| info.parent.zip(info.origin));
        }
        history.sort_by_key(|moment| moment.time);
        history.dedup_by_key(|moment| moment.snapshot.id());
        history
    }

    /// It shares its first pages with `contents`, or else is empty.
    pub fn create_tree(&self, name: &str, contents: Option<&Snapshot>) -> Result<TreeInfo> {
        let _changing = self.changing.lock();
        if self.tree(name).is_some() {
            return Err(Error::NameTaken(name.into()));
        }
        let tree = TreeInfo { id: TreeId(self.next_id()), name: name.into(), main: BranchId(self.next_id()) };
        let (name, created_at) = (MAIN_BRANCH.into(), self.clock.now());
        let main = BranchInfo { id: tree.main, tree: tree.id, name, parent: None, origin: None, created_at };
        let mut writes = match contents {
            Some(contents) => vec![self.start_tip(main.id, contents)],
            None => plant(&self.proxy.coordinator, main.id, SnapshotId(self.next_id())),
        };
        writes.extend([Record::Tree(tree.clone()).put(tree.id.0)?, Record::Branch(main.clone()).put(main.id.0)?]);
        self.commit(writes, |index| {
            index.add_tree(tree.clone());
            index.add_branch(main);
        })?;
        Ok(tree)
    }

    /// Returns the branches that went with it. With `heads`, a snapshot of each, it goes to the recycle bin.
    pub fn drop_tree(&self, tree: TreeId, heads: Option<&[Snapshot]>) -> Result<Vec<BranchId>> {
        let _changing = self.changing.lock();
        let (mut writes, mut branches) = (vec![Record::erase(tree.0)], Vec::new());
        for named in self.index.read().names_in(tree)?.values() {
            match named {
                Named::Branch(branch) => branches.push(*branch),
                Named::Snapshot { record, .. } => writes.push(Record::erase(*record)),
            }
        }
        writes.extend(branches.iter().copied().flat_map(erase_branch));
        self.commit_drop(writes, heads.and_then(|heads| self.remains_of_tree(tree, heads)), |index| {
            index.trees.remove(&tree);
            index.names.remove(&tree);
            index.branches.retain(|_, branch| branch.tree != tree);
        })?;
        Ok(branches)
    }

    /// With `contents` it holds those in place of the origin's, and has no past. It still descends from the origin.
    pub fn create_branch(&self, name: &str, origin: &Snapshot, contents: Option<&Snapshot>) -> Result<BranchId> {
        let _changing = self.changing.lock();
        self.check_unused(origin.tree(), name)?;
        let id = BranchId(self.next_id());
        let branch = BranchInfo {
            id,
            tree: origin.tree(),
            name: name.into(),
            parent: Some(origin.branch()),
            origin: contents.is_none().then(|| origin.id()),
            created_at: self.clock.now(),
        };
        let mut writes =
            vec![self.start_tip(id, contents.unwrap_or(origin)), Record::Branch(branch.clone()).put(id.0)?];
        let has_past = contents.is_none() && self.timeline.is_on();
        let first = has_past.then(|| Moment { time: branch.created_at, snapshot: origin.clone() });
        let (first, write) = first.map(|moment| self.timeline.prepare(id, moment)).transpose()?.unzip();
        writes.extend(write);
        let logged = self.lineage.start(id, origin, writes)?;
        first.into_iter().for_each(|kept| self.timeline.insert(id, kept));
        self.publish(&logged, |index| index.add_branch(branch))?;
        Ok(id)
    }

    fn start_tip(&self, branch: BranchId, contents: &Snapshot) -> Write {
        Write::SetTip { branch, tip: Some(Tip { version: SnapshotId(self.next_id()), root: contents.view().root }) }
    }

    /// With `head`, its last snapshot, it goes to the recycle bin.
    pub fn drop_branch(&self, id: BranchId, head: Option<&Snapshot>) -> Result<()> {
        let _changing = self.changing.lock();
        let branch = self.branch_by_id(id).ok_or(Error::BranchGone)?;
        if branch.parent.is_none() {
            return Err(Error::MainBranch);
        }
        let remains = head.map(|head| self.remains(Dropped::Branch(branch.clone()), branch.tree, [head]));
        self.commit_drop(erase_branch(id).into(), remains, |index| {
            index.branches.remove(&id);
            index.remove_name(branch.tree, &branch.name);
        })
    }

    pub fn rename_branch(&self, id: BranchId, name: &str) -> Result<()> {
        let _changing = self.changing.lock();
        let old = self.branch_by_id(id).ok_or(Error::BranchGone)?;
        if old.parent.is_none() {
            return Err(Error::Refused("a tree's first branch keeps its name".into()));
        }
        self.check_unused(old.tree, name)?;
        let new = BranchInfo { name: name.into(), ..old.clone() };
        self.commit(vec![Record::Branch(new.clone()).put(id.0)?], |index| {
            index.remove_name(old.tree, &old.name);
            index.add_branch(new);
        })
    }

    pub fn name_snapshot(&self, snapshot: &Snapshot, name: &str) -> Result<()> {
        let _changing = self.changing.lock();
        self.check_unused(snapshot.tree(), name)?;
        let (record, named_at, frozen) = (self.next_id(), self.clock.now(), snapshot.0.frozen);
        let write = Record::Snapshot { name: name.into(), named_at, frozen }.put(record)?;
        let named = Named::Snapshot { record, named_at, snapshot: snapshot.clone() };
        self.commit(vec![write], |index| index.add_name(frozen.tree, name.into(), named))
    }

    pub fn drop_snapshot(&self, tree: TreeId, name: &str) -> Result<()> {
        let _changing = self.changing.lock();
        let write = match self.index.read().named(tree, name) {
            Some(Named::Snapshot { record, .. }) => Record::erase(*record),
            _ => return Err(Error::NotFound(format!("snapshot \"{name}\""))),
        };
        self.commit(vec![write], |index| index.remove_name(tree, name))
    }

    fn check_unused(&self, tree: TreeId, name: &str) -> Result<()> {
        if self.index.read().names_in(tree)?.contains_key(name) { Err(Error::NameTaken(name.into())) } else { Ok(()) }
    }

    fn next_id(&self) -> u64 {
        self.proxy.coordinator.next_id()
    }

    fn commit(&self, writes: Vec<Write>, change: impl FnOnce(&mut Index)) -> Result<()> {
        self.publish(&self.proxy.announce(writes)?, change)
    }

    fn publish(&self, logged: &Outcome, change: impl FnOnce(&mut Index)) -> Result<()> {
        self.proxy.coordinator.log.wait_durable(logged.lsn)?;
        change(&mut self.index.write());
        self.generation.fetch_add(1, SeqCst);
        Ok(())
    }
}

impl Index {
    fn names_in(&self, tree: TreeId) -> Result<&BTreeMap<String, Named>> {
        self.names.get(&tree).ok_or_else(|| Error::NotFound(format!("tree {}", tree.0)))
    }

    fn named(&self, tree: TreeId, name: &str) -> Option<&Named> {
        self.names.get(&tree)?.get(name)
    }

    fn add_tree(&mut self, tree: TreeInfo) {
        self.trees.insert(tree.id, tree);
    }

    fn add_branch(&mut self, branch: BranchInfo) {
        self.add_name(branch.tree, branch.name.clone(), Named::Branch(branch.id));
        self.branches.insert(branch.id, branch);
    }

    fn add_name(&mut self, tree: TreeId, name: String, named: Named) {
        self.names.entry(tree).or_default().insert(name, named);
    }

    fn remove_name(&mut self, tree: TreeId, name: &str) {
        if let Some(names) = self.names.get_mut(&tree) {
            names.remove(name);
        }
    }
}

fn erase_branch(branch: BranchId) -> [Write; 2] {
    [Record::erase(branch.0), Write::SetTip { branch, tip: None }]
}
