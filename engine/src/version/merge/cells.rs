//! Reading one side's row as a row of the merged table.
//!
//! A column that the side lacks has the value that older rows got when it was added, and a value of another type is
//! cast. A value that cannot be carried over faithfully stays as it is, as a *misfit*. That is a conflict only if the
//! merge ends up choosing it.

use minuet_catalog::{Table, row};
use minuet_executor::Executor;
use minuet_types::{Coercion, Env, Result, Type, Value, can_cast, cast, parse_text, to_text};

use super::Sides;
use super::derived::Formula;
use crate::version::compare::{TableVersion, counterpart};

const DATA_EXCEPTION_CLASS: &str = "22";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Misfit {
    Uncastable,
    /// The cast would round it or cut it short.
    Inexact,
    /// It has not been through the same USING expressions as the merged column.
    Unconverted,
    /// The merge's USING gives an error. The value is the text of what it read.
    Underivable,
}

#[derive(Clone)]
pub(super) struct Cell {
    pub value: Value,
    /// Why the value does not fit its column, and the type that it has.
    pub misfit: Option<(Misfit, Type)>,
    /// What it was before a cast that changed it.
    before_rounding: Option<Box<(Value, Type)>>,
    /// What the merge's USING computed it from.
    inputs: Option<Box<[Value]>>,
}

impl PartialEq for Cell {
    fn eq(&self, other: &Cell) -> bool {
        self.misfit == other.misfit && row::is_identical(&self.value, &other.value)
    }
}

impl Cell {
    pub fn fitting(value: Value) -> Cell {
        Cell { value, misfit: None, before_rounding: None, inputs: None }
    }

    fn misfit(value: Value, why: Misfit, ty: Type) -> Cell {
        Cell { value, misfit: Some((why, ty)), before_rounding: None, inputs: None }
    }

    fn cast(value: Value, from: Type, to: Type, env: &Env) -> Cell {
        if from == to || value.is_null() {
            return Cell::fitting(value);
        }
        let is_known =
            |value: &Value| to.enumeration().is_none() || parse_text(&to_text(value, to, env), to, env).is_ok();
        let converted =
            can_cast(from, to, Coercion::Assignment).then(|| cast(value.clone(), from, to, Coercion::Assignment, env));
        let Some(converted) = converted.and_then(Result::ok).filter(is_known) else {
            return Cell::misfit(value, Misfit::Uncastable, from);
        };
        let can_round =
            matches!(Type::of(to.base).category(), 'N' | 'D' | 'T') && can_cast(to, from, Coercion::Explicit);
        let is_rounded =
            can_round && !cast(converted.clone(), to, from, Coercion::Explicit, env).is_ok_and(|back| back == value);
        Cell { before_rounding: is_rounded.then(|| Box::new((value, from))), ..Cell::fitting(converted) }
    }

    fn derived(formula: &Formula, table: &Table, row: &[Value], executor: &mut Executor, env: &Env) -> Result<Cell> {
        let cell = match executor.eval_on_row(&formula.value, 0, row) {
            // It may be a row of the base, which the other side put right before its migration.
            Err(error) if error.state.code().starts_with(DATA_EXCEPTION_CLASS) => {
                let texts: Vec<_> =
                    formula.inputs.iter().map(|at| to_text(&row[*at], table.columns[*at].ty, env)).collect();
                Cell::misfit(texts.join(", ").into(), Misfit::Underivable, Type::TEXT)
            }
            value => Cell::fitting(value?),
        };
        Ok(Cell { inputs: Some(formula.inputs.iter().map(|at| row[*at].clone()).collect()), ..cell })
    }

    fn has_inputs_of(&self, other: &Cell) -> bool {
        self.inputs.as_ref().zip(other.inputs.as_ref()).is_some_and(|(own, other)| {
            own.len() == other.len() && own.iter().zip(other).all(|(own, other)| row::is_identical(own, other))
        })
    }
}

pub(super) struct Projection<'a> {
    rows: TableVersion<'a>,
    /// For each merged column.
    sources: Vec<Source>,
    /// These take the place of their columns' sources.
    formulas: Vec<Formula>,
}

enum Source {
    /// The side lacks the column, which has this value instead.
    Absent(Value),
    Stored {
        position: usize,
        to: Type,
    },
    Unconverted {
        position: usize,
    },
}

impl<'a> Projection<'a> {
    pub fn new(rows: TableVersion<'a>, merged: &Table, formulas: Vec<Formula>) -> Result<Projection<'a>> {
        let sources = merged.columns.iter().map(|column| {
            // A generated column is computed afresh from the merged row.
            match counterpart(rows.table, merged, column).filter(|_| !column.dropped && column.generation().is_none()) {
                None => row::backfill(column).map(Source::Absent),
                Some(position) if rows.table.columns[position].conversions != column.conversions => {
                    Ok(Source::Unconverted { position })
                }
                Some(position) => Ok(Source::Stored { position, to: column.ty }),
            }
        });
        Ok(Projection { rows, sources: sources.collect::<Result<_>>()?, formulas })
    }

    fn cells(&self, bytes: &[u8], executor: &mut Executor, env: &Env) -> Result<Vec<Cell>> {
        let (mut row, columns) = (self.rows.decode(bytes)?, &self.rows.table.columns);
        let derive = |formula| Cell::derived(formula, self.rows.table, &row, executor, env);
        let derived: Vec<Cell> = self.formulas.iter().map(derive).collect::<Result<_>>()?;
        let cell = |source: &Source| match *source {
            Source::Absent(ref value) => Cell::fitting(value.clone()),
            Source::Stored { position, to } => {
                Cell::cast(std::mem::take(&mut row[position]), columns[position].ty, to, env)
            }
            Source::Unconverted { position } => {
                Cell::misfit(std::mem::take(&mut row[position]), Misfit::Unconverted, columns[position].ty)
            }
        };
        let mut cells: Vec<Cell> = self.sources.iter().map(cell).collect();
        self.formulas.iter().zip(derived).for_each(|(formula, cell)| cells[formula.position] = cell);
        Ok(cells)
    }
}

/// Each side's version of one row. None where a side lacks it.
pub(super) fn cells_of(
    projections: &Sides<Option<Projection>>,
    stored: Sides<&Option<Vec<u8>>>,
    executor: &mut Executor,
    env: &Env,
) -> Result<Sides<Option<Vec<Cell>>>> {
    let mut read = |projection: &Option<Projection>, bytes: &Option<Vec<u8>>| {
        projection
            .as_ref()
            .zip(bytes.as_ref())
            .map(|(projection, bytes)| projection.cells(bytes, executor, env))
            .transpose()
    };
    let base = read(&projections.base, stored.base)?;
    let mut sides = [read(&projections.ours, stored.ours)?, read(&projections.theirs, stored.theirs)?];
    // Whoever changed the type chose to round the values of the base, but never saw those written since.
    for (position, cell) in sides.iter_mut().flatten().flat_map(|cells| cells.iter_mut().enumerate()) {
        let in_base = base.as_ref().and_then(|base| base[position].before_rounding.as_ref());
        if let Some(written) = cell.before_rounding.take().filter(|written| Some(written) != in_base) {
            *cell = Cell::misfit(written.0, Misfit::Inexact, written.1);
        }
        // Even if the expression is volatile, a row that is as it was has no new value.
        if let Some(unchanged) = base.as_ref().map(|base| &base[position]).filter(|base| cell.has_inputs_of(base)) {
            cell.clone_from(unchanged);
        }
    }
    let [ours, theirs] = sides;
    Ok(Sides { base, ours, theirs })
}
