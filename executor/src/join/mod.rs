//! Joins by nested loops, and what all joins do with the rows that they do not pair.

mod hash;

use minuet_planner::{Expr, Join, JoinKind, JoinMethod, Plan};
use minuet_types::Result;

use self::hash::HashJoin;
use crate::{Executor, Flow, MORE, Sink};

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
            JoinMethod::HashLeft => HashJoin { join, build: left, probe: right, builds_left: true }.run(self, sink),
            JoinMethod::HashRight => HashJoin { join, build: right, probe: left, builds_left: false }.run(self, sink),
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
}
