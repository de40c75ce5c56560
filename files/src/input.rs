//! The files of a table. Each can be read more than once, and is unpacked as it is read.

use std::collections::HashSet;
use std::fmt::{self, Display};
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flate2::read::MultiGzDecoder;
use minuet_types::{Error, Result, bail, error};

const STANDARD_INPUT: &str = "-";
const COMPRESSED_EXTENSIONS: [&str; 4] = ["gz", "gzip", "zst", "zstd"];

/// The user of the files: at a terminal, or in a query.
pub trait Audience: Send + Sync {
    /// Says what has been found out about a file.
    fn remark(&self, text: String);
    /// How the user gives this option, which is named as on the command line. The value may be empty.
    fn option(&self, name: &str, value: &str) -> String;
    /// Fails once the reading must stop.
    fn check(&self) -> Result<()>;
    /// The same bytes. Their reading may show as progress.
    fn watch(&self, _task: String, file: File) -> Box<dyn Read> {
        Box::new(file)
    }
}

pub struct Input {
    /// For messages.
    pub name: String,
    pub audience: Arc<dyn Audience>,
    contents: Contents,
    compression: Option<Compression>,
    is_one_of_several: bool,
}

enum Contents {
    File(PathBuf),
    /// A copy of what could be read only once. It has no name, so it goes with the process.
    Spooled(File),
}

#[derive(Clone, Copy)]
enum Compression {
    Gzip,
    Zstandard,
}

/// A line of an input, as messages show it.
#[derive(Clone, Copy)]
pub struct Line<'i>(pub &'i Input, pub u64);

impl Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Line(input, number) = self;
        if input.is_one_of_several { write!(f, "line {number} of {}", input.name) } else { write!(f, "line {number}") }
    }
}

impl Line<'_> {
    pub fn unreadable(self, problem: impl Display) -> Error {
        error!(BAD_COPY_FILE_FORMAT, "{self} cannot be read: {problem}")
    }
}

pub(crate) fn unreadable(name: impl Display, cause: impl Display) -> Error {
    error!(IO_ERROR, "could not read {name}: {cause}")
}

pub(crate) fn is_pattern(source: &str) -> bool {
    source.contains(['*', '?', '['])
}

/// As in a shell, a pattern leaves out hidden files.
pub(crate) fn matching(pattern: &str) -> std::result::Result<glob::Paths, glob::PatternError> {
    glob::glob_with(pattern, glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() })
}

/// The files that a source stands for, in the order of their names.
fn expand(source: &str) -> Result<Vec<PathBuf>> {
    if Path::new(source).exists() || !is_pattern(source) {
        return Ok(vec![source.into()]);
    }
    let matches = matching(source).map_err(|cause| unreadable(source, cause))?;
    let mut paths = matches.collect::<std::result::Result<Vec<_>, _>>().map_err(|cause| unreadable(source, cause))?;
    paths.retain(|path| !path.is_dir());
    if paths.is_empty() {
        bail!(UNDEFINED_FILE, "no file matches {source}");
    }
    Ok(paths)
}

fn spool(mut stream: impl Read) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut stream, &mut file).map(|_| file)
}

impl Input {
    pub fn find_all(sources: &[String], audience: &Arc<dyn Audience>) -> Result<Vec<Input>> {
        let paths = sources.iter().map(|source| expand(source)).collect::<Result<Vec<_>>>()?.concat();
        let mut seen = HashSet::new();
        if let Some(repeated) = paths.iter().find(|path| !seen.insert(fs::canonicalize(path).unwrap_or(path.into()))) {
            bail!(INVALID_PARAMETER_VALUE, "{} is given twice", repeated.display());
        }
        let name = |path: &Path| match path == Path::new(STANDARD_INPUT) {
            true => "standard input".to_owned(),
            false => path.display().to_string(),
        };
        paths.iter().map(|path| Input::new(path, name(path), paths.len() > 1, audience.clone())).collect()
    }

    pub(crate) fn new(
        path: &Path,
        name: String,
        is_one_of_several: bool,
        audience: Arc<dyn Audience>,
    ) -> Result<Input> {
        let is_standard = path == Path::new(STANDARD_INPUT);
        let contents = match fs::metadata(path) {
            _ if is_standard => spool(io::stdin()).map(Contents::Spooled),
            Ok(metadata) if metadata.is_file() => Ok(Contents::File(path.into())),
            Ok(metadata) if metadata.is_dir() => {
                let hint = format!("Name its files with a pattern, as in '{}'.", path.join("*.csv").display());
                return Err(unreadable(name, "it is a directory").with_hint(hint));
            }
            _ => File::open(path).and_then(spool).map(Contents::Spooled),
        };
        let contents = contents.map_err(|cause| unreadable(&name, cause))?;
        let plain = Input { name, audience, contents, compression: None, is_one_of_several };
        let compression = match plain.start(4)?[..] {
            [0x1f, 0x8b, ..] => Some(Compression::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd] => Some(Compression::Zstandard),
            _ => None,
        };
        Ok(Input { compression, ..plain })
    }

    pub fn unreadable(&self, cause: impl Display) -> Error {
        unreadable(&self.name, cause)
    }

    /// The file's name without the extension of its compression. A stream has none.
    fn unpacked_name(&self) -> Option<&Path> {
        let Contents::File(path) = &self.contents else {
            return None;
        };
        let extension = path.extension().unwrap_or_default();
        let is_compressed = COMPRESSED_EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known));
        if is_compressed { path.file_stem() } else { path.file_name() }.map(Path::new)
    }

    pub fn stem(&self) -> Option<&str> {
        self.unpacked_name()?.file_stem()?.to_str()
    }

    pub fn has_extension(&self, extensions: &[&str]) -> bool {
        let extension = self.unpacked_name().and_then(Path::extension).unwrap_or_default();
        extensions.iter().any(|known| extension.eq_ignore_ascii_case(known))
    }

    /// A stream's copy has one position, so only one reader may be in use at a time.
    fn stored(&self) -> io::Result<File> {
        match &self.contents {
            Contents::File(path) => File::open(path),
            Contents::Spooled(file) => file.try_clone().and_then(|mut file| file.rewind().map(|()| file)),
        }
    }

    fn unpacked(&self, stored: impl Read + 'static) -> io::Result<Box<dyn Read>> {
        let stored = Interruptible(stored, self.audience.clone());
        Ok(match self.compression {
            None => Box::new(stored),
            Some(Compression::Gzip) => Box::new(MultiGzDecoder::new(stored)),
            Some(Compression::Zstandard) => Box::new(zstd::Decoder::new(stored)?),
        })
    }

    pub fn open(&self) -> Result<Box<dyn Read>> {
        self.stored().and_then(|file| self.unpacked(file)).map_err(|cause| self.unreadable(cause))
    }

    pub fn open_with_progress(&self, task: &str) -> Result<Box<dyn Read>> {
        let file = self.stored().map_err(|cause| self.unreadable(cause))?;
        self.unpacked(self.audience.watch(format!("{task} {}", self.name), file))
            .map_err(|cause| self.unreadable(cause))
    }

    /// For reading at any offset. A compressed file is unpacked into a temporary one.
    pub fn open_file(&self) -> Result<File> {
        let file = if self.compression.is_some() { spool(self.open()?) } else { self.stored() };
        file.map_err(|cause| self.unreadable(cause))
    }

    /// Up to so many bytes.
    pub fn start(&self, bytes: u64) -> Result<Vec<u8>> {
        let mut start = Vec::new();
        self.open()?.take(bytes).read_to_end(&mut start).map(|_| start).map_err(|cause| self.unreadable(cause))
    }
}

struct Interruptible<R>(R, Arc<dyn Audience>);

impl<R: Read> Read for Interruptible<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.check().map_err(io::Error::other)?;
        self.0.read(buffer)
    }
}
