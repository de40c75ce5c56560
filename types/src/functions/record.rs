//! What the planner needs to look into a record, and the operators that compare records as they are stored.

use std::cmp::Ordering;

use super::registry::{Registry, single_column};
use crate::{Call, Result, Type, Value, stored};

const IMAGES: &str = "record record -> bool";

pub(super) fn declare(r: &mut Registry) {
    // The planner knows the field's type, and puts it in place of the declared one.
    r.dynamic("record_field", "record int4 -> unknown", |_, a| {
        let at = usize::try_from(a[1].int()?).unwrap_or(usize::MAX);
        Ok(fields(&a[0])?.get(at).map(|(_, value)| value.clone()).into())
    });
    // A row that takes the shape of whatever it is cast to: see `record::convert`.
    r.dynamic("record_of_texts", "_text -> record", |_, a| {
        Ok(Value::Record([(Type::UNKNOWN.array(), a[0].clone())].into()))
    });
    r.dynamic("texts_of_record", "record -> _text", |c, a| {
        let text = |(ty, value): (Type, &Value)| (!value.is_null()).then(|| crate::to_text(value, ty, c.env)).into();
        Ok(Value::array(c.types[0].typed_fields(fields(&a[0])?).map(text).collect()))
    })
    .stable();
    r.dynamic("*=", IMAGES, |c, a| Ok(compare_images(c, a)?.is_eq().into()));
    r.dynamic("*<>", IMAGES, |c, a| Ok(compare_images(c, a)?.is_ne().into()));
    r.dynamic("*<", IMAGES, |c, a| Ok(compare_images(c, a)?.is_lt().into()));
    r.dynamic("*<=", IMAGES, |c, a| Ok(compare_images(c, a)?.is_le().into()));
    r.dynamic("*>", IMAGES, |c, a| Ok(compare_images(c, a)?.is_gt().into()));
    r.dynamic("*>=", IMAGES, |c, a| Ok(compare_images(c, a)?.is_ge().into()));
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

/// Tells apart values that are equal but look different, such as 1.0 and 1.00, and needs no order of their types.
fn compare_images(call: &Call, args: &[Value]) -> Result<Ordering> {
    let (left, right) = (fields(&args[0])?, fields(&args[1])?);
    let pairs = call.types[0].typed_fields(left).zip(call.types[1].typed_fields(right));
    for (((own_type, own), (other_type, other)), number) in pairs.zip(1..) {
        if !own_type.is_same(other_type) {
            bail!(
                DATATYPE_MISMATCH,
                "cannot compare dissimilar column types {own_type} and {other_type} at record column {number}"
            );
        }
        let order = own.is_null().cmp(&other.is_null()).then_with(|| image(own).cmp(&image(other)));
        if order.is_ne() {
            return Ok(order);
        }
    }
    if left.len() != right.len() {
        bail!(DATATYPE_MISMATCH, "cannot compare record types with different numbers of columns");
    }
    Ok(Ordering::Equal)
}

fn image(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    match value {
        Value::Int(int) => bytes.extend(int.to_be_bytes()),
        Value::Text(text) => bytes.extend(text.bytes()),
        _ => stored::encode(value, &mut bytes),
    }
    bytes
}
