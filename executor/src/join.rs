//! Nested and hash joins.

use minuet_planner::{Expr, Join, JoinKind, JoinMethod, Plan};
use minuet_types::{Result, Value};

use crate::bulk::Bulk;
use crate::key_map::KeyMap;
use crate::{Executor, Flow, MORE, Row, Sink, proceed};

/// What a join does with one input's rows, apart from pairing them.
#[derive(Clone, Copy)]
struct Role {
    /// Yields each row once if it has a match.
    yields_matched: bool,
    yields_unmatched: bool,
}

impl Role {
    fn of(kind: JoinKind, is_left: bool) -> Role {
        if let JoinKind::Mark(_) = kind {
            return Role { yields_matched: is_left, yields_unmatched: is_left };
        }
        let yields_unmatched = kind == JoinKind::Full || is_left && matches!(kind, JoinKind::Left | JoinKind::Anti);
        Role { yields_matched: is_left && kind == JoinKind::Semi, yields_unmatched }
    }

    fn yields(self, matched: bool) -> bool {
        if matched { self.yields_matched } else { self.yields_unmatched }
    }
}

impl<'a> Executor<'a> {
    pub(crate) fn join(&mut self, join: &Join, left: &Plan, right: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        match join.method {
            JoinMethod::Nested => self.run(left, &mut |this| this.nested_matches(join, right, sink)),
            JoinMethod::HashLeft => self.hash_join(join, left, right, true, sink),
            JoinMethod::HashRight => self.hash_join(join, right, left, false, sink),
        }
    }

    fn nested_matches(&mut self, join: &Join, right: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        let (mut matched, mut flow) = (false, Flow::Continue(()));
        let _ = self.run(right, &mut |this| {
            if !Expr::all_hold(&join.filter, this)? {
                return MORE;
            }
            matched = true;
            if !join.kind.yields_pairs() {
                return Ok(Flow::Break(()));
            }
            flow = sink(this)?;
            Ok(flow)
        })?;
        if !Role::of(join.kind, true).yields(matched) {
            return Ok(flow);
        }
        self.clear(&right.output);
        self.mark(join, matched);
        sink(self)
    }

    fn mark(&mut self, join: &Join, matched: bool) {
        if let JoinKind::Mark(mark) = join.kind {
            self.slots[mark.0] = matched.into();
        }
    }

    fn hash_join(
        &mut self,
        join: &Join,
        build: &Plan,
        probe: &Plan,
        builds_left: bool,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let key = |this: &mut Self, of_left: bool| {
            this.eval_all(join.keys.iter().map(|(left, right)| if of_left { left } else { right }))
        };
        let (build_role, probe_role) = (Role::of(join.kind, builds_left), Role::of(join.kind, !builds_left));
        let mut rows: Bulk<Vec<(Row, bool)>> = Bulk::default();
        let mut buckets = Bulk(KeyMap::new(join.keys.iter().map(|(left, _)| left.ty)));
        let mut reservation = self.row_reservation();
        self.for_each(build, |this| {
            let key = reservation.counted(key(this, builds_left)?)?;
            if !key.iter().any(Value::is_null) {
                buckets.get_or_insert(key, Vec::new()).push(rows.len());
            }
            rows.push((reservation.counted(this.save(&build.output))?, false));
            Ok(())
        })?;
        if rows.is_empty() && !probe_role.yields_unmatched {
            return MORE;
        }
        proceed!(self.run(probe, &mut |this| {
            let mut matched = false;
            if let Some(bucket) = buckets.get_mut(&key(this, !builds_left)?) {
                let mut position = 0;
                while let Some(index) = bucket.get(position) {
                    this.tick()?;
                    let (row, row_matched) = &mut rows[*index];
                    this.load(&build.output, row);
                    if Expr::all_hold(&join.filter, this)? {
                        (matched, *row_matched) = (true, true);
                        if join.kind.yields_pairs() {
                            proceed!(sink(this));
                        } else if builds_left {
                            // One match settles the row, so later probes with the same key need not meet it again.
                            bucket.swap_remove(position);
                            continue;
                        } else {
                            break;
                        }
                    }
                    position += 1;
                }
            }
            if !probe_role.yields(matched) {
                return MORE;
            }
            this.clear(&build.output);
            this.mark(join, matched);
            sink(this)
        }));
        self.clear(&probe.output);
        for (row, matched) in rows.iter().filter(|(_, matched)| build_role.yields(*matched)) {
            self.mark(join, *matched);
            proceed!(self.emit(&build.output, row, sink));
        }
        MORE
    }
}
