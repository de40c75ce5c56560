//! Expressions give the type, value or error that PostgreSQL 15 gave. `record.py` fills in the answers.

use crate::expression::answer;

fn check(cases: &str) {
    let cases = cases.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let mismatches: Vec<_> = cases
        .map(|line| line.split_once(" => ").expect("a recorded answer"))
        .map(|(query, expected)| (query, expected, answer(query)))
        .filter(|(_, expected, actual)| expected != actual)
        .map(|(query, expected, actual)| format!("{query}\n  expected {expected}\n  actual   {actual}"))
        .collect();
    assert!(mismatches.is_empty(), "\n{}", mismatches.join("\n"));
}

macro_rules! topics {
    ($($test:ident: $file:literal,)*) => {$(
        #[test]
        fn $test() {
            check(include_str!(concat!("../cases/", $file, ".txt")));
        }
    )*};
}

topics! {
    aggregates_match_postgresql: "aggregates",
    arrays_match_postgresql: "arrays",
    casts_match_postgresql: "casts",
    dates_match_postgresql: "dates",
    json_matches_postgresql: "json",
    numbers_match_postgresql: "numbers",
    patterns_match_postgresql: "patterns",
    pictures_match_postgresql: "pictures",
    strings_match_postgresql: "strings",
}
