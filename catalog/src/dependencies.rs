//! What a bound statement relies on in the catalogs. DDL on anything else does not disturb it.

use minuet_storage::BranchId;
use minuet_types::Result;

use crate::{CatalogCache, Object, Oid, SchemaVersion, Transaction, Version};

#[derive(Default)]
pub struct Dependencies {
    /// The catalogs in which it looked up names.
    pub(crate) catalogs: Vec<(Version, SchemaVersion)>,
    /// The relations that it reads. One that it only writes is checked when it is locked.
    pub(crate) relations: Vec<(Version, Object)>,
    /// Whether some of the relations came from catalogs other than those.
    pub(crate) is_mixed: bool,
}

impl Dependencies {
    /// On all the definitions of a version, as the transaction sees them now.
    pub fn on(transaction: &Transaction, version: Version) -> Result<Dependencies> {
        let schema = SchemaVersion::read(transaction, &version)?;
        Ok(Dependencies { catalogs: vec![(version, schema)], ..Dependencies::default() })
    }

    pub fn versions(&self) -> impl Iterator<Item = &Version> {
        self.catalogs.iter().map(|(version, _)| version)
    }

    pub fn branches(&self) -> impl Iterator<Item = BranchId> {
        self.versions().filter_map(Version::branch)
    }

    /// Whether binding the statement again would give the same plan.
    pub fn are_current(&self, transaction: &Transaction) -> Result<bool> {
        for (version, bound) in &self.catalogs {
            if SchemaVersion::read(transaction, version)? != *bound {
                return Ok(false);
            }
        }
        Ok(!self.is_mixed)
    }

    /// Whether the plan still reads its relations rightly, as the transaction sees them now.
    pub fn hold(&self, transaction: &Transaction, cache: &CatalogCache) -> Result<bool> {
        if self.are_current(transaction)? {
            return Ok(true);
        }
        for (version, bound) in &self.relations {
            let catalog = cache.get(transaction, version)?;
            // A table's definition does not change when it gains a partition.
            let is_read = |oid: Oid| self.relations.iter().any(|(_, read)| read.oid() == oid);
            if !catalog.object(bound.oid()).is_some_and(|now| now.is_same_as(bound))
                || !catalog.children_of(bound.oid()).all(|child| is_read(child.oid))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
