//! `read_csv` and `read_parquet`.

use std::fs;
use std::io::Read;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::process::{Server, assert_fails, minuet};
use crate::session::Session;

/// A server whose root lies in a directory that also holds `secret.csv`.
struct Site {
    server: Server,
    root: PathBuf,
    _directory: TempDir,
}

fn site(files: &[(&str, &str)]) -> (Site, Session) {
    let directory = TempDir::new().unwrap();
    let root = directory.path().join("root");
    fs::create_dir_all(root.join("logs")).unwrap();
    fs::write(directory.path().join("secret.csv"), "word\nswordfish\n").unwrap();
    files.iter().for_each(|(name, text)| fs::write(root.join(name), text).unwrap());
    let server = Server::start_with(minuet().args(["serve", "--file-root"]).arg(&root));
    let session = server.connect();
    (Site { server, root, _directory: directory }, session)
}

#[test]
fn csv_files_join_with_tables() {
    let (site, mut session) = site(&[
        ("prices.csv", "Item;Unit Price;Since\n1;1,50;25.03.2024\n2;NA;01.04.2024\n"),
        ("logs/a.csv", "item,n\n1,10\n"),
        ("logs/b.csv", "n,item\n5,1\n7,2\n"),
        ("bare.txt", "007|01/02/2024|?\n"),
    ]);
    session.run("CREATE TABLE items (id int PRIMARY KEY, name text); INSERT INTO items VALUES (1, 'tea'), (2, 'jam')");
    let joined = "SELECT name, unit_price * sum(n), since + 1 FROM items JOIN read_csv('prices.csv') p ON p.item = id
                  JOIN read_csv('logs/*.csv') l ON l.item = id GROUP BY name, unit_price, since ORDER BY 1";
    assert_eq!(session.rows(joined), ["jam|NULL|2024-04-02", "tea|22.50|2024-03-26"]);
    let absolute = format!("SELECT count(*) FROM read_csv('{}')", site.root.join("logs/b.csv").display());
    assert_eq!(session.rows(&absolute), ["2"]);
    let declared = "SELECT * FROM read_csv('bare.txt', header => false, date_order => 'dmy', missing => '?')
                    AS t (code int, day date, rest text)";
    assert_eq!(session.rows(declared), ["7|2024-02-01|NULL"]);
    session.run("CREATE TABLE copied AS SELECT * FROM read_csv('logs/a.csv')");
    assert_eq!(session.rows("SELECT pg_typeof(n), n FROM copied"), ["bigint|10"]);

    let statement = session.0.prepare("SELECT n FROM read_csv('logs/a.csv')").unwrap();
    fs::write(site.root.join("logs/a.csv"), "item,n\n1,11\n").unwrap();
    assert_eq!(session.0.query_one(&statement, &[]).unwrap().get::<_, i64>(0), 11);
    fs::write(site.root.join("logs/a.csv"), "item,n\n1,many\n").unwrap();
    assert!(session.0.query_one(&statement, &[]).is_err());
}

#[test]
fn a_parquet_file_gives_back_what_was_written() {
    let (site, mut session) = site(&[]);
    session.run(
        "CREATE TABLE t AS SELECT n, n::int2 small, n % 2 = 0 even, (n / 7.0)::real r, n / 3.0::float8 f,
         (n * 0.25)::numeric(12, 2) price, nullif('x' || n, 'x5') note, '2000-01-01'::date - n * 300 AS day,
         '1970-01-01'::timestamptz + n * interval '1.5 s' AS at, md5(n::text)::uuid id, md5(n::text)::bytea bytes,
         jsonb_build_array(n) list FROM generate_series(1, 3000) n",
    );
    let mut bytes = Vec::new();
    session.0.copy_out("COPY t TO STDOUT (FORMAT parquet)").unwrap().read_to_end(&mut bytes).unwrap();
    fs::write(site.root.join("t.parquet"), &bytes).unwrap();
    assert_eq!(session.rows("SELECT * FROM read_parquet('t.parquet')"), session.rows("SELECT * FROM t ORDER BY n"));
    assert_eq!(session.rows("SELECT count(*) FROM read_parquet('t.parquet')"), ["3000"]);
    let joined = "SELECT count(p.note), sum(p.price) FROM t JOIN read_parquet('*.parquet') p USING (id) WHERE t.n < 9";
    assert_eq!(session.rows(joined), ["7|9.00"]);
    assert_eq!(session.state("SELECT * FROM read_csv('t.parquet')"), "22P04");

    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let mut damaged = bytes.clone();
        let at = if random.bool() { bytes.len() - random.usize(1..1200) } else { random.usize(..bytes.len()) };
        damaged[at] = random.u8(..);
        fs::write(site.root.join("damaged.parquet"), &damaged).unwrap();
        assert_ne!(session.state("SELECT count(d) FROM read_parquet('damaged.parquet') d"), "XX000", "byte {at}");
    }
}

#[test]
fn nothing_outside_the_root_is_read() {
    let (site, mut session) = site(&[("a.csv", "word\nhello\n")]);
    symlink("../secret.csv", site.root.join("link.csv")).unwrap();
    symlink("..", site.root.join("up")).unwrap();
    symlink("../a.csv", site.root.join("logs/inside.csv")).unwrap();
    let beside = site.root.with_file_name("secret.csv").display().to_string();
    for path in [
        "../secret.csv",
        "../none.csv",
        "logs/../../secret.csv",
        &beside,
        "link.csv",
        "up/secret.csv",
        "up/none.csv",
        "*.csv",
    ] {
        assert_eq!(session.state(&format!("SELECT * FROM read_csv('{path}')")), "42501", "{path}");
    }
    assert_eq!(session.rows("SELECT * FROM read_csv('logs/inside.csv')"), ["hello"]);

    session.run("CREATE ROLE ann; SET ROLE ann");
    assert_eq!(session.state("SELECT * FROM read_csv('a.csv')"), "42501");
    session.run("RESET ROLE; GRANT pg_read_server_files TO ann; SET ROLE ann");
    assert_eq!(session.rows("SELECT * FROM read_csv('a.csv')"), ["hello"]);
    drop(site.server);

    let error = Server::start().connect().error("SELECT * FROM read_csv('a.csv')");
    assert!(error.code().code() == "42501" && error.hint().unwrap().contains("--file-root"));
    assert_fails(minuet().args(["serve", "--file-root"]).arg(site.root.join("a.csv")), "is not a directory");
}

#[test]
fn bad_files_and_arguments_get_clear_errors() {
    let (_site, mut session) = site(&[
        ("a.csv", "n\n1\n"),
        ("ragged.csv", "a,b\n1,2\n3\n4,5\n"),
        ("dates.csv", "d\n01/02/2024\n"),
        ("empty.csv", ""),
    ]);
    let refusals = [
        ("read_csv('none.csv')", "58P01"),
        ("read_csv('none*')", "58P01"),
        ("read_csv('logs')", "42809"),
        ("read_csv('empty.csv')", "22P04"),
        ("read_csv('ragged.csv')", "22P04"),
        ("read_csv('[a')", "22023"),
        ("read_csv(NULL)", "22004"),
        ("read_csv('a.csv', quote => '!')", "42883"),
        ("read_csv('a.csv', skip => -1)", "22023"),
        ("read_csv('a.csv') AS t (n int, m int)", "42804"),
        ("read_csv('a.csv') AS t (n uuid)", "22P02"),
        ("read_parquet('a.csv')", "58030"),
        ("read_parquet('a.csv', header => true)", "42883"),
    ];
    for (call, state) in refusals {
        assert_eq!(session.state(&format!("SELECT * FROM {call}")), state, "{call}");
    }
    assert_eq!(session.state("CREATE VIEW v AS SELECT * FROM read_csv('a.csv')"), "0A000");
    let hint = session.error("SELECT * FROM read_csv('dates.csv')").hint().map(str::to_owned);
    assert_eq!(hint.unwrap(), "Pass date_order => 'dmy' or date_order => 'mdy'.");
}
