//! The names that an expression can see.

use std::sync::Arc;

use minuet_catalog::{Catalog, Object, Oid, Table, Version};
use minuet_types::{Result, Type, bail, error};

use super::Binder;
use super::columns::NamedColumns;
use super::window::NamedWindows;
use crate::{AggregateCall, ColumnId, Expr, SetCall, Window};

pub(super) const TABLE_OID: &str = "tableoid";

/// One item of FROM.
#[derive(Clone)]
pub(super) struct Source {
    pub name: String,
    /// Tells apart tables of one name, as in `public.orders JOIN b.orders`. None once it has an alias.
    pub schema: Option<String>,
    pub columns: NamedColumns,
    /// A system view's `tableoid`, which `*` leaves out.
    pub table_oid: Option<ColumnId>,
    pub stored: Option<Stored>,
    /// The tables whose rows FOR UPDATE locks.
    pub lockable: Vec<Stored>,
    /// The named type of its whole row, if it has one.
    pub row_type: Option<Type>,
    /// Whether an outer join can stand nulls in for its row.
    pub may_be_padded: bool,
}

#[derive(Clone)]
pub(super) struct Stored {
    pub version: Version,
    pub catalog: Arc<Catalog>,
    pub table: Arc<Table>,
    /// By position, dropped columns too.
    pub columns: Vec<ColumnId>,
    pub row_key: ColumnId,
    /// In RETURNING: whether ON CONFLICT updated the row.
    pub was_updated: Option<ColumnId>,
    /// The role that reads it, which in a view is the view's owner.
    pub reader: Oid,
    /// The views that it is read through, each with its own reader.
    pub views: Vec<(Version, Object, Oid)>,
}

#[derive(Clone, Default)]
pub(super) struct Scope {
    pub sources: Vec<Source>,
    /// What `*` and unqualified names mean.
    pub columns: NamedColumns,
}

impl Scope {
    pub fn of(source: Source) -> Scope {
        Scope { columns: source.columns.clone(), sources: vec![source] }
    }

    pub fn add(&mut self, other: Scope) -> Result<()> {
        for added in &other.sources {
            let differs =
                |known: &Source| known.schema.is_some() && added.schema.is_some() && known.schema != added.schema;
            if self.sources.iter().any(|known| known.name == added.name && !differs(known)) {
                bail!(DUPLICATE_ALIAS, "table name \"{}\" specified more than once", added.name);
            }
        }
        self.sources.extend(other.sources);
        self.columns.extend(other.columns);
        Ok(())
    }

    fn column(&self, name: &str) -> Result<Option<ColumnId>> {
        let found = find_column(&self.columns, name)?;
        if found.is_some() || name != TABLE_OID {
            return Ok(found);
        }
        let hidden = self.sources.iter().filter_map(|source| Some((name.to_owned(), source.table_oid?)));
        find_column(&hidden.collect::<Vec<_>>(), name)
    }

    fn source(&self, qualifier: &[String]) -> Result<Option<&Source>> {
        let Some((name, schema)) = qualifier.split_last() else { return Ok(None) };
        let matches =
            |source: &&Source| source.name == *name && schema.last().is_none_or(|s| source.schema.as_ref() == Some(s));
        let mut found = self.sources.iter().filter(matches);
        match (found.next(), found.next()) {
            (_, Some(_)) => bail!(AMBIGUOUS_ALIAS, "table reference \"{name}\" is ambiguous"),
            (source, None) => Ok(source),
        }
    }
}

pub(super) fn find_column(columns: &[(String, ColumnId)], name: &str) -> Result<Option<ColumnId>> {
    let mut found = columns.iter().filter(|(candidate, _)| candidate == name);
    match (found.next(), found.next()) {
        (_, Some(_)) => bail!(AMBIGUOUS_COLUMN, "column reference \"{name}\" is ambiguous"),
        (column, None) => Ok(column.map(|(_, column)| *column)),
    }
}

/// Where an expression stands, and so what it may hold.
#[derive(Clone, Copy)]
pub(super) struct Clause {
    pub name: &'static str,
    pub aggregates: bool,
    pub windows: bool,
    pub sets: bool,
    pub subqueries: bool,
}

impl Clause {
    pub const SELECT: Clause = Clause { name: "SELECT", aggregates: true, windows: true, sets: true, subqueries: true };

    pub const fn plain(name: &'static str) -> Clause {
        Clause { name, aggregates: false, windows: false, sets: false, subqueries: true }
    }
}

/// One query among those that enclose an expression, and the calls found in it so far.
pub(super) struct Level {
    pub scope: Scope,
    pub clause: Clause,
    pub aggregates: Vec<AggregateCall>,
    /// Whether anything but keys and aggregates makes it one that is grouped.
    pub is_grouped: bool,
    /// The calls of GROUPING, with their arguments.
    pub groupings: Vec<(ColumnId, Vec<Expr>)>,
    pub windows: Vec<Window>,
    pub set_calls: Vec<SetCall>,
    /// For each subquery that a left join pads: its columns, and one that is null only in the padding.
    pub paddings: Vec<(Vec<ColumnId>, ColumnId)>,
    /// The results of the functions in FROM that give one value, which their alias means too.
    pub lone_values: Vec<ColumnId>,
    pub named_windows: NamedWindows,
}

impl Level {
    fn new(scope: Scope, clause: Clause) -> Level {
        let (aggregates, is_grouped, groupings, windows, set_calls, paddings, lone_values, named_windows) =
            Default::default();
        Level {
            scope,
            clause,
            aggregates,
            is_grouped,
            groupings,
            windows,
            set_calls,
            paddings,
            lone_values,
            named_windows,
        }
    }

    /// Whether any of the columns is one of its FROM items' or of its aggregates.
    fn provides_any(&self, columns: &[ColumnId]) -> bool {
        let named = self.scope.columns.iter().chain(self.scope.sources.iter().flat_map(|source| &source.columns));
        let hidden = self.scope.sources.iter().filter_map(|source| source.table_oid);
        let aggregates = self.aggregates.iter().map(|call| call.column);
        named.map(|(_, column)| *column).chain(hidden).chain(aggregates).any(|column| columns.contains(&column))
    }
}

/// The queries that enclose an expression, outermost first.
#[derive(Default)]
pub(super) struct Scopes {
    levels: Vec<Level>,
}

impl Scopes {
    pub fn depth(&self) -> usize {
        self.levels.len()
    }

    /// The innermost query. Every expression is bound inside [`Binder::in_level`].
    pub fn level(&mut self) -> &mut Level {
        let innermost = self.levels.len() - 1;
        &mut self.levels[innermost]
    }

    /// The innermost query that provides any of the columns, or else the innermost of all.
    pub fn level_providing(&mut self, columns: &[ColumnId]) -> &mut Level {
        let found = self.levels.iter().rposition(|level| level.provides_any(columns));
        let position = found.unwrap_or(self.levels.len() - 1);
        &mut self.levels[position]
    }

    /// Takes away all but the outermost `depth` queries, until [`Self::restore`].
    pub fn hide_below(&mut self, depth: usize) -> Scopes {
        Scopes { levels: self.levels.split_off(depth) }
    }

    pub fn restore(&mut self, hidden: Scopes) {
        self.levels.extend(hidden.levels);
    }

    pub fn source(&self, qualifier: &[String]) -> Result<&Source> {
        let found = self.levels.iter().rev().find_map(|level| level.scope.source(qualifier).transpose());
        found.unwrap_or_else(|| {
            let name = qualifier.last().map_or("", String::as_str);
            Err(error!(UNDEFINED_TABLE, "missing FROM-clause entry for table \"{name}\""))
        })
    }

    /// None if the name is not a column's but a FROM item's, and so means its whole row.
    pub fn column(&self, parts: &[String]) -> Result<Option<ColumnId>> {
        let Some((name, qualifier)) = parts.split_last() else { bail!(SYNTAX_ERROR, "empty column reference") };
        if let Some(table) = qualifier.last() {
            let source = self.source(qualifier)?;
            let column = find_column(&source.columns, name)?.or(source.table_oid.filter(|_| name == TABLE_OID));
            return column.map(Some).ok_or_else(|| error!(UNDEFINED_COLUMN, "column {table}.{name} does not exist"));
        }
        match self.levels.iter().rev().find_map(|level| level.scope.column(name).transpose()) {
            Some(column) => column.map(Some),
            None if self.source(parts).is_ok() => Ok(None),
            None => bail!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"),
        }
    }

    /// The table that a system column of this qualifier belongs to, if there is just one.
    pub fn stored_row(&self, qualifier: &[String], name: &str) -> Result<Option<&Stored>> {
        if !qualifier.is_empty() {
            return Ok(self.source(qualifier)?.stored.as_ref());
        }
        for level in self.levels.iter().rev() {
            let mut tables = level.scope.sources.iter().filter_map(|source| source.stored.as_ref());
            match (tables.next(), tables.next()) {
                (_, Some(_)) => bail!(AMBIGUOUS_COLUMN, "column reference \"{name}\" is ambiguous"),
                (Some(only), None) => return Ok(Some(only)),
                (None, None) => {}
            }
        }
        Ok(None)
    }

    /// See [`Level::lone_values`].
    pub fn is_lone_value(&self, column: ColumnId) -> bool {
        self.levels.iter().any(|level| level.lone_values.contains(&column))
    }

    /// A column that is null only where an outer join has padded the source's row.
    pub fn padding_marker(&self, source: &Source) -> Option<ColumnId> {
        let ids = || source.columns.iter().map(|(_, column)| column);
        let mut paddings = self.levels.iter().flat_map(|level| &level.paddings);
        let padding = paddings.find(|(columns, _)| !columns.is_empty() && columns.iter().eq(ids()));
        source.stored.as_ref().map(|stored| stored.row_key).or(padding.map(|(_, marker)| *marker))
    }
}

impl Binder<'_> {
    pub(super) fn in_level<T>(
        &mut self,
        scope: Scope,
        clause: Clause,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.scopes.levels.push(Level::new(scope, clause));
        let result = bind(self);
        self.scopes.levels.pop();
        result
    }

    pub(super) fn in_clause<T>(&mut self, clause: Clause, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.scopes.level().clause, clause);
        let result = bind(self);
        self.scopes.level().clause = outer;
        result
    }

    pub(super) fn in_scope<T>(&mut self, scope: Scope, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.scopes.level().scope, scope);
        let result = bind(self);
        self.scopes.level().scope = outer;
        result
    }
}
