//! Telling the column cache of the tables that a transaction has loaded.

use minuet_catalog::{OrSqlError, Version};
use minuet_storage::Freshness;
use minuet_types::Result;

use super::Session;
use crate::usage::RelationCounts;

/// A statement that inserts so many rows into a table is a load.
const MIN_LOADED_ROWS: u64 = 50_000;

impl Session {
    #[inline]
    pub(super) fn note_loads(&mut self, counts: &RelationCounts) {
        for (relation, _) in counts.iter().filter(|(_, usage)| usage.inserted >= MIN_LOADED_ROWS) {
            self.loaded.insert(*relation);
        }
        if self.block.is_none() {
            self.warm_loaded_tables();
        }
    }

    /// For when no transaction is open. It only starts the work, and a table that has gone meanwhile needs none.
    #[inline]
    pub(super) fn warm_loaded_tables(&mut self) {
        while let Some((branch, table)) = self.loaded.pop_first() {
            let (shared, transaction) = (&self.connection.shared, self.connection.begin(&self.canceller));
            let start = || -> Result<()> {
                for snapshot in shared.store.snapshot(&[branch], Freshness::Latest).sql()? {
                    let catalog = shared.catalogs.get(&transaction, &Version::Snapshot(snapshot.clone()))?;
                    shared.analytics.warm(catalog.table(table)?.clone(), snapshot);
                }
                Ok(())
            };
            if self.settings().vectorizes && !shared.store.is_clustered() {
                _ = start()
                    .inspect_err(|error| tracing::debug!(%error, "a loaded table stays out of the column cache"));
            }
        }
    }
}
