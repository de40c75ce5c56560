//! UNION, INTERSECT and EXCEPT.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::physical_plan::union::UnionExec;
use minuet_planner::{AggregateCall, ColumnId, Expr, Plan, SetOperation};
use minuet_types::{Result, Type, resolve_function};

use super::{Lowering, Requirements, Stream, source};
use crate::error::OrSqlError;
use crate::expr::{VectorExpr, evaluate};
use crate::format::ColumnFormat;
use crate::operators::flat_mapped;
use crate::rows::{BATCH_ROWS, gather};

/// Whether a row is of the first input, and how many of a group's rows are, and how many it has in all.
const IS_FIRST: ColumnId = ColumnId(usize::MAX / 2 + 3);
const FIRST_ROWS: ColumnId = ColumnId(usize::MAX / 2 + 4);
const ALL_ROWS: ColumnId = ColumnId(usize::MAX / 2 + 5);

/// How often a row is in the result, from how often it is in each input.
fn copies(operation: SetOperation, all: bool, first: i64, second: i64) -> usize {
    let (first, second) = if all { (first, second) } else { (first.min(1), second.min(1)) };
    (if operation == SetOperation::Intersect { first.min(second) } else { (first - second).max(0) }) as usize
}

impl Lowering<'_, '_> {
    /// INTERSECT and EXCEPT, by grouping the rows of both inputs.
    pub(super) fn compare_sets(
        &mut self,
        operation: SetOperation,
        all: bool,
        columns: &[ColumnId],
        sources: &[Vec<ColumnId>],
        plan: &Plan,
    ) -> Result<Option<Stream>> {
        let both = self.union(columns, sources, &plan.inputs, &Requirements::default(), true)?;
        let groups: Vec<_> = both.columns[..columns.len()]
            .iter()
            .map(|(column, format)| (*column, Expr::column(*column, format.ty)))
            .collect();
        let function = Arc::new(resolve_function("count", &[])?);
        let count = |column, filter| AggregateCall {
            column,
            function: function.clone(),
            args: Vec::new(),
            distinct: false,
            filter,
            order: Vec::new(),
        };
        let calls = [count(FIRST_ROWS, Some(Expr::column(IS_FIRST, Type::BOOL))), count(ALL_ROWS, None)];
        let output = [columns, &[FIRST_ROWS, ALL_ROWS]].concat();
        let Some(grouped) = self.aggregate(both, &groups, &calls, plan, &output)? else { return Ok(None) };
        let counts = [grouped.vector(FIRST_ROWS)?.expr, grouped.vector(ALL_ROWS)?.expr];
        let repeat = move |batch: RecordBatch| {
            let (first, both) = (evaluate(&counts[0], &batch)?, evaluate(&counts[1], &batch)?);
            let (first, both) = (first.as_primitive::<Int64Type>().clone(), both.as_primitive::<Int64Type>().clone());
            let mut rows = (0..batch.num_rows()).flat_map(move |row| {
                std::iter::repeat_n(
                    row as u32,
                    copies(operation, all, first.value(row), both.value(row) - first.value(row)),
                )
            });
            Ok(std::iter::from_fn(move || {
                let next = UInt32Array::from(rows.by_ref().take(BATCH_ROWS).collect::<Vec<_>>());
                (!next.is_empty()).then(|| gather(&batch, &next))
            }))
        };
        let repeated = flat_mapped(grouped.plan.clone(), grouped.plan.schema(), repeat)?;
        Stream::new(repeated, grouped.columns).narrowed(&plan.output).map(Some)
    }

    /// With `is_tagged`, a last column tells the rows of the first input from the others.
    pub(super) fn union(
        &mut self,
        columns: &[ColumnId],
        sources: &[Vec<ColumnId>],
        inputs: &[Plan],
        wants: &Requirements,
        is_tagged: bool,
    ) -> Result<Stream> {
        let lower = |(input, source): (&Plan, &Vec<ColumnId>)| {
            let source: Vec<_> = source.iter().map(|column| Expr::column(*column, Type::UNKNOWN)).collect();
            let own = wants.through(columns.iter().copied().zip(&source));
            self.input(input, &Requirements { table_order: wants.table_order, is_streamed: wants.is_streamed, ..own })
        };
        let inputs: Vec<Stream> = inputs.iter().zip(sources).map(lower).collect::<Result<_>>()?;
        let known = self.site.executor()?.columns;
        let mut formats: Vec<ColumnFormat> =
            columns.iter().map(|column| ColumnFormat::all_null(known[column.0].ty)).collect();
        let mut picked = Vec::new();
        for (input, source) in inputs.iter().zip(sources) {
            let exprs: Vec<Expr> =
                source.iter().zip(&formats).map(|(column, format)| Expr::column(*column, format.ty)).collect();
            let vectors = self.compiler(&input.columns).all(&exprs)?;
            formats.iter_mut().zip(&vectors).for_each(|(format, vector)| *format = format.merge(vector.format));
            picked.push(vectors);
        }
        let mut columns = columns.to_vec();
        if is_tagged {
            columns.push(IS_FIRST);
            formats.push(ColumnFormat::of(Type::BOOL));
            for (index, vectors) in picked.iter_mut().enumerate() {
                vectors.push(VectorExpr::constant((index == 0).into(), Type::BOOL)?);
            }
        }
        let aligned = |(input, vectors): (Stream, Vec<VectorExpr>)| {
            let vectors = vectors.into_iter().zip(&formats).map(|(vector, format)| vector.in_format(*format));
            Ok(input.projected(columns.iter().copied().zip(vectors).collect())?.plan)
        };
        let plans = inputs.into_iter().zip(picked).map(aligned).collect::<Result<_>>()?;
        let mut plan = UnionExec::try_new(plans).sql()?;
        if wants.table_order {
            plan = source::in_sequence(plan)?;
        }
        Ok(Stream::new(plan, columns.iter().copied().zip(formats).collect()))
    }
}
