//! The simulated hosts, and what can happen to them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use fastrand::Rng;
use futures::{FutureExt, stream};
use minuet_cluster::{Client, Network, Node, NodeOptions, Socket, admin};
use minuet_storage::Options;
use minuet_storage::cluster::found;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::sleep;
use tonic::transport::server::Connected;
use turmoil::net::{TcpListener, TcpStream};
use turmoil::{Builder, Sim};

use crate::lists::Lists;
use crate::relay;
use crate::simulator::{Disk, Fault};

pub const PROXIES: [&str; 3] = ["proxy0", "proxy1", "proxy2"];
const PORT: u16 = 7000;
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// In simulated time.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct World {
    sim: Sim<'static>,
    /// `m1r2` is the third replica of the second memnode.
    pub replicas: Vec<String>,
    disks: Rc<RefCell<BTreeMap<String, Disk>>>,
    pub lists: Arc<Lists>,
}

fn network() -> Network {
    let dial = |address: String| async { Ok(Box::new(TcpStream::connect(address).await?) as Box<dyn Socket>) }.boxed();
    Network::over(Arc::new(dial))
}

fn options(disk: &Disk) -> Options {
    Options { page_bytes: usize::MAX, ..disk.options() }
}

async fn replica(disk: Disk) -> turmoil::Result {
    let node =
        Node::open(NodeOptions { directory: "/simulated".into(), network: network(), store: options(&disk) }).await?;
    let accept =
        async |listener: TcpListener| Some((listener.accept().await.map(|(socket, _)| Accepted(socket)), listener));
    Ok(node.serve(stream::unfold(TcpListener::bind(("0.0.0.0", PORT)).await?, accept), None).await?)
}

async fn metadata_leader(memnodes: Vec<Vec<String>>, lists: Arc<Lists>) -> turmoil::Result {
    sleep(RETRY_DELAY).await;
    let (client, layout) = admin::form(&network(), &memnodes).await?;
    let work = move |relay: Arc<relay::Relay>| {
        found(relay.clone(), layout, None).unwrap();
        lists.run_metadata_leader(relay, options(&Disk::new(0)));
    };
    relay::run(client, work).await;
    Ok(())
}

async fn proxy(seeds: Vec<String>, lists: Arc<Lists>, rng: Rng) -> turmoil::Result {
    loop {
        if let Ok(client) = Client::discover(&network(), &seeds).await {
            relay::run(client, move |relay| lists.run_proxy(relay, options(&Disk::new(0)), rng)).await;
            // Its second phases go on.
            return std::future::pending().await;
        }
        sleep(RETRY_DELAY).await;
    }
}

impl World {
    pub fn new(seed: u64) -> World {
        let mut sim = Builder::new()
            .rng_seed(seed)
            .enable_random_order()
            .simulation_duration(Duration::MAX)
            .tick_duration(Duration::from_millis(2))
            .max_message_latency(Duration::from_millis(12))
            .tcp_capacity(1 << 16)
            .build();
        let names = |memnode| (0..3).map(move |replica| format!("m{memnode}r{replica}"));
        let memnodes: Vec<Vec<_>> =
            (0..3).map(|memnode| names(memnode).map(|name| format!("{name}:{PORT}")).collect()).collect();
        let (replicas, lists): (Vec<_>, Arc<Lists>) = ((0..3).flat_map(names).collect(), Arc::default());
        let disks = replicas.iter().cloned().zip((seed << 8..).map(Disk::new));
        let disks: Rc<RefCell<BTreeMap<_, _>>> = Rc::new(RefCell::new(disks.collect()));
        for name in &replicas {
            let (name, disks) = (name.clone(), disks.clone());
            sim.host(name.clone(), move || replica(disks.borrow()[&name].clone()));
        }
        let rng = Rc::new(RefCell::new(Rng::with_seed(seed)));
        for name in PROXIES {
            let (seeds, lists, rng) = (memnodes[0].clone(), lists.clone(), rng.clone());
            sim.host(name, move || proxy(seeds.clone(), lists.clone(), rng.borrow_mut().fork()));
        }
        let shared = lists.clone();
        sim.host("leader", move || metadata_leader(memnodes.clone(), shared.clone()));
        World { sim, replicas, disks, lists }
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.sim.elapsed() + time;
        while self.sim.elapsed() < end {
            self.sim.step().unwrap();
        }
    }

    pub fn run_until(&mut self, what: &str, is_done: impl Fn(&Lists) -> bool) {
        let end = self.sim.elapsed() + PATIENCE;
        while !is_done(&self.lists) {
            assert!(self.sim.elapsed() < end, "gave up waiting until {what}");
            self.run_for(RETRY_DELAY);
        }
    }

    /// Whatever was not synced may be lost.
    pub fn without_power(&mut self, replicas: &[String], time: Duration) {
        for name in replicas {
            self.sim.crash(&**name);
            self.disks.borrow_mut().entry(name.clone()).and_modify(|disk| *disk = disk.after_power_loss());
        }
        self.run_for(time);
        replicas.iter().for_each(|name| self.sim.bounce(&**name));
    }

    /// No file of theirs can grow, and none is restarted afterwards.
    pub fn with_full_disks(&mut self, replicas: &[String], time: Duration) {
        replicas.iter().for_each(|name| self.disks.borrow()[name].state().fault = Some((0, Fault::Full)));
        self.run_for(time);
        replicas.iter().for_each(|name| self.disks.borrow()[name].state().fault = None);
    }

    pub fn restart(&mut self, proxy: &str) {
        self.sim.bounce(proxy);
    }

    /// Messages between them are lost.
    pub fn cut_off(&mut self, host: &str, others: &[String], time: Duration) {
        let others = || others.iter().map(String::as_str).filter(|other| *other != host);
        others().for_each(|other| self.sim.partition(host, other));
        self.run_for(time);
        others().for_each(|other| self.sim.repair(host, other));
    }

    /// Its messages arrive long after their senders have given up on them.
    pub fn stalled(&mut self, host: &str, time: Duration) {
        let all = self.replicas.iter().map(String::as_str).chain(PROXIES).chain(["leader"]);
        let others: Vec<String> = all.filter(|other| *other != host).map(String::from).collect();
        others.iter().for_each(|other| self.sim.hold(host, &**other));
        self.run_for(time);
        others.iter().for_each(|other| self.sim.release(host, &**other));
    }
}

struct Accepted(TcpStream);

impl Connected for Accepted {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Accepted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
