//! `minuet memnode`. It has no orderly stop: whatever it has acknowledged is in its log.

use std::path::PathBuf;

use minuet_analytics::Worker;
use minuet_cluster::{Node, NodeOptions};
use minuet_engine::OrSqlError;
use minuet_types::{Error, Result};

use super::{Certificates, Supervision, processors, runtime};
use crate::{quantity, serve};

/// The log since the last checkpoint grows as large as the pages, and writing the next takes as much again, or twice.
const PAGES_DIVISOR: usize = 5;
/// For the column cache, and as much for the queries' work.
const ANALYTICS_DIVISOR: usize = 8;
const SEGMENT_BYTES: u64 = 4 << 20;
const CHECKPOINT_BYTES: u64 = 32 << 20;

#[derive(clap::Args)]
#[group(id = "memnode")]
pub struct Options {
    /// This replica's directory, made if it is missing
    #[arg(long, value_name = "DIR", env = "MINUET_DATA")]
    data: PathBuf,
    /// The address for other nodes
    #[arg(long, value_name = "ADDR", env = "MINUET_LISTEN", default_value = "127.0.0.1:5533")]
    listen: String,
    /// The memory for this process, of which pages may take a fifth [default: 80% of the machine's, at most the cgroup's]
    #[arg(long, value_name = "SIZE", env = "MINUET_MEMORY_LIMIT", value_parser = quantity::bytes)]
    memory_limit: Option<u64>,
    #[command(flatten)]
    certificates: Certificates,
    #[command(flatten)]
    supervision: Supervision,
}

pub fn run(options: &Options) -> Result<()> {
    let (network, memory) = (options.certificates.network()?, serve::memory_limit(options.memory_limit)?);
    let store = minuet_storage::Options {
        page_bytes: memory.0 / PAGES_DIVISOR,
        segment_bytes: SEGMENT_BYTES,
        checkpoint_bytes: CHECKPOINT_BYTES,
        ..Default::default()
    };
    options.supervision.watch();
    let runtime = runtime(processors())?;
    let served = runtime.block_on(async {
        let listener = network.listen(&options.listen).await.sql()?;
        let address = listener.local_addr().map_err(Error::internal)?;
        let node = Node::open(NodeOptions { directory: options.data.clone(), network, store }).await.sql()?;
        let worker = Worker::start(node.clone(), memory.0 / ANALYTICS_DIVISOR, memory.0 / ANALYTICS_DIVISOR)?;
        println!("A memnode with its files in {} is listening on {address}", options.data.display());
        node.serve_tcp(listener, worker).await.sql()
    });
    runtime.shutdown_background();
    served
}
