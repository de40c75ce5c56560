//! Settings that tune parts of PostgreSQL that Minuet does not have. No value of theirs changes an answer in either
//! system, so scripts that set them run, and their descriptions say that nothing follows.

use minuet_types::Result;

use super::Settings;
use super::definitions::{Definition, setting, switch};
use crate::database::Connection;

const DESCRIPTION: &str = "Tunes PostgreSQL; it has no effect in Minuet.";

const fn flag(name: &'static str, default: &'static str) -> Definition {
    setting(name, default, DESCRIPTION, |_, _, value| Ok(switch(value, |_| ())))
}

const fn amount(name: &'static str, default: &'static str) -> Definition {
    setting(name, default, DESCRIPTION, quantity)
}

fn quantity(_: &mut Settings, _: &Connection, value: &str) -> Result<Option<String>> {
    let (number, unit) = value.split_at(value.find(char::is_alphabetic).unwrap_or(value.len()));
    let is_valid = number.trim().parse::<f64>().is_ok() && ["", "B", "kB", "MB", "GB", "TB"].contains(&unit);
    Ok(is_valid.then(|| format!("{}{unit}", number.trim())))
}

pub(super) static ADVICE: &[Definition] = &[
    amount("cpu_tuple_cost", "0.01"),
    amount("cursor_tuple_fraction", "0.1"),
    amount("default_statistics_target", "100"),
    amount("effective_cache_size", "4GB"),
    flag("enable_bitmapscan", "on"),
    flag("enable_hashagg", "on"),
    flag("enable_hashjoin", "on"),
    flag("enable_incremental_sort", "on"),
    flag("enable_indexonlyscan", "on"),
    flag("enable_indexscan", "on"),
    flag("enable_material", "on"),
    flag("enable_memoize", "on"),
    flag("enable_mergejoin", "on"),
    flag("enable_nestloop", "on"),
    flag("enable_seqscan", "on"),
    flag("enable_sort", "on"),
    flag("enable_tidscan", "on"),
    flag("escape_string_warning", "on"),
    amount("from_collapse_limit", "8"),
    flag("geqo", "on"),
    flag("jit", "off"),
    amount("join_collapse_limit", "8"),
    amount("maintenance_work_mem", "64MB"),
    amount("max_parallel_maintenance_workers", "2"),
    amount("max_parallel_workers_per_gather", "2"),
    amount("random_page_cost", "4"),
    amount("seq_page_cost", "1"),
    flag("synchronize_seqscans", "off"),
    amount("temp_buffers", "8MB"),
    amount("work_mem", "4MB"),
];
