//! The signatures of the functions of NOTIFY and of procedural code. The engine computes them.

use super::Body;
use super::registry::Registry;
use crate::Error;

pub(super) fn declare(r: &mut Registry) {
    r.add("pg_notify", "text text -> void", Body::Session).accepts_nulls().volatile();
    r.add("pg_notification_queue_usage", "-> float8", Body::Session).volatile();
    // The binder makes the first unnest the second.
    r.set("pg_listening_channels", "-> text", |_, _| {
        Err(Error::unsupported("pg_listening_channels outside a session"))
    });
    r.add("listening_channels", "-> _text", Body::Session).stable();
    r.add("txid_current", "-> int8", Body::Session).stable();
    r.add("pg_current_xact_id", "-> xid8", Body::Session).stable();
    r.add("pg_trigger_depth", "-> int4", Body::Session).stable();
}
