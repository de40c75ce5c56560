//! What operations cost, counted and not timed. `MINUET_MEMNODES=16` counts on a cluster of that size.

use fastrand::Rng;

use super::{Cluster, eventually};
use crate::process::setting;
use crate::session::Session;

const ROWS_PER_MEMNODE: u64 = 1000;
const OPERATIONS_PER_MEMNODE: u64 = 100;

/// The proxy's round trips to memnodes, its requests to them, and its round trips to the steward.
fn counters(session: &mut Session) -> [u64; 3] {
    let names = "'memnode_round_trips', 'memnode_requests', 'steward_round_trips'";
    let rows = session.rows(&format!("SELECT value FROM minuet.stats WHERE name IN ({names}) ORDER BY name"));
    [1, 0, 2].map(|row| rows[row].parse().unwrap())
}

/// Less what looking at the counters costs.
fn cost(session: &mut Session, work: impl FnOnce(&mut Session)) -> [u64; 3] {
    let [_, first, second] = [(); 3].map(|()| counters(session));
    work(session);
    let third = counters(session);
    [0, 1, 2].map(|at| (third[at] - second[at]).saturating_sub(second[at] - first[at]))
}

/// Locks are waived a moment after the last that was relied on.
pub fn await_waiver(session: &mut Session, update: &str) {
    eventually("locks are waived", || (cost(session, |session| session.run(update))[2] == 0).then_some(()));
}

fn loads(session: &mut Session) -> Vec<u64> {
    session.rows("SELECT requests FROM minuet.nodes").iter().map(|load| load.parse().unwrap()).collect()
}

fn count_on(memnodes: u64) {
    let cluster = Cluster::start(memnodes as usize, 1, 1, &["--", "--history-retention=0"]);
    let (session, rows, mut rng) = (&mut cluster.connect(0), ROWS_PER_MEMNODE * memnodes, Rng::with_seed(memnodes));
    session.run(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int, filler text);
         INSERT INTO t SELECT id, 1000, repeat('x', 200) FROM generate_series(1, {rows}) id"
    ));
    let operations = OPERATIONS_PER_MEMNODE * memnodes;
    let mut run = |session: &mut Session, sql: &str| {
        (0..operations).for_each(|_| session.run(&format!("{sql} WHERE id = {}", rng.u64(1..=rows))))
    };
    await_waiver(session, "UPDATE t SET n = n WHERE id = 1");
    for (sql, round_trips) in [("SELECT n FROM t", 1), ("UPDATE t SET n = n + 1", 2)] {
        // Until the collector has nothing left to do it takes snapshots, and the first write to a leaf then copies it.
        let (spent, before) = eventually("the caches are warm", || {
            let before = loads(session);
            let spent = cost(session, |session| run(session, sql));
            println!("{memnodes} memnodes, {operations} of {sql}: {spent:?}");
            (spent == [round_trips * operations, round_trips * operations, 0]).then_some((spent, before))
        });
        let loads: Vec<u64> = loads(session).iter().zip(before).map(|(after, before)| after - before).collect();
        let skew = *loads.iter().max().unwrap() as f64 * memnodes as f64 / loads.iter().sum::<u64>() as f64;
        println!(
            "{memnodes} memnodes, {sql}: {} round trips each; the busiest carries {skew:.2} of the mean",
            spent[0] / operations
        );
        assert!(skew <= 1.5, "{loads:?}");
    }
}

#[test]
fn a_point_read_takes_one_round_trip_and_an_update_two_and_load_is_spread() {
    count_on(setting("MINUET_MEMNODES").unwrap_or(4));
}
