//! The operators that handle one row at a time.

use minuet_planner::{ColumnId, Expr, Node, Plan, SetCall, SetFunction};
use minuet_types::{Error, Result, Value, bail};

use crate::{Executor, Flow, MORE, Row, Sink, Spool, proceed};

impl<'a> Executor<'a> {
    pub(crate) fn values(&mut self, columns: &[ColumnId], rows: &[Vec<Expr>], sink: Sink<'_, 'a>) -> Result<Flow> {
        for row in rows {
            self.tick()?;
            for (column, expr) in columns.iter().zip(row) {
                self.slots[column.0] = expr.eval(self)?;
            }
            proceed!(sink(self));
        }
        MORE
    }

    pub(crate) fn compute(&mut self, columns: &[(ColumnId, Expr)], input: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        self.run(input, &mut |this| {
            for (column, expr) in columns {
                this.slots[column.0] = expr.eval(this)?;
            }
            sink(this)
        })
    }

    pub(crate) fn expand(
        &mut self,
        calls: &[SetCall],
        ordinality: Option<ColumnId>,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let mut sets: Vec<_> =
            calls.iter().map(|call| self.start_set(call).map(Iterator::fuse)).collect::<Result<_>>()?;
        for number in 1.. {
            self.tick()?;
            let mut is_finished = true;
            for (call, set) in calls.iter().zip(&mut sets) {
                match set.next().transpose()? {
                    Some(row) => {
                        is_finished = false;
                        self.load(&call.columns, &row);
                    }
                    None => self.clear(&call.columns),
                }
            }
            if is_finished {
                break;
            }
            self.load(ordinality.as_slice(), &[Value::Int(number)]);
            proceed!(sink(self));
        }
        MORE
    }

    fn start_set(&mut self, call: &SetCall) -> Result<Box<dyn Iterator<Item = Result<Row>>>> {
        let args = self.eval_all(&call.args)?;
        let call = match &call.function {
            SetFunction::BuiltIn(function) => return Ok(function.call_for_rows(self.env, &args)?),
            SetFunction::Routine(call) => call,
        };
        let mut values = Spool::default();
        if !(call.routine.is_strict && args.iter().any(Value::is_null)) {
            self.host.routine_values(call, args, &mut |value| values.push(self, vec![value]))?;
        }
        // The spool is kept for its reservation of memory.
        Ok(Box::new(values.take_all().inspect(move |_| _ = values.len())))
    }

    /// How many rows a limit skips, and after how many it ends.
    pub fn limit_range(&mut self, offset: Option<&Expr>, count: Option<&Expr>) -> Result<(usize, usize)> {
        let mut amount = |expr: Option<&Expr>| {
            Ok::<_, Error>(expr.map(|expr| expr.eval(self)).transpose()?.and_then(|value| value.as_int()))
        };
        match (amount(offset)?.unwrap_or(0), amount(count)?.unwrap_or(i64::MAX)) {
            (..0, _) => bail!(INVALID_ROW_COUNT_IN_RESULT_OFFSET_CLAUSE, "OFFSET must not be negative"),
            (_, ..0) => bail!(INVALID_ROW_COUNT_IN_LIMIT_CLAUSE, "LIMIT must not be negative"),
            (offset, count) => Ok((offset as usize, offset.saturating_add(count) as usize)),
        }
    }

    pub(crate) fn limit(
        &mut self,
        offset: Option<&Expr>,
        count: Option<&Expr>,
        input: &Plan,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let (offset, end) = self.limit_range(offset, count)?;
        if offset == end {
            return MORE;
        }
        let (mut seen, mut flow) = (0, Flow::Continue(()));
        let mut limited = |this: &mut Self| {
            seen += 1;
            if seen > offset {
                flow = sink(this)?;
            }
            Ok(if seen == end { Flow::Break(()) } else { flow })
        };
        let _ = match &input.node {
            Node::Sort(keys) if !input.vectorized => self.sort(keys, &input.inputs[0], end, &mut limited)?,
            _ => self.run(input, &mut limited)?,
        };
        Ok(flow)
    }
}
