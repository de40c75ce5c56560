//! The control files and scripts of extensions: those bundled with the server, and those in its directory.

use std::collections::BTreeMap;
use std::path::Path;

use minuet_catalog::system::STATEMENTS_EXTENSION_NAME;
use minuet_types::{Result, bail};

/// Those that every database has.
pub(crate) const BUILT_IN: [&str; 3] = ["plpgsql", "minuet", STATEMENTS_EXTENSION_NAME];

macro_rules! bundle {
    ($($name:literal $version:literal),*) => {
        &[$(bundle!(@file concat!($name, ".control")), bundle!(@file concat!($name, "--", $version, ".sql"))),*]
    };
    (@file $file:expr) => { ($file, include_str!(concat!("../../extensions/", $file))) };
}

/// They stand in for PostgreSQL's extensions of these names, which are written in C.
const BUNDLED: &[(&str, &str)] = bundle!(
    "bloom" "1.0",
    "btree_gin" "1.3",
    "btree_gist" "1.7",
    "citext" "1.6",
    "fuzzystrmatch" "1.1",
    "hstore" "1.8",
    "ltree" "1.2",
    "pg_trgm" "1.6",
    "pgcrypto" "1.3",
    "tablefunc" "1.0",
    "unaccent" "1.1",
    "uuid-ossp" "1.1",
    "vector" "0.8.0"
);

/// Where an extension's files are.
#[derive(Clone, Copy)]
pub(crate) enum Source<'a> {
    Bundled,
    Directory(&'a Path),
}

impl Source<'_> {
    fn read(self, file: &str) -> Option<String> {
        match self {
            Source::Bundled => BUNDLED.iter().find(|(name, _)| *name == file).map(|(_, text)| text.to_string()),
            Source::Directory(directory) => std::fs::read_to_string(directory.join(file)).ok(),
        }
    }

    fn files(self) -> Vec<String> {
        match self {
            Source::Bundled => BUNDLED.iter().map(|(name, _)| name.to_string()).collect(),
            Source::Directory(directory) => {
                let entries = std::fs::read_dir(directory).into_iter().flatten();
                entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok()).collect()
            }
        }
    }
}

/// The settings of a control file.
pub(crate) struct Control(BTreeMap<String, String>);

impl Control {
    pub(crate) fn read(source: Source, name: &str) -> Option<Control> {
        let text = source.read(&format!("{name}.control"))?;
        let setting = |line: &str| {
            let (key, value) = line.split_once('=').filter(|_| !line.trim_start().starts_with('#'))?;
            let value = match value.trim().strip_prefix('\'') {
                Some(quoted) => quoted.rsplit_once('\'')?.0.replace("''", "'"),
                None => value.split('#').next()?.trim().to_owned(),
            };
            Some((key.trim().to_owned(), value))
        };
        Some(Control(text.lines().filter_map(setting).collect()))
    }

    pub(crate) fn get(&self, key: &str) -> Option<&String> {
        self.0.get(key)
    }

    pub(crate) fn requires(&self) -> Vec<String> {
        let names = self.get("requires").into_iter().flat_map(|list| list.split(',')).map(str::trim);
        names.filter(|name| !name.is_empty() && !BUILT_IN.contains(name)).map(str::to_owned).collect()
    }
}

/// Both become part of a file's name.
pub(crate) fn require_plain(name: &str) -> Result<()> {
    if name.is_empty()
        || name.contains(['/', '\\', '\0'])
        || name.contains("--")
        || name.starts_with('-')
        || name.ends_with('-')
    {
        bail!(INVALID_PARAMETER_VALUE, "invalid extension name or version: \"{name}\"");
    }
    Ok(())
}

/// The scripts that lead to the version: its own, or an earlier version's and then the fewest updates.
pub(crate) fn scripts(source: Source, name: &str, version: &str) -> Option<Vec<String>> {
    let mut steps: Vec<String> = source
        .files()
        .into_iter()
        .filter_map(|file| Some(file.strip_prefix(name)?.strip_prefix("--")?.strip_suffix(".sql")?.to_owned()))
        .collect();
    steps.sort_unstable();
    let (mut paths, mut next) = (vec![(version, Vec::new())], 0);
    while let Some((reached, later)) = paths.get(next).cloned() {
        if steps.iter().any(|step| step == reached) {
            let all = [reached].into_iter().chain(later.into_iter().rev());
            return all.map(|step| source.read(&format!("{name}--{step}.sql"))).collect();
        }
        for step in &steps {
            if let Some((from, to)) = step.split_once("--")
                && to == reached
                && paths.iter().all(|(known, _)| *known != from)
            {
                paths.push((from, [&later[..], &[step.as_str()]].concat()));
            }
        }
        next += 1;
    }
    None
}

/// The name, the version and the comment of each that CREATE EXTENSION can find.
pub(crate) fn available_extensions(directory: Option<&Path>) -> Vec<[String; 3]> {
    let mut all = BTreeMap::new();
    for source in directory.map(Source::Directory).into_iter().chain([Source::Bundled]) {
        for name in source.files().iter().filter_map(|file| file.strip_suffix(".control")) {
            let setting = |control: &Control, key| control.get(key).cloned().unwrap_or_default();
            all.extend(
                Control::read(source, name)
                    .map(|own| (name.to_owned(), [setting(&own, "default_version"), setting(&own, "comment")])),
            );
        }
    }
    let built_in = BUILT_IN.map(|name| (name.to_owned(), [String::new(), "built in".to_owned()]));
    all.into_iter().chain(built_in).map(|(name, [version, comment])| [name, version, comment]).collect()
}
