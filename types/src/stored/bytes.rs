//! Byte strings in the format of rows, read and written in place.

use super::row::{BYTES, next, put};
use crate::Result;

/// Appends what [`encode`](super::encode) would for a `bytea`.
pub(crate) fn encode_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    put(BYTES, bytes, out);
}

pub(crate) fn decode_bytes(mut encoded: &[u8]) -> Result<&[u8]> {
    match next(&mut encoded) {
        Some((BYTES, bytes)) => Ok(bytes),
        _ => bail!(DATA_CORRUPTED, "a stored value is not of type bytea"),
    }
}
