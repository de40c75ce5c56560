//! Records whose fields have names and types that are known ahead of time.
//!
//! A composite type, or the row type of a table or a view, also has a name and an oid. Clients see any other as `record`.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::interned::Interner;
use crate::limits::MAX_NAME_BYTES;
use crate::{Base, Result, Type, Value, quote_ident};

pub type Field = (String, Type);

/// A named row type and its array have the oid of their relation, with these bits set.
const ROW_TYPE_BITS: u32 = 0b10 << 29;
const ARRAY_TYPE_BITS: u32 = 0b11 << 29;

#[derive(PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Definition {
    /// The oid and the name of its relation.
    relation: Option<(u32, String)>,
    fields: Vec<Field>,
}

#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Interned {
    definition: Definition,
    pub array_name: String,
    pub spelling: String,
}

static ROWS: Interner<Interned> = Interner::new();

impl Interned {
    fn with_size(definition: Definition) -> (Interned, usize) {
        let fields: usize = definition.fields.iter().map(|field| size_of::<Field>() + field.0.len()).sum();
        let name = definition.relation.as_ref().map_or("", |(_, name)| name);
        let (array_name, spelling) = (format!("_{name}"), quote_ident(name));
        (Interned { definition, array_name, spelling }, size_of::<Interned>() + 3 * MAX_NAME_BYTES + fields)
    }

    /// Its oid, its array's oid and its name, if it has them.
    pub fn identity(&self) -> Option<(u32, u32, &str)> {
        let (relation, name) = self.definition.relation.as_ref()?;
        Some((relation | ROW_TYPE_BITS, relation | ARRAY_TYPE_BITS, name))
    }
}

/// One definition of a row type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RowId(u32);

impl RowId {
    pub(crate) fn get(self) -> &'static Interned {
        ROWS.get(self.0)
    }
}

impl Serialize for RowId {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        self.get().definition.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for RowId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<RowId, D::Error> {
        /// Views of format 2 have only the fields.
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Json {
            Fields(Vec<Field>),
            Whole(Definition),
        }
        let definition = match deserializer.is_human_readable() {
            false => Definition::deserialize(deserializer)?,
            true => match Json::deserialize(deserializer)? {
                Json::Fields(fields) => Definition { relation: None, fields },
                Json::Whole(definition) => definition,
            },
        };
        let (interned, bytes) = Interned::with_size(definition);
        Ok(RowId(ROWS.restore(interned, bytes)))
    }
}

/// That of the array of a relation's row type, or of a domain.
pub fn array_type_oid(element: u32) -> u32 {
    element | ARRAY_TYPE_BITS
}

/// The relation whose row type, or array of that, has this oid. The flag tells an array.
pub fn relation_of_type(oid: u32) -> Option<(u32, bool)> {
    let relation = oid & ((1 << 29) - 1);
    [(ROW_TYPE_BITS, false), (ARRAY_TYPE_BITS, true)]
        .into_iter()
        .find_map(|(bits, is_array)| (relation | bits == oid).then_some((relation, is_array)))
}

impl Type {
    pub fn row(fields: Vec<Field>) -> Result<Type> {
        let (interned, bytes) = Interned::with_size(Definition { relation: None, fields });
        Ok(Type::of(Base::Row(RowId(ROWS.admit(interned, bytes)?))))
    }

    /// The row type of a table, a view or a composite type.
    pub fn composite(relation: u32, name: &str, fields: Vec<Field>) -> Result<Type> {
        let (interned, bytes) = Interned::with_size(Definition { relation: Some((relation, name.to_owned())), fields });
        Ok(Type::of(Base::Row(RowId(ROWS.admit(interned, bytes)?))))
    }

    /// The fields of a row type, or of the elements of an array of one.
    pub fn fields(self) -> Option<&'static [Field]> {
        if let Base::Row(id) = self.base { Some(&id.get().definition.fields) } else { None }
    }

    /// The relation of a named row type, or of the elements of an array of one.
    pub fn relation(self) -> Option<u32> {
        if let Base::Row(id) = self.base { id.get().definition.relation.as_ref().map(|(oid, _)| *oid) } else { None }
    }

    /// Whether this is a record of any kind, or an array of them.
    pub fn is_record(self) -> bool {
        matches!(self.base, Base::Record | Base::Row(_))
    }

    /// A value of this row type.
    pub fn record(self, values: impl IntoIterator<Item = Value>) -> Value {
        Value::Record(self.fields().unwrap_or_default().iter().map(|(_, ty)| *ty).zip(values).collect())
    }

    /// A record's fields with their types. A stored record knows only the built-in ones, so this type's come first.
    pub(crate) fn typed_fields(self, values: &[(Type, Value)]) -> impl Iterator<Item = (Type, &Value)> {
        let declared = self.fields().unwrap_or_default();
        values.iter().enumerate().map(move |(at, (ty, value))| (declared.get(at).map_or(*ty, |field| field.1), value))
    }
}
