//! A function's column form gives what its row form does.

use fastrand::Rng;
use minuet_types::*;

use crate::samples;

const ROWS: usize = 6;

/// One argument's values, and the arrays that a column borrows.
struct Sample {
    ty: Type,
    is_constant: bool,
    values: Vec<Value>,
    ints: Vec<i64>,
    floats: Vec<f64>,
    encoded: Vec<Vec<u8>>,
}

impl Sample {
    fn new(ty: Type, is_constant: bool, values: Vec<Value>) -> Sample {
        let int = |value: &Value| match *value {
            Value::Int(int) | Value::Time(int) | Value::Timestamp(int) => int,
            Value::Date(days) => days.into(),
            _ => i64::MIN,
        };
        let float = |value: &Value| if let Value::Float(float) = value { *float } else { f64::NAN };
        let encode = |value: &Value| {
            let mut bytes = Vec::new();
            stored::encode(value, &mut bytes);
            bytes
        };
        let (ints, floats) = (values.iter().map(int).collect(), values.iter().map(float).collect());
        Sample { ty, is_constant, ints, floats, encoded: values.iter().map(encode).collect(), values }
    }

    fn random(rng: &mut Rng, ty: Type, is_count: bool) -> Sample {
        let is_constant = rng.u8(..3) == 0;
        let mut value = || match rng.u8(..12) {
            0 => Value::Null,
            _ if is_count && ty.is_integer() => Value::Int(rng.i64(-2..20)),
            _ => samples::value(rng, ty),
        };
        Sample::new(
            ty,
            is_constant,
            if is_constant { vec![value(); ROWS] } else { (0..ROWS).map(|_| value()).collect() },
        )
    }

    fn column(&self) -> ArgumentColumn<'_> {
        use Base::*;
        let values = self.values.iter();
        match self.ty.base {
            _ if self.is_constant => ArgumentColumn::Constant(&self.values[0]),
            Bool => ArgumentColumn::Bool(values.map(|value| value.as_bool() == Some(true)).collect()),
            Int2 | Int4 | Int8 | Date | Time | Timestamp | Timestamptz => ArgumentColumn::Int(&self.ints),
            Float4 | Float8 => ArgumentColumn::Float(&self.floats),
            Text | Bpchar | Name => ArgumentColumn::Text(values.map(|value| value.as_str().unwrap_or("")).collect()),
            _ => ArgumentColumn::Encoded(self.encoded.iter().map(Vec::as_slice).collect()),
        }
    }
}

fn value_at(result: &ResultColumn, ty: Type, row: usize) -> Value {
    match &result.values {
        _ if result.null_rows.contains(&row) => Value::Null,
        ResultValues::Bool(values) => values[row].into(),
        ResultValues::Int(values) => match ty.base {
            Base::Date => Value::Date(values[row] as i32),
            Base::Time => Value::Time(values[row]),
            Base::Timestamp | Base::Timestamptz => Value::Timestamp(values[row]),
            _ => Value::Int(values[row]),
        },
        ResultValues::Float(values) => values[row].into(),
        ResultValues::Text { text, offsets } => text[offsets[row]..offsets[row + 1]].into(),
        ResultValues::Encoded { bytes, offsets } => {
            stored::decode(&mut &bytes[offsets[row]..offsets[row + 1]]).unwrap()
        }
    }
}

fn on_batch(call: &Resolved, env: &Env, args: &[Sample], skipped: &[bool], limit: usize) -> Result<Option<Vec<Value>>> {
    let (columns, mut used) = (args.iter().map(Sample::column).collect::<Vec<_>>(), 0);
    let reserve = &mut |bytes| {
        used += bytes;
        if used > limit { Err(error!(OUT_OF_MEMORY, "out of memory")) } else { Ok(()) }
    };
    let result = call.call_on_batch(env, ArgumentBatch { columns: &columns, has_null: skipped, reserve })?;
    Ok(result.map(|result| (0..skipped.len()).map(|row| value_at(&result, call.result, row)).collect()))
}

#[test]
fn every_column_form_gives_the_values_or_the_first_error_of_the_row_form() {
    let mut rng = Rng::with_seed(3);
    let env = Env { time_zone: TimeZone::parse("Europe/Paris").unwrap(), ..Env::default() };
    let typed = functions().iter().filter(|f| f.has_column_form() && f.volatility != Volatility::Volatile);
    assert!(typed.clone().count() > 300);
    for function in typed {
        let call = resolve_function(function.name, &function.parameter_types(Type::TEXT)).unwrap();
        // These rightly take long over a large count.
        let takes_count = ["repeat", "lpad", "rpad", "factorial"].contains(&function.name);
        for _ in 0..10 {
            let args: Vec<_> = call.args.iter().map(|ty| Sample::random(&mut rng, *ty, takes_count)).collect();
            let rows: Vec<Vec<_>> =
                (0..ROWS).map(|row| args.iter().map(|arg| arg.values[row].clone()).collect()).collect();
            let by_row: Vec<_> = rows.iter().map(|row| call.call(&env, row)).collect();
            // The debug form shows a scale and the sign of zero, which equality overlooks.
            let check = |skipped: Vec<bool>, expected: Result<Vec<Value>>| {
                let actual = on_batch(&call, &env, &args, &skipped, usize::MAX).map(Option::unwrap);
                assert_eq!(format!("{actual:?}"), format!("{expected:?}"), "{}{rows:?}", function.name);
            };
            check(rows.iter().map(|row| row.iter().any(Value::is_null)).collect(), by_row.iter().cloned().collect());
            // With the failing rows taken for null, the others must still be answered.
            check(
                rows.iter()
                    .zip(&by_row)
                    .map(|(row, result)| result.is_err() || row.iter().any(Value::is_null))
                    .collect(),
                Ok(by_row.iter().map(|result| result.clone().unwrap_or_default()).collect()),
            );
        }
    }
}

#[test]
fn a_batch_with_a_very_large_value_is_left_to_the_row_form() {
    let length = resolve_function("length", &[Type::TEXT]).unwrap();
    let texts = Sample::new(Type::TEXT, false, vec!["a".into(), "a".repeat(1 << 20).into()]);
    assert_eq!(on_batch(&length, &Env::default(), &[texts], &[false; 2], usize::MAX), Ok(None));
}

#[test]
fn a_growing_result_stops_when_it_is_refused_memory() {
    let repeat = resolve_function("repeat", &[Type::TEXT, Type::INT4]).unwrap();
    let args = [Sample::new(Type::TEXT, true, vec!["a".into()]), Sample::new(Type::INT4, true, vec![100_000.into()])];
    let run = |rows| on_batch(&repeat, &Env::default(), &args, &vec![false; rows], 500_000);
    assert_eq!(run(4).unwrap().unwrap().len(), 4);
    assert_eq!(run(6).unwrap_err().state, SqlState::OUT_OF_MEMORY);
}
