//! Constants and parameters.

use minuet_types::{Result, Type, bail, parse_text};

use super::Binder;
use crate::limits::MAX_PARAMETERS;
use crate::syntax::ast;
use crate::{Expr, Op};

impl Binder<'_> {
    pub(super) fn literal(&mut self, literal: &ast::Literal, span: ast::Span) -> Result<Expr> {
        let literal = match literal {
            ast::Literal::Number(digits) => self.number(digits)?,
            ast::Literal::String(text) => untyped(text)?,
            ast::Literal::Boolean(value) => Expr::boolean(*value),
            ast::Literal::Null => Expr::null(Type::UNKNOWN),
        };
        if let Some(recorder) = &mut self.recorder {
            recorder.literal(&literal, span);
        }
        Ok(literal)
    }

    fn number(&self, digits: &str) -> Result<Expr> {
        Ok(match digits.parse::<i64>() {
            Ok(int) => Expr::constant(int, if i32::try_from(int).is_ok() { Type::INT4 } else { Type::INT8 }),
            Err(_) => Expr::constant(parse_text(digits, Type::NUMERIC, self.env)?, Type::NUMERIC),
        })
    }

    pub(super) fn parameter(&mut self, number: usize) -> Result<Expr> {
        let Some(types) = self.parameters.as_mut().filter(|_| (1..=MAX_PARAMETERS).contains(&number)) else {
            bail!(UNDEFINED_PARAMETER, "there is no parameter ${number}");
        };
        if types.len() < number {
            types.resize(number, Type::UNKNOWN);
        }
        Ok(Expr::new(Op::Parameter(number - 1), Vec::new(), types[number - 1]))
    }
}

pub(super) fn untyped(text: &str) -> Result<Expr> {
    if text.contains('\0') {
        bail!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\": 0x00");
    }
    Ok(Expr::constant(text, Type::UNKNOWN))
}
