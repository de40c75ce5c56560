//! Seeded values of every type, dense in ties and in the extremes.

use fastrand::Rng;
use minuet_types::*;

fn integer(rng: &mut Rng) -> i64 {
    match rng.u8(..8) {
        0 => [i64::MIN, i64::MAX, i32::MIN.into(), i32::MAX.into()][rng.usize(..4)],
        1..4 => rng.i64(-3..12),
        _ => rng.i64(..) >> rng.u8(..64),
    }
}

fn one_of(rng: &mut Rng, choices: &[&str]) -> String {
    choices[rng.usize(..choices.len())].to_owned()
}

fn numeric(rng: &mut Rng) -> String {
    match rng.u8(..8) {
        0 => one_of(
            rng,
            &["NaN", "Infinity", "-Infinity", "0", "0.00", "1e-300", "-170141183460469231731687303715884105728"],
        ),
        1 => format!("{}{}e{}", rng.i128(..), rng.u16(..), rng.i8(-50..5)),
        2 => format!("{}e{}", rng.i128(..) >> rng.u8(..128), rng.i8(-9..1)),
        _ => format!("{}{}e{}", integer(rng), "0".repeat(rng.usize(..3)), rng.i8(-5..3)),
    }
}

fn json(rng: &mut Rng, depth: u8) -> String {
    let count = rng.usize(..3);
    match rng.u8(..if depth == 0 { 1 } else { 3 }) {
        0 => one_of(rng, &["null", "true", "false", "1", "1.0", "-2.5", "\"\"", "\"a\"", "\"é\\n\""]),
        1 => format!("[{}]", (0..count).map(|_| json(rng, depth - 1)).collect::<Vec<_>>().join(",")),
        _ => {
            let members =
                (0..count).map(|_| format!("\"{}\":{}", one_of(rng, &["a", "b", "aa"]), json(rng, depth - 1)));
            format!("{{{}}}", members.collect::<Vec<_>>().join(","))
        }
    }
}

/// Short text made of pieces that parsers give a meaning to.
pub fn text(rng: &mut Rng) -> String {
    const PIECES: &[&str] = &[
        "a",
        "é",
        " ",
        "\u{1}",
        "\u{2}",
        "\"",
        "\\",
        ",",
        "{",
        "}",
        "[",
        "]",
        "(",
        ")",
        "-",
        "+",
        ":",
        ".",
        "/",
        "%",
        "_",
        "$",
        "0",
        "1",
        "12",
        "2024",
        "99999999999999999999",
        "NULL",
        "e",
        "t",
        "p",
        "s",
        "day",
        "jan",
        "pm",
        "YYYY",
        "MM",
        "TZH",
        "9",
    ];
    const WORDS: &[&str] =
        &["year", "week", "hour", "epoch", "julian", "century", "hex", "UTC", "Asia/Tokyo", "g", "HH:MI:SS"];
    if rng.u8(..5) == 0 { one_of(rng, WORDS) } else { (0..rng.usize(..7)).map(|_| one_of(rng, PIECES)).collect() }
}

fn array(rng: &mut Rng, element: Type) -> Value {
    let mut dimension = || Dimension { lower: [1, 1, 0, -3][rng.usize(..4)], length: rng.usize(..3) };
    let dimensions = [dimension(), dimension()][..rng.usize(1..3)].to_vec();
    let count = dimensions.iter().map(|dimension| dimension.length).product();
    let values = (0..count).map(|_| if rng.u8(..5) == 0 { Value::Null } else { value(rng, element) }).collect();
    Array::new(dimensions, values).unwrap().into()
}

fn list(rng: &mut Rng, counts: std::ops::Range<usize>, separator: &str, item: impl Fn(&mut Rng) -> String) -> String {
    (0..rng.usize(counts)).map(|_| item(rng)).collect::<Vec<_>>().join(separator)
}

/// `bounds` ascend.
fn range(rng: &mut Rng, bounds: &[&str]) -> String {
    let lower = rng.usize(..bounds.len());
    let [lower, upper] =
        [lower, rng.usize(lower..bounds.len())].map(|at| if rng.u8(..5) == 0 { "" } else { bounds[at] });
    format!("{}{lower},{upper}{}", one_of(rng, &["[", "("]), one_of(rng, &["]", ")"]))
}

fn bounds_of(base: Base) -> &'static [&'static str] {
    match base {
        Base::Int4Range | Base::Int8Range | Base::Int4Multirange | Base::Int8Multirange => {
            &["-7", "0", "1", "2", "900"]
        }
        Base::NumRange | Base::NumMultirange => &["-1.5", "0", "1", "1.0", "1e30", "NaN"],
        _ => &["-infinity", "1999-12-31", "2000-01-01", "2024-02-29", "infinity"],
    }
}

fn points(rng: &mut Rng, counts: std::ops::Range<usize>) -> String {
    let coordinate = |rng: &mut Rng| one_of(rng, &["0", "1", "-2.5", "1e-7", "1e300"]);
    list(rng, counts, ",", |rng| format!("({},{})", coordinate(rng), coordinate(rng)))
}

/// A tree of `infixes` and negations over `leaves`.
fn formula(rng: &mut Rng, leaves: &[&str], infixes: &[&str], depth: u8) -> String {
    let operand = |rng: &mut Rng| formula(rng, leaves, infixes, depth - 1);
    match rng.u8(..if depth == 0 { 1 } else { 4 }) {
        0 => one_of(rng, leaves),
        1 => format!("!({})", operand(rng)),
        _ => format!("({} {} {})", operand(rng), one_of(rng, infixes), operand(rng)),
    }
}

fn json_path(rng: &mut Rng) -> String {
    let steps = [".a", ".*", "[*]", "[0 to last]", ".**{1}", ".size()", ".keyvalue()", " ? (@ > 1 || exists(@.b))"];
    let path = list(rng, 0..4, "", |rng| one_of(rng, &steps));
    format!(
        "{}${path}{}",
        one_of(rng, &["", "strict ", "-"]),
        one_of(rng, &["", " + 1", " == \"é\"", " like_regex \"a\""])
    )
}

/// An enum with these labels, whose oids follow their ranks.
pub fn mood(labels: &[(f32, &str)]) -> Type {
    let labels = labels.iter().map(|&(rank, text)| Label { oid: rank.to_bits(), rank, text: text.into() }).collect();
    Type::enumerated(Enumeration { oid: 20_000, array_oid: 20_001, name: "mood".into(), labels }).unwrap()
}

pub const MOODS: &[(f32, &str)] = &[(1.0, "sad"), (1.5, "so so"), (2.0, "glad")];

/// The built-in types, those of the extensions, an enum and its array.
pub fn types() -> impl Iterator<Item = Type> {
    Type::with_extensions().chain([mood(MOODS), mood(MOODS).array()])
}

/// A value that is not null.
pub fn value(rng: &mut Rng, ty: Type) -> Value {
    const DAY: i64 = 86_400_000_000;
    let parse = |text: &str| parse_text(text, ty, &Env::default()).unwrap();
    let int = integer(rng);
    match ty.base {
        _ if ty.is_array => array(rng, Type::of(ty.base)),
        Base::Bool => rng.bool().into(),
        Base::Int2 => Value::Int(int.clamp(i16::MIN.into(), i16::MAX.into())),
        Base::Int4 => Value::Int(int.clamp(i32::MIN.into(), i32::MAX.into())),
        Base::Int8 => int.into(),
        Base::Float4 | Base::Float8 if rng.u8(..4) == 0 => {
            parse(&one_of(rng, &["NaN", "inf", "-inf", "-0", "1e-40", "3e38"]))
        }
        Base::Float4 | Base::Float8 => parse(&format!("{int}e{}", rng.i8(-3..2))),
        Base::Numeric => parse(&numeric(rng)),
        Base::Bytea => (0..rng.usize(..5)).map(|_| [0, 1, 2, 255][rng.usize(..4)]).collect::<Vec<u8>>().into(),
        Base::Date if int == i64::MIN || int == i64::MAX => Value::Date((int >> 32) as i32),
        Base::Date => Value::Date(int.clamp(-2_451_545, 2_145_031_948) as i32),
        Base::Time => Value::Time(int.clamp(0, DAY)),
        Base::Timestamp | Base::Timestamptz if int == i64::MIN || int == i64::MAX => Value::Timestamp(int),
        Base::Timestamp | Base::Timestamptz => Value::Timestamp(int.clamp(-2_451_544 * DAY, 106_751_982 * DAY)),
        Base::Interval => Interval { months: integer(rng) as i32, days: integer(rng) as i32, micros: int }.into(),
        Base::Uuid => Value::Uuid(i128::from(int).to_be_bytes()),
        Base::Json | Base::Jsonb => parse(&json(rng, 2)),
        Base::Int2Vector | Base::OidVector => parse(&one_of(rng, &["", "1", "1 2"])),
        Base::Record => Value::Record([Type::INT2, Type::TEXT].map(|ty| (ty, value(rng, ty))).into()),
        Base::Enum(_) => parse(&one_of(rng, &["sad", "so so", "glad"])),
        Base::Timetz => Value::Timetz(int.clamp(0, DAY), rng.i32(-3..3) * 1800),
        Base::Inet => {
            parse(&one_of(rng, &["10.0.0.1", "10.0.0.1/8", "10.0.0.0/9", "9.0.0.0/0", "::1", "::1.2.3.4/64"]))
        }
        Base::Cidr => parse(&one_of(rng, &["10", "10.0/9", "10.1.2.3", "::/0", "2001:db8::/32"])),
        Base::Bit | Base::Varbit => parse(&(0..rng.usize(..12)).map(|_| one_of(rng, &["0", "1"])).collect::<String>()),
        Base::Point => parse(&format!("({int},{})", one_of(rng, &["0.1", "-0", "NaN", "1e300"]))),
        Base::Aclitem => parse(&one_of(rng, &["=r/ann", "bob=w*a/ann"])),
        Base::Tid => Value::Int(int & 0xffff_ffff_ffff),
        Base::PgLsn => int.into(),
        Base::Xid | Base::Cid => (int as u32).into(),
        Base::Xid8 | Base::Money => int.into(),
        Base::PgSnapshot | Base::TxidSnapshot => parse(&one_of(rng, &["1:1:", "10:20:10,14,15"])),
        Base::Macaddr => parse(&format!("{:012x}", int & 0xffff_ffff_ffff)),
        Base::Macaddr8 => parse(&format!("{int:016x}")),
        Base::Xml => parse(&one_of(rng, &["", "é", "<a/>", "<a b=\"1\">x &amp; y</a><!--c-->"])),
        Base::Line => parse(&one_of(rng, &["{1,-1,0}", "{0,1,2.5}", "{1e300,0,1}"])),
        Base::Lseg | Base::Box => parse(&points(rng, 2..3)),
        Base::Path if rng.bool() => parse(&format!("[{}]", points(rng, 1..5))),
        Base::Path | Base::Polygon => parse(&format!("({})", points(rng, 1..5))),
        Base::Circle => parse(&format!("<{},{}>", points(rng, 1..2), rng.u8(..3))),
        Base::Tsvector => {
            parse(&list(rng, 0..4, " ", |rng| one_of(rng, &["a", "a:1", "ab:2A,3", "'é b':16383C", "b:2"])))
        }
        Base::Tsquery => parse(&formula(rng, &["a", "ab:*", "b:AC", "'é b'"], &["&", "|", "<->", "<2>"], 2)),
        Base::Jsonpath => parse(&json_path(rng)),
        Base::Int4Range | Base::Int8Range | Base::NumRange | Base::TsRange | Base::TstzRange | Base::DateRange => {
            parse(&range(rng, bounds_of(ty.base)))
        }
        _ if ty.category() == 'R' => {
            parse(&format!("{{{}}}", list(rng, 0..4, ",", |rng| range(rng, bounds_of(ty.base)))))
        }
        Base::Citext => parse(&one_of(rng, &["", "a", "A", "aB", "é", "É"])),
        Base::Hstore => parse(&list(rng, 0..4, ",", |rng| one_of(rng, &["a=>1", "a=>NULL", "bb=>\"\"", "\"é \"=>x"]))),
        Base::Ltree => parse(&list(rng, 0..4, ".", |rng| one_of(rng, &["a", "ab", "B_1", "é"]))),
        Base::Lquery => {
            parse(&list(rng, 1..4, ".", |rng| one_of(rng, &["a", "*", "*{1,2}", "!a|ab", "b@*", "B%{,2}"])))
        }
        Base::Ltxtquery => parse(&formula(rng, &["a", "b@*", "B%"], &["&", "|"], 2)),
        Base::Vector | Base::Halfvec => {
            parse(&format!("[{}]", list(rng, 1..4, ",", |rng| one_of(rng, &["0", "1", "-2.5", "6e4"]))))
        }
        Base::Sparsevec => parse(&one_of(rng, &["{}/1", "{1:1}/3", "{2:-2.5,3:1}/3", "{1:-1}/2"])),
        _ if ty.category() == 'N' => (int as u32).into(),
        _ => parse(&text(rng)),
    }
}
