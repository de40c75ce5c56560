//! UNION, INTERSECT and EXCEPT.

use std::sync::Arc;

use datafusion::physical_plan::union::UnionExec;
use minuet_planner::{AggregateCall, ColumnId, Expr, Plan, SetOperation};
use minuet_types::{Result, Type, resolve_function};

use super::{Lowering, Requirements, Stream, source};
use crate::error::OrSqlError;
use crate::expr::VectorExpr;
use crate::format::ColumnFormat;

/// Whether a row is of the first input, and for a group, whether any row is and whether all are.
const IS_FIRST: ColumnId = ColumnId(usize::MAX / 2 + 3);
const ANY_IS_FIRST: ColumnId = ColumnId(usize::MAX / 2 + 4);
const ALL_ARE_FIRST: ColumnId = ColumnId(usize::MAX / 2 + 5);

impl Lowering<'_, '_> {
    /// INTERSECT and EXCEPT without ALL, by grouping the rows of both inputs.
    pub(super) fn compare_sets(
        &mut self,
        operation: SetOperation,
        columns: &[ColumnId],
        sources: &[Vec<ColumnId>],
        plan: &Plan,
    ) -> Result<Option<Stream>> {
        let both = self.union(columns, sources, &plan.inputs, &Requirements::default(), true)?;
        let groups: Vec<_> = both.columns[..columns.len()]
            .iter()
            .map(|(column, format)| (*column, Expr::column(*column, format.ty)))
            .collect();
        let truth = |column| Expr::column(column, Type::BOOL);
        let call = |column, name| {
            let (function, args) = (Arc::new(resolve_function(name, &[Type::BOOL])?), vec![truth(IS_FIRST)]);
            Result::Ok(AggregateCall { column, function, args, distinct: false, filter: None, order: Vec::new() })
        };
        let calls = [call(ANY_IS_FIRST, "bool_or")?, call(ALL_ARE_FIRST, "bool_and")?];
        let output = [columns, &[ANY_IS_FIRST, ALL_ARE_FIRST]].concat();
        let Some(grouped) = self.aggregate(both, &groups, &calls, plan, &output)? else { return Ok(None) };
        let conditions = [truth(ANY_IS_FIRST), truth(ALL_ARE_FIRST).negated_if(operation == SetOperation::Intersect)];
        let condition = self.compiler(&grouped.columns).conjunction(&conditions)?;
        grouped.filtered(condition)?.narrowed(&plan.output).map(Some)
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
            self.input(input, &Requirements { table_order: wants.table_order, ..own })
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
