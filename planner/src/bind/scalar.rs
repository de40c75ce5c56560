//! Scalar expressions, by their syntax.

use minuet_types::{Coercion, Error, Result, SqlState, Type, bail};

use super::Binder;
use super::literal::constant_of;
use super::whole_row::row;
use crate::syntax::{TypeName, ast};
use crate::{ColumnId, Comparison, Expr, Op};

impl Binder<'_> {
    pub(super) fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        self.nested(|binder| binder.expr_by_form(expr)).map_err(|error| match expr {
            ast::Expr::Cast(_, data_type) if error.state == SqlState::UNDEFINED_OBJECT => {
                self.located(error, TypeName::span_of(data_type))
            }
            ast::Expr::Literal(_, span) | ast::Expr::Parameter(_, span) => self.located(error, *span),
            ast::Expr::Column(path) | ast::Expr::WholeRow(path) => self.located(error, path.span),
            ast::Expr::Call(call) => self.located(error, call.name.span),
            _ => error,
        })
    }

    pub(super) fn exprs<'e>(&mut self, exprs: impl IntoIterator<Item = &'e ast::Expr>) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    fn expr_by_form(&mut self, expr: &ast::Expr) -> Result<Expr> {
        use ast::Expr::*;
        match expr {
            Column(path) | WholeRow(path) if let Some(argument) = self.inlined_name(path) => argument,
            Parameter(number, _) if let Some(argument) = self.inlined_number(*number) => argument,
            Column(path) => match self.variable(path, false)? {
                Some(value) => Ok(value),
                None => match self.scopes.column(&path.parts) {
                    Ok(column) => self.reference(path, column),
                    Err(error) => self.system_column(path)?.map_or_else(|| self.function_of_row(path, error), Ok),
                },
            },
            WholeRow(path) => self.variable(path, true)?.map_or_else(|| self.reference(path, None), Ok),
            Indirection(root, steps) => self.indirection(root, steps),
            Literal(literal, span) => {
                let constant = constant_of(literal, self.env)?;
                if let Some(recorder) = &mut self.recorder {
                    recorder.literal(&constant, *span);
                }
                Ok(constant)
            }
            Parameter(number, _) => {
                self.numbered_variable(*number)?.map_or_else(|| self.coercer.parameters.reference(*number), Ok)
            }
            Default => bail!(SYNTAX_ERROR, "DEFAULT is not allowed in this context"),
            Collate(value, collation) => self.collate(value, collation),
            Cast(value, data_type) => self.cast_to(data_type, |binder, ty| binder.cast(value, ty)),
            And(terms) => self.conditions("AND", terms).map(Expr::all),
            Or(terms) => self.conditions("OR", terms).map(Expr::any),
            Not(value) => self.condition("NOT", value).map(Expr::negated),
            Prefix(symbol, operand) => self.expr(operand).and_then(|operand| self.any_operator(None, symbol, operand)),
            Binary(left, symbol, right) => {
                let left = self.expr(left)?;
                if let (Op::Row, Subquery(query)) = (&left.op, &**right) {
                    return self.against_row_of(left, symbol, query);
                }
                let right = self.expr(right)?;
                self.any_operator(Some(left), symbol, right)
            }
            Quantified { left, operator, all, right } => {
                if let Subquery(query) = &**right {
                    return Ok(self.any_row(left, operator, query, *all)?.negated_if(*all));
                }
                let (left, array) = (self.expr(left)?, self.expr(right)?);
                self.build().quantified(left, operator, array, *all)
            }
            IsNull { value, negated } => self.null_test(value, *negated),
            IsTruth(value, truth) => self.truth_test(value, *truth),
            IsNotDistinct(left, right) => {
                let (left, right) = (self.expr(left)?, self.expr(right)?);
                self.build().compare(left, Comparison::NotDistinct, right)
            }
            Between { value, low, high, symmetric } => {
                let (value, low, high) = (self.expr(value)?, self.expr(low)?, self.expr(high)?);
                self.build().between(value, low, high, *symmetric)
            }
            InList(value, list) => {
                self.exprs([&**value].into_iter().chain(list)).and_then(|args| self.build().in_list(args))
            }
            Case { operand, branches, otherwise } => self.case(operand.as_deref(), branches, otherwise.as_deref()),
            Exists(query) => self.exists(query),
            Subquery(query) => self.scalar_subquery(query),
            ArraySubquery(query) => self.array_subquery(query),
            Call(call) => self.function(call),
            Array(elements) => self.array(elements, None),
            Row { fields, .. } => self.row_fields(fields, Self::expr).map(row),
        }
    }

    /// For a name that means this column, or else a whole row.
    fn reference(&mut self, name: &ast::Path, column: Option<ColumnId>) -> Result<Expr> {
        if let Some(recorder) = self.recorder.as_mut().filter(|recorder| recorder.is_policy) {
            let own = column.or_else(|| Some(self.scopes.source(&name.parts).ok()?.columns.first()?.1));
            recorder.policy_name(name.span, own, column.is_none(), self.scopes.depth() > 1);
        } else if let Some(recorder) = &mut self.recorder {
            let origin = column.and_then(|column| self.columns[column].origin);
            recorder.column(name.span, origin.map(|(_, position)| position));
            if let [.., qualifier, _] = &name.parts[..] {
                recorder.qualifier(name.span, qualifier);
            }
            if let [_, .., table, own] = &name.parts[..]
                && self
                    .scopes
                    .column(&name.parts[name.parts.len() - 2..])
                    .is_ok_and(|short| column.is_some() && short == column)
            {
                recorder.drop_schema(name.span, table, own);
            }
        }
        column.map_or_else(|| self.row_of_source(&name.parts), |column| Ok(self.columns.expr(column)))
    }

    /// `t.f` means `f(t)` if the row has no such column.
    fn function_of_row(&mut self, path: &ast::Path, missing: Error) -> Result<Expr> {
        match &path.parts[..] {
            [table, name]
                if missing.state == SqlState::UNDEFINED_COLUMN
                    && self.recorder.is_none()
                    && self.names.has_routine_named(name) =>
            {
                let row = ast::Expr::WholeRow(ast::Path { parts: vec![table.clone()], span: path.span });
                self.expr(&ast::Expr::call(name, vec![row], path.span)).map_err(|_| missing)
            }
            _ => Err(missing),
        }
    }

    fn cast(&mut self, expr: &ast::Expr, ty: Type) -> Result<Expr> {
        let value = match expr {
            ast::Expr::Array(elements) if ty.is_array => self.array(elements, Some(ty))?,
            _ => self.expr(expr)?,
        };
        self.coercer.coerce(value, ty, Coercion::Explicit)
    }

    pub(super) fn argument_of(&mut self, construct: &str, expr: &ast::Expr, ty: Type) -> Result<Expr> {
        let expr = self.expr(expr)?;
        if expr.ty != Type::UNKNOWN && !self.coercer.can_cast(expr.ty, ty, Coercion::Assignment) {
            bail!(DATATYPE_MISMATCH, "argument of {construct} must be type {ty}, not type {}", expr.ty);
        }
        self.coercer.coerce(expr, ty, Coercion::Assignment)
    }

    pub(super) fn condition(&mut self, construct: &str, expr: &ast::Expr) -> Result<Expr> {
        self.argument_of(construct, expr, Type::BOOL)
    }

    fn conditions(&mut self, connective: &str, terms: &[ast::Expr]) -> Result<Vec<Expr>> {
        terms.iter().map(|term| self.condition(connective, term)).collect()
    }

    /// A row is null when all its fields are, and not null when none is.
    fn null_test(&mut self, value: &ast::Expr, negated: bool) -> Result<Expr> {
        let fields = match self.expr(value)? {
            Expr { op: Op::Row, args, .. } => args,
            value if value.ty.is_record() && !value.ty.is_array => {
                return self.build().call(if negated { "record_is_not_null" } else { "record_is_null" }, vec![value]);
            }
            value => vec![value],
        };
        Ok(Expr::all(fields.into_iter().map(|field| field.null_test().negated_if(negated)).collect()))
    }

    fn truth_test(&mut self, expr: &ast::Expr, truth: Option<bool>) -> Result<Expr> {
        let name = truth.map_or("IS UNKNOWN", |truth| if truth { "IS TRUE" } else { "IS FALSE" });
        Ok(Expr::compare(self.condition(name, expr)?, Comparison::NotDistinct, Expr::constant(truth, Type::BOOL)))
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[(ast::Expr, ast::Expr)],
        otherwise: Option<&ast::Expr>,
    ) -> Result<Expr> {
        let build = |binder: &mut Self, operand: Option<Expr>| {
            let mut tests = Vec::new();
            let mut results = Vec::new();
            for (condition, result) in branches {
                tests.push(match &operand {
                    Some(operand) => {
                        binder.expr(condition).and_then(|value| binder.build().binary(operand.clone(), "=", value))?
                    }
                    None => binder.condition("CASE/WHEN", condition)?,
                });
                results.push(binder.expr(result)?);
            }
            // PostgreSQL weighs the ELSE first when it picks the type.
            results.insert(0, otherwise.map_or(Ok(Expr::null(Type::UNKNOWN)), |expr| binder.expr(expr))?);
            let (mut results, ty) = binder.coercer.unify(results, "CASE")?;
            let otherwise = results.remove(0);
            let args = tests.into_iter().zip(results).flat_map(|(test, result)| [test, result]).chain([otherwise]);
            Ok(Expr::new(Op::Case, args.collect(), ty))
        };
        let Some(operand) = operand else { return build(self, None) };
        let operand = self.expr(operand).and_then(|operand| self.coercer.typed(operand))?;
        let (operand, lets) = self.build().repeatable(operand)?;
        build(self, Some(operand)).map(|case| lets.around(case))
    }

    fn array(&mut self, elements: &[ast::Expr], wanted: Option<Type>) -> Result<Expr> {
        let element = |binder: &mut Self, element: &ast::Expr| match element {
            ast::Expr::Array(inner) => binder.nested(|binder| binder.array(inner, wanted)),
            _ => binder.expr(element),
        };
        let elements: Vec<Expr> = elements.iter().map(|each| element(self, each)).collect::<Result<_>>()?;
        let (elements, ty) = match wanted {
            Some(ty) => {
                let each = Type { is_array: elements.iter().any(|element| element.ty.is_array), ..ty };
                (
                    elements
                        .into_iter()
                        .map(|element| self.coercer.coerce(element, each, Coercion::Explicit))
                        .collect::<Result<_>>()?,
                    ty,
                )
            }
            None if elements.is_empty() => bail!(INDETERMINATE_DATATYPE, "cannot determine type of empty array"),
            None => self.coercer.unify(elements, "ARRAY")?,
        };
        Ok(Expr::new(Op::Array, elements, ty.array()))
    }
}
