//! Which versions descend from which, so that a merge finds what its two sides have in common.
//!
//! A *line* is a branch's versions from its creation, or from a reset, until the next reset. It has an origin, and
//! entries that say "from my version v on, I include that line up to this snapshot". A merge adds an entry for every
//! line in which the source was ahead, so a version's ancestry is read by following origins alone.
//!
//! ```text
//! main  ──m1───────────●────m2──▶      main: from ● on, includes dev up to d1
//!          ╲          ╱                dev:  origin m1
//! dev       ╰────────d1────d2──▶       base of m2 and d2: the younger of m1 and d1
//! ```
//!
//! Origins and entries keep their snapshots' pages, so [`Lineage::prune`] drops each once it can be no merge's base.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::pins::Pins;
use super::record::Record;
use super::snapshot::Snapshot;
use crate::error::{Attempt, Result};
use crate::ids::{BranchId, SnapshotId};
use crate::limits::MAX_BASE_DEPTH;
use crate::metadata::{Frozen, LineId};
use crate::minitransaction::{Outcome, Write};
use crate::tree::{Plan, Proxy};

const BEGINNING: SnapshotId = SnapshotId(0);
const TIP: SnapshotId = SnapshotId(u64::MAX);

/// What a commit means for the ancestry of a branch that it writes to.
#[derive(Clone, Debug)]
pub enum Descent {
    /// The branch of `target`, its latest snapshot, now includes `source` too.
    Merge { target: Snapshot, source: Snapshot },
    /// The branch now descends from `origin` alone.
    Reset { branch: BranchId, origin: Snapshot },
}

#[derive(Clone)]
struct Ancestor {
    line: LineId,
    snapshot: Snapshot,
}

#[derive(Clone)]
struct Line {
    record: u64,
    origin: Option<Ancestor>,
    /// Each with the first version that includes it, in order of that.
    merged: Vec<(SnapshotId, Ancestor)>,
}

/// A tree's first line is absent until something is merged into it.
#[derive(Clone, Default)]
struct Lines(BTreeMap<LineId, Line>);

pub(crate) struct Lineage {
    proxy: Arc<Proxy>,
    /// Apart from all other pins, since no one can start a branch from these.
    pins: Pins,
    /// Held while a change is logged, so that the log has the changes in order.
    lines: Mutex<Lines>,
}

impl Lineage {
    pub fn new(proxy: Arc<Proxy>) -> Lineage {
        Lineage { proxy, pins: Pins::default(), lines: Mutex::default() }
    }

    pub(super) fn load(
        &self,
        record: u64,
        id: LineId,
        origin: Option<(LineId, Frozen)>,
        merged: Vec<(SnapshotId, LineId, Frozen)>,
    ) {
        let origin = origin.map(|(line, frozen)| self.ancestor(line, frozen));
        let merged = merged.into_iter().map(|(at, line, frozen)| (at, self.ancestor(line, frozen))).collect();
        self.lines.lock().0.insert(id, Line { record, origin, merged });
    }

    fn ancestor(&self, line: LineId, frozen: Frozen) -> Ancestor {
        Ancestor { line, snapshot: self.pins.pin(&self.proxy, frozen) }
    }

    /// The snapshots that are kept as possible bases.
    pub fn bases(&self) -> Vec<Snapshot> {
        self.pins.live()
    }

    /// Runs `inspect` while no branch is made, merged into or reset.
    pub fn at_rest<T>(&self, inspect: impl FnOnce() -> T) -> T {
        let _lines = self.lines.lock();
        inspect()
    }

    /// The versions that both descend from, and that no other such descends from. The youngest is first.
    /// `left` stands for a merge of its versions.
    pub fn bases_of(&self, left: &[Snapshot], right: &Snapshot) -> Vec<Snapshot> {
        let lines = self.lines.lock();
        let right = lines.ancestry(right);
        let shared = left.iter().flat_map(|left| lines.ancestry(left)).filter_map(|(line, own)| {
            right.get(&line).map(|other| (line, std::cmp::min_by_key(own, *other, |snapshot| snapshot.id())))
        });
        let mut shared: Vec<_> = shared.collect();
        shared.sort_by_key(|(_, snapshot)| std::cmp::Reverse((snapshot.created_at(), snapshot.id())));
        let (mut bases, mut ancestries) = (Vec::new(), Vec::<HashMap<LineId, &Snapshot>>::new());
        for (line, snapshot) in shared {
            if !ancestries.iter().any(|known| known.get(&line).is_some_and(|last| last.id() >= snapshot.id())) {
                ancestries.push(lines.ancestry(snapshot));
                bases.push(snapshot.clone());
            }
        }
        bases
    }

    /// Logs a new branch's first line together with `writes`.
    pub(super) fn start(&self, branch: BranchId, origin: &Snapshot, mut writes: Vec<Write>) -> Result<Outcome> {
        let mut lines = self.lines.lock();
        let (id, line) = (LineId { branch, since: BEGINNING }, self.line_from(&lines, origin));
        writes.push(line.put(id)?);
        self.proxy.announce(writes).inspect(|_| drop(lines.0.insert(id, line)))
    }

    fn line_from(&self, lines: &Lines, origin: &Snapshot) -> Line {
        let origin = Some(self.ancestor(lines.holding(origin.branch(), origin.id()), origin.0.frozen));
        Line { record: self.proxy.coordinator.next_id(), origin, merged: Vec::new() }
    }

    /// Runs a commit, which must let the function that it is given add the descent to each plan that it tries.
    pub fn commit<T>(
        &self,
        descent: &Descent,
        run: impl FnOnce(&mut dyn FnMut(&mut Plan<'_>) -> Attempt<()>) -> Result<T>,
    ) -> Result<T> {
        let mut lines = self.lines.lock();
        let mut planned = None;
        let outcome = run(&mut |plan| {
            let (id, line) = match descent {
                Descent::Merge { target, source } => {
                    self.with_merge(&lines, target, source, plan.version(target.branch())?)
                }
                Descent::Reset { branch, origin } => {
                    (LineId { branch: *branch, since: plan.version(*branch)? }, self.line_from(&lines, origin))
                }
            };
            plan.also(line.put(id)?);
            planned = Some((id, line));
            Ok(())
        })?;
        lines.0.extend(planned);
        Ok(outcome)
    }

    fn with_merge(&self, lines: &Lines, target: &Snapshot, source: &Snapshot, at: SnapshotId) -> (LineId, Line) {
        let id = lines.holding(target.branch(), at);
        let first = || Line { record: self.proxy.coordinator.next_id(), origin: None, merged: Vec::new() };
        let mut line = lines.0.get(&id).cloned().unwrap_or_else(first);
        let known = lines.ancestry(target);
        for (other, snapshot) in lines.ancestry(source) {
            if other != id && known.get(&other).is_none_or(|known| known.id() < snapshot.id()) {
                line.merged.push((at, self.ancestor(other, snapshot.0.frozen)));
            }
        }
        (id, line)
    }

    /// Forgets what no merge can need, given that every future version descends from a tip or from one of `held`.
    pub(super) fn prune(&self, held: &Pins) -> Result<()> {
        let mut logged = self.lines.lock();
        // If the write fails, the log still has the old lines, and their pages must stay pinned.
        let mut lines = logged.clone();
        let tips = self.proxy.coordinator.tips()?.into_iter().map(|(branch, _)| (branch, TIP));
        let versions = tips.chain(held.live().into_iter().map(|snapshot| (snapshot.branch(), snapshot.id())));
        let starts: Positions = versions.map(|(branch, version)| (lines.holding(branch, version), version)).collect();
        let mut changed = BTreeMap::new();
        while lines.drop_unreached(&starts, &mut changed) | lines.absorb_private(&starts, &mut changed) {}
        let write = |(id, record)| lines.0.get(&id).map_or(Ok(Record::erase(record)), |line| line.put(id));
        if !changed.is_empty() {
            self.proxy.write(changed.into_iter().map(write).collect::<Result<_>>()?)?;
            *logged = lines;
        }
        Ok(())
    }
}

impl Line {
    fn put(&self, id: LineId) -> Result<Write> {
        let origin = self.origin.as_ref().map(|origin| (origin.line, origin.snapshot.0.frozen));
        let merged = self.merged.iter().map(|(at, each)| (*at, each.line, each.snapshot.0.frozen)).collect();
        Record::Line { id, origin, merged }.put(self.record)
    }

    fn merged_by(&self, version: SnapshotId) -> impl Iterator<Item = &Ancestor> {
        self.merged.iter().filter(move |(at, _)| *at <= version).map(|(_, ancestor)| ancestor)
    }
}

/// Versions whose ancestry may yet be asked for.
type Positions = BTreeSet<(LineId, SnapshotId)>;

fn positions_in(positions: &Positions, line: LineId, from: SnapshotId) -> impl Iterator<Item = SnapshotId> {
    positions.range((line, from)..=(line, TIP)).map(|(_, version)| *version)
}

impl Lines {
    fn holding(&self, branch: BranchId, version: SnapshotId) -> LineId {
        let first = LineId { branch, since: BEGINNING };
        self.0.range(first..=LineId { branch, since: version }).next_back().map_or(first, |(id, _)| *id)
    }

    /// For each line that the snapshot descends from, the last version that it includes.
    fn ancestry<'a>(&'a self, snapshot: &'a Snapshot) -> HashMap<LineId, &'a Snapshot> {
        let mut ancestry: HashMap<LineId, &Snapshot> = HashMap::default();
        let mut include = |line, snapshot: &'a Snapshot| {
            let known = ancestry.entry(line).or_insert(snapshot);
            *known = std::cmp::max_by_key(*known, snapshot, |snapshot| snapshot.id());
        };
        let mut next = Some((self.holding(snapshot.branch(), snapshot.id()), snapshot));
        while let Some((id, snapshot)) = next {
            include(id, snapshot);
            let Some(line) = self.0.get(&id) else { break };
            line.merged_by(snapshot.id()).for_each(|each| include(each.line, &each.snapshot));
            next = line.origin.as_ref().map(|origin| (origin.line, &origin.snapshot));
        }
        ancestry
    }

    /// These positions, and the origins that their ancestries pass through.
    fn with_origins(&self, starts: &Positions) -> Positions {
        let mut positions = starts.clone();
        for (start, _) in starts {
            let mut id = *start;
            while let Some(origin) = self.0.get(&id).and_then(|line| line.origin.as_ref())
                && positions.insert((origin.line, origin.snapshot.id()))
            {
                id = origin.line;
            }
        }
        positions
    }

    /// These positions, and the last version of each other line that has been merged into one of them.
    fn with_merged(&self, starts: &Positions) -> Positions {
        let mut positions = starts.clone();
        for (id, version) in starts {
            let merged = self.0.get(id).into_iter().flat_map(|line| line.merged_by(*version));
            positions.extend(merged.map(|each| (each.line, each.snapshot.id())).collect::<BTreeMap<_, _>>());
        }
        positions
    }

    /// Drops the lines that no ancestry passes through, and the entries that later ones hide from every position.
    /// `changed` gains the lines affected, and their records. Returns whether there were any.
    fn drop_unreached(&mut self, starts: &Positions, changed: &mut BTreeMap<LineId, u64>) -> bool {
        // Several bases are merged into one, and that takes their ancestries too.
        let further = |positions, _| self.with_origins(&self.with_merged(&positions));
        let positions = (0..MAX_BASE_DEPTH).fold(self.with_origins(starts), further);
        let mut has_changed = false;
        self.0.retain(|id, line| {
            let is_reached = positions_in(&positions, *id, BEGINNING).next().is_some();
            let (before, mut hidden_from) = (line.merged.len(), HashMap::default());
            line.merged.reverse();
            line.merged.retain(|(at, ancestor)| {
                let end = hidden_from.insert(ancestor.line, *at);
                positions_in(&positions, *id, *at).next().is_some_and(|first| end.is_none_or(|end| first < end))
            });
            line.merged.reverse();
            if !is_reached || line.merged.len() < before {
                changed.insert(*id, line.record);
                has_changed = true;
            }
            is_reached
        });
        has_changed
    }

    /// A line that has ended, and that only one other leads to, holds no base: two versions that include part of it
    /// also share a younger version of that other line. So the other takes over its ancestors and forgets it.
    fn absorb_private(&mut self, starts: &Positions, changed: &mut BTreeMap<LineId, u64>) -> bool {
        let mut referrers: HashMap<LineId, HashSet<LineId>> = HashMap::default();
        let reached = self.with_origins(starts);
        for (id, line) in &self.0 {
            // What is kept only for the ancestry of a base does not count.
            let Some(last) = positions_in(&reached, *id, BEGINNING).last() else { continue };
            for ancestor in line.origin.iter().chain(line.merged_by(last)) {
                if positions_in(starts, ancestor.line, BEGINNING).next().is_none() {
                    referrers.entry(ancestor.line).or_default().insert(*id);
                }
            }
        }
        referrers.retain(|_, referrers| referrers.len() == 1);
        for id in referrers.values().flatten() {
            let Some(mut line) = self.0.remove(id) else { continue };
            while let Some(origin) = line.origin.take_if(|origin| referrers.contains_key(&origin.line)) {
                let Some(ended) = self.0.remove(&origin.line) else { break };
                changed.insert(origin.line, ended.record);
                let inherited = ended.merged_by(origin.snapshot.id()).map(|ancestor| (BEGINNING, ancestor.clone()));
                line.merged.splice(..0, inherited);
                line.origin = ended.origin;
            }
            line.merged.retain(|(_, ancestor)| !referrers.contains_key(&ancestor.line));
            changed.insert(*id, line.record);
            self.0.insert(*id, line);
        }
        !referrers.is_empty()
    }
}
