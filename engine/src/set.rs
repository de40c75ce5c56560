//! SET, RESET, SHOW and `set_config`.

use minuet_planner::Field;
use minuet_types::{Env, Result, Value, bail};

use crate::access::identity_after;
use crate::client::Tag;
use crate::context::Context;
use crate::database::Connection;
use crate::output::{Output, text_field};
use crate::settings::{Layers, Settings, is_of_identity, is_of_transaction};

pub(crate) fn set_setting(context: &Context, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
    let mut layers = context.state.settings.borrow().clone();
    let before = layers.current.modes();
    if is_of_identity(name) {
        layers.current.require_free_identity(&name.to_lowercase())?;
    }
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
    context.state.restore_settings(layers);
    Ok(())
}

/// Gives the open transaction the isolation level and write mode that it had in `before`.
fn keep_modes(layers: &mut Layers, connection: &Connection, before: &Settings) -> Result<()> {
    ["transaction_isolation", "transaction_read_only"]
        .into_iter()
        .try_for_each(|mode| layers.change(true, |settings| settings.reset(connection, mode, before)))
}

/// The role and the transaction's modes stay.
pub(crate) fn reset_all(context: &Context) -> Result<()> {
    let Layers { current, lasting } = context.state.settings.borrow().clone();
    let mut layers = Layers::of(context.state.defaults.clone());
    for (is_local, kept) in [(false, &lasting), (true, &current)] {
        layers.change(is_local, |settings| {
            settings.resume_identity(kept);
            Ok(())
        })?;
    }
    keep_modes(&mut layers, context.connection, &current).map(|()| context.state.restore_settings(layers))
}

pub(crate) fn shown(settings: &Settings, name: &str) -> Result<(Vec<Field>, Vec<Vec<String>>)> {
    if name == "all" {
        let rows = settings.list().into_iter().map(|each| vec![each.name.into(), each.value, each.description.into()]);
        return Ok((["name", "setting", "description"].map(text_field).into(), rows.collect()));
    }
    let (name, value) = settings.get(name)?;
    Ok((vec![text_field(&name)], vec![vec![value.to_owned()]]))
}

pub(crate) fn show(settings: &Settings, name: &str, env: &Env, output: &mut Output) -> Result<Tag> {
    let (fields, rows) = shown(settings, name)?;
    output.start(fields);
    for row in rows {
        output.row(row.into_iter().map(Value::from).collect::<Vec<_>>().iter(), env)?;
    }
    Ok(Tag::Command("SHOW"))
}
