//! CREATE, ALTER and DROP. They are transactional, and apply to the branch that the object's name leads to.

mod alter;
mod column;
mod constraint;
mod create;
mod remove;

use std::sync::Arc;

pub(crate) use constraint::key_family;
use minuet_catalog::{Catalog, Editor, Found, LockWait, Name, Oid, Relation, StorageId, Table, layout};
use minuet_executor::{Executor, Maintenance};
use minuet_planner::limits::MAX_IDENTIFIER_BYTES;
use minuet_planner::syntax::Ddl;
use minuet_storage::{BranchId, LockMode};
use minuet_types::{Error, Result, SqlState, bail, error};

use crate::Tag;
use crate::context::Context;
use crate::output::Output;

/// A statement's hold on one branch's definitions.
struct Change<'a> {
    context: &'a Context<'a>,
    editor: Editor<'a>,
}

impl<'a> Context<'a> {
    pub fn ddl(&'a self, ddl: &Ddl, sql: &str, output: &mut Output) -> Result<Tag> {
        let tag = tag_of(ddl);
        self.start_writing(tag)?;
        let duplicate = |allowed: &bool| allowed.then_some(SqlState::DUPLICATE_TABLE);
        match ddl {
            Ddl::CreateSchema { name, if_not_exists } => {
                self.excuse(self.create_schema(name), if_not_exists.then_some(SqlState::DUPLICATE_SCHEMA))
            }
            Ddl::CreateTable { name, if_not_exists, columns, constraints } => match self.for_new(name) {
                Ok((mut change, schema)) => change.create_table(schema, &name.name, columns, constraints),
                Err(error) => self.excuse(Err(error), duplicate(if_not_exists)),
            },
            Ddl::CreateTableAs { name, if_not_exists, columns, query, with_data } => match self.for_new(name) {
                Ok((mut change, schema)) => {
                    let source = self.binder(sql).select_statement(query)?;
                    change.create_table_like(schema, &name.name, columns, &source)?;
                    return if *with_data { self.fill(name, source, output) } else { Ok(Tag::Command(tag)) };
                }
                Err(error) => self.excuse(Err(error), duplicate(if_not_exists)),
            },
            Ddl::CreateIndex { name, if_not_exists, table, unique, keys } => {
                let (mut change, table) = self.for_table(table)?;
                self.excuse(change.create_index(&table, name.as_deref(), *unique, keys), duplicate(if_not_exists))
            }
            Ddl::CreateView { name, or_replace, columns, query } => self.create_view(name, *or_replace, columns, query),
            Ddl::CreateSequence { name, if_not_exists, options } => {
                let created = self
                    .for_new(name)
                    .and_then(|(mut change, schema)| change.create_sequence(schema, name.name.clone(), options, None));
                self.excuse(created.map(drop), duplicate(if_not_exists))
            }
            Ddl::AlterTable { name, if_exists, changes } => match self.for_table(name) {
                Ok((mut change, table)) => changes.iter().try_for_each(|each| change.alter(table.oid, each)),
                Err(error) => self.excuse(Err(error), if_exists.then_some(SqlState::UNDEFINED_TABLE)),
            },
            Ddl::Rename { kind, name, if_exists, to } => {
                let renamed =
                    self.for_relation(name).and_then(|(mut change, relation)| change.rename(kind, relation, to));
                self.excuse(renamed, if_exists.then_some(SqlState::UNDEFINED_TABLE))
            }
            Ddl::Drop { kind, names, if_exists, cascade } => self.drop_relations(kind, names, *if_exists, *cascade),
            Ddl::DropSchema { names, if_exists, cascade } => names.iter().try_for_each(|name| {
                self.excuse(self.drop_schema(name, *cascade), if_exists.then_some(SqlState::INVALID_SCHEMA_NAME))
            }),
            Ddl::Truncate { tables, restart_identity, cascade } => self.truncate(tables, *restart_identity, *cascade),
        }?;
        Ok(Tag::Command(tag))
    }

    pub fn lock_tables(&self, names: &[Name], mode: LockMode, wait: LockWait) -> Result<Tag> {
        self.start_writing("LOCK TABLE")?;
        for name in names {
            let (branch, relation) = self.locate(name)?;
            self.transaction.lock_table(branch, as_table(relation)?.oid, mode, wait)?;
        }
        Ok(Tag::Command("LOCK TABLE"))
    }

    /// VACUUM and ANALYZE have nothing to do: old pages are collected, and tables sampled, without being asked.
    pub fn maintain(&self, names: &[Name]) -> Result<()> {
        names.iter().try_for_each(|name| self.names.find(name, None)?.map(drop).ok_or_else(|| name.undefined()))
    }

    /// Waits for other changes to the branch's definitions. Names are then looked up afresh.
    fn change(&'a self, branch: BranchId) -> Result<Change<'a>> {
        let shared = &self.connection.shared;
        let editor = Editor::open(self.transaction, &shared.catalogs, &shared.counters, branch)?;
        self.names.take_used();
        Ok(Change { context: self, editor })
    }

    fn locate(&self, name: &Name) -> Result<(BranchId, Relation)> {
        match self.names.find(name, None)?.ok_or_else(|| name.undefined())? {
            Found::Stored(place, relation) => Ok((place.version.writable()?, relation)),
            Found::System(view) => {
                bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{}\" is a system catalog", view.name)
            }
        }
    }

    fn for_relation(&'a self, name: &Name) -> Result<(Change<'a>, Relation)> {
        self.names.take_used();
        let change = self.change(self.locate(name)?.0)?;
        match self.locate(name)? {
            (branch, relation) if branch == change.editor.branch() => Ok((change, relation)),
            _ => Err(minuet_catalog::schema_changed()),
        }
    }

    /// Also keeps writers out of the table.
    fn for_table(&'a self, name: &Name) -> Result<(Change<'a>, Arc<Table>)> {
        let (change, relation) = self.for_relation(name)?;
        let table = as_table(relation)?;
        change.editor.lock_table(table.oid).map(|()| (change, table))
    }

    /// The schema that a name leads to, whether or not anything has the name.
    fn for_schema_of(&'a self, name: &Name) -> Result<(Change<'a>, Oid)> {
        let place = self.names.place_for_new(name)?;
        let change = self.change(place.version.writable()?)?;
        if change.catalog().schema(place.schema.oid).is_none() {
            return Err(minuet_catalog::schema_changed());
        }
        Ok((change, place.schema.oid))
    }

    fn for_new(&'a self, name: &Name) -> Result<(Change<'a>, Oid)> {
        let (change, schema) = self.for_schema_of(name)?;
        change.require_free(schema, &name.name).map(|()| (change, schema))
    }
}

impl Change<'_> {
    fn catalog(&self) -> &Arc<Catalog> {
        self.editor.catalog()
    }

    fn table(&self, oid: Oid) -> Result<Table> {
        Ok(Table::clone(self.catalog().table(oid)?))
    }

    fn new_storage(&self) -> Result<StorageId> {
        self.editor.new_oid().map(|oid| StorageId(oid.0))
    }

    fn free_storage(&self, storage: StorageId) -> Result<()> {
        self.context.transaction.delete_range(self.editor.branch(), &layout::range(storage))
    }

    /// Empties the table and its indexes.
    fn free_table(&self, table: &Table) -> Result<()> {
        self.context.keep_before_loss(self.editor.branch(), table)?;
        let secondary = table.indexes.iter().map(|index| index.storage).filter(|storage| *storage != table.storage);
        secondary.chain([table.storage]).try_for_each(|storage| self.free_storage(storage))
    }

    fn rows(&self) -> Maintenance<'_> {
        let context = self.context;
        Maintenance {
            executor: Executor::without_query(context.transaction, &context.env, context),
            branch: self.editor.branch(),
            catalog: self.catalog(),
        }
    }

    fn require_free(&self, schema: Oid, name: &str) -> Result<()> {
        match self.catalog().relation_named(schema, name) {
            Some(_) => bail!(DUPLICATE_TABLE, "relation \"{name}\" already exists"),
            None => Ok(()),
        }
    }

    /// The name that PostgreSQL would make up, such as `orders_customer_id_fkey`.
    fn default_name(&self, table: &Table, columns: &[usize], label: &str) -> String {
        let columns = table.column_names(columns.iter().copied()).join("_");
        let candidate = |number: usize| {
            let label = if number == 0 { label.to_owned() } else { format!("{label}{number}") };
            let (mut first, mut second) = (table.name.clone(), columns.clone());
            while first.len() + second.len() + label.len() + 1 + usize::from(!second.is_empty()) > MAX_IDENTIFIER_BYTES
            {
                if first.len() > second.len() { &mut first } else { &mut second }.pop();
            }
            if second.is_empty() { format!("{first}_{label}") } else { format!("{first}_{second}_{label}") }
        };
        let is_free = |name: &String| self.require_free(table.schema, name).is_ok() && !table.has_constraint(name);
        (0..).map(candidate).find(is_free).unwrap_or_default()
    }
}

fn as_table(relation: Relation) -> Result<Arc<Table>> {
    if let Relation::Table(table) = relation { Ok(table) } else { Err(wrong_kind(&relation, "table")) }
}

fn wrong_kind(relation: &Relation, kind: &str) -> Error {
    error!(WRONG_OBJECT_TYPE, "\"{}\" is not {} {kind}", relation.name(), if kind == "index" { "an" } else { "a" })
}

fn position_of(table: &Table, column: &str) -> Result<usize> {
    table
        .position(column)
        .ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{column}\" of relation \"{}\" does not exist", table.name))
}

fn tag_of(ddl: &Ddl) -> &'static str {
    match ddl {
        Ddl::CreateSchema { .. } => "CREATE SCHEMA",
        Ddl::DropSchema { .. } => "DROP SCHEMA",
        Ddl::CreateTable { .. } => "CREATE TABLE",
        Ddl::CreateTableAs { .. } => "CREATE TABLE AS",
        Ddl::CreateIndex { .. } => "CREATE INDEX",
        Ddl::CreateView { .. } => "CREATE VIEW",
        Ddl::CreateSequence { .. } => "CREATE SEQUENCE",
        Ddl::Truncate { .. } => "TRUNCATE TABLE",
        Ddl::Rename { kind: "view", .. } => "ALTER VIEW",
        Ddl::Rename { kind: "index", .. } => "ALTER INDEX",
        Ddl::Rename { kind: "sequence", .. } => "ALTER SEQUENCE",
        Ddl::Rename { .. } | Ddl::AlterTable { .. } => "ALTER TABLE",
        Ddl::Drop { kind: "view", .. } => "DROP VIEW",
        Ddl::Drop { kind: "index", .. } => "DROP INDEX",
        Ddl::Drop { kind: "sequence", .. } => "DROP SEQUENCE",
        Ddl::Drop { .. } => "DROP TABLE",
    }
}
