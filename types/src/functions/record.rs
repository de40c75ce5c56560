//! What the planner needs to look into a record.

use super::registry::{Registry, single_column};
use crate::{Result, Type, Value};

pub(super) fn declare(r: &mut Registry) {
    // The planner knows the field's type, and puts it in place of the declared one.
    r.dynamic("record_field", "record int4 -> unknown", |_, a| {
        let at = usize::try_from(a[1].int()?).unwrap_or(usize::MAX);
        Ok(fields(&a[0])?.get(at).map(|(_, value)| value.clone()).into())
    });
    // For a function that gives one value, where rows are wanted.
    r.set("single_row", "T -> T", |_, a| single_column([a[0].clone()])).accepts_nulls();
    r.dynamic("record_is_null", "record -> bool", |_, a| {
        Ok((a[0].is_null() || fields(&a[0])?.iter().all(|(_, value)| value.is_null())).into())
    })
    .accepts_nulls();
    r.dynamic("record_is_not_null", "record -> bool", |_, a| {
        Ok((!a[0].is_null() && fields(&a[0])?.iter().all(|(_, value)| !value.is_null())).into())
    })
    .accepts_nulls();
}

fn fields(value: &Value) -> Result<&[(Type, Value)]> {
    if let Value::Record(fields) = value { Ok(fields) } else { Err(value.mismatch("a record")) }
}
