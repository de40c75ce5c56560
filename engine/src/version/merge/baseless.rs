//! Columns for which the base has no values, though both sides' rows are to be compared.

use std::sync::Arc;

use minuet_catalog::{Catalog, Table};
use minuet_types::Result;

use super::cells::Cell;
use super::{Merge, Sides};
use crate::version::compare::counterpart;

/// By their positions in the merged table.
pub(super) struct Baseless {
    revived: Vec<usize>,
    /// Those that both sides have added, each with whether a volatile default filled it.
    twins: Vec<(usize, bool)>,
}

impl Merge<'_> {
    pub(super) fn baseless_columns(&self, catalog: &Arc<Catalog>, merged: &Table) -> Result<Baseless> {
        let mut baseless = Baseless { revived: self.revived_columns(merged), twins: Vec::new() };
        let Sides { base: Some(base), ours: Some(ours), theirs: Some(theirs) } =
            self.sides.map(|side| side.rows_of(merged.oid))
        else {
            return Ok(baseless);
        };
        let derived = self.derived_for(base.table, merged);
        for (position, column) in merged.live_columns().filter(|(at, _)| derived.iter().all(|(own, ..)| own != at)) {
            if [base, ours, theirs].map(|side| counterpart(side.table, merged, column).is_some()) == [false, true, true]
            {
                let default = &self.context.binder("").defaults(self.branch, catalog, merged)?.exprs[position];
                baseless.twins.push((position, default.is_volatile() && !self.is_strict));
            }
        }
        Ok(baseless)
    }

    /// The positions of the columns that theirs brings back after their drop, as a revert does. Only theirs has their values.
    pub(super) fn revived_columns(&self, merged: &Table) -> Vec<usize> {
        let Sides { base, ours, .. } = self.sides.map(|side| side.catalog.table(merged.oid).ok());
        let is_dropped = |table: Option<&Arc<Table>>, id| Some(table?.columns.iter().find(|it| it.id == id)?.dropped);
        let is_revived = |id| is_dropped(ours, id).or(is_dropped(base, id)) == Some(true);
        merged.live_columns().filter(|(_, column)| is_revived(column.id)).map(|(position, _)| position).collect()
    }
}

impl Baseless {
    /// Gives the base the values that are no change to a row.
    pub fn fill_in(&self, Sides { base, ours, theirs }: &mut Sides<Option<Vec<Cell>>>) {
        for (theirs, at) in theirs.iter().flat_map(|theirs| self.revived.iter().map(move |at| (theirs, *at))) {
            base.iter_mut().chain(&mut *ours).for_each(|row| row[at] = theirs[at].clone());
        }
        let Some(base) = base else { return };
        for &(at, is_drawn) in &self.twins {
            match (&*ours, &*theirs) {
                // Filling the column does not clash with deleting the row.
                (Some(kept), None) | (None, Some(kept)) => base[at] = kept[at].clone(),
                // Of two values that were drawn, the target's may have been seen.
                (Some(ours), Some(theirs)) if is_drawn || ours[at] == theirs[at] => base[at] = theirs[at].clone(),
                _ => {}
            }
        }
    }
}
