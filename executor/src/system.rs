//! Reading system views, narrowed by the filter above them.

use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use minuet_catalog::system::{Focus, SystemView, Versions};
use minuet_planner::{ColumnId, Expr, LookupValue, Op, SystemLookup};
use minuet_types::{Result, Value};

use crate::held::HeldRows;
use crate::{Executor, Flow, MORE, Row, Sink};

/// The rows of the views that a statement reads again and again, as the inner side of a join does.
#[derive(Default)]
pub(crate) struct SystemRows<'a> {
    /// The plan nodes that have run, each by its first column.
    started: HashSet<ColumnId>,
    kept: HashMap<(u32, Focus), Rc<HeldRows<'a>>>,
}

impl<'a> Executor<'a> {
    pub(crate) fn read_system(
        &mut self,
        view: &SystemView,
        columns: &[ColumnId],
        conditions: &[Expr],
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let Some(focus) = self.focus(view, columns, conditions) else { return MORE };
        let mut filter = |this: &mut Self| if Expr::all_hold(conditions, this)? { sink(this) } else { MORE };
        if self.system_rows.started.insert(columns[0]) {
            let rows = self.list(view, &focus)?;
            return self.emit_rows(columns, &rows, &mut filter);
        }
        let key = (view.oid, focus);
        let held = match self.system_rows.kept.get(&key) {
            Some(held) => held.clone(),
            None => {
                let mut held = self.no_rows();
                self.list(view, &key.1)?.into_iter().try_for_each(|row| held.push(row))?;
                self.system_rows.kept.entry(key).or_insert(Rc::new(held)).clone()
            }
        };
        self.emit_rows(columns, &held.rows, &mut filter)
    }

    fn list(&self, view: &SystemView, focus: &Focus) -> Result<Vec<Row>> {
        let mut rows = self.host.system_rows(view, focus)?;
        // The last column is `tableoid`.
        rows.iter_mut().for_each(|row| row.push(view.oid.into()));
        Ok(rows)
    }

    /// None if no row can pass.
    fn focus(&mut self, view: &SystemView, columns: &[ColumnId], conditions: &[Expr]) -> Option<Focus> {
        let mut focus = Focus::default();
        for condition in conditions {
            if let (Op::Call(call), [oid]) = (&condition.op, &condition.args[..])
                && (view.name, call.function.name) == ("pg_class", "pg_table_is_visible")
                && oid.peeled().as_column() == Some(columns[0])
            {
                focus.versions = Versions::SearchPath;
            } else if let Some(SystemLookup { column, value }) = SystemLookup::of(condition, columns) {
                let value = match value {
                    LookupValue::Computed(value) => value.eval(self),
                    LookupValue::Text(text) => Ok(text.into()),
                };
                match value {
                    Ok(Value::Null) => return None,
                    Ok(value) => focus.narrow(view, column, &value),
                    // The filter will meet the error, if any row gets that far.
                    Err(_) => {}
                }
            }
        }
        Some(focus)
    }
}
