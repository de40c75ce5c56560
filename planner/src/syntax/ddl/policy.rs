//! Policies, and the clauses of ALTER TABLE that turn them on and off.

use minuet_catalog::access::Privileges;
use minuet_types::Result;

use super::{Ddl, ObjectChange, TableChange};
use crate::syntax::RoleSpec;
use crate::syntax::reader::Reader;

#[derive(Clone, Debug)]
pub enum PolicyChange {
    Enable(bool),
    Force(bool),
    /// No command means all.
    Create {
        name: String,
        is_permissive: bool,
        command: Option<Privileges>,
        terms: PolicyTerms,
    },
    Alter {
        name: String,
        terms: PolicyTerms,
    },
    Rename {
        name: String,
        to: String,
    },
    Drop {
        name: String,
        if_exists: bool,
    },
}

/// What is not given is none.
#[derive(Clone, Debug)]
pub struct PolicyTerms {
    pub roles: Option<Vec<RoleSpec>>,
    pub using: Option<String>,
    pub check: Option<String>,
}

impl PolicyChange {
    pub fn tag(&self) -> &'static str {
        match self {
            PolicyChange::Enable(_) | PolicyChange::Force(_) => "ALTER TABLE",
            PolicyChange::Create { .. } => "CREATE POLICY",
            PolicyChange::Alter { .. } | PolicyChange::Rename { .. } => "ALTER POLICY",
            PolicyChange::Drop { .. } => "DROP POLICY",
        }
    }
}

impl Reader<'_, '_> {
    /// What follows POLICY after this verb, as the change to its table that it is.
    pub(super) fn policy(&mut self, verb: &str) -> Result<Ddl> {
        let (if_exists, name) = (verb == "drop" && self.take("if exists"), self.identifier()?);
        let table = self.expect("on").and_then(|()| self.name())?;
        let change = match verb {
            "drop" => {
                // Nothing can depend on a policy.
                self.cascade();
                PolicyChange::Drop { name, if_exists }
            }
            "alter" if self.take("rename to") => PolicyChange::Rename { name, to: self.identifier()? },
            "alter" => PolicyChange::Alter { name, terms: self.policy_terms()? },
            _ => {
                let is_permissive = self.choose([("as permissive", true), ("as restrictive", false)]).unwrap_or(true);
                let command = self.choose([
                    ("for all", None),
                    ("for select", Some(Privileges::SELECT)),
                    ("for insert", Some(Privileges::INSERT)),
                    ("for update", Some(Privileges::UPDATE)),
                    ("for delete", Some(Privileges::DELETE)),
                ]);
                PolicyChange::Create { name, is_permissive, command: command.flatten(), terms: self.policy_terms()? }
            }
        };
        Ok(Ddl::Alter {
            kind: "table",
            name: table.into(),
            if_exists,
            change: ObjectChange::Table(vec![TableChange::Policy(change)]),
        })
    }

    fn policy_terms(&mut self) -> Result<PolicyTerms> {
        Ok(PolicyTerms {
            roles: self.take("to").then(|| self.list(Self::role_spec)).transpose()?,
            using: self.take("using").then(|| self.condition_text()).transpose()?,
            check: self.take("with check").then(|| self.condition_text()).transpose()?,
        })
    }

    pub(super) fn row_security_change(&mut self) -> Option<PolicyChange> {
        self.choose([
            ("enable row level security", PolicyChange::Enable(true)),
            ("disable row level security", PolicyChange::Enable(false)),
            ("force row level security", PolicyChange::Force(true)),
            ("no force row level security", PolicyChange::Force(false)),
        ])
    }
}
