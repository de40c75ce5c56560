//! What `ctid`, `xmin` and TABLESAMPLE compute from a row's key or its values.

use sha2::{Digest, Sha256};

use crate::functions::registry::Registry;
use crate::{Value, stored};

/// The bytes of a `tid`.
const TID_WIDTH: usize = 6;

pub(super) fn declare(r: &mut Registry) {
    // Keys that differ only in their last bytes, as integers and row ids do, never get the same one.
    r.dynamic("row_tid", "bytea -> tid", |_, args| {
        let key = bytes_of(&args[0]);
        let (start, end) = key.split_at(key.len().saturating_sub(TID_WIDTH));
        Ok(Value::Int((digest(&[start]).wrapping_add(number(end)) % (1 << (8 * TID_WIDTH))) as i64))
    });
    r.dynamic("row_version", "record -> xid", |_, args| {
        let mut bytes = Vec::new();
        stored::encode(&args[0], &mut bytes);
        // PostgreSQL keeps the first three ids for itself.
        Ok(Value::Int((digest(&[&bytes]) as u32).max(3).into()))
    });
    r.dynamic("row_is_sampled", "bytea float8 float8 -> bool", |_, args| {
        let Value::Float(seed) = args[2] else {
            bail!(INVALID_TABLESAMPLE_REPEAT, "TABLESAMPLE REPEATABLE parameter cannot be null")
        };
        let Value::Float(percent @ 0.0..=100.0) = args[1] else {
            bail!(INVALID_TABLESAMPLE_ARGUMENT, "sample percentage must be between 0 and 100")
        };
        let draw = f64::from(digest(&[bytes_of(&args[0]), &seed.to_be_bytes()]) as u32) / (f64::from(u32::MAX) + 1.0);
        Ok((draw * 100.0 < percent).into())
    })
    .accepts_nulls();
}

fn bytes_of(value: &Value) -> &[u8] {
    if let Value::Bytes(bytes) = value { bytes } else { &[] }
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

fn digest(parts: &[&[u8]]) -> u64 {
    number(&parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize()[..8])
}
