//! The names of a store's files.

pub(crate) const DRAFT_EXTENSION: &str = "new";

/// Files that come in numbered series.
#[derive(Clone, Copy)]
pub(crate) enum Series {
    Log,
    Pages,
}

impl Series {
    pub fn prefix(self) -> &'static str {
        match self {
            Series::Log => "log-",
            Series::Pages => "pages-",
        }
    }
}

/// Whether a store or a replica keeps a file of this name.
pub(crate) fn is_own_file(name: &str) -> bool {
    let stem = name.strip_suffix(DRAFT_EXTENSION).and_then(|rest| rest.strip_suffix('.')).unwrap_or(name);
    let is_numbered = |prefix| stem.strip_prefix(prefix).is_some_and(|number| number.parse::<u64>().is_ok());
    ["lock", "manifest", "spare-log", "identity", "checkpoint"].contains(&stem)
        || [Series::Log.prefix(), Series::Pages.prefix(), "checkpoint-"].into_iter().any(is_numbered)
}
