//! New schemas and tables.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{
    Check, Column, ColumnDefault, Comments, Found, Index, IndexRole, IndexState, Name, Object, Oid, OnCommit,
    Persistence, Piece, Relation, Schema, StoredSql, Table, Tuning, Version, system,
};
use minuet_planner::Query;
use minuet_planner::bind::Definition;
use minuet_planner::syntax::{
    ColumnSpec, Constraint, ConstraintKind, Ddl, New, Placement, RoleSpec, TableElement, TypeName, ast,
};
use minuet_storage::BranchId;
use minuet_types::{Error, Result, Type, Value, bail, error};

use super::{Change, as_table, open_change, wrong_kind};
use crate::client::Tag;
use crate::context::Context;
use crate::data::{optimize, prepare_to_run, run_query};
use crate::output::Output;
use crate::ownership::{assumable_role, note_new};
use crate::prepared::Prepared;

/// The branch and plain name of a schema that may be written `"b/sales"`.
fn schema_branch<'n>(context: &Context, name: &'n str) -> Result<(BranchId, &'n str)> {
    let Some((version, schema)) = name.split_once('/') else {
        return Ok((context.guard().writable(&context.names.home)?, name));
    };
    let version = context.names.version_named(version).filter(|_| !schema.is_empty() && !schema.contains('/'));
    Ok((context.guard().writable(&version.ok_or_else(|| invalid_schema_name(name))?)?, schema))
}

pub(super) fn create_schema<'a>(
    context: &'a Context<'a>,
    name: Option<&str>,
    owner: Option<&RoleSpec>,
) -> Result<String> {
    let owner = assumable_role(context, owner.unwrap_or(&RoleSpec::Current))?;
    let written = name.unwrap_or(&owner.name);
    let (branch, name) = schema_branch(context, written)?;
    context.guard().require_on_database(Privileges::CREATE)?;
    let mut change = open_change(context, branch)?;
    change.require_free_schema(name)?;
    let schema = Schema {
        oid: change.editor.new_oid()?,
        name: name.to_owned(),
        comments: Comments::new(),
        extensions: Vec::new(),
    };
    let schema = Object::Schema(Arc::new(schema));
    note_new(context, branch, &schema, owner.oid)?;
    change.editor.put(schema).map(|()| written.to_owned())
}

/// Runs the statements that follow CREATE SCHEMA.
pub(super) fn fill_schema(context: &Context, name: &str, owner: Option<&RoleSpec>, elements: &[String]) -> Result<()> {
    if elements.is_empty() {
        return Ok(());
    }
    let role = owner.map(|owner| assumable_role(context, owner)).transpose()?;
    let set_role = |name: &str| format!("SET LOCAL role = {}", minuet_types::quote_literal(name));
    let before = context.state.settings.borrow().current.get("role")?.1.to_owned();
    let script = role
        .iter()
        .map(|role| set_role(&role.name))
        .chain(elements.iter().cloned())
        .chain(role.iter().map(|_| set_role(&before)));
    let script = Vec::from_iter(script).join(";\n");
    let path = [name]
        .into_iter()
        .chain(context.settings.binding.search_path.iter().map(String::as_str))
        .map(minuet_types::quote_ident);
    context.routines.run_script(context, &script, &Vec::from_iter(path).join(", "))
}

fn invalid_schema_name(name: &str) -> Error {
    error!(INVALID_NAME, "invalid schema name \"{name}\"").with_hint("A slash separates a branch from its schema.")
}

pub(crate) const SHARED_NAMES: &str = "Branches, snapshots and schemas share one namespace.";

impl Change<'_> {
    pub(super) fn require_free_schema(&self, name: &str) -> Result<()> {
        if name.contains('/') {
            return Err(invalid_schema_name(name));
        }
        if name.starts_with("pg_") {
            return Err(error!(RESERVED_NAME, "unacceptable schema name \"{name}\"")
                .with_detail("The prefix \"pg_\" is reserved for system schemas."));
        }
        if system::is_schema(name) || self.catalog().schema_named(name).is_some() {
            bail!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists");
        }
        // Every database has a branch `main`, and dumps have schemas of that name. The schema hides the branch.
        self.context
            .names
            .version_named(name)
            .filter(|_| name != "main")
            .map_or(Ok(()), |holder| Err(name_taken(name, &holder, "schema")))
    }

    /// Returns how many rows it filled the relation with, if the statement fills it.
    pub(super) fn create_relation(
        mut self,
        schema: Oid,
        ddl: &Ddl,
        prepared: &Prepared,
        parameters: &[Value],
        output: &mut Output,
    ) -> Result<Option<u64>> {
        match ddl {
            Ddl::CreateTable { new, elements, constraints, placement } => {
                self.create_table(schema, new, elements, constraints, placement)?
            }
            Ddl::CreateTableAs { new, columns, query, with_data } => {
                let source = prepared.binder(self.context).select_statement(query)?;
                let table = self.table_for(schema, new, columns, &source)?;
                return with_data.then(|| self.fill(&table, source, parameters, output)).transpose();
            }
            Ddl::CreateTableAsPrepared { new, columns, statement, arguments, with_data } => {
                let (ast::Statement::Query(query), types) = self.context.routines.prepared_statement(statement)? else {
                    bail!(WRONG_OBJECT_TYPE, "prepared statement is not a SELECT")
                };
                if arguments.len() != types.len() {
                    bail!(SYNTAX_ERROR, "wrong number of parameters for prepared statement \"{statement}\"");
                }
                let values = arguments
                    .iter()
                    .zip(&*types)
                    .map(|(value, ty)| self.context.binder("").constant(value, *ty, "EXECUTE"))
                    .collect::<Result<Vec<_>>>()?;
                let source = self.context.binder("").with_parameters(types.to_vec(), false).select_statement(&query)?;
                let table = self.table_for(schema, new, columns, &source)?;
                return with_data.then(|| self.fill(&table, source, &values, output)).transpose();
            }
            Ddl::CreateMaterializedView { new, columns, query, with_data } => {
                return self.create_materialized_view(schema, new, columns, query, *with_data, output);
            }
            Ddl::CreateView { new, columns, query, options, .. } => {
                self.create_view(schema, &new.name.name, columns, query, *options)?
            }
            Ddl::CreateSequence { new, options } => {
                self.create_sequence(schema, new.name.name.clone(), options, None)?;
            }
            _ => return Err(Error::internal("the statement makes no relation")),
        }
        Ok(None)
    }

    /// Adds a table with the query's columns.
    fn table_for(&mut self, schema: Oid, new: &New, names: &[String], source: &Query) -> Result<Arc<Table>> {
        let fields = source.result.iter().flatten().map(|(field, _)| (field.name.clone(), field.ty)).collect();
        let table = self.table_of(schema, new, renamed(fields, names)?)?;
        self.add(Object::Table(table.clone())).map(|()| table)
    }

    pub(super) fn empty_table(&self, schema: Oid, new: &New) -> Result<Table> {
        let (oid, name, storage) = (self.editor.new_oid()?, new.name.name.clone(), self.new_storage()?);
        self.editor.lock_table(oid)?;
        let persistence = match new.persistence {
            Persistence::Permanent | Persistence::Unlogged if self.is_temporary() => {
                Persistence::Temporary(OnCommit::PreserveRows)
            }
            given => given,
        };
        Ok(Table { persistence, tuning: Tuning::of(&new.parameters), ..Table::new(oid, schema, &name, storage) })
    }

    pub(super) fn table_of(&mut self, schema: Oid, new: &New, columns: Vec<(String, Type)>) -> Result<Arc<Table>> {
        let mut table = self.empty_table(schema, new)?;
        for (name, ty) in columns {
            self.append_column(
                &mut table,
                &ColumnSpec {
                    name,
                    ty: TypeName::Known(ty),
                    not_null: false,
                    default: None,
                    tuning: Tuning::default(),
                },
            )?;
        }
        Ok(Arc::new(table))
    }

    pub(super) fn fill(
        &self,
        table: &Arc<Table>,
        source: Query,
        parameters: &[Value],
        output: &mut Output,
    ) -> Result<u64> {
        let (context, mut binder) = (self.context, self.binder());
        let target = binder.target(self.editor.branch(), self.catalog(), table)?;
        let (query, route) = optimize(context, &binder.insert_into(target, source)?, parameters)?;
        prepare_to_run(context, &query, route, true, &Arc::new(context.names.take_dependencies()))?;
        Ok(if let Tag::Rows(_, rows) = run_query(context, &query, parameters, output)? { rows } else { 0 })
    }

    fn create_table(
        &mut self,
        schema: Oid,
        new: &New,
        elements: &[TableElement],
        constraints: &[Constraint],
        placement: &Placement,
    ) -> Result<()> {
        let mut table = self.empty_table(schema, new)?;
        for parent in &placement.parents {
            let parent = self.relative(parent)?;
            match &placement.bound {
                Some(bound) => table.inheritance.bound = Some(self.partition_bound(&parent, &table.name, bound)?),
                None if placement.key.is_some() => {
                    bail!(WRONG_OBJECT_TYPE, "cannot create partitioned table as inheritance child")
                }
                None => super::inherit::require_plain_inheritance(&parent)?,
            }
            self.inherit_columns(&mut table, &parent)?;
        }
        if let Some(name) = &placement.of_type {
            self.take_columns_of_type(&mut table, name)?;
        }
        let mut inherited: Vec<String> = table.columns.iter().map(|column| column.name.clone()).collect();
        for element in elements {
            match element {
                TableElement::Column(column)
                    if inherited.extract_if(.., |name| *name == column.name).next().is_some() =>
                {
                    self.merge_column(&mut table, column)?
                }
                TableElement::NotNull(name) => {
                    let position = super::position_of(&table, name)?;
                    table.columns[position].not_null = true;
                }
                TableElement::Column(column) if table.of_type.is_some() && table.position(&column.name).is_some() => {
                    bail!(DUPLICATE_COLUMN, "column \"{}\" specified more than once", column.name)
                }
                TableElement::Column(column) if placement.bound.is_some() || table.of_type.is_some() => {
                    return Err(super::missing_column(&table.name, &column.name));
                }
                TableElement::Column(column) => self.append_column(&mut table, column)?,
                TableElement::Like { table: model, including } => self.append_like(&mut table, model, including)?,
            }
        }
        (0..table.columns.len()).try_for_each(|position| self.store_generation(&mut table, position))?;
        table.inheritance.key =
            placement.key.as_ref().map(|(strategy, parts)| self.partition_key(&table, *strategy, parts)).transpose()?;
        self.verify_expressions(&table)?;
        let oid = table.oid;
        self.add(Object::Table(Arc::new(table)))?;
        self.join_parents(oid)?;
        // A foreign key may point to a key that is declared after it.
        let (foreign, others): (Vec<_>, Vec<_>) =
            constraints.iter().partition(|constraint| matches!(constraint.kind, ConstraintKind::ForeignKey(_)));
        others.into_iter().chain(foreign).try_for_each(|constraint| self.add_constraint(oid, constraint))
    }

    fn append_like(&mut self, table: &mut Table, model: &Name, including: &[&str]) -> Result<()> {
        let Found::Stored(place, relation) = self.context.names.find(model, None)?.ok_or_else(|| model.undefined())?
        else {
            return Err(wrong_kind(&model.name, "table"));
        };
        self.context.guard().require(&place.version, &relation.object(), Privileges::SELECT)?;
        let model = if let Relation::View(view) = &relation { Arc::new(view.as_table()) } else { as_table(relation)? };
        let includes = |option| including.contains(&option);
        // An expression is copied as text, since the new table's columns have ids of their own.
        let text = |change: &Self, sql: &StoredSql| match sql.pieces().contains(&Piece::Row) {
            true => Err(error!(FEATURE_NOT_SUPPORTED, "cannot convert whole-row table reference")),
            false => change.print(sql, &place.catalog, &model),
        };
        let mut positions = vec![0; model.columns.len()];
        for (old, column) in model.live_columns() {
            positions[old] = table.columns.len();
            let spec = ColumnSpec {
                name: column.name.clone(),
                ty: TypeName::Known(column.ty),
                not_null: column.not_null,
                default: None,
                tuning: Tuning::default(),
            };
            self.append_column(table, &spec)?;
            let definition = Definition::Default(&column.name, column.ty);
            let default = match (
                &column.default,
                column.default.as_ref().and_then(|default| place.catalog.object(default.sequence()?)),
            ) {
                (Some(ColumnDefault::Identity { always, .. }), Some(Object::Sequence(model)))
                    if includes("identity") =>
                {
                    let options = super::sequence::spec_of(model);
                    Some(ColumnDefault::Identity {
                        sequence: self.column_sequence(table, positions[old], &options)?,
                        always: *always,
                    })
                }
                (Some(ColumnDefault::Identity { .. }), _) => None,
                (Some(ColumnDefault::Generated(sql)), _) if includes("generated") => {
                    Some(ColumnDefault::Generated(StoredSql::text(text(self, sql)?)))
                }
                (Some(ColumnDefault::Generated(_)), _) => None,
                (Some(ColumnDefault::Expression(sql)), _) if includes("defaults") => {
                    Some(ColumnDefault::Expression(self.store(&text(self, sql)?, definition)?))
                }
                (Some(ColumnDefault::Sequence(_)), Some(sequence))
                    if includes("defaults") && place.version != self.version() =>
                {
                    let schema = place
                        .catalog
                        .schema(sequence.schema().unwrap_or(model.schema))
                        .map_or("", |schema| &schema.name);
                    let name =
                        format!("{}.{}", minuet_types::quote_ident(schema), minuet_types::quote_ident(sequence.name()));
                    let call = format!("nextval({})", minuet_types::quote_literal(&name));
                    Some(ColumnDefault::Expression(self.store(&call, definition)?))
                }
                (default, _) => default.clone().filter(|_| includes("defaults")),
            };
            let own = &mut table.columns[positions[old]];
            let (storage, compression) = (
                column.tuning.storage.filter(|_| includes("storage")),
                column.tuning.compression.filter(|_| includes("compression")),
            );
            *own = Column {
                default,
                domain: column.domain,
                tuning: Tuning { storage, compression, ..Tuning::default() },
                ..own.clone()
            };
            let comment = model.comments.get(&column.id.0).filter(|_| includes("comments"));
            table.comments.extend(comment.map(|text| (own.id.0, text.clone())));
        }
        let moved = |columns: &[usize]| columns.iter().map(|old| positions[*old]).collect::<Vec<_>>();
        for check in model.checks.iter().filter(|_| includes("constraints")) {
            let expression = self.store(&text(self, &check.expression)?, Definition::Check(table))?;
            let (oid, columns) = (self.editor.new_oid()?, moved(&check.columns));
            table.checks.push(Check { oid, expression, columns, ..check.clone() });
        }
        for index in model.indexes.iter().filter(|_| includes("indexes")) {
            let is_primary = index.role == IndexRole::PrimaryKey;
            if is_primary && table.primary_key().is_some() {
                return Err(super::constraint::second_primary_key(table));
            }
            let (oid, storage) = (self.editor.new_oid()?, if is_primary { table.storage } else { self.new_storage()? });
            let mut own = Index {
                oid,
                storage,
                reads: moved(&index.reads),
                included: moved(&index.included),
                state: IndexState::Valid,
                tuning: Tuning::of(&index.tuning.parameters),
                ..Index::clone(index)
            };
            for sql in own.sql_mut() {
                *sql = self.store(&text(self, sql)?, Definition::IndexPart(table))?;
            }
            own.keys.iter_mut().flat_map(|key| &mut key.column).for_each(|column| *column = positions[*column]);
            let names: Vec<&str> =
                own.keys.iter().map(|key| key.column.map_or("expr", |at| &table.columns[at].name)).collect();
            own.name = self.index_name(table, own.role, &names);
            table.indexes.push(Arc::new(own));
        }
        Ok(())
    }
}

/// The columns of a query under the names that the statement lists, as far as it lists any.
pub(super) fn renamed(mut columns: Vec<(String, Type)>, names: &[String]) -> Result<Vec<(String, Type)>> {
    if names.len() > columns.len() {
        bail!(SYNTAX_ERROR, "too many column names were specified");
    }
    columns.iter_mut().zip(names).for_each(|((column, _), name)| column.clone_from(name));
    match columns.iter().enumerate().find(|(at, (name, _))| columns[..*at].iter().any(|(other, _)| other == name)) {
        Some((_, (twice, _))) => bail!(DUPLICATE_COLUMN, "column \"{twice}\" specified more than once"),
        None => Ok(columns),
    }
}

/// The error for a new `kind` of object whose name a branch or snapshot has.
pub(crate) fn name_taken(name: &str, holder: &Version, kind: &str) -> Error {
    match if holder.branch().is_some() { "branch" } else { "snapshot" } {
        held if held == kind => error!(DUPLICATE_OBJECT, "{held} \"{name}\" already exists"),
        held => error!(DUPLICATE_SCHEMA, "{held} \"{name}\" already exists").with_hint(SHARED_NAMES),
    }
}
