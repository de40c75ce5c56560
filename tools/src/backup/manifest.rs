//! The list of a place's backups.
//!
//! A backup is an archive, `<number>-<label>.zst`, and a manifest, `<number>.manifest`: a line of JSON and a line with
//! that line's SHA-256. The manifest is written last and never replaced, so a backup is there whole or not at all.

use std::io::{self, Read};

use minuet_types::{Error, Result, SqlState, bail, error};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::place::Place;
use super::stream::{Summed, Watched};
use crate::connection::stream_failure;
use crate::progress;

pub const FORMAT: u32 = 2;
const EXTENSION: &str = ".manifest";
pub const ARCHIVE_EXTENSION: &str = ".zst";
pub const LABEL_DIGITS: usize = 16;
const MAX_MANIFEST_BYTES: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    pub number: u64,
    /// With the label, it names what the server keeps for the next backup.
    pub place_id: String,
    pub label: String,
    pub started_at: String,
    /// Whether it needs the backup whose number is one less.
    pub is_incremental: bool,
    pub versions: Vec<u64>,
    pub bytes: u64,
    pub sha256: String,
}

#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

/// The numbers of the backups, in order.
pub fn numbers(place: &Place) -> Result<Vec<u64>> {
    let mut numbers: Vec<u64> =
        place.list()?.iter().filter_map(|(name, _)| name.strip_suffix(EXTENSION)?.parse().ok()).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

pub fn archive_name(number: u64, label: &str) -> String {
    format!("{number:06}-{label}{ARCHIVE_EXTENSION}")
}

/// The backup that a manifest or an archive belongs to, finished or not. `None` for any other file.
pub fn number_of(file: &str) -> Option<u64> {
    let (number, rest) = file.split_at(file.find(['-', '.'])?);
    let is_label = |label: &str| label.len() == LABEL_DIGITS && label.bytes().all(|byte| byte.is_ascii_hexdigit());
    let label = rest.strip_prefix('-').and_then(|rest| rest.split_once(ARCHIVE_EXTENSION)).map(|(label, _)| label);
    number.parse().ok().filter(|_| rest.starts_with(EXTENSION) || label.is_some_and(is_label))
}

impl Manifest {
    pub fn read(place: &Place, number: u64) -> Result<Manifest> {
        let (file, mut text) = (format!("{number:06}{EXTENSION}"), Vec::new());
        place
            .download(&file)?
            .take(MAX_MANIFEST_BYTES)
            .read_to_end(&mut text)
            .map_err(|cause| place.at(&file, stream_failure(cause)))?;
        let lines = str::from_utf8(&text).ok().and_then(|text| text.trim_end().split_once('\n'));
        let Some((json, _)) = lines.filter(|(json, sum)| hex::encode(Sha256::digest(json)) == *sum) else {
            return Err(damaged(place, &file));
        };
        if let Ok(Versioned { format: newer }) = serde_json::from_str(json)
            && newer > FORMAT
        {
            bail!(FEATURE_NOT_SUPPORTED, "backup {number} has format {newer}, which needs a later Minuet");
        }
        serde_json::from_str(json)
            .ok()
            .filter(|read: &Manifest| read.number == number)
            .ok_or_else(|| damaged(place, &file))
    }

    /// A backup, after those that it needs.
    pub fn chain(place: &Place, number: u64) -> Result<Vec<Manifest>> {
        let mut chain = vec![Manifest::read(place, number)?];
        while chain[0].is_incremental {
            chain.insert(0, Manifest::read(place, chain[0].number.saturating_sub(1))?);
        }
        Ok(chain)
    }

    pub fn write(&self, place: &Place) -> Result<()> {
        let json = serde_json::to_string(self).map_err(Error::internal)?;
        let text = format!("{json}\n{}\n", hex::encode(Sha256::digest(&json)));
        place.create(&format!("{:06}{EXTENSION}", self.number), text.into())
    }

    pub fn archive(&self) -> String {
        archive_name(self.number, &self.label)
    }

    /// Gives `read` the archive. A failed transfer outweighs a wrong checksum, and that whatever `read` returns.
    pub fn with_archive<T>(
        &self,
        place: &Place,
        task: &str,
        read: impl FnOnce(&mut dyn Read) -> Result<T>,
    ) -> Result<T> {
        let (file, bar) = (self.archive(), progress::bytes(format!("{task} backup {}", self.number), Some(self.bytes)));
        let mut download = Watched::new(bar.wrap_read(place.download(&file)?));
        let mut stored = Summed::new(&mut download);
        let result = read(&mut zstd::Decoder::new(&mut stored).map_err(stream_failure)?);
        if result.as_ref().is_err_and(|error| error.state == SqlState::DISK_FULL) {
            return result;
        }
        // `download` repeats its first failure here, if it has had one.
        io::copy(&mut stored, &mut io::sink()).map_err(|cause| place.at(&file, stream_failure(cause)))?;
        match stored.finish() {
            (bytes, _) if bytes != self.bytes => {
                Err(place.at(&file, error!(DATA_CORRUPTED, "it is damaged: it has {bytes} bytes, not {}", self.bytes)))
            }
            (_, sha256) if sha256 != self.sha256 => Err(damaged(place, &file)),
            _ => result,
        }
    }
}

fn damaged(place: &Place, file: &str) -> Error {
    place.at(file, error!(DATA_CORRUPTED, "it is damaged: its checksum does not match"))
}

/// Whether the error says that a backup is unusable, and not only that it could not be read just now.
pub fn is_damage(error: &Error) -> bool {
    [SqlState::DATA_CORRUPTED, SqlState::UNDEFINED_FILE].contains(&error.state)
}
