//! Reading system views, narrowed by the filter above them.

use std::rc::Rc;

use minuet_catalog::system::{Focus, SystemView, Versions};
use minuet_planner::{ColumnId, Expr, LookupValue, SystemLookup, containment, keeps_to_search_path};
use minuet_types::{Result, Value};

use crate::bulk::Bulk;
use crate::held::HeldRows;
use crate::{Executor, Flow, IdMap, MORE, Row, Sink};

/// The rows of the views that a statement reads again and again, as the inner side of a join does.
#[derive(Default)]
pub(crate) struct SystemRows<'a> {
    /// By view and focus. The rows are kept from the second time that they are asked for.
    listings: IdMap<(u32, Focus), Option<Rc<HeldRows<'a>>>>,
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
        let mut filter = |this: &mut Self| {
            // The last column is `tableoid`, which the listed rows lack.
            this.load(&columns[view.columns.len()..], &[view.oid.into()]);
            if Expr::all_hold(conditions, this)? { sink(this) } else { MORE }
        };
        let key = (view.oid, focus);
        let held = match self.system_rows.listings.get(&key) {
            Some(Some(held)) => held.clone(),
            Some(None) => {
                let mut held = self.no_rows();
                self.list(view, &key.1)?.take_all().try_for_each(|row| held.push(row))?;
                let held = Rc::new(held);
                self.system_rows.listings.insert(key, Some(held.clone()));
                held
            }
            None if view.stream.is_some() => {
                self.system_rows.listings.insert(key.clone(), None);
                let host = self.host;
                return host.stream_system_rows(view, &key.1, &mut |row| self.emit(columns, row, &mut filter));
            }
            None => {
                let rows = self.list(view, &key.1)?;
                self.system_rows.listings.insert(key, None);
                return self.emit_rows(columns, &rows, &mut filter);
            }
        };
        self.emit_rows(columns, &held.rows, &mut filter)
    }

    fn list(&self, view: &SystemView, focus: &Focus) -> Result<Bulk<Vec<Row>>> {
        self.host.system_rows(view, focus).map(Bulk)
    }

    /// None if no row can pass.
    fn focus(&mut self, view: &SystemView, columns: &[ColumnId], conditions: &[Expr]) -> Option<Focus> {
        let mut focus = Focus::default();
        for condition in conditions {
            if keeps_to_search_path(condition, view, columns) {
                focus.versions = Versions::SearchPath;
            } else if let Some((column, Ok(value))) =
                containment(condition, columns).map(|(at, it)| (at, it.eval(self)))
            {
                let element = value.as_array().map_or(Some(&value), |array| array.values().first());
                element.into_iter().for_each(|element| focus.narrow_to_element(view, column, element));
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
