//! Making expressions of others that are bound already: it chooses each operator and function, and casts its arguments.
//!
//! Nothing here sees syntax or a name of the query's.

mod function;
mod operator;
mod search;
mod session_set;

use std::sync::Arc;

pub(super) use function::{in_parameter_order, operator_function, resolve};
use minuet_catalog::Catalog;
use minuet_types::{Resolved, Result, Type};
pub(super) use session_set::is_session_set;

use super::Depth;
use super::coerce::Coercer;
use super::columns::Columns;
use super::whole_row::row;
use crate::{ColumnId, Expr, Op};

/// Up to this size, repeating an operand costs less than it gains the optimiser.
const MAX_REPEATED_NODES: usize = 16;

pub(super) struct ExprBuilder<'b, 'a> {
    pub coercer: &'b mut Coercer<'a>,
    pub columns: &'b mut Columns,
    /// The catalog that has the definition, if the text is one's.
    text_catalog: Option<&'b Arc<Catalog>>,
    depth: Depth,
}

/// Values that are each evaluated once, into a column.
pub(super) struct Lets(Vec<(ColumnId, Expr)>);

impl Lets {
    pub fn around(self, body: Expr) -> Expr {
        let ty = body.ty;
        self.0.into_iter().rfold(body, |body, (column, value)| Expr::new(Op::Let(column), vec![value, body], ty))
    }
}

impl<'b, 'a> ExprBuilder<'b, 'a> {
    pub fn new(
        coercer: &'b mut Coercer<'a>,
        columns: &'b mut Columns,
        text_catalog: Option<&'b Arc<Catalog>>,
        depth: Depth,
    ) -> ExprBuilder<'b, 'a> {
        ExprBuilder { coercer, columns, text_catalog, depth }
    }

    fn deeper(&mut self) -> Result<ExprBuilder<'_, 'a>> {
        Ok(ExprBuilder::new(self.coercer, self.columns, self.text_catalog, self.depth.deeper()?))
    }

    pub fn apply(&mut self, mut resolved: Resolved, args: Vec<Expr>) -> Result<Expr> {
        let (args, ty) = (self.arguments(&mut resolved, args)?, resolved.result);
        Ok(Expr::new(Op::Call(Arc::new(resolved)), args, ty))
    }

    pub fn arguments(&mut self, resolved: &mut Resolved, args: Vec<Expr>) -> Result<Vec<Expr>> {
        let (prints, declared) =
            (resolved.function.prints_arguments(), Vec::from_iter(resolved.function.parameter_oids()));
        let convert = |(arg, ty): (Expr, &mut Type)| {
            let arg = self.coercer.convert(arg, *ty).and_then(|arg| self.coercer.typed(arg))?;
            let given = arg.ty;
            let arg = match given {
                Type::REGCONFIG | Type::REGDICTIONARY if declared.contains(&given.oid()) => {
                    self.search_definition(arg)?
                }
                _ if prints => self.coercer.printable(arg)?,
                _ => arg,
            };
            if arg.ty != given {
                *ty = arg.ty;
            }
            Ok(arg)
        };
        let mut args: Vec<Expr> = args.into_iter().zip(&mut resolved.args).map(convert).collect::<Result<_>>()?;
        resolved.result = resolved.result.collated(self.coercer.collate_arguments(resolved.function.name, &mut args)?);
        resolved.args.iter_mut().zip(&args).for_each(|(ty, arg)| *ty = ty.collated(arg.ty.collation));
        Ok(args)
    }

    /// Builds an expression that uses `value` several times, and evaluates it once.
    pub fn evaluating_once(
        &mut self,
        value: Expr,
        build: impl FnOnce(&mut Self, Expr) -> Result<Expr>,
    ) -> Result<Expr> {
        let (value, lets) = self.repeatable(value)?;
        build(self, value).map(|body| lets.around(body))
    }

    /// An expression that can be used for `value` several times, within the `Lets`.
    pub fn repeatable(&mut self, value: Expr) -> Result<(Expr, Lets)> {
        let is_small = value.op == Op::Row && value.args.iter().all(|field| field.args.is_empty())
            || size(&value) <= MAX_REPEATED_NODES;
        if is_small && !value.is_volatile() && !value.has_subquery() {
            return Ok((value, Lets(Vec::new())));
        }
        let (values, is_row) = if value.op == Op::Row { (value.args, true) } else { (vec![value], false) };
        let mut lets = Vec::new();
        for value in values {
            let value = self.coercer.typed(value)?;
            lets.push((self.columns.add("value", value.ty)?, value));
        }
        let mut columns: Vec<Expr> = lets.iter().map(|(column, _)| self.columns.expr(*column)).collect();
        Ok((if is_row { row(columns) } else { columns.remove(0) }, Lets(lets)))
    }

    /// A `regclass` or one of its kin, for a client: a record of its oid and its name, as either may be asked for.
    pub fn with_name(&mut self, oid: Expr) -> Result<Expr> {
        self.evaluating_once(oid, |builder, oid| {
            let both = row(vec![oid.clone(), builder.coercer.printable(oid.clone())?]);
            Ok(Expr::new(Op::Case, vec![oid.null_test(), Expr::null(Type::RECORD), both], Type::RECORD))
        })
    }
}

fn size(expr: &Expr) -> usize {
    1 + expr.args.iter().map(size).sum::<usize>()
}
