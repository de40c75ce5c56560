//! `minuet check`: reads all of a data directory, or of a place's backups, and says whether it is whole.

use std::path::Path;
use std::sync::Arc;

use indicatif::HumanBytes;
use minuet_catalog::{CatalogCache, Counters, Interrupt, OrSqlError, Transaction, Version};
use minuet_storage::{Contents, Store};
use minuet_types::{Result, bail, error};

use crate::backup::manifest::{self, Manifest};
use crate::backup::place::{Access, Place};

const PAGE_MEMORY_BYTES: usize = 512 << 20;

#[derive(clap::Args)]
pub struct Options {
    /// A data directory that no server is using, or the place of backups
    #[arg(value_name = "PATH")]
    path: String,
}

pub fn run(options: &Options) -> Result<()> {
    let path = Path::new(&options.path);
    if Store::exists(path) {
        println!("{} is whole: {}.", options.path, check_data(path)?);
        return Ok(());
    }
    let place = Place::open(&options.path, Access::Read)?;
    let numbers = manifest::numbers(&place)?;
    if numbers.is_empty() {
        return Err(error!(UNDEFINED_FILE, "{} holds neither data nor a backup", options.path)
            .with_hint("To check a cluster, back it up, and restore the backup."));
    }
    let (mut before, mut bad) = (None, 0);
    for number in &numbers {
        let earlier = before.take().filter(|(last, _)| last + 1 == *number).map(|(_, contents)| contents);
        match check_backup(&place, *number, earlier) {
            Ok(contents) => before = Some((*number, contents)),
            Err(error) if !manifest::is_damage(&error) => return Err(error),
            Err(error) => {
                println!("Backup {number} cannot be restored: {}", error.message);
                bad += 1;
            }
        }
    }
    if bad > 0 {
        bail!(DATA_CORRUPTED, "{bad} of {} backups cannot be restored", numbers.len());
    }
    Ok(())
}

fn check_backup(place: &Place, number: u64, earlier: Option<Contents>) -> Result<Contents> {
    let backup = Manifest::read(place, number)?;
    if backup.is_incremental && earlier.is_none() {
        bail!(DATA_CORRUPTED, "it needs the one before");
    }
    let earlier = earlier.map(|contents| contents.versions).unwrap_or_default();
    let contents = backup.with_archive(place, "Checking", |archive| Contents::verify(archive, &earlier).sql())?;
    let kind = if backup.is_incremental { "incremental" } else { "full" };
    println!("Backup {number} of {} is whole: {kind}, {}.", backup.started_at, HumanBytes(backup.bytes));
    Ok(contents)
}

pub(crate) fn store_options() -> minuet_storage::Options {
    minuet_storage::Options { page_bytes: PAGE_MEMORY_BYTES, ..Default::default() }
}

struct Never;

impl minuet_wait::Statement for Never {
    fn is_interrupted(&self) -> bool {
        false
    }
}

impl Interrupt for Never {
    fn check(&self) -> Result<()> {
        Ok(())
    }
}

/// Verifies every page of every version, and reads the definitions of each that has a name. Returns a summary.
pub(crate) fn check_data(directory: &Path) -> Result<String> {
    let store = Store::open(directory, minuet_storage::Options { background: false, ..store_options() }).sql()?;
    let (pages, catalogs) = (store.check().sql()?, CatalogCache::default());
    let databases: Vec<_> = store.trees().into_iter().filter(|tree| Counters::is_database(&tree.name)).collect();
    let branches = databases.iter().flat_map(|tree| store.branches(tree.id)).map(|branch| Version::Branch(branch.id));
    let names = databases.iter().flat_map(|tree| store.names(tree.id).into_iter().map(|name| (tree.id, name)));
    let snapshots = names.filter_map(|(tree, name)| store.named_snapshot(tree, &name)).map(Version::Snapshot);
    let (branches, snapshots): (Vec<_>, Vec<_>) = (branches.collect(), snapshots.collect());
    let reader = Transaction::begin(&store, 0, Arc::new(Never));
    branches.iter().chain(&snapshots).try_for_each(|version| catalogs.get(&reader, version).map(drop))?;
    Ok(format!(
        "databases {}, branches {}, named snapshots {}, pages {pages}",
        databases.len(),
        branches.len(),
        snapshots.len()
    ))
}
