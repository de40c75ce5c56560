//! `pg_stats`, from a fresh sample of the kind that the optimiser uses.

use minuet_types::{Env, Result, Type, Value, interrupt, stored, to_text};

use crate::access::Privileges;
use crate::system::class::Class;
use crate::system::{Context, estimate};
use crate::{Relation, large_value, layout, row, sample};

const MAX_COMMON_VALUES: usize = 100;
const MAX_BUCKETS: usize = 100;
/// Wider values count as distinct, and are not listed.
const MAX_LISTED_BYTES: usize = 1024;

views! {
    12053 pg_catalog.pg_stats(context) for (class, column, each) in columns(context)? => {
        schemaname: NAME = class.schema_name(), tablename: NAME = class.name(), attname: NAME = column,
        inherited: BOOL = false, null_frac: FLOAT4 = real(each.null_share), avg_width: INT4 = each.width as i64,
        n_distinct: FLOAT4 = real(each.distinct),
        most_common_vals: [TEXT] = list(each.common.iter().map(|(text, _)| text.as_str().into())),
        most_common_freqs: [FLOAT4] = list(each.common.iter().map(|(_, share)| real(*share).into())),
        histogram_bounds: [TEXT] = list(each.bounds.into_iter().map(Value::from)),
        correlation: FLOAT4 = each.correlation.map(real),
        most_common_elems: [TEXT], most_common_elem_freqs: [FLOAT4], elem_count_histogram: [FLOAT4],
    }
}

#[derive(Default)]
struct Distribution {
    null_share: f64,
    width: usize,
    /// If negative, a share of the table's rows. Zero if unknown.
    distinct: f64,
    common: Vec<(String, f64)>,
    /// Of the values that are not common.
    bounds: Vec<String>,
    /// Between the order of the values and that of the table.
    correlation: Option<f64>,
}

fn real(number: f64) -> f64 {
    f64::from(number as f32)
}

fn list(values: impl ExactSizeIterator<Item = Value>) -> Option<Value> {
    (values.len() > 0).then(|| Value::array(values.collect()))
}

/// Those of the tables that have rows, and that the session may read.
fn columns<'a>(context: &'a Context<'a>) -> Result<Vec<(Class<'a>, String, Distribution)>> {
    let (store, mut all) = (context.names.store(), Vec::new());
    for class in Class::of_kinds(context, "rm")? {
        let Class::Stored(origin, relation @ Relation::Table(table)) = &class else { continue };
        if !context.names.guard.has(&origin.version, &relation.object(), Privileges::SELECT)? {
            continue;
        }
        let entries = sample::take(store, &origin.version, table)?;
        let rows: Vec<_> =
            entries.iter().map(|(_, bytes)| row::decode_with_references(table, bytes)).collect::<Result<_>>()?;
        let table_rows =
            estimate::entries(store, &origin.version, &layout::range(table.storage))?.max(rows.len() as u64);
        for (position, column) in table.live_columns().filter(|_| !rows.is_empty()) {
            interrupt::poll()?;
            let values: Vec<&Value> = rows.iter().map(|row| &row[position]).collect();
            all.push((
                class.clone(),
                column.name.clone(),
                describe(&values, column.ty, table_rows as f64, context.env)?,
            ));
        }
    }
    Ok(all)
}

fn describe(values: &[&Value], ty: Type, table_rows: f64, env: &Env) -> Result<Distribution> {
    let present: Vec<&Value> = values.iter().copied().filter(|value| !value.is_null()).collect();
    let widths: Vec<usize> = present.iter().map(|value| width_of(value, ty)).collect::<Result<_>>()?;
    let share = |count: usize| count as f64 / values.len() as f64;
    let (null_share, width) = (1.0 - share(present.len()), widths.iter().sum::<usize>() / widths.len().max(1));
    if present.is_empty() || !ty.is_comparable() {
        return Ok(Distribution { null_share, width, ..Distribution::default() });
    }
    let distinct = sample::distinct_values(present.iter().copied(), table_rows * (1.0 - null_share));
    let narrow = present.iter().zip(&widths).filter(|(_, width)| **width <= MAX_LISTED_BYTES);
    let mut sorted: Vec<(usize, &Value)> = narrow.map(|(value, _)| *value).enumerate().collect();
    sorted.sort_by(|left, right| ty.compare(left.1, right.1));

    let mut runs: Vec<_> = sorted.chunk_by(|left, right| ty.compare(left.1, right.1).is_eq()).collect();
    runs.sort_by_key(|run| std::cmp::Reverse(run.len()));
    let (common, others) = runs.split_at(runs.partition_point(|run| run.len() > 1).min(MAX_COMMON_VALUES));
    let mut rest: Vec<&Value> = others.iter().flat_map(|run| run.iter().map(|(_, value)| *value)).collect();
    rest.sort_by(|left, right| ty.compare(left, right));
    let buckets = others.len().saturating_sub(1).min(MAX_BUCKETS);
    let bound = |number: usize| to_text(rest[number * (rest.len() - 1) / buckets], ty, env);
    Ok(Distribution {
        null_share,
        width,
        // As in PostgreSQL, a count that would grow with the table is given as a share.
        distinct: if distinct > table_rows / 10.0 { -distinct / table_rows } else { distinct.round() },
        common: common.iter().map(|run| (to_text(run[0].1, ty, env), share(run.len()))).collect(),
        bounds: (0..=buckets).filter(|_| buckets > 0).map(bound).collect(),
        correlation: rank_correlation(sorted.iter().map(|(place, _)| *place)),
    })
}

fn width_of(value: &Value, ty: Type) -> Result<usize> {
    if let Value::OutOfLine(reference) = value {
        return large_value::length(reference);
    }
    Ok(usize::try_from(ty.size()).unwrap_or_else(|_| {
        let mut bytes = Vec::new();
        stored::encode(value, &mut bytes);
        bytes.len()
    }))
}

/// Spearman's, between a permutation and its sorted form.
fn rank_correlation(places: impl ExactSizeIterator<Item = usize>) -> Option<f64> {
    let count = places.len() as f64;
    let squares: f64 = places.enumerate().map(|(rank, place)| (rank.abs_diff(place) as f64).powi(2)).sum();
    (count > 1.0).then(|| 1.0 - 6.0 * squares / (count * (count * count - 1.0)))
}
