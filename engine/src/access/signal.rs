//! Cancelling or ending another role's session.

use minuet_catalog::access::SIGNAL_BACKEND;
use minuet_types::{Result, bail, error};

use crate::context::Context;

/// Cancels another session's statement, or ends the session. False if there is none of that id.
pub(crate) fn signal_session(context: &Context, id: i32, terminates: bool) -> Result<bool> {
    let Some(other) = context.connection.shared.sessions.find(id) else {
        context.notice(error!(WARNING, "PID {id} is not a PostgreSQL backend process"));
        return Ok(false);
    };
    let (guard, user) = (context.guard(), other.user());
    let may_signal = guard.acts_as(user)? || guard.acts_as(SIGNAL_BACKEND)?;
    if !may_signal || guard.for_role(user).is_superuser()? && !guard.is_superuser()? {
        bail!(INSUFFICIENT_PRIVILEGE, "must be a member of the role whose process is being signalled");
    }
    if terminates {
        other.canceller.terminate()
    } else {
        other.canceller.cancel()
    }
    Ok(true)
}
