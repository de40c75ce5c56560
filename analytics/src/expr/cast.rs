//! Casts from and to text, without a value of type text for each row.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, StringViewBuilder};
use minuet_types::{Base, Env, Error, Type, Value, interrupt, stored, write_text};

use super::VectorExpr;
use crate::builder::ColumnBuilder;
use crate::format::ColumnFormat;

/// The types whose casts are their input and output functions, and whose text is short.
fn is_plain(ty: Type) -> bool {
    use Base::*;
    matches!(
        ty.scalar(),
        Some(Int2 | Int4 | Int8 | Float4 | Float8 | Numeric | Date | Time | Timestamp | Timestamptz | Uuid)
    )
}

fn is_text(ty: Type) -> bool {
    matches!(ty.scalar(), Some(Base::Text | Base::Varchar))
}

pub fn through_text(value: &VectorExpr, to: Type, env: &Env) -> Option<VectorExpr> {
    let (from, env) = (value.format, env.clone());
    let cast = if is_text(from.ty) && is_plain(to) {
        value.map(ColumnFormat::of(to), move |array| {
            let (mut values, mut bytes) = (ColumnBuilder::general(to, array.len()), Vec::new());
            for text in array.as_string_view() {
                interrupt::poll()?;
                bytes.clear();
                match text {
                    Some(text) => stored::encode_text(text, to, &env, &mut bytes)?,
                    None => stored::encode(&Value::Null, &mut bytes),
                }
                values.push_stored(&mut &bytes[..])?;
            }
            Ok(values.finish().array)
        })
    } else if is_plain(from.ty) && is_text(to) && to.modifier < 0 && (from.is_integral() || !from.is_numeric()) {
        value.map(ColumnFormat::of(to), move |array| {
            let (read, mut texts, mut bytes) =
                (from.reader(&array), StringViewBuilder::with_capacity(array.len()), Vec::new());
            for row in 0..array.len() {
                bytes.clear();
                write_text(&read(row)?, from.ty, &env, &mut bytes);
                texts.append_option(array.is_valid(row).then_some(str::from_utf8(&bytes).map_err(Error::internal)?));
            }
            Ok(Arc::new(texts.finish()))
        })
    } else {
        return None;
    };
    Some(VectorExpr { is_guarded: true, ..cast })
}
