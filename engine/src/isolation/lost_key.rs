//! Under READ COMMITTED, the conflict that is left is a unique violation.

use minuet_catalog::{CatalogCache, Transaction, Version, layout};
use minuet_types::{Error, RetryReason, SqlState};

/// Notes in a conflict the unique index in which the transaction has lost a key to another, if it has.
pub(crate) fn name_lost_key(error: Error, transaction: &Transaction, catalogs: &CatalogCache) -> Error {
    let named = || {
        let (branch, key) = transaction.storage().lost_key().ok()??;
        let catalog = catalogs.get(transaction, &Version::Branch(branch)).ok()?;
        let mut indexes = catalog.tables().flat_map(|table| table.indexes.iter().map(move |index| (table, index)));
        let (table, index) = indexes.find(|(_, index)| layout::range(index.storage).contains(&key))?;
        let schema = &catalog.schema(table.schema)?.name;
        Some(error.clone().with_schema(schema).with_table(&table.name).with_constraint(&index.name))
    };
    (error.retry == Some(RetryReason::StaleRead)).then(named).flatten().unwrap_or(error)
}

/// Under READ COMMITTED, all that outlasts a statement is that its new keys were free. They are locked, so only a bulk
/// load, which locks none, can have taken one.
pub(crate) fn as_read_committed(mut error: Error) -> Error {
    if error.retry == Some(RetryReason::StaleRead) {
        let name = error.constraint.as_ref().map_or(String::new(), |name| format!(" \"{name}\""));
        (error.state, error.hint, error.retry) = (SqlState::UNIQUE_VIOLATION, None, None);
        error.message = format!("duplicate key value violates unique constraint{name}");
        error.detail = Some("Another transaction has loaded the same key meanwhile.".to_owned());
    }
    error
}
