//! A statement with writes in WITH. They run first and in turn, yet every part must see the tables as they were.

use std::borrow::Cow;
use std::rc::Rc;

use minuet_planner::{Access, ColumnId, Expr, Node, Plan, Scan};
use minuet_types::Result;

use crate::{Executor, Flow, MORE, Sink};

impl<'a> Executor<'a> {
    pub(crate) fn with_writes(
        &mut self,
        results: &[(ColumnId, Vec<ColumnId>)],
        whole: &Plan,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        self.read_ahead(whole)?;
        for ((id, columns), write) in results.iter().zip(&whole.inputs) {
            let rows = self.collect(write, columns)?;
            self.tables.insert(*id, Rc::new(rows));
            self.has_written = true;
        }
        self.rows_changed = 0;
        self.run(&whole.inputs[results.len()], sink)
    }

    fn read_ahead(&mut self, whole: &Plan) -> Result<()> {
        for (plan, scan) in whole.scans_after_writes() {
            let (mut held, early) = (self.no_rows(), without_late_conditions(scan, &plan.node.defined()));
            let _ = self.scan(&early, &mut |this| held.push(this.save(&plan.node.defined())).and(MORE))?;
            self.read_before.push((std::ptr::from_ref(scan), Rc::new(held)));
        }
        Ok(())
    }

    /// Gives the rows that were read ahead for this scan, if any were.
    pub(crate) fn replay(&mut self, scan: &Scan, node: &Node, sink: Sink<'_, 'a>) -> Result<Flow> {
        match self.read_before.iter().find(|(known, _)| std::ptr::eq(*known, scan)).map(|(_, held)| held.clone()) {
            Some(held) => {
                let own = node.defined();
                let late: Vec<&Expr> = scan.filter.iter().filter(|condition| is_late(condition, &own)).collect();
                self.emit_rows(&own, &held.rows, &mut |this| {
                    for condition in &late {
                        if !condition.holds(this)? {
                            return MORE;
                        }
                    }
                    sink(this)
                })
            }
            None => self.scan(scan, sink),
        }
    }
}

/// Whether a scan's condition must wait until its rows are replayed, as it may need an outer row or a write's result.
fn is_late(condition: &Expr, own: &[ColumnId]) -> bool {
    condition.has_subquery() || condition.columns().iter().any(|column| !own.contains(column))
}

fn without_late_conditions<'s>(scan: &'s Scan, own: &[ColumnId]) -> Cow<'s, Scan> {
    if !scan.filter.iter().any(|condition| is_late(condition, own)) {
        return Cow::Borrowed(scan);
    }
    let filter = scan.filter.iter().filter(|condition| !is_late(condition, own)).cloned().collect();
    // The index's bounds may come from those conditions, but the plan can still rely on its order.
    let access = Access { index: scan.access.index.clone(), direction: scan.access.direction, ..Access::WHOLE_TABLE };
    Cow::Owned(Scan { filter, access, ..scan.clone() })
}
