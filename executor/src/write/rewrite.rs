//! Running the rules of CREATE RULE for one row.

use minuet_catalog::TriggerEvent;
use minuet_planner::Target;
use minuet_types::{Result, Value};

use super::trigger::{RowEvent, record};
use crate::{Executor, Row};

/// What the rules leave for the statement to do with a row.
pub(super) enum Verdict {
    Write,
    /// With the row that it counts and returns, if any.
    Replaced(Option<Row>),
}

impl Executor<'_> {
    /// Runs those that `is_due` accepts, given whether they are INSTEAD rules, in the order of their names.
    pub(super) fn run_rules(
        &mut self,
        target: &Target,
        change: RowEvent,
        is_due: impl Fn(bool) -> bool,
    ) -> Result<Verdict> {
        let (table, mut verdict) = (&target.table, Verdict::Write);
        for rule in &target.rules.rewrites {
            let own = &rule.call.trigger;
            if own.events != [change.event] || !is_due(rule.is_instead) || !own.is_enabled(self.host.is_replica()) {
                continue;
            }
            let ty = table.row_type()?;
            let rows = [change.old, change.new].map(|row| record(table, ty, row));
            match self.fire(target, ty, &rule.call, change.event, rows, None)? {
                Value::Record(fields) if rule.replaces_all => {
                    let mut row = vec![Value::Null; table.columns.len()];
                    table.live_columns().zip(fields.iter()).for_each(|((at, _), (_, value))| row[at] = value.clone());
                    verdict = Verdict::Replaced(Some(row));
                }
                Value::Null if matches!(verdict, Verdict::Write) => verdict = Verdict::Replaced(None),
                _ => {}
            }
        }
        Ok(verdict)
    }

    /// As in PostgreSQL, the actions of an ALSO rule see the row that has been inserted.
    pub(super) fn insert_by_rules(
        &mut self,
        target: &Target,
        row: Row,
        insert: impl FnOnce(&mut Self, Row) -> Result<Option<Row>>,
    ) -> Result<Option<Row>> {
        let change = RowEvent { event: TriggerEvent::Insert, old: None, new: Some(&row) };
        let written = match self.run_rules(target, change, |is_instead| is_instead)? {
            Verdict::Write => insert(self, row.clone())?,
            Verdict::Replaced(row) => row,
        };
        self.run_rules(target, change, |is_instead| !is_instead).map(|_| written)
    }
}
