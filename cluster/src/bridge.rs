//! Lets a store's threads, which block, use the client, which does not.

use std::sync::Arc;
use std::time::Duration;

use minuet_storage::cluster::{
    Ask, Call, Command, Layout, MemnodeId, NodeInfo, Part, Reply, Response, Transport, Undelivered, Verdict,
};
use minuet_storage::{Error, Result};
use minuet_wait::Event;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use crate::client::Client;
use crate::guest::Channels;
use crate::limits::{DECISION_GRACE, INTERRUPT_POLL_INTERVAL, RETRY_DELAY};

pub struct Bridge {
    client: Arc<Client>,
    runtime: Handle,
}

impl Bridge {
    /// The runtime must have threads of its own.
    pub fn new(client: Arc<Client>, runtime: Handle) -> Arc<Bridge> {
        Arc::new(Bridge { client, runtime })
    }

    pub fn channels(&self) -> Channels {
        Channels::new(self.client.network.clone(), self.client.cluster, self.runtime.clone())
    }

    /// Gives second phases a moment to end, so that the memnodes need not end them after this process has gone.
    pub fn drain(&self) {
        let settled = async {
            while !self.client.ledger.is_settled() {
                sleep(RETRY_DELAY).await;
            }
        };
        self.wait(async { timeout(DECISION_GRACE, settled).await.ok() });
    }

    /// Unlike the runtime's own way to block, this also works on another runtime's threads, where scans run.
    fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        let _context = self.runtime.enter();
        minuet_wait::blocking(Event::Memnode, || futures::executor::block_on(tokio::task::unconstrained(future)))
    }

    /// For a request that changes nothing, and so can be abandoned.
    fn wait_unless_interrupted<T>(&self, future: impl Future<Output = Result<T>>) -> Result<T> {
        let mut future = std::pin::pin!(future);
        let step = |slice| self.wait(async { timeout(slice, &mut future).await.ok() });
        minuet_wait::until(Event::Memnode, step).map_err(|_| Error::Interrupted)?
    }
}

impl Transport for Bridge {
    fn learn(&self, layout: &Layout) {
        self.client.learn(layout);
    }

    fn leader(&self, memnode: MemnodeId) -> String {
        self.client.leader(memnode)
    }

    fn ask(&self, asks: Vec<(MemnodeId, Ask)>) -> Result<Vec<Reply>> {
        self.wait_unless_interrupted(self.client.ask(asks))
    }

    fn commit(&self, parts: Vec<(MemnodeId, Arc<Part>)>, pass: Option<u64>) -> Result<Verdict> {
        self.wait(self.client.commit(parts, pass))
    }

    fn command(&self, memnode: MemnodeId, command: Command) -> Result<Reply> {
        self.wait(self.client.command(memnode, command))
    }

    fn pause(&self) -> u64 {
        self.wait(self.client.pause())
    }

    fn resume(&self, pass: u64) {
        self.wait(self.client.resume(pass));
    }

    fn call(&self, call: Call, is_interrupted: &dyn Fn() -> bool) -> Result<Response, Undelivered> {
        self.wait(async {
            let mut response = std::pin::pin!(self.client.call(call));
            loop {
                match timeout(INTERRUPT_POLL_INTERVAL, &mut response).await {
                    Ok(response) => return response,
                    Err(_) if is_interrupted() => return Err(Undelivered::Interrupted),
                    Err(_) => {}
                }
            }
        })
    }

    fn sleep(&self, time: Duration) {
        minuet_wait::blocking(Event::Memnode, || std::thread::sleep(time));
    }

    fn checkpoint(&self) -> Result<()> {
        self.wait(self.client.checkpoint())
    }

    fn nodes(&self) -> Vec<NodeInfo> {
        self.wait(self.client.nodes())
    }

    fn stats(&self) -> Vec<(&'static str, u64)> {
        self.client.stats()
    }
}
