//! A worker's side of a stage: it lowers the fragment as the proxy did, now over its own leaves and what others send.

use std::sync::Arc;

use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use minuet_planner::{ColumnId, Expr, Plan};
use minuet_types::{Error, Result};

use super::aggregate::UNNAMED;
use super::{Lowering, Stream, Wants};
use crate::distributed::{Ending, Feed, LEAF_NUMBER, Supply, TableScan, Task, lost};
use crate::expr::{Vector, comparable};
use crate::form::Form;
use crate::site::Site;

impl Lowering<'_, '_> {
    /// `plan` is the task's fragment.
    pub fn stage(&mut self, plan: &Plan, task: &Task) -> Result<Arc<dyn ExecutionPlan>> {
        let differs = || lost("it plans otherwise than the proxy, which may be of another release");
        let wants = Wants { table_order: matches!(task.ending, Ending::InTableOrder), keys: task.wanted_keys.clone() };
        let stream = self.node(plan, &wants)?.filter(|stream| stream.columns == task.columns).ok_or_else(differs)?;
        match &task.ending {
            Ending::Rows | Ending::InTableOrder => Ok(stream.plan),
            Ending::Best { keys, count } => {
                Ok(self.sorted(stream, keys, Some(*count))?.first(task.columns.len())?.plan)
            }
            Ending::Keyed(keys) => Ok(self.with_keys(stream, keys)?.0.plan),
            Ending::Partial { groups, calls } => self.partial_aggregate(stream, groups, calls)?.ok_or_else(differs),
        }
    }

    /// The fragment's supply of this number.
    pub(super) fn supplied(
        &mut self,
        ColumnId(number): ColumnId,
        output: &[ColumnId],
        wants: &Wants,
    ) -> Result<Stream> {
        let Site::Worker(assignment) = self.site else { return Err(Error::internal("a work table is not vectorized")) };
        let (supply, feed): &(&Supply, Feed) = &assignment.supplies[number];
        match supply {
            Supply::Table(TableScan { table, positions, columns, filter }) => {
                let numbers_leaves = output.contains(&LEAF_NUMBER);
                let source = assignment.worker.source(
                    table,
                    positions,
                    numbers_leaves,
                    feed,
                    &self.context,
                    &assignment.interrupt,
                )?;
                self.read(source, columns, filter, output, wants)
            }
            // Any further columns were the keys of a shuffle.
            Supply::Received(columns) => Stream::new(feed.clone(), columns.clone()).first(columns.len()),
        }
    }

    /// Adds the columns that rows are to be hashed by, where it lacks them. Returns their indexes too.
    pub(super) fn with_keys(&mut self, stream: Stream, keys: &[(Expr, Form)]) -> Result<(Stream, Vec<usize>)> {
        let (mut columns, mut indexes) = (stream.vectors(), Vec::new());
        for (expr, other) in keys {
            let value = self.compiler(&stream.columns).compile(expr)?;
            let key = comparable(&[value, Vector::column(0, *other)])?.swap_remove(0);
            let known = key.expr.downcast_ref::<Column>().map(Column::index);
            indexes.push(known.unwrap_or(columns.len()));
            columns.extend(known.is_none().then_some((UNNAMED, key)));
        }
        Ok((stream.projected(columns)?, indexes))
    }
}

impl Stream {
    fn first(self, count: usize) -> Result<Stream> {
        let columns = self.vectors().into_iter().take(count).collect();
        self.projected(columns)
    }
}
