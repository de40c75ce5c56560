//! Views, plain and materialized.

use std::sync::Arc;

use minuet_catalog::{
    Comments, Materialized, Name, Object, Oid, Place, Relation, Table, TriggerEvent, View, ViewOptions,
};
use minuet_planner::bind::{Definition, ViewQuery};
use minuet_planner::syntax::{New, set_view_option};
use minuet_storage::BranchId;
use minuet_types::{Error, Result, Type, bail};

use super::create::renamed;
use super::{Change, Need, for_table, missing_column, open_change, wrong_kind};
use crate::context::Context;
use crate::output::Output;

pub(super) fn refresh<'a>(context: &'a Context<'a>, name: &Name, with_data: bool, output: &mut Output) -> Result<()> {
    let (mut change, table) = for_table(context, name, Need::Ownership)?;
    change.free_table(&table)?;
    change.populate(&table, with_data, output).map(drop)
}

/// For an empty one, in a branch that the statement has just made.
pub(crate) fn populate_view<'a>(
    context: &'a Context<'a>,
    branch: BranchId,
    view: Oid,
    output: &mut Output,
) -> Result<()> {
    let mut change = open_change(context, branch)?;
    change.editor.lock_table(view)?;
    change.populate(&change.catalog().table(view)?.clone(), true, output).map(drop)
}

impl Change<'_> {
    fn view_of(&self, oid: Oid, schema: Oid, name: &str, names: &[String], query: &str) -> Result<View> {
        let ViewQuery { query, columns: own, sources } = self.binder().store_view(query, &self.version())?;
        let columns = renamed(own.clone(), names)?;
        let query_names = (own != columns).then(|| own.into_iter().map(|(name, _)| name).collect());
        let (name, comments) = (name.to_owned(), Comments::new());
        let view = View {
            oid,
            schema,
            name,
            query,
            format_1_text: None,
            columns,
            sources,
            query_names,
            comments,
            author: None,
            triggers: Vec::new(),
            options: Default::default(),
            defaults: Default::default(),
        };
        self.admit_outside_sources(&view).map(|()| view)
    }

    /// Replaces any view of that name.
    pub(super) fn create_view(
        &mut self,
        schema: Oid,
        name: &str,
        names: &[String],
        query: &str,
        options: ViewOptions,
    ) -> Result<()> {
        let old = match self.catalog().relation_named(schema, name) {
            None => {
                self.require_free(schema, name)?;
                let view = View { options, ..self.view_of(self.editor.new_oid()?, schema, name, names, query)? };
                return self.add(Object::View(self.checkable(view)?));
            }
            Some(Relation::View(old)) => old.clone(),
            Some(_) => return Err(wrong_kind(name, "view")),
        };
        self.context.guard().require_owner(&self.version(), &Object::View(old.clone()))?;
        let mut view = View {
            comments: old.comments.clone(),
            triggers: old.triggers.clone(),
            defaults: old.defaults.clone(),
            options,
            ..self.view_of(old.oid, schema, name, names, query)?
        };
        // In a sandbox, the new query must not borrow the owner's privileges.
        let guard = self.context.guard();
        view.author = (!self.is_temporary() && !guard.owns_everywhere(old.oid)?).then_some(guard.role);
        if view.query == old.query {
            view.format_1_text.clone_from(&old.format_1_text);
        }
        // Format 2 kept a table's whole row without its name.
        let is_kept = |((name, ty), (old_name, old)): (&(String, Type), &(String, Type))| {
            name == old_name
                && (ty == old || old.relation().is_none() && old.fields().is_some() && ty.fields() == old.fields())
        };
        if view.columns.len() < old.columns.len() || !view.columns.iter().zip(&old.columns).all(is_kept) {
            bail!(INVALID_TABLE_DEFINITION, "cannot drop, rename or change the type of a view's columns");
        }
        if view.own_sources().any(|source| self.reads(source.relation, old.oid)) {
            bail!(INVALID_OBJECT_DEFINITION, "infinite recursion detected in rules for relation \"{name}\"");
        }
        self.editor.put(Object::View(self.checkable(view)?))?;
        self.spread_row_type(old.oid)
    }

    pub(super) fn set_view_options(&mut self, old: &View, changes: &[(String, Option<String>)]) -> Result<()> {
        let (mut view, guard) = (old.clone(), self.context.guard());
        changes.iter().try_for_each(|(name, value)| set_view_option(&mut view.options, name, value.as_deref()))?;
        if !self.is_temporary() && !guard.owns_everywhere(old.oid)? {
            view.author = Some(guard.role);
        }
        self.editor.put(Object::View(self.checkable(view)?))
    }

    pub(super) fn set_view_default(&mut self, old: &View, column: &str, sql: Option<&str>) -> Result<()> {
        let (mut view, position) = (old.clone(), super::position_of(&old.as_table(), column)?);
        match sql {
            Some(sql) => {
                view.defaults.insert(position, self.store(sql, Definition::Default(column, old.columns[position].1))?)
            }
            None => view.defaults.remove(&position),
        };
        self.editor.put(Object::View(Arc::new(view)))
    }

    /// Fails if it has a check option that no write could reach.
    fn checkable(&self, view: View) -> Result<Arc<View>> {
        let view = Arc::new(view);
        if view.options.check.is_some()
            && self.binder().require_updatable(&self.place(view.schema)?, &view, TriggerEvent::Insert).is_err()
        {
            bail!(FEATURE_NOT_SUPPORTED, "WITH CHECK OPTION is supported only on automatically updatable views");
        }
        Ok(view)
    }

    /// Whether `relation` is `target`, or a view that leads to it.
    fn reads(&self, relation: Oid, target: Oid) -> bool {
        let view = self.catalog().object(relation).and_then(Object::view);
        relation == target
            || view.is_some_and(|view| view.own_sources().any(|source| self.reads(source.relation, target)))
    }

    pub(super) fn create_materialized_view(
        &mut self,
        schema: Oid,
        new: &New,
        names: &[String],
        query: &str,
        with_data: bool,
        output: &mut Output,
    ) -> Result<Option<u64>> {
        if self.is_temporary() {
            return Err(Error::unsupported("a temporary materialized view"));
        }
        let view = self.view_of(Oid(0), schema, &new.name.name, names, query)?;
        let mut table = self.table_of(schema, new, view.columns.clone())?;
        let view = Arc::new(View { oid: table.oid, ..view });
        Arc::make_mut(&mut table).materializes = Some(Materialized { view, is_populated: with_data });
        self.add(Object::Table(table.clone()))?;
        self.populate(&table, with_data, output)
    }

    /// Fills an empty materialized view, or marks it as not to be read.
    fn populate(&mut self, table: &Arc<Table>, with_data: bool, output: &mut Output) -> Result<Option<u64>> {
        let Some(Materialized { view, is_populated }) = table.materializes.clone() else {
            bail!(FEATURE_NOT_SUPPORTED, "\"{}\" is not a materialized view", table.name);
        };
        if is_populated != with_data {
            let materializes = Some(Materialized { view: view.clone(), is_populated: with_data });
            self.editor.put_table(Table { materializes, ..Table::clone(table) })?;
        }
        with_data
            .then(|| self.fill(table, self.binder().view_rows(&self.place(table.schema)?, &view)?, &[], output))
            .transpose()
    }

    pub(super) fn place(&self, schema: Oid) -> Result<Place> {
        let schema = self.catalog().schema(schema).cloned().ok_or_else(|| Error::internal("a schema is missing"))?;
        Ok(Place { version: self.version(), catalog: self.catalog().clone(), schema })
    }

    pub(super) fn rename_view_column(&mut self, mut object: Object, name: &str, to: &str) -> Result<()> {
        let relation = object.name().to_owned();
        let Some(view) = object.view_mut() else { return Err(wrong_kind(&relation, "view")) };
        let names: Vec<String> = view.columns.iter().map(|(name, _)| name.clone()).collect();
        let position = names.iter().position(|each| each == name).ok_or_else(|| missing_column(&relation, name))?;
        if names.iter().any(|each| each == to) {
            bail!(DUPLICATE_COLUMN, "column \"{to}\" of relation \"{relation}\" already exists");
        }
        view.query_names.get_or_insert(names);
        to.clone_into(&mut view.columns[position].0);
        self.editor.put(object)
    }
}
