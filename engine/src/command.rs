//! From a statement to the code that runs it, and the commands that touch only the session.

use std::rc::Rc;

use minuet_catalog::OrSqlError;
use minuet_catalog::{as_time, snapshot_notice};
use minuet_planner::Field;
use minuet_planner::syntax::{CursorCommand, Statement, ast};
use minuet_types::{Result, SqlState, Value, bail, error};

use crate::block::Phase;
use crate::context::skipping;
use crate::output::{Output, text_field};
use crate::settings::{Layers, is_of_identity, is_of_transaction};
use crate::{Client, Prepared, Session, Severity, Status, Tag};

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
            Statement::Data(_) => {
                self.attempt(is_last, client, |context, output| context.data(prepared, parameters, output))
            }
            Statement::Explain { analyze, .. } => {
                self.attempt(is_last, client, |context, output| context.explain(prepared, parameters, *analyze, output))
            }
            Statement::Cursor(command) => self.cursor_command(prepared, command, parameters, is_last, client),
            Statement::Unlisten => Ok(Tag::Command("UNLISTEN")),
            Statement::Copy(copy) => self.copy(prepared, copy, is_last, client),
            Statement::Access(command) => self.attempt(is_last, client, |context, _| context.access_command(command)),
            Statement::SetConstraints { names, are_deferred } => {
                if is_last && self.status() == Status::Idle {
                    let warning =
                        error!(NO_ACTIVE_SQL_TRANSACTION, "SET CONSTRAINTS can only be used in transaction blocks");
                    self.notify(client, Severity::Warning, &warning)?;
                }
                self.inspect(|context| context.set_constraints(names, *are_deferred))
            }
            Statement::DiscardTemporary => self.discard_temporary().map(|()| Tag::Command("DISCARD TEMP")),
            Statement::Ddl(ddl) => {
                if crate::ddl::makes_temporary(ddl) {
                    self.open_temporary()?;
                }
                self.attempt(is_last, client, |context, output| context.ddl(ddl, &prepared.sql, output))
            }
            Statement::Lock { tables, mode, wait } => {
                if self.status() == Status::Idle && is_last {
                    bail!(NO_ACTIVE_SQL_TRANSACTION, "LOCK TABLE can only be used in transaction blocks");
                }
                self.attempt(false, client, |context, _| context.lock_tables(tables, *mode, *wait))
            }
            Statement::Checkpoint => {
                if !self.inspect(|context| context.guard().is_superuser())? {
                    bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to do CHECKPOINT");
                }
                self.connection.shared.store.checkpoint().sql().map(|()| Tag::Command("CHECKPOINT"))
            }
            Statement::Backup(command) => self.stand_alone("BACKUP").and_then(|()| self.backup(command, client)),
            Statement::Maintain { tag, tables } => {
                self.inspect(|context| context.maintain(tables)).map(|()| Tag::Command(tag))
            }
            Statement::Transaction(command) => self.transaction_command(command, client),
            Statement::Version(command) => {
                self.stand_alone("a command on a branch or snapshot")?;
                self.attempt(true, client, |context, _| context.version_command(command))
            }
            Statement::CreateDatabase { name, options } => {
                self.stand_alone("CREATE DATABASE")?;
                self.inspect(|context| context.create_database(name, options)).and_then(|()| self.commit())?;
                Ok(Tag::Command("CREATE DATABASE"))
            }
            Statement::DropDatabase { name, if_exists, force } => {
                self.stand_alone("DROP DATABASE")?;
                match self.inspect(|context| context.drop_database(name, *force)) {
                    Err(error) if *if_exists && error.state == SqlState::INVALID_CATALOG_NAME => {
                        self.notify(client, Severity::Notice, &skipping(&error))
                    }
                    dropped => dropped.and_then(|()| self.commit()),
                }
                .map(|()| Tag::Command("DROP DATABASE"))
            }
            Statement::Set { name, value, local } => {
                if *local && is_last && self.status() == Status::Idle {
                    self.notify(
                        client,
                        Severity::Warning,
                        &error!(NO_ACTIVE_SQL_TRANSACTION, "SET LOCAL can only be used in transaction blocks"),
                    )?;
                }
                self.set(name, value.as_deref(), *local)?;
                let is_time =
                    name == "minuet.as_of" && value.as_ref().is_some_and(|value| as_time(value, &self.env()).is_some());
                if let Some(snapshot) = self.settings().binding.as_of.as_ref().filter(|_| is_time) {
                    self.notify(client, Severity::Notice, &snapshot_notice(snapshot, &self.env()))?;
                }
                Ok(Tag::Command("SET"))
            }
            Statement::Reset(Some(name)) => self.set(name, None, false).map(|()| Tag::Command("RESET")),
            Statement::Reset(None) => {
                self.open_block();
                let Layers { current, lasting } = self.state.settings.replace(Layers::of(self.state.defaults.clone()));
                for (is_local, kept) in [(false, &lasting), (true, &current)] {
                    let identity = &kept.binding.identity;
                    self.state
                        .settings
                        .get_mut()
                        .change(is_local, |settings| settings.assume(&self.connection, identity.clone()))?;
                }
                for name in ["transaction_isolation", "transaction_read_only"] {
                    self.state
                        .settings
                        .get_mut()
                        .change(true, |settings| settings.reset(&self.connection, name, &current))?;
                }
                Ok(Tag::Command("RESET"))
            }
            Statement::Show(name) => self.show(name, client),
            Statement::DiscardAll => {
                self.stand_alone("DISCARD ALL")?;
                *self.state.settings.get_mut() = Layers::of(self.state.defaults.clone());
                self.named.clear();
                self.state.sequence_values.get_mut().clear();
                self.state.last_value.set(None);
                self.state.advisory.take();
                self.cursors.clear();
                self.state.temporary = None;
                Ok(Tag::Command("DISCARD ALL"))
            }
            Statement::Prepare { name, parameters, statement } => {
                let types = self.inspect(|context| {
                    parameters.iter().map(|name| Ok(context.binder("").resolve_type(name)?.0)).collect()
                })?;
                let inner = Prepared::new(prepared.sql.clone(), Some(Statement::Data(statement.clone())), Some(types));
                self.keep(name, Rc::new(inner)).map(|()| Tag::Command("PREPARE"))
            }
            Statement::Execute { name, arguments } => self.execute_named(name, arguments, is_last, client),
            Statement::Deallocate(Some(name)) => {
                self.prepared(name)?;
                self.deallocate(name);
                Ok(Tag::Command("DEALLOCATE"))
            }
            Statement::Deallocate(None) => {
                self.named.clear();
                Ok(Tag::Command("DEALLOCATE ALL"))
            }
        }
    }

    /// Settles the types of a statement's parameters and results.
    pub(crate) fn describe(&mut self, prepared: &Prepared) -> Result<()> {
        let bound = prepared.data().map(|_| self.inspect(|context| prepared.bound(context))).transpose()?;
        bound.iter().for_each(|bound| prepared.expect_parameters(bound));
        prepared.promise_fields(match (&prepared.statement, bound) {
            (Some(Statement::Data(_)), Some(bound)) => {
                bound.query.result.as_ref().map(|result| result.iter().map(|(field, _)| field.clone()).collect())
            }
            (Some(Statement::Explain { .. }), _) => Some(vec![text_field("QUERY PLAN")]),
            (Some(Statement::Cursor(CursorCommand::Fetch { name, returns_rows: true, .. })), _) => {
                self.cursor_fields(name).map(<[Field]>::to_vec)
            }
            (Some(Statement::Show(name)), _) => Some(self.shown(name)?.0),
            (Some(Statement::Execute { name, .. }), _) => self.prepared(name)?.fields().clone(),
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

    /// No value means the default.
    pub(crate) fn set(&mut self, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
        self.inspect(|context| context.set(name, value, is_local))
    }

    fn shown(&self, name: &str) -> Result<(Vec<Field>, Vec<Vec<String>>)> {
        let settings = self.settings();
        if name == "all" {
            return Ok((
                ["name", "setting", "description"].map(text_field).into(),
                settings
                    .list()
                    .into_iter()
                    .map(|each| vec![each.name.into(), each.value, each.description.into()])
                    .collect(),
            ));
        }
        let (name, value) = settings.get(name)?;
        Ok((vec![text_field(&name)], vec![vec![value.to_owned()]]))
    }

    fn show(&self, name: &str, client: &mut dyn Client) -> Result<Tag> {
        let ((fields, rows), env) = (self.shown(name)?, self.env());
        let mut output = Output::new(client, self.connection.shared.store.work_memory());
        output.start(fields);
        for row in rows {
            output.row(row.into_iter().map(Value::from).collect::<Vec<_>>().iter(), &env)?;
        }
        output.release(&env).map(|()| Tag::Command("SHOW"))
    }

    fn execute_named(
        &mut self,
        name: &str,
        arguments: &[ast::Expr],
        is_last: bool,
        client: &mut dyn Client,
    ) -> Result<Tag> {
        let prepared = self.prepared(name)?;
        let types = prepared.parameters().clone();
        if types.len() != arguments.len() {
            let error = error!(SYNTAX_ERROR, "wrong number of parameters for prepared statement \"{name}\"");
            return Err(error.with_detail(format!("Expected {} parameters but got {}.", types.len(), arguments.len())));
        }
        if matches!(prepared.statement, Some(Statement::Execute { .. })) {
            bail!(FEATURE_NOT_SUPPORTED, "EXECUTE of another EXECUTE is not supported");
        }
        let parameters: Vec<Value> = self.inspect(|context| {
            arguments
                .iter()
                .zip(types)
                .map(|(argument, ty)| context.binder("").constant(argument, ty, "EXECUTE"))
                .collect()
        })?;
        self.dispatch(&prepared, &parameters, is_last, client)
    }
}

impl crate::context::Context<'_> {
    pub fn set(&self, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
        let mut layers = self.state.settings.borrow().clone();
        let before = layers.current.modes();
        let identity = is_of_identity(name).then(|| self.identity_after(&name.to_lowercase(), value)).transpose()?;
        layers.change(is_local || is_of_transaction(name), |settings| match (&identity, value) {
            (Some(identity), _) => settings.assume(self.connection, identity.clone()),
            (None, Some(value)) => settings.set(self.connection, name, value),
            (None, None) => settings.reset(self.connection, name, &self.state.defaults),
        })?;
        let after = layers.current.modes();
        if !is_of_transaction(name) {
            // New defaults are for later transactions.
            if (before.read_committed, before.read_only) != (after.read_committed, after.read_only) {
                for mode in ["transaction_isolation", "transaction_read_only"] {
                    layers.change(true, |settings| settings.reset(self.connection, mode, self.settings))?;
                }
            }
        } else if self.block.phase.get() != Phase::Unused
            && (before.read_committed != after.read_committed || before.read_only && !after.read_only)
        {
            bail!(
                ACTIVE_SQL_TRANSACTION,
                "the transaction's isolation level and write mode must be set before any query"
            );
        }
        self.state.settings.replace(layers);
        Ok(())
    }
}
