//! Threads that repeat a task until they are stopped.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::error::Result;
use crate::limits::{BACKGROUND_INTERVAL, BACKGROUND_RETRY_DELAY};

/// Dropping it stops the thread and waits for it.
pub(crate) struct Worker {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    /// `task` returns how long to rest beyond the usual interval.
    pub fn spawn(
        name: &'static str,
        mut task: impl FnMut() -> Result<Duration> + Send + 'static,
    ) -> io::Result<Worker> {
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let mut rest = Duration::ZERO;
            while stopped.recv_timeout(BACKGROUND_INTERVAL + rest) == Err(RecvTimeoutError::Timeout) {
                rest = task().unwrap_or_else(|error| {
                    tracing::error!(%error, worker = name, "background work failed");
                    BACKGROUND_RETRY_DELAY
                });
            }
        })?;
        Ok(Worker { stop, thread: Some(thread) })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // Sending fails only if the thread has panicked, which joining then reports.
        let _ = self.stop.send(());
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("a background thread panicked");
        }
    }
}
