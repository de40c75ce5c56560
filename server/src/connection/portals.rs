//! A connection's portals, by name.

use foldhash::HashMap;

use super::portal::Portal;

/// Nearly every statement uses the one without a name, so that is found without hashing.
#[derive(Default)]
pub struct Portals {
    unnamed: Option<Portal>,
    named: HashMap<String, Portal>,
}

impl Portals {
    pub fn get(&mut self, name: &str) -> Option<&mut Portal> {
        if name.is_empty() { self.unnamed.as_mut() } else { self.named.get_mut(name) }
    }

    pub fn insert(&mut self, name: &str, portal: Portal) {
        drop(if name.is_empty() { self.unnamed.replace(portal) } else { self.named.insert(name.to_owned(), portal) });
    }

    pub fn remove(&mut self, name: &str) {
        drop(if name.is_empty() { self.unnamed.take() } else { self.named.remove(name) });
    }

    pub fn clear(&mut self) {
        self.unnamed = None;
        self.named.clear();
    }
}
