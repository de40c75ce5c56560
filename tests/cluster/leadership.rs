//! Who leads a memnode, and who may answer reads, when its replicas change or are far apart.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use super::{blank_memnode, found, leader_of, start_proxy};
use crate::process::{minuet, setting, succeed};

/// `MINUET_SHRINKS=30` tries more often.
#[test]
fn a_memnode_that_shrinks_to_one_voter_serves_no_stale_read() {
    let (home, mut old) = (blank_memnode(), blank_memnode());
    found(&[&home.1, &old.1]);
    let ((_first, mut writer), (_second, mut reader)) = (start_proxy(&home.1), start_proxy(&home.1));
    writer.run("CREATE TABLE t (id int PRIMARY KEY, n int, filler text)");
    writer.run("INSERT INTO t SELECT id, 0, repeat('x', 5000) FROM generate_series(0, 7) id");
    let mut count = 0;
    for _ in 0..setting("MINUET_SHRINKS").unwrap_or(5) {
        let new = blank_memnode();
        let replace = ["admin", "replicas", "1", "--add", &new.1, "--remove", &old.1, "--join", &home.1];
        thread::scope(|scope| {
            let (replacing, mut writes_after) = (scope.spawn(|| succeed(minuet().args(replace))), 0);
            while writes_after < 20 {
                (count, writes_after) = (count + 1, writes_after + usize::from(replacing.is_finished()));
                writer.run(&format!("UPDATE t SET n = {count} WHERE id = {}", count % 8));
                assert_eq!(reader.rows(&format!("SELECT n FROM t WHERE id = {}", count % 8)), [count.to_string()]);
            }
        });
        old = new;
    }
}

/// An address that leads to `target`, with this delay in each direction.
fn distant(target: &str, delay: Duration) -> String {
    let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), target.to_owned());
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for near in listener.incoming().map(Result::unwrap) {
            if let Ok(far) = TcpStream::connect(&target) {
                forward(near.try_clone().unwrap(), far.try_clone().unwrap(), delay);
                forward(far, near, delay);
            }
        }
    });
    address
}

fn forward(mut from: TcpStream, mut to: TcpStream, delay: Duration) {
    let (sender, in_transit) = mpsc::channel();
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut buffer)
            && sender.send((Instant::now() + delay, buffer[..count].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        for (due, bytes) in in_transit {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if to.write_all(&bytes).is_err() {
                break;
            }
        }
        // It fails only if the other direction has ended it already.
        let _ = to.shutdown(Shutdown::Both);
    });
}

/// `MINUET_ROUND_TRIP_MS=400` sets them further apart.
#[test]
fn replicas_that_are_far_apart_commit_and_fail_over() {
    let delay = Duration::from_millis(setting("MINUET_ROUND_TRIP_MS").unwrap_or(170) / 2);
    let mut nodes: Vec<_> = (0..3).map(|_| blank_memnode()).map(|node| (distant(&node.1, delay), node)).collect();
    let addresses = nodes.iter().map(|(address, _)| &**address).collect::<Vec<_>>().join(",");
    found(&[&addresses]);
    let (_proxy, mut session) = start_proxy(&addresses);
    session.run("CREATE TABLE t (id int PRIMARY KEY, body text)");
    session.run("INSERT INTO t VALUES (1, repeat('x', 600000))");
    let leader = leader_of(&mut session, 0);
    nodes.retain(|(address, _)| *address != leader);
    session.run("INSERT INTO t VALUES (2, 'after')");
    assert_eq!(session.rows("SELECT id, length(body) FROM t ORDER BY id"), ["1|600000", "2|5"]);
}
