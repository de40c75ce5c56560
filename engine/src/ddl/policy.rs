//! Policies. They are kept with their table's rights, so a change to one holds on every branch at once.

use minuet_catalog::access::{PUBLIC, Policy, Privileges, RowSecurity, Securable};
use minuet_catalog::{Object, Oid, Table, Version};
use minuet_planner::syntax::{PolicyChange, PolicyTerms};
use minuet_storage::LockMode;
use minuet_types::{Error, Result, SqlState, bail, error};

use super::remove::Doomed;
use super::{Change, wrong_kind};

use crate::ownership::{change_rights, find_grantee, warn_if_on_main};

fn place_of(security: &RowSecurity, table: &Table, name: &str) -> Result<usize> {
    let place = security.policies.iter().position(|policy| policy.name == name);
    place.ok_or_else(|| error!(UNDEFINED_OBJECT, "policy \"{name}\" for table \"{}\" does not exist", table.name))
}

impl Change<'_> {
    pub(super) fn change_policy(&self, object: &Object, change: &PolicyChange) -> Result<()> {
        if self.is_temporary() && matches!(change, PolicyChange::Enable(false) | PolicyChange::Force(false)) {
            return Ok(());
        }
        self.change_security(object, |security, table| {
            if let PolicyChange::Create { name, .. } | PolicyChange::Rename { to: name, .. } = change
                && place_of(security, table, name).is_ok()
            {
                bail!(DUPLICATE_OBJECT, "policy \"{name}\" for table \"{}\" already exists", table.name);
            }
            match change {
                PolicyChange::Enable(is_on) => security.is_enabled = *is_on,
                PolicyChange::Force(is_on) => security.is_forced = *is_on,
                &PolicyChange::Create { ref name, is_permissive, command, ref terms } => {
                    let (oid, name, roles) = (self.editor.new_oid()?, name.clone(), vec![PUBLIC]);
                    let mut policy =
                        Policy { oid, name, is_permissive, command, roles, using: None, check: None, comment: None };
                    self.set_terms(&mut policy, table, terms)?;
                    security.policies.push(policy);
                    self.note_has_policies()?;
                }
                PolicyChange::Alter { name, terms } => place_of(security, table, name)
                    .and_then(|at| self.set_terms(&mut security.policies[at], table, terms))?,
                PolicyChange::Rename { name, to } => {
                    place_of(security, table, name).map(|at| security.policies[at].name.clone_from(to))?
                }
                PolicyChange::Drop { name, if_exists } => {
                    let dropped = place_of(security, table, name).map(|at| drop(security.policies.remove(at)));
                    self.context.excuse(dropped, if_exists.then_some(SqlState::UNDEFINED_OBJECT))?;
                }
            }
            security.policies.sort_by(|left, right| left.name.cmp(&right.name));
            Ok(())
        })
    }

    pub(super) fn comment_on_policy(&self, object: &Object, name: &str, text: Option<&str>) -> Result<()> {
        self.change_security(object, |security, table| {
            place_of(security, table, name).map(|at| security.policies[at].comment = text.map(str::to_owned))
        })
    }

    fn change_security(
        &self,
        object: &Object,
        change: impl FnOnce(&mut RowSecurity, &Table) -> Result<()>,
    ) -> Result<()> {
        let (Object::Table(table), "table") = (object, object.kind()) else {
            return Err(wrong_kind(object.name(), "table"));
        };
        if self.is_temporary() {
            return Err(Error::unsupported("row-level security on a temporary table"));
        }
        // Having made a sandbox is not enough.
        self.context.guard().require_owner_of(&self.context.guard().object_rights(table.oid)?, "table", &table.name)?;
        warn_if_on_main(self.context, Some(self.editor.branch()), table.oid, &table.name)?;
        self.context.records().lock_roles(LockMode::Shared)?;
        change_rights(self.context, &self.context.connection.database, Securable::Object(table.oid), |rights| {
            change(&mut rights.row_security, table)
        })
    }

    fn note_has_policies(&self) -> Result<()> {
        if self.context.guard().database_rights()?.has_policies {
            return Ok(());
        }
        change_rights(self.context, &self.context.connection.database, Securable::Database, |rights| {
            rights.has_policies = true;
            Ok(())
        })
    }

    fn set_terms(
        &self,
        policy: &mut Policy,
        table: &Table,
        PolicyTerms { roles, using, check }: &PolicyTerms,
    ) -> Result<()> {
        if check.is_some() && matches!(policy.command, Some(Privileges::SELECT | Privileges::DELETE)) {
            bail!(SYNTAX_ERROR, "WITH CHECK cannot be applied to SELECT or DELETE");
        } else if using.is_some() && policy.command == Some(Privileges::INSERT) {
            bail!(SYNTAX_ERROR, "only WITH CHECK expression allowed for INSERT");
        }
        if let Some(roles) = roles {
            policy.roles = roles.iter().map(|role| find_grantee(self.context, role)).collect::<Result<_>>()?;
            if policy.roles.contains(&PUBLIC) {
                policy.roles = vec![PUBLIC];
            }
        }
        for (own, sql) in [(&mut policy.using, using), (&mut policy.check, check)] {
            if let Some(sql) = sql {
                let binder = self.binder();
                let place = self.context.names.policy_place(&self.version(), table)?;
                *own = Some(binder.with_types_of(place.version.clone()).store_policy(&place, table, sql)?);
            }
        }
        Ok(())
    }

    /// The policies that need something doomed, each with its table. Off main, those of main's tables stay, and deny.
    pub(super) fn doomed_policies(&self, doomed: &Doomed) -> Result<Vec<(Oid, Policy)>> {
        let (context, mut lost) = (self.context, Vec::new());
        if self.is_temporary() || !context.guard().database_rights()?.has_policies {
            return Ok(lost);
        }
        let main = Version::Branch(context.connection.database.main);
        let on_main = context.connection.shared.catalogs.get(context.transaction, &main)?;
        for (on, rights) in context.records().all_rights(context.names.tree)? {
            let Securable::Object(oid) = on else { continue };
            let Ok(table) = self.catalog().table(oid) else { continue };
            if doomed.objects.contains(&oid) || self.version() != main && on_main.object(oid).is_some() {
                continue;
            }
            let columns = || {
                doomed
                    .columns
                    .iter()
                    .filter(|(owner, _)| *owner == oid)
                    .map(|(_, at)| minuet_catalog::Piece::Column(table.columns[*at].id))
            };
            let is_lost = |policy: &Policy| {
                policy.conditions().any(|sql| {
                    doomed.is_named_in(self.catalog(), sql) || columns().any(|column| sql.pieces().contains(&column))
                })
            };
            lost.extend(rights.row_security.policies.into_iter().filter(is_lost).map(|policy| (oid, policy)));
        }
        Ok(lost)
    }

    pub(super) fn remove_policy(&self, table: Oid, policy: Oid) -> Result<()> {
        change_rights(self.context, &self.context.connection.database, Securable::Object(table), |rights| {
            rights.row_security.policies.retain(|each| each.oid != policy);
            Ok(())
        })
    }
}
