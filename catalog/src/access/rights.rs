//! An object's owner and grants.

use std::ops::{BitAnd, BitOr, Not};

use minuet_storage::BranchId;
use serde::{Deserialize, Serialize};

use super::{DATABASE_OWNER, PUBLIC, RowSecurity, SUPERUSER};
use crate::{Oid, PUBLIC_SCHEMA};

/// A set of privileges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Privileges(u16);

/// Each privilege's letter in an `aclitem` and its keyword, in the order of their bits.
const SPELLINGS: [(char, &str); 13] = [
    ('a', "INSERT"),
    ('r', "SELECT"),
    ('w', "UPDATE"),
    ('d', "DELETE"),
    ('D', "TRUNCATE"),
    ('x', "REFERENCES"),
    ('t', "TRIGGER"),
    ('X', "EXECUTE"),
    ('U', "USAGE"),
    ('C', "CREATE"),
    ('T', "TEMPORARY"),
    ('c', "CONNECT"),
    ('m', "MAINTAIN"),
];

const DEFAULT_LETTERS: [(u8, &str); 4] = [(b'n', "schema"), (b'S', "sequence"), (b'T', "type"), (b'f', "function")];

impl Privileges {
    pub const NONE: Privileges = Privileges(0);
    pub const INSERT: Privileges = Privileges(1);
    pub const SELECT: Privileges = Privileges(1 << 1);
    pub const UPDATE: Privileges = Privileges(1 << 2);
    pub const DELETE: Privileges = Privileges(1 << 3);
    pub const TRUNCATE: Privileges = Privileges(1 << 4);
    pub const REFERENCES: Privileges = Privileges(1 << 5);
    pub const TRIGGER: Privileges = Privileges(1 << 6);
    pub const EXECUTE: Privileges = Privileges(1 << 7);
    pub const USAGE: Privileges = Privileges(1 << 8);
    pub const CREATE: Privileges = Privileges(1 << 9);
    pub const TEMPORARY: Privileges = Privileges(1 << 10);
    pub const CONNECT: Privileges = Privileges(1 << 11);
    /// Dumps of PostgreSQL 17 name it. No one is ever given it.
    pub const MAINTAIN: Privileges = Privileges(1 << 12);

    pub fn named(keyword: &str) -> Option<Privileges> {
        let keyword = if keyword.eq_ignore_ascii_case("temp") { "TEMPORARY" } else { keyword };
        SPELLINGS.iter().position(|(_, known)| known.eq_ignore_ascii_case(keyword)).map(|bit| Privileges(1 << bit))
    }

    pub fn of_letters(letters: &str) -> Privileges {
        Privileges(!0)
            .each()
            .filter(|(_, letter, _)| letters.contains(*letter))
            .fold(Self::NONE, |all, each| all | each.0)
    }

    /// All that an object of this kind can have. The kinds are those of [`crate::Object::kind`], and a few more.
    pub fn all_on(kind: &str) -> Privileges {
        Privileges::of_letters(match kind {
            "sequence" => "rwU",
            "schema" => "UC",
            "column" => "arwx",
            "database" => "CTc",
            "branch" => "wU",
            "function" | "procedure" | "aggregate" | "operator" | "cast" => "X",
            "tablespace" => "C",
            "type" | "language" => "U",
            _ => "arwdDxt",
        })
    }

    /// Each one with its letter and its keyword.
    pub fn each(self) -> impl Iterator<Item = (Privileges, char, &'static str)> {
        let all =
            SPELLINGS.iter().enumerate().map(|(bit, (letter, keyword))| (Privileges(1 << bit), *letter, *keyword));
        all.filter(move |(one, ..)| self.contains(*one))
    }

    pub fn contains(self, other: Privileges) -> bool {
        self & other == other
    }

    pub fn is_empty(self) -> bool {
        self == Privileges::NONE
    }
}

impl BitOr for Privileges {
    type Output = Privileges;
    fn bitor(self, other: Privileges) -> Privileges {
        Privileges(self.0 | other.0)
    }
}

impl BitAnd for Privileges {
    type Output = Privileges;
    fn bitand(self, other: Privileges) -> Privileges {
        Privileges(self.0 & other.0)
    }
}

impl Not for Privileges {
    type Output = Privileges;
    fn not(self) -> Privileges {
        Privileges(!self.0)
    }
}

/// What rights are kept for, within one database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Securable {
    Database,
    Branch(BranchId),
    /// By the hash of one of its names.
    Snapshot(u64),
    Object(Oid),
    /// The grants that a role's new objects get, in one schema or in all. `kind` is as in `pg_default_acl`.
    Defaults {
        role: Oid,
        schema: Option<Oid>,
        kind: u8,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub grantee: Oid,
    pub grantor: Oid,
    pub privileges: Privileges,
    /// Those that it may pass on.
    pub grantable: Privileges,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rights {
    pub owner: Oid,
    /// None until the first GRANT or REVOKE.
    pub grants: Option<Vec<Grant>>,
    /// The branch on which it was made or last granted. Its grants hold while main or this branch has it, so that a
    /// dropped table is not open to those who could never be refused it again.
    pub branch: Option<u64>,
    /// For a branch.
    pub is_read_only: bool,
    /// For a branch.
    #[serde(default)]
    pub is_protected: bool,
    /// For a branch: when it is dropped, as a `timestamptz`.
    #[serde(default)]
    pub expires_at: Option<i64>,
    /// For a branch: see [`super::sandbox`].
    #[serde(default)]
    pub is_sandbox: bool,
    /// For a database: whether it has ever had a view that reads another version. If not, no DROP need look for one.
    #[serde(default)]
    pub has_outside_views: bool,
    /// For a database: whether it has ever had a policy. If not, no DROP need look for one.
    #[serde(default)]
    pub has_policies: bool,
    /// For a database: what its sessions start with.
    pub settings: Vec<(String, String)>,
    /// For a database.
    pub comment: Option<String>,
    /// For a table.
    #[serde(default)]
    pub row_security: RowSecurity,
    /// For a table, by the ids of its columns, or for a view, by their positions.
    #[serde(default)]
    pub column_grants: Vec<(Oid, Vec<Grant>)>,
}

impl Rights {
    pub fn owned_by(owner: Oid) -> Rights {
        Rights {
            owner,
            grants: None,
            branch: None,
            is_read_only: false,
            is_protected: false,
            expires_at: None,
            is_sandbox: false,
            has_outside_views: false,
            has_policies: false,
            settings: Vec::new(),
            comment: None,
            row_security: RowSecurity::default(),
            column_grants: Vec::new(),
        }
    }

    /// Of an object that has no record.
    pub(super) fn implied(object: Oid) -> Rights {
        if object != PUBLIC_SCHEMA {
            return Rights::owned_by(SUPERUSER);
        }
        let mut rights = Rights::owned_by(DATABASE_OWNER);
        rights.grant("schema", rights.by_owner(PUBLIC, Privileges::USAGE));
        rights
    }

    /// The letter under which default privileges for such objects are kept.
    pub fn default_letter(kind: &str) -> u8 {
        let kind = if Privileges::all_on(kind) == Privileges::EXECUTE { "function" } else { kind };
        DEFAULT_LETTERS.iter().find(|(_, known)| *known == kind).map_or(b'r', |(letter, _)| *letter)
    }

    pub fn kind_of_letter(letter: u8) -> &'static str {
        DEFAULT_LETTERS.iter().find(|(known, _)| *known == letter).map_or("table", |(_, kind)| kind)
    }

    pub fn by_owner(&self, grantee: Oid, privileges: Privileges) -> Grant {
        Grant { grantee, grantor: self.owner, privileges, grantable: Privileges::NONE }
    }

    /// Its grants, which at first are those that every object of its kind has.
    pub fn grants(&self, kind: &str) -> Vec<Grant> {
        self.grants.clone().unwrap_or_else(|| {
            let all = Privileges::all_on(kind);
            let to_public = match kind {
                "database" => Some(Privileges::TEMPORARY | Privileges::CONNECT),
                "type" | "branch" | "language" => Some(all),
                _ if all == Privileges::EXECUTE => Some(all),
                _ => None,
            };
            let to_public = to_public.map(|privileges| self.by_owner(PUBLIC, privileges));
            to_public.into_iter().chain([self.by_owner(self.owner, all)]).collect()
        })
    }

    pub fn grant(&mut self, kind: &str, new: Grant) {
        let mut grants = self.grants(kind);
        match grants.iter_mut().find(|old| (old.grantee, old.grantor) == (new.grantee, new.grantor)) {
            Some(old) => {
                (old.privileges, old.grantable) = (old.privileges | new.privileges, old.grantable | new.grantable)
            }
            None => grants.push(new),
        }
        grants.retain(|grant| !grant.privileges.is_empty());
        self.grants = Some(grants);
    }

    /// Takes back the privileges and the right to pass them on, or with `only_option` just that right. What others got
    /// through it goes too; the result tells whether anything did.
    pub fn revoke(&mut self, kind: &str, gone: Grant, only_option: bool) -> bool {
        let mut grants = self.grants(kind);
        for grant in grants.iter_mut().filter(|old| (old.grantee, old.grantor) == (gone.grantee, gone.grantor)) {
            grant.grantable = grant.grantable & !gone.privileges;
            grant.privileges = if only_option { grant.privileges } else { grant.privileges & !gone.privileges };
        }
        let founded = self.founded(&grants);
        let has_dependents = founded != grants;
        self.grants = Some(founded.into_iter().filter(|grant| !grant.privileges.is_empty()).collect());
        has_dependents
    }

    /// Each grant, cut down to what leads back to the owner through grant options.
    fn founded(&self, grants: &[Grant]) -> Vec<Grant> {
        let cut =
            |grant: &Grant, to| Grant { privileges: grant.privileges & to, grantable: grant.grantable & to, ..*grant };
        let mut founded: Vec<Grant> = grants.iter().map(|grant| cut(grant, Privileges::NONE)).collect();
        loop {
            let options_of = |role: Oid| {
                let held = founded.iter().filter(|grant| grant.grantee == role);
                held.fold(if role == self.owner { !Privileges::NONE } else { Privileges::NONE }, |all, each| {
                    all | each.grantable
                })
            };
            let next: Vec<Grant> = grants.iter().map(|grant| cut(grant, options_of(grant.grantor))).collect();
            if next == founded {
                return founded;
            }
            founded = next;
        }
    }

    pub fn give_to(&mut self, kind: &str, owner: Oid) {
        let old = std::mem::replace(&mut self.owner, owner);
        for grant in self.column_grants.iter_mut().flat_map(|(_, grants)| grants).filter(|grant| grant.grantor == old) {
            grant.grantor = owner;
        }
        let Some(grants) = self.grants.as_mut().map(std::mem::take) else { return };
        let renamed = |role: Oid| if role == old { owner } else { role };
        for grant in grants {
            self.grant(kind, Grant { grantee: renamed(grant.grantee), grantor: renamed(grant.grantor), ..grant });
        }
    }

    pub fn mentions(&self, role: Oid) -> bool {
        let mut grants = self.grants.iter().chain(self.column_grants.iter().map(|(_, grants)| grants)).flatten();
        self.owner == role
            || grants.any(|grant| grant.grantee == role || grant.grantor == role)
            || self.row_security.policies.iter().any(|policy| policy.roles.contains(&role))
    }
}
