//! The commands that run and manage a cluster.

pub mod admin;
pub mod local;
pub mod memnode;
pub mod proxy;

use std::io::{self, Read};
use std::path::PathBuf;
use std::thread;

use minuet_cluster::{Credentials, Network};
use minuet_engine::OrSqlError;
use minuet_types::{Result, error};
use signal_hook::consts::SIGTERM;
use tokio::runtime::{Builder, Runtime};

/// Each wait for a lock takes one, in the metadata leader.
const MAX_BLOCKING_THREADS: usize = 8192;

/// Any address but loopback needs all three.
#[derive(clap::Args)]
struct Certificates {
    /// The certificate of the authority that signs those of the cluster's nodes, and no others
    #[arg(long, value_name = "FILE", env = "MINUET_CLUSTER_CA", global = true)]
    cluster_ca: Option<PathBuf>,
    /// This node's certificate; a memnode's must name the host of its address
    #[arg(long, value_name = "FILE", env = "MINUET_CLUSTER_CERT", global = true)]
    cluster_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", env = "MINUET_CLUSTER_KEY", global = true)]
    cluster_key: Option<PathBuf>,
}

impl Certificates {
    fn network(&self) -> Result<Network> {
        Ok(Network::tcp(match (&self.cluster_ca, &self.cluster_cert, &self.cluster_key) {
            (None, None, None) => None,
            (Some(authority), Some(certificate), Some(key)) => {
                Some(Credentials::load(authority, certificate, key).sql()?)
            }
            _ => {
                return Err(error!(
                    INVALID_PARAMETER_VALUE,
                    "--cluster-ca, --cluster-cert and --cluster-key go together"
                ));
            }
        }))
    }
}

#[derive(clap::Args)]
struct Supervision {
    /// Stop in order at a byte on standard input, and at once when that closes, as when `minuet cluster` dies
    #[arg(long, hide = true)]
    supervised: bool,
}

impl Supervision {
    fn watch(&self) {
        if self.supervised {
            thread::spawn(|| {
                while io::stdin().read_exact(&mut [0]).and_then(|()| signal_hook::low_level::raise(SIGTERM)).is_ok() {}
                signal_hook::low_level::exit(1)
            });
        }
    }
}

fn runtime(threads: usize) -> Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(threads).max_blocking_threads(MAX_BLOCKING_THREADS).thread_name("cluster").enable_all();
    builder.build().map_err(|cause| error!(SYSTEM_ERROR, "could not start threads: {cause}"))
}

fn processors() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}
