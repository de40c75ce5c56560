//! Queries a data directory from a DataFusion of its own, with no server: the rows of a table on each branch.
//!
//! ```sh
//! cargo run --release --example embed -- ./minuet-data orders
//! ```

use std::error::Error;
use std::path::Path;

use minuet_analytics::StoreProvider;
use minuet_analytics::datafusion::prelude::SessionContext;
use minuet_storage::{Freshness, Options, Store};

const CACHE_BYTES: usize = 256 << 20;

fn main() -> Result<(), Box<dyn Error>> {
    let [directory, table] = &std::env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("give a data directory, and the name of a table".into());
    };
    if !Store::exists(Path::new(directory)) {
        return Err(format!("{directory} is not a data directory").into());
    }
    let store = Store::open(directory, Options::default())?;
    let database = store.tree("postgres").ok_or("there is no database postgres")?;
    let (provider, session) = (StoreProvider::new(&store, CACHE_BYTES), SessionContext::new());
    tokio::runtime::Runtime::new()?.block_on(async {
        for branch in store.branches(database.id) {
            let snapshot = store.snapshot(&[branch.id], Freshness::Latest)?.remove(0);
            let rows = session.read_table(provider.table(&snapshot, "public", table)?)?;
            println!("{} has {} rows, starting with", branch.name, rows.clone().count().await?);
            rows.show_limit(3).await?;
        }
        Ok::<(), Box<dyn Error>>(())
    })?;
    Ok(store.close()?)
}
