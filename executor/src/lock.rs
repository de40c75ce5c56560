//! Row locks. A row has two: its own, which any change takes, and its key's, which only deleting or rekeying it takes.

use crate::write::key_lock;
use minuet_catalog::{LockWait, Version};
use minuet_planner::{ColumnId, Expr, LockStrength, Node, Plan};
use minuet_storage::{BranchId, LockMode};
use minuet_types::{Result, SqlState, Value};

use crate::{Executor, Flow, MORE, Sink};

impl<'a> Executor<'a> {
    pub(crate) fn lock(
        &mut self,
        rows: &[(BranchId, ColumnId)],
        strength: LockStrength,
        wait: LockWait,
        input: &Plan,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        if let ([(_, key)], LockWait::Skip, true) = (rows, wait, is_one_table(input)) {
            return self.claim_rows(rows, *key, strength, input, sink);
        }
        self.run(input, &mut |this| {
            if !this.lock_row(rows, strength, wait)? {
                return MORE;
            }
            for (branch, key) in this.row_keys(rows) {
                let is_there = || {
                    this.transaction
                        .at_tip(|| this.transaction.peek(&Version::Branch(branch), key))
                        .map(|row| row.is_some())
                };
                if strength != LockStrength::KeyShare || !is_there()? {
                    this.transaction.require_unchanged(branch, key)?;
                }
            }
            sink(this)
        })
    }

    /// A work queue: the rows that are skipped are being changed, so looking at them must not count as reading them.
    /// Each row that is taken is read again, under its lock.
    fn claim_rows(
        &mut self,
        rows: &[(BranchId, ColumnId)],
        key: ColumnId,
        strength: LockStrength,
        input: &Plan,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let transaction = self.transaction;
        let mut before = transaction.savepoint();
        let flow = self.run(input, &mut |this| {
            transaction.retry_from(before);
            let Value::Bytes(key) = this.slots[key.0].clone() else { return MORE };
            if !this.lock_row(rows, strength, LockWait::Skip)?
                || !transaction.at_tip(|| this.read_again(input, &key))?
            {
                transaction.release_locks_since(before);
                return MORE;
            }
            let flow = sink(this);
            before = transaction.savepoint();
            flow
        });
        transaction.retry_from(before);
        flow
    }

    /// Puts the latest values of a row in the slots. False if it no longer qualifies.
    fn read_again(&mut self, plan: &Plan, key: &[u8]) -> Result<bool> {
        if let Node::Scan(scan) = &plan.node {
            let Some(bytes) = self.transaction.get(&scan.version, key)? else { return Ok(false) };
            return Ok(self.row(scan, key, &bytes, &mut |_| Ok(Flow::Break(())))?.is_break());
        }
        let qualifies = self.read_again(&plan.inputs[0], key)?;
        if let (Node::Compute(columns), true) = (&plan.node, qualifies) {
            for (column, expr) in columns {
                self.slots[column.0] = expr.eval(self)?;
            }
        }
        match &plan.node {
            Node::Filter(conditions) if qualifies => Expr::all_hold(conditions, self),
            _ => Ok(qualifies),
        }
    }

    /// False if the row is to be skipped.
    fn lock_row(&self, rows: &[(BranchId, ColumnId)], strength: LockStrength, wait: LockWait) -> Result<bool> {
        let (of_row, of_key) = match strength {
            LockStrength::KeyShare => (None, Some(LockMode::Shared)),
            LockStrength::Share => (Some(LockMode::Shared), None),
            LockStrength::NoKeyUpdate => (Some(LockMode::Exclusive), None),
            LockStrength::Update => (Some(LockMode::Exclusive), Some(LockMode::Exclusive)),
        };
        let lock = |(branch, key): (BranchId, &[u8])| {
            of_row.map_or(Ok(()), |mode| self.transaction.lock(branch, key, mode, wait))?;
            of_key.map_or(Ok(()), |mode| self.transaction.lock(branch, &key_lock(key), mode, wait))
        };
        match self.row_keys(rows).try_for_each(lock) {
            Err(error) if wait == LockWait::Skip && error.state == SqlState::LOCK_NOT_AVAILABLE => Ok(false),
            locked => locked.map(|()| true),
        }
    }

    /// The padded side of an outer join has none.
    fn row_keys(&self, rows: &[(BranchId, ColumnId)]) -> impl Iterator<Item = (BranchId, &[u8])> {
        rows.iter().filter_map(|(branch, column)| {
            if let Value::Bytes(key) = &self.slots[column.0] { Some((*branch, &**key)) } else { None }
        })
    }
}

fn is_one_table(plan: &Plan) -> bool {
    let is_plain = plan.node.exprs().into_iter().all(|expr| !expr.is_volatile() && !expr.has_subquery());
    is_plain
        && match plan.node {
            Node::Scan(_) => true,
            Node::Sort(_) | Node::Compute(_) | Node::Filter(_) | Node::Limit { offset: None, count: None } => {
                is_one_table(&plan.inputs[0])
            }
            _ => false,
        }
}
