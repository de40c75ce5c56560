//! An aggregate over each of a series of frames, in time that does not grow with their width.

use std::ops::Range;

use crate::{Accumulator, Body, Call, Env, Error, Resolved, Result, Value, interrupt};

/// A moving frame of up to so many rows is aggregated afresh, which also rounds floats as PostgreSQL does.
const NARROW_ROWS: usize = 32;
/// The states of a stretch's suffixes are kept for one block of so many rows at a time.
const BLOCK_ROWS: usize = 1024;

type Start = fn(&Call) -> Box<dyn Accumulator>;

/// Adds the row of this number, unless the aggregate leaves it out.
pub type AddRow<'a> = dyn FnMut(&mut dyn Accumulator, &Call, usize) -> Result<()> + 'a;

/// A frame is the end of an earlier stretch of rows, and the rows that have been added since.
pub struct SlidingAggregate<'a> {
    call: Call<'a>,
    start: Start,
    /// How many rows the stretch before `added` has.
    stretch: usize,
    /// The state of its last block of rows, then of the last two blocks, and so on.
    checkpoints: Vec<Vec<Value>>,
    /// Which block, counted from the end, `suffixes` are of.
    block: usize,
    /// The state from each row of that block to the stretch's end, the shortest first.
    suffixes: Vec<Vec<Value>>,
    running: Box<dyn Accumulator>,
    added: Range<usize>,
    can_merge: bool,
    last: Option<(Range<usize>, Value)>,
}

impl Resolved {
    /// What an aggregate's accumulators are called with.
    pub fn context<'a>(&'a self, env: &'a Env) -> Call<'a> {
        Call { env, types: &self.args, result: self.result }
    }

    pub fn accumulator(&self, env: &Env) -> Result<Box<dyn Accumulator>> {
        Ok(self.starter()?(&self.context(env)))
    }

    fn starter(&self) -> Result<Start> {
        if let Body::Aggregate(start) = self.function.body {
            Ok(start)
        } else {
            Err(Error::internal("not an aggregate"))
        }
    }
}

impl<'a> SlidingAggregate<'a> {
    pub fn new(function: &'a Resolved, env: &'a Env) -> Result<SlidingAggregate<'a>> {
        let (call, start, running) = (function.context(env), function.starter()?, function.accumulator(env)?);
        let can_merge = running.state().is_some();
        let (stretch, checkpoints, block, suffixes, added, last) = Default::default();
        Ok(SlidingAggregate { call, start, stretch, checkpoints, block, suffixes, running, added, can_merge, last })
    }

    /// Any frame may follow any other, but it is quick only if both ends move forward.
    pub fn over(&mut self, frame: Range<usize>, add: &mut AddRow) -> Result<Value> {
        interrupt::poll()?;
        if let Some((_, value)) = self.last.as_ref().filter(|(last, _)| *last == frame) {
            return Ok(value.clone());
        }
        let known_starts = self.added.start - self.stretch..=self.added.start;
        if !known_starts.contains(&frame.start) || frame.end < self.added.end {
            self.restart(&frame, add)?;
        }
        for row in self.added.end..frame.end {
            interrupt::poll()?;
            add(&mut *self.running, &self.call, row)?;
        }
        self.added.end = frame.end;
        let value = match (self.added.start - frame.start).checked_sub(1) {
            None => self.running.result(&self.call)?,
            Some(suffix) => {
                if suffix / BLOCK_ROWS != self.block {
                    self.load_block(suffix / BLOCK_ROWS, add)?;
                }
                let mut whole = (self.start)(&self.call);
                whole.merge(&self.call, &self.suffixes[suffix % BLOCK_ROWS])?;
                whole.merge(&self.call, &self.running.state().unwrap_or_default())?;
                whole.result(&self.call)?
            }
        };
        self.last = Some((frame, value.clone()));
        Ok(value)
    }

    fn restart(&mut self, frame: &Range<usize>, add: &mut AddRow) -> Result<()> {
        let is_moving = self.last.as_ref().is_some_and(|(last, _)| last.start < frame.start && frame.start < last.end);
        self.checkpoints.clear();
        (self.stretch, self.added) = (0, frame.start..frame.start);
        if is_moving && self.can_merge && frame.len() > NARROW_ROWS {
            (self.stretch, self.added) = (frame.len(), frame.end..frame.end);
            for block in 0..frame.len().div_ceil(BLOCK_ROWS) {
                self.load_block(block, add)?;
                self.checkpoints.extend(self.suffixes.last().cloned());
            }
        }
        self.running = (self.start)(&self.call);
        Ok(())
    }

    fn load_block(&mut self, block: usize, add: &mut AddRow) -> Result<()> {
        let mut suffix = (self.start)(&self.call);
        if let Some(later) = block.checked_sub(1) {
            suffix.merge(&self.call, &self.checkpoints[later])?;
        }
        self.block = block;
        self.suffixes.clear();
        let rows = (self.added.start - self.stretch..self.added.start - block * BLOCK_ROWS).rev();
        for row in rows.take(BLOCK_ROWS) {
            interrupt::poll()?;
            add(&mut *suffix, &self.call, row)?;
            self.suffixes.extend(suffix.state());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Type, resolve_function};

    #[test]
    fn each_frame_gives_what_its_rows_alone_do_and_few_rows_are_added_twice() {
        let (env, mut rng) = (Env::default(), fastrand::Rng::with_seed(1));
        let values: Vec<Value> = (0..3000).map(|_| rng.i64(-99..99).into()).collect();
        for name in ["count", "sum", "avg", "min", "bit_xor", "stddev"] {
            let function = resolve_function(name, &[Type::INT4]).unwrap();
            let (mut sliding, mut added) = (SlidingAggregate::new(&function, &env).unwrap(), 0);
            for row in 0..values.len() {
                let frame = if row % 1000 == 999 { 5..rng.usize(5..50) } else { row.saturating_sub(200)..row };
                let mut afresh = function.accumulator(&env).unwrap();
                values[frame.clone()].chunks(1).for_each(|args| afresh.add(&function.context(&env), args).unwrap());
                let found = sliding.over(frame, &mut |state, call, row| {
                    added += 1;
                    state.add(call, &values[row..=row])
                });
                assert_eq!(found.unwrap(), afresh.result(&function.context(&env)).unwrap(), "{name} at {row}");
            }
            assert!(added < 3 * values.len(), "{name}");
        }
    }

    #[test]
    fn a_frame_may_shrink_through_many_blocks() {
        let (env, function) = (Env::default(), resolve_function("sum", &[Type::INT4]).unwrap());
        let (mut sliding, end) = (SlidingAggregate::new(&function, &env).unwrap(), 3 * BLOCK_ROWS + 7);
        for start in 0..end {
            let found = sliding.over(start..end, &mut |state, call, row| state.add(call, &[Value::Int(row as i64)]));
            assert_eq!(found.unwrap(), Value::Int(((start + end - 1) * (end - start) / 2) as i64));
        }
        assert!(sliding.suffixes.len() <= BLOCK_ROWS);
    }
}
