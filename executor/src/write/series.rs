//! A statement with writes in WITH. They run first and in turn, yet every part must see the tables as they were.

use std::rc::Rc;

use minuet_planner::{ColumnId, Node, Plan, Scan};
use minuet_types::{Error, Result};

use crate::{Executor, Flow, Sink};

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
        if !whole.can_read_ahead() {
            return Err(Error::unsupported("a correlated read of a table that a WITH query changes"));
        }
        for (plan, scan) in whole.scans_after_writes() {
            let mut held = self.no_rows();
            let _ = self.scan(scan, &mut |this| held.push(this.save(&plan.node.defined())).and(crate::MORE))?;
            self.read_before.push((std::ptr::from_ref(scan), Rc::new(held)));
        }
        Ok(())
    }

    /// Gives the rows that were read ahead for this scan, if any were.
    pub(crate) fn replay(&mut self, scan: &Scan, node: &Node, sink: Sink<'_, 'a>) -> Result<Flow> {
        match self.read_before.iter().find(|(known, _)| std::ptr::eq(*known, scan)).map(|(_, held)| held.clone()) {
            Some(held) => self.emit_rows(&node.defined(), &held.rows, sink),
            None => self.scan(scan, sink),
        }
    }
}
