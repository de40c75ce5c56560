//! The server's figures, for Prometheus and for the page.

use minuet_engine::{Engine, Outcomes};
use serde_json::json;

/// These rise and fall. Every other figure counts events.
const GAUGES: [&str; 10] = [
    "memnodes",
    "pages_live",
    "page_bytes",
    "work_memory_bytes",
    "history_bytes",
    "recycle_bin_bytes",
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
    let mut text: String = engine.stats().into_iter().chain([branches]).map(line).collect();
    let outcomes = engine.outcomes();
    text += &latencies(&outcomes);
    let mut errors: Vec<_> = outcomes.errors.iter().map(|(state, count)| (state.code(), *count)).collect();
    errors.sort_unstable();
    text += &labelled("errors_total", "counter", "sqlstate", &errors);
    match engine.disk_usage() {
        Ok(usage) => text += &labelled("disk_bytes", "gauge", "kind", &usage),
        Err(error) => tracing::warn!("could not measure the data directory: {error}"),
    }
    text
}

fn labelled(name: &str, kind: &str, label: &str, values: &[(&str, u64)]) -> String {
    let lines = values.iter().map(|(key, value)| format!("minuet_{name}{{{label}=\"{key}\"}} {value}\n"));
    [format!("# TYPE minuet_{name} {kind}\n")].into_iter().chain(lines).collect()
}

fn latencies(outcomes: &Outcomes) -> String {
    const NAME: &str = "minuet_statement_seconds";
    let bounds = Outcomes::BOUNDS.iter().map(|micros| (*micros as f64 / 1e6).to_string()).chain(["+Inf".to_owned()]);
    let (mut text, mut count) = (format!("# TYPE {NAME} histogram\n"), 0);
    for (bound, statements) in bounds.zip(outcomes.latencies) {
        count += statements;
        text += &format!("{NAME}_bucket{{le=\"{bound}\"}} {count}\n");
    }
    text + &format!("{NAME}_sum {}\n{NAME}_count {count}\n", outcomes.total_time.as_secs_f64())
}

pub fn status(engine: &Engine) -> String {
    let (stats, versions): (serde_json::Map<_, _>, _) =
        (engine.stats().into_iter().map(|(name, value)| (name.to_owned(), value.into())).collect(), engine.versions());
    let shown = versions.iter().take(MAX_SHOWN_VERSIONS).map(|each| {
        json!({"database": each.database, "id": each.id, "name": each.name, "isBranch": each.is_branch, "parent": each.parent})
    });
    json!({"stats": stats, "versions": shown.collect::<Vec<_>>(), "more": versions.len().saturating_sub(MAX_SHOWN_VERSIONS)}).to_string()
}
