//! Subqueries that stayed in expressions.

use std::rc::Rc;

use minuet_planner::{ColumnId, Expr, Plan, Subquery, SubqueryKind};
use minuet_types::{Array, Error, Result, Value, bail, error};

use crate::bulk::Bulk;
use crate::held::RowReservation;
use crate::key_map::KeyMap;
use crate::spilled_index::{IndexBuilder, SpilledIndex};
use crate::{Executor, Flow, MORE, Spool};

/// What a value takes in a hash table, besides itself.
const SET_ENTRY_BYTES: usize = 48;

/// The result of a subquery that reads no outer column.
pub(crate) enum Kept<'a> {
    Value(Value),
    Rows(Spool),
    /// For `= ANY`: the values on the subquery's side.
    Set {
        values: Bulk<KeyMap<(), [Value; 1]>>,
        _reservation: RowReservation<'a>,
        /// Those that came after memory ran short. A null is never among them.
        later: Option<Box<SpilledIndex>>,
    },
}

impl<'a> Executor<'a> {
    pub(crate) fn subquery(&mut self, subquery: &Subquery, args: &[Expr]) -> Result<Value> {
        if subquery.outer.is_empty() || !args.is_empty() {
            return self.subquery_value(subquery, args);
        }
        self.memoized(subquery, |this| this.subquery_value(subquery, args))
    }

    fn subquery_value(&mut self, subquery: &Subquery, args: &[Expr]) -> Result<Value> {
        let columns = subquery.result_columns();
        let equality = args.first().and_then(|test| subquery.equality(test));
        let kept = self.kept(subquery, equality.map(|[_, inner]| inner))?;
        match (&*kept, equality) {
            (Kept::Value(value), _) => Ok(value.clone()),
            (Kept::Rows(rows), _) => self.any_row(rows, columns, &args[0]).map(Value::from),
            (Kept::Set { values, .. }, _) if values.is_empty() => Ok(false.into()),
            (Kept::Set { values, later, .. }, Some([outer, _])) => {
                let key = [outer.eval(self)?];
                if key[0].is_null() {
                    return Ok(Value::Null);
                }
                let is_found = values.contains(&key)
                    || later.as_ref().and_then(|later| later.find(&key).next()).transpose()?.is_some();
                Ok((is_found || !values.contains(&[Value::Null])).then_some(is_found).into())
            }
            (Kept::Set { .. }, None) => Err(Error::internal("copies of a subquery differ")),
        }
    }

    /// For an `= ANY` that reads no outer column: the distinct values of the subquery's side of the equality.
    pub fn subquery_values(&mut self, subquery: &Subquery, compared: &Expr) -> Result<Vec<Value>> {
        match &*self.kept(subquery, Some(compared))? {
            Kept::Set { values, later: None, .. } => Ok(values.keys().map(|[value]| value.clone()).collect()),
            Kept::Set { .. } => Err(error!(OUT_OF_MEMORY, "a subquery's values do not fit in memory")),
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
            (SubqueryKind::Any(columns), None) => {
                let mut rows = Spool::default();
                self.for_each(plan, |this| rows.push(this, this.save(columns)))?;
                Kept::Rows(rows)
            }
            (SubqueryKind::Any(_), Some(compared)) => self.set_of(plan, compared)?,
        })
    }

    fn set_of(&mut self, plan: &Plan, compared: &Expr) -> Result<Kept<'a>> {
        let (mut values, mut reservation) = (Bulk(KeyMap::new([compared.ty])), self.row_reservation());
        let mut later = None::<IndexBuilder>;
        self.for_each(plan, |this| {
            let key = [compared.eval(this)?];
            if let Some(later) = later.as_mut().filter(|_| !key[0].is_null() && !values.contains(&key)) {
                return later.push(key.into());
            }
            let bytes = key[0].footprint() + SET_ENTRY_BYTES;
            if values.insert(key, ()) {
                reservation.add_bytes(bytes)?;
            }
            if later.is_none() && reservation.should_spill() {
                later = Some(IndexBuilder::new(this, vec![compared.ty]));
            }
            Ok(())
        })?;
        let later = later.map(|later| later.finish(self).map(Box::new)).transpose()?;
        Ok(Kept::Set { values, _reservation: reservation, later })
    }

    fn only_value(&mut self, plan: &Plan, column: ColumnId) -> Result<Value> {
        let mut value = None;
        let _ = self.run(plan, &mut |this| match value.replace(this.slots[column.0].clone()) {
            Some(_) => bail!(CARDINALITY_VIOLATION, "more than one row returned by a subquery used as an expression"),
            None => MORE,
        })?;
        Ok(value.unwrap_or_default())
    }

    fn any_row(&mut self, rows: &Spool, columns: &[ColumnId], test: &Expr) -> Result<Option<bool>> {
        let mut result = Some(false);
        for row in rows.rows() {
            self.tick()?;
            self.load(columns, &row?);
            match test.truth(self)? {
                Some(true) => return Ok(Some(true)),
                Some(false) => {}
                None => result = None,
            }
        }
        Ok(result)
    }
}
