//! The notifications that wait for one session.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use minuet_catalog::{Channel, Signal};
use minuet_types::{Result, error};
use parking_lot::Mutex;

/// What may wait for one listener, and what one transaction may send.
pub(crate) const MAX_QUEUED_BYTES: usize = 64 << 20;
/// Commits that passed the limit together, or on another proxy, can add to that. Beyond this the listener is given up.
const MAX_OVERRUN_BYTES: usize = 3 * MAX_QUEUED_BYTES;

pub struct Notification {
    /// The id of the session that sent it.
    pub sender: i32,
    pub(super) channel: Channel,
    pub payload: String,
}

impl Notification {
    pub(super) fn of(signal: &Signal, sender: i32) -> Option<Arc<Notification>> {
        let Signal::Notify(channel, payload) = signal else { return None };
        Some(Arc::new(Notification { sender, channel: channel.clone(), payload: payload.clone() }))
    }

    pub fn channel(&self) -> &str {
        &self.channel.name
    }

    fn bytes(&self) -> usize {
        size_of::<Notification>() + self.channel.name.len() + self.payload.len()
    }
}

pub struct Mailbox {
    pub(super) session: i32,
    /// In the order in which the session began to listen.
    pub(super) channels: Mutex<Vec<Channel>>,
    /// Whether it ever has. Other sessions need not look at their mailboxes.
    has_listened: AtomicBool,
    queue: Mutex<Queue>,
    wake: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Arc<Notification>>,
    bytes: usize,
    has_lost_some: bool,
}

impl Mailbox {
    pub(crate) fn new(session: i32) -> Mailbox {
        let (channels, has_listened, queue, wake) = Default::default();
        Mailbox { session, channels, has_listened, queue, wake }
    }

    /// `wake` is called whenever the mailbox stops being empty, and must not block. Only the first call counts.
    pub fn on_arrival(&self, wake: impl Fn() + Send + Sync + 'static) {
        self.wake.get_or_init(|| Box::new(wake));
    }

    #[inline]
    pub fn has_listened(&self) -> bool {
        self.has_listened.load(Ordering::Relaxed)
    }

    pub fn is_empty(&self) -> bool {
        let queue = self.queue.lock();
        queue.waiting.is_empty() && !queue.has_lost_some
    }

    /// It fails if some have been lost, and the session must then end, as nothing else would tell its client.
    pub fn take_all(&self) -> Result<VecDeque<Arc<Notification>>> {
        let mut queue = self.queue.lock();
        if queue.has_lost_some {
            return Err(error!(PROGRAM_LIMIT_EXCEEDED, "terminating connection because it has missed notifications")
                .with_detail("It has fallen too far behind the sessions that send them."));
        }
        Ok(std::mem::take(&mut *queue).waiting)
    }

    pub(crate) fn channel_names(&self) -> Vec<String> {
        self.channels.lock().iter().map(|channel| channel.name.clone()).collect()
    }

    pub(crate) fn channel_count(&self) -> usize {
        self.channels.lock().len()
    }

    pub(super) fn is_listening(&self) -> bool {
        self.has_listened() && !self.channels.lock().is_empty()
    }

    pub(super) fn start_listening(&self, channel: Channel) {
        self.channels.lock().push(channel);
        self.has_listened.store(true, Ordering::Relaxed);
    }

    pub(super) fn usage(&self) -> f64 {
        self.queue.lock().bytes as f64 / MAX_QUEUED_BYTES as f64
    }

    pub(super) fn push(&self, notification: &Arc<Notification>) {
        let mut queue = self.queue.lock();
        if queue.has_lost_some || queue.bytes > MAX_OVERRUN_BYTES {
            drop(queue);
            return self.give_up();
        }
        queue.bytes += notification.bytes();
        queue.waiting.push_back(notification.clone());
        if queue.waiting.len() == 1 {
            drop(queue);
            self.wake();
        }
    }

    pub(super) fn give_up(&self) {
        *self.queue.lock() = Queue { has_lost_some: true, ..Queue::default() };
        self.wake();
    }

    fn wake(&self) {
        if let Some(wake) = self.wake.get() {
            wake();
        }
    }
}
