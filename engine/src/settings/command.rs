//! SET, RESET and SHOW.

use minuet_catalog::{as_time, snapshot_notice};
use minuet_planner::Field;
use minuet_types::{Result, Value, bail};

use super::{Layers, Settings, is_of_identity, is_of_transaction};
use crate::context::Context;
use crate::database::Connection;
use crate::output::{Output, text_field};
use crate::{Client, Session, Severity, Tag};

impl Session {
    /// Setting a time also tells the client which snapshot stands for it.
    pub(crate) fn set_command(
        &mut self,
        name: &str,
        value: Option<&str>,
        is_local: bool,
        client: &mut dyn Client,
    ) -> Result<Tag> {
        self.set(name, value, is_local)?;
        let is_time = name == "minuet.as_of" && value.is_some_and(|value| as_time(value, &self.env()).is_some());
        if let Some(snapshot) = self.settings().binding.as_of.as_ref().filter(|_| is_time) {
            self.notify(client, Severity::Notice, &snapshot_notice(snapshot, &self.env()))?;
        }
        Ok(Tag::Command("SET"))
    }

    /// The role and the transaction's modes stay.
    pub(crate) fn reset_all(&mut self) -> Result<()> {
        self.open_block();
        let layers = self.state.settings.get_mut();
        let Layers { current, lasting } = std::mem::replace(layers, Layers::of(self.state.defaults.clone()));
        for (is_local, kept) in [(false, &lasting), (true, &current)] {
            layers.change(is_local, |settings| {
                settings.assume(kept.binding.identity.clone());
                Ok(())
            })?;
        }
        keep_modes(layers, &self.connection, &current)
    }

    /// No value means the default.
    pub(crate) fn set(&mut self, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
        self.inspect(|context| context.set(name, value, is_local))
    }

    pub(crate) fn shown(&self, name: &str) -> Result<(Vec<Field>, Vec<Vec<String>>)> {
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

    pub(crate) fn show(&self, name: &str, client: &mut dyn Client) -> Result<Tag> {
        let ((fields, rows), env) = (self.shown(name)?, self.env());
        let mut output = Output::new(client, self.connection.shared.store.work_memory());
        output.start(fields);
        for row in rows {
            output.row(row.into_iter().map(Value::from).collect::<Vec<_>>().iter(), &env)?;
        }
        output.release(&env).map(|()| Tag::Command("SHOW"))
    }
}

impl Context<'_> {
    pub fn set(&self, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
        let mut layers = self.state.settings.borrow().clone();
        let before = layers.current.modes();
        let identity = is_of_identity(name).then(|| self.identity_after(&name.to_lowercase(), value)).transpose()?;
        layers.change(is_local || is_of_transaction(name), |settings| match (&identity, value) {
            (Some(identity), _) => {
                settings.assume(identity.clone());
                Ok(())
            }
            (None, Some(value)) => settings.set(self.connection, name, value),
            (None, None) => settings.reset(self.connection, name, &self.state.defaults),
        })?;
        let after = layers.current.modes();
        if !is_of_transaction(name) {
            // New defaults are for later transactions.
            if (before.read_committed, before.read_only) != (after.read_committed, after.read_only) {
                keep_modes(&mut layers, self.connection, self.settings)?;
            }
        } else if !self.attempt.is_first_use()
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

/// Gives the open transaction the isolation level and write mode that it had in `before`.
fn keep_modes(layers: &mut Layers, connection: &Connection, before: &Settings) -> Result<()> {
    ["transaction_isolation", "transaction_read_only"]
        .into_iter()
        .try_for_each(|mode| layers.change(true, |settings| settings.reset(connection, mode, before)))
}
