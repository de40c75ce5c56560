//! Enum types.
//!
//! A value holds its label's rank and text, so it can be ordered and printed without its type. Adding a label changes
//! no stored row or key, as long as the other labels keep their ranks; [`Enumeration::rank_at`] finds one between them.
//! Renaming a label needs a rewrite: [`cast`](crate::cast) from the old definition to the new one gives the new values.
//!
//! This crate knows only the built-in names. The planner's `syntax::type_of` resolves the names in casts and column
//! definitions through [`Type::parse_name`], which fails with 42704 for any other: that is the place to ask the catalog.

use std::hash::{Hash, Hasher};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::interned::Interner;
use crate::limits::MAX_NAME_BYTES;
use crate::{Base, Result, Type, Value, quote_ident};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Enumeration {
    pub oid: u32,
    pub array_oid: u32,
    pub name: String,
    /// In order of rank, once the definition is part of a type.
    pub labels: Vec<Label>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub oid: u32,
    /// `pg_enum.enumsortorder`.
    pub rank: f32,
    pub text: String,
}

// A type's ranks are finite.
impl Eq for Label {}

impl Hash for Label {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.oid, &self.text).hash(state);
    }
}

impl Label {
    pub fn value(&self) -> Value {
        Value::Enum(self.rank, self.text.as_str().into())
    }
}

impl Enumeration {
    /// The rank for a new label that is to stand at `index`.
    pub fn rank_at(&self, index: usize) -> Result<f32> {
        let rank = |index: usize| self.labels.get(index).map(|label| label.rank);
        match (index.checked_sub(1).and_then(rank), rank(index)) {
            (None, None) => Ok(1.0),
            (Some(last), None) => Ok(last + 1.0),
            (None, Some(first)) => Ok(first - 1.0),
            (Some(low), Some(high)) => {
                Some(low.midpoint(high)).filter(|&rank| low < rank && rank < high).ok_or_else(|| {
                    error!(PROGRAM_LIMIT_EXCEEDED, "no room for another label at this place in enum {}", self.name)
                })
            }
        }
    }

    pub(crate) fn parse(&self, text: &str) -> Result<Value> {
        match self.labels.iter().find(|label| label.text == text) {
            Some(label) => Ok(label.value()),
            None => bail!(INVALID_TEXT_REPRESENTATION, "invalid input value for enum {}: \"{text}\"", self.name),
        }
    }

    /// Whether every value of `other` is one of this as it is.
    pub(crate) fn includes(&self, other: &Enumeration) -> bool {
        let mut labels = self.labels.iter();
        other.labels.iter().all(|wanted| labels.any(|label| label == wanted))
    }

    /// A value of another definition of this enum. One whose label is not here, as on another branch, stays as it is,
    /// so that it can be compared and shown. [`Type::admit_labels`] keeps it from being stored.
    pub(crate) fn adopt(&self, value: Value, from: &Enumeration) -> Value {
        let Value::Enum(_, text) = &value else { return value };
        let oid = from.labels.iter().find(|label| *label.text == **text).map(|label| label.oid);
        let same = self.labels.iter().find(|label| Some(label.oid) == oid);
        same.or_else(|| self.labels.iter().find(|label| *label.text == **text)).map_or(value, Label::value)
    }
}

#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Interned {
    pub definition: Enumeration,
    pub array_name: String,
    pub spelling: String,
}

static ENUMERATIONS: Interner<Interned> = Interner::new();

impl Interned {
    fn with_size(definition: Enumeration) -> (Interned, usize) {
        let bytes = size_of::<Interned>() + (definition.labels.len() + 3) * (size_of::<Label>() + MAX_NAME_BYTES);
        let (array_name, spelling) = (format!("_{}", definition.name), quote_ident(&definition.name));
        (Interned { definition, array_name, spelling }, bytes)
    }
}

/// One definition of an enum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EnumId(u32);

impl EnumId {
    pub(crate) fn get(self) -> &'static Interned {
        ENUMERATIONS.get(self.0)
    }
}

impl Serialize for EnumId {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        self.get().definition.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for EnumId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<EnumId, D::Error> {
        let (interned, bytes) = Interned::with_size(Enumeration::deserialize(deserializer)?);
        Ok(EnumId(ENUMERATIONS.restore(interned, bytes)))
    }
}

impl Type {
    /// Checks the labels and puts them in order of rank.
    pub fn enumerated(mut definition: Enumeration) -> Result<Type> {
        definition.labels.sort_by(|a, b| a.rank.total_cmp(&b.rank));
        let (mut texts, mut last_rank) = (std::collections::HashSet::new(), f32::NEG_INFINITY);
        for Label { text, rank, .. } in &definition.labels {
            if text.len() > MAX_NAME_BYTES {
                return Err(error!(INVALID_NAME, "invalid enum label \"{text}\"")
                    .with_detail(format!("Labels must be {MAX_NAME_BYTES} bytes or less.")));
            } else if !texts.insert(text) {
                bail!(DUPLICATE_OBJECT, "enum label \"{text}\" already exists");
            } else if !rank.is_finite() || *rank == std::mem::replace(&mut last_rank, *rank) {
                bail!(INVALID_OBJECT_DEFINITION, "enum label \"{text}\" has no place of its own in the order");
            }
        }
        let (interned, bytes) = Interned::with_size(definition);
        Ok(Type::of(Base::Enum(EnumId(ENUMERATIONS.admit(interned, bytes)?))))
    }

    /// For a value that is about to be stored as this enum, or this array of one. It may come from another version's
    /// definition, whose labels this one lacks or ranks differently.
    pub fn admit_labels(self, value: &mut Value) -> Result<()> {
        let Some(definition) = self.enumeration() else { return Ok(()) };
        let admit =
            |value: &Value| if let Value::Enum(_, text) = value { definition.parse(text) } else { Ok(value.clone()) };
        *value = if let Value::Array(array) = &*value { array.try_map(admit)?.into() } else { admit(value)? };
        Ok(())
    }

    /// The definition of an enum, or of the elements of an array of one.
    pub fn enumeration(self) -> Option<&'static Enumeration> {
        if let Base::Enum(id) = self.base { Some(&id.get().definition) } else { None }
    }
}
