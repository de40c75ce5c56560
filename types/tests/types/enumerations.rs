//! Enums across changes of their definitions.

use minuet_types::*;

use crate::samples::{MOODS, mood};

fn parse(text: &str, ty: Type) -> Value {
    parse_text(text, ty, &Env::default()).unwrap()
}

#[test]
fn adding_a_label_changes_no_value() {
    let (old, new) = (mood(&[(1.0, "sad"), (2.0, "glad")]), mood(MOODS));
    assert_eq!(old.enumeration().unwrap().rank_at(1), Ok(1.5));
    assert!(cast_is_identity(old, new) && cast_is_identity(old.array(), new.array()));
    assert!(parse("sad", old) < parse("so so", new) && parse("so so", new) < parse("glad", old));
    assert_eq!(comparison_type(old, "=", new), Ok(new));
    assert_eq!(common_type(&[old, new], "UNION"), Ok(new));
    assert_eq!(comparison_type(old, "=", Type::TEXT).unwrap_err().state, SqlState::UNDEFINED_FUNCTION);
}

#[test]
fn a_cast_to_the_new_definition_renames_a_label() {
    let (old, new, env) = (mood(&[(1.0, "blue")]).array(), mood(MOODS).array(), Env::default());
    let renamed = cast(parse("{blue,NULL}", old), old, new, Coercion::Implicit, &env).unwrap();
    assert_eq!(to_text(&renamed, new, &env), "{sad,NULL}");
}

#[test]
fn a_type_is_serialised_with_its_labels() {
    let json = serde_json::to_string(&mood(MOODS)).unwrap();
    assert_eq!(serde_json::from_str::<Type>(&json).unwrap(), mood(MOODS));
    let other: Type = serde_json::from_str(&json.replace("glad", "merry")).unwrap();
    assert_eq!(other.enumeration().unwrap().labels[2].text, "merry");
}

#[test]
fn a_range_of_labels_may_be_open_at_either_end() {
    let (ty, env) = (mood(MOODS), &Env::default());
    let range = resolve_function("enum_range", &[ty, Type::UNKNOWN]).unwrap();
    let Body::Scalar(body) = range.function.body else { panic!("not a scalar function") };
    let call = Call { env, types: &range.args, result: range.result };
    let between = |low, high| to_text(&body.on_row(&call, &[low, high]).unwrap(), range.result, env);
    assert_eq!(between(parse("so so", ty), Value::Null), r#"{"so so",glad}"#);
    assert_eq!(between(Value::Null, parse("sad", ty)), "{sad}");
}
