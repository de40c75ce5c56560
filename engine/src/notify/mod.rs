//! LISTEN and NOTIFY: from a transaction's signals to the mailboxes of the sessions that listen.
//!
//! A transaction that notifies takes a place in a line just before it commits, while it has its locks. Its notifications
//! are delivered once those before it have committed or failed. So one that follows another, by a lock or by what it has
//! read, is heard after it, and still their commits can share one write of the log. In a cluster the line is
//! [a log in the store](log).

mod log;
mod mailbox;

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::{Channel, Signal, Transaction};
use minuet_storage::Store;
use minuet_types::{Result, error};
use minuet_wait::Event;
use parking_lot::{Condvar, Mutex};

use self::log::SharedLog;
pub(crate) use self::mailbox::MAX_QUEUED_BYTES;
pub use self::mailbox::{Mailbox, Notification};

pub(crate) struct Notifier {
    state: Mutex<Subscriptions>,
    delivered: Condvar,
    /// Set in a cluster.
    log: Option<SharedLog>,
}

#[derive(Default)]
struct Subscriptions {
    listeners: HashMap<Channel, Vec<Arc<Mailbox>>>,
    /// The transactions that are committing, each with its notifications once it has ended.
    line: VecDeque<Option<Vec<Arc<Notification>>>>,
    /// How many have left the line.
    served: u64,
}

/// A place in the line. Dropping it gives that up, and delivers whatever it has been given.
struct Place<'n> {
    notifier: &'n Notifier,
    number: u64,
    committed: Vec<Arc<Notification>>,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let state = &mut *self.notifier.state.lock();
        state.line[(self.number - state.served) as usize] = Some(std::mem::take(&mut self.committed));
        while let Some(Some(notifications)) = state.line.pop_front_if(|place| place.is_some()) {
            state.served += 1;
            state.deliver(&notifications);
        }
        self.notifier.delivered.notify_all();
    }
}

impl Subscriptions {
    fn listeners_of<'s>(&'s self, notification: &Notification) -> &'s [Arc<Mailbox>] {
        self.listeners.get(&notification.channel).map_or(&[], Vec::as_slice)
    }

    fn deliver(&self, notifications: &[Arc<Notification>]) {
        for notification in notifications {
            self.listeners_of(notification).iter().for_each(|mailbox| mailbox.push(notification));
        }
    }

    /// No channel means all.
    fn unlisten(&mut self, mailbox: &Arc<Mailbox>, channel: Option<&Channel>) {
        for channel in mailbox.channels.lock().extract_if(.., |own| channel.is_none_or(|channel| own == channel)) {
            let others =
                self.listeners.remove(&channel).into_iter().flatten().filter(|other| !Arc::ptr_eq(other, mailbox));
            self.listeners.extend(Some((channel, others.collect::<Vec<_>>())).filter(|(_, others)| !others.is_empty()));
        }
    }
}

impl Notifier {
    pub fn new(store: &Store) -> Notifier {
        Notifier {
            state: Mutex::default(),
            delivered: Condvar::new(),
            log: store.is_clustered().then(|| SharedLog::new(store)),
        }
    }

    /// Runs `commit`, and carries out the transaction's signals if that succeeds. `sender` is the session's id.
    pub fn committing(
        self: &Arc<Self>,
        transaction: &Transaction,
        sender: i32,
        mailbox: &Arc<Mailbox>,
        commit: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let signals = std::mem::take(&mut *transaction.signals());
        let notifications: Vec<_> =
            signals.list().iter().filter_map(|signal| Notification::of(signal, sender)).collect();
        self.require_room(&notifications)?;
        if let Some(log) = &self.log {
            return log.committing(self, transaction, &signals, &notifications, mailbox, commit);
        }
        let mut place = {
            let mut state = self.state.lock();
            state.line.push_back(None);
            Place { notifier: self, number: state.served + state.line.len() as u64 - 1, committed: Vec::new() }
        };
        commit()?;
        self.subscribe(mailbox, signals.list());
        let (number, hears_itself) = (place.number, !notifications.is_empty() && mailbox.is_listening());
        place.committed = notifications;
        drop(place);
        if hears_itself {
            // A session gets its own notifications before it is ready again. An interrupt only makes them late.
            let _ = minuet_wait::until(Event::LogSync, |slice| {
                let waited =
                    self.delivered.wait_while_for(&mut self.state.lock(), |state| state.served <= number, slice);
                (!waited.timed_out()).then_some(())
            });
        }
        Ok(())
    }

    /// Only a channel with a listener that has fallen behind is refused.
    fn require_room(&self, notifications: &[Arc<Notification>]) -> Result<()> {
        let state = self.state.lock();
        let mut listeners =
            notifications.iter().flat_map(|each| state.listeners_of(each).iter().map(move |mailbox| (each, mailbox)));
        let Some((refused, mailbox)) = listeners.find(|(_, mailbox)| mailbox.usage() >= 1.0) else { return Ok(()) };
        Err(error!(PROGRAM_LIMIT_EXCEEDED, "too many notifications in the NOTIFY queue")
            .with_detail(format!(
                "Session {} listens on \"{}\", and has {} MB of them waiting.",
                mailbox.session,
                refused.channel(),
                MAX_QUEUED_BYTES >> 20
            ))
            .with_hint("A session receives notifications only between transactions."))
    }

    fn subscribe(&self, mailbox: &Arc<Mailbox>, signals: &[Signal]) {
        for signal in signals {
            match signal {
                Signal::Listen(channel) if !mailbox.channels.lock().contains(channel) => {
                    self.state.lock().listeners.entry(channel.clone()).or_default().push(mailbox.clone());
                    mailbox.start_listening(channel.clone());
                }
                Signal::Unlisten(channel) => self.state.lock().unlisten(mailbox, channel.as_ref()),
                _ => {}
            }
        }
    }

    pub fn unlisten_all(&self, mailbox: &Arc<Mailbox>) {
        if mailbox.is_listening() {
            self.state.lock().unlisten(mailbox, None);
        }
    }

    /// How full the fullest mailbox is, from 0 to 1.
    pub fn usage(&self) -> f64 {
        self.state.lock().listeners.values().flatten().map(|mailbox| mailbox.usage()).fold(0.0, f64::max).min(1.0)
    }
}
