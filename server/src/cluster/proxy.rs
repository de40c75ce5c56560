//! `minuet proxy`: the server, with a cluster in place of a data directory.

use minuet_cluster::{Bridge, Client};
use minuet_engine::{Engine, OrSqlError};
use minuet_types::Result;

use super::{Certificates, Supervision, processors, runtime};
use crate::serve::{self, Front};

#[derive(clap::Args)]
#[group(id = "proxy")]
pub struct Options {
    /// Addresses of replicas of any memnodes; one that answers is enough
    #[arg(long, value_name = "ADDR,...", env = "MINUET_JOIN", required = true, value_delimiter = ',')]
    join: Vec<String>,
    /// Validate inner pages too, which only makes it slower: the benchmark measures by how much
    #[arg(long, hide = true)]
    validate_paths: bool,
    #[command(flatten)]
    front: Front,
    #[command(flatten)]
    certificates: Certificates,
    #[command(flatten)]
    supervision: Supervision,
}

pub fn run(options: &Options) -> Result<()> {
    // Connections encode and decode their own messages, so these threads only move bytes.
    let (network, runtime) = (options.certificates.network()?, runtime(processors().div_ceil(2))?);
    options.supervision.watch();
    let client = runtime.block_on(Client::discover(&network, &options.join)).sql()?;
    let bridge = Bridge::new(client, runtime.handle().clone());
    let served = serve::serve(&options.front, "a cluster", |memory| {
        Engine::join(bridge.clone(), memory, options.validate_paths)
    });
    bridge.drain();
    runtime.shutdown_background();
    served
}
