//! LISTEN, UNLISTEN and NOTIFY, which take effect when their transaction commits.

use foldhash::HashSet;
use minuet_storage::BranchId;

/// A name that sessions listen on. Each branch has its own.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Channel {
    pub branch: BranchId,
    pub name: String,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Signal {
    Listen(Channel),
    /// No channel means all.
    Unlisten(Option<Channel>),
    /// With its payload.
    Notify(Channel, String),
}

#[derive(Default)]
pub struct Signals {
    list: Vec<Signal>,
    /// The notifications in the list. None while there are none, as a set is seeded when it is made.
    sent: Option<HashSet<Signal>>,
    bytes: usize,
}

impl Signal {
    /// About the memory that it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Signal>()
            + match self {
                Signal::Listen(channel) | Signal::Unlisten(Some(channel)) => channel.name.len(),
                Signal::Unlisten(None) => 0,
                Signal::Notify(channel, payload) => channel.name.len() + payload.len(),
            }
    }
}

impl Signals {
    /// A notification that the transaction has sent already is dropped.
    pub fn push(&mut self, signal: Signal) {
        if !matches!(signal, Signal::Notify(..)) || self.sent.get_or_insert_default().insert(signal.clone()) {
            self.bytes += signal.bytes();
            self.list.push(signal);
        }
    }

    pub fn list(&self) -> &[Signal] {
        &self.list
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn truncate(&mut self, length: usize) {
        while self.list.len() > length
            && let Some(signal) = self.list.pop()
        {
            self.bytes -= signal.bytes();
            self.sent.iter_mut().for_each(|sent| _ = sent.remove(&signal));
        }
    }
}
