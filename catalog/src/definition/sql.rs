//! A stored expression or query.
//!
//! It is the text as it was written, with a typed piece in place of each name that can change and of each constant that
//! a setting could read differently. So it means the same to every connection, and a rename changes nothing in it.
//!
//! ```text
//! mood = 'ok' AND at >= '2026-01-01'::date
//! Column(16401)  " = "  Label { .. }  " AND "  Column(16402)  " >= "  Constant { .. }  "::date"
//! ```

use minuet_types::{Array, Dimension, Env, Type, Value, quote_ident, quote_literal, stored, to_text};
use serde::{Deserialize, Deserializer, Serialize};

use super::{Object, Oid, Table, View};
use crate::Catalog;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(transparent)]
pub struct StoredSql(Vec<Piece>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Piece {
    /// Any string in it is read under UTC and `ISO, MDY`.
    Text(String),
    /// A column of the definition's own table.
    Column(Oid),
    /// The name of that table, where it stands for a whole row.
    Row,
    /// The name of an enum, a domain or a row type.
    Type(Oid),
    /// A relation in a view's FROM, by its place among the view's sources.
    Source { index: usize, has_alias: bool },
    /// A `regclass`, `regtype` or `regnamespace` constant.
    ObjectName(Oid),
    /// A constant of an enum.
    Label { ty: Oid, label: Oid },
    /// A constant array of an enum, with each dimension's lower bound and length.
    Labels { ty: Oid, dimensions: Vec<(i32, usize)>, labels: Vec<Option<Oid>> },
    /// A date, a time, an interval or an array of them, encoded as in a row.
    Constant { ty: Type, value: Vec<u8> },
    /// A whole definition as format 1 stored it. It is bound when its catalog is read, and is never written.
    Unbound(String),
    /// The name of a user's function.
    Routine(Oid),
    /// No text: it uses this operator or this cast.
    Uses(Oid),
    /// A relation that a policy or a rule names.
    Relation(Oid),
    /// The name of a user's collation.
    Collation(Oid),
}

impl Piece {
    pub fn constant(value: &Value, ty: Type) -> Piece {
        let mut bytes = Vec::new();
        stored::encode(value, &mut bytes);
        Piece::Constant { ty, value: bytes }
    }

    fn user_type(&self) -> Option<Oid> {
        if let Piece::Type(ty) | Piece::Label { ty, .. } | Piece::Labels { ty, .. } = self { Some(*ty) } else { None }
    }
}

impl StoredSql {
    pub fn text(sql: impl Into<String>) -> StoredSql {
        StoredSql(vec![Piece::Text(sql.into())])
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.0
    }

    /// The text of a definition of format 1 that has yet to be bound.
    pub fn unbound(&self) -> Option<&str> {
        if let [Piece::Unbound(sql)] = &self.0[..] { Some(sql) } else { None }
    }

    /// The objects and indexes that it names, other than in FROM.
    pub fn references(&self) -> impl Iterator<Item = Oid> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::ObjectName(oid)
            | Piece::Routine(oid)
            | Piece::Uses(oid)
            | Piece::Relation(oid)
            | Piece::Collation(oid) => Some(*oid),
            _ => piece.user_type(),
        })
    }

    /// The enums and domains that its values have.
    pub fn types(&self) -> impl Iterator<Item = Oid> {
        self.0.iter().filter_map(Piece::user_type)
    }

    pub fn reads_column(&self, id: Oid) -> bool {
        self.0.contains(&Piece::Column(id)) || self.0.contains(&Piece::Row)
    }

    /// As SQL text, with today's names.
    pub fn print(&self, names: SqlNames) -> String {
        self.print_with(names, |_| None)
    }

    /// Like [`Self::print`], but `spell` is asked first for each piece.
    pub fn print_with(&self, names: SqlNames, mut spell: impl FnMut(&Piece) -> Option<String>) -> String {
        let is_word = |letter: char| letter.is_alphanumeric() || matches!(letter, '_' | '$');
        let mut sql = String::new();
        for piece in &self.0 {
            let text = spell(piece).or_else(|| names.spell(piece)).unwrap_or_else(|| missing(piece));
            // A name that was written in quotes may touch the next word.
            if sql.ends_with(is_word) && text.starts_with(is_word) {
                sql.push(' ');
            }
            sql.push_str(&text);
        }
        sql
    }
}

/// Stands for what has been dropped. Binding it fails, as nothing has such a name.
fn missing(piece: &Piece) -> String {
    match piece {
        Piece::Uses(_) => String::new(),
        Piece::Column(oid) | Piece::Type(oid) | Piece::Routine(oid) => format!("\"(dropped {})\"", oid.0),
        Piece::ObjectName(oid) => format!("'{}'", oid.0),
        Piece::Label { label, .. } => format!("'(dropped {})'", label.0),
        _ => "\"(dropped)\"".to_owned(),
    }
}

/// Joins neighbouring text, so that equal definitions have equal pieces.
impl FromIterator<Piece> for StoredSql {
    fn from_iter<I: IntoIterator<Item = Piece>>(pieces: I) -> StoredSql {
        let mut all = Vec::new();
        for piece in pieces {
            match (all.last_mut(), piece) {
                (_, Piece::Text(text)) if text.is_empty() => {}
                (Some(Piece::Text(last)), Piece::Text(text)) => last.push_str(&text),
                (_, piece) => all.push(piece),
            }
        }
        StoredSql(all)
    }
}

impl<'de> Deserialize<'de> for StoredSql {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<StoredSql, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Json {
            Format1(String),
            Pieces(Vec<Piece>),
        }
        // Plans travel to a cluster's workers in a form that does not describe itself.
        if !deserializer.is_human_readable() {
            return Vec::deserialize(deserializer).map(StoredSql);
        }
        Ok(StoredSql(match Json::deserialize(deserializer)? {
            Json::Format1(sql) => vec![Piece::Unbound(sql)],
            Json::Pieces(pieces) => pieces,
        }))
    }
}

/// Where the ids in a definition are looked up.
#[derive(Clone, Copy)]
pub struct SqlNames<'a> {
    pub catalog: &'a Catalog,
    /// The session's version, whose types and relations a temporary object may name.
    pub home: Option<&'a Catalog>,
    pub table: Option<&'a Table>,
    pub view: Option<&'a View>,
}

impl<'a> SqlNames<'a> {
    pub fn of(catalog: &'a Catalog, table: Option<&'a Table>) -> SqlNames<'a> {
        SqlNames { catalog, home: None, table, view: None }
    }

    /// None if what it refers to is gone.
    pub fn spell(&self, piece: &Piece) -> Option<String> {
        Some(match piece {
            Piece::Text(text) | Piece::Unbound(text) => text.clone(),
            Piece::Column(id) => quote_ident(&self.table?.live_columns().find(|(_, column)| column.id == *id)?.1.name),
            Piece::Row => quote_ident(&self.table?.name),
            Piece::Type(oid) | Piece::Routine(oid) | Piece::Relation(oid) | Piece::Collation(oid) => {
                self.qualified(*oid)?
            }
            Piece::Uses(oid) => self.catalog_with(*oid).map(|_| String::new())?,
            Piece::Source { index, .. } => {
                let source = self.view?.sources.get(*index)?;
                let parts = source.written_schema.iter().chain([&source.written_name]);
                parts.map(|part| quote_ident(part)).collect::<Vec<_>>().join(".")
            }
            Piece::ObjectName(oid) => quote_literal(&self.qualified(*oid)?),
            Piece::Label { ty, label } => quote_literal(self.label(*ty, *label)?),
            Piece::Labels { ty, dimensions, labels } => {
                let value =
                    |label: &Option<Oid>| label.map_or(Some(Value::Null), |label| Some(self.label(*ty, label)?.into()));
                let dimensions = dimensions.iter().map(|&(lower, length)| Dimension { lower, length }).collect();
                let array = Array::new(dimensions, labels.iter().map(value).collect::<Option<_>>()?).ok()?;
                quote_literal(&to_text(&array.into(), Type::TEXT.array(), &Env::default()))
            }
            // No setting changes how this form is read.
            Piece::Constant { ty, value } => {
                quote_literal(&to_text(&stored::decode(&mut &value[..]).ok()?, *ty, &Env::default()))
            }
        })
    }

    fn label(&self, ty: Oid, label: Oid) -> Option<&'a str> {
        let labels = &self.catalog_with(ty)?.user_type(ty)?.ty.enumeration()?.labels;
        Some(&labels.iter().find(|each| each.oid == label.0)?.text)
    }

    fn catalog_with(&self, oid: Oid) -> Option<&'a Catalog> {
        [self.catalog].into_iter().chain(self.home).find(|catalog| catalog.owner_of(oid).is_some())
    }

    fn qualified(&self, oid: Oid) -> Option<String> {
        let catalog = self.catalog_with(oid)?;
        let (schema, name) = match (catalog.relation(oid), catalog.object(oid)) {
            (Some(relation), _) => (relation.schema(), relation.name()),
            (None, Some(Object::Schema(schema))) => return Some(quote_ident(&schema.name)),
            (None, object) => (object?.schema()?, object?.name()),
        };
        Some(format!("{}.{}", quote_ident(&catalog.schema(schema)?.name), quote_ident(name)))
    }
}
