//! How correlated plans run, and what EXPLAIN says goes by rows. The differential test checks many more answers.

use crate::process::Server;
use crate::session::Session;

fn shop() -> (Server, Session) {
    let server = Server::start();
    let mut session = server.connect();
    session.run(
        "CREATE TABLE customers (id int PRIMARY KEY, name text); CREATE TABLE orders (id int PRIMARY KEY, customer int, total int);
         INSERT INTO customers SELECT n, 'c' || n FROM generate_series(1, 3000) n;
         INSERT INTO orders SELECT n, n % 2000, n FROM generate_series(1, 10000) n",
    );
    (server, session)
}

fn rows_read(session: &mut Session, table: &str) -> u64 {
    session.rows(&format!("SELECT seq_tup_read FROM pg_stat_user_tables WHERE relname = '{table}'"))[0].parse().unwrap()
}

#[test]
fn a_subquery_with_an_equality_becomes_a_join() {
    let (_server, mut session) = shop();
    let of_customer = "FROM orders WHERE customer = c.id";
    let answers = [
        (format!("SELECT sum((SELECT total {of_customer} ORDER BY id DESC LIMIT 1)) FROM customers c"), "17991000"),
        (
            format!("SELECT count(*) FROM customers c, LATERAL (SELECT id {of_customer} ORDER BY total LIMIT 2) o"),
            "3998",
        ),
        (format!("SELECT sum(n), count(*) FROM customers c, LATERAL (SELECT count(*) n {of_customer}) o"), "9995|3000"),
        (format!("SELECT count(*) FROM customers c WHERE EXISTS (SELECT {of_customer} GROUP BY total > 5000)"), "1999"),
        (
            "SELECT count(name) FROM (SELECT (SELECT name FROM customers WHERE id = customer) FROM orders) o".into(),
            "9995",
        ),
    ];
    for (sql, expected) in answers {
        assert_eq!(session.rows(&sql), [expected], "{sql}");
        let plan = session.rows(&format!("EXPLAIN {sql}")).join("\n");
        assert!(!plan.contains("row by row"), "{plan}");
    }
}

#[test]
fn any_other_reads_its_table_only_a_few_times() {
    let (_server, mut session) = shop();
    let answers = [
        ("SELECT sum((SELECT count(*) FROM orders WHERE customer = o.customer AND id < o.id)) FROM orders o", "20000"),
        ("SELECT sum(cardinality(ARRAY(SELECT 1 / total FROM orders WHERE customer = c.id))) FROM customers c", "9995"),
        (
            "WITH RECURSIVE chain (id) AS (SELECT 1 UNION ALL SELECT o.id FROM chain JOIN orders o ON total = chain.id + 1)
             SELECT count(*) FROM chain",
            "10000",
        ),
    ];
    for (sql, expected) in answers {
        let before = rows_read(&mut session, "orders");
        assert_eq!(session.rows(sql), [expected], "{sql}");
        assert!(rows_read(&mut session, "orders") - before <= 50_000, "{sql}");
        assert!(session.rows(&format!("EXPLAIN {sql}")).concat().contains("Automatic index"), "{sql}");
    }
    let several = "SELECT (SELECT total FROM orders WHERE customer = c.id - 100) FROM customers c";
    assert_eq!(session.state(several), "21000");
}

#[test]
fn a_remembered_subquery_tells_equal_values_apart() {
    let (_server, mut session) = shop();
    let sql = "SELECT count(DISTINCT (SELECT n::text || count(*) FROM customers WHERE id > n))
               FROM (SELECT round(1, id % 3) n FROM orders) o";
    assert_eq!(session.rows(sql), ["3"]);
}

#[test]
fn explain_names_the_nodes_and_expressions_that_go_by_rows() {
    let (_server, mut session) = shop();
    let mut plan = |sql: &str| session.rows(&format!("EXPLAIN {sql}")).join("\n");
    let by_columns =
        plan("SELECT upper(name), count(*) FROM customers, orders WHERE customer = customers.id GROUP BY 1");
    assert!(!by_columns.contains("row by row"), "{by_columns}");
    let with_array = plan("SELECT max(cardinality(ARRAY[id, total + 1])) FROM orders");
    assert!(with_array.contains("Computed row by row: array(id, (total + 1))"), "{with_array}");
    assert!(!with_array.contains("Computed row by row: (total + 1)"), "{with_array}");
    let with_sets = plan("SELECT n FROM orders, generate_series(1, total) n ORDER BY 1");
    assert_eq!(with_sets.lines().filter(|line| line.contains(", row by row)")).count(), with_sets.lines().count() - 2);
    assert!(plan("(FORMAT JSON) SELECT max(ARRAY[id]) FROM orders").contains("Computed By Row"));
}
