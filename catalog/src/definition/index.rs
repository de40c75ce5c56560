//! An index, and the constraint that it may enforce.

use minuet_types::terms::TermKind;
use minuet_types::{COLLATOR_VERSION, Collation, Type, quote_ident};
use serde::{Deserialize, Serialize};

use super::{Deferral, Oid, Parameters, SqlNames, StorageId, StoredSql, Table, Tuning};
use crate::{Catalog, IndexMethod, OperatorClass};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    pub oid: Oid,
    pub name: String,
    pub role: IndexRole,
    pub storage: StorageId,
    pub keys: Vec<IndexKey>,
    /// The expression and the type of each key that is no column, in order.
    #[serde(default)]
    pub expressions: Vec<(StoredSql, Type)>,
    /// Only the rows for which it holds have entries.
    #[serde(default)]
    pub predicate: Option<StoredSql>,
    /// The columns that the expressions and the predicate read.
    #[serde(default)]
    pub reads: Vec<usize>,
    /// The columns of INCLUDE. Entries do not hold them: each is read from its row.
    #[serde(default)]
    pub included: Vec<usize>,
    /// NULLS NOT DISTINCT.
    #[serde(default)]
    pub nulls_clash: bool,
    #[serde(default)]
    pub state: IndexState,
    #[serde(default)]
    pub method: IndexMethod,
    #[serde(default)]
    pub structure: Structure,
    /// One for each key, or none if no key has any.
    #[serde(default)]
    pub key_options: Vec<KeyOptions>,
    /// The version of the collator that its entries were made with, if they depend on one.
    #[serde(default)]
    pub collator: Option<String>,
    #[serde(default)]
    pub tuning: Tuning,
}

/// What an index stores for a row. See [`crate::index_layout`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Structure {
    #[default]
    Ordered,
    /// How each key is split into terms. A key without a way has no entries.
    Inverted(Vec<Option<TermKind>>),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct KeyOptions {
    /// None for that of the column or the expression.
    pub collation: Option<Collation>,
    /// None for the default operator class.
    pub class: Option<String>,
    pub class_parameters: Parameters,
    /// In an exclusion constraint. It may have a schema before a dot.
    pub operator: Option<String>,
}

/// Only a valid index is used to find rows. Writes keep the entries of all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexState {
    #[default]
    Valid,
    /// Format 1 computed its entries, and some may be wrong.
    Unbuilt,
    /// It has been rebuilt, but some rows have no entry: their key was taken, or could not be computed.
    Invalid,
}

impl Index {
    pub fn is_valid(&self) -> bool {
        self.state == IndexState::Valid && !self.has_other_collator()
    }

    /// Whether its entries are in an order that this build does not know.
    pub fn has_other_collator(&self) -> bool {
        self.collator.as_ref().is_some_and(|version| version != COLLATOR_VERSION)
    }

    pub fn is_ordered(&self) -> bool {
        self.structure == Structure::Ordered
    }

    pub fn is_exclusion(&self) -> bool {
        matches!(self.role, IndexRole::Exclusion(_))
    }

    /// For each key of an inverted index.
    pub fn term_kinds(&self) -> &[Option<TermKind>] {
        if let Structure::Inverted(kinds) = &self.structure { kinds } else { &[] }
    }

    /// Of the key at this place, which has this type.
    pub fn operator_class(&self, key: usize, ty: Type) -> Option<&'static OperatorClass> {
        match self.key_options.get(key).and_then(|options| options.class.as_ref()) {
            Some(name) => OperatorClass::named(self.method, name),
            None => OperatorClass::default_for(self.method, ty),
        }
    }

    /// The type of each key, with the collation that its entries are made by.
    ///
    /// Rows are stored by their primary key, so where only equal bytes are equal, that needs no collator.
    pub fn stored_types<'t>(&'t self, table: &'t Table) -> impl Iterator<Item = Type> {
        self.key_sources(table).enumerate().map(|(key, (_, ty))| {
            let is_by_pattern = || {
                self.key_options
                    .get(key)
                    .and_then(|options| options.class.as_ref())
                    .is_some_and(|class| class.ends_with("pattern_ops"))
            };
            let needs_no_order = || self.role == IndexRole::PrimaryKey || !self.is_ordered() || is_by_pattern();
            if !ty.collation.is_bytewise() && ty.collation.is_deterministic() && needs_no_order() {
                ty.uncollated()
            } else {
                ty
            }
        })
    }

    /// Whether no two entries ever have one key.
    pub fn is_unique(&self) -> bool {
        !matches!(self.role, IndexRole::Plain | IndexRole::Deferrable { .. } | IndexRole::Exclusion(_))
    }

    pub fn is_primary(&self) -> bool {
        matches!(self.role, IndexRole::PrimaryKey | IndexRole::Deferrable { is_primary: true, .. })
    }

    pub fn deferral(&self) -> Deferral {
        if let IndexRole::Deferrable { deferral, .. } | IndexRole::Exclusion(deferral) = self.role {
            deferral
        } else {
            Deferral::Never
        }
    }

    pub fn is_constraint(&self) -> bool {
        !matches!(self.role, IndexRole::Unique | IndexRole::Plain)
    }

    /// Whether every row has one entry, and every key is a column.
    pub fn is_plain(&self) -> bool {
        self.expressions.is_empty() && self.predicate.is_none() && self.is_ordered()
    }

    /// The keys that are columns.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.keys.iter().filter_map(|key| key.column)
    }

    /// Whether its keys are exactly these columns, in any order.
    pub fn is_on(&self, columns: &[usize]) -> bool {
        self.keys.len() == columns.len() && self.keys.iter().all(|key| key.column.is_some_and(|c| columns.contains(&c)))
    }

    /// Every column that its definition names.
    pub fn needs(&self) -> impl Iterator<Item = usize> {
        self.columns().chain(self.reads.iter().chain(&self.included).copied())
    }

    /// Each key's column, or else its expression, with its type.
    pub fn key_sources<'t>(&'t self, table: &'t Table) -> impl Iterator<Item = (KeySource<'t>, Type)> {
        let mut expressions = self.expressions.iter();
        self.keys.iter().enumerate().filter_map(move |(number, key)| {
            let (source, ty) = match key.column.map(|position| &table.columns[position]) {
                Some(column) => (KeySource::Column(&column.name), column.ty),
                None => expressions.next().map(|(sql, ty)| (KeySource::Expression(sql), *ty))?,
            };
            let collation = self.key_options.get(number).and_then(|options| options.collation);
            Some((source, collation.map_or(ty, |collation| ty.collated(collation))))
        })
    }

    /// Each key as messages show it, with its type.
    pub fn key_names<'t>(&'t self, catalog: &'t Catalog, table: &'t Table) -> impl Iterator<Item = (String, Type)> {
        self.key_sources(table).map(|(source, ty)| match source {
            KeySource::Column(name) => (quote_ident(name), ty),
            KeySource::Expression(sql) => (sql.print(SqlNames::of(catalog, Some(table))), ty),
        })
    }

    /// Its expressions, and then its predicate.
    pub fn sql(&self) -> impl Iterator<Item = &StoredSql> {
        self.expressions.iter().map(|(sql, _)| sql).chain(&self.predicate)
    }

    pub fn sql_mut(&mut self) -> impl Iterator<Item = &mut StoredSql> {
        self.expressions.iter_mut().map(|(sql, _)| sql).chain(&mut self.predicate)
    }
}

#[derive(Clone, Copy)]
pub enum KeySource<'t> {
    Column(&'t str),
    Expression(&'t StoredSql),
}

impl IndexRole {
    /// What a made-up name ends in.
    pub fn suffix(self) -> &'static str {
        match self {
            IndexRole::PrimaryKey | IndexRole::Deferrable { is_primary: true, .. } => "pkey",
            IndexRole::UniqueConstraint | IndexRole::Deferrable { .. } => "key",
            IndexRole::Exclusion(_) => "excl",
            IndexRole::Unique | IndexRole::Plain => "idx",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexRole {
    PrimaryKey,
    UniqueConstraint,
    Unique,
    Plain,
    /// A unique constraint whose keys may repeat for a while. Its entries are those of a plain index.
    Deferrable {
        is_primary: bool,
        deferral: Deferral,
    },
    /// No two rows pass all the operators of its keys.
    Exclusion(Deferral),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexKey {
    /// None stands for the next of the index's expressions.
    pub column: Option<usize>,
    pub descending: bool,
    pub nulls_first: bool,
}
