//! A table's triggers, made ready to fire.

use std::sync::Arc;

use minuet_catalog::{Catalog, Object, StoredSql, Table, Trigger, Version};
use minuet_storage::BranchId;
use minuet_types::{Error, Result, Type};

use super::Binder;
use super::scope::{Clause, Scope};
use super::write::row_source;
use crate::{BoundTrigger, RoutineCall, RowExprs};

impl Binder<'_> {
    /// `old` and `new`, whose columns take the next ids in that order.
    pub(super) fn trigger_scope(&mut self, table: &Table) -> Result<Scope> {
        let mut scope = Scope::of(row_source("old", table, &self.columns.add_table(table)?));
        scope.add(Scope::of(row_source("new", table, &self.columns.add_table(table)?)))?;
        Ok(scope)
    }

    /// WHEN, over the old row followed by the new one.
    pub fn trigger_condition(&mut self, catalog: &Arc<Catalog>, table: &Table, sql: &StoredSql) -> Result<RowExprs> {
        let mut binder = Binder { resolver: self.resolver.afresh(), ..Binder::new(self.names, self.env, "", "") };
        let (scope, condition) =
            (binder.trigger_scope(table)?, binder.resolver.stored_expr(catalog, Some(table), sql)?);
        let clause = Clause { subqueries: false, ..Clause::plain("trigger WHEN conditions") };
        let test = binder.in_stored_text(catalog, scope, clause, |binder| binder.condition("WHEN", &condition))?;
        self.is_reusable &= binder.is_reusable();
        Ok(RowExprs { exprs: vec![test], slots: binder.columns.count() })
    }

    pub fn bound_trigger(
        &mut self,
        branch: BranchId,
        catalog: &Arc<Catalog>,
        table: &Table,
        trigger: &Arc<Trigger>,
    ) -> Result<BoundTrigger> {
        let own = Version::Branch(branch);
        let bind = |binder: &mut Self| {
            trigger.condition.as_ref().map(|sql| binder.trigger_condition(catalog, table, sql)).transpose()
        };
        let condition = self.for_version(&own, bind)?;
        // A temporary table's trigger may run a function of the session's version.
        let (version, catalog) = match catalog.routine(trigger.function) {
            Some(_) => (own, catalog.clone()),
            None => (self.names.home.clone(), self.names.catalog(&self.names.home)?),
        };
        let missing = || {
            Error::new(
                minuet_types::SqlState::UNDEFINED_FUNCTION,
                format!("the function of trigger \"{}\" has been dropped", trigger.name),
            )
        };
        let routine = catalog.routine(trigger.function).ok_or_else(missing)?.clone();
        self.names.note_read(&version, Object::Routine(routine.clone()));
        let function = RoutineCall { version, catalog, routine, parameters: Vec::new(), result: Type::RECORD };
        Ok(BoundTrigger { trigger: trigger.clone(), function, condition })
    }
}
