//! Late materialisation: where few of a table's rows are wanted, the columns that play no part in choosing them are
//! fetched for those rows alone.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use minuet_catalog::{OrSqlError, layout};
use minuet_planner::{ColumnId, ColumnSet, Node, Plan, Scan, SortKey};
use minuet_types::Result;

use super::{Lowering, Requirements, Stream, schema_of};
use crate::distributed::Distribution;
use crate::expr::evaluate;
use crate::format::ColumnFormat;
use crate::operators::mapped;
use crate::rows::batch_of;
use crate::scan::Source;

/// The column in which a scan gives each row's place.
pub const ROW_PLACE: ColumnId = ColumnId(usize::MAX / 2 + 2);
/// Fetching a row takes about as long as filtering or ranking so many from the cache.
const FETCH_COST: f64 = 1000.0;

/// The columns that a scan has left out.
pub struct Late {
    pub source: Arc<Source>,
    /// With their positions, which ascend.
    pub columns: Vec<(usize, ColumnId)>,
}

impl Lowering<'_, '_> {
    /// The scan's columns that neither its filter nor `used` names, if the rows are few enough.
    pub(super) fn late_columns(
        &mut self,
        scan: &Scan,
        mut used: ColumnSet,
        rows: f64,
    ) -> Result<Vec<(usize, ColumnId)>> {
        scan.filter.iter().for_each(|condition| condition.add_columns(&mut used));
        let late: Vec<_> = scan.columns.iter().filter(|(_, column)| !used.contains(column)).copied().collect();
        let range = layout::range(scan.table.storage);
        let snapshot = self.site.executor()?.transaction.snapshot_for(&scan.version, &range);
        let snapshot = snapshot.filter(|_| !late.is_empty() && self.distribution == Distribution::Off);
        let table_rows = snapshot.map_or(Ok(0), |snapshot| snapshot.estimate(&range).sql())?;
        Ok(if rows * FETCH_COST <= table_rows as f64 { late } else { Vec::new() })
    }

    /// The first `count` rows of a sorted scan, if that has columns to fetch late.
    pub(super) fn best_rows_of_scan(&mut self, keys: &[SortKey], input: &Plan, count: usize) -> Result<Option<Stream>> {
        let (computed, below) = match &input.node {
            Node::Compute(computed) if input.vectorized => (&computed[..], &input.inputs[0]),
            _ => (&[][..], input),
        };
        let (Node::Scan(scan), true) = (&below.node, below.vectorized) else { return Ok(None) };
        let mut used = ColumnSet::new();
        keys.iter()
            .map(|key| &key.expr)
            .chain(computed.iter().map(|(_, expr)| expr))
            .for_each(|expr| expr.add_columns(&mut used));
        let late = self.late_columns(scan, used, count as f64)?;
        if late.is_empty() {
            return Ok(None);
        }
        let Some((rows, late)) = self.scan_without(scan, late, &below.output, &Requirements::default())? else {
            return Ok(None);
        };
        let rows = self.watch(below, rows)?.bounded();
        let mut columns = rows.vectors();
        for (column, expr) in computed {
            columns.push((*column, self.compiler(&rows.columns).compile(expr)?));
        }
        let best = self.sorted(rows.projected(columns)?, keys, Some(count))?;
        late.fetched(best).map(Some)
    }
}

impl Late {
    /// Adds the columns to rows that have their places.
    pub fn fetched(self, rows: Stream) -> Result<Stream> {
        let (places, Late { source, columns: late }) = (rows.vector(ROW_PLACE)?, self);
        let (width, mut columns) = (rows.columns.len(), rows.columns);
        columns.extend(
            late.iter().map(|(position, column)| (*column, ColumnFormat::of(source.table.columns[*position].ty))),
        );
        let (schema, positions) = (
            schema_of(columns.iter().map(|(_, format)| format)),
            Vec::from_iter(late.iter().map(|(position, _)| *position)),
        );
        let plan = mapped(rows.plan, schema.clone(), move |batch| {
            let places = evaluate(&places.expr, batch)?;
            let fetched = source.fetch(places.as_primitive::<Int64Type>().values(), &positions)?;
            batch_of(&schema, [&batch.columns()[..width], &fetched].concat(), batch.num_rows())
        })?;
        Ok(Stream::new(plan, columns))
    }
}
