//! Rows that memory has no room for, in a temporary file. It has no name, so not even a crash leaves it behind.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Seek, Write};

use minuet_types::{Error, Result, error, stored};

use crate::Row;

/// Gives its rows back once, in their order.
pub(crate) struct Spill {
    file: BufReader<File>,
    rows_left: usize,
    bytes: Vec<u8>,
}

impl Spill {
    pub fn of(rows: impl Iterator<Item = Result<Row>>) -> Result<Spill> {
        let mut file = BufWriter::new(tempfile::tempfile().map_err(failure)?);
        let (mut count, mut bytes) = (0, Vec::new());
        for row in rows {
            bytes.clear();
            row?.iter().for_each(|value| stored::encode(value, &mut bytes));
            file.write_all(&bytes.len().to_ne_bytes()).and_then(|()| file.write_all(&bytes)).map_err(failure)?;
            count += 1;
        }
        let mut file = file.into_inner().map_err(|cause| failure(cause.into_error()))?;
        file.rewind().map_err(failure)?;
        Ok(Spill { file: BufReader::new(file), rows_left: count, bytes: Vec::new() })
    }

    fn read(&mut self) -> Result<Row> {
        let mut length = [0; size_of::<usize>()];
        self.file.read_exact(&mut length).map_err(failure)?;
        self.bytes.resize(usize::from_ne_bytes(length), 0);
        self.file.read_exact(&mut self.bytes).map_err(failure)?;
        let mut rest = &self.bytes[..];
        std::iter::from_fn(|| (!rest.is_empty()).then(|| stored::decode(&mut rest))).collect()
    }
}

impl Iterator for Spill {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        self.rows_left = self.rows_left.checked_sub(1)?;
        Some(self.read())
    }
}

fn failure(cause: io::Error) -> Error {
    let message = format!("could not use a temporary file in {}: {cause}", std::env::temp_dir().display());
    match cause.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => error!(DISK_FULL, "{message}"),
        _ => error!(IO_ERROR, "{message}"),
    }
}
