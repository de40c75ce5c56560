//! Changing a setting, for SET and `set_config`.

use minuet_types::{Result, bail};

use crate::access::identity_after;
use crate::context::Context;
use crate::database::Connection;
use crate::settings::{Layers, Settings, is_of_identity, is_of_transaction};

pub(crate) fn set_setting(context: &Context, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
    let mut layers = context.state.settings.borrow().clone();
    let before = layers.current.modes();
    let identity = is_of_identity(name).then(|| identity_after(context, &name.to_lowercase(), value)).transpose()?;
    layers.change(is_local || is_of_transaction(name), |settings| match (&identity, value) {
        (Some(identity), _) => {
            settings.assume(identity.clone());
            Ok(())
        }
        (None, Some(value)) => settings.set(context.connection, name, value),
        (None, None) => settings.reset(context.connection, name, &context.state.defaults),
    })?;
    let after = layers.current.modes();
    if !is_of_transaction(name) {
        // New defaults are for later transactions.
        if (before.read_committed, before.read_only) != (after.read_committed, after.read_only) {
            keep_modes(&mut layers, context.connection, context.settings)?;
        }
    } else if !context.attempt.is_first_use()
        && (before.read_committed != after.read_committed || before.read_only && !after.read_only)
    {
        bail!(ACTIVE_SQL_TRANSACTION, "the transaction's isolation level and write mode must be set before any query");
    }
    context.state.settings.replace(layers);
    Ok(())
}

/// Gives the open transaction the isolation level and write mode that it had in `before`.
pub(crate) fn keep_modes(layers: &mut Layers, connection: &Connection, before: &Settings) -> Result<()> {
    ["transaction_isolation", "transaction_read_only"]
        .into_iter()
        .try_for_each(|mode| layers.change(true, |settings| settings.reset(connection, mode, before)))
}
