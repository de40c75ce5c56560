//! `minuet admin`.

use std::path::{Path, PathBuf};

use minuet_cluster::{Bridge, Client, Network, admin};
use minuet_engine::OrSqlError;
use minuet_storage::Store;
use minuet_storage::cluster::{MemnodeId, NodeInfo, found};
use minuet_types::{Result, bail};
use tokio::runtime::Runtime;

use super::{Certificates, runtime};

/// The memory for the pages of a directory that is being copied.
const SOURCE_PAGE_BYTES: usize = 256 << 20;

#[derive(clap::Args)]
#[group(id = "admin")]
pub struct Options {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    certificates: Certificates,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Found a cluster on memnode processes that are running and blank
    Init {
        /// For each memnode, its replicas' addresses, separated by commas
        #[arg(value_name = "REPLICAS", required = true)]
        memnodes: Vec<String>,
        /// Start with a copy of this data directory, whose server must have stopped
        #[arg(long, value_name = "DIR")]
        from: Option<PathBuf>,
    },
    /// List the replicas, as minuet.nodes does
    Status(Seeds),
    /// Add a memnode, and wait until pages have spread to it
    Add {
        #[command(flatten)]
        seeds: Seeds,
        /// The addresses of its replicas, which are running and blank
        #[arg(value_name = "REPLICAS", required = true, value_delimiter = ',')]
        replicas: Vec<String>,
    },
    /// Move a memnode's pages to the others, and wait until it has left
    Drain {
        #[command(flatten)]
        seeds: Seeds,
        memnode: MemnodeId,
    },
    /// Add a replica to a memnode, remove one, or replace one by another
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Replicas {
        #[command(flatten)]
        seeds: Seeds,
        memnode: MemnodeId,
        /// A process that is running and blank
        #[arg(long, value_name = "ADDR", group = "change")]
        add: Option<String>,
        #[arg(long, value_name = "ADDR", group = "change")]
        remove: Option<String>,
    },
}

#[derive(clap::Args)]
struct Seeds {
    /// Addresses of replicas of any memnodes; one that answers is enough
    #[arg(long, value_name = "ADDR,...", env = "MINUET_JOIN", required = true, value_delimiter = ',')]
    join: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    let (network, runtime) = (options.certificates.network()?, runtime(1)?);
    let seeds = match &options.action {
        Action::Init { memnodes, from } => {
            let memnodes: Vec<_> = memnodes.iter().map(|list| list.split(',').map(String::from).collect()).collect();
            init(&runtime, &network, &memnodes, from.as_deref())?;
            memnodes.concat()
        }
        Action::Status(seeds)
        | Action::Add { seeds, .. }
        | Action::Drain { seeds, .. }
        | Action::Replicas { seeds, .. } => seeds.join.clone(),
    };
    let acting = async {
        let client = Client::discover(&network, &seeds).await?;
        match &options.action {
            Action::Init { .. } | Action::Status(_) => {}
            Action::Add { replicas, .. } => admin::add_memnode(&client, replicas).await.map(drop)?,
            Action::Drain { memnode, .. } => admin::drain(&client, *memnode).await?,
            Action::Replicas { memnode, add, remove, .. } => {
                admin::regroup(&client, *memnode, add.as_deref(), remove.as_deref()).await?
            }
        }
        if matches!(options.action, Action::Add { .. } | Action::Drain { .. }) {
            admin::await_balance(&client).await?;
        }
        Ok(client.nodes().await)
    };
    print_nodes(&runtime.block_on(acting).sql()?);
    Ok(())
}

pub(super) fn init(runtime: &Runtime, network: &Network, memnodes: &[Vec<String>], from: Option<&Path>) -> Result<()> {
    if let Some(directory) = from.filter(|directory| !directory.join("manifest").exists()) {
        bail!(UNDEFINED_FILE, "{} is not a data directory", directory.display());
    }
    let options = minuet_storage::Options { background: false, page_bytes: SOURCE_PAGE_BYTES, ..Default::default() };
    let source = from.map(|directory| Store::open(directory, options)).transpose().sql()?;
    let (client, layout) = runtime.block_on(admin::form(network, memnodes)).sql()?;
    let bridge = Bridge::new(client, runtime.handle().clone());
    found(bridge.clone(), layout, source.as_ref()).sql().map(|()| bridge.drain())
}

fn print_nodes(nodes: &[NodeInfo]) {
    let width = nodes.iter().map(|node| node.address.len()).max().unwrap_or_default();
    println!("memnode  {:width$}  role      slots      pages     lag", "address");
    for NodeInfo { memnode, address, role, slots, pages, lag, .. } in nodes {
        let [pages, lag] = [pages, lag].map(|number| number.map(|number| number.to_string()).unwrap_or_default());
        println!("{memnode:7}  {address:width$}  {role:8}  {slots:5}  {pages:>9}  {lag:>6}");
    }
}
