//! Functions that turn values of any type into text.

use super::Call;
use super::arithmetic::in_range;
use super::registry::Registry;
use super::string::join;
use crate::limits::check_value_bytes;
use crate::{
    Coercion, Error, Numeric, Result, Type, Value, cast, parse_text, quote_ident, quote_literal, to_text, write_text,
};

const SIZE_UNITS: [&str; 6] = ["bytes", "kB", "MB", "GB", "TB", "PB"];

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("||", "text scalar -> text | scalar text -> text", |c, a| {
        join(&[cast_to_text(c, a, 0)?, cast_to_text(c, a, 1)?], "")
    })
    .stable();
    r.dynamic("concat", "any... -> text", |c, a| concatenated(c, a, 0, "")).accepts_nulls().stable();
    r.dynamic("concat_ws", "text any... -> text", |c, a| {
        a[0].as_str().map_or(Ok(Value::Null), |separator| concatenated(c, a, 1, separator))
    })
    .accepts_nulls()
    .stable();
    r.dynamic("format", "text -> text | text any... -> text", format).accepts_nulls().stable();
    r.scalar("quote_ident", quote_ident);
    r.dynamic("quote_literal", "any -> text", |c, a| Ok(quote_literal(&cast_to_text(c, a, 0)?).into())).stable();
    r.dynamic("quote_nullable", "any -> text", |c, a| {
        Ok(if a[0].is_null() { "NULL".into() } else { quote_literal(&cast_to_text(c, a, 0)?).into() })
    })
    .accepts_nulls()
    .stable();
    r.scalar("to_hex", |int: i32| format!("{int:x}"));
    r.scalar("to_hex", |int: i64| format!("{int:x}"));
    r.scalar("pg_size_pretty", size_pretty);
    r.scalar("pg_size_pretty", |bytes: Numeric| match bytes.to_string().parse() {
        Ok(bytes) => Ok(size_pretty(bytes)),
        Err(_) => Err(Error::unsupported("pg_size_pretty of a number that is not a bigint")),
    });
    r.scalar("pg_size_bytes", size_bytes);
}

fn size_bytes(text: &str) -> Result<i64> {
    let text = text.trim_ascii();
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = Some(&text[number.len()..]).filter(|unit| !unit.is_empty()).unwrap_or(SIZE_UNITS[0]);
    let power = SIZE_UNITS.iter().position(|known| known.eq_ignore_ascii_case(unit));
    let Some((number, power)) = number.trim_ascii().parse::<Numeric>().ok().zip(power) else {
        bail!(INVALID_PARAMETER_VALUE, "invalid size: \"{text}\"");
    };
    in_range(number.mul(&(1i64 << (10 * power)).into())?.to_i64())
}

fn cast_to_text(call: &Call, args: &[Value], position: usize) -> Result<String> {
    Ok(cast(args[position].clone(), call.types[position], Type::TEXT, Coercion::Explicit, call.env)?.str()?.to_owned())
}

/// The text of each argument from `first` on that is not null.
fn concatenated(call: &Call, args: &[Value], first: usize, separator: &str) -> Result<Value> {
    let present = || args.iter().zip(call.types).skip(first).filter(|(value, _)| !value.is_null());
    let expected =
        present().map(|(value, _)| value.as_str().map_or(size_of::<u128>(), str::len) + separator.len()).sum();
    check_value_bytes(expected)?;
    let mut text = Vec::with_capacity(expected);
    for (index, (value, ty)) in present().enumerate() {
        text.extend_from_slice(if index > 0 { separator.as_bytes() } else { &[] });
        write_text(value, *ty, call.env, &mut text);
        check_value_bytes(text.len())?;
    }
    str::from_utf8(&text).map(Value::from).map_err(Error::internal)
}

/// Moves to the next unit at ten of it, rounding halves away from zero.
fn size_pretty(bytes: i64) -> String {
    let mut units = SIZE_UNITS.into_iter().zip(0..);
    let scaled = |power: u32| (i128::from(bytes) * 2 / 1024i128.pow(power) + i128::from(bytes.signum())) / 2;
    let (unit, power) = units.find(|&(_, power)| scaled(power).abs() < 10 * 1024).unwrap_or(("PB", 5));
    format!("{} {unit}", scaled(power))
}

fn invalid(message: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "{message}")
}

/// Reads the specifiers `%[position$][-][width]type` of `format`.
struct Specifiers<'a> {
    rest: &'a str,
    /// The position of the argument used last.
    position: usize,
    argument_count: usize,
}

impl Specifiers<'_> {
    fn eat(&mut self, symbol: char) -> bool {
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn number(&mut self) -> Option<usize> {
        let digits;
        (digits, self.rest) = self.rest.split_at(self.rest.bytes().take_while(u8::is_ascii_digit).count());
        (!digits.is_empty()).then(|| digits.parse().unwrap_or(usize::MAX))
    }

    fn explicit_position(&mut self) -> Option<usize> {
        let start = self.rest;
        let position = self.number().filter(|_| self.eat('$'));
        if position.is_none() {
            self.rest = start;
        }
        position
    }

    fn argument(&mut self, explicit: Option<usize>) -> Result<usize> {
        self.position = explicit.unwrap_or(self.position + 1);
        match self.position {
            0 => Err(invalid("format specifies argument 0, but arguments are numbered from 1")),
            position if position >= self.argument_count => Err(invalid("too few arguments for format()")),
            position => Ok(position),
        }
    }

    /// Expands what follows a `%`.
    fn expand(&mut self, call: &Call, args: &[Value]) -> Result<String> {
        if self.eat('%') {
            return Ok("%".to_owned());
        }
        let (explicit, mut is_left) = (self.explicit_position(), self.eat('-'));
        let width = if self.eat('*') {
            let explicit = self.explicit_position();
            let position = self.argument(explicit)?;
            let width = match &args[position] {
                Value::Null => 0,
                width => parse_text(&to_text(width, call.types[position], call.env), Type::INT4, call.env)?.int()?,
            };
            is_left |= width < 0;
            width.unsigned_abs() as usize
        } else {
            self.number().unwrap_or(0)
        };
        check_value_bytes(width)?;
        let kind = self.rest.chars().next().ok_or_else(|| invalid("unterminated format() type specifier"))?;
        if !"sIL".contains(kind) {
            return Err(invalid(&format!("unrecognized format() type specifier \"{kind}\"")));
        }
        self.eat(kind);
        let position = self.argument(explicit)?;
        let text = to_text(&args[position], call.types[position], call.env);
        let text = match (kind, args[position].is_null()) {
            ('I', true) => bail!(NULL_VALUE_NOT_ALLOWED, "null values cannot be formatted as an SQL identifier"),
            ('I', false) => quote_ident(&text),
            ('L', true) => "NULL".to_owned(),
            ('L', false) => quote_literal(&text),
            _ => text,
        };
        let padding = " ".repeat(width.saturating_sub(text.chars().count()));
        Ok(if is_left { text + &padding } else { padding + &text })
    }
}

fn format(call: &Call, args: &[Value]) -> Result<Value> {
    let Some(template) = args[0].as_str() else { return Ok(Value::Null) };
    let (mut specifiers, mut out) =
        (Specifiers { rest: template, position: 0, argument_count: args.len() }, String::new());
    while let Some((literal, rest)) = specifiers.rest.split_once('%') {
        specifiers.rest = rest;
        out += literal;
        out += &specifiers.expand(call, args)?;
        check_value_bytes(out.len())?;
    }
    Ok((out + specifiers.rest).into())
}
