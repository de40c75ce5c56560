//! Policies, as `pg_policy` sees them.

use std::sync::Arc;

use minuet_types::Result;

use super::origin::Origin;
use super::{Context, spelling};
use crate::access::{Policy, Privileges};
use crate::{StoredSql, Table};

pub(super) const PG_POLICY: u32 = 3256;

pub(super) struct ListedPolicy<'a> {
    pub origin: Origin<'a>,
    pub table: Arc<Table>,
    pub policy: Policy,
}

impl<'a> ListedPolicy<'a> {
    pub fn all(context: &'a Context<'a>) -> Result<Vec<ListedPolicy<'a>>> {
        let mut all = Vec::new();
        for origin in
            if context.names.guard.database_rights()?.has_policies { Origin::all_whole(context)? } else { Vec::new() }
        {
            for table in origin.tables() {
                let policies = origin.rights(table.oid)?.row_security.policies.into_iter();
                all.extend(policies.map(|policy| ListedPolicy {
                    origin: origin.clone(),
                    table: table.clone(),
                    policy,
                }));
            }
        }
        Ok(all)
    }

    pub fn oid(&self) -> Result<u32> {
        self.origin.listed(self.policy.oid)
    }

    /// `polcmd`, and its keyword.
    pub fn command(&self) -> (String, &'static str) {
        self.policy
            .command
            .and_then(|command| Privileges::each(command).next())
            .map_or(("*".to_owned(), "ALL"), |(_, letter, keyword)| (letter.to_string(), keyword))
    }

    pub fn text(&self, sql: &Option<StoredSql>) -> Result<Option<String>> {
        sql.as_ref().map(|sql| spelling::in_parentheses(&self.origin, sql, Some(&self.table))).transpose()
    }
}
