//! COPY FROM.

use minuet_planner::{Action, ColumnInfo, Expr, Node, Plan, Query};
use minuet_types::{Error, Result, Value};

use super::table::Writer;
use crate::{Executor, Row};

/// Takes rows one by one, for a query from `Binder::copy_into`.
pub struct Loader<'a> {
    executor: Executor<'a>,
    writer: Writer<'a>,
    /// The columns that each row supplies, with their positions in the table.
    supplied: Vec<(&'a ColumnInfo, usize)>,
    defaults: Vec<(usize, &'a Expr)>,
    row: Row,
}

impl<'a> Loader<'a> {
    pub fn new(query: &'a Query, executor: Executor<'a>) -> Result<Loader<'a>> {
        if let (Node::Modify(modify), [Plan { node: Node::Values { columns, .. }, .. }]) =
            (&query.plan.node, &query.plan.inputs[..])
            && let Action::Insert { row, .. } = &modify.action
        {
            let place = |column| row.iter().position(|expr| expr.as_column() == Some(column));
            let supplied =
                columns.iter().filter_map(|column| Some((&query.columns[column.0], place(*column)?))).collect();
            let defaults = row.iter().enumerate().filter(|(_, expr)| expr.as_column().is_none()).collect();
            let writer = Writer::open(executor.transaction, &modify.target)?;
            return Ok(Loader { executor, writer, supplied, defaults, row: vec![Value::Null; row.len()] });
        }
        Err(Error::internal("not a plan for COPY"))
    }

    pub fn table_name(&self) -> &'a str {
        &self.writer.target.table.name
    }

    pub fn columns(&self) -> Vec<&'a ColumnInfo> {
        self.supplied.iter().map(|(column, _)| *column).collect()
    }

    /// The next row's value for one of [`Self::columns`].
    #[inline]
    pub fn value_mut(&mut self, column: usize) -> &mut Value {
        &mut self.row[self.supplied[column].1]
    }

    pub fn insert(&mut self) -> Result<()> {
        self.executor.tick()?;
        for (position, default) in &self.defaults {
            self.row[*position] = default.eval(&mut self.executor)?;
        }
        self.writer.insert(&mut self.executor, &self.row)
    }

    pub fn finish(mut self) -> Result<()> {
        self.writer.finish(&mut self.executor)
    }
}
