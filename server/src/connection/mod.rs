//! One client, on a thread of its own, from its first byte to its last.

mod extended;
mod lookahead;
mod reply;
mod startup;
mod tls;

use std::borrow::Cow;
use std::net::TcpStream;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use minuet_engine::{Engine, Session, Status};
use minuet_types::{Error, Result, SqlState, bail, error};

use self::reply::Reply;
pub use self::tls::{Tls, TlsOptions};
use crate::protocol::{BUFFER_BYTES, Body, Inbox, Outbox, Socket, kind, utf8};
use crate::registry::{Registry, Ticket};
use crate::scram::Verifier;

const BUG_HINT: &str = "This is a bug in Minuet. The server's log says where it happened.";

/// What all connections share.
pub struct Server {
    pub engine: Engine,
    pub registry: Arc<Registry>,
    /// The first superuser's password. Without one, roles that have no password are trusted.
    pub verifier: Option<Verifier>,
    pub tls: Option<Tls>,
    pub startup_timeout: Duration,
}

struct Wire<'s> {
    socket: &'s Socket<'s>,
    inbox: Inbox<'s>,
    outbox: Outbox<'s>,
}

struct Connection<'w, 's> {
    wire: &'w mut Wire<'s>,
    session: Session,
    /// After an error in the extended protocol, messages are dropped until Sync.
    is_skipping: bool,
    /// Whether the last message was answered with ReadyForQuery.
    is_ready: bool,
}

pub fn serve(stream: &TcpStream, server: &Server, ticket: &Ticket) {
    let socket = &Socket::new(stream);
    let mut wire = Wire { socket, inbox: Inbox::new(socket, server.startup_timeout), outbox: Outbox::new(socket) };
    // Unwinding drops the session, and so rolls back. Only the outbox's whole messages are used afterwards.
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| match startup::run(&mut wire, server, ticket)? {
        Some(session) => {
            let canceller = session.canceller();
            let outcome = Connection { wire: &mut wire, session, is_skipping: false, is_ready: false }.run();
            outcome.map_err(|error| if canceller.is_terminated() { terminated() } else { error })
        }
        None => Ok(()),
    }));
    let reason = match outcome {
        Ok(Ok(())) => return,
        Ok(Err(error)) if error.state == SqlState::CONNECTION_FAILURE && server.registry.is_closing() => terminated(),
        Ok(Err(error)) => error,
        Err(_) => Error::internal("terminating connection because of an internal error").with_hint(BUG_HINT),
    };
    if !matches!(reason.state, SqlState::CONNECTION_FAILURE | SqlState::ADMIN_SHUTDOWN) {
        let peer = stream.peer_addr().map_or("a client".to_owned(), |address| address.to_string());
        // The message may quote the client, who must not be able to forge lines of the log.
        tracing::warn!("closing the connection from {peer}: {}", reason.message.replace(char::is_control, " "));
    }
    wire.outbox.fatal(&reason);
}

fn terminated() -> Error {
    error!(ADMIN_SHUTDOWN, "terminating connection due to administrator command")
}

fn idle_too_long(status: Status) -> Error {
    match status {
        Status::Idle => error!(IDLE_SESSION_TIMEOUT, "terminating connection due to idle-session timeout"),
        _ => error!(IDLE_IN_TRANSACTION_SESSION_TIMEOUT, "terminating connection due to idle-in-transaction timeout"),
    }
}

impl Connection<'_, '_> {
    /// An error from here ends the connection.
    fn run(mut self) -> Result<()> {
        let (mut message, canceller) = (Vec::new(), self.session.canceller());
        let _entered = canceller.enter();
        self.ready()?;
        loop {
            message.clear();
            message.shrink_to(BUFFER_BYTES);
            let must_wait = self.wire.inbox.peek().is_none();
            // A request to cancel that finds nothing to stop is dropped. One that comes in the middle of a batch is
            // not.
            let is_idle = must_wait && (self.is_ready || !canceller.is_cancelled());
            if must_wait
                && let Some(limit) = self.session.idle_timeout()
                && !self.wire.inbox.await_bytes(limit)?
            {
                return Err(idle_too_long(self.session.status()));
            }
            let kind = self.wire.inbox.read(&mut message)?;
            if kind == kind::TERMINATE {
                return Ok(());
            }
            if is_idle {
                canceller.discard_cancel();
            }
            self.is_ready = false;
            self.answer(kind, Body(&message))?;
        }
    }

    fn answer(&mut self, kind: u8, body: Body) -> Result<()> {
        self.is_skipping &= kind != kind::SYNC;
        if !kind::FROM_A_SESSION.contains(&kind) {
            bail!(PROTOCOL_VIOLATION, "invalid frontend message type {kind}");
        }
        // A panic fails the transaction like any error, which undoes whatever the statement left half done.
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| self.handle(kind, body))).unwrap_or_else(|_| {
            self.wire.outbox.discard_unfinished();
            Err(Error::internal("internal error").with_hint(BUG_HINT))
        });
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

    fn handle(&mut self, kind: u8, body: Body) -> Result<()> {
        match kind {
            _ if self.is_skipping => Ok(()),
            kind::QUERY => self.query(body),
            kind::PARSE => self.parse(body),
            kind::BIND => self.bind(body),
            kind::DESCRIBE => self.describe(body),
            kind::EXECUTE => self.execute(body),
            kind::CLOSE => self.close(body),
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
        self.session.fail();
        self.wire.outbox.error(&error);
        Ok(())
    }

    fn ready(&mut self) -> Result<()> {
        let status = self.session.status();
        self.is_ready = true;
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
        self.session.simple_query(&sql, &mut Reply::simple(self.wire))
    }
}
