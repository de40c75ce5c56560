//! CREATE, ALTER and DROP. They are transactional, and apply to the branch that the object's name leads to.

mod alter;
mod auxiliary;
mod column;
mod composite;
mod concurrent;
mod constraint;
mod create;
mod event;
mod extension;
mod index;
mod indirect;
mod inherit;
mod loss;
mod object;
mod outside;
mod partition;
mod policy;
mod recurse;
mod reindex;
mod remove;
mod routine;
mod rule;
mod sequence;
mod trigger;
mod truncate;
mod tuning;
mod typed_table;
mod user_type;
mod view;

use std::sync::Arc;

pub(crate) use composite::is_stored_alike;
use minuet_catalog::access::{Guard, Privileges};
use minuet_catalog::{
    Catalog, Editor, Found, IndexRole, LockWait, Name, Object, Oid, OnCommit, Persistence, Relation, SqlNames,
    StorageId, StoredSql, TEMPORARY_SCHEMA, Table, Version,
};
use minuet_executor::{Executor, Maintenance};
use minuet_planner::bind::{Binder, Clock, Definition};
use minuet_planner::limits::MAX_IDENTIFIER_BYTES;
use minuet_planner::syntax::{Ddl, New};
use minuet_storage::{BranchId, LockMode};
use minuet_types::{Base, Collation, Error, Result, RetryReason, SqlState, Type, Value, bail, error};
pub(crate) use reindex::Rebuilt;
pub(crate) use routine::find_routine;
pub(crate) use user_type::types_used_by;

use self::create::create_schema;
pub(crate) use self::create::{SHARED_NAMES, name_taken};
use self::loss::{Loss, keep_before_loss};
pub(crate) use self::object::find_object;
use self::object::{run_alter, set_comment};
pub(crate) use self::reindex::build_unbuilt_index;
use self::reindex::run_reindex;
use self::remove::drop_objects;
pub(crate) use self::remove::{drop_version, drop_where};
pub(crate) use self::truncate::end_temporary_tables;
use self::truncate::run_truncate;
use self::user_type::{create_domain, create_enum};
pub(crate) use self::view::populate_view;
use self::view::refresh;
use crate::client::Tag;
use crate::context::Context;
use crate::output::Output;
use crate::ownership::note_new;
use crate::prepared::Prepared;

/// A statement's changes to one branch's definitions.
struct Change<'a> {
    context: &'a Context<'a>,
    editor: Editor<'a>,
}

/// The relation that the statement makes, if it makes one in a schema that it chooses.
fn new_relation(ddl: &Ddl) -> Option<&New> {
    match ddl {
        Ddl::CreateTable { new, .. }
        | Ddl::CreateTableAs { new, .. }
        | Ddl::CreateTableAsPrepared { new, .. }
        | Ddl::CreateView { new, .. }
        | Ddl::CreateMaterializedView { new, .. }
        | Ddl::CreateSequence { new, .. } => Some(new),
        _ => None,
    }
}

fn is_temporary(new: &New) -> bool {
    matches!(new.persistence, Persistence::Temporary(_)) || new.name.schema.as_deref() == Some(TEMPORARY_SCHEMA)
}

pub(crate) fn makes_temporary(ddl: &Ddl) -> bool {
    let name = match ddl {
        Ddl::CreateRoutine(spec) => &spec.name,
        Ddl::CreateRange { name, .. }
        | Ddl::CreateEnum { name, .. }
        | Ddl::CreateDomain { name, .. }
        | Ddl::CreateComposite { name, .. } => name,
        _ => return new_relation(ddl).is_some_and(is_temporary),
    };
    name.schema.as_deref() == Some(TEMPORARY_SCHEMA)
}

pub(crate) fn run_ddl<'a>(
    context: &'a Context<'a>,
    ddl: &Ddl,
    prepared: &Prepared,
    parameters: &[Value],
    output: &mut Output,
) -> Result<Tag> {
    context.start_writing(ddl.tag())?;
    event::with_event_triggers(context, ddl, || run_command(context, ddl, prepared, parameters, output))
}

fn run_command<'a>(
    context: &'a Context<'a>,
    ddl: &Ddl,
    prepared: &Prepared,
    parameters: &[Value],
    output: &mut Output,
) -> Result<Tag> {
    let rows = match new_relation(ddl) {
        None => change_definitions(context, ddl, output).map(|()| None)?,
        Some(new) => {
            let mut new = new.clone();
            if let Ddl::CreateView { query, .. } = ddl
                && !is_temporary(&new)
                && context.binder("").reads_temporary(query)?
            {
                context.notice(error!(SUCCESSFUL_COMPLETION, "view \"{}\" will be a temporary view", new.name.name));
                new.persistence = Persistence::Temporary(OnCommit::PreserveRows);
            }
            let (change, schema) = for_new(context, &new)?;
            let replaces = matches!(ddl, Ddl::CreateView { or_replace: true, .. });
            match change.require_free(schema, &new.name.name) {
                Err(taken) if !replaces => {
                    context.excuse(Err(taken), new.if_not_exists.then_some(SqlState::DUPLICATE_TABLE)).map(|()| None)?
                }
                _ => change.create_relation(schema, ddl, prepared, parameters, output)?,
            }
        }
    };
    Ok(rows.map_or(Tag::Command(ddl.tag()), |rows| Tag::Rows("SELECT", rows)))
}

fn change_definitions<'a>(context: &'a Context<'a>, ddl: &Ddl, output: &mut Output) -> Result<()> {
    match ddl {
        Ddl::CreateSchema { name, if_not_exists, owner, elements, qualifiers } => {
            let created = create_schema(context, name.as_deref(), owner.as_ref()).and_then(|name| {
                match qualifiers.iter().find(|other| **other != name) {
                    Some(other) => bail!(
                        INVALID_SCHEMA_DEFINITION,
                        "CREATE specifies a schema ({other}) different from the one being created ({name})"
                    ),
                    None => create::fill_schema(context, &name, owner.as_ref(), elements),
                }
            });
            context.excuse(created, if_not_exists.then_some(SqlState::DUPLICATE_SCHEMA))
        }
        Ddl::CreateExtension(spec) => extension::create_extension(context, spec, 0),
        Ddl::DropExtension { names, if_exists, cascade } => names.iter().try_for_each(|name| {
            context.excuse(
                extension::drop_extension(context, name, *cascade),
                if_exists.then_some(SqlState::UNDEFINED_OBJECT),
            )
        }),
        Ddl::CommentOnExtension { name, text } => extension::comment_on_extension(context, name, text.as_deref()),
        Ddl::CreateIndex { concurrently: true, .. } if !context.attempt.is_autocommit() => {
            bail!(ACTIVE_SQL_TRANSACTION, "CREATE INDEX CONCURRENTLY cannot run inside a transaction block")
        }
        Ddl::CreateIndex { concurrently: true, name, if_not_exists, table, unique, spec }
            if let Some((mut change, table)) = concurrent::for_table(context, &table.name)? =>
        {
            let index = change.define_index(
                &table,
                name.as_deref(),
                if *unique { IndexRole::Unique } else { IndexRole::Plain },
                spec,
            );
            context.excuse(
                index.and_then(|index| change.build_concurrently(&table, index)),
                if_not_exists.then_some(SqlState::DUPLICATE_TABLE),
            )
        }
        Ddl::CreateIndex { name, if_not_exists, table, unique, spec, .. } => {
            let ((mut change, table), only) = (for_table(context, &table.name, Need::Ownership)?, table.only);
            let created = change
                .create_index(&table, name.as_deref(), *unique, spec)
                .and_then(|()| if only { Ok(()) } else { change.pass_down(&table) });
            context.excuse(created, if_not_exists.then_some(SqlState::DUPLICATE_TABLE))
        }
        Ddl::CreateComposite { name, fields } => composite::create_composite(context, name, fields),
        Ddl::CreateRoutine(spec) => routine::create_routine(context, spec),
        Ddl::CreateTrigger(spec) => trigger::create_trigger(context, spec),
        Ddl::CreateEnum { name, labels } => create_enum(context, name, labels),
        Ddl::DropAbsent { tag, name, if_exists, method } => {
            remove::drop_absent(context, tag, name, *if_exists, method.as_deref())
        }
        Ddl::CreateRule(spec) => rule::create_rule(context, spec),
        Ddl::CreateAuxiliary { name, if_not_exists, spec } => context.excuse(
            auxiliary::create_auxiliary(context, name, spec),
            if_not_exists.then_some(SqlState::DUPLICATE_OBJECT),
        ),
        Ddl::CreateRange { name, subtype, multirange } => {
            user_type::create_range(context, name, subtype, multirange.as_ref())
        }
        Ddl::CreateInternalType(name) => user_type::create_internal_type(context, name),
        Ddl::CreateLanguage { or_replace: false } => bail!(DUPLICATE_OBJECT, "language \"plpgsql\" already exists"),
        Ddl::CreateLanguage { .. } | Ddl::AlterLanguage if !context.guard().is_superuser()? => {
            bail!(INSUFFICIENT_PRIVILEGE, "must be owner of language plpgsql")
        }
        Ddl::CreateLanguage { .. } => Ok(()),
        Ddl::AlterLanguage => {
            context.notice(error!(WARNING, "the owner of built-in language \"plpgsql\" is not kept"));
            Ok(())
        }
        Ddl::AlterExtension { name, change } => extension::alter_extension(context, name, change),
        Ddl::CreateDomain { name, base, changes } => create_domain(context, name, base, changes),
        Ddl::Alter { kind, name, if_exists, change } => run_alter(context, kind, name, *if_exists, change),
        Ddl::Refresh { name, with_data } => refresh(context, name, *with_data, output),
        Ddl::Reindex { kind, name } => run_reindex(context, kind, name),
        Ddl::Drop { kind, names, if_exists, cascade } => drop_objects(context, kind, names, *if_exists, *cascade),
        Ddl::Truncate { tables, restart_identity, cascade } => {
            run_truncate(context, tables, *restart_identity, *cascade)
        }
        Ddl::Comment { kind, name, part, text } => set_comment(context, kind, name, part.as_ref(), text.as_deref()),
        _ => Err(Error::internal("a new relation has no schema")),
    }
}

pub(crate) fn lock_tables(context: &Context, names: &[Name], mode: Option<LockMode>, wait: LockWait) -> Result<Tag> {
    let Some(mode) = mode else {
        for name in names {
            if let Found::Stored(place, relation) = find_existing(context, name)? {
                context.guard().require(&place.version, &relation.object(), Privileges::SELECT)?;
            }
        }
        return Ok(Tag::Command("LOCK TABLE"));
    };
    context.start_writing("LOCK TABLE")?;
    for name in names {
        let (branch, relation) = locate(context, name, Need::AnyOf(Privileges::of_letters("wdD")))?;
        let (table, catalog) = (as_table(relation)?, context.names.catalog(&Version::Branch(branch))?);
        [&table]
            .into_iter()
            .chain(catalog.descendants_of(table.oid))
            .try_for_each(|each| context.transaction.lock_table(branch, each.oid, mode, wait).map(drop))?;
    }
    Ok(Tag::Command("LOCK TABLE"))
}

/// VACUUM and ANALYZE have nothing to do: old pages are collected, and tables sampled, without being asked.
pub(crate) fn maintain(context: &Context, names: &[Name]) -> Result<()> {
    names.iter().try_for_each(|name| find_existing(context, name).map(drop))
}

fn find_existing(context: &Context, name: &Name) -> Result<Found> {
    context.names.including_later(|| context.names.find(name, None)?.ok_or_else(|| name.undefined()))
}

/// Waits for any merge into the branch. Names are then looked up in the editor's definitions.
fn open_change<'a>(context: &'a Context<'a>, branch: BranchId) -> Result<Change<'a>> {
    let editor = context.editor(branch, LockMode::Shared)?;
    context.names.follow(&editor);
    Ok(Change { context, editor })
}

fn locate(context: &Context, name: &Name, need: Need) -> Result<(BranchId, Relation)> {
    let (place, relation) = match context.names.find(name, None)?.ok_or_else(|| name.undefined())? {
        Found::Stored(place, relation) => (place, relation),
        Found::System(view) => {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{}\" is a system catalog", view.name)
        }
    };
    let branch = context.guard().writable(&place.version)?;
    need.require(context.guard(), &place.version, &relation.object()).map(|()| (branch, relation))
}

fn for_relation<'a>(context: &'a Context<'a>, name: &Name, need: Need) -> Result<(Change<'a>, Relation)> {
    context.names.forget_catalogs();
    let change = open_change(context, locate(context, name, need)?.0)?;
    match locate(context, name, need)? {
        (branch, relation) if branch == change.editor.branch() => Ok((change, relation)),
        _ => Err(RetryReason::SchemaChanged.into()),
    }
}

/// Also keeps writers out of the table.
fn for_table<'a>(context: &'a Context<'a>, name: &Name, need: Need) -> Result<(Change<'a>, Arc<Table>)> {
    let (change, relation) = for_relation(context, name, need)?;
    let table = as_table(relation)?;
    if table.is_type {
        return Err(wrong_kind(&table.name, "table"));
    }
    change.editor.lock_table(table.oid).map(|()| (change, table))
}

/// The schema that a name leads to, whether or not anything has the name.
fn for_schema_of<'a>(context: &'a Context<'a>, name: &Name) -> Result<(Change<'a>, Oid)> {
    let place = context.names.place_for_new(name)?;
    let branch = context.guard().writable(&place.version)?;
    context.guard().require(&place.version, &Object::Schema(place.schema.clone()), Privileges::CREATE)?;
    let change = open_change(context, branch)?;
    if change.catalog().schema(place.schema.oid).is_none() {
        return Err(RetryReason::SchemaChanged.into());
    }
    Ok((change, place.schema.oid))
}

fn for_new<'a>(context: &'a Context<'a>, new: &New) -> Result<(Change<'a>, Oid)> {
    match &new.name.schema {
        _ if !is_temporary(new) => for_schema_of(context, &new.name),
        Some(schema) if !schema.starts_with(TEMPORARY_SCHEMA) => {
            bail!(INVALID_TABLE_DEFINITION, "cannot create temporary relation in non-temporary schema")
        }
        _ => for_schema_of(context, &Name { schema: Some(TEMPORARY_SCHEMA.into()), name: new.name.name.clone() }),
    }
}

/// What a statement asks of whoever runs it.
#[derive(Clone, Copy)]
enum Need {
    Ownership,
    /// Of the object or of its schema.
    OwnershipToDrop,
    AnyOf(Privileges),
}

impl Need {
    fn require(self, guard: &Guard, version: &Version, object: &Object) -> Result<()> {
        match (self, object.schema()) {
            (Need::AnyOf(privileges), _) => guard.require_any(version, object, privileges),
            (Need::OwnershipToDrop, Some(schema)) if guard.owns(version, schema)? => Ok(()),
            _ => guard.require_owner(version, object),
        }
    }
}

impl Change<'_> {
    fn catalog(&self) -> &Arc<Catalog> {
        self.editor.catalog()
    }

    fn version(&self) -> Version {
        Version::Branch(self.editor.branch())
    }

    fn is_temporary(&self) -> bool {
        self.context.guard().is_temporary(&self.version())
    }

    fn binder(&self) -> Binder<'_> {
        self.context.names.follow(&self.editor);
        self.context.binder("").with_types_of(if self.is_temporary() {
            self.context.names.home.clone()
        } else {
            self.version()
        })
    }

    /// An expression as the catalog keeps it.
    fn store(&self, sql: &str, definition: Definition) -> Result<StoredSql> {
        self.binder().store_expression(self.catalog(), sql, definition, Clock::Fold)
    }

    /// The text of an expression of `table`, in this catalog or in another.
    fn print(&self, sql: &StoredSql, catalog: &Catalog, table: &Table) -> Result<String> {
        let names = &self.context.names;
        let reaches_out = sql.references().any(|oid| catalog.owner_of(oid).is_none());
        let home = reaches_out.then(|| names.catalog(&names.home)).transpose()?;
        Ok(sql.print(SqlNames { home: home.as_deref(), ..SqlNames::of(catalog, Some(table)) }))
    }

    fn table(&self, oid: Oid) -> Result<Table> {
        Ok(Table::clone(self.catalog().table(oid)?))
    }

    /// Stores a new object, which the current role owns.
    fn add(&mut self, object: Object) -> Result<()> {
        if !self.is_temporary() {
            note_new(self.context, self.editor.branch(), &object, self.context.guard().role)?;
        }
        self.editor.put(object)
    }

    fn new_storage(&self) -> Result<StorageId> {
        self.editor.new_oid().map(|oid| StorageId(oid.0))
    }

    fn free_storage(&self, storage: StorageId) -> Result<()> {
        self.context.transaction.free_index(self.editor.branch(), storage)
    }

    /// Empties the table and its indexes.
    fn free_table(&self, table: &Table) -> Result<()> {
        self.free_table_for(Loss::Rows, table)
    }

    fn free_table_for(&self, loss: Loss, table: &Table) -> Result<()> {
        if !self.is_temporary() {
            keep_before_loss(self.context, self.editor.branch(), table, loss)?;
        }
        let mut secondary = table.indexes.iter().map(|index| index.storage).filter(|storage| *storage != table.storage);
        secondary.try_for_each(|storage| self.free_storage(storage))?;
        self.context.transaction.free_rows(self.editor.branch(), table)
    }

    fn rows(&self) -> Maintenance<'_> {
        let context = self.context;
        Maintenance {
            executor: Executor::without_query(context.transaction, &context.env, context),
            branch: self.editor.branch(),
            catalog: self.catalog(),
        }
    }

    /// In PostgreSQL a table has a type of its name, so no dump could hold both.
    fn require_free(&self, schema: Oid, name: &str) -> Result<()> {
        if self.catalog().relation_named(schema, name).is_some() {
            bail!(DUPLICATE_TABLE, "relation \"{name}\" already exists");
        }
        if self.catalog().type_named(schema, name).is_some() {
            bail!(DUPLICATE_OBJECT, "type \"{name}\" already exists");
        }
        Ok(())
    }

    /// The name that PostgreSQL would make up, such as `orders_customer_id_fkey`.
    fn default_name(&self, table: &Table, columns: &[&str], label: &str) -> String {
        let is_free =
            |name: &str| self.require_free(table.schema, name).is_ok() && table.constraint_named(name).is_none();
        made_up_name(&table.name, &columns.join("_"), label, is_free)
    }
}

pub(crate) fn made_up_name(first: &str, second: &str, label: &str, is_free: impl Fn(&str) -> bool) -> String {
    let candidate = |number: usize| {
        let label = if number == 0 { label.to_owned() } else { format!("{label}{number}") };
        let (mut first, mut second) = (first.to_owned(), second.to_owned());
        while first.len() + second.len() + label.len() + 1 + usize::from(!second.is_empty()) > MAX_IDENTIFIER_BYTES {
            if first.len() > second.len() { &mut first } else { &mut second }.pop();
        }
        if second.is_empty() { format!("{first}_{label}") } else { format!("{first}_{second}_{label}") }
    };
    (0..).map(candidate).find(|name| is_free(name)).unwrap_or_default()
}

/// A materialized view passes too.
fn as_table(relation: Relation) -> Result<Arc<Table>> {
    if let Relation::Table(table) = relation { Ok(table) } else { Err(wrong_kind(relation.name(), "table")) }
}

fn require_ordinary(table: &Table) -> Result<()> {
    if table.materializes.is_some() { Err(wrong_kind(&table.name, "table")) } else { Ok(()) }
}

fn wrong_kind(name: &str, kind: &str) -> Error {
    error!(WRONG_OBJECT_TYPE, "\"{name}\" is not {} {kind}", if kind == "index" { "an" } else { "a" })
}

fn position_of(table: &Table, column: &str) -> Result<usize> {
    table.position(column).ok_or_else(|| missing_column(&table.name, column))
}

fn missing_column(relation: &str, column: &str) -> Error {
    error!(UNDEFINED_COLUMN, "column \"{column}\" of relation \"{relation}\" does not exist")
}

fn require_storable(name: &str, ty: Type) -> Result<()> {
    match ty.base {
        _ if ty.collation == Collation::INDETERMINATE => {
            bail!(INDETERMINATE_COLLATION, "no collation was derived for column \"{name}\" with collatable type {ty}")
        }
        Base::Unknown | Base::Void | Base::Record | Base::Row(_) if ty.relation().is_none() => {
            bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" has pseudo-type {ty}")
        }
        _ if ty.is_array && ty.oid() == 0 => Err(Error::unsupported(format_args!("type {ty}"))),
        _ => Ok(()),
    }
}
