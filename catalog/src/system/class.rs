//! Relations and their columns, as `pg_class` and `pg_attribute` see them.

use std::sync::Arc;

use minuet_types::{Error, Result, interrupt, quote_ident};

use super::origin::Origin;
use super::{Context, SystemView, builtin, views};
use crate::access::{Privileges, Rights, SUPERUSER};
use crate::{
    Column, Index, KeySource, Name, Oid, Persistence, Relation, Sequence, SqlNames, StoredSql, Table, ViewOptions,
};

/// PostgreSQL's system views start at this oid. What lies below are tables there.
const FIRST_SYSTEM_VIEW: u32 = 12000;

#[derive(Clone)]
pub(super) enum Class<'a> {
    System(&'static SystemView),
    Stored(Origin<'a>, Relation),
}

impl<'a> Class<'a> {
    pub fn all(context: &'a Context<'a>) -> Result<Vec<Class<'a>>> {
        let mut all: Vec<_> = views::all()
            .filter(|view| context.focus.includes_built_in(view.oid, view.name))
            .map(Class::System)
            .collect();
        for origin in Origin::all(context)? {
            interrupt::poll()?;
            all.extend(origin.relations().into_iter().map(|relation| Class::Stored(origin.clone(), relation)));
        }
        Ok(all)
    }

    /// Those whose [`kind`](Self::kind) is one of these letters. A partitioned table counts as "r" too.
    pub fn of_kinds(context: &'a Context<'a>, kinds: &'a str) -> Result<impl Iterator<Item = Class<'a>>> {
        Ok(Class::all(context)?
            .into_iter()
            .filter(move |class| kinds.contains(class.kind()) || class.kind() == "p" && kinds.contains('r')))
    }

    pub fn with_oid(context: &'a Context<'a>, oid: u32) -> Result<Option<Class<'a>>> {
        if let Some(view) = views::all().find(|view| view.oid == oid) {
            return Ok(Some(Class::System(view)));
        }
        let Some((origin, oid)) = Origin::of_listed(context, oid)? else { return Ok(None) };
        Ok(origin.catalog.relation(oid).cloned().map(|relation| Class::Stored(origin, relation)))
    }

    pub fn named(context: &'a Context<'a>, name: &Name) -> Result<Option<Class<'a>>> {
        let find_in = |schema: &str| -> Result<Option<Class<'a>>> {
            if super::is_schema(schema) {
                return Ok(super::view(schema, &name.name).map(Class::System));
            }
            if context.names.usable_place(schema, name.schema.is_some(), None)?.is_none() {
                return Ok(None);
            }
            let Some((origin, schema)) = Origin::of_qualifier(context, schema)? else { return Ok(None) };
            let relation = origin.catalog.relation_named(schema.oid, &name.name).cloned();
            Ok(relation.map(|relation| Class::Stored(origin, relation)))
        };
        context.names.schemas_for(name, None).into_iter().find_map(|schema| find_in(schema).transpose()).transpose()
    }

    pub fn table(origin: &Origin<'a>, table: &Arc<Table>) -> Class<'a> {
        Class::Stored(origin.clone(), Relation::Table(table.clone()))
    }

    pub fn stored(self) -> Option<(Origin<'a>, Relation)> {
        if let Class::Stored(origin, relation) = self { Some((origin, relation)) } else { None }
    }

    pub fn as_table(&self) -> Option<&Table> {
        if let Class::Stored(_, Relation::Table(table)) = self { Some(table) } else { None }
    }

    pub fn as_index(&self) -> Option<&Index> {
        if let Class::Stored(_, Relation::Index(_, index)) = self { Some(index) } else { None }
    }

    /// `atttypid`.
    pub fn type_of(&self, column: &Column) -> u32 {
        match self {
            Class::System(_) => column.ty.oid(),
            Class::Stored(origin, _) => super::declared_oid(&origin.catalog, column.ty, column.domain),
        }
    }

    pub fn has_rules(&self) -> bool {
        matches!(self, Class::Stored(_, relation) if relation.object().triggers().iter().any(|each| each.rule.is_some()))
            && self.as_index().is_none()
    }

    pub fn oid(&self) -> Result<u32> {
        match self {
            Class::System(view) => Ok(view.oid),
            Class::Stored(origin, relation) => origin.listed(relation.oid()),
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Class::System(view) => view.name,
            Class::Stored(_, relation) => relation.name(),
        }
    }

    pub fn schema_oid(&self) -> Result<u32> {
        match self {
            Class::System(view) => Ok(builtin::schema_oid(view.schema).unwrap_or(builtin::PG_CATALOG)),
            Class::Stored(origin, relation) => origin.listed(relation.schema()),
        }
    }

    pub fn schema_name(&self) -> String {
        match self {
            Class::System(view) => view.schema.to_owned(),
            Class::Stored(origin, relation) => origin.schema_name(relation.schema()),
        }
    }

    /// `relkind`.
    pub fn kind(&self) -> &'static str {
        match self {
            Class::System(view) if view.oid < FIRST_SYSTEM_VIEW => "r",
            Class::Stored(_, Relation::Table(table)) if table.materializes.is_some() => "m",
            Class::Stored(_, Relation::Table(table)) if table.is_type => "c",
            Class::Stored(_, Relation::Table(table)) if table.is_partitioned() => "p",
            Class::Stored(_, Relation::Index(table, _)) if table.is_partitioned() => "I",
            Class::Stored(_, Relation::Table(_)) => "r",
            Class::Stored(_, Relation::Index(..)) => "i",
            Class::Stored(_, Relation::Sequence(_)) => "S",
            Class::System(_) | Class::Stored(_, Relation::View(_)) => "v",
        }
    }

    /// `reltype`.
    pub fn row_type_oid(&self) -> Result<u32> {
        let Class::Stored(origin, relation) = self else { return Ok(0) };
        Ok(origin.catalog.row_type(relation.oid())?.map_or(0, |row| row.oid.0))
    }

    /// `reloftype`.
    pub fn typed_by(&self) -> Result<u32> {
        match self {
            Class::Stored(origin, Relation::Table(table)) if let Some(ty) = table.of_type => {
                Ok(origin.catalog.row_type(ty)?.map_or(0, |row| row.oid.0))
            }
            _ => Ok(0),
        }
    }

    /// `relpersistence`.
    pub fn persistence(&self, context: &Context) -> &'static str {
        match self {
            Class::Stored(origin, _) if context.names.guard.is_temporary(&origin.version) => "t",
            Class::Stored(_, Relation::Table(table) | Relation::Index(table, _))
                if table.persistence == Persistence::Unlogged =>
            {
                "u"
            }
            _ => "p",
        }
    }

    /// An index has its table's owner, and no grants.
    pub fn rights(&self) -> Result<Rights> {
        match self {
            Class::System(_) => Ok(Rights::owned_by(SUPERUSER)),
            Class::Stored(origin, Relation::Index(table, _)) => Ok(Rights::owned_by(origin.rights(table.oid)?.owner)),
            Class::Stored(origin, relation) => origin.rights(relation.oid()),
        }
    }

    pub fn owner_name(&self, context: &Context) -> Result<String> {
        super::acl::role_name(context, self.rights()?.owner)
    }

    /// Whether the session has any privilege on it. The standard's views show no others.
    pub fn is_accessible(&self, context: &Context) -> Result<bool> {
        let guard = &context.names.guard;
        match self {
            Class::System(view) => Ok(!view.is_secret() || guard.is_superuser()?),
            Class::Stored(origin, relation) => {
                let (held, grantable) = guard.held_on(&origin.version, &relation.object())?;
                let on_columns =
                    |privilege| guard.require_on_columns(&origin.version, &relation.object(), privilege, &[]).is_ok();
                Ok(!(held | grantable).is_empty()
                    || Privileges::all_on("column").each().any(|(privilege, ..)| on_columns(privilege)))
            }
        }
    }

    pub fn is_partition(&self) -> bool {
        match self {
            Class::Stored(_, Relation::Index(table, index)) => table.inheritance.links.contains_key(&index.oid),
            _ => self.as_table().is_some_and(|table| table.partition_of().is_some()),
        }
    }

    pub fn has_children(&self) -> bool {
        match self {
            Class::Stored(origin, Relation::Index(table, index)) => {
                table.is_partitioned() && !origin.catalog.parts_of(table.oid, index.oid).is_empty()
            }
            Class::Stored(origin, relation) => origin.catalog.children_of(relation.oid()).next().is_some(),
            Class::System(_) => false,
        }
    }

    pub fn partition_bound(&self) -> Option<String> {
        if let Class::Stored(origin, Relation::Table(table)) = self {
            super::hierarchy::bound(&origin.catalog, table)
        } else {
            None
        }
    }

    pub fn view_options(&self) -> ViewOptions {
        if let Class::Stored(_, Relation::View(view)) = self { view.options } else { ViewOptions::default() }
    }

    /// How many parents give it this column, and whether it declares the column itself.
    pub fn column_inheritance(&self, column: &Column) -> (usize, bool) {
        let Class::Stored(origin, Relation::Table(table)) = self else { return (0, true) };
        let count = if column.dropped { 0 } else { origin.catalog.column_inheritance(table, &column.name) };
        (count, count == 0 || table.inheritance.local.contains(&column.id))
    }

    /// A view's columns are known by their positions.
    pub fn column_rights(&self, position: usize) -> Result<Rights> {
        let id = self.as_table().map_or(Oid(position as u32), |table| table.columns[position].id);
        self.rights().map(|rights| rights.of_column(id))
    }

    pub fn is_populated(&self) -> bool {
        self.as_table().and_then(|table| table.materializes.as_ref()).is_none_or(|view| view.is_populated)
    }

    pub fn has_indexes(&self) -> bool {
        self.as_table().is_some_and(|table| !table.indexes.is_empty())
    }

    /// PostgreSQL enforces foreign keys by triggers on both tables, and clients look for keys only where this is set.
    pub fn has_triggers(&self) -> bool {
        let Class::Stored(origin, Relation::Table(table)) = self else {
            return matches!(self, Class::Stored(_, Relation::View(view)) if view.triggers.iter().any(|each| each.rule.is_none()));
        };
        table.triggers.iter().any(|each| each.rule.is_none())
            || !table.foreign_keys.is_empty()
            || origin.catalog.references_to(table.oid).next().is_some()
    }

    pub fn is_writable(&self) -> bool {
        matches!(self, Class::Stored(origin, Relation::Table(_)) if origin.version.branch().is_some() && "rp".contains(self.kind()))
    }

    /// Whether its bare name finds it.
    pub fn is_visible(&self, context: &Context) -> Result<bool> {
        let found = Class::named(context, &Name::bare(self.name()))?;
        Ok(found.map(|class| class.oid()).transpose()? == Some(self.oid()?))
    }

    pub fn qualified_name(&self) -> String {
        format!("{}.{}", quote_ident(&self.schema_name()), quote_ident(self.name()))
    }

    /// Its name as `regclass` prints it: qualified only if need be.
    pub fn shortest_name(&self, context: &Context) -> Result<String> {
        Ok(if self.is_visible(context)? { quote_ident(self.name()) } else { self.qualified_name() })
    }

    /// Dropped columns too.
    pub fn columns(&self) -> Vec<Column> {
        let plain = |name: &str, ty, not_null| Column { not_null, ..Column::new(Oid(0), name, ty) };
        match self {
            Class::System(view) => view.columns.iter().map(|(name, ty)| plain(name, *ty, false)).collect(),
            Class::Stored(_, Relation::Table(table)) => table.columns.clone(),
            Class::Stored(origin, Relation::Index(table, index)) => index_columns(origin, table, index),
            Class::Stored(_, Relation::View(view)) => view.as_table().columns,
            Class::Stored(_, Relation::Sequence(_)) => {
                super::SEQUENCE_COLUMNS.map(|(name, ty)| plain(name, ty, true)).into()
            }
        }
    }

    pub fn attributes(self) -> impl Iterator<Item = Attribute<'a>> {
        let columns = self.columns().into_iter().enumerate();
        columns.map(move |(position, column)| Attribute { class: self.clone(), position, column })
    }
}

fn index_columns(origin: &Origin, table: &Table, index: &Index) -> Vec<Column> {
    let keys = index.key_sources(table).map(|(source, ty)| match source {
        KeySource::Column(name) => Column::new(Oid(0), name, ty),
        KeySource::Expression(sql) => {
            let sql = sql.print(SqlNames::of(&origin.catalog, Some(table)));
            Column::new(Oid(0), super::spelling::called_function(&sql).unwrap_or("expr"), ty)
        }
    });
    let included = index.included.iter().map(|at| &table.columns[*at]);
    keys.chain(included.map(|column| Column::new(Oid(0), &column.name, column.ty))).collect()
}

pub(super) struct Attribute<'a> {
    pub class: Class<'a>,
    pub position: usize,
    pub column: Column,
}

impl<'a> Attribute<'a> {
    /// Its default or its generation expression.
    pub fn print(&self, sql: &StoredSql) -> Result<String> {
        match &self.class {
            Class::Stored(origin, _) => origin.print(sql, self.class.as_table()),
            Class::System(_) => Err(Error::internal("a system view has no defaults")),
        }
    }

    /// The sequence that its default or its identity draws on.
    pub fn sequence(&self) -> Option<Class<'a>> {
        let Class::Stored(origin, _) = &self.class else { return None };
        let sequence = origin.catalog.relation(self.column.default.as_ref()?.sequence()?)?;
        Some(Class::Stored(origin.clone(), sequence.clone()))
    }
}

/// `attnum`, which counts from 1.
pub(super) fn attribute_number(position: usize) -> i64 {
    position as i64 + 1
}

pub(super) fn sequences<'a>(context: &'a Context<'a>) -> Result<Vec<(Origin<'a>, Arc<Sequence>)>> {
    let mut all = Vec::new();
    for origin in Origin::all(context)? {
        interrupt::poll()?;
        let sequences = origin.objects().into_iter().filter_map(|object| origin.catalog.sequence(object.oid()));
        all.extend(sequences.map(|sequence| (origin.clone(), sequence.clone())));
    }
    Ok(all)
}
