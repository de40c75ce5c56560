//! Stable names for what an object shows: each column of a table, and the whole definition of a view.

use foldhash::HashMap;
use md5::{Digest, Md5};

use crate::{Catalog, Column, Object, Oid, Piece, SqlNames, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Fingerprint(pub [u8; 16]);

impl Fingerprint {
    /// A column whose values were rewritten by USING counts as a new one.
    pub fn of_column(column: &Column) -> Fingerprint {
        let mut hash = Md5::new_with_prefix(column.id.0.to_be_bytes());
        column.conversions.iter().for_each(|using| add_text(&mut hash, using));
        Fingerprint(hash.finalize().into())
    }
}

/// Those of one catalog.
pub(super) struct Fingerprints<'c> {
    catalog: &'c Catalog,
    views: HashMap<Oid, Fingerprint>,
}

impl<'c> Fingerprints<'c> {
    pub fn new(catalog: &'c Catalog) -> Fingerprints<'c> {
        Fingerprints { catalog, views: HashMap::default() }
    }

    pub fn of_object(&mut self, object: Oid) -> Vec<Fingerprint> {
        match self.catalog.object(object) {
            Some(Object::Table(table)) => table.live_columns().map(|(_, each)| Fingerprint::of_column(each)).collect(),
            Some(Object::View(view)) => vec![self.of_view(view)],
            _ => Vec::new(),
        }
    }

    /// It covers the views and columns that the view reads, since narrowing one of those narrows this view too.
    pub fn of_view(&mut self, view: &View) -> Fingerprint {
        if let Some(known) = self.views.get(&view.oid) {
            return *known;
        }
        let mut hash = Md5::new();
        add_text(&mut hash, &view.format_1_text.clone().unwrap_or_else(|| self.text_of(view)));
        for source in &view.sources {
            hash.update(source.relation.0.to_be_bytes());
            match self.catalog.object(source.relation).filter(|_| source.outside.is_none()) {
                Some(Object::View(inner)) => hash.update(self.of_view(inner).0),
                Some(Object::Table(table)) => {
                    let used = source.used_columns.iter().filter_map(|position| table.columns.get(*position));
                    used.for_each(|column| hash.update(Fingerprint::of_column(column).0));
                }
                _ => {}
            }
        }
        *self.views.entry(view.oid).or_insert(Fingerprint(hash.finalize().into()))
    }

    /// With ids in place of the names that can change.
    fn text_of(&self, view: &View) -> String {
        let names = SqlNames { view: Some(view), ..SqlNames::of(self.catalog, None) };
        view.query.print_with(names, |piece| match piece {
            Piece::Type(id) | Piece::ObjectName(id) | Piece::Label { label: id, .. } => Some(format!("\0{}\0", id.0)),
            Piece::Labels { dimensions, labels, .. } => {
                let ids: Vec<_> = labels.iter().map(|label| label.map_or(0, |label| label.0)).collect();
                let bounds = dimensions.iter().map(|(lower, length)| format!("{lower}+{length}"));
                Some(format!("\0{}\0", bounds.chain(ids.iter().map(u32::to_string)).collect::<Vec<_>>().join(",")))
            }
            _ => None,
        })
    }
}

fn add_text(hash: &mut Md5, text: &str) {
    hash.update((text.len() as u64).to_be_bytes());
    hash.update(text);
}
