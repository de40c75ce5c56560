//! Reading a table through an index.

use minuet_catalog::usage::RelationUsage;
use minuet_catalog::{Cursor, LockWait, layout, row};
use minuet_planner::{Expr, Scan};
use minuet_storage::LockMode;
use minuet_types::{Result, Value};

use crate::{Executor, Flow, MORE, Sink, proceed};

impl<'a> Executor<'a> {
    pub(crate) fn scan(&mut self, scan: &Scan, sink: Sink<'_, 'a>) -> Result<Flow> {
        if !scan.partition_tests.is_empty() && self.is_pruned(scan) {
            return MORE;
        }
        let mut rows_read = 0;
        let flow = match scan.access.is_point() {
            true => self.look_up(scan, &mut rows_read, sink),
            false => self.read_ranges(scan, &mut rows_read, sink),
        };
        let (relation, rows_fetched) =
            scan.access.index.as_ref().map_or((scan.table.oid, 0), |index| (index.oid, rows_read));
        let usage = RelationUsage { scans: 1, rows_read, rows_fetched, ..RelationUsage::default() };
        self.count((scan.version.line(), relation), usage);
        flow
    }

    /// Whether the parameters, or the row of a join's other side, rule out this partition.
    fn is_pruned(&mut self, scan: &Scan) -> bool {
        let mut known = |value: &Expr| {
            let is_fixed = !value.is_volatile()
                && !value.has_subquery()
                && value.columns().iter().all(|column| scan.position_of(*column).is_none());
            is_fixed.then(|| value.eval(self).ok()).flatten()
        };
        !scan.partition_tests.iter().all(|test| test.may_pass(&scan.filter, &mut known))
    }

    fn read_ranges(&mut self, scan: &Scan, rows_read: &mut u64, sink: Sink<'_, 'a>) -> Result<Flow> {
        if let Some(index) = scan.access.index.as_ref().filter(|index| !index.is_ordered()) {
            let search = scan.access.search(index, self)?;
            return self.for_each_found(&scan.version, &scan.table, search, |this, key, bytes| {
                *rows_read += 1;
                this.row(scan, key, bytes, sink)
            });
        }
        for range in scan.access.ranges(&scan.table, self)? {
            let mut cursor = Cursor::new(&scan.version, range, scan.access.direction);
            if let Some(rows) = scan.access.stops_after {
                cursor = cursor.expecting(rows);
            }
            while let Some(entries) = cursor.next(self.transaction)? {
                for (key, value) in entries.iter() {
                    *rows_read += 1;
                    proceed!(self.entry(scan, key, value, sink));
                }
            }
        }
        MORE
    }

    fn look_up(&mut self, scan: &Scan, rows_read: &mut u64, sink: Sink<'_, 'a>) -> Result<Flow> {
        for key in scan.access.prefixes(&scan.table, self)? {
            self.tick()?;
            if scan.locks_first {
                self.transaction.lock(scan.version.writable()?, &key, LockMode::Exclusive, LockWait::Block)?;
            }
            if let Some(value) = self.transaction.get(&scan.version, &key)? {
                *rows_read += 1;
                proceed!(self.entry(scan, &key, &value, sink));
            }
        }
        MORE
    }

    fn entry(&mut self, scan: &Scan, key: &[u8], value: &[u8], sink: Sink<'_, 'a>) -> Result<Flow> {
        if !scan.access.is_secondary() {
            return self.row(scan, key, value, sink);
        }
        let row_key = layout::indexed_row_key(&scan.table, value);
        match self.transaction.get(&scan.version, &row_key)? {
            Some(bytes) => self.row(scan, &row_key, &bytes, sink),
            // Deleted since the index was read, which validation will notice.
            None => MORE,
        }
    }

    #[inline]
    pub(crate) fn row(&mut self, scan: &Scan, key: &[u8], bytes: &[u8], sink: Sink<'_, 'a>) -> Result<Flow> {
        self.tick()?;
        let wanted = scan.columns.iter().map(|(position, column)| (*position, column.0));
        let has_references = row::decode_into(&scan.table, bytes, wanted, &mut self.slots)?;
        let passes = if has_references { self.filter_and_resolve(scan)? } else { Expr::all_hold(&scan.filter, self)? };
        if !passes {
            return MORE;
        }
        if let Some(column) = scan.row_key {
            self.slots[column.0] = Value::Bytes(key.into());
        }
        sink(self)
    }
}
