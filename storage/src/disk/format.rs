//! What all files share: a header with the format's version, checksummed frames, and the encoding of values.

use std::fmt::Display;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

/// Each version only adds to the one before, so files of any earlier one are read as they are.
const VERSION: u32 = 2;
pub(crate) const HEADER_BYTES: usize = 12;

pub(crate) type Magic = &'static [u8; 8];

pub(crate) fn header(magic: Magic) -> Vec<u8> {
    [&magic[..], &VERSION.to_le_bytes()].concat()
}

/// Whether a valid file is of an earlier version.
pub(crate) fn is_outdated(bytes: &[u8], magic: Magic) -> bool {
    !bytes.starts_with(&header(magic))
}

/// Returns what follows the header.
pub(crate) fn check_header<'a>(path: &Path, bytes: &'a [u8], magic: Magic) -> Result<&'a [u8]> {
    let version = bytes.strip_prefix(magic).and_then(<[u8]>::split_first_chunk);
    match version.map(|(version, body)| (u32::from_le_bytes(*version), body)) {
        Some((1..=VERSION, body)) => Ok(body),
        Some((found, _)) if found > VERSION => Err(Error::NewerFormat { path: path.into(), found, supported: VERSION }),
        _ => Err(Error::corrupt(path.display(), "its header is not valid")),
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(256);
    encode_onto(&mut bytes, value).map(|()| bytes)
}

pub(crate) fn encode_onto(bytes: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    postcard::to_io(value, bytes).map(drop).map_err(|error| Error::corrupt("a record being written", error))
}

/// Takes one value off the front of `bytes`.
pub(crate) fn decode<T: DeserializeOwned>(place: impl Display, bytes: &mut &[u8]) -> Result<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(|error| Error::corrupt(place, error))?;
    *bytes = rest;
    Ok(value)
}

/// A value followed by its checksum.
pub(crate) fn seal(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = encode(value)?;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    Ok(bytes)
}

pub(crate) fn unseal<T: DeserializeOwned>(path: &Path, frame: &[u8]) -> Result<T> {
    decode(path.display(), &mut verify(path, frame)?)
}

/// Returns what the checksum at the end covers.
pub(crate) fn verify<'a>(path: &Path, frame: &'a [u8]) -> Result<&'a [u8]> {
    match frame.split_last_chunk() {
        Some((body, sum)) if crc32fast::hash(body) == u32::from_le_bytes(*sum) => Ok(body),
        _ => Err(Error::corrupt(path.display(), "a checksum does not match")),
    }
}
