//! One client, from its first byte to its last.

mod authentication;
mod extended;
mod lookahead;
mod notifications;
mod reply;
mod schedule;
mod startup;
mod tls;

use std::borrow::Cow;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use minuet_engine::{Engine, Session, Status};
use minuet_types::{Error, Result, SqlState, bail, error};

use self::notifications::Alarm;
use self::reply::Reply;
pub use self::schedule::serve;
pub use self::tls::{Tls, TlsOptions};
use crate::hba::HbaFile;
use crate::limits::LINGER;
use crate::protocol::{Body, Inbox, Outbox, Socket, kind, utf8};
use crate::registry::Registry;
use crate::scram::Verifier;

const BUG_HINT: &str = "This is a bug in Minuet. The server's log says where it happened.";

/// What all connections share.
pub struct Server {
    pub engine: Engine,
    pub registry: Arc<Registry>,
    /// The first superuser's password. Without one, roles that have no password are trusted.
    pub verifier: Option<Verifier>,
    pub tls: Option<Tls>,
    pub hba: Option<HbaFile>,
    pub startup_timeout: Duration,
}

struct Wire {
    socket: Arc<Socket>,
    inbox: Inbox,
    outbox: Outbox,
}

struct Connection {
    wire: Wire,
    session: Session,
    /// After an error in the extended protocol, messages are dropped until Sync.
    is_skipping: bool,
    /// Whether the last message was answered with ReadyForQuery.
    is_ready: bool,
    /// Set from when all messages so far have been answered until the next has been read.
    silence: Option<Silence>,
    /// Set once the session has listened for notifications.
    alarm: Option<Arc<Alarm>>,
}

struct Silence {
    /// When the session is to be closed, if it has an idle timeout.
    deadline: Option<Instant>,
    /// A request to cancel that finds nothing to stop is dropped. One that comes in the middle of a batch is not.
    discards_cancel: bool,
}

/// Why a connection needs its thread no longer.
enum Pause {
    Idle,
    Closed,
}

impl Wire {
    fn new(socket: Socket) -> Wire {
        let socket = Arc::new(socket);
        Wire { inbox: Inbox::new(socket.clone()), outbox: Outbox::new(socket.clone()), socket }
    }
}

fn idle_too_long(status: Status) -> Error {
    match status {
        Status::Idle => error!(IDLE_SESSION_TIMEOUT, "terminating connection due to idle-session timeout"),
        _ => error!(IDLE_IN_TRANSACTION_SESSION_TIMEOUT, "terminating connection due to idle-in-transaction timeout"),
    }
}

impl Connection {
    fn new(wire: Wire, session: Session) -> Connection {
        Connection { wire, session, is_skipping: false, is_ready: false, silence: None, alarm: None }
    }

    /// Ends the start-up.
    fn greet(&mut self) -> Result<Pause> {
        self.ready()?;
        if self.wire.inbox.peek().is_some() {
            return self.answer_all(false);
        }
        self.fall_silent();
        Ok(Pause::Idle)
    }

    /// Answers messages for as long as they keep coming. An error from here ends the connection.
    fn answer_all(&mut self, lingers: bool) -> Result<Pause> {
        let (mut message, mut is_woken) = (BytesMut::new(), true);
        loop {
            if self.wire.inbox.peek().is_none() {
                self.fall_silent();
                let has_time = self.idle_deadline().is_none_or(|deadline| Instant::now() + LINGER < deadline);
                let has_arrived = match self.armed_alarm().cloned() {
                    Some(alarm) => {
                        let limit = if lingers && has_time { LINGER } else { Duration::ZERO };
                        self.await_client_or_notifications(&alarm, limit)?
                    }
                    None => (is_woken || lingers && has_time) && self.wire.inbox.await_bytes(LINGER)?,
                };
                if !has_arrived {
                    return Ok(Pause::Idle);
                }
            }
            message.clear();
            let arrived = self.wire.inbox.read_arrived(&mut message);
            let kind = arrived.map_or_else(|| self.await_message(&mut message), Ok)?;
            if kind == kind::TERMINATE {
                return Ok(Pause::Closed);
            }
            if self.silence.take().is_some_and(|silence| silence.discards_cancel) {
                self.session.canceller().discard_cancel();
            }
            (self.is_ready, is_woken) = (false, false);
            self.answer(kind, &mut message)?;
            // Such a message may have been a large one.
            if arrived.is_none() {
                message = BytesMut::new();
            }
        }
    }

    #[cold]
    fn await_message(&mut self, body: &mut BytesMut) -> Result<u8> {
        let kind = self.wire.inbox.read_within(self.session.idle_timeout(), body)?;
        kind.ok_or_else(|| idle_too_long(self.session.status()))
    }

    fn fall_silent(&mut self) {
        self.silence.get_or_insert_with(|| Silence {
            deadline: self.session.idle_timeout().map(|limit| Instant::now() + limit),
            discards_cancel: self.is_ready || !self.session.canceller().is_cancelled(),
        });
    }

    fn idle_deadline(&self) -> Option<Instant> {
        self.silence.as_ref()?.deadline
    }

    fn release_buffers(&mut self) {
        self.wire.inbox.release_buffer();
        self.wire.outbox.release_buffer();
    }

    fn answer(&mut self, kind: u8, body: &mut BytesMut) -> Result<()> {
        self.is_skipping &= kind != kind::SYNC;
        if !kind::FROM_A_SESSION.contains(&kind) {
            bail!(PROTOCOL_VIOLATION, "invalid frontend message type {kind}");
        }
        // A panic fails the transaction like any error, which undoes whatever the statement left half done.
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| self.handle(kind, body)))
            .unwrap_or_else(|_| Err(Error::internal("internal error").with_hint(BUG_HINT)));
        let ends_cycle = !self.is_skipping && matches!(kind, kind::QUERY | kind::SYNC | kind::FUNCTION_CALL);
        if let Err(error) = outcome {
            self.report(error)?;
            if !ends_cycle {
                self.is_skipping = true;
                // The client may be waiting on a Flush, which will now be skipped.
                return self.wire.outbox.flush();
            }
        }
        if ends_cycle { self.ready() } else { self.wire.outbox.flush_if_full() }
    }

    fn handle(&mut self, kind: u8, body: &mut BytesMut) -> Result<()> {
        match kind {
            _ if self.is_skipping => Ok(()),
            kind::QUERY | kind::PARSE | kind::BIND if let Err(refusal) = self.wire.inbox.check_kept() => Err(refusal),
            kind::QUERY => self.query(Body(body)),
            kind::PARSE => self.parse(body),
            kind::BIND => self.bind(Body(body)),
            kind::DESCRIBE => self.describe(Body(body)),
            kind::EXECUTE => self.execute(Body(body)),
            kind::CLOSE => self.close(Body(body)),
            kind::SYNC => self.session.sync(),
            kind::FLUSH => self.wire.outbox.flush(),
            kind::FUNCTION_CALL => Err(Error::unsupported("the function call protocol")),
            // A client may go on sending data for a COPY that has failed.
            _ => Ok(()),
        }
    }

    /// Tells the client of an error, unless it is one that ends the connection.
    fn report(&mut self, error: Error) -> Result<()> {
        if self.wire.inbox.is_broken() || self.wire.outbox.is_broken() || error.state == SqlState::ADMIN_SHUTDOWN {
            return Err(error);
        }
        if error.state.code().starts_with("XX") || error.state == SqlState::IO_ERROR {
            tracing::error!("session {}: {error}", self.session.id());
        }
        self.pass_on_notices();
        self.session.note_error(&error);
        self.session.fail();
        self.wire.outbox.error(&error);
        Ok(())
    }

    fn pass_on_notices(&mut self) {
        self.session.take_notices().for_each(|(severity, notice)| self.wire.outbox.notice(severity, &notice));
    }

    fn ready(&mut self) -> Result<()> {
        let status = self.session.status();
        self.is_ready = true;
        self.pass_on_notices();
        self.pass_on_notifications()?;
        for (name, value) in self.session.take_changed_parameters() {
            self.wire.outbox.parameter_status(name, &value);
        }
        self.wire.outbox.ready(status);
        self.wire.outbox.flush()
    }

    fn decode<'m>(&self, sql: &'m [u8]) -> Result<Cow<'m, str>> {
        if sql.is_ascii() { utf8(sql).map(Cow::Borrowed) } else { self.session.env().styles.encoding.decode(sql) }
    }

    fn query(&mut self, mut body: Body) -> Result<()> {
        let sql = self.decode(body.terminated()?)?;
        body.end()?;
        self.session.close_portal("");
        self.session.deallocate("");
        self.session.simple_query(&sql, &mut Reply::simple(&mut self.wire))
    }
}
