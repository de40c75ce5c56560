//! AND, OR, CASE and COALESCE, which must not evaluate a part on rows that do not reach it.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, NullArray, RecordBatch};
use datafusion::arrow::compute::kernels::cmp;
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{FilterBuilder, and_kleene, is_null, or_kleene};
use datafusion::physical_expr::expressions::CaseExpr;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr_common::utils::scatter;
use minuet_types::{Result, Type};

use super::kernel::{Physical, alone, evaluate};
use super::{VectorExpr, range};
use crate::error::OrSqlError;
use crate::format::{ColumnFormat, Layout};

/// A safe term is tested on the undecided rows alone when they are fewer than one in so many.
const SPARSE: usize = 16;

pub fn connect(mut terms: Vec<VectorExpr>, is_and: bool) -> VectorExpr {
    if is_and {
        terms = range::fuse(terms);
    }
    if terms.len() == 1 {
        return terms.remove(0);
    }
    // Safe terms go first; guarded ones keep their order, as one may protect the next.
    terms.sort_by_key(|term| term.is_guarded);
    let guarded: Vec<bool> = terms.iter().map(|term| term.is_guarded).collect();
    VectorExpr::lazy(&terms, ColumnFormat::of(Type::BOOL), move |terms, batch| {
        let mut result = evaluate(&terms[0], batch)?.as_boolean().clone();
        for (term, is_guarded) in terms.iter().zip(&guarded).skip(1) {
            let open = undecided(&result, is_and);
            let next = match open.true_count() {
                0 => break,
                rows if rows * if *is_guarded { 1 } else { SPARSE } < open.len() => evaluate_on(term, batch, &open)?,
                _ => evaluate(term, batch)?,
            };
            result = if is_and { and_kleene } else { or_kleene }(&result, next.as_boolean()).sql()?;
        }
        Ok(Arc::new(result))
    })
}

/// The term's value in the chosen rows. It is not evaluated in the others.
fn evaluate_on(term: &Physical, batch: &RecordBatch, rows: &BooleanArray) -> Result<ArrayRef> {
    // Not worked out beforehand: an enclosing CASE renumbers the columns.
    let read: Vec<usize> = collect_columns(term).iter().map(|column| column.index()).collect();
    let filter = FilterBuilder::new(rows);
    let filter = if read.len() > 1 { filter.optimize() } else { filter }.build();
    if filter.count() == batch.num_rows() {
        return evaluate(term, batch);
    }
    // The other columns keep their places but hold nothing, so that selecting rows copies little.
    let nothing: ArrayRef = Arc::new(NullArray::new(filter.count()));
    let select = |(index, array): (usize, &ArrayRef)| match read.contains(&index) {
        true => filter.filter(array).sql(),
        false => Ok(nothing.clone()),
    };
    let columns: Vec<ArrayRef> = batch.columns().iter().enumerate().map(select).collect::<Result<_>>()?;
    let chosen = RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|array| ("", array, true))).sql()?;
    scatter(rows, &evaluate(term, &chosen)?).sql()
}

fn undecided(so_far: &BooleanArray, is_and: bool) -> BooleanArray {
    let open = if is_and { so_far.values().clone() } else { !so_far.values() };
    BooleanArray::new(so_far.nulls().map_or(open.clone(), |nulls| &open | &!nulls.inner()), None)
}

/// From `[when, then]…, else`.
pub fn case(mut args: Vec<VectorExpr>, ty: Type) -> Result<VectorExpr> {
    let results = args.chunks(2).filter_map(<[VectorExpr]>::last);
    let format =
        ColumnFormat { ty, ..results.fold(ColumnFormat::all_null(ty), |format, result| format.merge(result.format)) };
    let is_guarded = args.iter().any(|arg| arg.is_guarded);
    let otherwise = args.remove(args.len() - 1).in_format(format);
    if args.is_empty() {
        return Ok(otherwise);
    }
    let branches =
        args.chunks_exact(2).map(|branch| (branch[0].expr.clone(), branch[1].clone().in_format(format).expr)).collect();
    Ok(VectorExpr {
        expr: Arc::new(CaseExpr::try_new(None, branches, Some(otherwise.expr)).sql()?),
        format,
        is_guarded,
        constant: None,
    })
}

pub fn coalesce(values: Vec<VectorExpr>, ty: Type) -> VectorExpr {
    let format = ColumnFormat {
        ty,
        ..values.iter().fold(ColumnFormat::all_null(ty), |format, value| format.merge(value.format))
    };
    let values: Vec<VectorExpr> = values.into_iter().map(|value| value.in_format(format)).collect();
    VectorExpr::lazy(&values, format, |values, batch| {
        let mut result = evaluate(&values[0], batch)?;
        for value in &values[1..] {
            if result.null_count() == 0 {
                break;
            }
            let open = is_null(&result).sql()?;
            result = zip(&open, &evaluate_on(value, batch, &open)?, &result).sql()?;
        }
        Ok(result)
    })
}

/// GREATEST and LEAST, which pass over nulls. None for values that Arrow cannot compare as they are.
pub fn extreme(values: &[VectorExpr], is_greatest: bool, ty: Type) -> Option<VectorExpr> {
    let format = ColumnFormat {
        ty,
        ..values.iter().fold(ColumnFormat::all_null(ty), |format, value| format.merge(value.format))
    };
    if format.layout == Layout::Encoded {
        return None;
    }
    let values: Vec<VectorExpr> = values.iter().map(|value| value.clone().in_format(format)).collect();
    let key = VectorExpr::column(0, format).key().expr;
    Some(VectorExpr::lazy(&values, format, move |values, batch| {
        values[1..].iter().try_fold(evaluate(&values[0], batch)?, |best, next| {
            let next = evaluate(next, batch)?;
            let (best_key, next_key) = (evaluate(&key, &alone(best.clone())?)?, evaluate(&key, &alone(next.clone())?)?);
            let is_better = if is_greatest { cmp::gt } else { cmp::lt }(&next_key, &best_key).sql()?;
            zip(&or_kleene(&is_better, &is_null(&best).sql()?).sql()?, &next, &best).sql()
        })
    }))
}
