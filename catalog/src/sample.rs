//! Estimating a table's contents from some of its rows.

use foldhash::HashMap;
use minuet_storage::{Entries, Store};
use minuet_types::{Result, Value};

use crate::{OrSqlError, Table, Version, layout};

const SAMPLE_ROWS: usize = 1000;

/// Rows from across the table, in key order.
pub fn take(store: &Store, version: &Version, table: &Table) -> Result<Entries> {
    let range = layout::range(table.storage);
    match version {
        Version::Branch(branch) => store.sample(*branch, &range, SAMPLE_ROWS).sql(),
        Version::Snapshot(snapshot) => snapshot.sample(&range, SAMPLE_ROWS).sql(),
    }
}

/// Haas and Stokes' estimator, which scales by the share of values that the sample holds only once.
pub fn distinct_values<'a>(sample: impl ExactSizeIterator<Item = &'a Value>, table_rows: f64) -> f64 {
    let sampled = sample.len() as f64;
    let mut counts: HashMap<&Value, usize> = HashMap::default();
    sample.for_each(|value| *counts.entry(value).or_default() += 1);
    let singles = counts.values().filter(|count| **count == 1).count() as f64;
    let estimate = sampled * counts.len() as f64 / (sampled - singles + singles * sampled / table_rows.max(sampled));
    estimate.max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scales_only_columns_that_look_unique() {
        let estimate = |modulus: i64| {
            let values: Vec<Value> = (0..1000).map(|number| Value::Int(number % modulus)).collect();
            distinct_values(values.iter(), 1e6)
        };
        assert_eq!(estimate(10), 10.0);
        assert_eq!(estimate(1000), 1e6);
    }
}
