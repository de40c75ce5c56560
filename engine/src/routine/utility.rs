//! The statements of a body that are neither queries nor writes. None of them has a plan to keep.

use std::sync::Arc;

use minuet_catalog::OrSqlError;
use minuet_planner::bind::Goal;
use minuet_planner::syntax::plpgsql::selection_of;
use minuet_planner::syntax::{CursorCommand, Statement, TransactionCommand, ast};
use minuet_types::{Error, Result, Value, bail};

use super::CursorOptions;
use super::activation::Activation;
use super::call::run_block;
use super::rows::{Collector, Columns, Rows, Wanted, without_name};
use super::statement::Inputs;
use crate::access::access_command;
use crate::client::Tag;
use crate::context::Context;
use crate::ddl::{lock_tables, maintain, makes_temporary, run_ddl};
use crate::deferred::set_constraints;
use crate::explain::explain;
use crate::output::Output;
use crate::prepared::{Prepared, Surroundings};
use crate::set::{reset_all, set_setting, show};
use crate::signal::run_signal;
use crate::temporary_schema::{discard_temporary, open_temporary};

impl Activation<'_> {
    pub(super) fn run_utility(
        &self,
        outer: &Context,
        statement: &Statement,
        text: &Arc<str>,
        inputs: Inputs,
        wanted: Wanted,
    ) -> Result<Rows> {
        let command = text.split(|letter: char| !letter.is_alphabetic()).next().unwrap_or_default().to_uppercase();
        self.require_volatile(&command)?;
        match statement {
            Statement::Do(source) => run_block(self, outer, source, false).map(|()| Rows::default()),
            Statement::Execute { name, arguments } => self.execute(outer, name, arguments, wanted),
            Statement::Cursor(command) => self.cursor_command(outer, text, command, inputs, wanted),
            Statement::Ddl(ddl) if makes_temporary(ddl) => self
                .attempt(outer, open_temporary)
                .and_then(|()| self.run_command(outer, statement, text, inputs, wanted)),
            _ => self.run_command(outer, statement, text, inputs, wanted),
        }
    }

    fn run_command(
        &self,
        outer: &Context,
        statement: &Statement,
        text: &Arc<str>,
        inputs: Inputs,
        wanted: Wanted,
    ) -> Result<Rows> {
        let rows = self.attempt(outer, |context| {
            let mut collector = Collector { context, wanted, rows: Rows::default() };
            let mut output = Output::new(&mut collector, context.names.store().work_memory());
            let tag = self.dispatch(context, statement, text, inputs, &mut output)?;
            output.release(&context.env)?;
            drop(output);
            if !context.edits.is_empty() {
                let firings = self.callers().filter_map(|activation| activation.firing);
                context.attempt.note_nested_ddl(firings.filter_map(|firing| {
                    let table = firing.function.catalog.table(firing.relation).ok()?;
                    Some((firing.function.version.branch()?, table.clone()))
                }))?;
                context.note_definitions(text)?;
            }
            if let Tag::Rows(_, count) = tag {
                collector.rows.count = count;
            }
            Ok(collector.rows)
        });
        outer.state.advance_epoch();
        rows
    }

    fn dispatch(
        &self,
        context: &Context,
        statement: &Statement,
        text: &Arc<str>,
        inputs: Inputs,
        output: &mut Output,
    ) -> Result<Tag> {
        let prepared = || {
            let body = inputs.body.zip(self.program).map(|(body, program)| (program.clone(), body.names));
            let surroundings =
                Surroundings { body, types: inputs.types.to_vec(), transitions: self.transitions.cloned() };
            Prepared::once(text.clone(), statement.clone()).within(surroundings)
        };
        let done = |outcome: Result<()>| outcome.map(|()| Tag::Empty);
        match statement {
            Statement::Ddl(ddl) => run_ddl(context, ddl, &prepared(), inputs.values, output),
            Statement::Explain { options, .. } => explain(context, &prepared(), inputs.values, *options, output),
            Statement::Access(command) => access_command(context, command),
            Statement::Lock { tables, mode, wait } => lock_tables(context, tables, *mode, *wait),
            Statement::SetConstraints { names, are_deferred } => set_constraints(context, names, *are_deferred),
            Statement::Set { name, value, local } => done(set_setting(context, name, value.as_deref(), *local)),
            Statement::Reset(Some(name)) => done(set_setting(context, name, None, false)),
            Statement::Reset(None) => done(reset_all(context)),
            Statement::Show(name) => show(context.settings, name, &context.env, output),
            Statement::Transaction(TransactionCommand::SetModes(modes)) => {
                done(modes.iter().try_for_each(|(name, value)| set_setting(context, name, Some(value), false)))
            }
            Statement::Listen(_) | Statement::Unlisten(_) | Statement::Notify { .. } => run_signal(context, statement),
            Statement::Prepare { name, parameters, statement } => {
                let prepared = Prepared::named(context, text.clone(), parameters, statement)?;
                prepared.describe_as(&prepared.bound(context)?.query);
                done(self.owner.keep_statement(name, Arc::new(prepared)))
            }
            Statement::Deallocate(name) => done(self.owner.drop_statement(name.as_deref())),
            Statement::DiscardTemporary => done(discard_temporary(context)),
            Statement::DiscardSequences => {
                context.state.forget_sequence_values();
                Ok(Tag::Empty)
            }
            Statement::DiscardPlans => {
                self.owner.cache().clear();
                Ok(Tag::Empty)
            }
            Statement::Maintain { tag: "ANALYZE", tables } => done(maintain(context, tables)),
            Statement::Checkpoint if context.guard().is_superuser()? => done(context.names.store().checkpoint().sql()),
            Statement::Checkpoint => bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to do CHECKPOINT"),
            Statement::Transaction(_) => Err(Error::unsupported("this transaction command in a function")),
            Statement::Copy(_) => bail!(FEATURE_NOT_SUPPORTED, "cannot COPY to or from the client in a function"),
            _ => {
                let words: Vec<_> = text.split_whitespace().take(2).collect();
                bail!(ACTIVE_SQL_TRANSACTION, "{} cannot be executed from a function", words.join(" ").to_uppercase())
            }
        }
    }

    fn execute(&self, outer: &Context, name: &str, arguments: &[ast::Expr], wanted: Wanted) -> Result<Rows> {
        let prepared = self.owner.prepared_statement(name)?;
        let (types, Some(Statement::Data(statement))) =
            (prepared.parameters_for(name, arguments)?, &prepared.statement)
        else {
            return Err(Error::unsupported("EXECUTE of this kind of prepared statement in a function"));
        };
        let mut values = Vec::with_capacity(types.len());
        for (argument, ty) in arguments.iter().zip(types.iter()) {
            let (argument, ty) = (selection_of(argument.clone()), (*ty).into());
            let rows = self.attempt(outer, |context| {
                let bind = |binder: &mut minuet_planner::bind::Binder| {
                    Ok((binder.body_expression(&argument, Goal::Typed(&ty))?, Vec::new()))
                };
                self.run_planned(context, &self.plan(context, Inputs::NONE, bind)?.0, &[], Wanted::First(1), false)
            })?;
            values.extend(rows.first.into_iter().flatten());
        }
        let inputs = Inputs { body: None, types: &types, values: &values };
        self.attempt(outer, |context| self.run_data(context, statement, inputs, wanted))
    }

    fn cursor_command(
        &self,
        outer: &Context,
        text: &str,
        command: &CursorCommand,
        inputs: Inputs,
        wanted: Wanted,
    ) -> Result<Rows> {
        let mut rows = Rows::default();
        match command {
            CursorCommand::Declare { name, scrolls, holds, query } => {
                let found = self.attempt(outer, |context| self.run_data(context, query, inputs, Wanted::ForCursor))?;
                self.owner.open_cursor(
                    Some(name),
                    &found,
                    CursorOptions { statement: text, scrolls: *scrolls, holds: *holds },
                    outer,
                )?;
            }
            CursorCommand::Fetch { name, movement, returns_rows: false } => {
                rows.count = self.owner.fetch(name, *movement, None)?;
            }
            CursorCommand::Fetch { name, movement, .. } => {
                let (fields, executor) = (self.owner.cursor_columns(name)?, outer.executor());
                let shown = |(value, field): (&Value, &minuet_planner::Field)| match wanted {
                    Wanted::ForCursor => value.clone(),
                    _ => without_name(value, field.ty),
                };
                let mut each =
                    |row: &[Value]| rows.push(wanted, &executor, || row.iter().zip(fields.iter()).map(shown).collect());
                self.owner.fetch(name, *movement, Some(&mut each))?;
                rows.columns = Some(Columns::new(fields));
            }
            CursorCommand::Close(name) => self.owner.close_cursor(name.as_deref())?,
        }
        Ok(rows)
    }
}
