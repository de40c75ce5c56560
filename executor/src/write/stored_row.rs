//! Turning a changed row into what is stored: its bytes, its large values, and its record in the change log.

use minuet_catalog::change_log::{MAX_LOGGED_ROW_BYTES, RowChange};
use minuet_catalog::large_value::{self, LARGE_VALUE_BYTES};
use minuet_catalog::{Cursor, RowSource, Version, layout, row};
use minuet_planner::Target;
use minuet_storage::Direction;
use minuet_types::{Result, Value};

use crate::{Executor, Row};

/// How a table's changes get into the change log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Logging {
    Rows,
    /// The commit is to be a bulk one, but no row has been written yet.
    Bulk,
    /// There is no log, or it knows all that it needs.
    Done,
}

pub(super) struct RowEncoder<'t> {
    target: &'t Target,
    logging: Logging,
    /// Whether a dropped column may hold a large value. None until that is first asked.
    has_hidden_values: Option<bool>,
    /// The new row, as it is to be stored.
    pub bytes: Vec<u8>,
    /// The rows for the log, where they are not `bytes`.
    logged_old: Vec<u8>,
    logged_new: Option<Vec<u8>>,
}

impl<'t> RowEncoder<'t> {
    pub fn new(target: &'t Target, logging: Logging) -> RowEncoder<'t> {
        // A restore may bring back a column that the rows which it replaces had dropped.
        let may_hide = logging != Logging::Rows || target.table.columns.iter().any(|column| column.dropped);
        let has_hidden_values = (!may_hide).then_some(false);
        RowEncoder { target, logging, has_hidden_values, bytes: Vec::new(), logged_old: Vec::new(), logged_new: None }
    }

    /// Encodes the new row, stores its new large values, and deletes those that only the old row had. The old row must
    /// still be stored under its key.
    pub fn encode(&mut self, executor: &Executor, old: Option<(&[u8], &[Value])>, new: Option<&[Value]>) -> Result<()> {
        self.settle_logging(executor);
        self.logged_new = None;
        let was_large = match old {
            Some((_, old)) => old.iter().any(large_value::may_be_large) || self.has_hidden_values(executor)?,
            None => false,
        };
        if !was_large {
            row::encode(new.unwrap_or_default(), &mut self.bytes);
            if self.bytes.len() <= LARGE_VALUE_BYTES {
                if let (Logging::Rows, Some((_, old))) = (self.logging, old) {
                    row::encode(old, &mut self.logged_old);
                }
                return Ok(());
            }
        }
        self.encode_large(executor, old, was_large, new)
    }

    #[cold]
    fn encode_large(
        &mut self,
        executor: &Executor,
        old: Option<(&[u8], &[Value])>,
        was_large: bool,
        new: Option<&[Value]>,
    ) -> Result<()> {
        let (transaction, Target { branch, table, .. }) = (executor.transaction, self.target);
        let stored = match old.filter(|_| was_large) {
            Some((key, _)) => {
                row::stored_values(&transaction.peek(&Version::Branch(*branch), key)?.unwrap_or_default())?
            }
            None => Vec::new(),
        };
        // From here on, a large value that stays is its reference in both rows.
        let mut old: Option<Row> = old.map(|(_, old)| old.to_vec());
        let mut new: Option<Row> = new.map(<[Value]>::to_vec);
        let mut gone = Vec::new();
        for (position, value) in stored.iter().enumerate() {
            let Value::OutOfLine(reference) = value else { continue };
            match old
                .as_mut()
                .and_then(|old| old.get_mut(position))
                .zip(new.as_mut().and_then(|new| new.get_mut(position)))
            {
                Some((old, new)) if !new.is_null() && row::is_identical(old, new) => {
                    (*old, *new) = (value.clone(), value.clone());
                }
                _ => gone.push((position, &reference[..])),
            }
        }
        self.encode_for_log(executor, old, new.as_deref(), &gone)?;
        for (_, reference) in gone {
            large_value::delete(transaction, *branch, table.storage, reference)?;
        }
        for value in new.iter_mut().flatten() {
            if let Some(reference) =
                large_value::put(transaction, executor.host.counters(), *branch, table.storage, value)?
            {
                *value = reference;
            }
        }
        row::encode(new.as_deref().unwrap_or_default(), &mut self.bytes);
        Ok(())
    }

    /// `gone` has the old row's large values that the new row lacks.
    fn encode_for_log(
        &mut self,
        executor: &Executor,
        mut old: Option<Row>,
        new: Option<&[Value]>,
        gone: &[(usize, &[u8])],
    ) -> Result<()> {
        let gone_bytes = gone.iter().map(|(_, reference)| large_value::length(reference)).sum::<Result<usize>>()?;
        let new_bytes: usize = new.into_iter().flatten().map(Value::footprint).sum();
        if self.logging == Logging::Rows && gone_bytes + new_bytes > MAX_LOGGED_ROW_BYTES {
            self.logging = Logging::Bulk;
            self.settle_logging(executor);
        }
        if self.logging != Logging::Rows {
            return Ok(());
        }
        let version = Version::Branch(self.target.branch);
        let source = RowSource::Transaction(executor.transaction, &version);
        for (position, _) in gone {
            if let Some(value) = old.as_mut().and_then(|old| old.get_mut(*position)) {
                source.resolve(self.target.table.storage, value)?;
            }
        }
        row::encode(old.as_deref().unwrap_or_default(), &mut self.logged_old);
        row::encode(new.unwrap_or_default(), self.logged_new.insert(Vec::new()));
        Ok(())
    }

    /// Logs the change last encoded, given the keys of its old and new row.
    pub fn log(&self, executor: &Executor, old_key: Option<&[u8]>, new_key: Option<&[u8]>) -> Result<()> {
        let (Logging::Rows, Some(key)) = (self.logging, old_key.or(new_key)) else { return Ok(()) };
        let change = RowChange {
            table: self.target.table.oid,
            key: &key[layout::PREFIX_BYTES..],
            new_key: new_key.filter(|new| *new != key).map(|new| &new[layout::PREFIX_BYTES..]),
            old: old_key.map(|_| &self.logged_old[..]),
            new: new_key.map(|_| self.logged_new.as_deref().unwrap_or(&self.bytes)),
        };
        executor.transaction.journal().note_row(self.target.branch, &change)
    }

    /// For a new row that is encoded already, and holds no large value.
    pub fn log_insert(&mut self, executor: &Executor, key: &[u8], bytes: &[u8]) -> Result<()> {
        self.settle_logging(executor);
        if self.logging != Logging::Rows {
            return Ok(());
        }
        let (table, key) = (self.target.table.oid, &key[layout::PREFIX_BYTES..]);
        let change = RowChange { table, key, new_key: None, old: None, new: Some(bytes) };
        executor.transaction.journal().note_row(self.target.branch, &change)
    }

    /// Stops logging rows once the commit has become a bulk one.
    #[inline]
    fn settle_logging(&mut self, executor: &Executor) {
        if self.logging == Logging::Done {
            return;
        }
        let (transaction, branch) = (executor.transaction, self.target.branch);
        if !transaction.is_logged() {
            self.logging = Logging::Done;
        } else if self.logging == Logging::Bulk || !transaction.journal().takes_rows(branch) {
            transaction.journal().note_bulk(branch, self.target.table.oid);
            self.logging = Logging::Done;
        }
    }

    /// No row can gain such a value, so one look at the table is enough.
    fn has_hidden_values(&mut self, executor: &Executor) -> Result<bool> {
        if self.has_hidden_values.is_none() {
            let (transaction, version) = (executor.transaction, Version::Branch(self.target.branch));
            let range = layout::large_values(self.target.table.storage);
            let mut cursor = Cursor::new(&version, range, Direction::Forward).expecting(1);
            self.has_hidden_values = Some(transaction.unvalidated(|| cursor.next(transaction))?.is_some());
        }
        Ok(self.has_hidden_values == Some(true))
    }
}
