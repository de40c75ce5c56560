//! A file's encoding, separator and header, and reading its rows by them.

use std::cmp::Reverse;
use std::io::{self, BufRead, BufReader, Read};

use csv::{ByteRecord, ReaderBuilder};
use encoding_rs::{DecoderResult, Encoding, UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use minuet_types::{Result, bail, error};

use super::Options;
use crate::Flow;
use crate::columns::MAX_COLUMNS;
use crate::format::unicode_encoding;
use crate::input::{Input, Line};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
const SAMPLE_BYTES: u64 = 1 << 20;
const SAMPLE_ROWS: usize = 200;
/// The server's limit on a line of COPY.
const MAX_ROW_BYTES: u64 = 256 << 20;
/// Follows the file. It is read as a row of its own unless a quote is still open.
const END_MARK: &str = "\u{1}end";

pub struct Layout {
    pub input: Input,
    encoding: &'static Encoding,
    pub separator: u8,
    /// Whether a space follows each separator.
    is_spaced: bool,
    /// Empty ones if there is no header.
    pub headings: Vec<String>,
    skipped_lines: u64,
    has_header: bool,
}

impl Layout {
    pub fn find(input: Input, options: &Options) -> Result<Layout> {
        let (encoding, mut sample) = (find_encoding(&input, options)?, Vec::new());
        decoded(input.open()?, encoding, options.skip.unwrap_or(0))
            .and_then(|text| text.take(SAMPLE_BYTES).read_to_end(&mut sample))
            .map_err(|cause| input.unreadable(cause))?;
        let declared = sample.strip_prefix(b"sep=").and_then(|rest| rest.first().copied());
        let fit = |separator: &u8| {
            let (width, count) = usual_width(&rows_of(&sample, *separator));
            (width > 1, count, width, Reverse(SEPARATORS.iter().position(|each| each == separator)))
        };
        let separator = options.separator.or(declared).or(SEPARATORS.into_iter().max_by_key(fit)).unwrap_or(b',');
        let mut rows = rows_of(&sample, separator);
        rows.retain(|(line, _)| declared.is_none() || *line > 1);

        let filled = |cells: &[String]| cells.iter().filter(|cell| !cell.trim().is_empty()).count();
        let fullest = rows.iter().map(|(_, cells)| filled(cells)).max().unwrap_or(0).min(usual_width(&rows).0);
        let is_title = |cells: &[String]| {
            filled(cells) * 2 <= fullest || cells[0].starts_with("# ") || cells[0].starts_with("```")
        };
        let has_header = options.header != Some(false);
        let may_have_title = options.skip.is_none() && has_header;
        let Some(first) = rows.iter().position(|(_, cells)| !may_have_title || !is_title(cells)) else {
            bail!(BAD_COPY_FILE_FORMAT, "{} is empty", input.name);
        };
        for (line, cells) in &rows[..first] {
            input.audience.remark(format!("Skipping {} as a title: {}", Line(&input, *line), cells.join(" ").trim()));
        }
        let (line, cells) = &rows[first];
        if cells.len() > MAX_COLUMNS {
            bail!(TOO_MANY_COLUMNS, "{} has more than {MAX_COLUMNS} columns", input.name);
        }
        let is_spaced = cells.len() > 1 && cells[1..].iter().all(|cell| cell.starts_with(' '));
        let headings = if has_header { cells.clone() } else { vec![String::new(); cells.len()] };
        let skipped_lines = options.skip.unwrap_or(0) + line - 1;
        Ok(Layout { input, encoding, separator, is_spaced, headings, skipped_lines, has_header })
    }

    /// Gives `take` each row that is not blank, with its line and a cell for every heading, until it breaks.
    pub fn read(&self, task: &str, mut take: impl FnMut(Line<'_>, &[&str]) -> Result<Flow>) -> Result<Flow> {
        let failed = |cause| self.input.unreadable(cause);
        let text = decoded(self.input.open_with_progress(task)?, self.encoding, self.skipped_lines).map_err(failed)?;
        let (mut rows, mut expects_header) =
            (Records::new(text.chain(&b"\n"[..]).chain(END_MARK.as_bytes()), self.separator), self.has_header);
        while let Some((line, mut cells)) = rows.next().map_err(failed)? {
            let (line, width) = (Line(&self.input, line + self.skipped_lines), self.headings.len());
            if cells == [END_MARK] {
                return Ok(Flow::Continue(()));
            }
            if cells.last().is_some_and(|cell| cell.ends_with(END_MARK)) {
                return Err(line.unreadable("a quote opens there and never closes"));
            }
            if cells.iter().all(|cell| cell.trim().is_empty())
                || cells == ["```"]
                || std::mem::take(&mut expects_header)
            {
                continue;
            }
            if cells.len() < width || cells[width..].iter().any(|cell| !cell.trim().is_empty()) {
                let [separator, skip] = ["separator", "skip"].map(|name| self.input.audience.option(name, ""));
                let hint = format!(
                    "A value with the separator in it needs quotes. {separator} and {skip} override what was found."
                );
                let problem = format!("it has {} values, and the first row has {width}", cells.len());
                return Err(line.unreadable(problem).with_hint(hint));
            }
            if cells.iter().any(|cell| cell.contains('\0')) {
                return Err(line.unreadable("it holds a zero byte, which no text can"));
            }
            for cell in cells.iter_mut().skip(1).filter(|_| self.is_spaced) {
                *cell = cell.strip_prefix(' ').unwrap_or(cell);
            }
            if take(line, &cells[..width])?.is_break() {
                return Ok(Flow::Break(()));
            }
        }
        bail!(PROGRAM_LIMIT_EXCEEDED, "a row is longer than {} MB, or a quote never closes", MAX_ROW_BYTES >> 20)
    }
}

/// Records, each with the line that it starts on.
struct Records<R> {
    reader: csv::Reader<io::Take<R>>,
    record: ByteRecord,
}

impl<R: Read> Records<R> {
    fn new(text: R, separator: u8) -> Records<R> {
        let reader =
            ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text.take(0));
        Records { reader, record: ByteRecord::new() }
    }

    fn next(&mut self) -> io::Result<Option<(u64, Vec<&str>)>> {
        self.reader.get_mut().set_limit(MAX_ROW_BYTES);
        if !self.reader.read_byte_record(&mut self.record)? || self.reader.get_ref().limit() == 0 {
            return Ok(None);
        }
        // The reader's own start of a record lies before any blank lines, so this counts back from its end.
        let breaks = self.record.as_slice().iter().filter(|byte| **byte == b'\n').count() as u64;
        let line = self
            .reader
            .position()
            .line()
            .saturating_sub(breaks + u64::from(!self.record.as_slice().ends_with(END_MARK.as_bytes())));
        let cells = self.record.iter().map(|cell| cell.utf8_chunks().next().map_or("", |chunk| chunk.valid()));
        Ok(Some((line.max(1), cells.collect())))
    }
}

/// The first rows that are not blank.
fn rows_of(sample: &[u8], separator: u8) -> Vec<(u64, Vec<String>)> {
    let (mut rows, mut all) = (Records::new(sample.chain(&b"\n"[..]), separator), Vec::new());
    while let (true, Ok(Some((line, cells)))) = (all.len() < SAMPLE_ROWS, rows.next()) {
        if cells.iter().any(|cell| !cell.trim().is_empty()) {
            all.push((line, cells.into_iter().map(str::to_owned).collect()));
        }
    }
    all
}

/// The most common number of cells, and how many rows have it.
fn usual_width(rows: &[(u64, Vec<String>)]) -> (usize, usize) {
    let count = |width: usize| rows.iter().filter(|(_, cells)| cells.len() == width).count();
    rows.iter()
        .map(|(_, cells)| (cells.len(), count(cells.len())))
        .max_by_key(|(width, count)| (*count, *width))
        .unwrap_or_default()
}

/// As UTF-8 with \n for every line break, after so many lines.
fn decoded(bytes: impl Read, encoding: &'static Encoding, skipped_lines: u64) -> io::Result<impl Read> {
    let text = DecodeReaderBytesBuilder::new().encoding(Some(encoding)).strip_bom(true).build(bytes);
    let mut text = BufReader::new(LineBreaks { text, follows_return: false });
    (0..skipped_lines).try_for_each(|_| text.skip_until(b'\n').map(drop)).map(|()| text)
}

struct LineBreaks<R> {
    text: R,
    follows_return: bool,
}

impl<R: Read> Read for LineBreaks<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (count, mut kept) = (self.text.read(buffer)?, 0);
            for at in 0..count {
                let byte = buffer[at];
                if !(std::mem::replace(&mut self.follows_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

fn find_encoding(input: &Input, options: &Options) -> Result<&'static Encoding> {
    let named = |name: &String| {
        Encoding::for_label(name.as_bytes())
            .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "there is no encoding {name}"))
    };
    let known = options.encoding.as_ref().map(named).transpose()?.or(unicode_encoding(&input.start(4)?));
    let (encoding, hint) =
        (known.unwrap_or(UTF_8), format!("{} chooses another.", input.audience.option("encoding", "")));
    match (first_malformed(input.open()?, encoding).map_err(|cause| input.unreadable(cause))?, known) {
        (None, _) => Ok(encoding),
        (Some((line, false)), None) => {
            let name = &input.name;
            input.audience.remark(format!("Line {line} is not UTF-8, so {name} is read as windows-1252. {hint}"));
            Ok(WINDOWS_1252)
        }
        (Some((line, _)), _) => {
            Err(Line(input, line).unreadable(format_args!("it is not {}", encoding.name())).with_hint(hint))
        }
    }
}

/// The line that the encoding cannot read, and whether it could read more than ASCII before.
fn first_malformed(bytes: impl Read, encoding: &'static Encoding) -> io::Result<Option<(u64, bool)>> {
    let (mut file, mut decoder) = (BufReader::new(bytes), encoding.new_decoder_with_bom_removal());
    let (mut text, mut line, mut was_wide) = (vec![0; 1 << 16], 1, false);
    loop {
        let bytes = file.fill_buf()?;
        let is_last = bytes.is_empty();
        let (result, read, written) = decoder.decode_to_utf8_without_replacement(bytes, &mut text, is_last);
        file.consume(read);
        line += text[..written].iter().filter(|byte| **byte == b'\n').count() as u64;
        was_wide |= !text[..written].is_ascii();
        match result {
            DecoderResult::Malformed(..) => return Ok(Some((line, was_wide))),
            DecoderResult::InputEmpty if is_last => return Ok(None),
            _ => {}
        }
    }
}
