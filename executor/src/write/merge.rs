//! MERGE INTO. As in UPDATE, everything is read before anything is written.

use minuet_catalog::TriggerEvent;
use minuet_planner::{CheckStage, ColumnId, Expr, MergeClause, Modify, Plan};
use minuet_types::{Result, Value};

use super::relation::{RelationWriter, second_time};
use crate::{Executor, Spool};

impl Executor<'_> {
    pub(super) fn merge_rows(
        &mut self,
        writer: &mut RelationWriter,
        modify: &Modify,
        input: &Plan,
        row_key: ColumnId,
        clauses: &[MergeClause],
    ) -> Result<()> {
        let (transaction, branch, width) = (self.transaction, modify.target.branch, modify.result.len());
        // Each holds the key, the old row, and the new one unless the old is to be deleted.
        let mut pending = Spool::default();
        self.for_each(input, |this| {
            let key = this.slots[row_key.0].clone();
            for clause in clauses.iter().filter(|clause| clause.is_matched != key.is_null()) {
                if Expr::all_hold(clause.condition.as_slice(), this)? {
                    let mut row = [vec![key.clone()], this.save(&modify.result)].concat();
                    match clause.event {
                        None => break,
                        Some(TriggerEvent::Delete) => {}
                        Some(_) => row.extend(this.changed_row(&modify.result, &clause.values)?),
                    }
                    return pending.push(this, row);
                }
            }
            Ok(())
        })?;
        if transaction.reads_unchecked() {
            for row in pending.rows() {
                if let Value::Bytes(key) = &row?[0] {
                    writer.lock(self, key).and_then(|()| transaction.require_unchanged(branch, key))?;
                }
            }
        }
        let follows_writes = writer.follows_other_writes(self);
        let earlier_writes = transaction.storage().write_count();
        for row in pending.take_all() {
            let mut row = self.tick().and(row)?;
            let new = (row.len() > 1 + width).then(|| row.split_off(1 + width));
            let old = row.split_off(1);
            let written = match (&row[0], new) {
                (Value::Bytes(key), _) if transaction.has_written_since(earlier_writes, branch, key)? => {
                    return Err(second_time("MERGE")
                        .with_hint("Ensure that not more than one source row matches any one target row."));
                }
                (Value::Bytes(key), new) => {
                    if follows_writes {
                        writer.require_untouched(self, key)?;
                    }
                    writer.check(
                        self,
                        if new.is_some() { CheckStage::BeforeUpdate } else { CheckStage::BeforeDelete },
                        None,
                        &old,
                    )?;
                    writer.change(self, key, old, new)?
                }
                (_, new) => writer.insert(self, new.unwrap_or_default())?,
            };
            self.rows_changed += u64::from(written.is_some());
        }
        Ok(())
    }
}
