//! The server's figures, for Prometheus and for the page.

use minuet_engine::Engine;
use serde_json::json;

/// These rise and fall. Every other figure counts events.
const GAUGES: [&str; 9] = [
    "memnodes",
    "pages_live",
    "page_bytes",
    "work_memory_bytes",
    "history_bytes",
    "change_log_bytes",
    "column_cache_bytes",
    "sessions",
    "branches",
];
/// The page draws no more than this many.
const MAX_SHOWN_VERSIONS: usize = 500;

pub fn metrics(engine: &Engine) -> String {
    let branches = ("branches", engine.versions().iter().filter(|version| version.is_branch).count() as u64);
    let line = |(name, value): (&str, u64)| {
        let (suffix, kind) = if GAUGES.contains(&name) { ("", "gauge") } else { ("_total", "counter") };
        format!("# TYPE minuet_{name}{suffix} {kind}\nminuet_{name}{suffix} {value}\n")
    };
    engine.stats().into_iter().chain([branches]).map(line).collect()
}

pub fn status(engine: &Engine) -> String {
    let (stats, versions): (serde_json::Map<_, _>, _) =
        (engine.stats().into_iter().map(|(name, value)| (name.to_owned(), value.into())).collect(), engine.versions());
    let shown = versions.iter().take(MAX_SHOWN_VERSIONS).map(|each| {
        json!({"database": each.database, "id": each.id, "name": each.name, "isBranch": each.is_branch, "parent": each.parent})
    });
    json!({"stats": stats, "versions": shown.collect::<Vec<_>>(), "more": versions.len().saturating_sub(MAX_SHOWN_VERSIONS)}).to_string()
}
