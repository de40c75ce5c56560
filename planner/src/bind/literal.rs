//! Constants and parameters.

use minuet_types::{Coercion, Error, Result, Type, bail, error, parse_text};
use sqlparser::ast;

use super::Binder;
use crate::limits::MAX_PARAMETERS;
use crate::{Expr, Op};

impl Binder<'_> {
    pub(super) fn literal(&mut self, value: &ast::ValueWithSpan) -> Result<Expr> {
        use ast::Value::*;
        let literal = match &value.value {
            Number(digits, _) => self.number(digits)?,
            SingleQuotedString(text) | EscapedStringLiteral(text) | UnicodeStringLiteral(text) => untyped(text)?,
            DollarQuotedString(quoted) => untyped(&quoted.value)?,
            NationalStringLiteral(text) => self.coerce(untyped(text)?, Type::BPCHAR, Coercion::Explicit)?,
            Boolean(value) => Expr::boolean(*value),
            Null => Expr::null(Type::UNKNOWN),
            Placeholder(name) => self.parameter(name)?,
            _ => return Err(Error::unsupported(format_args!("the literal {value}"))),
        };
        self.note_literal(&literal, value.span);
        Ok(literal)
    }

    pub(super) fn number(&self, digits: &str) -> Result<Expr> {
        Ok(match digits.parse::<i64>() {
            Ok(int) => Expr::constant(int, if i32::try_from(int).is_ok() { Type::INT4 } else { Type::INT8 }),
            Err(_) => Expr::constant(parse_text(digits, Type::NUMERIC, self.env)?, Type::NUMERIC),
        })
    }

    fn parameter(&mut self, name: &str) -> Result<Expr> {
        let number = name.strip_prefix('$').and_then(|digits| digits.parse::<usize>().ok());
        let number = number.ok_or_else(|| error!(SYNTAX_ERROR, "syntax error at or near \"{name}\""))?;
        let Some(types) = self.parameters.as_mut().filter(|_| (1..=MAX_PARAMETERS).contains(&number)) else {
            bail!(UNDEFINED_PARAMETER, "there is no parameter {name}");
        };
        if types.len() < number {
            types.resize(number, Type::UNKNOWN);
        }
        Ok(Expr::new(Op::Parameter(number - 1), Vec::new(), types[number - 1]))
    }

    /// `interval '3' month` is a cast to `interval month`.
    pub(super) fn interval(&mut self, interval: &ast::Interval) -> Result<Expr> {
        let fields =
            interval.leading_field.iter().chain(&interval.last_field).map(|field| field.to_string().to_lowercase());
        let name = format!("interval {}", fields.collect::<Vec<_>>().join(" to "));
        let digits = interval.fractional_seconds_precision.or(interval.leading_precision);
        let ty = Type::named(name.trim_end(), digits.map(|digits| digits.min(6) as i64).as_slice());
        let ty = ty.map_err(|_| error!(SYNTAX_ERROR, "syntax error in \"{name}\""))?;
        let value = self.expr(&interval.value)?;
        self.coerce(value, ty, Coercion::Explicit)
    }
}

pub(super) fn untyped(text: &str) -> Result<Expr> {
    if text.contains('\0') {
        bail!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\": 0x00");
    }
    Ok(Expr::constant(text, Type::UNKNOWN))
}
