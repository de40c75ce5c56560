//! What an application sees through a driver, which prepares statements and sends values in binary.

use std::fmt::Debug;
use std::time::{Duration, SystemTime};

use postgres::error::ErrorPosition;
use postgres::types::{FromSqlOwned, Kind, ToSql, Type};

use crate::process::Server;
use crate::session::Session;

#[track_caller]
fn round_trip<T: ToSql + FromSqlOwned + Sync + PartialEq + Debug>(
    session: &mut Session,
    ty: &str,
    value: T,
    text: &str,
) {
    session.run(&format!("DROP TABLE IF EXISTS t; CREATE TABLE t (v {ty})"));
    assert_eq!(session.0.execute("INSERT INTO t VALUES ($1)", &[&value]).unwrap(), 1);
    assert_eq!(session.0.query_one("SELECT v FROM t", &[]).unwrap().get::<_, T>(0), value);
    assert_eq!(session.rows("SELECT v FROM t"), [text]);
}

#[test]
fn binary_values_survive_a_table() {
    let server = Server::start();
    let session = &mut server.connect();
    round_trip(session, "bool", true, "t");
    round_trip(session, "smallint", i16::MIN, "-32768");
    round_trip(session, "integer", None::<i32>, "NULL");
    round_trip(session, "bigint", i64::MAX, "9223372036854775807");
    round_trip(session, "real", 0.1_f32, "0.1");
    round_trip(session, "double precision", -1e300, "-1e+300");
    round_trip(session, "varchar(5)", "naïve".to_owned(), "naïve");
    round_trip(session, "bytea", vec![0_u8, 255], r"\x00ff");
    round_trip(session, "integer[]", vec![Some(1), None], "{1,NULL}");
    let moment = SystemTime::UNIX_EPOCH + Duration::from_millis(1500);
    round_trip(session, "timestamptz", moment, "1970-01-01 00:00:01.5+00");
    let large = "0123456789".repeat(300_000);
    round_trip(session, "text", large.clone(), &large);
}

#[test]
fn a_statement_describes_its_parameters_and_columns() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id bigint PRIMARY KEY, name varchar(10))");
    let statement = session.0.prepare("SELECT name, id + 1 AS next FROM t WHERE id = $1 OR name = $2").unwrap();
    assert_eq!(statement.params(), [Type::INT8, Type::TEXT]);
    let [name, next] = statement.columns() else { panic!("{:?}", statement.columns()) };
    assert_eq!((name.type_(), name.type_modifier(), name.column_id()), (&Type::VARCHAR, 14, Some(2)));
    assert_eq!((next.name(), next.type_(), next.table_oid()), ("next", &Type::INT8, None));
    assert_eq!(session.0.prepare_typed("SELECT $1", &[Type::INT2]).unwrap().columns()[0].type_(), &Type::INT2);
}

#[test]
fn errors_carry_their_fields() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let duplicate = session.error("INSERT INTO t VALUES (1)");
    assert_eq!(duplicate.detail(), Some("Key (id)=(1) already exists."));
    assert_eq!((duplicate.schema(), duplicate.table()), (Some("public"), Some("t")));
    assert_eq!(duplicate.constraint(), Some("t_pkey"));
    assert_eq!(session.error("INSERT INTO t VALUES (NULL)").column(), Some("id"));
    assert_eq!(session.error("SELECT 'é', nothing FROM t").position(), Some(&ErrorPosition::Original(13)));
    assert_eq!(session.error("SET minuet.branch = 'b'").hint(), Some("minuet.branches lists them."));
}

#[test]
fn a_result_too_large_to_hold_in_memory_is_fetched_in_order() {
    let server = Server::start();
    let mut session = server.connect();
    let mut transaction = session.0.transaction().unwrap();
    let portal = transaction.bind("SELECT n, repeat('x', 1000) FROM generate_series(1, 5000) n", &[]).unwrap();
    let mut numbers: Vec<i32> = Vec::new();
    for expected in [2000, 2000, 1000, 0] {
        let rows = transaction.query_portal(&portal, 2000).unwrap();
        assert_eq!(rows.len(), expected);
        numbers.extend(rows.iter().map(|row| row.get::<_, i32>(0)));
    }
    assert!(numbers.into_iter().eq(1..=5000));
}

#[test]
fn the_driver_works_alike_on_main_on_a_branch_and_on_a_snapshot() {
    let server = Server::start();
    let mut main = server.connect();
    main.run("CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE TABLE t (id int PRIMARY KEY, mood mood); CREATE BRANCH b");
    let mut branch = server.connect_to("postgres/b");
    branch.run(r#"ALTER TYPE mood ADD VALUE 'glad'; CREATE VIEW "postgres/b".public.v AS TABLE "postgres/b".public.t"#);
    for (session, mood) in [(&mut main, "sad"), (&mut branch, "glad")] {
        let mut transaction = session.0.transaction().unwrap();
        transaction.execute("INSERT INTO postgres.public.t VALUES ($1, $2::text::mood)", &[&1, &mood]).unwrap();
        transaction.commit().unwrap();
    }
    main.run("CREATE SNAPSHOT s; UPDATE t SET mood = 'ok'");
    let mut past = server.connect();
    past.run("SET minuet.as_of = s");
    assert_eq!(main.rows("SELECT mood FROM b.v"), ["glad"]);
    assert_eq!(main.state("CREATE TABLE elsewhere.public.u (a int)"), "0A000");
    for (session, mood, labels) in [(&mut main, "ok", 2), (&mut branch, "glad", 3), (&mut past, "sad", 2)] {
        let row = session.0.query_one("SELECT mood::text, mood FROM t WHERE id = $1", &[&1]).unwrap();
        assert_eq!(row.get::<_, &str>(0), mood);
        assert!(matches!(row.columns()[1].type_().kind(), Kind::Enum(all) if all.len() == labels));
    }
}
