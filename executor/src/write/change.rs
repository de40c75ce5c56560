//! UPDATE and DELETE. Everything is read before anything is written, so that the statement never sees its own changes.

use foldhash::HashSet;
use minuet_planner::{ColumnId, Expr, Modify, Node, Op, Plan};
use minuet_types::{Error, Result, Value, Volatility};

use super::relation::RelationWriter;
use crate::{Executor, Sink, Spool};

/// A join may give a row many times. Repeats of so many rows are dropped at once, and the others as they are written.
const MAX_SEEN_KEYS: usize = 1 << 14;

impl<'a> Executor<'a> {
    /// Without `changes`, it deletes.
    pub(super) fn change_rows(
        &mut self,
        writer: &mut RelationWriter,
        modify: &Modify,
        input: &Plan,
        row_key: ColumnId,
        changes: Option<&[(usize, Expr)]>,
        sink: Sink<'_, 'a>,
    ) -> Result<()> {
        let (transaction, branch) = (self.transaction, modify.target.branch);
        let is_view = modify.target.is_view();
        let may_repeat = !matches!(input.node, Node::Scan(_));
        let is_other = |column: &ColumnId| may_repeat && !modify.result.contains(column);
        let others: Vec<ColumnId> = input.output.iter().copied().filter(is_other).collect();
        let (width, assigned) = (modify.result.len(), changes.unwrap_or_default());

        let has_late = assigned.iter().any(|(_, value)| is_late(value));

        // Each holds the old row, the other inputs, the new values, and the key.
        let (mut pending, mut seen) = (Spool::default(), (may_repeat && !is_view).then(HashSet::default));
        self.for_each(input, |this| {
            let key = this.slots[row_key.0].clone();
            if let Some(seen) = &mut seen
                && if seen.len() < MAX_SEEN_KEYS { !seen.insert(key.clone()) } else { seen.contains(&key) }
            {
                return Ok(());
            }
            let mut row = Vec::with_capacity(width + others.len() + assigned.len() + 1);
            row.extend(modify.result.iter().chain(&others).map(|column| this.slots[column.0].clone()));
            for (_, value) in assigned {
                row.push(if has_late && is_late(value) { Value::Null } else { value.eval(this)? });
            }
            row.push(key);
            pending.push(this, row)
        })?;
        if !is_view {
            self.lock_pending(writer, &pending, changes.is_none())?;
        }
        let may_be_touched = !is_view && (!modify.target.is_plain() || writer.follows_other_writes(self));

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
                || self.has_written && !is_view && !writer.still_holds(self, key, &old)?
            {
                continue;
            }
            if let Some(new) = new.as_mut().filter(|_| has_late) {
                self.load(&modify.result, &old);
                self.load(&others, &other_values);
                for (at, value) in assigned.iter().filter(|(_, value)| is_late(value)) {
                    new[*at] = value.eval(self)?;
                }
            }
            if may_be_touched || has_late && !is_view {
                writer.require_untouched(self, key)?;
            }
            let written = writer.change(self, key, old, new)?;
            self.load(&others, &other_values);
            self.changed(writer, modify, written, false, sink)?;
        }
        Ok(())
    }

    fn lock_pending(&self, writer: &mut RelationWriter, pending: &Spool, deletes: bool) -> Result<()> {
        let transaction = self.transaction;
        if writer.target.rules.members.is_empty() {
            writer.own()?.expect_changes(transaction, pending.len(), deletes)?;
        }
        if transaction.reads_unchecked() {
            // All are locked first, so that the next attempt finds none of them changed.
            pending.rows().try_for_each(|row| writer.lock(self, bytes_of(row?.last())?))?;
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

/// A volatile function sees the rows that the statement has changed so far, so it is called as each is written.
fn is_late(value: &Expr) -> bool {
    let is_volatile_call =
        |part: &Expr| matches!(&part.op, Op::Routine(call) if call.routine.volatility == Volatility::Volatile);
    value.contains(&is_volatile_call) && !value.has_subquery()
}
