//! Scalar expressions, by their syntax.

use minuet_types::{Coercion, Error, Result, SqlState, Type, bail};
use sqlparser::ast::{
    self, AccessExpr, BinaryOperator, CastKind, CeilFloorKind, DateTimeField, Spanned, Subscript, UnaryOperator,
};

use super::Binder;
use super::literal::untyped;
use super::naming::trim_function;
use super::whole_row::is_star;
use crate::limits::MAX_NESTING;
use crate::syntax::{check_collation, identifier, name_parts};
use crate::{Comparison, Expr, Op};

impl Binder<'_> {
    pub(super) fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        self.nested(|binder| binder.expr_by_form(expr)).map_err(|error| match expr {
            ast::Expr::Cast { data_type: ast::DataType::Custom(name, _), .. }
                if error.state == SqlState::UNDEFINED_OBJECT =>
            {
                self.located(error, name.span())
            }
            _ => error,
        })
    }

    pub(super) fn exprs<'e>(&mut self, exprs: impl IntoIterator<Item = &'e ast::Expr>) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    fn expr_by_form(&mut self, expr: &ast::Expr) -> Result<Expr> {
        use ast::Expr::*;
        match expr {
            Identifier(ident) => match self.keyword_function(ident)? {
                Some(call) => Ok(call),
                None => self.column_reference(std::slice::from_ref(ident)),
            },
            CompoundIdentifier(idents) => self.column_reference(idents),
            CompoundFieldAccess { root, access_chain } => self.access_chain(root, access_chain),
            Value(value) => self.literal(value).map_err(|error| self.located(error, value.span)),
            TypedString(typed) => {
                let value = self.literal(&typed.value)?;
                self.cast_to(&typed.data_type, |binder, ty| binder.coerce(value, ty, Coercion::Explicit))
            }
            Interval(interval) => self.interval(interval),
            Nested(inner) => self.expr(inner),
            Collate { expr, collation } => check_collation(&name_parts(collation)).and_then(|()| self.expr(expr)),
            Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, array, format: None } => {
                self.cast_to(data_type, |binder, ty| binder.cast(expr, if *array { ty.array() } else { ty }))
            }
            BinaryOp { op: op @ (BinaryOperator::And | BinaryOperator::Or), .. } => self.connective(expr, op),
            BinaryOp { left, op: BinaryOperator::Overlaps, right } => self.overlaps(left, right),
            BinaryOp { left, op, right } => {
                let left = self.expr(left)?;
                if let (Op::Row, Subquery(query)) = (&left.op, &**right) {
                    return self.against_row_of(left, &super::operator::symbol(op), query);
                }
                let right = self.expr(right)?;
                self.binary(left, &super::operator::symbol(op), right)
            }
            UnaryOp { op: UnaryOperator::Not, expr } => Ok(self.condition("NOT", expr)?.negated()),
            UnaryOp { op, expr } => match (op, &**expr) {
                (UnaryOperator::Minus, Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. })) => {
                    self.number(&format!("-{digits}"))
                }
                _ => self.expr(expr).and_then(|operand| self.operator(None, &op.to_string(), operand)),
            },
            IsNull(inner) => self.null_test(inner, false),
            IsNotNull(inner) => self.null_test(inner, true),
            IsTrue(inner) => self.truth_test(inner, "IS TRUE", Some(true)),
            IsFalse(inner) => self.truth_test(inner, "IS FALSE", Some(false)),
            IsUnknown(inner) => self.truth_test(inner, "IS UNKNOWN", None),
            IsNotTrue(inner) => Ok(self.truth_test(inner, "IS NOT TRUE", Some(true))?.negated()),
            IsNotFalse(inner) => Ok(self.truth_test(inner, "IS NOT FALSE", Some(false))?.negated()),
            IsNotUnknown(inner) => Ok(self.truth_test(inner, "IS NOT UNKNOWN", None)?.negated()),
            IsDistinctFrom(left, right) | IsNotDistinctFrom(left, right) => {
                let (left, right) = (self.expr(left)?, self.expr(right)?);
                Ok(self.compare(left, Comparison::NotDistinct, right)?.negated_if(matches!(expr, IsDistinctFrom(..))))
            }
            Between { expr, negated, low, high } => self.between(expr, low, high, *negated),
            InList { expr, list, negated } => Ok(self.in_list(expr, list)?.negated_if(*negated)),
            InSubquery { expr, subquery, negated } => {
                Ok(self.any_row(expr, "=", subquery, false)?.negated_if(*negated))
            }
            AnyOp { left, compare_op, right, .. } => {
                self.quantified(left, &super::operator::symbol(compare_op), right, false)
            }
            AllOp { left, compare_op, right } => {
                self.quantified(left, &super::operator::symbol(compare_op), right, true)
            }
            Like { negated, any: false, expr, pattern, escape_char } => {
                self.like(expr, "~~", pattern, escape_char.as_ref(), *negated)
            }
            ILike { negated, any: false, expr, pattern, escape_char } => {
                self.like(expr, "~~*", pattern, escape_char.as_ref(), *negated)
            }
            Like { negated, any: true, expr: text, pattern, escape_char: None }
            | ILike { negated, any: true, expr: text, pattern, escape_char: None } => {
                let (not, case) =
                    (if *negated { "!" } else { "" }, if matches!(expr, ILike { .. }) { "*" } else { "" });
                self.quantified(text, &format!("{not}~~{case}"), pattern, false)
            }
            SimilarTo { negated, expr, pattern, escape_char } => {
                self.like(expr, "~", pattern, escape_char.as_ref(), *negated)
            }
            Case { operand, conditions, else_result, .. } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref())
            }
            Exists { subquery, negated } => Ok(self.exists(subquery)?.negated_if(*negated)),
            Subquery(query) => self.scalar_subquery(query),
            Function(function) => self.function(function),
            Array(array) => self.array(array, None),
            Tuple(fields) => self.row_constructor(fields),
            _ => self.function_syntax(expr),
        }
    }

    /// The functions that SQL spells with keywords.
    fn function_syntax(&mut self, expr: &ast::Expr) -> Result<Expr> {
        use ast::Expr::*;
        const WHOLE: CeilFloorKind = CeilFloorKind::DateTimeField(DateTimeField::NoDateTime);
        let (name, args) = match expr {
            Extract { field, expr, .. } => {
                let field = field.to_string().trim_matches(['\'', '"']).to_lowercase();
                ("extract", vec![Expr::constant(field, Type::TEXT), self.expr(expr)?])
            }
            Ceil { expr, field } if *field == WHOLE => ("ceil", vec![self.expr(expr)?]),
            Floor { expr, field } if *field == WHOLE => ("floor", vec![self.expr(expr)?]),
            AtTimeZone { timestamp, time_zone } => ("timezone", self.exprs([&**time_zone, timestamp])?),
            Position { expr, r#in } => ("strpos", self.exprs([&**r#in, expr])?),
            Substring { expr, substring_from, substring_for, shorthand, .. } => {
                let mut args =
                    self.exprs([&**expr].into_iter().chain(substring_from.as_deref()).chain(substring_for.as_deref()))?;
                if substring_from.is_none() && substring_for.is_some() {
                    args.insert(1, Expr::constant(1, Type::INT4));
                }
                (if *shorthand { "substr" } else { "substring" }, args)
            }
            Trim { trim_where, trim_what, expr, trim_characters } => {
                let characters = trim_what.as_deref().into_iter().chain(trim_characters.iter().flatten());
                (trim_function(trim_where.as_ref()), self.exprs([&**expr].into_iter().chain(characters))?)
            }
            Overlay { expr, overlay_what, overlay_from, overlay_for } => (
                "overlay",
                self.exprs([&**expr, overlay_what, overlay_from].into_iter().chain(overlay_for.as_deref()))?,
            ),
            GroupingSets(_) | Cube(_) | Rollup(_) => return Err(Error::unsupported("a grouping set inside another")),
            _ => return Err(Error::unsupported(format_args!("the expression {expr:.80}"))),
        };
        self.call(name, args)
    }

    fn cast(&mut self, expr: &ast::Expr, ty: Type) -> Result<Expr> {
        let value = match expr {
            ast::Expr::Array(array) if ty.is_array => self.array(array, Some(ty))?,
            _ => self.expr(expr)?,
        };
        self.coerce(value, ty, Coercion::Explicit)
    }

    /// A chain of AND or of OR, which can be long, without recursion.
    fn connective(&mut self, mut chain: &ast::Expr, connective: &BinaryOperator) -> Result<Expr> {
        let mut terms = Vec::new();
        while let ast::Expr::BinaryOp { left, op, right } = chain
            && op == connective
        {
            terms.push(&**right);
            chain = left;
        }
        let (name, connect): (_, fn(_) -> _) =
            if *connective == BinaryOperator::And { ("AND", Expr::all) } else { ("OR", Expr::any) };
        let terms = [chain].into_iter().chain(terms.into_iter().rev()).map(|term| self.condition(name, term));
        Ok(connect(terms.collect::<Result<_>>()?))
    }

    /// A row is null when all its fields are, and not null when none is.
    fn null_test(&mut self, value: &ast::Expr, negated: bool) -> Result<Expr> {
        let fields = match self.expr(value)? {
            Expr { op: Op::Row, args, .. } => args,
            value if value.ty.is_record() && !value.ty.is_array => {
                return self.call(if negated { "record_is_not_null" } else { "record_is_null" }, vec![value]);
            }
            value => vec![value],
        };
        Ok(Expr::all(fields.into_iter().map(|field| field.null_test().negated_if(negated)).collect()))
    }

    fn truth_test(&mut self, expr: &ast::Expr, name: &str, truth: Option<bool>) -> Result<Expr> {
        Ok(Expr::compare(self.condition(name, expr)?, Comparison::NotDistinct, Expr::constant(truth, Type::BOOL)))
    }

    fn like(
        &mut self,
        text: &ast::Expr,
        symbol: &str,
        pattern: &ast::Expr,
        escape: Option<&ast::ValueWithSpan>,
        negated: bool,
    ) -> Result<Expr> {
        let symbol_used = if negated { format!("!{symbol}") } else { symbol.to_owned() };
        if let (Some((patterns, all)), None) = (super::call::as_quantifier(pattern), escape) {
            return self.quantified(text, &symbol_used, patterns, all);
        }
        let (text, mut pattern) = (self.expr(text)?, self.expr(pattern)?);
        let escape = escape.map(|escape| self.literal(escape)).transpose()?;
        if symbol == "~" {
            pattern = self.call("similar_to_escape", vec![pattern, escape.map_or_else(|| untyped("\\"), Ok)?])?;
        } else if let Some(escape) = escape {
            pattern = self.call("like_escape", vec![pattern, escape])?;
        }
        self.operator(Some(text), &symbol_used, pattern)
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[ast::CaseWhen],
        otherwise: Option<&ast::Expr>,
    ) -> Result<Expr> {
        let build = |binder: &mut Self, operand: Option<Expr>| {
            let mut tests = Vec::new();
            let mut results = Vec::new();
            for branch in branches {
                tests.push(match &operand {
                    Some(operand) => {
                        binder.expr(&branch.condition).and_then(|value| binder.binary(operand.clone(), "=", value))?
                    }
                    None => binder.condition("CASE/WHEN", &branch.condition)?,
                });
                results.push(binder.expr(&branch.result)?);
            }
            // PostgreSQL weighs the ELSE first when it picks the type.
            results.insert(0, otherwise.map_or(Ok(Expr::null(Type::UNKNOWN)), |expr| binder.expr(expr))?);
            let (mut results, ty) = binder.unify(results, "CASE")?;
            let otherwise = results.remove(0);
            let args = tests.into_iter().zip(results).flat_map(|(test, result)| [test, result]).chain([otherwise]);
            Ok(Expr::new(Op::Case, args.collect(), ty))
        };
        let Some(operand) = operand else { return build(self, None) };
        let operand = self.expr(operand).and_then(|operand| self.typed(operand))?;
        self.evaluating_once(operand, |binder, operand| build(binder, Some(operand)))
    }

    fn array(&mut self, array: &ast::Array, wanted: Option<Type>) -> Result<Expr> {
        let element = |binder: &mut Self, element: &ast::Expr| match element {
            ast::Expr::Array(inner) => binder.nested(|binder| binder.array(inner, wanted)),
            _ => binder.expr(element),
        };
        let elements: Vec<Expr> = array.elem.iter().map(|each| element(self, each)).collect::<Result<_>>()?;
        let (elements, ty) = match wanted {
            Some(ty) => {
                let each = Type { is_array: elements.iter().any(|element| element.ty.is_array), ..ty };
                (
                    elements
                        .into_iter()
                        .map(|element| self.coerce(element, each, Coercion::Explicit))
                        .collect::<Result<_>>()?,
                    ty,
                )
            }
            None if elements.is_empty() => bail!(INDETERMINATE_DATATYPE, "cannot determine type of empty array"),
            None => self.unify(elements, "ARRAY")?,
        };
        Ok(Expr::new(Op::Array, elements, ty.array()))
    }

    pub(super) fn access_chain(&mut self, root: &ast::Expr, mut chain: &[AccessExpr]) -> Result<Expr> {
        let mut value = if let ast::Expr::Identifier(first) = root {
            let mut idents = vec![first.clone()];
            while let [AccessExpr::Dot(ast::Expr::Identifier(ident)), rest @ ..] = chain {
                idents.push(ident.clone());
                chain = rest;
            }
            self.column_reference(&idents)?
        } else {
            self.expr(root)?
        };
        if chain.len() > MAX_NESTING {
            bail!(STATEMENT_TOO_COMPLEX, "more than {MAX_NESTING} subscripts and fields follow one another");
        }
        for step in chain.chunk_by(|a, b| matches!((a, b), (AccessExpr::Subscript(_), AccessExpr::Subscript(_)))) {
            value = match step {
                [AccessExpr::Dot(ast::Expr::Identifier(name))] if is_star(name) && value.ty.is_record() => value,
                [AccessExpr::Dot(ast::Expr::Identifier(name))] => {
                    self.field(value, &identifier(name)).map_err(|error| self.located(error, name.span))?
                }
                [AccessExpr::Dot(other)] => bail!(SYNTAX_ERROR, "syntax error at or near \"{other:.80}\""),
                _ if value.ty == Type::JSONB => self.jsonb_subscripts(value, step)?,
                [AccessExpr::Subscript(Subscript::Index { index })] if value.ty == Type::NAME => {
                    self.name_byte(value, index)?
                }
                _ => self.subscripts(value, step)?,
            };
        }
        Ok(value)
    }

    /// A `name` is an array of `"char"` that starts at 0.
    fn name_byte(&mut self, name: Expr, index: &ast::Expr) -> Result<Expr> {
        let index = self.argument_of("a subscript", index, Type::INT4)?;
        self.call("name_element", vec![name, index])
    }

    fn jsonb_subscripts(&mut self, document: Expr, chain: &[AccessExpr]) -> Result<Expr> {
        let mut path = Vec::new();
        for access in chain {
            let AccessExpr::Subscript(Subscript::Index { index }) = access else {
                bail!(DATATYPE_MISMATCH, "jsonb subscript does not support slices");
            };
            let step = self.expr(index).and_then(|step| self.typed(step))?;
            if step.ty.category() != 'S' && !matches!(step.ty, Type::INT2 | Type::INT4) {
                bail!(DATATYPE_MISMATCH, "subscript type {} is not supported", step.ty);
            }
            path.push(self.coerce(step, Type::TEXT, Coercion::Explicit)?);
        }
        self.operator(Some(document), "#>", Expr::new(Op::Array, path, Type::TEXT.array()))
    }

    fn subscripts(&mut self, array: Expr, chain: &[AccessExpr]) -> Result<Expr> {
        let Some(element) = array.ty.element() else {
            bail!(DATATYPE_MISMATCH, "cannot subscript type {} because it does not support subscripting", array.ty);
        };
        let mut subscript = |expr: &ast::Expr| self.argument_of("a subscript", expr, Type::INT4);
        if let [AccessExpr::Subscript(Subscript::Slice { lower_bound, upper_bound, stride: None })] = chain {
            let lower = lower_bound.as_ref().map_or(Ok(Expr::constant(i32::MIN, Type::INT4)), &mut subscript)?;
            let upper = upper_bound.as_ref().map_or(Ok(Expr::constant(i32::MAX, Type::INT4)), &mut subscript)?;
            return Ok(Expr::new(Op::Slice, vec![array, lower, upper], element.array()));
        }
        let mut args = vec![array];
        for access in chain {
            let AccessExpr::Subscript(Subscript::Index { index }) = access else {
                return Err(Error::unsupported("a slice of several dimensions"));
            };
            args.push(subscript(index)?);
        }
        Ok(Expr::new(Op::Subscript, args, element))
    }
}

pub(super) fn row(fields: Vec<Expr>) -> Expr {
    Expr::new(Op::Row, fields, Type::RECORD)
}
