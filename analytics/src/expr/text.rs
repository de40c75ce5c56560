//! Kernels on text. A view holds a string's length and first 4 bytes, or all of it up to 12, which settles most tests.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, BooleanArray, BooleanBufferBuilder, Int64Array, StringViewArray};
use datafusion::arrow::buffer::BooleanBuffer;
use minuet_types::{LikePattern, Type, interrupt};

use super::VectorExpr;
use crate::bitmap::pack;
use crate::format::{ColumnFormat, Layout};

const INLINE_BYTES: usize = 12;
const INLINE_HIGH_BITS: u128 = 0x8080_8080_8080_8080_8080_8080;
/// A longer list is hashed.
const MAX_LISTED: usize = 12;

/// Whether the first of the keys equals one of the rest, if those are constants.
pub fn is_one_of(keys: &[VectorExpr]) -> Option<VectorExpr> {
    let (value, items) =
        keys.split_first().filter(|(value, items)| value.format.layout == Layout::Text && items.len() <= MAX_LISTED)?;
    let items: Vec<String> = items.iter().map(|item| item.literal_text().map(str::to_owned)).collect::<Option<_>>()?;
    let views = StringViewArray::from_iter_values(&items).views().to_vec();
    Some(value.map(ColumnFormat::of(Type::BOOL), move |array| {
        let array = array.as_string_view();
        let matches = items.iter().zip(&views).map(|(item, wanted)| {
            if item.len() <= INLINE_BYTES {
                return pack(array.views(), |view| view == *wanted);
            }
            confirmed(&pack(array.views(), |view| view as u64 == *wanted as u64), |row| array.value(row) == item)
        });
        let any = matches.reduce(|any, found| &any | &found).unwrap_or_else(|| pack(array.views(), |_| false));
        Ok(Arc::new(BooleanArray::new(any, array.nulls().cloned())))
    }))
}

/// Those of the likely rows that pass the test.
fn confirmed(likely: &BooleanBuffer, test: impl Fn(usize) -> bool) -> BooleanBuffer {
    let mut found = BooleanBufferBuilder::new(likely.len());
    found.append_n(likely.len(), false);
    likely.set_indices().filter(|row| test(*row)).for_each(|row| found.set_bit(row, true));
    found.finish()
}

pub fn like(symbol: &str, value: &VectorExpr, pattern: &VectorExpr) -> Option<VectorExpr> {
    let pattern = LikePattern::new(pattern.constant.as_ref()?.as_str()?, symbol.ends_with('*')).ok()?;
    let wanted = !symbol.starts_with('!');
    let (mut prefix, mut mask) = (0u32, 0u32);
    for (byte, shift) in pattern.prefix().bytes().zip([0, 8, 16, 24]) {
        (prefix, mask) = (prefix | u32::from(byte) << shift, mask | 0xFF << shift);
    }
    let like = value.map(ColumnFormat::of(Type::BOOL), move |array| {
        let array = array.as_string_view();
        // A match fails only when the statement is interrupted, which the poll below reports.
        let matches = |row| pattern.matches(array.value(row)).unwrap_or(false);
        let found = match mask {
            0 => BooleanBuffer::collect_bool(array.len(), matches),
            _ => confirmed(&pack(array.views(), |view| (view >> 32) as u32 & mask == prefix), matches),
        };
        interrupt::poll()?;
        Ok(Arc::new(BooleanArray::new(if wanted { found } else { !&found }, array.nulls().cloned())))
    });
    Some(VectorExpr { is_guarded: true, ..like })
}

/// In characters. Where all the text is ASCII, the views have that.
pub fn length(value: &VectorExpr) -> VectorExpr {
    value.map(ColumnFormat::of(Type::INT4), |array| {
        let array = array.as_string_view();
        let held: usize = array.data_buffers().iter().map(|buffer| buffer.len()).sum();
        let is_inline_ascii =
            |view: &u128| *view as u32 as usize > INLINE_BYTES || view >> u32::BITS & INLINE_HIGH_BITS == 0;
        // One pass over whole buffers is quicker, unless most of their text belongs to other rows.
        let is_ascii = held <= 2 * array.total_buffer_bytes_used()
            && array.views().iter().all(is_inline_ascii)
            && array.data_buffers().iter().all(|buffer| buffer.is_ascii());
        let lengths = match is_ascii {
            true => array.lengths().map(i64::from).collect(),
            false => array.iter().map(|text| text.map_or(0, |text| text.chars().count() as i64)).collect(),
        };
        Ok(Arc::new(Int64Array::new(lengths, array.nulls().cloned())))
    })
}
