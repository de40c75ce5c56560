//! Scanning a table that the transaction has written to. Only the subtrees with its writes are read by rows.

use datafusion::execution::memory_pool::MemoryConsumer;
use minuet_catalog::{Cursor, RowSource, layout, row};
use minuet_planner::Scan;
use minuet_storage::{Direction, Subtree};
use minuet_types::{Result, stored};

use super::Lowering;
use crate::builder::ColumnBuilder;
use crate::chunks::ChunkedColumn;
use crate::scan::Overrides;

/// What a value takes in a column beyond its stored bytes, at most.
const VALUE_BYTES: usize = 16;

impl Lowering<'_, '_> {
    /// The columns of those subtrees as the transaction sees them. None if there is no room for them.
    pub(super) fn own_writes(
        &mut self,
        scan: &Scan,
        positions: &[usize],
        subtrees: &[Subtree],
    ) -> Result<Option<Overrides>> {
        let memory = MemoryConsumer::new("a transaction's own rows").register(self.context.memory_pool());
        let (transaction, table, mut parts) = (self.site.executor()?.transaction, &scan.table, Vec::new());
        let (rows, source) = (layout::range(table.storage), RowSource::Transaction(transaction, &scan.version));
        for (index, subtree) in subtrees.iter().enumerate() {
            let range = subtree.range().intersection(&rows);
            if !transaction.storage().has_writes_in(scan.version.line(), &range) {
                continue;
            }
            let mut builders: Vec<_> =
                positions.iter().map(|position| ColumnBuilder::tight(table.columns[*position].ty, 0)).collect();
            let mut cursor = Cursor::new(&scan.version, range, Direction::Forward);
            while let Some(entries) = cursor.next(transaction)? {
                let mut bytes = 0;
                for (_, stored_row) in entries.iter() {
                    row::visit(table, stored_row, positions.iter().copied().zip(&mut builders), |builder, value| {
                        if let Some(reference) = stored::take_reference(value) {
                            let large = source.fetch(table.storage, reference)?;
                            bytes += large.len();
                            return builder.push_stored(&mut &large[..]);
                        }
                        let before = value.len();
                        builder.push_stored(value).map(|()| bytes += VALUE_BYTES + before - value.len())
                    })?;
                }
                if memory.try_grow(bytes).is_err() {
                    return Ok(None);
                }
            }
            parts.push((index, builders.iter_mut().map(|builder| ChunkedColumn::whole(builder.finish())).collect()));
        }
        Ok(Some(Overrides { parts: parts.into_iter().collect(), _memory: memory }))
    }
}
