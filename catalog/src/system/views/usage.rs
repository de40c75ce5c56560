//! The work done in each database, on each table and index, and by each statement. What Minuet does not count is null.

use std::time::Duration;

use minuet_types::{Result, Value};

use crate::system::class::Class;
use crate::system::origin::Origin;
use crate::system::{Context, SystemView, builtin, estimate};
use crate::usage::{DatabaseUsage, RelationUsage, StatementUsage};
use crate::{Oid, Relation, layout};

/// The system catalogs are not stored, so the views of all relations list the same as those of the user's.
pub(super) static SYNONYMS: &[SystemView] = &[
    SystemView { oid: 12142, name: "pg_stat_all_tables", ..VIEWS[0] },
    SystemView { oid: 12183, name: "pg_stat_all_indexes", ..VIEWS[1] },
];

views! {
    12161 pg_catalog.pg_stat_user_tables(context) for (class, own, indexes, rows) in tables(context)? => {
        relid: OID = class.oid()?, schemaname: NAME = class.schema_name(), relname: NAME = class.name(),
        seq_scan: INT8 = count(own.scans), seq_tup_read: INT8 = count(own.rows_read),
        idx_scan: INT8 = indexes.map(|all| count(all.scans)), idx_tup_fetch: INT8 = indexes.map(|all| count(all.rows_read)),
        n_tup_ins: INT8 = count(own.inserted), n_tup_upd: INT8 = count(own.updated), n_tup_del: INT8 = count(own.deleted),
        n_tup_hot_upd: INT8, n_live_tup: INT8 = rows.map(count), n_dead_tup: INT8 = 0,
        n_mod_since_analyze: INT8, n_ins_since_vacuum: INT8,
        last_vacuum: TIMESTAMPTZ, last_autovacuum: TIMESTAMPTZ, last_analyze: TIMESTAMPTZ, last_autoanalyze: TIMESTAMPTZ,
        vacuum_count: INT8, autovacuum_count: INT8, analyze_count: INT8, autoanalyze_count: INT8,
    }
    12192 pg_catalog.pg_stat_user_indexes(context) for (table, index, usage) in indexes(context)? => {
        relid: OID = table.oid()?, indexrelid: OID = index.oid()?, schemaname: NAME = table.schema_name(),
        relname: NAME = table.name(), indexrelname: NAME = index.name(), idx_scan: INT8 = count(usage.scans),
        idx_tup_read: INT8 = count(usage.rows_read), idx_tup_fetch: INT8 = count(usage.rows_read),
    }
    12266 pg_catalog.pg_stat_database(context) for (oid, name, backends, usage) in databases(context)? => {
        datid: OID = oid, datname: NAME = name, numbackends: INT4 = backends as i64,
        xact_commit: INT8 = count(usage.commits), xact_rollback: INT8 = count(usage.rollbacks),
        blks_read: INT8 = pages(context, usage.pages.read), blks_hit: INT8 = pages(context, usage.pages.hit),
        tup_returned: INT8 = count(usage.rows.rows_read), tup_fetched: INT8 = count(usage.rows.rows_fetched),
        tup_inserted: INT8 = count(usage.rows.inserted), tup_updated: INT8 = count(usage.rows.updated),
        tup_deleted: INT8 = count(usage.rows.deleted), conflicts: INT8 = 0, temp_files: INT8, temp_bytes: INT8,
        deadlocks: INT8 = count(usage.deadlocks), checksum_failures: INT8, checksum_last_failure: TIMESTAMPTZ,
        blk_read_time: FLOAT8, blk_write_time: FLOAT8, session_time: FLOAT8,
        active_time: FLOAT8 = milliseconds(usage.active), idle_in_transaction_time: FLOAT8,
        sessions: INT8 = count(usage.sessions), sessions_abandoned: INT8, sessions_fatal: INT8, sessions_killed: INT8,
        stats_reset: TIMESTAMPTZ = usage.reset_at.map(Value::Timestamp),
    }
    15009 pg_catalog.pg_stat_statements(context) for (each, details) in statements(context)? => {
        userid: OID = each.role, dbid: OID = each.database, toplevel: BOOL = true,
        queryid: INT8 = details.then_some(each.id.cast_signed()),
        query: TEXT = if details { &*each.text } else { "<insufficient privilege>" },
        plans: INT8 = 0, total_plan_time: FLOAT8 = 0.0, min_plan_time: FLOAT8 = 0.0, max_plan_time: FLOAT8 = 0.0,
        mean_plan_time: FLOAT8 = 0.0, stddev_plan_time: FLOAT8 = 0.0,
        calls: INT8 = count(each.calls), total_exec_time: FLOAT8 = milliseconds(each.total),
        min_exec_time: FLOAT8 = milliseconds(each.fastest), max_exec_time: FLOAT8 = milliseconds(each.slowest),
        mean_exec_time: FLOAT8 = milliseconds(each.total) / each.calls as f64,
        stddev_exec_time: FLOAT8 = deviation(&each) * 1e3, rows: INT8 = count(each.rows),
        shared_blks_hit: INT8 = pages(context, each.pages.hit), shared_blks_read: INT8 = pages(context, each.pages.read),
        shared_blks_dirtied: INT8, shared_blks_written: INT8, local_blks_hit: INT8, local_blks_read: INT8,
        local_blks_dirtied: INT8, local_blks_written: INT8, temp_blks_read: INT8, temp_blks_written: INT8,
        blk_read_time: FLOAT8, blk_write_time: FLOAT8, temp_blk_read_time: FLOAT8, temp_blk_write_time: FLOAT8,
        wal_records: INT8, wal_fpi: INT8, wal_bytes: NUMERIC, jit_functions: INT8, jit_generation_time: FLOAT8,
        jit_inlining_count: INT8, jit_inlining_time: FLOAT8, jit_optimization_count: INT8,
        jit_optimization_time: FLOAT8, jit_emission_count: INT8, jit_emission_time: FLOAT8,
    }
}

fn count(number: u64) -> i64 {
    number.cast_signed()
}

/// In a cluster the memnodes have the pages.
fn pages(context: &Context, number: u64) -> Option<i64> {
    (!context.names.store().is_clustered()).then_some(count(number))
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// In seconds.
fn deviation(usage: &StatementUsage) -> f64 {
    let (calls, mean) = (usage.calls as f64, usage.total.as_secs_f64() / usage.calls as f64);
    if usage.calls == 1 { 0.0 } else { (usage.sum_of_squares / calls - mean * mean).max(0.0).sqrt() }
}

/// A table, its own usage, that of its indexes if it has any, and its estimated rows.
type TableUsage<'a> = (Class<'a>, RelationUsage, Option<RelationUsage>, Option<u64>);

fn tables<'a>(context: &'a Context<'a>) -> Result<impl Iterator<Item = TableUsage<'a>>> {
    let (usage, store) = (context.monitor.usage(context.names.tree), context.names.store());
    Ok(Class::of_kinds(context, "rm")?.filter_map(move |class| {
        let Class::Stored(origin, Relation::Table(table)) = &class else { return None };
        let own = usage_of(&usage, origin, table.oid)?;
        let indexes = table.indexes.iter().filter_map(|index| usage_of(&usage, origin, index.oid));
        let indexes = indexes.reduce(|mut all, more| {
            all += more;
            all
        });
        let rows = estimate::entries(store, &origin.version, &layout::range(table.storage)).ok();
        Some((class, own, indexes, rows))
    }))
}

/// Each after its table.
fn indexes<'a>(context: &'a Context<'a>) -> Result<Vec<(Class<'a>, Class<'a>, RelationUsage)>> {
    let (usage, mut all) = (context.monitor.usage(context.names.tree), Vec::new());
    for origin in Origin::all(context)? {
        for (table, index) in origin.tables().flat_map(|table| table.indexes.iter().map(move |index| (table, index))) {
            let class = Class::Stored(origin.clone(), Relation::Index(table.clone(), index.clone()));
            all.extend(usage_of(&usage, &origin, index.oid).map(|usage| (Class::table(&origin, table), class, usage)));
        }
    }
    Ok(all)
}

/// None in a snapshot.
fn usage_of(usage: &DatabaseUsage, origin: &Origin, relation: Oid) -> Option<RelationUsage> {
    Some(usage.relations.get(&(origin.version.branch()?, relation)).copied().unwrap_or_default())
}

/// Each with its oid, its name and its number of sessions.
fn databases(context: &Context) -> Result<impl Iterator<Item = (u32, String, usize, DatabaseUsage)>> {
    let backends = context.monitor.backends();
    Ok(builtin::databases(context)?.into_iter().map(move |(oid, tree, _)| {
        let sessions = backends.iter().filter(|backend| backend.database.0 == oid).count();
        (oid, tree.name, sessions, context.monitor.usage(tree.id))
    }))
}

/// Each with whether the session may see its text.
fn statements(context: &Context) -> Result<Vec<(StatementUsage, bool)>> {
    let all = context.monitor.statements().into_iter();
    all.map(|each| context.names.guard.may_watch(Oid(each.role)).map(|may| (each, may))).collect()
}
