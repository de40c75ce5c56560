//! Writing an archive, while the store goes on working.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::Frame;
use crate::disk::decode;
use crate::error::{Error, Result};
use crate::ids::{BranchId, SnapshotId, TreeId};
use crate::metadata::Contents;
use crate::minitransaction::Delta;
use crate::range::{Direction, KeyRange};
use crate::versions::record::Record;
use crate::versions::{Freshness, Snapshot, SnapshotService};

const FRAME_BYTES: usize = 1 << 20;
const SCAN_ENTRIES: usize = 256;

pub struct Export {
    contents: Contents,
    /// Each version to write, and its base.
    steps: Vec<(Snapshot, Option<Snapshot>)>,
    heads: Vec<Snapshot>,
}

/// The catalog and a cut of all branches, as of one moment, with every version that they mention.
pub(crate) fn take_inventory(service: &SnapshotService) -> Result<(Contents, Vec<Snapshot>)> {
    let (catalog, coordinator) = (&service.catalog, &service.proxy.coordinator);
    catalog.at_rest(|_| {
        // A merge changes rows and ancestry together.
        catalog.lineage.at_rest(|| {
            let trees = catalog.trees().into_iter().filter(|tree| !tree.name.contains('/'));
            let trees: HashSet<TreeId> = trees.map(|tree| tree.id).collect();
            let branches: Vec<_> = trees.iter().flat_map(|tree| catalog.branches(*tree)).map(|each| each.id).collect();
            let cut = service.snapshot(&branches, Freshness::Latest)?.snapshots;
            let heads = cut.iter().map(|head| (head.branch(), head.id())).collect();
            let (mut needed, mut records): (HashSet<_>, _) = (cut.iter().map(Snapshot::id).collect(), Vec::new());
            for (id, bytes) in coordinator.records()? {
                let mut record = read_record(&bytes)?;
                let is_wanted = match &record {
                    Record::Tree(tree) => trees.contains(&tree.id),
                    Record::Branch(branch) => trees.contains(&branch.tree),
                    Record::Snapshot { name, .. } => !name.contains('/'),
                    Record::Line { .. } => true,
                    Record::Moment { .. } | Record::BulkMoment(_) | Record::Recycled(_) => false,
                };
                if is_wanted && record.versions_mut().iter().all(|frozen| trees.contains(&frozen.tree)) {
                    needed.extend(record.versions_mut().iter().map(|frozen| frozen.id));
                    records.push((id, bytes));
                }
            }
            let pinned = service.all_pinned().into_iter().filter(|each| needed.contains(&each.id()));
            let versions: BTreeMap<_, _> = pinned.map(|each| (each.id(), each)).collect();
            if versions.len() < needed.len() {
                return Err(Error::corrupt("the catalog", "a record names a version that is not kept"));
            }
            let (ids, next_id) = (versions.keys().copied().collect(), coordinator.next_id());
            let contents = Contents { versions: ids, is_incremental: false, next_id, heads, records };
            Ok((contents, versions.into_values().collect()))
        })
    })
}

pub(crate) fn read_record(mut bytes: &[u8]) -> Result<Record> {
    decode("a catalog record", &mut bytes)
}

impl Export {
    /// `earlier` has the versions of the archive before, of which `held` and any in the inventory can be bases.
    pub(crate) fn plan(
        mut contents: Contents,
        versions: Vec<Snapshot>,
        earlier: &[SnapshotId],
        held: Vec<Snapshot>,
    ) -> Result<Export> {
        let earlier: HashSet<SnapshotId> = earlier.iter().copied().collect();
        let known = held.into_iter().filter(|each| earlier.contains(&each.id())).chain(versions.iter().cloned());
        let known: BTreeMap<SnapshotId, Snapshot> = known.map(|each| (each.id(), each)).collect();
        let mut origins = HashMap::default();
        for (_, bytes) in &contents.records {
            if let Record::Line { id, origin: Some((_, origin)), .. } = read_record(bytes)? {
                origins.entry(id.branch).or_insert(origin.id);
            }
        }
        let (mut last_of_branch, mut last_of_tree) = (HashMap::<BranchId, &Snapshot>::default(), HashMap::default());
        let (mut steps, mut roots) = (Vec::new(), HashSet::default());
        let is_head: HashSet<SnapshotId> = contents.heads.iter().map(|(_, head)| *head).collect();
        for version in known.values() {
            let origin = origins.get(&version.branch()).and_then(|origin| known.get(origin));
            let of_branch = last_of_branch.insert(version.branch(), version);
            let of_tree = last_of_tree.insert(version.tree(), version);
            let base = of_branch.or(origin.filter(|origin| origin.id() < version.id())).or(of_tree);
            steps.extend((!earlier.contains(&version.id())).then(|| (version.clone(), base.cloned())));
            roots.extend(origin.map(|origin| (version.branch(), origin.view().root.addr)));
        }
        // An untouched branch is its origin, which stays for as long as the branch does.
        let has_moved = |each: &Snapshot| !roots.contains(&(each.branch(), each.view().root.addr));
        let heads = versions.into_iter().filter(|each| is_head.contains(&each.id()) && has_moved(each)).collect();
        contents.is_incremental = !earlier.is_empty();
        Ok(Export { contents, steps, heads })
    }

    /// The versions that must be kept if the next archive is to be incremental.
    pub fn heads(&self) -> &[Snapshot] {
        &self.heads
    }

    pub fn write<E>(&self, mut send: impl FnMut(&[u8]) -> Result<(), E>, failed: impl Fn(Error) -> E) -> Result<(), E> {
        let mut emit = |frame: Frame| send(&frame.to_bytes().map_err(&failed)?);
        emit(Frame::Contents(self.contents.clone()))?;
        for (version, base) in &self.steps {
            emit(Frame::Version { frozen: version.0.frozen, base: base.as_ref().map(Snapshot::id) })?;
            let mut next_frame = changes(version, base.as_ref());
            while let Some(delta) = next_frame().map_err(&failed)? {
                emit(Frame::Changes(delta))?;
            }
        }
        emit(Frame::End)
    }
}

/// Gives a frame's worth at each call.
fn changes(version: &Snapshot, base: Option<&Snapshot>) -> impl FnMut() -> Result<Option<Delta>> {
    let (mut diff, mut rest) = (base.map(|base| base.diff(version, &KeyRange::all())), KeyRange::all());
    move || {
        let mut delta = Delta::default();
        while delta.puts.size_bytes() + delta.deletes.size_bytes() < FRAME_BYTES {
            if let Some(diff) = &mut diff {
                let Some(change) = diff.next().transpose()? else { break };
                match &change.new {
                    Some(value) => delta.puts.push(&change.key, value),
                    None => delta.deletes.push(&change.key, &[]),
                }
            } else {
                let entries = version.scan(&rest, Direction::Forward, SCAN_ENTRIES)?;
                for (key, value) in entries.iter() {
                    if delta.puts.size_bytes() < FRAME_BYTES {
                        delta.puts.push(key, value);
                    }
                }
                let Some((last, _)) = delta.puts.iter().next_back().filter(|_| !entries.is_empty()) else { break };
                rest.start = [last, &[0]].concat();
            }
        }
        Ok(Some(delta).filter(|delta| delta.keys().next().is_some()))
    }
}
