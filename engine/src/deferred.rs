//! What a transaction does last: the foreign-key checks that it has put off, and its temporary tables' ON COMMIT.

use minuet_catalog::access::Privileges;
use minuet_catalog::{Deferral, Name, Version};
use minuet_executor::run_pending_check;
use minuet_storage::KeyRange;
use minuet_types::{Result, bail};

use crate::context::Context;
use crate::{Session, Tag};

impl Session {
    pub(crate) fn prepare_commit(&mut self) -> Result<()> {
        let Some(block) = &self.block else { return Ok(()) };
        let temporary = self.state.temporary.as_ref().map(|temporary| temporary.tree.main);
        let temporary = temporary.filter(|branch| block.transaction.storage().has_writes_in(*branch, &KeyRange::all()));
        if temporary.is_none() && block.transaction.deferred().pending.is_empty() {
            return Ok(());
        }
        self.inspect(|context| {
            context.run_pending_checks(true)?;
            temporary.map_or(Ok(()), |branch| context.end_temporary_tables(branch))
        })
    }
}

impl Context<'_> {
    /// Those of all keys, or of the keys that are not deferred now.
    fn run_pending_checks(&self, of_all: bool) -> Result<()> {
        let deferred = self.transaction.deferred();
        for (check, values) in &deferred.pending {
            let catalog = self.names.catalog(&Version::Branch(check.branch))?;
            let mut keys = catalog.table(check.child).into_iter().flat_map(|child| &child.foreign_keys);
            if of_all || keys.any(|key| key.oid == check.key && !deferred.covers(key)) {
                let (version, child) = (Version::Branch(check.branch), catalog.object(check.child));
                let shows_rows =
                    child.map_or(Ok(false), |child| self.guard().has(&version, child, Privileges::SELECT))?;
                run_pending_check(self.transaction, &catalog, *check, values.iter(), &self.env).map_err(
                    |mut error| {
                        error.detail = error.detail.take().filter(|_| shows_rows);
                        error
                    },
                )?;
            }
        }
        Ok(())
    }

    /// No names means all.
    pub fn set_constraints(&self, names: &[Name], are_deferred: bool) -> Result<Tag> {
        if names.is_empty() {
            self.transaction.deferred().request(None, are_deferred);
        }
        names.iter().try_for_each(|name| self.set_constraint(name, are_deferred))?;
        self.transaction.at_tip(|| self.run_pending_checks(false)).map(|()| Tag::Command("SET CONSTRAINTS"))
    }

    /// Applies to all of that name in the first schema that has any.
    fn set_constraint(&self, name: &Name, is_deferred: bool) -> Result<()> {
        for schema in self.names.schemas_for(name, None) {
            let Some(place) = self.names.place(schema, None)? else { continue };
            let tables = place.catalog.tables().filter(|table| table.schema == place.schema.oid);
            let found: Vec<_> = tables.filter_map(|table| Some((table, table.constraint_named(&name.name)?))).collect();
            for (table, oid) in &found {
                if is_deferred
                    && !table.foreign_keys.iter().any(|key| key.oid == *oid && key.deferral != Deferral::Never)
                {
                    bail!(WRONG_OBJECT_TYPE, "constraint \"{}\" is not deferrable", name.name);
                }
                self.transaction.deferred().request(Some(*oid), is_deferred);
            }
            if !found.is_empty() {
                return Ok(());
            }
        }
        bail!(UNDEFINED_OBJECT, "constraint \"{}\" does not exist", name.name)
    }
}
