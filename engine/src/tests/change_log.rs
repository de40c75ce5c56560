//! Random transactions, after which the change log alone must give the tables.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use minuet_catalog::change_log::Commit;
use minuet_catalog::{Object, Oid, RowSource, Table, large_value, layout, row};
use minuet_storage::{Direction, Freshness, Lsn, Snapshot};
use minuet_types::Value;

use crate::engine::Engine;
use crate::session::NoClient;

/// By table and key.
type Rows = BTreeMap<(Oid, Vec<u8>), Vec<Value>>;

const SCHEMA: &str = "CREATE TABLE parent (id int PRIMARY KEY, n int, body text, extra bytea);
    CREATE TABLE child (id int REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE, n int CHECK (n < 9), body text)";

fn statement(rng: &mut Rng) -> String {
    let (id, table) = (rng.u8(..8), ["parent", "child"][rng.usize(..2)]);
    let body = format!("repeat('{}', {})", rng.lowercase(), [1, 1, 5000, 9000, 70_000, 600_000][rng.usize(..6)]);
    match rng.u8(..40) {
        0..8 => format!("INSERT INTO {table} (id, n, body) VALUES ({id}, 0, {body})"),
        8..11 => {
            format!("INSERT INTO parent (id, n, body) VALUES ({id}, 0, {body}) ON CONFLICT (id) DO UPDATE SET n = 1")
        }
        11..16 => format!("UPDATE {table} SET n = n + 1 WHERE id >= {id}"),
        16..19 => format!("UPDATE {table} SET body = {body} WHERE id = {id}"),
        19 => format!("UPDATE parent SET extra = body::bytea, body = body WHERE id <= {id}"),
        20..22 => format!("UPDATE parent SET id = {} WHERE id = {id}", rng.u8(..8)),
        22..24 => format!("DELETE FROM {table} WHERE id = {id}"),
        24 => "TRUNCATE child".into(),
        25 => "ALTER TABLE parent DROP extra, ADD extra bytea DEFAULT 'x'".into(),
        26 => format!("ALTER TABLE child ALTER n TYPE {}", ["int", "numeric"][rng.usize(..2)]),
        27..30 => "BEGIN; SAVEPOINT s".into(),
        30..32 => "ROLLBACK TO s".into(),
        32..36 => "COMMIT".into(),
        36 => "CREATE BRANCH b".into(),
        37 => format!("UPDATE b.parent SET n = 5, body = {body} WHERE id = {id}"),
        38 => "MERGE BRANCH b ON CONFLICT THEIRS".into(),
        _ => ["RESET BRANCH main TO b", "RESTORE TABLE parent, child FROM b", "DROP BRANCH b"][rng.usize(..3)].into(),
    }
}

/// It also checks that the table keeps just the large values that its rows refer to.
fn read(snapshot: &Snapshot, table: &Table) -> Rows {
    let scan = |range| snapshot.scan(&range, Direction::Forward, usize::MAX).unwrap();
    let (mut rows, mut referred_bytes) = (Rows::new(), 0);
    for (key, bytes) in scan(layout::range(table.storage)).iter() {
        for value in row::stored_values(bytes).unwrap() {
            if let Value::OutOfLine(reference) = value {
                referred_bytes += large_value::length(&reference).unwrap();
            }
        }
        let values = row::decode(RowSource::Snapshot(snapshot), table, bytes).unwrap();
        rows.insert((table.oid, key[layout::PREFIX_BYTES..].to_vec()), values);
    }
    let chunks = scan(layout::large_values(table.storage));
    assert_eq!(chunks.iter().map(|(_, chunk)| chunk.len()).sum::<usize>(), referred_bytes);
    rows
}

/// A row as the table's present definition reads it.
fn widened(table: &Table, values: &[Value]) -> Vec<Value> {
    let mut bytes = Vec::new();
    row::encode(values, &mut bytes);
    row::decode_with_references(table, &bytes).unwrap()
}

/// Returns how many changes of rows, and how many bulk commits, it has replayed.
fn run(seed: u64) -> [usize; 2] {
    let (engine, mut rng) = (Engine::in_memory().unwrap(), Rng::with_seed(seed));
    engine.keep_history(Duration::from_secs(3600), u64::MAX);
    let mut session = engine.connect("postgres", "postgres", &[]).unwrap();
    session.simple_query(SCHEMA, &mut NoClient).unwrap();
    for sql in (0..250).map(|_| statement(&mut rng)) {
        let outcome = session.simple_query(&sql, &mut NoClient);
        assert!(!outcome.as_ref().is_err_and(|error| error.state.code().starts_with("XX")), "{sql}: {outcome:?}");
    }
    let (store, database) = (&engine.0.store, &session.connection.database);
    let (mut tables, mut rows, mut ids, mut counts) = (BTreeMap::new(), Rows::new(), BTreeSet::new(), [0, 0]);
    let widen = |rows: &mut Rows, tables: &BTreeMap<Oid, Table>| {
        rows.iter_mut().for_each(|((table, _), values)| *values = widened(&tables[table], values));
    };
    for entry in store.change_log(database.main, Lsn(0)..Lsn(u64::MAX), Direction::Forward, usize::MAX).unwrap() {
        let (commit, changes) = Commit::read(&entry).unwrap();
        assert!(ids.insert(commit.id.0));
        if let Some(before) = entry.before {
            let before = store.snapshot_by_id(database.id, before).unwrap().unwrap();
            assert!(tables.values().flat_map(|table| read(&before, table)).collect::<Rows>() == rows, "seed {seed}");
            counts[1] += 1;
        }
        for change in &commit.definitions {
            if let Some(Object::Table(table)) = change.after().unwrap() {
                tables.insert(table.oid, Table::clone(&table));
            }
        }
        rows.retain(|(table, _), _| !commit.bulk_tables.contains(table));
        widen(&mut rows, &tables);
        for table in &commit.bulk_tables {
            rows.extend(read(&store.snapshot_by_id(database.id, entry.version).unwrap().unwrap(), &tables[table]));
        }
        for change in changes.map(Result::unwrap) {
            let known = rows.remove(&(change.table, change.key.to_vec()));
            let key = (change.table, change.new_key.unwrap_or(change.key).to_vec());
            let decode = |bytes: &[u8]| {
                let mut values = row::decode_with_references(&tables[&change.table], bytes).unwrap();
                for (position, value) in values.iter_mut().enumerate() {
                    if matches!(value, Value::OutOfLine(_)) {
                        *value = known.as_ref().unwrap()[position].clone();
                    }
                }
                values
            };
            assert!(change.old.map(decode) == known, "seed {seed}");
            rows.extend(change.new.map(|bytes| (key, decode(bytes))));
            counts[0] += 1;
        }
    }
    let present = store.snapshot(&[database.main], Freshness::Latest).unwrap().remove(0);
    assert!(tables.values().flat_map(|table| read(&present, table)).collect::<Rows>() == rows, "seed {seed}");
    counts
}

#[test]
fn the_log_gives_every_row_before_and_after_and_no_large_value_is_left_behind() {
    let counts: Vec<_> = (0..8).map(run).collect();
    assert!(counts.iter().all(|[rows, bulk]| *rows > 0 && *bulk > 0), "{counts:?}");
}
