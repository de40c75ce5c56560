//! Notifications in a cluster. They are written with their transaction to a tree of their own, which each proxy that has
//! listeners follows.
//!
//! ```text
//! 00          → the next number, and the number and the time at which the log was last trimmed
//! 01 number   → the branch, the sender, the channel, a zero byte, and the payload
//! ```
//!
//! Numbers are 8 bytes, big-endian. The lock on the first key puts notifying commits in order.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, SystemTime};

use minuet_catalog::{Channel, Cursor, LockWait, OrSqlError, Signal, Signals, Transaction, Version};
use minuet_storage::{BranchId, Direction, Durability, KeyRange, LockMode, Store};
use minuet_types::{Result, error, timestamp_of};
use parking_lot::Mutex;

use super::{Mailbox, Notification, Notifier};
use crate::cancel::Canceller;

/// No database's name holds a slash.
const TREE_NAME: &str = "/notifications";
const HEAD_KEY: &[u8] = &[0];
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// An entry stays for at least this long. A proxy that is cut off for longer may have to give up its listeners.
const RETENTION: Duration = Duration::from_secs(30);

pub(super) struct SharedLog {
    store: Store,
    branch: OnceLock<BranchId>,
    /// The number of the first entry that this proxy has not delivered. None while no thread follows the log.
    next: Mutex<Option<u64>>,
}

fn entry_key(number: u64) -> Vec<u8> {
    [&[1], &number.to_be_bytes()[..]].concat()
}

fn encode(notification: &Notification) -> Vec<u8> {
    let Notification { sender, channel, payload } = notification;
    [&channel.branch.0.to_be_bytes()[..], &sender.to_be_bytes(), channel.name.as_bytes(), &[0], payload.as_bytes()]
        .concat()
}

fn decode(bytes: &[u8]) -> Option<Arc<Notification>> {
    let (branch, rest) = bytes.split_first_chunk()?;
    let (sender, rest) = rest.split_first_chunk()?;
    let (name, payload) = str::from_utf8(rest).ok()?.split_once('\0')?;
    let channel = Channel { branch: BranchId(u64::from_be_bytes(*branch)), name: name.to_owned() };
    Some(Arc::new(Notification { sender: i32::from_be_bytes(*sender), channel, payload: payload.to_owned() }))
}

fn read_head(transaction: &Transaction, branch: BranchId) -> Result<[u64; 3]> {
    let bytes = transaction.get(&Version::Branch(branch), HEAD_KEY)?.unwrap_or_default();
    Ok(<[[u8; 8]; 3]>::try_from(bytes.as_chunks().0).map_or([0; 3], |head| head.map(u64::from_be_bytes)))
}

impl SharedLog {
    pub fn new(store: &Store) -> SharedLog {
        SharedLog { store: store.clone(), branch: OnceLock::new(), next: Mutex::default() }
    }

    fn branch(&self) -> Result<BranchId> {
        if let Some(branch) = self.branch.get() {
            return Ok(*branch);
        }
        let tree = self.store.ensure_tree(TREE_NAME).sql()?;
        Ok(*self.branch.get_or_init(|| tree.main))
    }

    fn reader(&self) -> Transaction {
        Transaction::begin(&self.store, 0, Arc::<Canceller>::default())
    }

    /// See [`Notifier::committing`].
    pub fn committing(
        &self,
        notifier: &Arc<Notifier>,
        transaction: &Transaction,
        signals: &Signals,
        notifications: &[Arc<Notification>],
        mailbox: &Arc<Mailbox>,
        commit: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let has_writes = transaction.storage().has_writes();
        if has_writes {
            transaction.at_tip(|| self.append(transaction, notifications))?;
        }
        commit()?;
        if signals.list().iter().any(|signal| !matches!(signal, Signal::Notify(..))) {
            // What was committed before now is not for a new listener.
            let mut next = self.next.lock();
            self.follow(notifier, &mut next)?;
            notifier.subscribe(mailbox, signals.list());
        }
        if !has_writes && !notifications.is_empty() {
            // As its own writes they would make a transaction that has only read liable to fail.
            let own = Transaction::begin(
                &self.store,
                mailbox.session.cast_unsigned().into(),
                transaction.interrupt().clone(),
            );
            self.append(&own, notifications)?;
            own.commit_unlogged(Durability::Synced)?;
        }
        if let Some(next) = self.next.lock().as_mut().filter(|_| mailbox.is_listening()) {
            // If this fails, the thread that follows the log will try again.
            let _ = self.deliver(notifier, next);
        }
        Ok(())
    }

    fn append(&self, transaction: &Transaction, notifications: &[Arc<Notification>]) -> Result<()> {
        if notifications.is_empty() {
            return Ok(());
        }
        let branch = self.branch()?;
        transaction.lock(branch, HEAD_KEY, LockMode::Exclusive, LockWait::Block)?;
        let [first, mut trimmed, mut trimmed_at] = read_head(transaction, branch)?;
        let now = timestamp_of(SystemTime::now()).cast_unsigned();
        if now.abs_diff(trimmed_at) > RETENTION.as_micros() as u64 {
            transaction.delete_range(branch, &KeyRange { start: entry_key(0), end: Some(entry_key(trimmed)) })?;
            (trimmed, trimmed_at) = (first, now);
        }
        (first..)
            .zip(notifications)
            .try_for_each(|(number, each)| transaction.put(branch, &entry_key(number), &encode(each)))?;
        let head = [first + notifications.len() as u64, trimmed, trimmed_at];
        transaction.put(branch, HEAD_KEY, head.map(u64::to_be_bytes).as_flattened())
    }

    /// Catches up, or starts a thread that follows the log from now on.
    fn follow(&self, notifier: &Arc<Notifier>, next: &mut Option<u64>) -> Result<()> {
        if let Some(next) = next {
            return self.deliver(notifier, next);
        }
        let ([first, ..], notifier) = (read_head(&self.reader(), self.branch()?)?, notifier.clone());
        let run = move || {
            while notifier.log.as_ref().is_some_and(|log| log.poll(&notifier)) {
                thread::sleep(POLL_INTERVAL);
            }
        };
        let spawned = thread::Builder::new().name("notifications".into()).spawn(run);
        spawned.map_err(|cause| error!(OUT_OF_MEMORY, "could not start a thread: {cause}"))?;
        *next = Some(first);
        Ok(())
    }

    /// False once no session listens.
    fn poll(&self, notifier: &Notifier) -> bool {
        let mut next = self.next.lock();
        next.take_if(|_| notifier.state.lock().listeners.is_empty());
        if let Some(Err(error)) = next.as_mut().map(|next| self.deliver(notifier, next)) {
            tracing::debug!(%error, "could not read the notifications");
        }
        next.is_some()
    }

    fn deliver(&self, notifier: &Notifier, next: &mut u64) -> Result<()> {
        let (reader, version) = (self.reader(), Version::Branch(self.branch()?));
        let mut cursor = Cursor::new(&version, KeyRange { start: entry_key(*next), end: None }, Direction::Forward);
        while let Some(entries) = cursor.next(&reader)? {
            let state = notifier.state.lock();
            for (key, value) in entries.iter() {
                let number = key.last_chunk().map_or(*next, |number| u64::from_be_bytes(*number));
                if number != *next {
                    state.listeners.values().flatten().for_each(|mailbox| mailbox.give_up());
                }
                state.deliver(decode(value).as_slice());
                *next = number + 1;
            }
        }
        Ok(())
    }
}
