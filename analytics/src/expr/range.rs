//! Testing both ends of a range of integers in one pass. Dates, times and most numerics are integers here.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Literal};
use minuet_types::Type;

use super::VectorExpr;
use super::kernel::Physical;
use crate::format::ColumnFormat;
use crate::zone_map::ZoneMap;

/// The terms of an AND, with two that bound the same value made one.
pub fn fuse(terms: Vec<VectorExpr>) -> Vec<VectorExpr> {
    let mut fused: Vec<VectorExpr> = Vec::new();
    for term in terms {
        match fused.iter().enumerate().find_map(|(index, earlier)| Some((index, both(earlier, &term)?))) {
            Some((index, both)) => fused[index] = both,
            None => fused.push(term),
        }
    }
    fused
}

fn both(first: &VectorExpr, second: &VectorExpr) -> Option<VectorExpr> {
    let ((value, one), (other_value, other)) = (bound(first)?, bound(second)?);
    if value != other_value || !one.overlaps(other) {
        return None;
    }
    let least = one.least.max(other.least);
    let width = one.greatest.min(other.greatest).abs_diff(least);
    let value =
        VectorExpr { expr: value.clone(), format: ColumnFormat::of(Type::INT8), is_guarded: false, constant: None };
    Some(value.map(ColumnFormat::of(Type::BOOL), move |array| {
        // What lies below the range wraps around to above it.
        let is_within = |int: i64| int.wrapping_sub(least) as u64 <= width;
        Ok(Arc::new(BooleanArray::from_unary(array.as_primitive::<Int64Type>(), is_within)))
    }))
}

/// For a comparison with a constant: the other side, and exactly the integers that pass.
fn bound(term: &VectorExpr) -> Option<(&Physical, ZoneMap)> {
    let comparison = term.expr.downcast_ref::<BinaryExpr>().filter(|_| !term.is_guarded)?;
    let &ScalarValue::Int64(Some(limit)) = comparison.right().downcast_ref::<Literal>()?.value() else { return None };
    let range = match comparison.op() {
        Operator::Lt => ZoneMap { greatest: limit.checked_sub(1)?, ..ZoneMap::ALL },
        Operator::LtEq => ZoneMap { greatest: limit, ..ZoneMap::ALL },
        Operator::Gt => ZoneMap { least: limit.checked_add(1)?, ..ZoneMap::ALL },
        Operator::GtEq => ZoneMap { least: limit, ..ZoneMap::ALL },
        _ => return None,
    };
    Some((comparison.left(), range))
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::Int64Array;
    use minuet_planner::Comparison::{Greater, GreaterOrEqual, Less, LessOrEqual};
    use minuet_types::Value;

    use super::super::kernel::{alone, evaluate};
    use super::super::{compare, logic};
    use super::*;

    #[test]
    fn a_fused_range_passes_what_its_two_comparisons_pass() {
        let ints = [i64::MIN, i64::MIN + 1, -1, 0, 1, 2, i64::MAX - 1, i64::MAX];
        let batch = alone(Arc::new(Int64Array::from_iter(ints.map(Some).into_iter().chain([None])))).unwrap();
        let column = VectorExpr::column(0, ColumnFormat::of(Type::INT8));
        let limits = ints.map(|int| VectorExpr::constant(Value::Int(int), Type::INT8).unwrap());
        let terms: Vec<VectorExpr> = [Less, LessOrEqual, Greater, GreaterOrEqual]
            .into_iter()
            .flat_map(|comparison| limits.clone().map(|limit| compare(comparison, &[column.clone(), limit]).unwrap()))
            .collect();
        let passed = |term: &VectorExpr| evaluate(&term.expr, &batch).unwrap().as_boolean().clone();
        for (first, second) in terms.iter().flat_map(|first| terms.iter().map(move |second| (first, second))) {
            let expected = datafusion::arrow::compute::and_kleene(&passed(first), &passed(second)).unwrap();
            assert_eq!(passed(&logic::connect(vec![first.clone(), second.clone()], true)), expected);
        }
        assert_eq!(fuse(vec![terms[4].clone(), terms[18].clone()]).len(), 1);
    }
}
