//! LISTEN, UNLISTEN and NOTIFY, as far as they are a statement's work. [`crate::notify`] does the rest at the commit.

use minuet_catalog::{Channel, Signal};
use minuet_planner::limits::MAX_IDENTIFIER_BYTES;
use minuet_planner::syntax::Statement;
use minuet_types::{Error, Result, bail};

use crate::client::Tag;
use crate::context::Context;
use crate::notify::MAX_QUEUED_BYTES;

const MAX_PAYLOAD_BYTES: usize = 7999;
const MAX_CHANNELS: usize = 10_000;

pub(crate) fn run_signal(context: &Context, statement: &Statement) -> Result<Tag> {
    let (tag, signal) = match statement {
        Statement::Notify { channel, payload } => {
            return notify(context, channel, payload).map(|()| Tag::Command("NOTIFY"));
        }
        Statement::Listen(name) => ("LISTEN", Signal::Listen(channel(context, name)?)),
        Statement::Unlisten(name) => {
            ("UNLISTEN", Signal::Unlisten(name.as_ref().map(|name| channel(context, name)).transpose()?))
        }
        _ => return Err(Error::internal("the statement is no signal")),
    };
    if let Signal::Listen(channel) = &signal {
        context.guard().require_open(&minuet_catalog::Version::Branch(channel.branch))?;
        let is_listen = |signal: &&Signal| matches!(signal, Signal::Listen(_));
        let pending = context.transaction.signals().list().iter().filter(is_listen).count();
        if context.state.mailbox.channel_count() + pending >= MAX_CHANNELS {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a session can listen on at most {MAX_CHANNELS} channels");
        }
    }
    add(context, signal).map(|()| Tag::Command(tag))
}

pub(crate) fn notify(context: &Context, name: &str, payload: &str) -> Result<()> {
    if payload.len() > MAX_PAYLOAD_BYTES {
        bail!(INVALID_PARAMETER_VALUE, "payload string too long");
    }
    let channel = channel(context, name)?;
    context.guard().require_open(&minuet_catalog::Version::Branch(channel.branch))?;
    add(context, Signal::Notify(channel, payload.to_owned()))
}

fn channel(context: &Context, name: &str) -> Result<Channel> {
    if name.is_empty() {
        bail!(INVALID_PARAMETER_VALUE, "channel name cannot be empty");
    } else if name.len() > MAX_IDENTIFIER_BYTES {
        bail!(INVALID_PARAMETER_VALUE, "channel name too long");
    }
    Ok(Channel { branch: context.settings.binding.branch, name: name.to_owned() })
}

fn add(context: &Context, signal: Signal) -> Result<()> {
    let mut signals = context.transaction.signals();
    if signals.bytes() + signal.bytes() > MAX_QUEUED_BYTES {
        bail!(
            PROGRAM_LIMIT_EXCEEDED,
            "one transaction can send at most {} MB of notifications",
            MAX_QUEUED_BYTES >> 20
        );
    }
    signals.push(signal);
    Ok(())
}
