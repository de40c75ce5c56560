//! Records whose fields have names and types that are known ahead of time, such as a table's whole row.
//!
//! Clients see them as `record`.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::interned::Interner;
use crate::{Base, Result, Type};

pub type Field = (String, Type);

static ROWS: Interner<Vec<Field>> = Interner::new();

/// One list of fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RowId(u32);

fn bytes_of(fields: &[Field]) -> usize {
    fields.iter().map(|field| size_of::<Field>() + field.0.len()).sum()
}

impl Serialize for RowId {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        ROWS.get(self.0).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for RowId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<RowId, D::Error> {
        let fields = Vec::deserialize(deserializer)?;
        let bytes = bytes_of(&fields);
        Ok(RowId(ROWS.restore(fields, bytes)))
    }
}

impl Type {
    pub fn row(fields: Vec<Field>) -> Result<Type> {
        let bytes = bytes_of(&fields);
        Ok(Type::of(Base::Row(RowId(ROWS.admit(fields, bytes)?))))
    }

    /// The fields of a row type, or of the elements of an array of one.
    pub fn fields(self) -> Option<&'static [Field]> {
        if let Base::Row(id) = self.base { Some(ROWS.get(id.0)) } else { None }
    }

    /// Whether this is a record of any kind, or an array of them.
    pub fn is_record(self) -> bool {
        matches!(self.base, Base::Record | Base::Row(_))
    }
}
