//! A minitransaction's writes, on their way to the log.

use super::format::encode;
use crate::error::{Error, Result};
use crate::minitransaction::Write;

/// A record that creates more pages than this is not encoded ahead.
const MANY_PAGES: usize = 16;
/// Room for a small transaction, with its entry in the change log.
const USUAL_BYTES: usize = 1024;

pub(crate) enum Record {
    Encoded(Vec<u8>),
    /// A load's record shares its pages with the memnodes, rather than hold all its data once more. A memnode copies a
    /// shared page before it changes it.
    Shared {
        writes: Vec<Write>,
        bytes: usize,
    },
}

impl Record {
    pub fn of(writes: &[Write]) -> Result<Record> {
        if writes.iter().filter(|write| matches!(write, Write::Create { .. })).nth(MANY_PAGES).is_none() {
            let encoded = postcard::to_extend(writes, Vec::with_capacity(USUAL_BYTES));
            return encoded.map(Record::Encoded).map_err(unencodable);
        }
        let bytes = postcard::experimental::serialized_size(writes).map_err(unencodable)?;
        Ok(Record::Shared { writes: writes.to_vec(), bytes })
    }

    pub fn bytes(&self) -> usize {
        match self {
            Record::Encoded(encoded) => encoded.len(),
            Record::Shared { bytes, .. } => *bytes,
        }
    }

    /// Gives the encoding in pieces.
    pub(crate) fn emit(&self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let writes = match self {
            Record::Encoded(encoded) => return take(encoded),
            Record::Shared { writes, .. } => writes,
        };
        // A list is its length and then its items.
        let mut piece = encode(&writes.len())?;
        for write in writes {
            postcard::to_io(write, &mut piece).map_err(unencodable)?;
            take(&piece)?;
            piece.clear();
        }
        Ok(())
    }
}

fn unencodable(error: postcard::Error) -> Error {
    Error::corrupt("a record being written", error)
}
