//! Telling a file's format from its start. Almost any text would pass as CSV, so the other formats are ruled out first.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use minuet_types::{Result, bail};
use serde::de::IgnoredAny;

use crate::input::Input;

pub(crate) const SAMPLE_BYTES: u64 = 64 << 10;
const SAMPLE_LINES: usize = 5;
const SAVE_AS: &str = "Save it as CSV, JSON lines or Parquet.";
const UNPACK: &str = "Unpack it first, or pipe it in. Only gzip and Zstandard are read directly.";

/// The formats that are refused: the offset of their mark, the mark, what they are, and the hint.
const FOREIGN: [(usize, &[u8], &str, &str); 14] = [
    (0, b"PK\x03\x04", "a spreadsheet or a zip file", "Save it as CSV."),
    (0, b"\xd0\xcf\x11\xe0", "a spreadsheet", "Save it as CSV."),
    (4, b"1AY&SY", "compressed by bzip2", UNPACK),
    (0, b"\xfd7zXZ\0", "compressed by xz", UNPACK),
    (0, b"\x04\x22\x4d\x18", "compressed by LZ4", UNPACK),
    (0, b"\x1f\x8b", "compressed twice", UNPACK),
    (0, b"7z\xbc\xaf", "a 7-Zip archive", UNPACK),
    (257, b"ustar\0", "a tar archive", UNPACK),
    (257, b"ustar  \0", "a tar archive", UNPACK),
    (0, b"ARROW1\0", "an Arrow file", SAVE_AS),
    (0, b"Obj\x01", "an Avro file", SAVE_AS),
    (0, b"SQLite format 3\0", "an SQLite database", SAVE_AS),
    (0, b"%PDF-", "a PDF document", SAVE_AS),
    (0, b"PGDMP", "an archive of pg_dump", "Load it with pg_restore."),
];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Csv,
    /// JSON lines, or an array of objects
    Json,
    Parquet,
}

impl Format {
    /// The one format of these files, and those of them that are not empty.
    pub fn of_all(inputs: Vec<Input>, given: Option<Format>) -> Result<(Format, Vec<Input>)> {
        let (count, mut found, mut kept): (_, _, Vec<Input>) = (inputs.len(), given, Vec::new());
        for input in inputs {
            let start = input.start(SAMPLE_BYTES)?;
            if start.is_empty() && count == 1 {
                bail!(BAD_COPY_FILE_FORMAT, "{} is empty", input.name);
            } else if start.is_empty() {
                input.audience.remark(format!("Skipping {}, which is empty.", input.name));
                continue;
            }
            let format = given.map_or_else(|| Format::detect(&input, &start), Ok)?;
            if *found.get_or_insert(format) != format {
                bail!(BAD_COPY_FILE_FORMAT, "{} and {} have different formats", kept[0].name, input.name);
            }
            kept.push(input);
        }
        match found {
            Some(format) if !kept.is_empty() => Ok((format, kept)),
            _ => bail!(BAD_COPY_FILE_FORMAT, "all the files are empty"),
        }
    }

    pub(crate) fn detect(input: &Input, start: &[u8]) -> Result<Format> {
        let has_mark = |offset: usize, mark| start.get(offset..).is_some_and(|rest| rest.starts_with(mark));
        if let Some((.., what, hint)) = FOREIGN.iter().find(|(offset, mark, ..)| has_mark(*offset, mark)) {
            return Err(input.unreadable(format_args!("it is {what}")).with_hint(*hint));
        }
        let (text, _) = unicode_encoding(start).unwrap_or(UTF_8).decode_with_bom_removal(start);
        let text = text.trim_start();
        let starts_with = |mark: &&str| text.get(..mark.len()).is_some_and(|own| own.eq_ignore_ascii_case(mark));
        if start.starts_with(b"PAR1") {
            Ok(Format::Parquet)
        } else if input.has_extension(&["json", "jsonl", "ndjson"]) || looks_like_json(text) {
            Ok(Format::Json)
        } else if ["<?xml", "<!doctype", "<html"].iter().any(starts_with) {
            Err(input.unreadable("it is XML or HTML").with_hint(SAVE_AS))
        } else {
            Ok(Format::Csv)
        }
    }
}

/// A CSV file's header may start with a bracket too, as in `[id],[name]`. JSON after a title or a comment is still
/// JSON, which its reader will refuse.
fn looks_like_json(text: &str) -> bool {
    let follows = |opening, next: &[char]| {
        text.strip_prefix(opening).is_some_and(|rest: &str| rest.trim_start().starts_with(next))
    };
    let is_json = |line: &str| serde_json::from_str::<IgnoredAny>(line.trim_end().trim_end_matches(',')).is_ok();
    follows('{', &['"', '\'', '}'])
        || follows('[', &['{', '['])
        || text.starts_with('[') && text.lines().next().is_some_and(is_json)
        || text.lines().take(SAMPLE_LINES).any(|line| line.starts_with("{\"") && is_json(line))
}

/// The encoding that a byte-order mark names, or that the zero bytes of UTF-16 give away.
pub fn unicode_encoding(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => Encoding::for_bom(start).map(|(encoding, _)| encoding),
    }
}
