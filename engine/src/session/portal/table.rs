//! A session's portals by name, and when each ends.

use foldhash::HashMap;

use super::rows::PortalRows;
use super::{Lifetime, Portal, Progress};
use crate::client::Tag;

#[derive(Default)]
pub(crate) struct Portals {
    /// Nearly every statement uses this one, so it is found without hashing.
    unnamed: Option<Portal>,
    named: HashMap<String, Portal>,
    /// The one that is yet to run on the snapshot that the transaction has pinned: see [`super::snapshot`].
    pub(super) snapshot_holder: Option<String>,
}

impl Portals {
    pub(super) fn get(&mut self, name: &str) -> Option<&mut Portal> {
        if name.is_empty() { self.unnamed.as_mut() } else { self.named.get_mut(name) }
    }

    pub(super) fn insert(&mut self, name: &str, portal: Portal) {
        if name.is_empty() {
            self.unnamed = Some(portal);
        } else {
            self.named.insert(name.to_owned(), portal);
        }
    }

    pub(super) fn remove(&mut self, name: &str) -> bool {
        if name.is_empty() { self.unnamed.take().is_some() } else { self.named.remove(name).is_some() }
    }

    /// Keeps the rest of a statement's rows, unless the statement has ended its own portal, as COMMIT does.
    pub(super) fn finish(&mut self, name: &str, tag: Tag, rows: PortalRows) {
        if let Some(portal) = self.get(name).filter(|portal| portal.fields.is_some()) {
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
        self.named.retain(|_, portal| stays(portal));
    }
}
