//! Exclusion constraints.
//!
//! A writer locks the values of the keys that are compared with `=`, and then looks for a conflict. So the writers of
//! rows that could conflict take turns, and each sees what those before it have committed.

use std::ops::ControlFlow;

use minuet_catalog::{Deferral, Index, Version, layout};
use minuet_planner::Target;
use minuet_types::terms::Search;
use minuet_types::{Error, Result, Value};

use super::table::{Purpose, TableWriter};
use crate::{Executor, MORE, Row};

impl Executor<'_> {
    /// The key and the values of a row, other than `own`, that a row with these keys conflicts with. `lock` is first
    /// given the key to lock.
    pub(super) fn find_excluded(
        &mut self,
        target: &Target,
        index: &Index,
        own: &[u8],
        keys: &[Value],
        lock: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Result<Option<(Vec<u8>, Row)>> {
        let exclusion = target.rules.exclusions.iter().find(|each| each.index == index.oid);
        let exclusion = exclusion.ok_or_else(|| Error::internal("an exclusion constraint is not bound"))?;
        if keys.iter().any(Value::is_null) {
            return Ok(None);
        }
        let (mut both, mut searches, mut locked) = ([keys, keys].concat(), Vec::new(), layout::prefix(index.storage));
        for (number, (probe, is_equality)) in exclusion.probes.iter().enumerate() {
            let search = probe.search(index, &self.eval_on_row(&exclusion.exprs, number, &both)?, self.env)?;
            if let (Search::Term(term), true) = (&search, is_equality) {
                locked.extend(term);
            }
            searches.push(search);
        }
        lock(&locked)?;
        let (transaction, version, mut found) = (self.transaction, Version::Branch(target.branch), None);
        let test = |this: &mut Self, key: &[u8], bytes: &[u8]| {
            this.tick()?;
            let row = transaction.decode_row(&version, &target.table, bytes)?;
            let Some(others) = this.index_values(&target.rules, index, &row)?.filter(|_| key != own) else {
                return MORE;
            };
            both[..keys.len()].clone_from_slice(&others);
            if this.eval_on_row(&exclusion.exprs, exclusion.probes.len(), &both)?.as_bool() != Some(true) {
                return MORE;
            }
            found = Some((key.to_vec(), row));
            Ok(ControlFlow::Break(()))
        };
        _ = transaction.unvalidated(|| self.for_each_found(&version, &target.table, Search::all(searches), test))?;
        Ok(found)
    }
}

impl TableWriter<'_> {
    /// Whether the row last written, which has these keys, must be refused now. A statement's deferrable conflict is
    /// looked at again later.
    pub(super) fn is_excluded(&self, executor: &mut Executor, index: &Index, keys: &[Value]) -> Result<bool> {
        let (transaction, Target { branch, table, .. }) = (executor.transaction, self.target);
        let found =
            executor.find_excluded(self.target, index, self.last_key(), keys, |key| self.lock(transaction, key))?;
        if found.is_none() || index.deferral() == Deferral::Never || self.purpose != Purpose::Statement {
            return Ok(found.is_some());
        }
        let row = vec![Value::Bytes(self.last_key().into())];
        transaction.deferred().repeated.entry((*branch, table.oid, index.oid)).or_default().insert(row);
        executor.queue.has_repeated_keys = true;
        Ok(false)
    }
}

/// The keys of the row that is stored under this key, if it is still there and still conflicts with another.
pub(super) fn still_excluded(executor: &Executor, target: &Target, index: &Index, key: &[u8]) -> Result<Option<Row>> {
    let (transaction, version) = (executor.transaction, Version::Branch(target.branch));
    let Some(bytes) = transaction.peek(&version, key)? else { return Ok(None) };
    let (mut executor, row) = (
        Executor::without_query(transaction, executor.env, executor.host),
        transaction.decode_row(&version, &target.table, &bytes)?,
    );
    let Some(keys) = executor.index_values(&target.rules, index, &row)? else { return Ok(None) };
    Ok(executor.find_excluded(target, index, key, &keys, |_| Ok(()))?.map(|_| keys))
}
