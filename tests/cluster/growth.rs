//! Memnodes and replicas come and go under load, and an embedded store becomes a cluster.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use super::{Cluster, Process, blank_memnode, complaint, eventually, number, port_in, try_connect};
use crate::process::{Server, minuet};
use crate::session::Session;

const FILL: &str = "CREATE TABLE t (id int PRIMARY KEY, n int, filler text);
    INSERT INTO t SELECT id, 0, repeat('x', 1000) FROM generate_series(1, 400) id";

#[track_caller]
fn succeed(output: std::process::Output) {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// Returns how many increments were acknowledged meanwhile.
fn under_load(mut session: Session, work: impl FnOnce() + Send) -> u64 {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        let mut count = 0;
        while !is_over.swap(worker.is_finished(), SeqCst) {
            count += 1;
            session.run(&format!("UPDATE t SET n = n + 1 WHERE id = {}", count * 37 % 400 + 1));
        }
        count
    })
}

#[test]
fn pages_spread_to_a_new_memnode_and_leave_a_drained_one() {
    let (cluster, (_process, address, _directory)) = (Cluster::start(2, 1, 1, &[]), blank_memnode());
    let session = &mut cluster.connect(0);
    session.run(FILL);
    session.run("CREATE SNAPSHOT first");
    assert_eq!(session.rows("SELECT count(*), sum(n) FROM t"), ["400|0"]);
    let mut increments = under_load(cluster.connect(0), || succeed(cluster.admin(&["add", &address])));
    assert_eq!(session.rows("SELECT slots / 10, pages > 5 FROM minuet.nodes"), ["8|t", "8|t", "8|t"]);
    assert!(complaint(cluster.admin(&["drain", "0"])).contains("cannot be drained"));
    increments += under_load(cluster.connect(0), || succeed(cluster.admin(&["drain", "1"])));
    assert_eq!(session.rows("SELECT memnode, slots FROM minuet.nodes"), ["0|128", "2|128"]);
    assert_eq!(
        minuet()
            .args(["admin", "status", "--join", &address])
            .output()
            .unwrap()
            .stdout
            .split(|byte| *byte == b'\n')
            .count(),
        4
    );
    assert_eq!(session.rows("SELECT count(*), sum(n) FROM t"), [format!("400|{increments}")]);
    assert_eq!(session.rows("SELECT count(*), sum(n) FROM first.t"), ["400|0"]);
}

#[test]
fn a_lost_replica_is_replaced_and_catches_up_from_a_checkpoint() {
    let mut nodes: Vec<_> = (0..3).map(|_| blank_memnode()).collect();
    let addresses = nodes.iter().map(|(_, address, _)| &**address).collect::<Vec<_>>().join(",");
    succeed(minuet().args(["admin", "init", &addresses]).output().unwrap());
    let (_proxy, ports) =
        Process::start(minuet().args(["proxy", "--listen=127.0.0.1:0", "--join", &addresses]), 1, port_in);
    let session = &mut try_connect(ports[0]).unwrap();
    session.run(FILL);
    // So many entries that the log no longer reaches back to the first.
    (1..=200).for_each(|id| session.run(&format!("UPDATE t SET n = n + 1 WHERE id = {id}")));
    session.run("CHECKPOINT");

    let ((_, lost, _), newcomer) = (nodes.remove(2), blank_memnode());
    let replace = ["admin", "replicas", "0", "--add", &newcomer.1, "--remove", &lost, "--join", &addresses];
    let increments = under_load(try_connect(ports[0]).unwrap(), || succeed(minuet().args(replace).output().unwrap()));
    let caught_up = format!("SELECT count(*) FROM minuet.nodes WHERE address = '{}' AND pages > 50", newcomer.1);
    eventually("the newcomer has the pages", || (number(session, &caught_up) == 1).then_some(()));
    // Now there is no majority without it.
    drop(nodes.remove(0));
    session.run("UPDATE t SET n = n + 1 WHERE id = 1");
    assert_eq!(number(session, "SELECT sum(n) FROM t"), 201 + increments);
}

#[test]
fn an_embedded_store_moves_in_with_its_branches_history_roles_and_sequences() {
    let mut server = Server::start_with(&mut minuet());
    let mut session = server.connect();
    session.run(FILL);
    session.run("CREATE SEQUENCE s; SELECT nextval('s'); CREATE ROLE clerk");
    for sql in [
        "CREATE SNAPSHOT first",
        "CREATE BRANCH b",
        "UPDATE b.t SET n = 2 WHERE id = 7",
        "UPDATE t SET n = 1 WHERE id = 8",
    ] {
        session.run(sql);
    }
    assert!(server.stop("TERM").success());

    let cluster = Cluster::start(3, 1, 1, &["--from", server.data().to_str().unwrap()]);
    let session = &mut cluster.connect(0);
    session.run("MERGE BRANCH b");
    assert_eq!(session.rows("SELECT sum(t.n), sum(old.n), nextval('s') FROM t JOIN first.t old USING (id)"), ["3|0|2"]);
    assert_eq!(session.rows("SET ROLE clerk; SELECT pages > 10 FROM minuet.nodes"), ["t", "t", "t"]);
}
