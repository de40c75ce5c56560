//! Reading system views. They list every branch and snapshot, of which there may be thousands, so a filter that can
//! pass the objects of only a few spares the view from listing the rest.

use minuet_catalog::system::{Focus, SystemView};
use minuet_planner::{ColumnId, Expr, Op};
use minuet_types::{Result, Type};

use crate::{Executor, Flow, MORE, Sink};

/// The columns that name the schema of the object which their row describes.
const SCHEMA_COLUMNS: [&str; 6] =
    ["nspname", "schemaname", "schema_name", "table_schema", "constraint_schema", "sequence_schema"];

impl<'a> Executor<'a> {
    pub(crate) fn read_system(
        &mut self,
        view: &SystemView,
        columns: &[ColumnId],
        conditions: &[Expr],
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let focus = conditions.iter().find_map(|condition| self.focus(view, columns, condition));
        let mut rows = self.host.system_rows(view, focus.unwrap_or(Focus::All))?;
        // The last column is `tableoid`.
        rows.iter_mut().for_each(|row| row.push(view.oid.into()));
        self.emit_rows(columns, &rows, &mut |this| if Expr::all_hold(conditions, this)? { sink(this) } else { MORE })
    }

    fn focus(&mut self, view: &SystemView, columns: &[ColumnId], condition: &Expr) -> Option<Focus> {
        let column_of = |expr: &Expr| {
            let column = expr.peeled().as_column()?;
            view.columns.get(columns.iter().position(|own| *own == column)?)
        };
        if let (Op::Call(call), [oid]) = (&condition.op, &condition.args[..]) {
            let is_own_oid = view.name == "pg_class" && column_of(oid)?.0 == "oid";
            return (is_own_oid && call.function.name == "pg_table_is_visible").then_some(Focus::SearchPath);
        }
        let is_fixed = |expr: &Expr| !expr.reads_any(columns) && !expr.is_volatile() && !expr.has_subquery();
        let [column, value] = condition.as_equality(|expr| column_of(expr).is_some(), is_fixed)?;
        // An error is left for the filter to meet.
        match (column_of(column)?, value.eval(self).ok()?) {
            ((_, Type::OID), oid) => Focus::on_object(oid.as_int()?.try_into().ok()?),
            ((name, _), schema) if SCHEMA_COLUMNS.contains(name) => Some(Focus::Schema(schema.as_str()?.to_owned())),
            _ => None,
        }
    }
}
