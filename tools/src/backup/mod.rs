//! `minuet backup`. The server makes the archive; this stores it, and then tells the server what it may let go of.

pub(crate) mod manifest;
pub(crate) mod place;
pub mod restore;

use std::io::{self, Read, Write};

use indicatif::HumanBytes;
use minuet_catalog::OrSqlError;
use minuet_storage::Contents;
use minuet_types::{Result, quote_literal};
use uuid::Uuid;

use self::manifest::{FORMAT, Manifest, Summed, archive_name};
use self::place::Place;
use crate::connection::{Url, failure, stream_failure};
use crate::progress;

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
}

pub fn run(options: &Options) -> Result<()> {
    let (mut server, place) = (options.server.connect()?, Place::open(&options.to, true)?);
    let last_number = manifest::numbers(&place)?.last().copied();
    let (number, label, started_at) = (last_number.unwrap_or(0) + 1, random_name(), chrono::Utc::now());
    let last = last_number.and_then(|last| Manifest::read(&place, last).ok());
    let place_id = last.as_ref().map_or_else(random_name, |last| last.place_id.clone());
    let names = format!("{} {}", quote_literal(&place_id), quote_literal(&label));
    let since = last.filter(|last| !options.full && can_build_on(&place, last)).map_or(String::new(), |last| {
        let versions: Vec<_> = last.versions.iter().map(u64::to_string).collect();
        format!("SINCE {} '{}'", quote_literal(&last.label), versions.join(" "))
    });

    let archive = server.copy_out(&format!("BACKUP START {names} {since}")).map_err(failure)?;
    let (contents, (bytes, sha256)) = place.upload(&archive_name(number, &label), |file| store(archive, file))?;
    let (is_incremental, versions) = (contents.is_incremental, contents.versions.iter().map(|id| id.0).collect());
    let started_at = started_at.to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
    Manifest { format: FORMAT, number, place_id, label, started_at, is_incremental, versions, bytes, sha256 }
        .write(&place)?;
    let kind = if is_incremental { "incremental" } else { "full" };
    println!("Wrote backup {number} to {}: {kind}, {}.", place.name, HumanBytes(bytes));
    server.batch_execute(&format!("BACKUP KEEP {names}")).map_err(failure)
}

fn random_name() -> String {
    Uuid::new_v4().simple().to_string()[..16].to_owned()
}

/// Whether every file that restoring it would need is there. Only `minuet check` reads them all.
fn can_build_on(place: &Place, last: &Manifest) -> bool {
    let is_whole = Manifest::chain(place, last.number).and_then(|chain| {
        let files = place.list()?;
        Ok(chain.iter().all(|each| files.contains(&(each.archive(), each.bytes))))
    });
    is_whole.is_ok_and(|is_whole| is_whole)
}

/// Compresses the archive into the file. Returns its contents, and the file's size and checksum.
fn store(archive: impl Read, file: &mut dyn Write) -> Result<(Contents, (u64, String))> {
    let encoder = zstd::Encoder::new(Summed::new(file), COMPRESSION_LEVEL).map_err(stream_failure)?;
    let mut copying = Copying { from: progress::bytes("Backing up", None).wrap_read(archive), to: encoder };
    let contents = Contents::read(&mut copying).sql()?;
    io::copy(&mut copying.from, &mut copying.to).map_err(stream_failure)?;
    Ok((contents, copying.to.finish().map_err(stream_failure)?.finish()))
}

/// Passes on whatever is read through it.
struct Copying<R, W> {
    from: R,
    to: W,
}

impl<R: Read, W: Write> Read for Copying<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.from.read(buffer)?;
        self.to.write_all(&buffer[..count]).map(|()| count)
    }
}
