//! `minuet backup`. The server makes the archive; this stores it, and then tells the server what it may let go of.

pub(crate) mod manifest;
pub(crate) mod place;
pub mod restore;
mod stream;

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use indicatif::HumanBytes;
use minuet_catalog::OrSqlError;
use minuet_storage::Contents;
use minuet_types::{Result, SqlState, quote_literal};
use postgres::Client;
use uuid::Uuid;

use self::manifest::{ARCHIVE_EXTENSION, FORMAT, LABEL_DIGITS, Manifest, archive_name, is_damage, number_of};
use self::place::{Access, Place};
use self::stream::{Copying, Summed, Watched};
use crate::connection::{Url, failure, stream_failure};
use crate::{interrupt, progress};

const COMPRESSION_LEVEL: i32 = 3;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    server: Url,
    /// A directory, or s3://bucket/prefix. If it holds a backup of this server, only the changes are added
    #[arg(long, value_name = "PLACE", env = "MINUET_BACKUP")]
    to: String,
    /// Write everything again, so that the backups before this one can be deleted
    #[arg(long)]
    full: bool,
    /// Upload to a bucket in equal parts of this many MB, at most 10,000 of them [default: 5, and 128 after 25 GB]
    #[arg(long, value_name = "MB", value_parser = clap::value_parser!(u16).range(5..=5120))]
    part_size: Option<u16>,
}

pub fn run(options: &Options) -> Result<()> {
    let access = Access::Write { part_bytes: options.part_size.map(|megabytes| usize::from(megabytes) << 20) };
    let (mut server, place) = (options.server.connect()?, Place::open(&options.to, access)?);
    interrupt::watch()?;
    let backup = match back_up(&mut server, &place, options.full) {
        Ok(backup) => backup,
        Err(error) => {
            // Closing it in order would first read the rest of the archive.
            std::mem::forget(server);
            return Err(error);
        }
    };
    let keep = format!("BACKUP KEEP {} {}", quote_literal(&backup.place_id), quote_literal(&backup.label));
    if let Err(cause) = server.batch_execute(&keep) {
        eprintln!("The server has not noted this backup, so the next may be a full one: {}", failure(cause));
    }
    let kind = if backup.is_incremental { "incremental" } else { "full" };
    println!("Wrote backup {} to {}: {kind}, {}.", backup.number, place.name, HumanBytes(backup.bytes));
    tidy(&place, backup.number);
    Ok(())
}

fn back_up(server: &mut Client, place: &Place, is_full: bool) -> Result<Manifest> {
    let numbers = manifest::numbers(place)?;
    let (number, label, started_at) = (numbers.last().unwrap_or(&0) + 1, random_name(), chrono::Utc::now());
    tidy(place, number - 1);
    let last = last_readable(place, &numbers)?;
    let place_id = last.as_ref().map_or_else(random_name, |last| last.place_id.clone());
    let mut start = format!("BACKUP START {} {}", quote_literal(&place_id), quote_literal(&label));
    if let Some(last) = last.filter(|last| !is_full && last.number + 1 == number)
        && can_build_on(place, &last)?
    {
        let versions: Vec<_> = last.versions.iter().map(u64::to_string).collect();
        start += &format!(" SINCE {} '{}'", quote_literal(&last.label), versions.join(" "));
    }

    let archive = server.copy_out(&start).map_err(failure)?;
    let (contents, (bytes, sha256)) = store(archive, place, &archive_name(number, &label))?;
    let (is_incremental, versions) = (contents.is_incremental, contents.versions.iter().map(|id| id.0).collect());
    let started_at = started_at.to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
    let backup =
        Manifest { format: FORMAT, number, place_id, label, started_at, is_incremental, versions, bytes, sha256 };
    publish(place, &backup).map(|()| backup)
}

fn random_name() -> String {
    Uuid::new_v4().simple().to_string()[..LABEL_DIGITS].to_owned()
}

/// It has the place's id, without which the server's snapshots for this place would never be dropped.
fn last_readable(place: &Place, numbers: &[u64]) -> Result<Option<Manifest>> {
    let mut manifests = numbers.iter().rev().map(|number| Manifest::read(place, *number));
    manifests.find(|read| !read.as_ref().is_err_and(is_damage)).transpose()
}

/// Whether every file that restoring it would need is there. Only `minuet check` reads them all.
fn can_build_on(place: &Place, last: &Manifest) -> Result<bool> {
    let files = place.list()?;
    match Manifest::chain(place, last.number) {
        Ok(chain) => Ok(chain.iter().all(|each| files.contains(&(each.archive(), each.bytes)))),
        Err(error) if is_damage(&error) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Compresses the archive into the file. Returns its contents, and the file's size and checksum.
fn store(archive: impl Read, place: &Place, file: &str) -> Result<(Contents, (u64, String))> {
    let mut source = Watched::new(progress::bytes("Backing up", None).wrap_read(archive));
    let mut upload = Watched::new(place.upload(file)?);
    let stored = compress(&mut source, &mut upload);
    source.check()?;
    upload.check().map_err(|error| place.at(file, error))?;
    let stored = stored?;
    upload.inner.finish().map(|()| stored).map_err(|error| place.at(file, error))
}

fn compress(archive: impl Read, file: impl Write) -> Result<(Contents, (u64, String))> {
    let encoder = zstd::Encoder::new(Summed::new(file), COMPRESSION_LEVEL).map_err(stream_failure)?;
    let mut copying = Copying { from: archive, to: encoder };
    let contents = Contents::read(&mut copying).sql()?;
    io::copy(&mut copying.from, &mut copying.to).map_err(stream_failure)?;
    Ok((contents, copying.to.finish().map_err(stream_failure)?.finish()))
}

/// Writes the manifest. If that has certainly failed, the archive goes too; in doubt it is left to the next backup.
fn publish(place: &Place, backup: &Manifest) -> Result<()> {
    let Err(error) = backup.write(place) else {
        return Ok(());
    };
    let is_in_doubt = [SqlState::CONNECTION_FAILURE, SqlState::QUERY_CANCELED].contains(&error.state);
    let is_absent = || match Manifest::read(place, backup.number) {
        Ok(found) => found.label != backup.label,
        Err(unread) => unread.state == SqlState::UNDEFINED_FILE,
    };
    if !is_in_doubt && is_absent() {
        // The first failure is the one to report.
        let _ = place.remove(&backup.archive());
    }
    Err(match error.state {
        SqlState::DUPLICATE_FILE => error.with_hint("Another backup to this place has finished first."),
        _ => error,
    })
}

/// Removes what failed backups with numbers up to this one have left. None of those can still succeed.
fn tidy(place: &Place, last_number: u64) {
    let is_abandoned = |file: &str| number_of(file).is_some_and(|number| number <= last_number);
    if let Err(error) = place.remove_unfinished(is_abandoned).and_then(|()| remove_orphans(place, last_number)) {
        eprintln!("Could not remove what an earlier backup has left: {error}");
    }
}

/// An archive is removed only if its number's manifest names another.
fn remove_orphans(place: &Place, last_number: u64) -> Result<()> {
    let mut archives: BTreeMap<u64, Vec<String>> = BTreeMap::new();
    for (file, _) in place.list()?.into_iter().filter(|(file, _)| file.ends_with(ARCHIVE_EXTENSION)) {
        if let Some(number) = number_of(&file).filter(|number| *number <= last_number) {
            archives.entry(number).or_default().push(file);
        }
    }
    for (number, files) in archives.into_iter().filter(|(_, files)| files.len() > 1) {
        let own = Manifest::read(place, number)?.archive();
        files.iter().filter(|file| **file != own).try_for_each(|file| place.remove(file))?;
    }
    Ok(())
}
