//! Queries inside expressions.

use minuet_types::{Result, Type, bail};

use super::Binder;
use super::columns::Columns;
use super::whole_row::{fields_of, named_row, row};
use crate::syntax::ast;
use crate::{ColumnId, Expr, Op, Plan, Subquery, SubqueryKind};

impl Binder<'_> {
    pub(super) fn exists(&mut self, query: &ast::Query) -> Result<Expr> {
        let (plan, _) = self.inner_query(query)?;
        subquery(&mut self.columns, plan, SubqueryKind::Exists, Vec::new(), Type::BOOL)
    }

    pub(super) fn scalar_subquery(&mut self, query: &ast::Query) -> Result<Expr> {
        let (plan, column) = self.one_column(query)?;
        let ty = self.columns[column].ty;
        subquery(&mut self.columns, plan, SubqueryKind::Scalar(column), Vec::new(), ty)
    }

    pub(super) fn array_subquery(&mut self, query: &ast::Query) -> Result<Expr> {
        let (plan, column) = self.one_column(query)?;
        let ty = self.columns[column].ty.array();
        subquery(&mut self.columns, plan, SubqueryKind::Array(column), Vec::new(), ty)
    }

    /// Whether `left op row` is true for some row; with `all`, whether it is false for some.
    pub(super) fn any_row(&mut self, left: &ast::Expr, symbol: &str, query: &ast::Query, all: bool) -> Result<Expr> {
        let left = self.expr(left)?;
        let (plan, columns) = self.inner_query(query)?;
        check_width(columns.len(), if left.op == Op::Row { left.args.len() } else { 1 })?;
        let mut values: Vec<Expr> = columns.iter().map(|column| self.columns.expr(*column)).collect();
        let right = if left.op == Op::Row { row(values) } else { values.remove(0) };
        let (left, lets) = self.build().repeatable(left)?;
        let test = self.build().quantified_test(left, symbol, right, all)?;
        subquery(&mut self.columns, plan, SubqueryKind::Any(columns), vec![test], Type::BOOL)
            .map(|any| lets.around(any))
    }

    /// `(a, b) op (SELECT x, y …)`.
    pub(super) fn against_row_of(&mut self, left: Expr, symbol: &str, query: &ast::Query) -> Result<Expr> {
        let right = self.row_subquery(query)?;
        check_width(right.ty.fields().map_or(0, <[_]>::len), left.args.len())?;
        self.build().evaluating_once(right, |builder, right| {
            let fields = fields_of(&right)?.into_iter().map(|(_, field)| field).collect();
            builder.binary(left, symbol, row(fields))
        })
    }

    /// The query's one row, as a record.
    pub(super) fn row_subquery(&mut self, query: &ast::Query) -> Result<Expr> {
        let (plan, columns) = self.inner_query(query)?;
        let record = named_row(columns.iter().map(|column| (String::new(), self.columns.expr(*column))).collect())?;
        let (column, ty) = (self.columns.add("row", record.ty)?, record.ty);
        subquery(
            &mut self.columns,
            plan.computing(vec![(column, record)]),
            SubqueryKind::Scalar(column),
            Vec::new(),
            ty,
        )
    }

    fn one_column(&mut self, query: &ast::Query) -> Result<(Plan, ColumnId)> {
        let (plan, columns) = self.inner_query(query)?;
        let [column] = columns[..] else { bail!(SYNTAX_ERROR, "subquery must return only one column") };
        Ok((plan, column))
    }

    fn inner_query(&mut self, query: &ast::Query) -> Result<(Plan, Vec<ColumnId>)> {
        let clause = self.scopes.level().clause;
        if !clause.subqueries {
            bail!(FEATURE_NOT_SUPPORTED, "cannot use subquery in {}", clause.name);
        }
        let rows = self.query(query)?;
        let (plan, columns) = self.settle(rows)?;
        Ok((plan, columns.into_iter().map(|(_, column)| column).collect()))
    }
}

fn check_width(columns: usize, wanted: usize) -> Result<()> {
    if columns != wanted {
        bail!(SYNTAX_ERROR, "subquery has too {} columns", if columns > wanted { "many" } else { "few" });
    }
    Ok(())
}

fn subquery(plan_columns: &mut Columns, plan: Plan, kind: SubqueryKind, args: Vec<Expr>, ty: Type) -> Result<Expr> {
    let subquery = Subquery { id: plan_columns.add("subquery", ty)?, kind, outer: plan.outer_columns(), plan };
    Ok(Expr::new(Op::Subquery(Box::new(subquery)), args, ty))
}
