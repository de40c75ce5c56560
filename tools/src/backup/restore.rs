//! `minuet restore`. The data directory is built under another name, and takes its own only once it has been verified.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{self, Path, PathBuf};

use minuet_catalog::OrSqlError;
use minuet_storage::Rebuild;
use minuet_types::{Error, Result, error};

use super::manifest::{self, Manifest};
use super::place::{Access, Place};
use crate::check::{check_data, store_options};
use crate::interrupt;

#[derive(clap::Args)]
pub struct Options {
    /// A directory, or s3://bucket/prefix
    #[arg(long, value_name = "PLACE", env = "MINUET_BACKUP")]
    from: String,
    /// The data directory to make. It must be missing or empty
    #[arg(long, value_name = "DIR", env = "MINUET_DATA")]
    data: PathBuf,
    /// The number of the backup, as `minuet check` lists it [default: the last]
    #[arg(long, value_name = "N")]
    backup: Option<u64>,
}

pub fn run(options: &Options) -> Result<()> {
    let failed = |cause: io::Error| error!(IO_ERROR, "could not restore into {}: {cause}", options.data.display());
    let data = path::absolute(&options.data).map_err(failed)?;
    match fs::read_dir(&data).map(|mut files| files.next().is_some()) {
        Ok(true) => return Err(not_empty(&options.data)),
        Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(failed(cause)),
        _ => {}
    }
    let place = Place::open(&options.from, Access::Read)?;
    interrupt::watch()?;
    let number = options.backup.or(manifest::numbers(&place)?.last().copied());
    let chain =
        Manifest::chain(&place, number.ok_or_else(|| error!(UNDEFINED_FILE, "{} holds no backup", place.name))?)?;

    let parent = data.parent().unwrap_or(&data);
    fs::create_dir_all(parent).map_err(failed)?;
    let scratch = tempfile::Builder::new().prefix(".minuet-restore-").tempdir_in(parent).map_err(failed)?;
    let mut rebuild = Rebuild::start(scratch.path(), store_options()).sql()?;
    for backup in &chain {
        backup.with_archive(&place, "Restoring", |archive| rebuild.apply(archive).sql())?;
    }
    rebuild.finish().sql()?;
    let summary = check_data(scratch.path())?;
    interrupt::check()?;
    // Renaming replaces an empty directory, and no other.
    fs::rename(scratch.path(), &data)
        .map_err(|cause| failed(cause).with_hint("If that is a mount point, name a new directory within it."))?;
    drop(scratch.keep());
    File::open(parent).and_then(|parent| parent.sync_all()).map_err(failed)?;
    for backup in chain.last().iter() {
        println!(
            "Restored backup {} of {} into {}: {summary}.",
            backup.number,
            backup.started_at,
            options.data.display()
        );
    }
    Ok(())
}

fn not_empty(data: &Path) -> Error {
    error!(DUPLICATE_FILE, "{} is not empty", data.display())
        .with_hint("A restore never overwrites anything. Name a new directory.")
}
