//! Sequences after a merge, a restore or a reset. The rows that arrive hold values that were drawn in another version,
//! where the sequence may have been restarted or set to another value. None of them may be drawn again.

use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_catalog::{Catalog, Object, Oid, Sequence, Version};
use minuet_storage::BranchId;
use minuet_types::Result;

use crate::context::Context;

/// One side of a merge or a restore.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub version: &'a Version,
    pub catalog: &'a Catalog,
}

/// Moves each sequence of `merged` that `is_concerned` past the values of both sides. Returns the definitions with
/// the counters that the branch is to draw from.
pub(super) fn reconcile_sequences(
    context: &Context,
    branch: BranchId,
    merged: Arc<Catalog>,
    sides: [Side; 2],
    is_concerned: impl Fn(&Sequence) -> bool,
) -> Result<Arc<Catalog>> {
    let (counters, mut changed) = (&context.connection.shared.counters, Vec::new());
    for sequence in merged.sequences() {
        let sources: Vec<_> = sides.iter().flat_map(|side| side.sources_of(sequence.oid)).collect();
        if counters.all_draw_alike(branch, sequence, &sources)? || !is_concerned(sequence) {
            continue;
        }
        // The oldest counter is the one that other branches share, and every merge agrees on it.
        let mut counter = sequence.counter;
        for (_, source) in sources.iter().filter(|(_, source)| !sequence.cycle && source.runs_like(sequence)) {
            if source.counter < counter && sequence.admits(counters.position(None, source)?.0) {
                counter = source.counter;
            }
        }
        let reconciled = Sequence { counter, ..Sequence::clone(sequence) };
        counters.advance_past(branch, &reconciled, &sources)?;
        if counter != sequence.counter {
            changed.push(Object::Sequence(Arc::new(reconciled)));
        }
    }
    Ok(if changed.is_empty() { merged } else { Arc::new(Catalog::of(merged.objects().cloned().chain(changed))) })
}

/// For a branch that is reset to this version.
pub(super) fn adopt_sequences(context: &Context, branch: BranchId, origin: Side) -> Result<()> {
    origin.catalog.sequences().try_for_each(|sequence| {
        context.connection.shared.counters.advance_past(branch, sequence, &origin.sources_of(sequence.oid))
    })
}

impl<'a> Side<'a> {
    /// Where the values in this side's rows can have come from. A snapshot may be older or younger than a `setval` on
    /// its branch.
    fn sources_of(self, sequence: Oid) -> Vec<(Option<BranchId>, &'a Sequence)> {
        let Some(sequence) = self.catalog.sequence(sequence) else { return Vec::new() };
        vec![(self.version.branch(), sequence), (Some(self.version.line()), sequence)]
    }
}

/// The tables that own the sequence, or draw from it by default.
pub(super) fn tables_using(catalog: &Catalog, sequence: &Sequence) -> BTreeSet<Oid> {
    catalog
        .tables_drawing_on(sequence.oid)
        .map(|table| table.oid)
        .chain(sequence.owner.map(|(table, _)| table))
        .collect()
}
