//! Runs a store, which blocks, inside the simulation. Its thread and the simulation take turns, and never run together.

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use minuet_cluster::Client;
use minuet_storage::cluster::{
    Ask, Call, Command, Layout, MemnodeId, NodeInfo, Part, Reply, Response, Transport, Undelivered, Verdict,
};
use minuet_storage::{Error, Result};

type Job = Box<dyn FnOnce(Arc<Client>) -> LocalBoxFuture<'static, ()> + Send>;

pub struct Relay(Sender<Job>);

/// A panic of the work is one of the simulation.
pub async fn run(client: Arc<Client>, work: impl FnOnce(Arc<Relay>) + Send + 'static) {
    let (sender, jobs) = mpsc::channel();
    let thread = std::thread::spawn(move || work(Arc::new(Relay(sender))));
    while let Ok(job) = jobs.recv() {
        job(client.clone()).await;
    }
    thread.join().unwrap();
}

impl Relay {
    /// `None` once its host has crashed.
    fn relay<T: Send + 'static>(&self, job: impl AsyncFnOnce(Arc<Client>) -> T + Send + 'static) -> Option<T> {
        let (sender, result) = mpsc::channel();
        self.0.send(Box::new(move |client| async move { _ = sender.send(job(client).await) }.boxed_local())).ok()?;
        result.recv().ok()
    }

    /// Returns whether its host is still up.
    pub fn rest(&self, time: Duration) -> bool {
        self.relay(async move |_| tokio::time::sleep(time).await).is_some()
    }
}

impl Transport for Relay {
    fn learn(&self, layout: &Layout) {
        let layout = layout.clone();
        self.relay(async move |client| client.learn(&layout));
    }

    fn leader(&self, _: MemnodeId) -> String {
        unreachable!("the simulation runs no analytic queries")
    }

    fn ask(&self, asks: Vec<(MemnodeId, Ask)>) -> Result<Vec<Reply>> {
        self.relay(async |client| client.ask(asks).await).unwrap_or(Err(Error::Closed))
    }

    fn commit(&self, parts: Vec<(MemnodeId, Arc<Part>)>, pass: Option<u64>) -> Result<Verdict> {
        self.relay(async move |client| client.commit(parts, pass).await).unwrap_or(Err(Error::OutcomeUnknown))
    }

    fn command(&self, memnode: MemnodeId, command: Command) -> Result<Reply> {
        self.relay(async move |client| client.command(memnode, command).await).unwrap_or(Err(Error::Closed))
    }

    fn pause(&self) -> u64 {
        self.relay(async |client| client.pause().await).unwrap_or_default()
    }

    fn resume(&self, pass: u64) {
        self.relay(async move |client| client.resume(pass).await);
    }

    /// The simulated proxies take no locks and no snapshots, and the metadata leader is called directly.
    fn call(&self, _: Call, _: &dyn Fn() -> bool) -> Result<Response, Undelivered> {
        Err(Undelivered::NotSent)
    }

    fn sleep(&self, time: Duration) {
        self.rest(time);
    }

    fn checkpoint(&self) -> Result<()> {
        self.relay(async |client| client.checkpoint().await).unwrap_or(Err(Error::Closed))
    }

    fn nodes(&self) -> Vec<NodeInfo> {
        self.relay(async |client| client.nodes().await).unwrap_or_default()
    }

    fn stats(&self) -> Vec<(&'static str, u64)> {
        self.relay(async |client| client.stats()).unwrap_or_default()
    }
}
