//! A column's values as text, with lists, maps and structs as JSON.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;

use super::leaf::{Leaf, Texts, quoted};

/// Takes the column's leaves from `leaves`.
pub fn texts<'l>(array: &ArrayRef, leaves: &mut impl Iterator<Item = &'l Leaf>) -> Result<Texts, ArrowError> {
    let rows: Vec<String> = match array.data_type() {
        DataType::List(_) => {
            let list = array.as_list::<i32>();
            joined(&jsons(list.values(), leaves)?, list.offsets(), ['[', ']'])
        }
        DataType::Map(..) => {
            let map = array.as_map();
            let entry = |(key, value): (String, String)| {
                format!("{}:{value}", if key.starts_with('"') { key } else { quoted(&key) })
            };
            let (keys, values) = (jsons(map.keys(), leaves)?, jsons(map.values(), leaves)?);
            joined(&keys.into_iter().zip(values).map(entry).collect::<Vec<_>>(), map.offsets(), ['{', '}'])
        }
        DataType::Struct(fields) => {
            let mut members = vec![Vec::new(); array.len()];
            for (field, child) in fields.iter().zip(array.as_struct().columns()) {
                let key = quoted(field.name());
                members.iter_mut().zip(jsons(child, leaves)?).for_each(|(row, json)| row.push(format!("{key}:{json}")));
            }
            members.iter().map(|row| format!("{{{}}}", row.join(","))).collect()
        }
        _ => return next(leaves)?.texts(array),
    };
    Ok(rows.into_iter().enumerate().map(|(row, json)| array.is_valid(row).then_some(json)).collect())
}

fn jsons<'l>(array: &ArrayRef, leaves: &mut impl Iterator<Item = &'l Leaf>) -> Result<Vec<String>, ArrowError> {
    let values = if array.data_type().is_nested() { texts(array, leaves)? } else { next(leaves)?.jsons(array)? };
    Ok(values.into_iter().map(|json| json.unwrap_or_else(|| "null".to_owned())).collect())
}

fn next<'l>(leaves: &mut impl Iterator<Item = &'l Leaf>) -> Result<&'l Leaf, ArrowError> {
    leaves.next().ok_or_else(|| ArrowError::SchemaError("its pages do not fit its schema".into()))
}

fn joined(items: &[String], offsets: &OffsetBuffer<i32>, [open, close]: [char; 2]) -> Vec<String> {
    let join = |bounds: &[i32]| format!("{open}{}{close}", items[bounds[0] as usize..bounds[1] as usize].join(","));
    offsets.windows(2).map(join).collect()
}
