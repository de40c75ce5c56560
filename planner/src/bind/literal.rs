//! Constants, as they are written.

use minuet_types::{Env, Result, Type, bail, parse_text};

use crate::Expr;
use crate::syntax::ast::Literal;

pub(super) fn constant_of(literal: &Literal, env: &Env) -> Result<Expr> {
    Ok(match literal {
        Literal::Number(digits) => match digits.parse::<i64>() {
            Ok(int) => Expr::constant(int, if i32::try_from(int).is_ok() { Type::INT4 } else { Type::INT8 }),
            Err(_) => Expr::constant(parse_text(digits, Type::NUMERIC, env)?, Type::NUMERIC),
        },
        Literal::String(text) => untyped(text)?,
        Literal::Bits(digits) => Expr::constant(parse_text(digits, Type::BIT, env)?, Type::BIT),
        Literal::Boolean(value) => Expr::boolean(*value),
        Literal::Null => Expr::null(Type::UNKNOWN),
    })
}

pub(super) fn untyped(text: &str) -> Result<Expr> {
    if text.contains('\0') {
        bail!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\": 0x00");
    }
    Ok(Expr::constant(text, Type::UNKNOWN))
}
