//! The open connections: how many there may be, and how to reach them to cancel a statement or to shut down.

use std::io::ErrorKind;
use std::mem::MaybeUninit;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;

use ctutils::CtEq;
use foldhash::HashMap;
use minuet_engine::{Canceller, Peer, Session};
use minuet_types::{Error, Result, bail, error};
use parking_lot::{Condvar, Mutex};
use socket2::SockRef;

use crate::limits::SHUTDOWN_GRACE;

pub struct Registry {
    max_sessions: usize,
    max_sockets: usize,
    state: Mutex<OpenConnections>,
    connection_ended: Condvar,
}

#[derive(Default)]
struct OpenConnections {
    sockets: HashMap<u64, Arc<TcpStream>>,
    /// The sockets that have finished start-up.
    sessions: HashMap<u64, (CancelKey, Arc<Canceller>)>,
    last_number: u64,
    is_closing: bool,
}

/// What a client must show, on another connection, to cancel its statement.
#[derive(Clone, Copy)]
pub struct CancelKey {
    pub session: i32,
    pub secret: i32,
}

/// A connection's place in the registry, which it gives up when dropped.
pub struct Ticket {
    registry: Arc<Registry>,
    number: u64,
}

impl Registry {
    pub fn new(max_sessions: usize, max_sockets: usize) -> Registry {
        Registry { max_sessions, max_sockets, state: Mutex::default(), connection_ended: Condvar::new() }
    }

    pub fn admit(self: &Arc<Self>, stream: Arc<TcpStream>) -> Result<Ticket> {
        let mut state = self.state.lock();
        state.check_open()?;
        if state.sockets.len() >= self.max_sockets {
            return Err(self.too_many());
        }
        state.last_number += 1;
        let number = state.last_number;
        state.sockets.insert(number, stream);
        Ok(Ticket { registry: self.clone(), number })
    }

    fn too_many(&self) -> Error {
        error!(TOO_MANY_CONNECTIONS, "sorry, too many clients already")
            .with_hint(format!("The server's --max-connections is {}.", self.max_sessions))
    }

    pub fn cancel(&self, given: CancelKey) {
        for (key, canceller) in self.state.lock().sessions.values() {
            if key.session == given.session && key.secret.to_be_bytes().ct_eq(&given.secret.to_be_bytes()).to_bool() {
                canceller.cancel();
            }
        }
    }

    pub fn is_closing(&self) -> bool {
        self.state.lock().is_closing
    }

    /// Refuses new connections, and ends the others.
    pub fn close_all(&self) {
        let mut state = self.state.lock();
        state.is_closing = true;
        state.sessions.values().for_each(|(_, canceller)| canceller.terminate());
        // Closing one half wakes the idle, which can still say why they end. Closing both frees a blocked writer.
        for halves in [Shutdown::Read, Shutdown::Both] {
            for socket in state.sockets.values() {
                // It fails only if the client has gone already.
                let _ = socket.shutdown(halves);
            }
            self.connection_ended.wait_while_for(&mut state, |state| !state.sockets.is_empty(), SHUTDOWN_GRACE);
        }
        if !state.sockets.is_empty() {
            tracing::warn!("{} sessions did not end in time; their transactions will not commit", state.sockets.len());
        }
    }
}

impl OpenConnections {
    fn check_open(&self) -> Result<()> {
        if self.is_closing {
            bail!(CANNOT_CONNECT_NOW, "the database system is shutting down");
        }
        Ok(())
    }
}

impl Ticket {
    /// Counts the connection as a session, if there is room for one.
    pub fn start_session(&self, session: &Session) -> Result<CancelKey> {
        let secret = getrandom::u32().map_err(|cause| error!(SYSTEM_ERROR, "could not make a cancel key: {cause}"))?;
        let key = CancelKey { session: session.id(), secret: secret.cast_signed() };
        let mut state = self.registry.state.lock();
        state.check_open()?;
        if state.sessions.len() >= self.registry.max_sessions {
            return Err(self.registry.too_many());
        }
        if let Some(socket) = state.sockets.get(&self.number).cloned() {
            session.canceller().watch(ClientSocket(socket));
        }
        state.sessions.insert(self.number, (key, session.canceller()));
        Ok(key)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = self.registry.state.lock();
        state.sessions.remove(&self.number);
        state.sockets.remove(&self.number);
        self.registry.connection_ended.notify_all();
    }
}

struct ClientSocket(Arc<TcpStream>);

impl Peer for ClientSocket {
    fn is_gone(&self) -> bool {
        match SockRef::from(&*self.0).recv_with_flags(&mut [MaybeUninit::uninit()], libc::MSG_PEEK | libc::MSG_DONTWAIT)
        {
            Ok(bytes) => bytes == 0,
            Err(error) => !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted),
        }
    }

    fn stop_listening(&self) {
        // It fails only if the client has gone already.
        let _ = self.0.shutdown(Shutdown::Read);
    }
}
