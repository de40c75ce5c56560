//! Grouping and aggregates.

use foldhash::{HashMap, HashSet};
use minuet_planner::{AggregateCall, ColumnId, Expr, Plan};
use minuet_types::{Accumulator, Body, Call, Env, Error, Result, Value};

use crate::{Executor, Flow, MORE, Row, Sink, proceed, sort};

/// About what one call's state takes in each group.
const STATE_BYTES: usize = 160;

/// One call's state in one group.
pub(crate) struct Aggregation {
    accumulator: Box<dyn Accumulator>,
    /// With DISTINCT or ORDER BY, the rows wait here with their sort keys.
    waiting: Vec<(Row, Row)>,
}

fn context<'c>(call: &'c AggregateCall, env: &'c Env) -> Call<'c> {
    Call { env, types: &call.function.args, result: call.function.result }
}

impl Aggregation {
    pub fn new(call: &AggregateCall, env: &Env) -> Result<Aggregation> {
        let Body::Aggregate(start) = call.function.function.body else {
            return Err(Error::internal("not an aggregate"));
        };
        Ok(Aggregation { accumulator: start(&context(call, env)), waiting: Vec::new() })
    }

    pub fn add(&mut self, call: &AggregateCall, env: &Env, args: &[Value]) -> Result<()> {
        self.accumulator.add(&context(call, env), args)
    }

    pub fn result(&mut self, call: &AggregateCall, env: &Env) -> Result<Value> {
        let mut waiting = std::mem::take(&mut self.waiting);
        // DISTINCT sorts in PostgreSQL, and `array_agg(DISTINCT x)` shows it.
        waiting.sort_by(|left, right| {
            if call.order.is_empty() { left.1.cmp(&right.1) } else { sort::compare(&call.order, &left.0, &right.0) }
        });
        let mut seen = HashSet::default();
        for (_, args) in waiting.iter().filter(|(_, args)| !call.distinct || seen.insert(args)) {
            self.add(call, env, args)?;
        }
        self.accumulator.result(&context(call, env))
    }
}

impl<'a> Executor<'a> {
    /// The current row's arguments, unless the call leaves the row out.
    pub(crate) fn aggregate_arguments(&mut self, call: &AggregateCall) -> Result<Option<Row>> {
        if !Expr::all_hold(call.filter.as_slice(), self)? {
            return Ok(None);
        }
        let args = self.eval_all(&call.args)?;
        Ok((!call.function.function.strict || !args.iter().any(Value::is_null)).then_some(args))
    }

    pub(crate) fn aggregate(
        &mut self,
        groups: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
        input: &Plan,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let env = self.env;
        let start = || calls.iter().map(|call| Aggregation::new(call, env)).collect::<Result<Vec<_>>>();
        let mut numbers: HashMap<Row, usize> = HashMap::default();
        let mut states: Vec<(Row, Vec<Aggregation>)> = Vec::new();
        let mut tally = self.tally();
        if groups.is_empty() {
            states.push((Vec::new(), start()?));
        }
        self.for_each(input, |this| {
            let key = this.eval_all(groups.iter().map(|(_, expr)| expr))?;
            let number = match numbers.get(&key) {
                _ if groups.is_empty() => 0,
                Some(number) => *number,
                None => {
                    tally.add_bytes(calls.len() * STATE_BYTES)?;
                    numbers.insert(tally.counted(key.clone())?, states.len());
                    states.push((tally.counted(key)?, start()?));
                    states.len() - 1
                }
            };
            for (call, state) in calls.iter().zip(&mut states[number].1) {
                match this.aggregate_arguments(call)? {
                    Some(args) if call.distinct || !call.order.is_empty() => {
                        state.waiting.push((tally.counted(this.sort_key(&call.order)?)?, tally.counted(args)?))
                    }
                    Some(args) if state.accumulator.keeps_input() => state.add(call, env, &tally.counted(args)?)?,
                    Some(args) => state.add(call, env, &args)?,
                    None => {}
                }
            }
            Ok(())
        })?;
        let columns: Vec<ColumnId> = groups.iter().map(|(column, _)| *column).collect();
        for (key, group) in states {
            for (call, mut state) in calls.iter().zip(group) {
                self.slots[call.column.0] = state.result(call, env)?;
            }
            proceed!(self.emit(&columns, &key, sink));
        }
        MORE
    }
}
