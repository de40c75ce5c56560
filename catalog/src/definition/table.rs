//! A table and its parts: columns, indexes and constraints.

use std::sync::Arc;

use minuet_types::{COLLATOR_VERSION, Result, Type};
use serde::{Deserialize, Serialize};

use super::{
    Comments, Index, IndexRole, IndexState, Inheritance, Oid, Piece, StorageId, StoredSql, Trigger, Tuning, View,
};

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
    #[serde(default)]
    pub persistence: Persistence,
    /// Set for a materialized view.
    #[serde(default)]
    pub materializes: Option<Materialized>,
    /// In the order of their names, which is the order in which they fire.
    #[serde(default)]
    pub triggers: Vec<Arc<Trigger>>,
    /// Set for a composite type, which is kept as a table that never has rows.
    #[serde(default)]
    pub is_type: bool,
    /// The composite type whose columns it has, as by CREATE TABLE OF.
    #[serde(default)]
    pub of_type: Option<Oid>,
    #[serde(default)]
    pub inheritance: Inheritance,
    /// Set by DISABLE TRIGGER ALL: its writes neither test foreign keys nor take their actions.
    #[serde(default)]
    pub skips_foreign_keys: bool,
    #[serde(default)]
    pub tuning: Tuning,
    #[serde(default)]
    pub comments: Comments,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Persistence {
    #[default]
    Permanent,
    /// It may lose its rows in a crash, though it never does.
    Unlogged,
    Temporary(OnCommit),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnCommit {
    PreserveRows,
    DeleteRows,
    Drop,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Materialized {
    /// Only its query, its columns and its sources count.
    pub view: Arc<View>,
    pub is_populated: bool,
}

impl Table {
    /// It has no columns yet.
    pub fn new(oid: Oid, schema: Oid, name: &str, storage: StorageId) -> Table {
        let (columns, indexes, foreign_keys, checks, persistence, materializes, triggers, comments) =
            Default::default();
        let (is_type, inheritance, skips_foreign_keys) = Default::default();
        Table {
            oid,
            schema,
            name: name.to_owned(),
            storage,
            columns,
            indexes,
            foreign_keys,
            checks,
            persistence,
            materializes,
            triggers,
            is_type,
            of_type: None,
            inheritance,
            skips_foreign_keys,
            tuning: Tuning::default(),
            comments,
        }
    }

    /// The word that messages use for it.
    pub fn kind(&self) -> &'static str {
        match self {
            Table { is_type: true, .. } => "type",
            Table { materializes: Some(_), .. } => "materialized view",
            _ => "table",
        }
    }

    pub fn row_type(&self) -> Result<Type> {
        Type::composite(
            self.oid.0,
            &self.name,
            self.live_columns().map(|(_, column)| (column.name.clone(), column.ty)).collect(),
        )
    }

    pub fn is_partitioned(&self) -> bool {
        self.inheritance.key.is_some()
    }

    /// The table that it is a partition of.
    pub fn partition_of(&self) -> Option<Oid> {
        self.inheritance.bound.as_ref().and(self.inheritance.parents.first().copied())
    }

    /// Those of its partition key, if it has one.
    pub fn partition_parts(&self) -> &[(StoredSql, Type)] {
        self.inheritance.key.as_ref().map_or(&[], |key| &key.parts)
    }

    /// For each part of its partition key, its position if it is a plain column.
    pub fn partition_columns(&self) -> impl Iterator<Item = Option<usize>> {
        self.partition_parts().iter().map(|(sql, _)| match sql.pieces() {
            [Piece::Column(id)] => self.columns.iter().position(|column| column.id == *id),
            _ => None,
        })
    }

    /// For each of its positions, that of the other table's column of the same name.
    pub fn positions_in(&self, other: &Table) -> Vec<Option<usize>> {
        self.columns.iter().map(|column| other.position(&column.name).filter(|_| !column.dropped)).collect()
    }

    /// The one by which its rows are stored. A deferrable key cannot be that.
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

    /// The unique index of all rows on exactly these columns, in any order.
    pub fn unique_index_on(&self, columns: &[usize]) -> Option<&Arc<Index>> {
        self.indexes.iter().find(|index| index.is_unique() && index.is_plain() && index.is_on(columns))
    }

    pub fn column_names(&self, positions: impl IntoIterator<Item = usize>) -> Vec<&str> {
        positions.into_iter().map(|position| self.columns[position].name.as_str()).collect()
    }

    pub fn constraint_named(&self, name: &str) -> Option<Oid> {
        let keys = self.indexes.iter().filter(|index| index.is_constraint()).map(|index| (&index.name, index.oid));
        let mut all = keys
            .chain(self.foreign_keys.iter().map(|key| (&key.name, key.oid)))
            .chain(self.checks.iter().map(|check| (&check.name, check.oid)));
        all.find(|(known, _)| *known == name).map(|(_, oid)| oid)
    }

    pub(super) fn sql_mut(&mut self) -> impl Iterator<Item = &mut StoredSql> {
        let defaults = self.columns.iter_mut().filter_map(|column| match &mut column.default {
            Some(ColumnDefault::Expression(sql) | ColumnDefault::Generated(sql)) => Some(sql),
            _ => None,
        });
        let indexes = self.indexes.iter_mut().flat_map(|index| Arc::make_mut(index).sql_mut());
        let conditions = self.triggers.iter_mut().flat_map(|trigger| Arc::make_mut(trigger).sql_mut());
        let parts = self.inheritance.key.iter_mut().flat_map(|key| &mut key.parts).map(|(sql, _)| sql);
        let query = self.materializes.iter_mut().map(|each| &mut Arc::make_mut(&mut each.view).query);
        self.checks
            .iter_mut()
            .map(|check| &mut check.expression)
            .chain(defaults)
            .chain(indexes)
            .chain(query)
            .chain(conditions)
            .chain(parts)
    }

    /// The table as if all its indexes were valid.
    pub fn with_valid_indexes(mut self) -> Table {
        for index in self.indexes.iter_mut().filter(|index| !index.is_valid()) {
            let index = Arc::make_mut(index);
            index.state = IndexState::Valid;
            index.collator.iter_mut().for_each(|version| COLLATOR_VERSION.clone_into(version));
        }
        self
    }

    /// Like `==`, but rebuilding an index changes no definition.
    pub fn is_defined_like(&self, other: &Table) -> bool {
        self == other || self.clone().with_valid_indexes() == other.clone().with_valid_indexes()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    /// Tells it from other columns across renames and merges, which can change its name and its position.
    pub id: Oid,
    pub name: String,
    /// For a domain, its base type.
    pub ty: Type,
    pub not_null: bool,
    pub default: Option<ColumnDefault>,
    /// The encoded value of this column in rows written before it was added; none means null.
    pub backfill: Option<Vec<u8>>,
    pub dropped: bool,
    /// If `ty` is an array and the domain is none, it is that of the elements.
    #[serde(default)]
    pub domain: Option<Oid>,
    /// The USING expressions that have rewritten its values, oldest first, other than plain casts. Two versions' values
    /// mean the same only if these agree.
    #[serde(default)]
    pub conversions: Vec<String>,
    #[serde(default)]
    pub merge_rule: Option<MergeRule>,
    /// Its value in a masked branch, from the real row.
    #[serde(default)]
    pub mask: Option<StoredSql>,
    #[serde(default)]
    pub tuning: Tuning,
}

/// What a merge does with a value that both sides have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MergeRule {
    /// Adds both sides' differences from the base.
    Sum,
    Greatest,
    Ours,
    Theirs,
    /// Even if both have made the same change.
    Conflict,
}

impl MergeRule {
    pub const ALL: [MergeRule; 5] =
        [MergeRule::Sum, MergeRule::Greatest, MergeRule::Ours, MergeRule::Theirs, MergeRule::Conflict];

    pub fn name(self) -> &'static str {
        match self {
            MergeRule::Sum => "sum",
            MergeRule::Greatest => "greatest",
            MergeRule::Ours => "ours",
            MergeRule::Theirs => "theirs",
            MergeRule::Conflict => "conflict",
        }
    }

    pub fn suits(self, ty: Type) -> bool {
        use minuet_types::Base::{Float4, Float8, Numeric};
        match self {
            MergeRule::Sum => ty.is_integer() || matches!(ty.scalar(), Some(Float4 | Float8 | Numeric)),
            MergeRule::Greatest => minuet_types::comparison_type(ty, ">", ty).is_ok(),
            MergeRule::Ours | MergeRule::Theirs | MergeRule::Conflict => true,
        }
    }
}

impl Column {
    pub fn new(id: Oid, name: &str, ty: Type) -> Column {
        let (name, conversions) = (name.to_owned(), Vec::new());
        Column {
            id,
            name,
            ty,
            not_null: false,
            default: None,
            backfill: None,
            dropped: false,
            domain: None,
            conversions,
            merge_rule: None,
            mask: None,
            tuning: Tuning::default(),
        }
    }

    /// What is kept of it once it is dropped.
    pub fn remains(&self) -> Column {
        Column { dropped: true, ..Column::new(self.id, &self.name, self.ty) }
    }

    /// The expression of a generated column.
    pub fn generation(&self) -> Option<&StoredSql> {
        if let Some(ColumnDefault::Generated(sql)) = &self.default { Some(sql) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ColumnDefault {
    Expression(StoredSql),
    /// `nextval` of a sequence, as `serial` makes.
    Sequence(Oid),
    Identity {
        sequence: Oid,
        always: bool,
    },
    /// Over the row's other columns.
    Generated(StoredSql),
}

impl ColumnDefault {
    pub fn sql(&self) -> Option<&StoredSql> {
        if let ColumnDefault::Expression(sql) | ColumnDefault::Generated(sql) = self { Some(sql) } else { None }
    }

    pub fn sequence(&self) -> Option<Oid> {
        match self {
            ColumnDefault::Expression(_) | ColumnDefault::Generated(_) => None,
            ColumnDefault::Sequence(sequence) | ColumnDefault::Identity { sequence, .. } => Some(*sequence),
        }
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
    #[serde(default)]
    pub deferral: Deferral,
    /// MATCH FULL: its columns are all null, or none is.
    #[serde(default)]
    pub is_match_full: bool,
    /// The places among `columns` of those that ON DELETE SET NULL or SET DEFAULT sets, if not all.
    #[serde(default)]
    pub set_on_delete: Vec<usize>,
    /// NOT VALID: rows older than it may break it.
    #[serde(default)]
    pub is_unproven: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Deferral {
    #[default]
    Never,
    OnRequest,
    Initially,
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
    pub expression: StoredSql,
    pub columns: Vec<usize>,
    /// NOT VALID: rows older than it may break it.
    #[serde(default)]
    pub is_unproven: bool,
}

impl ForeignKey {
    /// The positions of those that ON DELETE lists.
    pub fn columns_set_on_delete(&self) -> Vec<usize> {
        self.set_on_delete.iter().map(|place| self.columns[*place]).collect()
    }
}
