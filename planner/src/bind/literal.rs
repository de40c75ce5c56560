//! Constants and parameters.

use minuet_types::{Coercion, Error, Result, Type, Value, bail, error, parse_text};
use sqlparser::ast::{self, DateTimeField};

use super::Binder;
use crate::limits::MAX_PARAMETERS;
use crate::{Expr, Op};

impl Binder<'_> {
    pub(super) fn literal(&mut self, value: &ast::Value) -> Result<Expr> {
        use ast::Value::*;
        Ok(match value {
            Number(digits, _) => self.number(digits)?,
            SingleQuotedString(text) | EscapedStringLiteral(text) | UnicodeStringLiteral(text) => untyped(text)?,
            DollarQuotedString(quoted) => untyped(&quoted.value)?,
            NationalStringLiteral(text) => self.coerce(untyped(text)?, Type::BPCHAR, Coercion::Explicit)?,
            Boolean(value) => Expr::boolean(*value),
            Null => Expr::null(Type::UNKNOWN),
            Placeholder(name) => self.parameter(name)?,
            _ => return Err(Error::unsupported(format_args!("the literal {value}"))),
        })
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

    /// `interval '3' month`: the unit applies to a bare whole number.
    pub(super) fn interval(&mut self, interval: &ast::Interval) -> Result<Expr> {
        let mut value = self.expr(&interval.value)?;
        if let Some(field) = &interval.leading_field {
            let number = value.as_constant().and_then(Value::as_str).map(str::trim).filter(|text| {
                text.parse::<i64>().is_ok() || *field == DateTimeField::Second && text.parse::<f64>().is_ok()
            });
            match number {
                Some(number) if interval.last_field.is_none() && interval.leading_precision.is_none() => {
                    value = untyped(&format!("{number} {field}"))?;
                }
                _ => return Err(Error::unsupported("an interval's field list on anything but a whole number")),
            }
        }
        self.coerce(value, Type::INTERVAL, Coercion::Explicit)
    }
}

pub(super) fn untyped(text: &str) -> Result<Expr> {
    if text.contains('\0') {
        bail!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\": 0x00");
    }
    Ok(Expr::constant(text, Type::UNKNOWN))
}
