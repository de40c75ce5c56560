//! `minuet import`, and COPY to Parquet. `clients/` has PostgreSQL and other writers of Parquet as sources.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use flate2::write::GzEncoder;
use tempfile::TempDir;

use crate::client::run_script;
use crate::process::{Server, assert_fails, minuet, project_path, succeed};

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

    /// The command that imports from the desk, which now has these files.
    fn import_from(&self, files: &[(&str, &[u8])], sources: &[&str]) -> Command {
        files.iter().for_each(|(name, bytes)| fs::write(self.1.path().join(name), bytes).unwrap());
        let mut command = minuet();
        command.current_dir(&self.1).args(["import", "--url", &self.0.url()]).args(sources);
        command
    }

    /// The types and the rows of `sales`, which is then dropped.
    fn take_sales(&self) -> Vec<String> {
        self.0.connect().rows(&format!("{TYPES}; TABLE sales; DROP TABLE sales"))
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

/// `clients/parquet_samples.py` writes them.
fn sample(name: &str) -> Vec<u8> {
    fs::read(project_path("tests/parquet").join(name).with_extension("parquet")).unwrap()
}

/// What the command, which must succeed, says on standard error.
#[track_caller]
fn remarks(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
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

#[test]
fn a_database_comes_with_its_code_partitions_and_policies() {
    let (source, target) = (Server::start(), Server::start());
    source.connect().run(
        "CREATE TYPE pair AS (a int, b text);
        CREATE TABLE events (id int, day date, PRIMARY KEY (id, day)) PARTITION BY RANGE (day);
        CREATE TABLE old_events PARTITION OF events FOR VALUES FROM (MINVALUE) TO ('2020-01-01');
        CREATE TABLE new_events PARTITION OF events DEFAULT;
        CREATE INDEX ON events (day);
        CREATE TABLE log (id int, owner name DEFAULT current_user);
        CREATE TABLE old_log (reason text) INHERITS (log);
        INSERT INTO old_log VALUES (0, 'nobody', 'gone');
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$
            BEGIN INSERT INTO log VALUES (NEW.id); RETURN NULL; END $$;
        CREATE TRIGGER noted AFTER INSERT ON events FOR EACH ROW EXECUTE FUNCTION note();
        INSERT INTO events VALUES (1, '2019-05-05'), (2, '2021-05-05');
        CREATE FUNCTION times(int, int) RETURNS int LANGUAGE sql STRICT RETURN $1 * $2;
        CREATE AGGREGATE product(int) (SFUNC = times, STYPE = int, INITCOND = '1');
        CREATE OPERATOR ## (FUNCTION = times, LEFTARG = int, RIGHTARG = int);
        ALTER TABLE log ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON log FOR SELECT USING (owner = current_user)",
    );
    succeed(minuet().args(["import", "--url", &target.url(), &source.url()]));
    for sql in [
        "INSERT INTO events VALUES (3, '2022-05-05') RETURNING tableoid::regclass",
        "SELECT tableoid::regclass, * FROM events ORDER BY id",
        "SELECT tableoid::regclass, * FROM log ORDER BY id",
        "SELECT product(id ## 2), (1, 'one')::pair FROM events",
        "SELECT indexdef FROM pg_indexes WHERE schemaname = 'public' ORDER BY 1",
        "SELECT tablename, policyname, cmd, qual, rowsecurity FROM pg_policies NATURAL JOIN pg_tables",
    ] {
        assert_eq!(target.connect().rows(sql), source.connect().rows(sql), "{sql}");
    }
}

#[test]
fn parquet_keeps_the_values_that_arrow_has_no_room_for() {
    let desk = Desk::new();
    let int96 = [
        "at timestamp without time zone, listed jsonb",
        r#"9999-12-31 23:59:59.999999|["9999-12-31T23:59:59.999999"]"#,
        r#"0001-01-01 00:00:00|["0001-01-01T00:00:00"]"#,
        r#"2024-03-25 01:02:03|["2024-03-25T01:02:03"]"#,
        "NULL|[null]",
    ];
    let arrow = [
        "floats jsonb, record jsonb, lookup jsonb, zoned timestamp with time zone, took interval, kind text, nothing text",
        concat!(
            r#"[1.5, "NaN", "Infinity", "-Infinity", null]|{"x": "NaN", "raw": "00ff", "price": 12345678901234567890.12}|"#,
            r#"{"1": "a", "2": null}|1850-01-01 00:00:00+00|-4800000:00:00.000001|a|NULL"#
        ),
    ];
    let rest = r#"["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"]|{"doc": {"a": 1}}"#;
    let duckdb = [
        "span interval, spans jsonb, day date, moment timestamp without time zone, ids jsonb, record jsonb",
        &format!(r#"1 year 2 mons 3 days 00:00:04.005|["P14M3DT4.005S"]|0044-03-15 BC|0044-03-15 00:00:00 BC|{rest}"#),
        &format!(r#"800:00:00|["P0M0DT2880000S"]|infinity|infinity|{rest}"#),
        &format!("NULL|[null]|12345-01-02|12345-01-02 00:00:00|{rest}"),
    ];
    for (name, expected) in [("int96", &int96[..]), ("arrow", &arrow), ("duckdb", &duckdb)] {
        succeed(&mut desk.import(sample(name)));
        assert_eq!(desk.take_sales(), expected);
    }
}

#[test]
fn a_parquet_page_with_a_bad_checksum_is_refused() {
    let (desk, mut bytes) = (Desk::new(), sample("checksum"));
    succeed(&mut desk.import(&bytes));
    assert_eq!(desk.take_sales(), ["word text", "checksummed"]);
    let at = bytes.windows(11).position(|window| window == b"checksummed").unwrap();
    bytes[at] = b'C';
    assert_fails(&mut desk.import(&bytes), "checksum");
    assert_eq!(desk.0.connect().rows(TABLES), [""; 0]);
}

#[test]
fn json_loads_alike_as_lines_or_as_an_array() {
    let first = r#"{"id": 1, "Unit price": 12345678901234567890.10, "name": "Zo\u00eb, \"Z\"", "tags": ["a", 1e2], "on": "2024-03-25", "zip": "01234"}"#;
    let second = r#"{"zip": "5", "name": null, "id": 2, "Unit price": -7, "ok": true, "on": "2024-01-02", "tags": {}}"#;
    let lines = format!("{first}\n{second}\n");
    let utf16 =
        format!("\u{feff}{}", lines.replace('\n', "\r\n\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let array = format!("\u{feff}[\n  {},\n  {second}\n]", first.replace(", \"", ",\n    \""));
    let desk = Desk::new();
    for bytes in [lines.into_bytes(), utf16, array.into_bytes()] {
        succeed(&mut desk.import(bytes));
        let expected = [
            "id bigint, unit_price numeric, name text, tags jsonb, on date, zip text, ok boolean",
            r#"1|12345678901234567890.10|Zoë, "Z"|["a", 100]|2024-03-25|01234|NULL"#,
            "2|-7|NULL|{}|2024-01-02|5|t",
        ];
        assert_eq!(desk.take_sales(), expected);
    }

    let mixed = "{\"a\": 1, \"b\": \"$1,527.55\"}\n{\"a\": \"1\", \"b\": 2}\n";
    assert!(remarks(desk.import(mixed).args(["--type", "b=numeric"])).contains("Column a is jsonb"));
    succeed(desk.import("{\"a\": \"x\"}").arg("--append"));
    assert_eq!(desk.take_sales(), ["a jsonb, b numeric", "1|1527.55", "\"1\"|2", "\"x\"|NULL"]);

    // Longer than a buffer, whose end then falls at every kind of place in a record.
    for padding in 0..4 {
        let long = format!("{}{}", " ".repeat((1 << 20) - 8 - padding), "{\"n\": -1.5e1}\n".repeat(2));
        succeed(&mut desk.import_from(&[("sales.jsonl", long.as_bytes())], &["sales.jsonl"]));
        assert_eq!(desk.take_sales(), ["n numeric", "-15", "-15"]);
    }
}

#[test]
fn what_is_not_csv_is_never_loaded_as_csv() {
    let desk = Desk::new();
    for (bytes, reason) in [
        (&b"{\"a\": 1}\n{\"a\": 2\n{\"a\": 3}\n"[..], "line 2 cannot be read: its object is not valid JSON"),
        (b"{\"a\": 1}\n\n{\"a\": 1, \"a\": 2}\n", "line 3 cannot be read: its object has the key \"a\" twice"),
        (b"{\"a\": \"\xff\"}\n", "line 1 cannot be read: it is not UTF-8"),
        (b"[{\"a\": 1},\n", "line 2 cannot be read: a JSON object must start there"),
        (b"# exported\n{\"a\": 1}\n", "line 1 cannot be read: a JSON object must start there"),
        (b"[1, 2]\n[3, 4]\n", "a JSON object must start there"),
        (b"<?xml version=\"1.0\"?>\n<a>1,2</a>\n", "it is XML or HTML"),
        (b"BZh91AY&SY,a\n", "compressed by bzip2"),
        (&gzip(b"a,b\n1,2\n3,4\n")[..20], "could not read"),
    ] {
        assert_fails(&mut desk.import(bytes), reason);
    }
    assert_eq!(desk.0.connect().rows(TABLES), [""; 0]);
    succeed(&mut desk.import("[id],[name]\n1,a\n"));
    assert_eq!(desk.take_sales(), ["id bigint, name text", "1|a"]);
}

#[test]
fn every_format_can_be_compressed_or_piped_in() {
    let desk = Desk::new();
    for plain in [&b"word\nchecksummed\n"[..], b"{\"word\": \"checksummed\"}\n", &sample("checksum")] {
        // As `cat a.gz b.gz` makes it.
        let packed = [gzip(&plain[..7]), gzip(&plain[7..])].concat();
        succeed(&mut desk.import_from(&[("Sales.data.gz", &packed)], &["Sales.data.gz"]));
        assert_eq!(desk.take_sales(), ["word text", "checksummed"]);
        for (bytes, source) in [(plain, "-"), (&packed, "-"), (plain, "/dev/stdin")] {
            let mut command = desk.import_from(&[], &[source, "--table", "sales"]);
            let mut running =
                command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
            running.stdin.take().unwrap().write_all(bytes).unwrap();
            assert!(running.wait().unwrap().success());
            assert_eq!(desk.take_sales(), ["word text", "checksummed"]);
        }
    }
}

#[test]
fn several_files_fill_one_table_or_none() {
    let (desk, packed) = (Desk::new(), gzip(b"n;id\n2.5;2\n"));
    let files = [("a1.csv", &b"id,n\n1,1\n"[..]), ("a2.csv.gz", &packed), ("a3.csv", b""), ("b.csv", b"id,m\n3,3\n")];
    assert_fails(&mut desk.import_from(&files, &["a*"]), "--table");
    let import = |sources: &[&str]| desk.import_from(&[], &[sources, &["--table", "sales"]].concat());
    for sources in [&["a*"][..], &["a1.csv", "a2.csv.gz"]] {
        succeed(&mut import(sources));
        assert_eq!(desk.take_sales(), ["id bigint, n numeric", "1|1", "2|2.5"]);
    }
    let (checksum, int96) = (sample("checksum"), sample("int96"));
    let more =
        [("c.csv", &b"id,n\n4\n"[..]), ("d.json", b"{\"id\": 5}"), ("p1", &checksum), ("p2", &checksum), ("q", &int96)];
    desk.import_from(&more, &[]);
    for (sources, reason) in [
        (["a*", "b.csv"], "b.csv has other columns than a1.csv"),
        (["a*", "c.csv"], "line 2 of c.csv cannot be read"),
        (["a*", "d.json"], "different formats"),
        (["a*", "a1.csv"], "given twice"),
        (["a*", "z*"], "no file matches z*"),
        (["p?", "q"], "q has other columns than p1"),
    ] {
        assert_fails(&mut import(&sources), reason);
    }
    assert_eq!(succeed(&mut import(&["p?"])), "Imported 2 rows into sales.\n");
}

#[test]
fn amounts_stay_text_with_a_remark_until_a_type_reads_them() {
    let desk = Desk::new();
    let file = |values: &[&str]| {
        format!("id;price\n{}", values.iter().map(|value| format!("1;{value}\n")).collect::<String>())
    };
    for (values, expected) in [
        (&["$1,527.55", "($3.00)", "-$.50", "7", "N/A"][..], &["1527.55", "-3.00", "-0.50", "7", "NULL"][..]),
        (&["1.527,55 €", "-3 €"], &["1527.55", "-3"]),
        (&["CHF 1'527.55"], &["1527.55"]),
        (&["12.5%", "-3 %"], &["12.5", "-3"]),
    ] {
        assert!(remarks(&mut desk.import(file(values))).contains("--type price=numeric"), "{values:?}");
        assert_eq!(desk.take_sales()[..2], ["id bigint, price text".to_owned(), format!("1|{}", values[0])]);
        succeed(desk.import(file(values)).args(["--type", "price=decimal"]));
        succeed(desk.import(file(values)).arg("--append"));
        assert_eq!(desk.0.connect().rows("SELECT price FROM sales; DROP TABLE sales"), expected.repeat(2));
    }
    for (values, reason) in [
        (["$1,527", "$3"], "line 2, column price: \"$1,527\" may have a decimal mark"),
        (["$1", "€1"], "line 3, column price: \"€1\" has another unit"),
        (["$1", "$5M"], "line 3, column price: \"$5M\" is no number"),
        (["50%", "0.5"], "has another unit"),
    ] {
        assert_fails(desk.import(file(&values)).args(["--type", "price=numeric(10,2)"]), reason);
    }
    succeed(desk.import(file(&["$1,527"])).args(["--type", "price=int", "--decimal-mark", "point"]));
    assert_eq!(desk.take_sales(), ["id bigint, price integer", "1|1527"]);
    succeed(desk.import(file(&["01/02/24"])).args(["--type", "price=date", "--date-order", "dmy"]));
    assert_eq!(desk.take_sales(), ["id bigint, price date", "1|2024-02-01"]);
    assert!(remarks(&mut desk.import(file(&["1", "2", "3", "4", "a", "b", "c"]))).contains("line 6 has \"a\""));
    desk.take_sales();
    assert!(remarks(&mut desk.import("name,n\na,1\nb,2\nTotal,3\n")).contains("on line 4, looks like totals"));
}
