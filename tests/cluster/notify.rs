//! LISTEN and NOTIFY across proxies.

use std::thread;

use super::Cluster;
use crate::notify::await_notifications;

#[test]
fn every_proxy_hears_every_commit_in_one_order() {
    let cluster = Cluster::start(2, 1, 2, &[]);
    let mut listeners = [cluster.connect(0), cluster.connect(1)];
    listeners[0].run("CREATE TABLE counter (id int PRIMARY KEY, n int); INSERT INTO counter VALUES (1, 0)");
    listeners[0].run("NOTIFY a, 'too early'");
    listeners.iter_mut().for_each(|listener| listener.run("LISTEN a"));
    thread::scope(|scope| {
        for proxy in [0, 1, 0, 1] {
            let mut sender = cluster.connect(proxy);
            let count = "UPDATE counter SET n = n + 1 WHERE id = 1 RETURNING pg_notify('a', n::text)";
            scope.spawn(move || (0..25).for_each(|_| sender.run(count)));
        }
    });
    cluster.connect(1).run("BEGIN READ ONLY; SELECT * FROM counter; NOTIFY a, '101'; COMMIT");
    for listener in &mut listeners {
        assert_eq!(await_notifications(listener, 101), (1..=101).map(|n| format!("a {n}")).collect::<Vec<_>>());
    }
}
