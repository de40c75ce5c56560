//! Rows that memory has no room for, in a temporary file. It has no name, so not even a crash leaves it behind.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Seek, Write};

use minuet_catalog::row;
use minuet_types::{Error, Result, error, stored};

use crate::Row;

const BUFFER_BYTES: usize = 64 << 10;

pub(crate) struct Spill {
    file: File,
    len: usize,
}

/// Gives a spill's rows in their order.
pub(crate) struct SpilledRows<F> {
    file: BufReader<F>,
    rows_left: usize,
    bytes: Vec<u8>,
}

impl Spill {
    pub fn new() -> Result<Spill> {
        Ok(Spill { file: tempfile::tempfile().map_err(spill_failure)?, len: 0 })
    }

    pub fn of(rows: impl Iterator<Item = Result<Row>>) -> Result<SpilledRows<File>> {
        let mut spill = Spill::new()?;
        spill.append(rows)?;
        spill.into_rows()
    }

    /// Not after the rows have been read.
    pub fn append(&mut self, rows: impl Iterator<Item = Result<Row>>) -> Result<()> {
        let (mut file, mut bytes) = (BufWriter::with_capacity(BUFFER_BYTES, &self.file), Vec::new());
        for row in rows {
            bytes.clear();
            row?.iter().for_each(|value| stored::encode(value, &mut bytes));
            file.write_all(&bytes.len().to_ne_bytes()).and_then(|()| file.write_all(&bytes)).map_err(spill_failure)?;
            self.len += 1;
        }
        file.flush().map_err(spill_failure)
    }

    /// For one reader at a time.
    pub fn rows(&self) -> Result<SpilledRows<&File>> {
        SpilledRows::new(&self.file, self.len)
    }

    pub fn into_rows(self) -> Result<SpilledRows<File>> {
        SpilledRows::new(self.file, self.len)
    }
}

impl<F: Read + Seek> SpilledRows<F> {
    fn new(mut file: F, len: usize) -> Result<SpilledRows<F>> {
        file.rewind().map_err(spill_failure)?;
        Ok(SpilledRows { file: BufReader::new(file), rows_left: len, bytes: Vec::new() })
    }

    fn read(&mut self) -> Result<Row> {
        let mut length = [0; size_of::<usize>()];
        self.file.read_exact(&mut length).map_err(spill_failure)?;
        self.bytes.resize(usize::from_ne_bytes(length), 0);
        self.file.read_exact(&mut self.bytes).map_err(spill_failure)?;
        row::stored_values(&self.bytes)
    }
}

impl<F: Read + Seek> Iterator for SpilledRows<F> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        self.rows_left = self.rows_left.checked_sub(1)?;
        Some(self.read())
    }
}

pub(crate) fn spill_failure(cause: io::Error) -> Error {
    let message = format!("could not use a temporary file in {}: {cause}", std::env::temp_dir().display());
    match cause.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => error!(DISK_FULL, "{message}"),
        _ => error!(IO_ERROR, "{message}"),
    }
}
