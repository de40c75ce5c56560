//! What is computed from the sorted groups of a bucket.

use std::ops::Range;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use minuet_types::{Env, Result};

use super::aggregate::OrderedCall;
use super::sorting::{OrderKey, changes, codes, runs, sort};
use crate::error::OrSqlError;
use crate::rows::gather;

fn leading(count: usize) -> Vec<OrderKey> {
    (0..count).map(OrderKey::ascending).collect()
}

/// The first `width` columns are the keys of the groups. Returns those and each call's column.
pub fn aggregate_groups(batch: &RecordBatch, width: usize, calls: &[OrderedCall], env: &Env) -> Result<Vec<ArrayRef>> {
    let (by_group, rows) = (codes(batch, &leading(width))?, batch.num_rows());
    let sort_keys = |call: &OrderedCall| [&call.order[..], &call.distinct].concat();
    let mut orders: Vec<(Vec<OrderKey>, Vec<u32>)> = Vec::new();
    for keys in calls.iter().map(sort_keys) {
        if orders.iter().all(|(known, _)| *known != keys) {
            let order = sort(by_group.iter().chain(&codes(batch, &keys)?), rows)?;
            orders.push((keys, order));
        }
    }
    // In every order a group has the same places.
    let any_order = orders.first().map_or(&[][..], |(_, order)| order);
    let groups = if width == 0 { Vec::from_iter(Some(0..rows)) } else { runs(&by_group, any_order) };
    let firsts: UInt32Array = groups.iter().filter_map(|group| any_order.get(group.start)).copied().collect();
    let mut columns: Vec<_> = batch.columns()[..width].iter().map(|key| take(key, &firsts, None).sql()).collect();
    for call in calls {
        let order = orders.iter().find(|(keys, _)| *keys == sort_keys(call)).map_or(any_order, |(_, order)| order);
        let (order, groups) = without_repeats(batch, call, order, &groups)?;
        let sorted = |column: usize| take(batch.column(column), &order, None).sql();
        let args: Vec<_> = call.args.iter().map(|(column, _)| sorted(*column)).collect::<Result<_>>()?;
        columns.push(call.over(&args, call.filter.map(sorted).transpose()?.as_ref(), &groups, env));
    }
    columns.into_iter().collect()
}

/// For DISTINCT, only the first of a group's equal rows.
fn without_repeats(
    batch: &RecordBatch,
    call: &OrderedCall,
    order: &[u32],
    groups: &[Range<usize>],
) -> Result<(UInt32Array, Vec<Range<usize>>)> {
    if call.distinct.is_empty() {
        return Ok((order.to_vec().into(), groups.into()));
    }
    let (is_new, mut kept) = (changes(&codes(batch, &call.distinct)?, order), Vec::new());
    let shorten = |group: &Range<usize>| {
        let start = kept.len();
        kept.extend(group.clone().filter(|place| *place == group.start || is_new[*place]).map(|place| order[place]));
        start..kept.len()
    };
    let groups = groups.iter().map(shorten).collect();
    Ok((kept.into(), groups))
}

/// For DISTINCT ON the first `width` columns: the row of each key that comes first in the order.
pub fn first_of_each(batch: &RecordBatch, width: usize, order: &[OrderKey]) -> Result<RecordBatch> {
    let by_key = codes(batch, &leading(width))?;
    let order = sort(by_key.iter().chain(&codes(batch, order)?), batch.num_rows())?;
    let mut firsts: Vec<u32> = runs(&by_key, &order).into_iter().map(|run| order[run.start]).collect();
    firsts.sort_unstable();
    gather(batch, &firsts.into())
}
