//! SET, RESET and SHOW.

use minuet_catalog::{as_time, snapshot_notice};
use minuet_planner::Field;
use minuet_types::{Result, Value};

use super::Session;
use crate::client::{Client, Severity, Tag};
use crate::output::{Output, text_field};
use crate::set::{keep_modes, set_setting};
use crate::settings::Layers;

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
        self.inspect(|context| set_setting(context, name, value, is_local))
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
