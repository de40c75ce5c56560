//! `concat` and `concat_ws`, which take any number of arguments and so have no column form.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringViewArray, StringViewBuilder};
use minuet_executor::RowReservation;
use minuet_types::limits::MAX_VALUE_BYTES;
use minuet_types::{Result, Type, interrupt};

use super::{VectorExpr, cast, evaluate};
use crate::error::out_of_memory;
use crate::format::{ColumnFormat, Layout};
use crate::site::Site;

/// None unless each argument is text, or has a quick cast to it.
pub fn concat(name: &str, args: &[VectorExpr], site: &Site) -> Option<VectorExpr> {
    let (separator, parts) = match (name, args) {
        ("concat", parts) => (String::new(), parts),
        ("concat_ws", [separator, parts @ ..]) => (separator.as_constant()?.as_str()?.to_owned(), parts),
        _ => return None,
    };
    let as_text = |part: &VectorExpr| match part.format.layout {
        Layout::Text => Some(part.clone()),
        _ => cast::through_text(part, Type::TEXT, site.env()),
    };
    let (parts, memory) = (parts.iter().map(as_text).collect::<Option<Vec<_>>>()?, site.memory().clone());
    let joined = VectorExpr::lazy(&parts, ColumnFormat::of(Type::TEXT), move |parts, batch| {
        let parts: Vec<ArrayRef> = parts.iter().map(|part| evaluate(part, batch)).collect::<Result<_>>()?;
        let parts: Vec<&StringViewArray> = parts.iter().map(|part| part.as_string_view()).collect();
        let size =
            |part: &&StringViewArray| part.lengths().map(|length| length as usize + separator.len()).sum::<usize>();
        let (bytes, mut reservation) = (parts.iter().map(size).sum(), RowReservation::new(&memory));
        if bytes > MAX_VALUE_BYTES {
            // The row executor then tells whether any one value is too long.
            return Err(out_of_memory("A batch of concatenated text is too large."));
        }
        reservation.add_bytes(bytes)?;
        let (mut texts, mut text) = (StringViewBuilder::with_capacity(batch.num_rows()), String::new());
        for row in 0..batch.num_rows() {
            interrupt::poll()?;
            text.clear();
            for (number, part) in parts.iter().filter(|part| part.is_valid(row)).enumerate() {
                if number > 0 {
                    text.push_str(&separator);
                }
                text.push_str(part.value(row));
            }
            texts.append_value(&text);
        }
        Ok(Arc::new(texts.finish()))
    });
    Some(VectorExpr { is_guarded: true, ..joined })
}
