//! Passing a session's notifications to its client: before each ReadyForQuery, and at once while it is idle.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use minuet_types::Result;
use minuet_wait::Event;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Connection;
use crate::protocol::lost;

/// Wakes a connection when a notification comes, whether tokio waits for its client or a thread does.
#[derive(Default)]
pub(super) struct Alarm {
    pub idle: Notify,
    /// Set while a thread waits. It is that thread's.
    bell: Mutex<Option<Arc<Bell>>>,
}

/// A thread can wait for it and for a socket together.
struct Bell {
    ringer: UnixStream,
    heard: UnixStream,
}

thread_local! {
    /// None if there were no descriptors for one.
    static BELL: Option<Arc<Bell>> = Bell::new().ok().map(Arc::new);
}

impl Bell {
    fn new() -> io::Result<Bell> {
        let (ringer, heard) = UnixStream::pair()?;
        ringer.set_nonblocking(true)?;
        heard.set_nonblocking(true)?;
        Ok(Bell { ringer, heard })
    }
}

impl Alarm {
    fn ring(&self) {
        let mut bell = self.bell.lock();
        match bell.take() {
            // It fails only if the bell is full, and so rings already.
            Some(bell) => drop((&bell.ringer).write(&[0])),
            None => self.idle.notify_one(),
        }
    }
}

impl Connection {
    /// Set while the client is owed notifications as soon as they come.
    pub(super) fn armed_alarm(&self) -> Option<&Arc<Alarm>> {
        self.alarm.as_ref().filter(|_| self.is_ready && !self.session.is_in_transaction())
    }

    /// They are only buffered, unless they are many.
    pub(super) fn pass_on_notifications(&mut self) -> Result<()> {
        let mailbox = self.session.mailbox();
        if !mailbox.has_listened() || self.session.is_in_transaction() {
            return Ok(());
        }
        if self.alarm.is_none() {
            let alarm = self.alarm.insert(Arc::default()).clone();
            mailbox.on_arrival(move || alarm.ring());
        }
        // Those that come meanwhile wait, so that a flood of them cannot keep the client from its turn.
        for notification in mailbox.take_all()? {
            self.wire.outbox.notification(&notification);
            self.wire.outbox.flush_if_full()?;
        }
        Ok(())
    }

    /// Sends notifications until the client has something to say. False if it stays silent for so long.
    pub(super) fn await_client_or_notifications(&mut self, alarm: &Alarm, limit: Duration) -> Result<bool> {
        let deadline = Instant::now() + limit;
        loop {
            self.pass_on_notifications()?;
            self.wire.outbox.flush()?;
            let Some(bell) = BELL.with(Clone::clone) else { return self.wire.inbox.await_bytes(Duration::ZERO) };
            *alarm.bell.lock() = Some(bell.clone());
            let left = deadline.saturating_duration_since(Instant::now());
            let wait = if self.session.mailbox().is_empty() { left } else { Duration::ZERO };
            let is_readable =
                minuet_wait::blocking(Event::ClientRead, || self.wire.socket.await_readable_or(&bell.heard, wait));
            if alarm.bell.lock().take().is_none() {
                // It has been rung, and must be silent for the next wait.
                let _ = (&bell.heard).read(&mut [0; 8]);
            }
            if is_readable.map_err(lost)? {
                return self.wire.inbox.await_bytes(crate::limits::LINGER);
            } else if left.is_zero() && self.session.mailbox().is_empty() {
                return Ok(false);
            }
        }
    }
}
