//! COPY FROM.

use minuet_catalog::large_value::LARGE_VALUE_BYTES;
use minuet_catalog::{IndexRole, Table};
use minuet_planner::{Action, ColumnInfo, Expr, Node, Plan, Query};
use minuet_types::{Error, Result, Value, stored};

use super::relation::{RelationWriter, share_members};
use super::table::MAX_LOCKED_INSERTS;
use crate::{Executor, Row};

/// Takes rows one by one, for a query from `Binder::copy_into`.
pub struct Loader<'a> {
    executor: Executor<'a>,
    writer: RelationWriter<'a>,
    supplied: Vec<(&'a ColumnInfo, usize)>,
    /// Those that are not constant.
    defaults: Vec<(usize, &'a Expr)>,
    row: Row,
    /// Whether rows go straight to the table's own writer.
    is_direct: bool,
    is_plain: bool,
    rows: usize,
}

impl<'a> Loader<'a> {
    pub fn new(query: &'a Query, mut executor: Executor<'a>) -> Result<Loader<'a>> {
        if let (Node::Modify(modify), [Plan { node: Node::Values { columns, .. }, .. }]) =
            (&query.plan.node, &query.plan.inputs[..])
            && let Action::Insert { row, .. } = &modify.action
        {
            let place = |column| row.iter().position(|expr| expr.as_column() == Some(column));
            let supplied =
                columns.iter().filter_map(|column| Some((&query.columns[column.0], place(*column)?))).collect();
            let is_computed = |expr: &Expr| expr.as_column().is_none() && expr.as_constant().is_none();
            let defaults: Vec<_> = row.iter().enumerate().filter(|(_, expr)| is_computed(expr)).collect();
            let row = row.iter().map(|expr| expr.as_constant().cloned().unwrap_or(Value::Null)).collect();
            let (target, table) = (&modify.target, &modify.target.table);
            let mut writer =
                RelationWriter::open(&mut executor, target, &modify.checks, modify.action.events(), Vec::new)?;
            // The data can be read only once, so DDL must be out of the way before it starts.
            (0..table.foreign_keys.len()).try_for_each(|number| writer.own()?.share_parent(&executor, number))?;
            share_members(&executor, target)?;
            let is_direct = target.is_plain() && modify.checks.tests.is_empty();
            let is_plain = is_direct
                && target.rules.partition_tests.is_empty()
                && defaults.is_empty()
                && table.checks.is_empty()
                && table.live_columns().all(|(_, column)| column.domain.is_none() && column.generation().is_none())
                && table.foreign_keys.is_empty()
                && table.indexes.iter().all(|index| index.role == IndexRole::PrimaryKey);
            return Ok(Loader { executor, writer, supplied, defaults, row, is_direct, is_plain, rows: 0 });
        }
        Err(Error::internal("not a plan for COPY"))
    }

    pub fn table(&self) -> &'a Table {
        &self.writer.target.table
    }

    /// The columns that each row supplies, with their positions in the table.
    pub fn supplied(&self) -> &[(&'a ColumnInfo, usize)] {
        &self.supplied
    }

    /// Until a row is inserted: one of the constant defaults, and nulls.
    pub fn constants(&self) -> &[Value] {
        &self.row
    }

    /// Whether a row needs nothing computed, and nothing checked but NOT NULL and its primary key.
    pub fn is_plain(&self) -> bool {
        self.is_plain
    }

    /// The next row's value at a position that is [supplied](Self::supplied).
    #[inline]
    pub fn value_mut(&mut self, position: usize) -> &mut Value {
        &mut self.row[position]
    }

    pub fn insert(&mut self) -> Result<()> {
        self.executor.tick()?;
        self.rows += 1;
        for (position, default) in &self.defaults {
            self.row[*position] = default.eval(&mut self.executor)?;
        }
        if self.is_direct {
            return self.writer.own()?.insert(&mut self.executor, &mut self.row);
        }
        self.writer.insert(&mut self.executor, self.row.clone()).map(drop)
    }

    /// For a row in stored form, which lacks only the defaults that are not constant.
    pub fn insert_encoded(&mut self, mut values: &[u8]) -> Result<()> {
        for value in &mut self.row {
            *value = stored::decode(&mut values)?;
        }
        self.insert()
    }

    /// For a row of a [plain](Self::is_plain) load that meets NOT NULL. The key is empty if the table has none.
    pub fn insert_finished(&mut self, key: &[u8], values: &[u8]) -> Result<()> {
        self.executor.tick()?;
        // The first rows take the long way, which locks their keys. So does a row whose key is taken, for its error.
        let is_ready = self.rows >= MAX_LOCKED_INSERTS && values.len() <= LARGE_VALUE_BYTES;
        if is_ready && self.writer.own()?.add_encoded(&self.executor, key, values)? {
            return Ok(());
        }
        self.insert_encoded(values)
    }

    pub fn finish(mut self) -> Result<()> {
        self.writer.finish(&mut self.executor);
        self.executor.run_constraint_queue()
    }
}
