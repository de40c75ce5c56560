//! LOOP, WHILE, FOR and FOREACH.

use minuet_planner::bind::Goal;
use minuet_planner::syntax::Movement;
use minuet_planner::syntax::plpgsql::{Instruction, LoopKind, Opening, Slot, Source, SqlId, Target};
use minuet_types::{Array, Result, Type, Value, bail, error};

use super::assign::is_row;
use super::frame::Frame;
use super::interpreter::Flow;
use super::rows::{Columns, Wanted};

/// A loop's label and its statements.
#[derive(Clone, Copy)]
struct Body<'p>(Option<&'p str>, &'p [Instruction]);

impl<'f> Frame<'f> {
    pub fn run_loop(
        &mut self,
        label: Option<&'f str>,
        kind: &'f LoopKind,
        body: &'f [Instruction],
    ) -> Result<Flow<'f>> {
        let body = Body(label, body);
        match kind {
            LoopKind::Endless => self.repeat(body, |_| Ok(true)).map(|(flow, _)| flow),
            LoopKind::While(condition) => self.repeat(body, |frame| frame.holds(*condition)).map(|(flow, _)| flow),
            LoopKind::Range { counter, from, to, step, is_reversed } => {
                self.count(body, *counter, [*from, *to], *step, *is_reversed)
            }
            LoopKind::Rows(targets, source) => self.for_rows(body, targets, source),
            LoopKind::Cursor(record, opening) => self.for_cursor(body, *record, opening),
            LoopKind::Elements { targets, slice, array } => self.for_elements(body, targets, *slice, *array),
        }
    }

    /// Runs the body for as long as `advance` gives true. Also returns whether it ran at all.
    #[inline]
    fn repeat(
        &mut self,
        Body(label, body): Body<'f>,
        mut advance: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<(Flow<'f>, bool)> {
        let (position, mut has_run) = (self.activation.position.get(), false);
        while advance(self)? {
            has_run = true;
            match self.run_all(body)? {
                Flow::Next => {}
                Flow::Continue(meant) if meant.is_none() || meant == label => {}
                Flow::Exit(meant) if meant.is_none() || meant == label => break,
                outward => return Ok((outward, true)),
            }
            self.activation.position.set(position);
        }
        Ok((Flow::Next, has_run))
    }

    /// Like [`Self::repeat`], for the loops that set FOUND.
    #[inline]
    fn iterate(&mut self, body: Body<'f>, advance: impl FnMut(&mut Self) -> Result<bool>) -> Result<Flow<'f>> {
        let (flow, has_run) = self.repeat(body, advance)?;
        self.set_found(has_run);
        Ok(flow)
    }

    fn count(
        &mut self,
        body: Body<'f>,
        counter: Slot,
        [from, to]: [SqlId; 2],
        step: Option<SqlId>,
        is_reversed: bool,
    ) -> Result<Flow<'f>> {
        let mut integer = |id: SqlId, name: &str| {
            let missing = || error!(NULL_VALUE_NOT_ALLOWED, "{name} of FOR loop cannot be null");
            self.evaluate_as(id, Type::INT4)?.as_int().ok_or_else(missing)
        };
        let (mut next, last) = (integer(from, "lower bound")?, integer(to, "upper bound")?);
        let step = step.map_or(Ok(1), |step| integer(step, "BY value"))?;
        if step <= 0 {
            bail!(INVALID_PARAMETER_VALUE, "BY value of FOR loop must be greater than zero");
        }
        self.iterate(body, |frame| {
            let has_more = if is_reversed { next >= last } else { next <= last };
            frame.values[counter] = Value::Int(next);
            next += if is_reversed { -step } else { step };
            Ok(has_more)
        })
    }

    fn for_rows(&mut self, body: Body<'f>, targets: &[Target], source: &Source) -> Result<Flow<'f>> {
        let (_, rows) = self.query(source, Wanted::All)?;
        let Some(columns) = &rows.columns else { return Ok(Flow::Next) };
        if rows.first.is_none() {
            self.assign_row(targets, columns, [])?;
        }
        let is_whole =
            matches!(targets, [only] if only.steps.is_empty() && self.declared[only.slot].ty == Type::RECORD);
        let (mut rest, row_type) = (rows.iter(), is_whole.then(|| columns.row_type()).transpose()?);
        self.iterate(body, |frame| match rest.next().transpose()? {
            Some(row) if frame.refill_record(targets, row_type, &row) => Ok(true),
            Some(row) => frame.assign_row(targets, columns, row.iter().cloned()).map(|()| true),
            None => Ok(false),
        })
    }

    /// The body may fetch from the cursor too. It stays open through COMMIT.
    fn for_cursor(&mut self, body: Body<'f>, record: Slot, opening: &Opening) -> Result<Flow<'f>> {
        let given = self.values[opening.cursor].clone();
        self.open_as(opening, self.may_commit())?;
        let (name, target) = (self.cursor_name(opening.cursor)?, [Target { slot: record, steps: Vec::new() }]);
        let columns = Columns::new(self.activation.owner.cursor_columns(&name)?);
        let flow = self.iterate(body, |frame| match frame.next_row(&name, &columns, Movement::Scan(1))? {
            Some(row) => frame.assign_row(&target, &columns, row).map(|()| true),
            None => Ok(false),
        });
        self.values[opening.cursor] = given;
        let closed = self.activation.owner.close_cursor(Some(&name));
        flow.and_then(|flow| closed.map(|()| flow))
    }

    fn for_elements(&mut self, body: Body<'f>, targets: &[Target], slice: usize, array: SqlId) -> Result<Flow<'f>> {
        let (value, ty) = self.evaluate(array, Goal::Any)?;
        if value.is_null() {
            bail!(NULL_VALUE_NOT_ALLOWED, "FOREACH expression must not be null");
        }
        let (Some(array), Some(element)) = (value.as_array(), ty.element()) else {
            bail!(DATATYPE_MISMATCH, "FOREACH expression must yield an array, not type {ty}");
        };
        let Some(outer) = array.dimensions().len().checked_sub(slice) else {
            bail!(
                ARRAY_SUBSCRIPT_ERROR,
                "slice dimension ({slice}) is out of the valid range 0..{}",
                array.dimensions().len()
            );
        };
        let is_array = targets.len() == 1 && self.types[targets[0].slot].is_array;
        if slice > 0 && !is_array {
            bail!(DATATYPE_MISMATCH, "FOREACH ... SLICE loop variable must be of an array type");
        } else if slice == 0 && is_array {
            bail!(DATATYPE_MISMATCH, "FOREACH loop variable must not be of an array type");
        }
        let dimensions = &array.dimensions()[outer..];
        let mut parts = array.values().chunks(dimensions.iter().map(|each| each.length).product::<usize>().max(1));
        self.iterate(body, |frame| {
            match (parts.next(), targets) {
                (None, _) => return Ok(false),
                (Some(part), [target]) if slice > 0 => {
                    frame.assign(target, Array::new(dimensions.to_vec(), part.to_vec())?.into(), ty)?
                }
                (Some(part), [target]) => frame.assign(target, part[0].clone(), element)?,
                (Some(_), _) if !is_row(element) => {
                    bail!(DATATYPE_MISMATCH, "cannot assign non-composite value to a row variable")
                }
                (Some(part), _) => {
                    let fields = if let Value::Record(fields) = &part[0] { &fields[..] } else { &[] };
                    for (at, target) in targets.iter().enumerate() {
                        let (ty, value) = fields.get(at).cloned().unwrap_or((Type::UNKNOWN, Value::Null));
                        frame.assign(target, value, ty)?;
                    }
                }
            }
            Ok(true)
        })
    }
}
