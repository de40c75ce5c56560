//! The stored roles and rights. They share a tree with the counters, whose keys have 4 bytes.
//!
//! ```text
//! "role:" oid                              → a role, as JSON
//! "rights:" tree  'b' | 's' | 'o'  id      → the rights on a branch, a named snapshot or an object, as JSON
//! "rights:" tree  'd'  0                   → those on the database
//! "rights:" tree  kind  role  schema       → default privileges; the kind is 'r', 'S', 'T', 'f' or 'n'
//! "retired:" tree  oid  fingerprint         → the roles that may read a retired part of that object, as JSON
//! "amended:" tree  oid  branch             → what that sandbox has changed in the object's rights, as JSON
//! ```
//!
//! `tree` and `id` have 8 bytes, and an oid 4, big-endian. What has no record belongs to the first superuser.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use minuet_storage::{BranchId, Direction, KeyRange, LockMode, TreeId};
use minuet_types::{Error, Result, error};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::fingerprint::Fingerprint;
use super::role::BUILT_IN;
use super::{Amendment, Rights, Role, Securable};
use crate::{Counters, LockWait, Oid, OrSqlError, Transaction};

const ROLES: &[u8] = b"role:";
const RIGHTS: &[u8] = b"rights:";
const RETIRED: &[u8] = b"retired:";
const AMENDED: &[u8] = b"amended:";

/// Where the records lie, for the whole server.
pub struct AuthCatalog {
    branch: BranchId,
    generation: AtomicU64,
}

impl AuthCatalog {
    pub fn new(counters: &Counters) -> AuthCatalog {
        AuthCatalog { branch: counters.system_branch(), generation: AtomicU64::new(0) }
    }

    /// A privilege check holds for as long as this is what it was before the check.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::SeqCst)
    }

    /// For a transaction that is about to be committed or undone. Dropping the result notes any change that it made.
    pub fn ending(&self, transaction: &Transaction) -> Ending<'_> {
        Ending(self.is_changed_by(transaction).then_some(self))
    }

    pub fn note_change(&self) {
        self.generation.fetch_add(1, Ordering::SeqCst);
    }

    fn is_changed_by(&self, transaction: &Transaction) -> bool {
        transaction.storage().has_writes_in(self.branch, &KeyRange::all())
    }

    pub fn records<'a>(&'a self, transaction: &'a Transaction) -> Records<'a> {
        Records { auth: self, transaction }
    }
}

pub struct Ending<'a>(Option<&'a AuthCatalog>);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.inspect(|auth| auth.note_change());
    }
}

/// The latest records, under a transaction's own changes. They join no read set: a check holds from when it is made.
#[derive(Clone, Copy)]
pub struct Records<'a> {
    auth: &'a AuthCatalog,
    transaction: &'a Transaction,
}

impl Records<'_> {
    pub fn role(&self, oid: Oid) -> Result<Option<Role>> {
        let built_in = || BUILT_IN.iter().find(|(known, _)| *known == oid).map(|(_, name)| Role::new(oid, name));
        Ok(self.get(&role_key(oid))?.or_else(built_in))
    }

    pub fn roles(&self) -> Result<Vec<Role>> {
        let mut roles: Vec<Role> = self.list(ROLES)?.into_iter().map(|(_, role)| role).collect();
        let unchanged = BUILT_IN.iter().filter(|(oid, _)| roles.iter().all(|role| role.oid != *oid));
        let unchanged: Vec<Role> = unchanged.map(|(oid, name)| Role::new(*oid, name)).collect();
        roles.splice(..0, unchanged);
        Ok(roles)
    }

    /// Changes to roles take turns. A grant shares the lock, so that its grantee is not dropped meanwhile.
    pub fn lock_roles(&self, mode: LockMode) -> Result<()> {
        self.transaction.lock(self.auth.branch, ROLES, mode, LockWait::Block)
    }

    pub fn put_role(&self, role: &Role) -> Result<()> {
        self.note_change();
        self.put(&role_key(role.oid), role)
    }

    pub fn remove_role(&self, oid: Oid) -> Result<()> {
        self.note_change();
        self.transaction.delete(self.auth.branch, &role_key(oid))
    }

    pub fn rights(&self, tree: TreeId, on: Securable) -> Result<Option<Rights>> {
        self.get(&rights_key(tree, on))
    }

    pub fn all_rights(&self, tree: TreeId) -> Result<Vec<(Securable, Rights)>> {
        let all = self.list(&tree_prefix(tree))?.into_iter();
        Ok(all.filter_map(|(key, rights)| Some((securable_of(&key)?, rights))).collect())
    }

    pub fn all_branch_rights(&self, tree: TreeId) -> Result<Vec<(BranchId, Rights)>> {
        let all = self.list(&[&tree_prefix(tree)[..], b"b"].concat())?.into_iter();
        Ok(all.filter_map(|(id, rights)| Some((BranchId(u64::from_be_bytes(id.try_into().ok()?)), rights))).collect())
    }

    pub fn has_branch_rights(&self, tree: TreeId) -> Result<bool> {
        let range = KeyRange::prefix(&[&tree_prefix(tree)[..], b"b"].concat());
        Ok(!self.read(|reader, branch| reader.scan(branch, &range, Direction::Forward, 1))?.is_empty())
    }

    /// Waits for others who are changing them. To be called before reading what will be written back.
    pub fn lock_rights(&self, tree: TreeId, on: Securable) -> Result<()> {
        self.lock_roles(LockMode::Shared)?;
        self.transaction.lock(self.auth.branch, &rights_key(tree, on), LockMode::Exclusive, LockWait::Block)
    }

    pub fn put_rights(&self, tree: TreeId, on: Securable, rights: &Rights) -> Result<()> {
        self.note_change();
        self.put(&rights_key(tree, on), rights)
    }

    pub fn remove_rights(&self, tree: TreeId, on: Securable) -> Result<()> {
        self.note_change();
        self.transaction.delete(self.auth.branch, &rights_key(tree, on))
    }

    pub(super) fn readers(&self, tree: TreeId, object: Oid, part: Fingerprint) -> Result<Option<BTreeSet<Oid>>> {
        self.get(&[&retired_prefix(tree, object)[..], &part.0].concat())
    }

    /// Those of each of the object's retired parts.
    pub(super) fn all_readers(&self, tree: TreeId, object: Oid) -> Result<Vec<(Fingerprint, BTreeSet<Oid>)>> {
        let all = self.list(&retired_prefix(tree, object))?.into_iter();
        Ok(all.filter_map(|(key, readers)| Some((Fingerprint(key.try_into().ok()?), readers))).collect())
    }

    pub(super) fn put_readers(
        &self,
        tree: TreeId,
        object: Oid,
        part: Fingerprint,
        roles: &BTreeSet<Oid>,
    ) -> Result<()> {
        self.note_change();
        self.put(&[&retired_prefix(tree, object)[..], &part.0].concat(), roles)
    }

    pub fn amendments(&self, tree: TreeId, object: Oid, sandbox: BranchId) -> Result<Vec<Amendment>> {
        Ok(self.get(&amended_key(tree, object, sandbox))?.unwrap_or_default())
    }

    /// Each object and sandbox that has amendments, or only those of one object.
    pub fn amended(&self, tree: TreeId, object: Option<Oid>) -> Result<Vec<(Oid, BranchId)>> {
        let prefix = [AMENDED, &tree.0.to_be_bytes()].concat();
        let range =
            KeyRange::prefix(&[prefix, object.iter().flat_map(|object| object.0.to_be_bytes()).collect()].concat());
        let entries = self.read(|reader, branch| reader.scan(branch, &range, Direction::Forward, usize::MAX))?;
        let parts = |(key, _): (&[u8], _)| {
            let (rest, sandbox) = key.split_last_chunk()?;
            Some((Oid(u32::from_be_bytes(*rest.last_chunk()?)), BranchId(u64::from_be_bytes(*sandbox))))
        };
        Ok(entries.iter().filter_map(parts).collect())
    }

    pub fn change_amendments(
        &self,
        tree: TreeId,
        (object, sandbox): (Oid, BranchId),
        change: impl FnOnce(&mut Vec<Amendment>),
    ) -> Result<()> {
        let key = amended_key(tree, object, sandbox);
        self.transaction.lock(self.auth.branch, &key, LockMode::Exclusive, LockWait::Block)?;
        let mut amendments = self.amendments(tree, object, sandbox)?;
        change(&mut amendments);
        self.note_change();
        if amendments.is_empty() {
            self.transaction.delete(self.auth.branch, &key)
        } else {
            self.put(&key, &amendments)
        }
    }

    /// Those that have rights on record, whether or not they still exist.
    pub fn databases(&self) -> Result<Vec<TreeId>> {
        let (mut trees, mut range) = (Vec::new(), KeyRange::prefix(RIGHTS));
        loop {
            let first = self.read(|reader, branch| reader.scan(branch, &range, Direction::Forward, 1))?;
            let id = first.iter().next().and_then(|(key, _)| key[RIGHTS.len()..].first_chunk().copied());
            let Some(tree) = id.map(u64::from_be_bytes) else { return Ok(trees) };
            trees.push(TreeId(tree));
            range.start = tree_prefix(TreeId(tree + 1));
        }
    }

    pub fn remove_database(&self, tree: TreeId) -> Result<()> {
        [RETIRED, AMENDED, RIGHTS].into_iter().try_for_each(|kind| {
            self.transaction.delete_range(self.auth.branch, &KeyRange::prefix(&[kind, &tree.0.to_be_bytes()].concat()))
        })
    }

    fn note_change(&self) {
        self.auth.note_change();
        self.transaction.storage().announce();
    }

    fn read<T>(
        &self,
        read: impl FnOnce(&mut minuet_storage::Transaction, BranchId) -> minuet_storage::Result<T>,
    ) -> Result<T> {
        let (transaction, branch) = (self.transaction, self.auth.branch);
        if self.auth.is_changed_by(transaction) {
            transaction.unvalidated(|| read(&mut transaction.storage(), branch)).sql()
        } else {
            read(&mut transaction.store().begin(), branch).sql()
        }
    }

    fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        self.read(|reader, branch| reader.peek(branch, key))?.map(|json| parse(&json)).transpose()
    }

    /// Each with its key after the prefix.
    fn list<T: DeserializeOwned>(&self, prefix: &[u8]) -> Result<Vec<(Vec<u8>, T)>> {
        let range = KeyRange::prefix(prefix);
        let entries = self.read(|reader, branch| reader.scan(branch, &range, Direction::Forward, usize::MAX))?;
        entries.iter().map(|(key, json)| Ok((key[prefix.len()..].to_vec(), parse(json)?))).collect()
    }

    fn put(&self, key: &[u8], record: &impl Serialize) -> Result<()> {
        self.transaction.put(self.auth.branch, key, &serde_json::to_vec(record).map_err(Error::internal)?)
    }
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|cause| error!(DATA_CORRUPTED, "a role or a privilege is damaged: {cause}"))
}

fn role_key(oid: Oid) -> Vec<u8> {
    [ROLES, &oid.0.to_be_bytes()].concat()
}

fn tree_prefix(tree: TreeId) -> Vec<u8> {
    [RIGHTS, &tree.0.to_be_bytes()].concat()
}

fn retired_prefix(tree: TreeId, object: Oid) -> Vec<u8> {
    [RETIRED, &tree.0.to_be_bytes(), &object.0.to_be_bytes()].concat()
}

fn amended_key(tree: TreeId, object: Oid, sandbox: BranchId) -> Vec<u8> {
    [AMENDED, &tree.0.to_be_bytes(), &object.0.to_be_bytes(), &sandbox.0.to_be_bytes()].concat()
}

fn rights_key(tree: TreeId, on: Securable) -> Vec<u8> {
    let (tag, id) = match on {
        Securable::Database => (b'd', 0),
        Securable::Branch(branch) => (b'b', branch.0),
        Securable::Snapshot(snapshot) => (b's', snapshot),
        Securable::Object(oid) => (b'o', oid.0.into()),
        Securable::Defaults { role, schema, kind } => {
            (kind, u64::from(role.0) << 32 | schema.map_or(0, |schema| schema.0.into()))
        }
    };
    [&tree_prefix(tree)[..], &[tag], &id.to_be_bytes()].concat()
}

fn securable_of(key: &[u8]) -> Option<Securable> {
    let (tag, id) = key.split_first()?;
    let id = u64::from_be_bytes(id.try_into().ok()?);
    let (high, low) = (Oid((id >> 32) as u32), Oid(id as u32));
    Some(match tag {
        b'd' => Securable::Database,
        b'b' => Securable::Branch(BranchId(id)),
        b's' => Securable::Snapshot(id),
        b'o' => Securable::Object(low),
        kind => Securable::Defaults { role: high, schema: (low.0 != 0).then_some(low), kind: *kind },
    })
}
