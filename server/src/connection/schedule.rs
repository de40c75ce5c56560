//! Where a connection runs: as a tokio task while it logs in or is idle, and on a pooled thread while it has work.
//!
//! A statement blocks, so it needs a stack of its own. Passing a connection to a thread and back costs two wake-ups and
//! more than a point read does, so the thread of a session that keeps sending waits on its socket itself, for [`LINGER`].

use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{Either, select};
use minuet_types::{Error, Result, SqlState, error};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::{timeout, timeout_at};

use super::notifications::Alarm;
use super::{BUG_HINT, Connection, Pause, Server, Wire, idle_too_long, startup};
use crate::limits::{BUSY_STREAK, LINGER, MAX_LINGERING_ON_TRIAL};
use crate::protocol::{Socket, lost};
use crate::registry::Ticket;

/// A thread that waits takes far more memory than an idle connection, and most new connections are about to be idle.
/// So only a few sessions at a time may keep theirs before they have proved to be busy.
static TRIALS: Semaphore = Semaphore::const_new(MAX_LINGERING_ON_TRIAL);

/// What a turn on a thread leaves of a connection.
enum Turn {
    Idle(Box<Connection>),
    /// The session has been closed. The error says why, unless the client asked for that.
    Ended(Wire, Option<Error>),
}

pub async fn serve(socket: Socket, server: Arc<Server>, ticket: Ticket) {
    let mut wire = Wire::new(socket);
    let login = timeout(server.startup_timeout, startup::log_in(&mut wire, &server)).await;
    let login = login.unwrap_or_else(|_| Err(error!(QUERY_CANCELED, "canceling authentication due to timeout")));
    // The connection counts until it has said its last words.
    let ticket = Arc::new(ticket);
    let mut turn = match login {
        Ok(Some(login)) => {
            let (server, ticket) = (server.clone(), ticket.clone());
            spawn_blocking(move || open(wire, &login, &server, &ticket)).await
        }
        unopened => Ok(Turn::Ended(wire, unopened.err())),
    };
    let mut streak = 0;
    while let Ok(Turn::Idle(connection)) = turn {
        let began = Instant::now();
        let alarm = connection.armed_alarm().cloned();
        let woken = await_client(&connection.wire.socket, alarm, connection.idle_deadline()).await;
        streak = if began.elapsed() < LINGER { BUSY_STREAK.min(streak + 1) } else { 0 };
        let trial = (1..BUSY_STREAK).contains(&streak).then(|| TRIALS.try_acquire().ok()).flatten();
        let lingers = streak == BUSY_STREAK || trial.is_some();
        let is_late = connection.idle_deadline().is_some_and(|deadline| deadline <= Instant::now());
        turn = spawn_blocking(move || {
            take_turn(connection, |connection| match woken? {
                // Notifications do not put off the timeout.
                true if !is_late || connection.wire.inbox.await_bytes(Duration::ZERO)? => {
                    connection.answer_all(lingers)
                }
                _ => Err(idle_too_long(connection.session.status())),
            })
        })
        .await;
    }
    if let Ok(Turn::Ended(mut wire, Some(reason))) = turn {
        wire.outbox.fatal(&explain(reason, &wire.socket, &server)).await;
    }
}

/// False if the deadline comes first.
async fn await_client(socket: &Socket, alarm: Option<Arc<Alarm>>, deadline: Option<Instant>) -> Result<bool> {
    let woken = async {
        let Some(alarm) = alarm else { return socket.readable().await };
        match select(pin!(socket.readable()), pin!(alarm.idle.notified())).await {
            Either::Left((readable, _)) => readable,
            Either::Right(_) => Ok(()),
        }
    };
    let readable = match deadline {
        Some(deadline) => timeout_at(deadline.into(), woken).await.ok(),
        None => Some(woken.await),
    };
    readable.transpose().map(|woken| woken.is_some()).map_err(lost)
}

fn open(mut wire: Wire, login: &startup::Login, server: &Server, ticket: &Ticket) -> Turn {
    match guarded(|| startup::open_session(&mut wire, login, server, ticket)) {
        Ok(session) => take_turn(Box::new(Connection::new(wire, session)), Connection::greet),
        Err(error) => Turn::Ended(wire, Some(error)),
    }
}

/// A session is also closed here, since its rollback may block.
fn take_turn(mut connection: Box<Connection>, work: impl FnOnce(&mut Connection) -> Result<Pause>) -> Turn {
    let canceller = connection.session.canceller();
    let entered = canceller.enter();
    let outcome = guarded(|| work(&mut connection));
    drop(entered);
    match outcome {
        Ok(Pause::Idle) => {
            connection.release_buffers();
            Turn::Idle(connection)
        }
        Ok(Pause::Closed) => Turn::Ended(connection.wire, None),
        Err(_) if canceller.is_terminated() => Turn::Ended(connection.wire, Some(terminated())),
        Err(error) => Turn::Ended(connection.wire, Some(error)),
    }
}

fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
        Err(Error::internal("terminating connection because of an internal error").with_hint(BUG_HINT))
    })
}

/// Logs why a connection ends, if that is news, and returns what the client is to hear.
fn explain(reason: Error, socket: &Socket, server: &Server) -> Error {
    match reason.state {
        SqlState::CONNECTION_FAILURE if server.registry.is_closing() => return terminated(),
        SqlState::CONNECTION_FAILURE | SqlState::ADMIN_SHUTDOWN => {}
        _ => {
            let peer = socket.tcp.peer_addr().map_or("a client".to_owned(), |address| address.to_string());
            // The message may quote the client, who must not be able to forge lines of the log.
            tracing::warn!("closing the connection from {peer}: {}", reason.message.replace(char::is_control, " "));
        }
    }
    reason
}

fn terminated() -> Error {
    error!(ADMIN_SHUTDOWN, "terminating connection due to administrator command")
}
