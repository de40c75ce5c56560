//! Which types a foreign key can join, and how a child's value is looked for among the parent's.

use crate::{Base, Coercion, Env, Result, Type, Value, can_cast, cast};

impl Type {
    /// Types of one family give equal values the same key.
    pub fn key_family(self) -> Type {
        match self.base {
            Base::Int2 | Base::Int4 => Type { base: Base::Int8, ..self },
            Base::Varchar => Type { base: Base::Text, ..self },
            _ => self,
        }
        .unmodified()
    }

    /// Whether a foreign key of this type can point to a column of that one. No match may depend on the time zone.
    pub fn can_reference(self, parent: Type) -> bool {
        let is_float = |ty: Type| matches!(ty.base, Base::Float4 | Base::Float8);
        let is_plain = !self.is_array && !parent.is_record() && !parent.is_reg();
        let converts = can_cast(self, parent, Coercion::Implicit) || is_float(self) && is_float(parent);
        self.key_family() == parent.key_family()
            || is_plain && converts && !matches!(parent.base, Base::Timestamptz | Base::Timetz)
    }
}

/// The value of a column that [can reference](Type::can_reference) `parent`, as that type has it.
pub fn as_referenced(value: &Value, parent: Type) -> Result<Value> {
    let from = match (value, parent.base) {
        (Value::Int(_), Base::Numeric | Base::Float4 | Base::Float8) => Type::INT8,
        (Value::Numeric(_), Base::Float4 | Base::Float8) => Type::NUMERIC,
        (Value::Text(_), Base::Bpchar) => Type::TEXT,
        (Value::Bpchar(_), Base::Text | Base::Varchar | Base::Name) => Type::BPCHAR,
        (Value::Date(_), Base::Timestamp) => Type::DATE,
        (Value::Time(_), Base::Interval) => Type::TIME,
        _ => return Ok(value.clone()),
    };
    cast(value.clone(), from, parent.unmodified(), Coercion::Implicit, &Env::default())
}
