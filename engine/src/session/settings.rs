//! SET, RESET and SHOW.

use minuet_catalog::{as_time, snapshot_notice};
use minuet_types::Result;

use super::Session;
use crate::client::{Client, Severity, Tag};
use crate::output::Output;
use crate::set::{set_setting, show};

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

    /// No value means the default.
    pub(crate) fn set(&mut self, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
        self.inspect(|context| set_setting(context, name, value, is_local))
    }

    pub(crate) fn show(&self, name: &str, client: &mut dyn Client) -> Result<Tag> {
        let (mut output, env) = (Output::new(client, self.connection.shared.store.work_memory()), self.env());
        let tag = show(&self.settings(), name, &env, &mut output)?;
        output.release(&env).map(|()| tag)
    }
}
