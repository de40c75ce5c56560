//! Subqueries that stayed in expressions.

use std::rc::Rc;

use minuet_planner::{ColumnId, Expr, Plan, Subquery, SubqueryKind};
use minuet_types::{Array, Error, Result, Value, bail};

use crate::bulk::Bulk;
use crate::held::{HeldRows, RowReservation};
use crate::key_map::KeyMap;
use crate::{Executor, Flow, MORE, Row};

/// What a value takes in a hash table, besides itself.
const SET_ENTRY_BYTES: usize = 48;

/// The result of a subquery that reads no outer column.
pub(crate) enum Kept<'a> {
    Value(Value),
    Rows(HeldRows<'a>),
    /// For `= ANY`: the values on the subquery's side.
    Set {
        values: Bulk<KeyMap<(), [Value; 1]>>,
        _tally: RowReservation<'a>,
    },
}

impl<'a> Executor<'a> {
    pub(crate) fn subquery(&mut self, subquery: &Subquery, args: &[Expr]) -> Result<Value> {
        let columns = subquery.result_columns();
        let equality = args.first().and_then(|test| subquery.equality(test));
        let kept = self.kept(subquery, equality.map(|[_, inner]| inner))?;
        match (&*kept, equality) {
            (Kept::Value(value), _) => Ok(value.clone()),
            (Kept::Rows(held), _) => self.any_row(&held.rows, columns, &args[0]).map(Value::from),
            (Kept::Set { values, .. }, _) if values.is_empty() => Ok(false.into()),
            (Kept::Set { values, .. }, Some([outer, _])) => Ok(match outer.eval(self)? {
                Value::Null => Value::Null,
                value if values.contains(std::slice::from_ref(&value)) => true.into(),
                _ => (!values.contains(&[Value::Null])).then_some(false).into(),
            }),
            (Kept::Set { .. }, None) => Err(Error::internal("copies of a subquery differ")),
        }
    }

    /// For an `= ANY` that reads no outer column: the distinct values of the subquery's side of the equality.
    pub fn subquery_values(&mut self, subquery: &Subquery, compared: &Expr) -> Result<Vec<Value>> {
        match &*self.kept(subquery, Some(compared))? {
            Kept::Set { values, .. } => Ok(values.keys().map(|[value]| value.clone()).collect()),
            _ => Err(Error::internal("copies of a subquery differ")),
        }
    }

    fn kept(&mut self, subquery: &Subquery, compared: Option<&Expr>) -> Result<Rc<Kept<'a>>> {
        if let Some(kept) = self.subqueries.get(&subquery.id) {
            return Ok(kept.clone());
        }
        let kept = Rc::new(self.run_subquery(subquery, compared)?);
        if subquery.outer.is_empty() {
            self.subqueries.insert(subquery.id, kept.clone());
        }
        Ok(kept)
    }

    fn run_subquery(&mut self, subquery: &Subquery, compared: Option<&Expr>) -> Result<Kept<'a>> {
        let plan = &subquery.plan;
        Ok(match (&subquery.kind, compared) {
            (SubqueryKind::Exists, _) => Kept::Value(self.run(plan, &mut |_| Ok(Flow::Break(())))?.is_break().into()),
            (SubqueryKind::Scalar(column), _) => Kept::Value(self.only_value(plan, *column)?),
            (SubqueryKind::Array(column), _) => {
                let values = self.collect(plan, &[*column])?.rows.take_all().flatten().collect();
                Kept::Value(if self.columns[column.0].ty.is_array {
                    Array::nest(values)?
                } else {
                    Value::array(values)
                })
            }
            (SubqueryKind::Any(columns), None) => Kept::Rows(self.collect(plan, columns)?),
            (SubqueryKind::Any(_), Some(compared)) => {
                let (mut values, mut reservation) = (Bulk(KeyMap::new([compared.ty])), self.row_reservation());
                self.for_each(plan, |this| {
                    let value = compared.eval(this)?;
                    let bytes = value.footprint() + SET_ENTRY_BYTES;
                    if values.insert([value], ()) { reservation.add_bytes(bytes) } else { Ok(()) }
                })?;
                Kept::Set { values, _tally: reservation }
            }
        })
    }

    fn only_value(&mut self, plan: &Plan, column: ColumnId) -> Result<Value> {
        let mut value = None;
        let _ = self.run(plan, &mut |this| match value.replace(this.slots[column.0].clone()) {
            Some(_) => bail!(CARDINALITY_VIOLATION, "more than one row returned by a subquery used as an expression"),
            None => MORE,
        })?;
        Ok(value.unwrap_or_default())
    }

    fn any_row(&mut self, rows: &[Row], columns: &[ColumnId], test: &Expr) -> Result<Option<bool>> {
        let mut result = Some(false);
        for row in rows {
            self.tick()?;
            self.load(columns, row);
            match test.truth(self)? {
                Some(true) => return Ok(Some(true)),
                Some(false) => {}
                None => result = None,
            }
        }
        Ok(result)
    }
}
