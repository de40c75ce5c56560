//! From a statement to the code that runs it.

use std::sync::Arc;

use minuet_catalog::OrSqlError;
use minuet_planner::syntax::{CursorCommand, Statement, ast};
use minuet_types::{Result, SqlState, Value, bail, error};

use super::Session;
use crate::access::{access_command, create_database, drop_database};
use crate::client::{Client, Severity, Status, Tag};
use crate::context::skipping;
use crate::data::run_statement;
use crate::ddl::{lock_tables, maintain, run_ddl};
use crate::deferred::set_constraints;
use crate::explain::{explain, plan_field};
use crate::prepared::Prepared;
use crate::routine::{call_fields, run_call, run_inline};
use crate::set::{reset_all, shown};
use crate::settings::Layers;
use crate::signal::run_signal;
use crate::temporary_schema::{discard_temporary, open_temporary};
use crate::version::version_command;

impl Session {
    pub(crate) fn dispatch(
        &mut self,
        prepared: &Prepared,
        parameters: &[Value],
        is_last: bool,
        client: &mut dyn Client,
    ) -> Result<Tag> {
        let Some(statement) = &prepared.statement else { return Ok(Tag::Empty) };
        match statement {
            Statement::Data(_) => self.attempt(prepared.text(), is_last, client, |context, output| {
                run_statement(context, prepared, parameters, output)
            }),
            Statement::Explain { options, .. } => self.attempt(prepared.text(), is_last, client, |context, output| {
                explain(context, prepared, parameters, *options, output)
            }),
            Statement::Cursor(command) => self.cursor_command(prepared, command, parameters, is_last, client),
            Statement::Do(source) => {
                self.attempt(prepared.text(), is_last, client, |context, output| run_inline(context, source, output))
            }
            Statement::Call(_) => self.attempt(prepared.text(), is_last, client, |context, output| {
                run_call(context, prepared, parameters, output)
            }),
            Statement::Listen(_) | Statement::Unlisten(_) | Statement::Notify { .. } => {
                self.inspect(|context| run_signal(context, statement))
            }
            Statement::Copy(copy) => self.copy(prepared, copy, is_last, client),
            Statement::Access(command) => {
                self.attempt(prepared.text(), is_last, client, |context, _| access_command(context, command))
            }
            Statement::SetConstraints { names, are_deferred } => {
                self.warn_outside_block("SET CONSTRAINTS", is_last, client)?;
                self.run_deferred(|context| set_constraints(context, names, *are_deferred))
            }
            Statement::DiscardTemporary => self.inspect(discard_temporary).map(|()| Tag::Command("DISCARD TEMP")),
            Statement::Ddl(ddl) => {
                if crate::ddl::makes_temporary(ddl) {
                    self.inspect(open_temporary)?;
                }
                self.attempt(prepared.text(), is_last, client, |context, output| {
                    run_ddl(context, ddl, prepared, parameters, output)
                })
            }
            Statement::Lock { tables, mode, wait } => {
                if self.status() == Status::Idle && is_last {
                    bail!(NO_ACTIVE_SQL_TRANSACTION, "LOCK TABLE can only be used in transaction blocks");
                }
                self.attempt(prepared.text(), false, client, |context, _| lock_tables(context, tables, *mode, *wait))
            }
            Statement::Checkpoint => {
                if !self.inspect(|context| context.guard().is_superuser())? {
                    bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to do CHECKPOINT");
                }
                self.connection.shared.store.checkpoint().sql().map(|()| Tag::Command("CHECKPOINT"))
            }
            Statement::Backup(command) => self.stand_alone("BACKUP").and_then(|()| self.backup(command, client)),
            Statement::Maintain { tag, tables } => {
                self.inspect(|context| maintain(context, tables)).map(|()| Tag::Command(tag))
            }
            Statement::Transaction(command) => self.transaction_command(command, client),
            Statement::Version(command) => {
                self.stand_alone("a command on a branch or snapshot")?;
                let tag = self.attempt(prepared.text(), true, client, |context, output| {
                    version_command(context, command, output)
                })?;
                self.upgrade_after(command, client).map(|()| tag)
            }
            Statement::CreateDatabase { name, options } => {
                self.stand_alone("CREATE DATABASE")?;
                self.inspect(|context| create_database(context, name, options)).and_then(|()| self.commit())?;
                Ok(Tag::Command("CREATE DATABASE"))
            }
            Statement::DropDatabase { name, if_exists, force } => {
                self.stand_alone("DROP DATABASE")?;
                match self.inspect(|context| drop_database(context, name, *force)) {
                    Err(error) if *if_exists && error.state == SqlState::INVALID_CATALOG_NAME => {
                        self.notify(client, Severity::Notice, &skipping(&error))
                    }
                    dropped => dropped.and_then(|()| self.commit()),
                }
                .map(|()| Tag::Command("DROP DATABASE"))
            }
            Statement::Set { name, value, local } => {
                if *local {
                    self.warn_outside_block("SET LOCAL", is_last, client)?;
                }
                self.set_command(name, value.as_deref(), *local, client)
            }
            Statement::Reset(Some(name)) => self.set(name, None, false).map(|()| Tag::Command("RESET")),
            Statement::Reset(None) => self.inspect(reset_all).map(|()| Tag::Command("RESET")),
            Statement::Show(name) => self.show(name, client),
            Statement::DiscardAll => self.discard_all().map(|()| Tag::Command("DISCARD ALL")),
            Statement::DiscardPlans => {
                self.routines.clear();
                Ok(Tag::Command("DISCARD PLANS"))
            }
            Statement::DiscardSequences => {
                self.state.forget_sequence_values();
                Ok(Tag::Command("DISCARD SEQUENCES"))
            }
            Statement::Prepare { name, parameters, statement } => {
                let inner =
                    self.inspect(|context| Prepared::named(context, prepared.sql.clone(), parameters, statement))?;
                self.keep(name, Arc::new(inner)).map(|()| Tag::Command("PREPARE"))
            }
            Statement::Execute { name, arguments } => self.execute_named(name, arguments, is_last, client),
            Statement::Deallocate(Some(name)) => {
                self.prepared(name)?;
                self.deallocate(name);
                Ok(Tag::Command("DEALLOCATE"))
            }
            Statement::Deallocate(None) => {
                self.named.get_mut().clear();
                Ok(Tag::Command("DEALLOCATE ALL"))
            }
        }
    }

    /// Settles the types of a statement's parameters and results.
    pub(crate) fn describe(&mut self, prepared: &Prepared) -> Result<()> {
        let has_plan = prepared.data().is_some() || matches!(prepared.statement, Some(Statement::Call(_)));
        let bound = has_plan.then(|| self.inspect(|context| prepared.bound(context))).transpose()?;
        if let Some(bound) = &bound {
            prepared.expect_parameters(&bound.query.parameters);
        } else if matches!(prepared.statement, Some(Statement::Ddl(_)))
            && let Some(types) =
                self.inspect(|context| prepared.infer_parameters(context, prepared.declared_types()))?
        {
            prepared.expect_parameters(&types);
        }
        prepared.promise_fields(match (&prepared.statement, bound) {
            (Some(Statement::Data(_)), Some(bound)) => {
                bound.query.result.as_ref().map(|result| result.iter().map(|(field, _)| field.clone()).collect())
            }
            (Some(Statement::Call(_)), Some(bound)) => call_fields(bound.query.as_call()?.0),
            (Some(Statement::Explain { options, .. }), _) => Some([plan_field(*options)].into()),
            (Some(Statement::Cursor(CursorCommand::Fetch { name, returns_rows: true, .. })), _) => {
                self.cursor_fields(name)
            }
            (Some(Statement::Show(name)), _) => Some(shown(&self.settings(), name)?.0.into()),
            (Some(Statement::Execute { name, .. }), _) => self.prepared(name)?.fields(),
            _ => None,
        });
        Ok(())
    }

    /// For a command that cannot be rolled back. Like COMMIT, it ends the implicit transaction before it.
    fn stand_alone(&mut self, command: &str) -> Result<()> {
        if self.status() != Status::Idle {
            bail!(ACTIVE_SQL_TRANSACTION, "{command} cannot run inside a transaction block");
        }
        self.commit()
    }

    fn warn_outside_block(&mut self, command: &str, is_last: bool, client: &mut dyn Client) -> Result<()> {
        if !is_last || self.status() != Status::Idle {
            return Ok(());
        }
        let warning = error!(NO_ACTIVE_SQL_TRANSACTION, "{command} can only be used in transaction blocks");
        self.notify(client, Severity::Warning, &warning)
    }

    fn discard_all(&mut self) -> Result<()> {
        self.stand_alone("DISCARD ALL")?;
        *self.state.settings.get_mut() = Layers::of(self.state.defaults.clone());
        self.named.get_mut().clear();
        self.state.forget_sequence_values();
        self.routines.clear();
        self.connection.shared.notifier.unlisten_all(&self.state.mailbox);
        self.state.advisory.take();
        self.portals.get_mut().clear();
        self.state.temporary.take();
        Ok(())
    }

    fn execute_named(
        &mut self,
        name: &str,
        arguments: &[ast::Expr],
        is_last: bool,
        client: &mut dyn Client,
    ) -> Result<Tag> {
        let prepared = self.prepared(name)?;
        prepared.parameters_for(name, arguments)?;
        if matches!(prepared.statement, Some(Statement::Execute { .. })) {
            bail!(FEATURE_NOT_SUPPORTED, "EXECUTE of another EXECUTE is not supported");
        }
        let mut parameters = Vec::new();
        for (position, argument) in arguments.iter().enumerate() {
            parameters.push(self.read_parameter(&prepared, position, |session, ty| {
                session.inspect(|context| context.binder("").constant(argument, ty, "EXECUTE"))
            })?);
        }
        self.dispatch(&prepared, &parameters, is_last, client)
    }
}
