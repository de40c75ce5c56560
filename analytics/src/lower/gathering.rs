//! The rows of a node in the row executor, as a source of batches.

use datafusion::execution::memory_pool::MemoryConsumer;
use futures::{StreamExt, stream};
use minuet_executor::{Executor, MORE};
use minuet_planner::{ColumnId, Plan, Scope};
use minuet_types::{Result, Type};

use super::source::Materialized;
use super::{Lowering, Stream};
use crate::builder::{Column, ColumnBuilder};
use crate::format::{ColumnFormat, schema_of};
use crate::operators::{Bucket, Buckets, once, streaming};
use crate::rows::{BATCH_ROWS, batch_of};

/// Rows are counted against the pool, or go to the disk, in steps of this size.
const STEP_BYTES: usize = 256 << 10;

struct Gathered {
    types: Vec<Type>,
    builders: Vec<ColumnBuilder>,
    rows: usize,
}

impl Gathered {
    fn push(&mut self, executor: &Executor, columns: &[ColumnId]) -> Result<()> {
        self.rows += 1;
        columns
            .iter()
            .zip(&mut self.builders)
            .try_for_each(|(column, builder)| builder.push(&executor.slots()[column.0]))
    }

    /// Later rows may not fit the formats of those so far, so all go in the formats that hold any value.
    fn spill(&mut self, buckets: &Buckets) -> Result<()> {
        let columns: Vec<Column> = self.builders.iter_mut().map(ColumnBuilder::finish).collect();
        self.builders = self.types.iter().map(|ty| ColumnBuilder::general(*ty, 0)).collect();
        let (formats, rows) = (self.general_formats(), std::mem::take(&mut self.rows));
        for start in (0..rows).step_by(BATCH_ROWS) {
            let length = BATCH_ROWS.min(rows - start);
            let part = |(column, format): (&Column, &ColumnFormat)| {
                Column { array: column.array.slice(start, length), ..*column }.in_format(*format)
            };
            let arrays = columns.iter().zip(&formats).map(part).collect::<Result<_>>()?;
            buckets.add(&batch_of(&schema_of(&formats), arrays, length)?)?;
            buckets.spill()?;
        }
        Ok(())
    }

    fn general_formats(&self) -> Vec<ColumnFormat> {
        self.types.iter().map(|ty| ColumnFormat::of(*ty)).collect()
    }
}

impl Lowering<'_, '_> {
    /// Runs the node now. Its rows are held in memory while there is room, and else on disk.
    pub(super) fn by_rows(&mut self, plan: &Plan) -> Result<Stream> {
        let memory = MemoryConsumer::new("gathered rows").with_can_spill(true).register(self.context.memory_pool());
        let (divider, executor) = (self.divider(Vec::new()), self.site.executor()?);
        if let Some(profile) = executor.profile.as_mut().filter(|_| plan.vectorized) {
            profile.add_fallback(plan);
        }
        let types: Vec<Type> = plan.output.iter().map(|column| executor.columns[column.0].ty).collect();
        let builders = types.iter().map(|ty| ColumnBuilder::tight(*ty, 0)).collect();
        let (mut gathered, mut spilled, mut uncounted) = (Gathered { types, builders, rows: 0 }, None, 0);
        let outcome = executor.run_by_rows(plan, &mut |executor| {
            gathered.push(executor, &plan.output)?;
            uncounted += plan.output.iter().map(|column| executor.slots()[column.0].footprint()).sum::<usize>();
            if uncounted >= STEP_BYTES
                && (memory.try_grow(std::mem::take(&mut uncounted)).is_err() || spilled.is_some())
            {
                gathered.spill(spilled.get_or_insert_with(|| Buckets::new(&divider, &self.context)))?;
                memory.free();
            }
            MORE
        });
        let _ = outcome.inspect_err(|error| self.shortage.note(None, error))?;
        if let Some(buckets) = spilled {
            gathered.spill(&buckets)?;
            let (formats, batches) =
                (gathered.general_formats(), buckets.filed()?.into_iter().flat_map(Bucket::into_batches));
            let rows = once(schema_of(&formats), stream::iter(batches).boxed())?;
            return Ok(Stream::new(rows, plan.output.iter().copied().zip(formats).collect()));
        }
        let columns = gathered.builders.iter_mut().map(ColumnBuilder::finish);
        let (arrays, formats): (Vec<_>, Vec<_>) = columns.map(|column| (column.array, column.format)).unzip();
        let (rows, schema) = (gathered.rows, schema_of(&formats));
        let batch = batch_of(&schema, arrays, rows)?;
        let batches = (0..rows).step_by(BATCH_ROWS).map(|start| batch.slice(start, BATCH_ROWS.min(rows - start)));
        let rows = streaming(Materialized::new(schema, batches.collect(), memory), 1)?;
        Ok(Stream::new(rows, plan.output.iter().copied().zip(formats).collect()))
    }
}
