//! What holds for all values, checked on seeded samples.

use std::hash::{BuildHasher, Hasher, RandomState};

use fastrand::Rng;
use minuet_types::stored::{self, NULL_FIRST, NULL_LAST, Raw};
use minuet_types::*;

use crate::samples;

fn env() -> Env {
    Env { time_zone: TimeZone::parse("Europe/Paris").unwrap(), ..Env::default() }
}

fn samples_of(ty: Type, count: usize) -> Vec<Value> {
    let mut rng = Rng::with_seed(ty.oid().into());
    (0..count).map(|_| samples::value(&mut rng, ty)).collect()
}

/// Equality alone would overlook a lost scale, padding or sign of zero.
fn assert_identical(actual: &Value, expected: &Value) {
    assert_eq!(format!("{actual:?}"), format!("{expected:?}"));
}

#[test]
fn keys_sort_as_values_do_and_none_is_a_prefix_of_another() {
    let hasher = RandomState::new();
    for (ty, descending) in samples::types().filter(|ty| ty.is_comparable()).flat_map(|ty| [(ty, false), (ty, true)]) {
        let keyed = samples_of(ty, 1000).into_iter().map(|value| {
            let mut key = Vec::new();
            stored::encode_key(&value, ty, descending, false, &mut key);
            assert!(NULL_FIRST < key[0] && key[0] < NULL_LAST, "{value:?}");
            (key, value)
        });
        let hash = |value: &Value| {
            let mut state = hasher.build_hasher();
            ty.hash_value(value, &mut state);
            state.finish()
        };
        let mut keyed: Vec<_> = keyed.collect();
        keyed.sort_by(|a, b| a.0.cmp(&b.0));
        for ((a_key, a), (b_key, b)) in keyed.iter().zip(&keyed[1..]) {
            let order = ty.compare(a, b);
            assert_eq!(a_key.cmp(b_key), if descending { order.reverse() } else { order }, "{a:?} and {b:?}");
            assert_eq!(b_key.starts_with(a_key), order.is_eq(), "{a:?} and {b:?}");
            assert!(order.is_ne() || hash(a) == hash(b), "{a:?} and {b:?}");
            assert!(ty.compare(a, &Value::Null).is_lt(), "{a:?}");
        }
    }
}

#[test]
fn stored_values_are_read_back_and_skipped_exactly() {
    for ty in samples::types() {
        let (values, mut row) = (samples_of(ty, 300), Vec::new());
        values.iter().for_each(|value| stored::encode(value, &mut row));
        let [mut decoded, mut skipped, mut raw] = [&row[..]; 3];
        for value in &values {
            assert_identical(&stored::decode(&mut decoded).unwrap(), value);
            stored::skip(&mut skipped).unwrap();
            match (stored::decode_raw(&mut raw).unwrap(), value) {
                (Raw::Bool(raw), Value::Bool(bool)) => assert_eq!(raw, *bool),
                (Raw::Int(raw), Value::Int(int) | Value::Time(int) | Value::Timestamp(int)) => assert_eq!(raw, *int),
                (Raw::Int(raw), Value::Date(days)) => assert_eq!(raw, i64::from(*days)),
                (Raw::Float(raw), Value::Float(float)) => assert_eq!(raw.to_bits(), float.to_bits()),
                (Raw::Decimal(mantissa, scale), Value::Numeric(n)) => assert_eq!(Some((mantissa, scale)), n.to_parts()),
                (Raw::Text(raw), _) => assert_eq!(Some(raw), value.as_str().map(str::as_bytes)),
                (other, _) => assert_eq!(other, Raw::Other),
            }
            assert_eq!([skipped.len(), raw.len()], [decoded.len(); 2]);
        }
        assert!(decoded.is_empty());
    }
}

#[test]
fn a_stored_value_cut_short_is_reported_as_corrupt() {
    for value in samples::types().flat_map(|ty| samples_of(ty, 20)) {
        let mut bytes = Vec::new();
        stored::encode(&value, &mut bytes);
        for length in 0..bytes.len() {
            assert_eq!(stored::decode(&mut &bytes[..length]).unwrap_err().state, SqlState::DATA_CORRUPTED);
        }
    }
}

#[test]
fn text_and_binary_forms_are_read_back() {
    let env = env();
    for ty in samples::types().filter(|ty| ty.base != Base::Record) {
        for value in samples_of(ty, 300) {
            assert_identical(&parse_text(&to_text(&value, ty, &env), ty, &env).unwrap(), &value);
            let mut bytes = Vec::new();
            write_binary(&value, ty, &mut bytes);
            assert_identical(&parse_binary(&bytes, ty).unwrap(), &value);
        }
    }
}

#[test]
fn any_text_is_refused_or_gives_a_value_that_reads_back() {
    let (mut rng, env) = (Rng::with_seed(1), env());
    for ty in samples::types().filter(|ty| !ty.is_array || ty.base == Base::Text) {
        for text in (0..5000).map(|_| samples::text(&mut rng)) {
            match parse_text(&text, ty, &env) {
                Ok(value) => assert_identical(&parse_text(&to_text(&value, ty, &env), ty, &env).unwrap(), &value),
                Err(error) => assert_ne!(error.state, SqlState::INTERNAL_ERROR, "{text:?} as {ty}"),
            }
        }
    }
}

#[test]
fn every_allowed_cast_is_implemented_and_identities_change_nothing() {
    let env = env();
    for (from, values) in samples::types().map(|ty| (ty, samples_of(ty, 40))) {
        for to in samples::types().filter(|&to| can_cast(from, to, Coercion::Explicit)) {
            for value in &values {
                match cast(value.clone(), from, to, Coercion::Explicit, &env) {
                    outcome if cast_is_identity(from, to) => assert_identical(&outcome.unwrap(), value),
                    Ok(_) => {}
                    Err(error) => assert_ne!(error.state, SqlState::INTERNAL_ERROR, "{from} to {to}: {error}"),
                }
            }
        }
    }
}

fn run(resolved: &Resolved, args: &[Value], env: &Env) -> Result<()> {
    let call = &Call { env, types: &resolved.args, result: resolved.result };
    match resolved.function.body {
        Body::Scalar(body) => body.on_row(call, args).map(drop),
        Body::Set { rows, .. } => rows(call, args)?.take(3).try_for_each(|row| row.map(drop)),
        Body::Aggregate(start) => {
            let mut accumulator = start(call);
            accumulator.result(call)?;
            (0..2).try_for_each(|_| accumulator.add(call, args))?;
            accumulator.result(call).map(drop)
        }
        Body::Window | Body::Session => Ok(()),
    }
}

#[test]
fn every_overload_resolves_to_itself_and_handles_any_arguments() {
    let (mut rng, env) = (Rng::with_seed(2), env());
    for function in functions() {
        let types = function.parameter_types(samples::mood(samples::MOODS));
        let resolved = resolve_function(function.name, &types).unwrap();
        assert_eq!(resolved.function, function, "{types:?}");
        // These rightly take long over a large count.
        let takes_count = ["repeat", "lpad", "rpad", "array_fill", "factorial", "format"].contains(&function.name);
        for _ in 0..if takes_count { 5 } else { 100 } {
            let argument = |&ty| match ty {
                _ if !function.strict && rng.u8(..4) == 0 => Value::Null,
                // The planner passes these as text.
                Type::REGCONFIG => Value::text("english"),
                Type::REGDICTIONARY => Value::text("english_stem"),
                _ => samples::value(&mut rng, ty),
            };
            let args: Vec<_> = resolved.args.iter().map(argument).collect();
            if let Err(error) = run(&resolved, &args, &env) {
                assert_ne!(error.state, SqlState::INTERNAL_ERROR, "{}{args:?}: {error}", function.name);
            }
        }
    }
}
