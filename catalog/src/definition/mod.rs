//! What the catalog stores. These types are written to the tree as JSON: a new field needs a default.

mod auxiliary;
mod index;
mod needs;
mod partition;
mod partition_hash;
mod renumber;
mod routine;
mod sql;
mod table;
mod trigger;
mod tuning;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use auxiliary::*;
pub use index::*;
use minuet_storage::{BranchId, SnapshotId};
use minuet_types::{Result, Type};
pub use partition::*;
pub use routine::*;
use serde::{Deserialize, Serialize};
pub use sql::{Piece, SqlNames, StoredSql};
pub use table::*;
pub use trigger::*;
pub use tuning::*;

/// Names an object for good: unique in the store, and the same on every branch that inherits the object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Oid(pub u32);

/// The key prefix under which a table's rows or an index's entries lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StorageId(pub u32);

/// The comments on an object and on its parts, by the oid of each. A view's column goes by its position.
pub type Comments = BTreeMap<u32, String>;

/// Tells a comment on a constraint from one on its index, which has the same oid.
pub fn constraint_comment_key(constraint: Oid) -> u32 {
    constraint.0 | 1 << 31
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Object {
    Schema(Arc<Schema>),
    Table(Arc<Table>),
    View(Arc<View>),
    Sequence(Arc<Sequence>),
    Type(Arc<UserType>),
    Routine(Arc<Routine>),
    Auxiliary(Arc<Auxiliary>),
}

macro_rules! of_any_object {
    ($object:expr, $each:ident => $value:expr) => {
        match $object {
            Object::Schema($each) => $value,
            Object::Table($each) => $value,
            Object::View($each) => $value,
            Object::Sequence($each) => $value,
            Object::Type($each) => $value,
            Object::Routine($each) => $value,
            Object::Auxiliary($each) => $value,
        }
    };
}

impl Object {
    pub fn oid(&self) -> Oid {
        of_any_object!(self, each => each.oid)
    }

    pub fn name(&self) -> &str {
        of_any_object!(self, each => &each.name)
    }

    pub fn name_mut(&mut self) -> &mut String {
        of_any_object!(self, each => &mut Arc::make_mut(each).name)
    }

    pub fn comments(&self) -> &Comments {
        of_any_object!(self, each => &each.comments)
    }

    pub fn comments_mut(&mut self) -> &mut Comments {
        of_any_object!(self, each => &mut Arc::make_mut(each).comments)
    }

    /// None for a schema.
    pub fn schema(&self) -> Option<Oid> {
        match self {
            Object::Schema(_) => None,
            Object::Table(table) => Some(table.schema),
            Object::View(view) => Some(view.schema),
            Object::Sequence(sequence) => Some(sequence.schema),
            Object::Type(ty) => Some(ty.schema),
            Object::Routine(routine) => Some(routine.schema),
            Object::Auxiliary(each) => Some(each.schema),
        }
    }

    pub fn move_to(&mut self, schema: Oid) {
        match self {
            Object::Schema(_) => {}
            Object::Table(table) => Arc::make_mut(table).schema = schema,
            Object::View(view) => Arc::make_mut(view).schema = schema,
            Object::Sequence(sequence) => Arc::make_mut(sequence).schema = schema,
            Object::Type(ty) => Arc::make_mut(ty).schema = schema,
            Object::Routine(routine) => Arc::make_mut(routine).schema = schema,
            Object::Auxiliary(each) => Arc::make_mut(each).schema = schema,
        }
    }

    /// The word that messages use for it.
    pub fn kind(&self) -> &'static str {
        match self {
            Object::Schema(_) => "schema",
            Object::Table(table) => table.kind(),
            Object::View(_) => "view",
            Object::Sequence(_) => "sequence",
            Object::Type(_) => "type",
            Object::Routine(routine) => routine.kind(),
            Object::Auxiliary(each) => each.kind(),
        }
    }

    /// The query of a view, materialized or not.
    pub fn view(&self) -> Option<&Arc<View>> {
        match self {
            Object::View(view) => Some(view),
            Object::Table(table) => table.materializes.as_ref().map(|materialized| &materialized.view),
            _ => None,
        }
    }

    pub fn view_mut(&mut self) -> Option<&mut View> {
        match self {
            Object::View(view) => Some(Arc::make_mut(view)),
            Object::Table(table) => {
                Arc::make_mut(table).materializes.as_mut().map(|each| Arc::make_mut(&mut each.view))
            }
            _ => None,
        }
    }

    /// Its expressions and its query.
    pub fn sql(&self) -> Vec<&StoredSql> {
        let mut all: Vec<&StoredSql> = self.view().map(|view| &view.query).into_iter().collect();
        match self {
            Object::Table(table) => {
                all.extend(table.live_columns().filter_map(|(_, column)| column.default.as_ref()?.sql()));
                all.extend(table.indexes.iter().flat_map(|index| index.sql()));
                all.extend(table.checks.iter().map(|check| &check.expression));
                all.extend(table.partition_parts().iter().map(|(sql, _)| sql));
            }
            Object::Type(user) if let Some(domain) = &user.domain => {
                all.extend(domain.default.iter().chain(domain.checks.iter().map(|check| &check.expression)));
            }
            Object::Routine(routine) => all.extend(routine.parameters.iter().flat_map(|each| &each.default)),
            Object::View(view) => all.extend(view.defaults.values()),
            Object::Auxiliary(each) if let AuxiliaryBody::Statistics { keys, .. } = &each.body => all.extend(keys),
            _ => {}
        }
        all.extend(self.triggers().iter().flat_map(|trigger| trigger.sql()));
        all
    }

    pub fn triggers(&self) -> &[Arc<Trigger>] {
        match self {
            Object::Table(table) => &table.triggers,
            Object::View(view) => &view.triggers,
            _ => &[],
        }
    }

    /// None unless it is a table or a view.
    pub fn triggers_mut(&mut self) -> Option<&mut Vec<Arc<Trigger>>> {
        match self {
            Object::Table(table) => Some(&mut Arc::make_mut(table).triggers),
            Object::View(view) => Some(&mut Arc::make_mut(view).triggers),
            _ => None,
        }
    }

    /// The type of a table's or a view's whole row, or the composite type that it is.
    pub fn row_type(&self) -> Option<Result<Type>> {
        match self {
            Object::Table(table) => Some(table.row_type()),
            Object::View(view) => Some(view.row_type()),
            _ => None,
        }
    }

    /// The object with today's definition of a named row type, wherever it carries one.
    pub fn with_row_type(&self, row: Type) -> Object {
        let mut object = self.clone();
        for ty in object.types_mut().into_iter().filter(|ty| ty.relation() == row.relation()) {
            *ty = if ty.is_array { row.array() } else { row };
        }
        object
    }

    /// The types of its columns, keys or values.
    pub fn types(&self) -> Vec<Type> {
        let mut types: Vec<Type> = self.view().iter().flat_map(|view| &view.columns).map(|(_, ty)| *ty).collect();
        match self {
            Object::Table(table) => {
                types.extend(table.live_columns().map(|(_, column)| column.ty));
                types.extend(table.indexes.iter().flat_map(|index| &index.expressions).map(|(_, ty)| *ty));
                let collations =
                    table.indexes.iter().flat_map(|index| &index.key_options).filter_map(|options| options.collation);
                types.extend(collations.map(|collation| Type::TEXT.collated(collation)));
            }
            Object::Type(user) => {
                types.push(user.ty);
                types.extend(
                    user.ty
                        .range_family()
                        .filter(|_| user.domain.is_none())
                        .into_iter()
                        .flat_map(|[range, _, subtype]| [range, subtype]),
                );
            }
            Object::Routine(routine) => types.extend(routine.declared_types().filter_map(DeclaredType::value_type)),
            _ => {}
        }
        types
    }

    pub fn sql_mut(&mut self) -> Vec<&mut StoredSql> {
        match self {
            Object::Table(table) => Arc::make_mut(table).sql_mut().collect(),
            Object::View(view) => {
                let View { query, defaults, triggers, .. } = Arc::make_mut(view);
                let of_triggers = triggers.iter_mut().flat_map(|trigger| Arc::make_mut(trigger).sql_mut());
                [query].into_iter().chain(defaults.values_mut()).chain(of_triggers).collect()
            }
            Object::Auxiliary(each) => match &mut Arc::make_mut(each).body {
                AuxiliaryBody::Statistics { keys, .. } => keys.iter_mut().collect(),
                _ => Vec::new(),
            },
            Object::Type(ty) => {
                let Some(Domain { default, checks, .. }) = &mut Arc::make_mut(ty).domain else { return Vec::new() };
                default.iter_mut().chain(checks.iter_mut().map(|check| &mut check.expression)).collect()
            }
            Object::Routine(routine) => {
                Arc::make_mut(routine).parameters.iter_mut().flat_map(|each| &mut each.default).collect()
            }
            Object::Schema(_) | Object::Sequence(_) => Vec::new(),
        }
    }

    /// Whether any of its SQL is still the text that format 1 stored.
    pub fn is_unbound(&self) -> bool {
        self.sql().into_iter().any(|sql| sql.unbound().is_some())
    }

    /// See [`Self::types`].
    pub fn types_mut(&mut self) -> Vec<&mut Type> {
        fn of_view(view: &mut Arc<View>) -> impl Iterator<Item = &mut Type> {
            Arc::make_mut(view).columns.iter_mut().map(|(_, ty)| ty)
        }
        match self {
            Object::Table(table) => {
                let Table { columns, indexes, materializes, inheritance, .. } = Arc::make_mut(table);
                let columns = columns.iter_mut().filter(|column| !column.dropped).map(|column| &mut column.ty);
                let keys = indexes.iter_mut().flat_map(|index| &mut Arc::make_mut(index).expressions).map(|(_, ty)| ty);
                let parts = inheritance.key.iter_mut().flat_map(|key| &mut key.parts).map(|(_, ty)| ty);
                columns
                    .chain(keys)
                    .chain(parts)
                    .chain(materializes.iter_mut().flat_map(|each| of_view(&mut each.view)))
                    .collect()
            }
            Object::View(view) => of_view(view).collect(),
            Object::Type(user) => vec![&mut Arc::make_mut(user).ty],
            Object::Routine(routine) => Arc::make_mut(routine).references_mut().0,
            Object::Schema(_) | Object::Auxiliary(_) | Object::Sequence(_) => Vec::new(),
        }
    }

    /// The object with today's definition of an enum, wherever it carries one.
    pub fn with_enum(&self, enumerated: Type) -> Object {
        let mut object = self.clone();
        if let Object::Table(table) = &mut object
            && table.inheritance.bound.is_some()
            && let Some(old) =
                self.types().iter().find(|ty| enum_oid(**ty) == enum_oid(enumerated)).and_then(|ty| ty.enumeration())
            && let Some(new) = enumerated.enumeration()
        {
            Arc::make_mut(table).inheritance.bound.iter_mut().for_each(|bound| bound.relabel(old, new));
        }
        for ty in object
            .types_mut()
            .into_iter()
            .filter(|ty| enum_oid(**ty).is_some_and(|oid| Some(oid) == enum_oid(enumerated)))
        {
            *ty = if ty.is_array { enumerated.array() } else { enumerated };
        }
        object
    }
}

/// The user's type or the relation that defines a type, or the elements of an array.
pub fn type_object(ty: Type) -> Option<Oid> {
    let is_declared = ty.range_definition().is_some() || Type::of(ty.base).is_of_extension();
    enum_oid(ty).or(ty.relation().map(Oid)).or(is_declared.then(|| Oid(Type::of(ty.base).oid())))
}

/// The user's collation that a type has.
pub fn collation_object(ty: Type) -> Option<Oid> {
    Some(Oid(ty.collation.oid())).filter(|oid| oid.is_users())
}

impl Oid {
    /// Whether it is not that of something built in.
    pub fn is_users(self) -> bool {
        i64::from(self.0) >= crate::counters::FIRST_USER_OID
    }
}

/// Of an enum, or of the enum that an array holds.
pub fn enum_oid(ty: Type) -> Option<Oid> {
    ty.enumeration().map(|enumeration| Oid(enumeration.oid))
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schema {
    pub oid: Oid,
    pub name: String,
    #[serde(default)]
    pub comments: Comments,
    /// Those that are installed in it.
    #[serde(default)]
    pub extensions: Vec<Extension>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extension {
    pub oid: Oid,
    pub name: String,
    pub version: String,
    /// The objects that its script made.
    pub members: Vec<Oid>,
    /// The names of the extensions that it needs.
    pub requires: Vec<String>,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub query: StoredSql,
    /// The query as format 1 stored it, if it did. The records of who may read a replaced view go by that.
    #[serde(default)]
    pub format_1_text: Option<String>,
    pub columns: Vec<(String, Type)>,
    pub sources: Vec<ViewSource>,
    /// The names that the query itself gives its columns, if the view has others.
    #[serde(default)]
    pub query_names: Option<Vec<String>>,
    #[serde(default)]
    pub comments: Comments,
    /// The role that wrote the query in a sandbox, without owning the view. It reads with that role's privileges.
    #[serde(default)]
    pub author: Option<Oid>,
    #[serde(default)]
    pub triggers: Vec<Arc<Trigger>>,
    #[serde(default)]
    pub options: ViewOptions,
    /// By position: what an insert through it gives a column.
    #[serde(default)]
    pub defaults: BTreeMap<usize, StoredSql>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ViewOptions {
    pub check: Option<CheckOption>,
    /// Its conditions are tested before any of the reader's own.
    pub is_barrier: Option<bool>,
    /// It reads with the privileges of its reader, and not with its owner's.
    pub is_invoker: Option<bool>,
}

impl ViewOptions {
    /// Each that is set, as `name=value`.
    pub fn assignments(&self) -> Vec<String> {
        let switches = [("security_barrier", self.is_barrier), ("security_invoker", self.is_invoker)];
        let switches = switches.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?)));
        switches.chain(self.check.map(|check| format!("check_option={}", check.keyword().to_lowercase()))).collect()
    }
}

impl CheckOption {
    pub fn keyword(self) -> &'static str {
        if self == CheckOption::Local { "LOCAL" } else { "CASCADED" }
    }
}

/// Whose conditions a row that is written through a view must meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CheckOption {
    Local,
    Cascaded,
}

impl View {
    /// What its INSTEAD OF triggers write to. A column's id is its position.
    pub fn as_table(&self) -> Table {
        let columns = self
            .columns
            .iter()
            .zip(0..)
            .map(|((name, ty), id)| Column {
                default: self.defaults.get(&(id as usize)).cloned().map(ColumnDefault::Expression),
                ..Column::new(Oid(id), name, *ty)
            })
            .collect();
        Table {
            columns,
            triggers: self.triggers.clone(),
            ..Table::new(self.oid, self.schema, &self.name, StorageId(0))
        }
    }

    pub fn row_type(&self) -> Result<Type> {
        Type::composite(self.oid.0, &self.name, self.columns.clone())
    }

    /// Those that it reads in whichever version has the view.
    pub fn own_sources(&self) -> impl Iterator<Item = &ViewSource> {
        self.sources.iter().filter(|source| source.outside.is_none())
    }

    pub fn reads_outside(&self) -> bool {
        self.sources.iter().any(|source| source.outside.is_some())
    }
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
    #[serde(default)]
    pub outside: Option<OutsideSource>,
}

/// Where a view reads a relation of another branch, or of a snapshot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutsideSource {
    pub version: VersionRef,
    /// For a table, the ids of its columns by the positions that they had. A reset of that branch can move them.
    pub column_ids: Vec<Oid>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum VersionRef {
    Branch(BranchId),
    Snapshot { name: String, id: SnapshotId },
}

impl ViewSource {
    pub fn is_written(&self, schema: Option<&str>, name: &str) -> bool {
        self.written_schema.as_deref() == schema && self.written_name == name
    }

    /// Where the relation now has the column that was at this position.
    pub fn position_in(&self, relation: &Relation, position: usize) -> Option<usize> {
        let (Some(outside), Relation::Table(table)) = (&self.outside, relation) else { return Some(position) };
        let id = outside.column_ids.get(position)?;
        table.live_columns().find(|(_, column)| column.id == *id).map(|(now, _)| now)
    }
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
    /// How many values a session may set aside, if more than one. None does.
    #[serde(default)]
    pub cache: Option<i64>,
    #[serde(default)]
    pub comments: Comments,
}

/// An enum, a range, a multirange, a domain or an extension's type. Lookups by name also give a named row type in this form.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UserType {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    /// What its values are: the type itself, or the domain's base type.
    pub ty: Type,
    pub domain: Option<Domain>,
    pub comments: Comments,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Domain {
    /// The domain that it narrows, if it is not declared over a plain type.
    pub parent: Option<Oid>,
    pub not_null: bool,
    pub default: Option<StoredSql>,
    /// They call the value `VALUE`.
    pub checks: Vec<Check>,
}

/// Anything that has a name within a schema, but a type.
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
            Relation::Index(_, index) => index.oid,
            _ => self.object().oid(),
        }
    }

    /// Itself, or an index's table.
    pub fn object(&self) -> Object {
        match self {
            Relation::Table(table) | Relation::Index(table, _) => Object::Table(table.clone()),
            Relation::View(view) => Object::View(view.clone()),
            Relation::Sequence(sequence) => Object::Sequence(sequence.clone()),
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
        if let Relation::Index(..) = self { "index" } else { self.object().kind() }
    }
}
