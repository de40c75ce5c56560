//! `minuet import`, and COPY to Parquet. `clients/` has PostgreSQL and other writers of Parquet as sources.

use std::fs;
use std::io::Read;
use std::process::Command;

use tempfile::TempDir;

use crate::client::run_script;
use crate::process::{Server, assert_fails, minuet, succeed};

const TYPES: &str = "SELECT string_agg(column_name || ' ' || data_type, ', ' ORDER BY ordinal_position)
    FROM information_schema.columns WHERE table_name = 'sales' AND table_schema = 'public'";
const TABLES: &str = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'";

struct Desk(Server, TempDir);

impl Desk {
    fn new() -> Desk {
        Desk(Server::start(), TempDir::new().unwrap())
    }

    /// The command that imports a file with these bytes as the table `sales`.
    fn import(&self, bytes: impl AsRef<[u8]>) -> Command {
        let (file, mut command) = (self.1.path().join("Sales.csv"), minuet());
        fs::write(&file, bytes).unwrap();
        command.args(["import", "--url", &self.0.url()]).arg(file);
        command
    }
}

#[test]
fn a_file_loads_alike_however_it_was_saved() {
    let clean = "Name,Unit price,Sold on,Zip\nZoë,1234.50,2024-03-25,01234\n\"a, b\",-7.25,2024-01-02,\n";
    let utf16: Vec<u8> =
        format!("\u{feff}{}", clean.replace("\n", "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let spellings: [&[u8]; 8] = [
        clean.as_bytes(),
        &utf16,
        b"Name;Unit price;Sold on;Zip\rZo\xeb;1.234,50;25.03.2024;01234\ra, b;-7,25;02.01.2024;\r",
        "\u{feff}Sales, first quarter\n\nName\tUnit price\tSold on\tZip\nZoë\t1,234.50\t3/25/2024\t01234\na, b\t(7.25)\t1/2/2024\t".as_bytes(),
        "sep=|\nName|Unit price|Sold on|Zip|\nZoë|1 234.50|25/03/2024|01234|\n\n||||\na, b|\u{2212}7.25|02/01/2024||\n".as_bytes(),
        "Report,,,\n,,,\nName,Unit price,Sold on,Zip\nZoë,\"1,234.50\",25-Mar-2024,01234\n\"a, b\",-7.25,\"January 2, 2024\",\n".as_bytes(),
        "\"Name\",\"Unit price\",\"Sold on\",\"Zip\"\n\"Zoë\",\"1234.50\",\"2024/03/25\",\"01234\"\n\"a, b\",\"-7.25\",\"2024/01/02\",\"\"".as_bytes(),
        "Name, Unit price, Sold on, Zip\nZoë, 1234.50, 2024-03-25, 01234\n\"a, b\", -7.25, 2024-01-02, \n".as_bytes(),
    ];
    let desk = Desk::new();
    let mut session = desk.0.connect();
    for bytes in spellings {
        let shown = String::from_utf8_lossy(bytes);
        assert_eq!(succeed(&mut desk.import(bytes)), "Imported 2 rows into sales.\n");
        assert_eq!(session.rows(TYPES), ["name text, unit_price numeric, sold_on date, zip text"], "{shown}");
        let rows = session.rows("TABLE sales; DROP TABLE sales");
        assert_eq!(rows, ["Zoë|1234.50|2024-03-25|01234", "a, b|-7.25|2024-01-02|NULL"], "{shown}");
    }
}

#[test]
fn what_could_be_misread_is_refused_until_an_option_settles_it() {
    let desk = Desk::new();
    let mut session = desk.0.connect();
    for (text, reason, options, expected) in [
        (
            "d,n\n01/02/2024,1\n",
            "line 2, column d: \"01/02/2024\" may have its day",
            ["--date-order", "dmy"],
            "2024-02-01|1",
        ),
        ("a;n\nx;1,234\n", "line 2, column n: \"1,234\" may have a decimal", ["--decimal-mark", "comma"], "x|1.234"),
        ("1,2\n3,4\n", "the first row looks like data", ["--header", "false"], "1|2"),
        ("a,n\nx,?\nx,1\nx,2\n", "line 2, column n: \"?\" is no bigint", ["--null", "?"], "x|NULL"),
        ("a,n\nx,?\nx,1\nx,2\n", "--type n=text", ["--type", "n=text"], "x|?"),
    ] {
        assert_fails(&mut desk.import(text), reason);
        assert_eq!(session.rows(TABLES), [""; 0]);
        succeed(desk.import(text).args(options));
        assert_eq!(session.rows("TABLE sales; DROP TABLE sales")[0], expected);
    }
}

#[test]
fn a_bad_file_names_its_line_and_leaves_no_table() {
    let desk = Desk::new();
    for (bytes, reason) in [
        (&b"a,b\n1,2\n3\n5,6\n"[..], "line 3 cannot be read: it has 1 values"),
        (b"a,b\n1,2\n3,\"x\n5,6\n", "line 3 cannot be read: a quote opens"),
        (b"a,b\n\xc3\xa9,2\n\xff,3\n", "line 3 cannot be read: it is not UTF-8"),
        (b"", "is empty"),
        (b"PK\x03\x04", "Save it as CSV"),
        (b"PAR1 and no more", "could not read"),
    ] {
        assert_fails(&mut desk.import(bytes), reason);
    }
    assert_fails(desk.import("a,b\nx,y\n").args(["--type", "b=int"]), "invalid input syntax for type integer");
    assert_eq!(desk.0.connect().rows(TABLES), [""; 0]);
}

#[test]
fn appending_is_all_or_nothing_and_names_stay_text() {
    let desk = Desk::new();
    let mut session = desk.0.connect();
    session.run("CREATE TABLE sales (id int PRIMARY KEY, \"Note\" text); CREATE BRANCH b");
    assert_fails(&mut desk.import("note,id\nx,1\n"), "--append adds to it");
    succeed(desk.import("note,id\n007,1\n\"a\\b\tc\n'd\",2\n").args(["--append", "--table", "b.sales"]));
    assert_fails(desk.import("id\n3\n1\n").args(["--append", "--table", "b.sales"]), "duplicate key");
    assert_eq!(session.rows("TABLE b.sales UNION ALL TABLE sales"), ["1|007", "2|a\\b\tc\n'd"]);
    succeed(desk.import("\"x\"\" int); DROP TABLE sales; --\",select\na,1\n").args(["--table", "\"a;b\""]));
    assert_eq!(
        session.rows("SELECT x_int_drop_table_sales, \"select\", (SELECT count(*) FROM sales) FROM \"a;b\""),
        ["a|1|0"]
    );
}

#[test]
fn a_snapshot_goes_to_parquet_and_back() {
    let desk = Desk::new();
    let mut session = desk.0.connect();
    session.run(
        "CREATE TABLE t AS SELECT n % 2 = 0 AS a, n::int2 AS b, n AS c, n * 9999999999 AS d, n::real / 4 AS e, n / 7::float8 AS f,
            (n / -3.0)::numeric(30, 4) AS g, date '1969-12-30' + n AS h, time '01:02:03.5' AS i, timestamp '1950-01-01' + n * interval '1.5 s' AS j,
            now() AS k, gen_random_uuid() AS l, decode(md5(n::text), 'hex') AS m, jsonb_build_array(n) AS o, repeat('é', n % 5) AS p
         FROM (SELECT generate_series(1, 3000)) s (n);
         INSERT INTO t DEFAULT VALUES; CREATE SNAPSHOT s; DELETE FROM t",
    );
    let mut file = Vec::new();
    session.0.copy_out("COPY s.t TO STDOUT (FORMAT parquet)").unwrap().read_to_end(&mut file).unwrap();
    succeed(&mut desk.import(file));
    assert_eq!(session.rows("TABLE sales"), session.rows("TABLE s.t"));
    assert_eq!(session.rows(TYPES), session.rows(&TYPES.replace("sales", "t")));
    let infinite =
        session.0.copy_out("COPY (SELECT date 'infinity') TO STDOUT (FORMAT parquet)").map(std::io::read_to_string);
    assert!(format!("{infinite:?}").contains("Parquet cannot hold the value infinity"));
    assert_eq!(session.state("COPY t TO STDOUT (FORMAT parquet, HEADER)"), "42601");
    assert_eq!(session.state("COPY t FROM STDIN (FORMAT parquet)"), "0A000");
}

#[test]
fn a_database_comes_with_its_constraints_and_sequences() {
    let (source, target) = (Server::start(), Server::start());
    let Some(_) = run_script(&source, "sql/every_object.sql") else { return };
    let import = || {
        let mut command = minuet();
        command.args(["import", "--url", &target.url(), &source.url()]);
        command
    };
    succeed(&mut import());
    assert_fails(&mut import(), "already exists");
    for sql in [
        "SELECT * FROM visitors ORDER BY 1",
        "SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint ORDER BY 1",
        "SELECT indexdef FROM pg_indexes WHERE schemaname !~ '^pg_' ORDER BY 1",
        "INSERT INTO person (full_name) VALUES ('Cy') RETURNING id, twice",
    ] {
        assert_eq!(target.connect().rows(sql), source.connect().rows(sql), "{sql}");
    }
}
