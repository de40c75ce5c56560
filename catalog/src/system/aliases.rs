//! Oids for things that have none of their own.
//!
//! A table has the same oid on every branch, but `pg_class` lists `public.orders` and `b.orders` side by side, and
//! clients join on the oid. So the objects of other versions get aliases from the upper half of the range, which stored
//! objects never use. An alias holds until the server stops or the version is dropped, and is not handed out twice.

use std::sync::Arc;

use foldhash::HashMap;
use minuet_storage::TreeId;
use minuet_types::{Result, error};
use parking_lot::Mutex;

use crate::Oid;

const FIRST_ALIAS: u32 = 1 << 31;

/// What an alias stands for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Aliased {
    pub tree: TreeId,
    /// The name of a branch or snapshot; none for the session's own version.
    pub version: Option<Arc<str>>,
    pub object: Oid,
    /// Set when this is meant, and not the object itself.
    pub part: Option<Part>,
}

/// What PostgreSQL gives an oid, and Minuet does not.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Part {
    /// The default of a table's column.
    Default(usize),
    /// A view's query.
    Rule,
    /// A role's, in a schema or in all, for one kind of object.
    DefaultPrivileges(Option<Oid>, u8),
}

/// The oids under which other branches' and snapshots' objects are listed, for the whole server.
#[derive(Default)]
pub struct OidAliases(Mutex<Issued>);

#[derive(Default)]
struct Issued {
    count: u32,
    aliases: HashMap<Aliased, u32>,
    meanings: HashMap<u32, Aliased>,
    names_generation: u64,
}

impl OidAliases {
    pub(super) fn alias(&self, aliased: Aliased) -> Result<u32> {
        let mut issued = self.0.lock();
        if let Some(alias) = issued.aliases.get(&aliased) {
            return Ok(*alias);
        }
        let alias = FIRST_ALIAS.checked_add(issued.count);
        let alias = alias.ok_or_else(|| error!(PROGRAM_LIMIT_EXCEEDED, "out of object identifiers"))?;
        issued.count += 1;
        issued.aliases.insert(aliased.clone(), alias);
        issued.meanings.insert(alias, aliased);
        Ok(alias)
    }

    pub(super) fn meaning(&self, alias: u32) -> Option<Aliased> {
        self.0.lock().meanings.get(&alias).cloned()
    }

    /// Forgets the aliases of versions that are gone, if any name has come or gone since the last call.
    pub(super) fn prune(&self, names_generation: u64, exists: impl Fn(TreeId, &str) -> bool) {
        let issued = &mut *self.0.lock();
        if std::mem::replace(&mut issued.names_generation, names_generation) != names_generation {
            issued.aliases.retain(|each, _| each.version.as_ref().is_none_or(|name| exists(each.tree, name)));
            issued.meanings.retain(|_, each| issued.aliases.contains_key(each));
        }
    }
}
