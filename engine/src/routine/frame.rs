//! The variables of one call.

use minuet_planner::bind::ValueType;
use minuet_planner::syntax::plpgsql::{Program, Slot};
use minuet_types::{Error, Result, Type, Value};

use super::activation::{Activation, Position};
use super::compiled::Compiled;
use crate::context::{Context, ValueSink};

pub(super) struct Frame<'f> {
    /// That of the statement which made the call.
    pub context: &'f Context<'f>,
    pub activation: &'f Activation<'f>,
    pub program: &'f Program,
    pub compiled: &'f mut Compiled,
    pub declared: &'f [ValueType],
    /// By slot. After the variables comes room for what expressions keep while they are evaluated.
    pub values: Vec<Value>,
    /// Those of the values, which for a record is more than its declaration says.
    pub types: Vec<Type>,
    /// Takes each value of a set-returning function.
    pub each: Option<ValueSink<'f>>,
    /// What RETURN has been given.
    pub returned: Option<Value>,
    /// Of the last SQL statement.
    pub row_count: u64,
    /// The error that the innermost running handler has caught, and where it arose.
    pub caught: Option<(Error, Position)>,
    /// How many blocks with handlers the running statement lies in.
    pub open_savepoints: usize,
}

impl Frame<'_> {
    pub fn run<T>(
        context: &Context,
        activation: &Activation,
        compiled: &mut Compiled,
        each: Option<ValueSink>,
        run: impl FnOnce(&mut Frame) -> Result<T>,
    ) -> Result<T> {
        let program = activation.program.ok_or_else(|| Error::internal("a call has no body"))?;
        compiled.enter(activation, context)?;
        let declared = match &compiled.declared {
            Some(declared) => declared.clone(),
            None => {
                let (types, dependencies) = activation.attempt(context, |context| {
                    let look_up = || context.binder("").variable_types(program, activation.call);
                    Ok((context.names.including_later(look_up)?, context.names.take_dependencies()))
                })?;
                compiled.rely_on(&dependencies, true);
                compiled.declared.insert(types.into()).clone()
            }
        };
        run(&mut Frame {
            context,
            activation,
            program,
            compiled,
            declared: &declared,
            values: vec![Value::Null; declared.len()],
            types: declared.iter().map(|each| each.ty).collect(),
            each: each.map(|each| each as ValueSink),
            returned: None,
            row_count: 0,
            caught: None,
            open_savepoints: 0,
        })
    }

    /// For an argument, which has its parameter's type already.
    pub fn receive(&mut self, slot: Slot, value: Value) -> Result<()> {
        if self.declared[slot].is_dynamic() {
            return self.store(slot, value, self.declared[slot].ty);
        }
        self.values[slot] = value;
        Ok(())
    }

    pub fn set_found(&mut self, is_found: bool) {
        self.values[self.program.found] = is_found.into();
    }
}
