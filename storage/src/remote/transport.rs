//! All that a store in a cluster asks of the network. Each call blocks.

use std::sync::Arc;
use std::time::Duration;

use super::call::{Call, Response};
use super::protocol::{Ask, Command, Part, Reply};
use crate::cluster_config::{Layout, MemnodeId};
use crate::error::Result;

pub trait Transport: Send + Sync {
    /// Tells it where the memnodes are.
    fn learn(&self, layout: &Layout);

    /// The address of the replica that last answered for the memnode.
    fn leader(&self, memnode: MemnodeId) -> String;

    /// Asks all at once. Each reply is true of an instant during the call, and none is `Busy`.
    fn ask(&self, asks: Vec<(MemnodeId, Ask)>) -> Result<Vec<Reply>>;

    /// Runs a minitransaction at most once. The parts are in order of memnode. `pass` is that of a [`Self::pause`].
    /// After `OutcomeUnknown` it may yet commit; after any other error it never will.
    fn commit(&self, parts: Vec<(MemnodeId, Arc<Part>)>, pass: Option<u64>) -> Result<Verdict>;

    /// For a command that may be applied more than once.
    fn command(&self, memnode: MemnodeId, command: Command) -> Result<Reply>;

    /// Asks the memnodes to hold back writers that lack the pass returned, until [`Self::resume`]. It is for progress
    /// only, as a memnode that changes its leader forgets.
    fn pause(&self) -> u64;

    fn resume(&self, pass: u64);

    /// Sends the call once. It asks `is_interrupted` now and then while it waits.
    fn call(&self, call: Call, is_interrupted: &dyn Fn() -> bool) -> Result<Response, Undelivered>;

    fn sleep(&self, time: Duration);

    /// Has every replica that answers write a checkpoint.
    fn checkpoint(&self) -> Result<()>;

    fn nodes(&self) -> Vec<NodeInfo>;

    fn stats(&self) -> Vec<(&'static str, u64)>;
}

#[derive(Default)]
pub struct Verdict {
    /// It has committed if none is a refusal.
    pub votes: Vec<(MemnodeId, Reply)>,
    /// Replies to the second phases of earlier minitransactions, for which no one waited.
    pub late: Vec<Reply>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undelivered {
    NotSent,
    /// The metadata leader may have acted on it.
    Unanswered,
    Interrupted,
}

/// One replica of a memnode. One that does not answer has only the first four.
#[derive(Clone, Debug, Default)]
pub struct NodeInfo {
    pub memnode: MemnodeId,
    pub address: String,
    pub role: &'static str,
    pub slots: usize,
    pub pages: Option<u64>,
    pub bytes: Option<u64>,
    /// How many log entries it is behind the replica that is furthest ahead.
    pub lag: Option<u64>,
    /// Reads and commands that it has served as the leader, since it started.
    pub requests: Option<u64>,
    pub in_doubt: Option<u64>,
    /// In both directions, on the connections that it has opened since it started.
    pub network_bytes: Option<u64>,
}
