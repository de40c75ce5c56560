//! Formats that others rely on: the disk's, the protocol's, and the names of types.

use minuet_types::*;

fn hex_of(write: impl FnOnce(&mut Vec<u8>)) -> String {
    let mut bytes = Vec::new();
    write(&mut bytes);
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse(name: &str, text: &str) -> (Type, Value) {
    let ty = Type::parse_name(name).unwrap();
    (ty, parse_text(text, ty, &Env::default()).unwrap())
}

/// Existing databases hold these bytes: add lines, but never change one.
#[test]
fn rows_and_keys_keep_their_disk_format() {
    for (name, text, row, key) in [
        ("bool", "f", "10", "80"),
        ("bool", "t", "1101", "8101"),
        ("int8", "0", "20", "80"),
        ("int8", "128", "228000", "8180"),
        ("int8", "-1", "21ff", "7f"),
        ("int8", "-257", "22fffe", "7dfeff"),
        ("float8", "1.5", "38000000000000f83f", "40bff8000000000000"),
        ("numeric", "0.00", "4102", "12"),
        ("numeric", "12.50", "4302e204", "1381020d3300"),
        ("numeric", "-0.05", "4202fb", "1180ccff"),
        ("numeric", "NaN", "d34e614e", "15"),
        ("text", "ab", "526162", "40616200"),
        ("text", "aaaaaaaaaaaaaaa", "5f0f616161616161616161616161616161", "4061616161616161616161616161616100"),
        ("char(2)", "a", "626120", "406100"),
        ("bytea", "\\x000102", "73000102", "40010101020200"),
        ("date", "2000-01-03", "8102", "8102"),
        ("time", "00:00:01", "9340420f", "830f4240"),
        ("timestamptz", "1999-12-31 23:59:59", "a3c0bdf0", "7cf0bdc0"),
        ("interval", "1 mon -30 days 0.000002", "b6210121e22102", "8102"),
        (
            "uuid",
            "00000000-0000-0000-0000-000000000001",
            "cf1000000000000000000000000000000001",
            "4000000000000000000000000000000001",
        ),
        ("jsonb", "{\"a\":[]}", "e97b2261223a205b5d7d", "2581014061002480"),
        ("int4[]", "{7,NULL}", "fa00210121012102210700", "408107fe00810181028101"),
    ] {
        let (ty, value) = parse(name, text);
        assert_eq!(hex_of(|out| stored::encode(&value, out)), row, "{text}");
        assert_eq!(hex_of(|out| stored::encode_key(&value, ty, false, false, out)), key, "{text}");
    }
    let record = Value::Record([(Type::INT4, Value::Int(1))].into());
    assert_eq!(hex_of(|out| stored::encode(&record, out)), "f50121172101");
    assert_eq!(hex_of(|out| stored::encode(&Value::Null, out)), "00");
    assert_eq!(hex_of(|out| stored::encode_key(&Value::Int(1), Type::INT4, true, false, out)), "7efe");
    assert_eq!(hex_of(|out| stored::encode_key(&Value::Null, Type::INT4, true, true, out)), "00");
    assert_eq!(hex_of(|out| stored::encode_key(&Value::Null, Type::INT4, true, false, out)), "fe");
}

#[test]
fn binary_forms_are_those_of_postgresqls_send_functions() {
    for (name, text, expected) in [
        ("int2", "-2", "fffe"),
        ("oid", "4000000000", "ee6b2800"),
        ("float4", "1.5", "3fc00000"),
        ("numeric", "0.00", "0000000000000002"),
        ("numeric", "-12345.678", "0003000140000003000109291a7c"),
        ("numeric", "0.00001", "0001fffe0000000503e8"),
        ("numeric", "100000000", "00010002000000000001"),
        ("date", "1999-12-31", "ffffffff"),
        ("timestamp", "2024-02-29 12:00", "0002b582c4781000"),
        ("interval", "1 mon 2 days 3 s", "00000000002dc6c00000000200000001"),
        ("jsonb", "[1]", "015b315d"),
        ("int2[]", "{1,NULL}", "0000000100000001000000150000000200000001000000020001ffffffff"),
    ] {
        let (ty, value) = parse(name, text);
        assert_eq!(hex_of(|out| write_binary(&value, ty, out)), expected, "{text}");
    }
}

#[test]
fn type_names_are_read_in_any_spelling() {
    for (spelling, formatted) in [
        ("INT", "integer"),
        ("DOUBLE PRECISION", "double precision"),
        ("FLOAT(24)", "real"),
        ("DECIMAL(15,2)", "numeric(15,2)"),
        ("CHAR", "character(1)"),
        ("\"char\"", "\"char\""),
        ("CHARACTER VARYING(10)[]", "character varying(10)[]"),
        ("INT[3][]", "integer[]"),
        ("INT ARRAY", "integer[]"),
        ("TIMESTAMP(3) WITH TIME ZONE", "timestamp(3) with time zone"),
        ("TIMESTAMPTZ(0)", "timestamp(0) with time zone"),
        ("INTERVAL YEAR TO MONTH", "interval year to month"),
        ("INTERVAL DAY TO SECOND(2)", "interval day to second(2)"),
        ("pg_catalog.regclass", "regclass"),
    ] {
        assert_eq!(Type::parse_name(spelling).unwrap().format(), formatted);
    }
}

#[test]
fn a_type_is_stored_as_its_base_and_its_modifier() {
    let (ty, stored) =
        (Type::parse_name("varchar(3)[]").unwrap(), r#"{"base":"Varchar","is_array":true,"modifier":7}"#);
    assert_eq!(serde_json::to_string(&ty).unwrap(), stored.replace('}', r#","collation":null}"#));
    assert_eq!(serde_json::from_str::<Type>(stored).unwrap(), ty);
}
