//! A session's portals by name, and when each ends.

use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::OrSqlError;
use minuet_catalog::system::Cursor;
use minuet_storage::{MemoryPool, Reservation};
use minuet_types::{Result, Value, error};

use super::rows::PortalRows;
use super::{Lifetime, Origin, Portal, Progress};
use crate::client::Tag;
use crate::prepared::Prepared;
use minuet_executor::BLOCK_BYTES;

/// One session's portals may take the work memory divided by this.
const MEMORY_DIVISOR: usize = 4;

#[derive(Default)]
pub(crate) struct Portals {
    /// Nearly every statement uses this one, so it is found without hashing.
    unnamed: Option<Portal>,
    /// Each with the memory that is counted for it.
    named: HashMap<String, (Portal, usize)>,
    bytes: usize,
    memory: Option<(MemoryPool, Reservation)>,
    /// The one that is yet to run on the snapshot that the transaction has pinned: see [`super::snapshot`].
    pub(super) snapshot_holder: Option<String>,
}

impl Portals {
    pub(super) fn get(&mut self, name: &str) -> Option<&mut Portal> {
        if name.is_empty() { self.unnamed.as_mut() } else { self.named.get_mut(name).map(|(portal, _)| portal) }
    }

    pub(super) fn insert(&mut self, name: &str, portal: Portal, pool: &MemoryPool) -> Result<()> {
        if name.is_empty() {
            self.unnamed = Some(portal);
            return Ok(());
        }
        let parameters = if let Progress::Unstarted(_, parameters) = &portal.progress { &parameters[..] } else { &[] };
        // Its spool keeps up to a block in memory.
        let text = portal.origin.as_ref().map_or(0, |origin| origin.statement.len());
        let bytes = BLOCK_BYTES + name.len() + text + parameters.iter().map(Value::footprint).sum::<usize>();
        if self.bytes + bytes > pool.limit() / MEMORY_DIVISOR {
            return Err(error!(OUT_OF_MEMORY, "out of memory")
                .with_detail("One session's portals and cursors may take a quarter of the work memory.")
                .with_hint("Close some, or raise the server's --memory-limit."));
        }
        let (_, reservation) = self.memory.get_or_insert_with(|| (pool.clone(), Reservation::default()));
        reservation.resize(pool, self.bytes + bytes).sql()?;
        self.bytes += bytes;
        self.named.insert(name.to_owned(), (portal, bytes));
        Ok(())
    }

    pub(super) fn remove(&mut self, name: &str) -> bool {
        if name.is_empty() {
            return self.unnamed.take().is_some();
        }
        self.take(name).is_some()
    }

    /// Only one that has a name.
    pub(super) fn take(&mut self, name: &str) -> Option<Portal> {
        let (portal, bytes) = self.named.remove(name)?;
        self.give_back(bytes);
        Some(portal)
    }

    /// The names of all but the one that is running.
    pub(super) fn idle_cursors(&self) -> Vec<String> {
        self.named
            .iter()
            .filter(|(_, (portal, _))| !matches!(portal.progress, Progress::Spent))
            .map(|(name, _)| name.clone())
            .collect()
    }

    pub fn list(&self) -> Vec<Cursor> {
        let listed = |(name, (portal, _)): (&String, &(Portal, usize))| {
            let &Origin { ref statement, scrolls, holds, created } = portal.origin.as_deref()?;
            Some(Cursor { name: name.clone(), statement: statement.clone(), holds, scrolls, created })
        };
        self.named.iter().filter_map(listed).collect()
    }

    /// For a procedure's ROLLBACK, through which its loops over cursors go on.
    pub fn keep_held(&mut self) {
        self.change_lifetimes(|lifetime| match lifetime {
            Lifetime::Transaction { holds: true, .. } => Some(Lifetime::Session),
            other => Some(other),
        });
    }

    fn give_back(&mut self, bytes: usize) {
        self.bytes -= bytes;
        if let Some((pool, reservation)) = &mut self.memory {
            // Only growing can fail.
            let _ = reservation.resize(pool, self.bytes);
        }
    }

    /// Keeps the rest of a statement's rows, unless the statement has ended its own portal, as COMMIT does.
    pub(super) fn finish(&mut self, name: &str, statement: Arc<Prepared>, tag: Tag, rows: impl FnOnce() -> PortalRows) {
        if let Some(portal) = self.get(name).filter(|portal| portal.fields.is_some()) {
            let rows = rows();
            portal.source = rows.is_streaming().then_some(statement);
            portal.progress = Progress::Fetching(tag, rows);
        }
    }

    /// If this portal holds the pinned snapshot, leaves that to the caller and returns true.
    pub(super) fn hand_over_snapshot(&mut self, name: &str) -> bool {
        self.snapshot_holder.take_if(|holder| holder == name).is_some()
    }

    pub fn clear(&mut self) {
        *self = Portals::default();
    }

    pub fn end_transaction(&mut self, is_committed: bool) {
        self.snapshot_holder = None;
        self.change_lifetimes(|lifetime| match lifetime {
            Lifetime::Transaction { holds, .. } => (holds && is_committed).then_some(Lifetime::Session),
            Lifetime::Session => Some(lifetime),
        });
    }

    /// Closes those that are younger than the savepoint at this place in the transaction's list.
    pub fn roll_back_to(&mut self, savepoint: usize) {
        self.change_lifetimes(|lifetime| match lifetime {
            Lifetime::Transaction { savepoints, .. } if savepoints > savepoint => None,
            _ => Some(lifetime),
        });
    }

    /// The savepoints from this place on are gone, and new ones will be younger than every portal.
    pub fn release(&mut self, savepoint: usize) {
        self.change_lifetimes(|lifetime| match lifetime {
            Lifetime::Transaction { savepoints, holds } => {
                Some(Lifetime::Transaction { savepoints: savepoints.min(savepoint), holds })
            }
            Lifetime::Session => Some(lifetime),
        });
    }

    /// None closes the portal.
    fn change_lifetimes(&mut self, change: impl Fn(Lifetime) -> Option<Lifetime>) {
        let stays = |portal: &mut Portal| change(portal.lifetime).map(|new| portal.lifetime = new).is_some();
        self.unnamed.take_if(|portal| !stays(portal));
        if !self.named.is_empty() {
            let freed = self.named.extract_if(|_, (portal, _)| !stays(portal)).map(|(_, (_, bytes))| bytes).sum();
            self.give_back(freed);
        }
    }
}
