//! A table's name as a function's argument, as in `row_to_json(t)`.

use minuet_types::{Error, Result, Type, Value};
use sqlparser::ast;

use super::Binder;
use super::scope::find_column;
use crate::syntax::identifier;
use crate::{Expr, Op};

impl Binder<'_> {
    /// A row value has no names for its fields, so a function that would show them gets the row as JSON.
    pub(super) fn argument(&mut self, function: &str, argument: &ast::Expr) -> Result<Expr> {
        let name = match argument {
            ast::Expr::Identifier(ident) => Some(identifier(ident)).filter(|name| {
                self.levels
                    .iter()
                    .all(|level| find_column(&level.scope.columns, name).is_ok_and(|column| column.is_none()))
            }),
            _ => None,
        };
        let Some(source) = name.and_then(|name| self.source(&[name]).ok()).cloned() else { return self.expr(argument) };
        let mut row = super::scalar::row(source.columns.iter().map(|(_, column)| self.column_expr(*column)).collect());
        if function.contains("json") {
            let names = Value::array(source.columns.iter().map(|(name, _)| name.as_str().into()).collect());
            row = self.call("named_row_to_json", vec![row, Expr::constant(names, Type::TEXT.array())])?;
        } else if function != "count" {
            return Err(Error::unsupported(format_args!("a whole row as the argument of {function}")));
        }
        match source.stored {
            _ if !source.may_be_padded => Ok(row),
            Some(stored) => {
                let ty = row.ty;
                Ok(Expr::new(Op::Case, vec![self.column_expr(stored.row_key).null_test(), Expr::null(ty), row], ty))
            }
            None => Err(Error::unsupported("a whole row of a subquery or view on the padded side of an outer join")),
        }
    }
}
