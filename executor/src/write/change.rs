//! UPDATE and DELETE. Everything is read before anything is written, so that the statement never sees its own changes.

use foldhash::HashSet;
use minuet_planner::{ColumnId, Expr, Modify, Node, Plan};
use minuet_types::{Error, Result, Value};

use super::table::TableWriter;
use crate::{Executor, Sink, Spool};

/// A join may give a row many times. Repeats of so many rows are dropped at once, and the others as they are written.
const MAX_SEEN_KEYS: usize = 1 << 14;

impl<'a> Executor<'a> {
    /// Without `changes`, it deletes.
    pub(super) fn change_rows(
        &mut self,
        writer: &mut TableWriter,
        modify: &Modify,
        input: &Plan,
        row_key: ColumnId,
        changes: Option<&[(usize, Expr)]>,
        sink: Sink<'_, 'a>,
    ) -> Result<()> {
        let (transaction, branch) = (self.transaction, modify.target.branch);
        let may_repeat = !matches!(input.node, Node::Scan(_));
        let is_other = |column: &ColumnId| may_repeat && !modify.result.contains(column);
        let others: Vec<ColumnId> = input.output.iter().copied().filter(is_other).collect();
        let (width, assigned) = (modify.result.len(), changes.unwrap_or_default());

        // Each holds the old row, the other inputs, the new values, and the key.
        let (mut pending, mut seen) = (Spool::default(), may_repeat.then(HashSet::default));
        self.for_each(input, |this| {
            let key = this.slots[row_key.0].clone();
            if let Some(seen) = &mut seen
                && if seen.len() < MAX_SEEN_KEYS { !seen.insert(key.clone()) } else { seen.contains(&key) }
            {
                return Ok(());
            }
            let mut row = Vec::with_capacity(width + others.len() + assigned.len() + 1);
            row.extend(modify.result.iter().chain(&others).map(|column| this.slots[column.0].clone()));
            assigned.iter().try_for_each(|(_, value)| value.eval(this).map(|value| row.push(value)))?;
            row.push(key);
            pending.push(this, row)
        })?;
        self.lock_pending(writer, &pending)?;

        let may_hold_repeats = seen.is_some_and(|seen| seen.len() == MAX_SEEN_KEYS);
        let earlier_writes = transaction.storage().write_count();
        for old in pending.take_all() {
            let mut old = self.tick().and(old)?;
            let key = old.pop();
            let key = bytes_of(key.as_ref())?;
            let mut new = changes.map(|_| old[..width].to_vec());
            if let Some(new) = &mut new {
                assigned.iter().zip(old.drain(width + others.len()..)).for_each(|((at, _), value)| new[*at] = value);
            }
            let other_values = old.split_off(width);
            // A statement changes a row once, and the first part to reach it wins.
            if may_hold_repeats && transaction.has_written_since(earlier_writes, branch, key)?
                || self.has_written && !transaction.at_tip(|| writer.still_holds(transaction, key, &old))?
            {
                continue;
            }
            transaction.at_tip(|| writer.replace(self, key, &old, new.as_deref_mut()))?;
            self.load(&others, &other_values);
            self.changed(modify, new.or(Some(old)), sink)?;
        }
        Ok(())
    }

    fn lock_pending(&self, writer: &mut TableWriter, pending: &Spool) -> Result<()> {
        let transaction = self.transaction;
        writer.expect_changes(transaction, pending.len())?;
        if transaction.reads_unchecked() {
            // All are locked first, so that the next attempt finds none of them changed.
            pending.rows().try_for_each(|row| writer.lock(transaction, bytes_of(row?.last())?))?;
            let branch = writer.target.branch;
            pending.rows().try_for_each(|row| transaction.require_unchanged(branch, bytes_of(row?.last())?))?;
        }
        Ok(())
    }
}

fn bytes_of(key: Option<&Value>) -> Result<&[u8]> {
    match key {
        Some(Value::Bytes(key)) => Ok(key),
        _ => Err(Error::internal("a row has no key")),
    }
}
