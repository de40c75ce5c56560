//! The entries that a row has in a secondary index. [`crate::layout`] shows their keys.
//!
//! All lie in the database's own tree, so they branch, merge and are backed up as rows are.

use minuet_types::terms::TermKind;
use minuet_types::{Result, Value};

use crate::layout::{self, IndexEntry, PREFIX_BYTES};
use crate::{Index, Structure, Table};

pub type EntrySink<'s> = &'s mut dyn FnMut(IndexEntry) -> Result<()>;

/// A way to store an index.
pub trait IndexLayout {
    /// `values` has one for each of the index's keys.
    fn entries(&self, table: &Table, index: &Index, values: &[Value], row_key: &[u8], sink: EntrySink) -> Result<()>;
}

/// One entry for each row, in the order of the keys.
struct Ordered;

/// One entry for each term of each key. Those of one term are in the order of their rows.
struct Inverted;

impl Index {
    pub fn layout(&self) -> &'static dyn IndexLayout {
        match self.structure {
            Structure::Ordered => &Ordered,
            Structure::Inverted(_) => &Inverted,
        }
    }
}

impl IndexLayout for Ordered {
    fn entries(&self, table: &Table, index: &Index, values: &[Value], row_key: &[u8], sink: EntrySink) -> Result<()> {
        sink(layout::index_entry(table, index, values, row_key))
    }
}

impl IndexLayout for Inverted {
    fn entries(&self, table: &Table, index: &Index, values: &[Value], row_key: &[u8], sink: EntrySink) -> Result<()> {
        let pointer = &row_key[PREFIX_BYTES..];
        let length = (pointer.len() as u16).to_be_bytes();
        for (number, ((kind, ty), value)) in
            index.term_kinds().iter().zip(index.stored_types(table)).zip(values).enumerate()
        {
            let prefix = term_prefix(index, number);
            for term in kind.map_or(Ok(Vec::new()), |kind: TermKind| kind.terms(value, ty))? {
                sink(IndexEntry { key: [&prefix, &term, pointer].concat(), value: &length, is_unique: false })?;
            }
        }
        Ok(())
    }
}

/// What stands before the terms of one key of an inverted index.
pub fn term_prefix(index: &Index, key: usize) -> Vec<u8> {
    let mut prefix = layout::prefix(index.storage);
    prefix.push(key as u8);
    prefix
}

/// The row's key after its prefix, from an entry of an inverted index.
pub fn pointer_of<'e>(key: &'e [u8], value: &[u8]) -> &'e [u8] {
    let length = value.first_chunk().map_or(0, |length| u16::from_be_bytes(*length));
    &key[key.len().saturating_sub(length.into())..]
}
