//! What the catalog stores. These types are written to the tree as JSON: a new field needs a default.

use std::sync::Arc;

use minuet_types::Type;
use serde::{Deserialize, Serialize};

/// Names an object for good: unique in the store, and the same on every branch that inherits the object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Oid(pub u32);

/// The key prefix under which a table's rows or an index's entries lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StorageId(pub u32);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Object {
    Schema(Arc<Schema>),
    Table(Arc<Table>),
    View(Arc<View>),
    Sequence(Arc<Sequence>),
}

impl Object {
    pub fn oid(&self) -> Oid {
        match self {
            Object::Schema(schema) => schema.oid,
            Object::Table(table) => table.oid,
            Object::View(view) => view.oid,
            Object::Sequence(sequence) => sequence.oid,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schema {
    pub oid: Oid,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub storage: StorageId,
    /// Dropped columns keep their place, so that no row is rewritten.
    pub columns: Vec<Column>,
    /// The primary key, if any, is among them and shares the table's storage.
    pub indexes: Vec<Arc<Index>>,
    pub foreign_keys: Vec<ForeignKey>,
    pub checks: Vec<Check>,
}

impl Table {
    pub fn primary_key(&self) -> Option<&Arc<Index>> {
        self.indexes.iter().find(|index| index.role == IndexRole::PrimaryKey)
    }

    /// The columns that users see, with their positions.
    pub fn live_columns(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.columns.iter().enumerate().filter(|(_, column)| !column.dropped)
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.live_columns().find(|(_, column)| column.name == name).map(|(position, _)| position)
    }

    /// The unique index on exactly these columns, in any order.
    pub fn unique_index_on(&self, columns: &[usize]) -> Option<&Arc<Index>> {
        self.indexes.iter().find(|index| {
            index.is_unique() && index.keys.len() == columns.len() && index.columns().all(|c| columns.contains(&c))
        })
    }

    pub fn column_names(&self, positions: impl IntoIterator<Item = usize>) -> Vec<&str> {
        positions.into_iter().map(|position| self.columns[position].name.as_str()).collect()
    }

    pub fn has_constraint(&self, name: &str) -> bool {
        self.indexes.iter().any(|index| index.is_constraint() && index.name == name)
            || self.foreign_keys.iter().any(|key| key.name == name)
            || self.checks.iter().any(|check| check.name == name)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    /// Tells it from other columns across renames and merges, which can change its name and its position.
    pub id: Oid,
    pub name: String,
    pub ty: Type,
    pub not_null: bool,
    pub default: Option<ColumnDefault>,
    /// The encoded value of this column in rows written before it was added; none means null.
    pub backfill: Option<Vec<u8>>,
    pub dropped: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ColumnDefault {
    /// SQL text.
    Expression(String),
    /// `nextval` of a sequence, as `serial` makes.
    Sequence(Oid),
    Identity {
        sequence: Oid,
        always: bool,
    },
}

impl ColumnDefault {
    pub fn sequence(&self) -> Option<Oid> {
        match self {
            ColumnDefault::Expression(_) => None,
            ColumnDefault::Sequence(sequence) | ColumnDefault::Identity { sequence, .. } => Some(*sequence),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    pub oid: Oid,
    pub name: String,
    pub role: IndexRole,
    pub storage: StorageId,
    pub keys: Vec<IndexKey>,
}

impl Index {
    pub fn is_unique(&self) -> bool {
        self.role != IndexRole::Plain
    }

    pub fn is_constraint(&self) -> bool {
        matches!(self.role, IndexRole::PrimaryKey | IndexRole::UniqueConstraint)
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.keys.iter().map(|key| key.column)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexRole {
    PrimaryKey,
    UniqueConstraint,
    Unique,
    Plain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexKey {
    pub column: usize,
    pub descending: bool,
    pub nulls_first: bool,
}

impl IndexKey {
    pub fn ascending(column: usize) -> IndexKey {
        IndexKey { column, descending: false, nulls_first: false }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ForeignKey {
    pub oid: Oid,
    pub name: String,
    pub columns: Vec<usize>,
    pub parent: Oid,
    pub parent_columns: Vec<usize>,
    pub on_delete: ReferentialAction,
    pub on_update: ReferentialAction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReferentialAction {
    NoAction,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub oid: Oid,
    pub name: String,
    /// SQL text.
    pub expression: String,
    pub columns: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    /// SQL text.
    pub query: String,
    pub columns: Vec<(String, Type)>,
    pub sources: Vec<ViewSource>,
}

/// What a name in a view's text meant when the view was made. Binding the text through these keeps its meaning under
/// renames, added columns and other search paths.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ViewSource {
    pub written_schema: Option<String>,
    pub written_name: String,
    pub relation: Oid,
    /// Positions and names of the columns that it had.
    pub columns: Vec<(usize, String)>,
    pub used_columns: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub ty: Type,
    pub start: i64,
    pub increment: i64,
    pub min: i64,
    pub max: i64,
    pub cycle: bool,
    /// Where its position is kept. A restart takes a new counter, so it rolls back and leaves other branches alone.
    pub counter: Oid,
    /// The table and column that it is dropped with.
    pub owner: Option<(Oid, usize)>,
}

/// Anything that has a name within a schema.
#[derive(Clone, Debug)]
pub enum Relation {
    Table(Arc<Table>),
    Index(Arc<Table>, Arc<Index>),
    View(Arc<View>),
    Sequence(Arc<Sequence>),
}

impl Relation {
    pub fn oid(&self) -> Oid {
        match self {
            Relation::Table(table) => table.oid,
            Relation::Index(_, index) => index.oid,
            Relation::View(view) => view.oid,
            Relation::Sequence(sequence) => sequence.oid,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Relation::Table(table) => &table.name,
            Relation::Index(_, index) => &index.name,
            Relation::View(view) => &view.name,
            Relation::Sequence(sequence) => &sequence.name,
        }
    }

    pub fn schema(&self) -> Oid {
        match self {
            Relation::Table(table) | Relation::Index(table, _) => table.schema,
            Relation::View(view) => view.schema,
            Relation::Sequence(sequence) => sequence.schema,
        }
    }

    /// The word that messages use for it.
    pub fn kind(&self) -> &'static str {
        match self {
            Relation::Table(_) => "table",
            Relation::Index(..) => "index",
            Relation::View(_) => "view",
            Relation::Sequence(_) => "sequence",
        }
    }
}
