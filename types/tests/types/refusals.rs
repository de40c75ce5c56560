//! What Minuet refuses: values past its limits, features it lacks, and strings too long to assign.

use minuet_types::limits::MAX_JSON_DEPTH;
use minuet_types::*;

use crate::expression::answer;

#[test]
fn limits_and_missing_features_have_their_sqlstates() {
    let deepest = format!("{}1{}", "[".repeat(MAX_JSON_DEPTH), "]".repeat(MAX_JSON_DEPTH));
    for (query, state) in [
        ("repeat('ab', 2000000000)", "54000"),
        ("lpad('a', 2000000000)", "54000"),
        ("format('%2000000000s', 1)", "54000"),
        ("array_fill(1, '{100000,100000}')", "54000"),
        ("'{{{{{{{1}}}}}}}'::int4[]", "54000"),
        ("'1e1000000000'::numeric", "22003"),
        ("factorial(1000000)", "22003"),
        (&format!("'[{deepest}]'::jsonb"), "54001"),
        (&format!("jsonb_set('[1]', '{{0}}', '{deepest}')"), "54001"),
        (&format!("jsonb_build_array('{deepest}'::jsonb)"), "54001"),
        ("'a' ~ '('", "2201B"),
        ("to_number('IV', 'RN')", "0A000"),
    ] {
        assert!(answer(query).starts_with(&format!("error {state} ")), "{query}: {}", answer(query));
    }
}

#[test]
fn an_assignment_may_drop_only_trailing_spaces() {
    let (env, ty) = (Env::default(), Type::parse_name("varchar(2)").unwrap());
    assert_eq!(parse_text("éa  ", ty, &env), Ok("éa".into()));
    let error = cast("abc".into(), Type::TEXT, ty, Coercion::Assignment, &env).unwrap_err();
    assert_eq!((error.state.code(), error.message.as_str()), ("22001", "value too long for type character varying(2)"));
}

#[test]
fn malformed_binary_values_are_refused() {
    for (bytes, ty, state) in [
        (&[0, 1][..], Type::INT4, "08P01"),
        (&[0, 0, 1], Type::INT2, "22P03"),
        (&[0xff], Type::TEXT, "22021"),
        (&[0, 1, 0, 0, 0, 0, 0, 0, 0x27, 0x10], Type::NUMERIC, "22P03"),
        (&[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 25], Type::INT4.array(), "42804"),
    ] {
        assert_eq!(parse_binary(bytes, ty).unwrap_err().state.code(), state, "{ty}");
    }
}

#[test]
fn rows_whose_fields_have_other_names_have_no_common_type() {
    let rows = ["a", "b"].map(|name| Type::row(vec![(name.to_owned(), Type::INT4)]).unwrap());
    assert_eq!(common_type(&rows, "UNION").unwrap_err().state, SqlState::FEATURE_NOT_SUPPORTED);
    assert_eq!(comparison_type(rows[0], "=", rows[1]), Ok(Type::RECORD));
}

#[test]
fn deeply_nested_queries_are_refused() {
    let check = || {
        for (ty, opener) in [
            (Type::TSQUERY, "("),
            (Type::TSQUERY, "!"),
            (Type::JSONPATH, "("),
            (Type::JSONPATH, "$["),
            (Type::JSONPATH, "$ + "),
            (Type::LTXTQUERY, "("),
        ] {
            let error = parse_text(&(opener.repeat(10_000) + "1"), ty, &Env::default()).unwrap_err();
            assert_eq!(error.state.code(), "54001", "{opener} in {ty}");
        }
    };
    // A debug build's frames outgrow a test's own stack before the limit.
    std::thread::Builder::new().stack_size(16 << 20).spawn(check).unwrap().join().unwrap();
}
