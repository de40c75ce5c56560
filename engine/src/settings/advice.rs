//! Settings that tune or log parts of PostgreSQL that Minuet does not have. No value of theirs changes an answer in
//! Minuet, so scripts and connection strings that set them work, and their descriptions say that nothing follows.

use super::definitions::{Definition, setting, switch};

const DESCRIPTION: &str = "Tunes PostgreSQL; it has no effect in Minuet.";

const fn flag(name: &'static str, default: &'static str) -> Definition {
    setting(name, default, DESCRIPTION, |_, _, value| Ok(switch(value, |_| ())))
}

const fn number(name: &'static str, default: &'static str) -> Definition {
    setting(name, default, DESCRIPTION, |_, _, value| Ok(quantity(value, &[])))
}

const fn size(name: &'static str, default: &'static str) -> Definition {
    setting(name, default, DESCRIPTION, |_, _, value| Ok(quantity(value, &["B", "kB", "MB", "GB", "TB"])))
}

const fn time(name: &'static str, default: &'static str) -> Definition {
    setting(name, default, DESCRIPTION, |_, _, value| Ok(length_of_time(value, "ms")))
}

const fn seconds(name: &'static str, default: &'static str) -> Definition {
    setting(name, default, DESCRIPTION, |_, _, value| Ok(length_of_time(value, "s")))
}

const fn log_level(name: &'static str, default: &'static str) -> Definition {
    const LEVELS: &str = "debug5 debug4 debug3 debug2 debug1 debug info notice warning error log fatal panic";
    setting(name, default, DESCRIPTION, |_, _, value| Ok(one_of(value, LEVELS.split(' '))))
}

/// A setting with one of these values. The first is its default.
macro_rules! choice {
    ($name:literal, $default:literal $(, $other:literal)*) => {
        setting($name, $default, DESCRIPTION, |_, _, value| Ok(one_of(value, [$default $(, $other)*].into_iter())))
    };
}

fn quantity(value: &str, units: &[&str]) -> Option<String> {
    let value = value.trim();
    let (number, unit) = value.split_at(value.trim_end_matches(char::is_alphabetic).len());
    let is_valid = number.trim().parse::<f64>().is_ok_and(f64::is_finite) && (unit.is_empty() || units.contains(&unit));
    is_valid.then(|| format!("{}{unit}", number.trim()))
}

/// In the largest unit that divides it. `usual` is the unit of a bare number.
fn length_of_time(value: &str, usual: &str) -> Option<String> {
    const UNITS: [(&str, f64); 6] = [("d", 8.64e10), ("h", 3.6e9), ("min", 6e7), ("s", 1e6), ("ms", 1e3), ("us", 1.0)];
    let value = quantity(value, &UNITS.map(|(name, _)| name))?;
    let (number, unit) = value.split_at(value.trim_end_matches(char::is_alphabetic).len());
    let (_, size) = UNITS.into_iter().find(|(name, _)| *name == if unit.is_empty() { usual } else { unit })?;
    let micros = (number.parse::<f64>().ok()? * size).round();
    let largest = UNITS.into_iter().find(|(_, size)| micros > 0.0 && micros % size == 0.0);
    Some(largest.map_or_else(|| number.to_owned(), |(name, size)| format!("{}{name}", micros / size)))
}

/// Where `on` or `off` is a choice, so is any other way to write it.
fn one_of<'c>(value: &str, mut choices: impl Iterator<Item = &'c str>) -> Option<String> {
    let as_switch = switch(value, |_| ());
    choices.find(|choice| choice.eq_ignore_ascii_case(value) || as_switch.as_deref() == Some(choice)).map(str::to_owned)
}

pub(super) static ADVICE: &[Definition] = &[
    seconds("autovacuum_naptime", "1min"),
    number("autovacuum_vacuum_scale_factor", "0.2"),
    number("autovacuum_vacuum_threshold", "50"),
    size("backend_flush_after", "0"),
    time("client_connection_check_interval", "0"),
    number("commit_delay", "0"),
    number("commit_siblings", "5"),
    choice!("compute_query_id", "auto", "regress", "on", "off"),
    choice!("constraint_exclusion", "partition", "on", "off"),
    number("cpu_index_tuple_cost", "0.005"),
    number("cpu_operator_cost", "0.0025"),
    number("cpu_tuple_cost", "0.01"),
    number("cursor_tuple_fraction", "0.1"),
    time("deadlock_timeout", "1s"),
    flag("debug_pretty_print", "on"),
    flag("debug_print_parse", "off"),
    flag("debug_print_plan", "off"),
    flag("debug_print_rewritten", "off"),
    number("default_statistics_target", "100"),
    choice!("default_toast_compression", "pglz", "lz4"),
    size("effective_cache_size", "4GB"),
    number("effective_io_concurrency", "1"),
    flag("enable_async_append", "on"),
    flag("enable_bitmapscan", "on"),
    flag("enable_gathermerge", "on"),
    flag("enable_hashagg", "on"),
    flag("enable_hashjoin", "on"),
    flag("enable_incremental_sort", "on"),
    flag("enable_indexonlyscan", "on"),
    flag("enable_indexscan", "on"),
    flag("enable_material", "on"),
    flag("enable_memoize", "on"),
    flag("enable_mergejoin", "on"),
    flag("enable_nestloop", "on"),
    flag("enable_parallel_append", "on"),
    flag("enable_parallel_hash", "on"),
    flag("enable_partition_pruning", "on"),
    flag("enable_partitionwise_aggregate", "off"),
    flag("enable_partitionwise_join", "off"),
    flag("enable_seqscan", "on"),
    flag("enable_sort", "on"),
    flag("enable_tidscan", "on"),
    flag("escape_string_warning", "on"),
    choice!("force_parallel_mode", "off", "on", "regress"),
    number("from_collapse_limit", "8"),
    flag("geqo", "on"),
    number("geqo_effort", "5"),
    number("geqo_generations", "0"),
    number("geqo_pool_size", "0"),
    number("geqo_seed", "0"),
    number("geqo_selection_bias", "2"),
    number("geqo_threshold", "12"),
    number("gin_fuzzy_search_limit", "0"),
    size("gin_pending_list_limit", "4MB"),
    number("hash_mem_multiplier", "2"),
    number("hnsw.ef_search", "40"),
    choice!("hnsw.iterative_scan", "off", "relaxed_order", "strict_order"),
    number("ivfflat.probes", "1"),
    flag("jit", "off"),
    number("jit_above_cost", "100000"),
    flag("jit_expressions", "on"),
    number("jit_inline_above_cost", "500000"),
    number("jit_optimize_above_cost", "500000"),
    flag("jit_tuple_deforming", "on"),
    number("join_collapse_limit", "8"),
    flag("log_duration", "off"),
    choice!("log_error_verbosity", "default", "terse", "verbose"),
    flag("log_executor_stats", "off"),
    flag("log_lock_waits", "off"),
    time("log_min_duration_sample", "-1"),
    time("log_min_duration_statement", "-1"),
    log_level("log_min_error_statement", "error"),
    log_level("log_min_messages", "warning"),
    size("log_parameter_max_length", "-1"),
    size("log_parameter_max_length_on_error", "0"),
    flag("log_parser_stats", "off"),
    flag("log_planner_stats", "off"),
    flag("log_replication_commands", "off"),
    choice!("log_statement", "none", "ddl", "mod", "all"),
    number("log_statement_sample_rate", "1"),
    flag("log_statement_stats", "off"),
    size("log_temp_files", "-1"),
    number("log_transaction_sample_rate", "0"),
    size("logical_decoding_work_mem", "64MB"),
    number("maintenance_io_concurrency", "10"),
    size("maintenance_work_mem", "64MB"),
    number("max_parallel_maintenance_workers", "2"),
    number("max_parallel_workers", "8"),
    number("max_parallel_workers_per_gather", "2"),
    size("max_stack_depth", "2MB"),
    size("min_parallel_index_scan_size", "512kB"),
    size("min_parallel_table_scan_size", "8MB"),
    flag("parallel_leader_participation", "on"),
    number("parallel_setup_cost", "1000"),
    number("parallel_tuple_cost", "0.1"),
    choice!("plan_cache_mode", "auto", "force_generic_plan", "force_custom_plan"),
    number("random_page_cost", "4"),
    number("recursive_worktable_factor", "10"),
    number("seq_page_cost", "1"),
    choice!("stats_fetch_consistency", "cache", "none", "snapshot"),
    flag("synchronize_seqscans", "off"),
    number("tcp_keepalives_count", "0"),
    seconds("tcp_keepalives_idle", "0"),
    seconds("tcp_keepalives_interval", "0"),
    time("tcp_user_timeout", "0"),
    size("temp_buffers", "8MB"),
    flag("trace_notify", "off"),
    flag("trace_sort", "off"),
    flag("track_activities", "on"),
    flag("track_counts", "on"),
    choice!("track_functions", "none", "pl", "all"),
    flag("track_io_timing", "off"),
    flag("track_wal_io_timing", "off"),
    flag("update_process_title", "on"),
    time("vacuum_cost_delay", "0"),
    number("vacuum_cost_limit", "200"),
    number("vacuum_cost_page_dirty", "20"),
    number("vacuum_cost_page_hit", "1"),
    number("vacuum_cost_page_miss", "2"),
    number("vacuum_failsafe_age", "1600000000"),
    number("vacuum_freeze_min_age", "50000000"),
    number("vacuum_freeze_table_age", "150000000"),
    number("vacuum_multixact_failsafe_age", "1600000000"),
    number("vacuum_multixact_freeze_min_age", "5000000"),
    number("vacuum_multixact_freeze_table_age", "150000000"),
    choice!("wal_compression", "off", "pglz", "lz4", "zstd", "on"),
    time("wal_sender_timeout", "1min"),
    size("wal_skip_threshold", "2MB"),
    size("work_mem", "4MB"),
    choice!("xmlbinary", "base64", "hex"),
];
