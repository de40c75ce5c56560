//! What the messages that follow say about a Bind or an Execute.

use std::time::Duration;

use minuet_types::Result;

use crate::limits::SYNC_WAIT;
use crate::protocol::{Body, Inbox, Target, kind};

/// After a Bind: whether the portal is executed before the client can do, or see, anything else.
pub(super) fn is_executed_next(inbox: &Inbox, portal: &str) -> bool {
    match inbox.upcoming().find(|(kind, _)| !matches!(*kind, kind::DESCRIBE | kind::FLUSH)) {
        Some((kind::EXECUTE, Some(body))) => {
            body.strip_prefix(portal.as_bytes()).is_some_and(|rest| rest.starts_with(&[0]))
        }
        _ => false,
    }
}

/// After an Execute: whether Sync follows, with nothing between that could fail or do work. A statement that is known
/// to be its whole transaction can be retried unseen. With `may_wait`, messages that are on their way count too.
pub(super) fn is_synced_next(inbox: &mut Inbox, may_wait: bool) -> Result<bool> {
    loop {
        let mut is_flushed = false;
        for message in inbox.upcoming() {
            match message {
                (kind::FLUSH, _) => is_flushed = true,
                (kind::CLOSE, None) => {}
                (kind::CLOSE, Some(body)) if Target::read(Body(body)).is_ok() => {}
                (kind, _) => return Ok(kind == kind::SYNC),
            }
        }
        // Until it sends Flush or Sync a client expects no answer, so waiting for it costs it nothing.
        let (limit, before) = (if is_flushed { Duration::ZERO } else { SYNC_WAIT }, inbox.buffered_bytes());
        if !may_wait || !inbox.await_bytes(limit)? || inbox.buffered_bytes() == before {
            return Ok(false);
        }
    }
}
