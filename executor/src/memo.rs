//! The values of a correlated subquery, by those of the outer columns that it reads.

use foldhash::HashMap;
use minuet_planner::{Node, Subquery};
use minuet_types::{Result, Value, stored};

use crate::bulk::Bulk;
use crate::{Executor, RowReservation};

/// A subquery that runs less often is not worth the checks.
const MIN_RUNS: usize = 16;
/// After so many runs, one in [`RUNS_PER_HIT`] must have been spared, or the memo is given up.
const TRIAL_RUNS: usize = 20_000;
const RUNS_PER_HIT: usize = 16;
const ENTRY_BYTES: usize = 96;

pub(crate) enum Memo<'a> {
    /// How often the subquery has run.
    Waiting(usize),
    /// The keys are stored values, since equal values such as 1.0 and 1.00 can give different results.
    Active {
        values: Bulk<HashMap<Vec<u8>, Value>>,
        hits: usize,
        reservation: RowReservation<'a>,
    },
    GivenUp,
}

/// Whether the outer columns alone decide its value.
fn is_repeatable(subquery: &Subquery) -> bool {
    let mut reads_work_table = false;
    subquery.plan.walk(&mut |plan| reads_work_table |= matches!(plan.node, Node::WorkTable { .. }));
    !reads_work_table && !subquery.plan.is_volatile()
}

impl<'a> Executor<'a> {
    pub(crate) fn memoized(
        &mut self,
        subquery: &Subquery,
        run: impl FnOnce(&mut Self) -> Result<Value>,
    ) -> Result<Value> {
        let (reservation, mut key) = (self.row_reservation(), Vec::new());
        let memo = self.memos.entry(subquery.id).or_insert(Memo::Waiting(0));
        match memo {
            Memo::Waiting(runs) if *runs < MIN_RUNS => *runs += 1,
            Memo::Waiting(_) if is_repeatable(subquery) => {
                *memo = Memo::Active { values: Bulk::default(), hits: 0, reservation }
            }
            Memo::Active { values, hits, reservation }
                if !reservation.should_spill() && values.len() < TRIAL_RUNS.max(*hits * RUNS_PER_HIT) =>
            {
                subquery.outer.iter().for_each(|column| stored::encode(&self.slots[column.0], &mut key));
                if let Some(value) = values.get(&key) {
                    *hits += 1;
                    return Ok(value.clone());
                }
            }
            _ => *memo = Memo::GivenUp,
        }
        let value = run(self)?;
        if !key.is_empty()
            && let Some(Memo::Active { values, reservation, .. }) = self.memos.get_mut(&subquery.id)
        {
            reservation.add_bytes(ENTRY_BYTES + key.len() + value.footprint())?;
            values.insert(key, value.clone());
        }
        Ok(value)
    }
}
