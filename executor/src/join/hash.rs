//! A hash join. If its build side outgrows memory, both sides go to partitions on disk, which are joined in pairs.
//!
//! A partition that is still too large is divided again. If its rows all have one key, it is joined a part at a time.

use std::hash::{BuildHasher, Hasher};

use foldhash::quality::RandomState;
use minuet_planner::{Expr, Join, Plan};
use minuet_types::{Result, Value};

use super::Role;
use crate::bulk::Bulk;
use crate::key_map::KeyMap;
use crate::spill::Spill;
use crate::{Executor, Flow, MORE, Row, RowReservation, Sink, proceed};

const PARTITIONS: usize = 32;

pub(super) struct HashJoin<'p> {
    pub join: &'p Join,
    pub build: &'p Plan,
    pub probe: &'p Plan,
    pub builds_left: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Build,
    Probe,
}

struct HashTable<'a> {
    /// Each with whether it has found a match.
    rows: Bulk<Vec<(Row, bool)>>,
    buckets: Bulk<KeyMap<Vec<usize>>>,
    reservation: RowReservation<'a>,
}

/// Each division has a hash of its own.
struct Partitions {
    hasher: RandomState,
    build: Vec<Spill>,
    probe: Vec<Spill>,
}

/// Two partitions with the same keys.
struct Pair {
    build: Spill,
    probe: Spill,
    /// Not if it got all the build side's rows in the last division.
    can_divide: bool,
}

impl Partitions {
    fn new(executor: &Executor) -> Partitions {
        let spills = || (0..PARTITIONS).map(|_| Spill::new(executor.spill_file())).collect();
        Partitions { hasher: RandomState::default(), build: spills(), probe: spills() }
    }

    /// Adds the current row.
    fn add(&mut self, join: &HashJoin, executor: &mut Executor, side: Side) -> Result<()> {
        let mut state = self.hasher.build_hasher();
        for ((left, _), value) in join.join.keys.iter().zip(join.key(executor, side)?) {
            left.ty.hash_value(&value, &mut state);
        }
        let spills = if side == Side::Build { &mut self.build } else { &mut self.probe };
        spills[state.finish() as usize % PARTITIONS].push(&executor.save(&join.input(side).output))
    }

    fn into_pairs(self) -> impl Iterator<Item = Pair> {
        let rows: usize = self.build.iter().map(Spill::len).sum();
        let pair = move |(build, probe): (Spill, Spill)| Pair { can_divide: build.len() < rows, build, probe };
        self.build.into_iter().zip(self.probe).map(pair)
    }
}

impl HashJoin<'_> {
    pub fn run<'a>(&self, executor: &mut Executor<'a>, sink: Sink<'_, 'a>) -> Result<Flow> {
        let (mut table, mut partitions) = (self.table(executor), None::<Partitions>);
        executor.for_each(self.build, |executor| {
            if let Some(partitions) = &mut partitions {
                return partitions.add(self, executor, Side::Build);
            }
            self.insert(executor, &mut table)?;
            if table.reservation.should_spill() {
                let partitions = partitions.insert(Partitions::new(executor));
                // The last of them is the current row, so the slots end as the input left them.
                for (row, _) in std::mem::replace(&mut table, self.table(executor)).rows.take_all() {
                    executor.load(&self.build.output, &row);
                    partitions.add(self, executor, Side::Build)?;
                }
            }
            Ok(())
        })?;
        if let Some(mut partitions) = partitions {
            executor.for_each(self.probe, |executor| partitions.add(self, executor, Side::Probe))?;
            let mut pending: Vec<Pair> = partitions.into_pairs().collect();
            while let Some(pair) = pending.pop() {
                proceed!(self.join_pair(executor, &pair, &mut pending, sink));
            }
            return MORE;
        }
        if table.rows.is_empty() && !self.role(Side::Probe).yields_unmatched {
            return MORE;
        }
        proceed!(executor.run(self.probe, &mut |executor| {
            let mut matched = false;
            proceed!(self.find_matches(executor, &mut table, &mut matched, sink));
            self.emit_probe_row(executor, matched, sink)
        }));
        self.emit_build_rows(executor, &table, sink)
    }

    /// Or else adds its divisions to `pending`.
    fn join_pair<'a>(
        &self,
        executor: &mut Executor<'a>,
        pair: &Pair,
        pending: &mut Vec<Pair>,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let (mut build_rows, mut matches) = (pair.build.rows().peekable(), vec![false; pair.probe.len()]);
        loop {
            let mut table = self.table(executor);
            while let Some(row) = build_rows.next_if(|_| !table.reservation.should_spill()) {
                executor.load(&self.build.output, &row?);
                self.insert(executor, &mut table)?;
            }
            let is_last = build_rows.peek().is_none();
            if !is_last && pair.can_divide {
                drop(table);
                pending.extend(self.divide(executor, pair)?.into_pairs());
                return MORE;
            }
            for (row, matched) in pair.probe.rows().zip(&mut matches) {
                executor.tick()?;
                executor.load(&self.probe.output, &row?);
                proceed!(self.find_matches(executor, &mut table, matched, sink));
                if is_last {
                    proceed!(self.emit_probe_row(executor, *matched, sink));
                }
            }
            proceed!(self.emit_build_rows(executor, &table, sink));
            if is_last {
                return MORE;
            }
        }
    }

    fn divide(&self, executor: &mut Executor, pair: &Pair) -> Result<Partitions> {
        let mut finer = Partitions::new(executor);
        for (side, spill) in [(Side::Build, &pair.build), (Side::Probe, &pair.probe)] {
            for row in spill.rows() {
                executor.load(&self.input(side).output, &row?);
                finer.add(self, executor, side)?;
            }
        }
        Ok(finer)
    }

    fn input(&self, side: Side) -> &Plan {
        if side == Side::Build { self.build } else { self.probe }
    }

    fn is_left(&self, side: Side) -> bool {
        self.builds_left == (side == Side::Build)
    }

    fn role(&self, side: Side) -> Role {
        Role::of(self.join.kind, self.is_left(side))
    }

    fn key(&self, executor: &mut Executor, side: Side) -> Result<Row> {
        executor.eval_all(self.join.keys.iter().map(|(left, right)| if self.is_left(side) { left } else { right }))
    }

    fn table<'a>(&self, executor: &Executor<'a>) -> HashTable<'a> {
        let buckets = Bulk(KeyMap::new(self.join.keys.iter().map(|(left, _)| left.ty)));
        HashTable { rows: Bulk::default(), buckets, reservation: executor.row_reservation() }
    }

    /// Adds the current row.
    fn insert(&self, executor: &mut Executor, table: &mut HashTable) -> Result<()> {
        let key = table.reservation.counted(self.key(executor, Side::Build)?)?;
        if !key.iter().any(Value::is_null) {
            table.buckets.get_or_insert(key, Vec::new()).push(table.rows.len());
        }
        table.rows.push((table.reservation.counted(executor.save(&self.build.output))?, false));
        Ok(())
    }

    /// For the current row of the probe side.
    fn find_matches<'a>(
        &self,
        executor: &mut Executor<'a>,
        table: &mut HashTable,
        matched: &mut bool,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let Some(bucket) = table.buckets.get_mut(&self.key(executor, Side::Probe)?) else { return MORE };
        let mut position = 0;
        while let Some(index) = bucket.get(position) {
            executor.tick()?;
            let (row, row_matched) = &mut table.rows[*index];
            executor.load(&self.build.output, row);
            if Expr::all_hold(&self.join.filter, executor)? {
                (*matched, *row_matched) = (true, true);
                if self.join.kind.yields_pairs() {
                    proceed!(sink(executor));
                } else if self.builds_left {
                    // One match settles the row, so later probes with the same key need not meet it again.
                    bucket.swap_remove(position);
                    continue;
                } else {
                    break;
                }
            }
            position += 1;
        }
        MORE
    }

    /// The current row of the probe side on its own, if the join yields that.
    fn emit_probe_row<'a>(&self, executor: &mut Executor<'a>, matched: bool, sink: Sink<'_, 'a>) -> Result<Flow> {
        if !self.role(Side::Probe).yields(matched) {
            return MORE;
        }
        executor.clear(&self.build.output);
        executor.mark(self.join, matched);
        sink(executor)
    }

    /// The rows of the build side that the join yields on their own.
    fn emit_build_rows<'a>(&self, executor: &mut Executor<'a>, table: &HashTable, sink: Sink<'_, 'a>) -> Result<Flow> {
        executor.clear(&self.probe.output);
        for (row, matched) in table.rows.iter().filter(|(_, matched)| self.role(Side::Build).yields(*matched)) {
            executor.mark(self.join, *matched);
            proceed!(executor.emit(&self.build.output, row, sink));
        }
        MORE
    }
}
