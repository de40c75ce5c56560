//! From sqlparser's expressions to ours. Other dialects' forms are refused here.

use minuet_types::{Error, Result, bail, error, interrupt};
use sqlparser::ast::{self as foreign, AccessExpr, ArrayElemTypeDef, BinaryOperator, CastKind, Subscript};

use crate::limits::MAX_DEPTH;
use crate::syntax::ast::{DataType, Expr, Literal, Path, Span, Step};
use crate::syntax::name_parts;
use crate::syntax::reader::Reader;

impl Reader<'_, '_> {
    pub(super) fn convert(&self, tree: &foreign::Expr, depth: usize) -> Result<Expr> {
        use foreign::Expr::*;
        interrupt::poll()?;
        if depth >= MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "statement is more than {MAX_DEPTH} levels deep");
        }
        let plain = |inner: &foreign::Expr| self.convert(inner, depth + 1);
        let boxed = |inner: &foreign::Expr| plain(inner).map(Box::new);
        let truth = |inner, truth, negated| boxed(inner).map(|inner| Expr::IsTruth(inner, truth).negated_if(negated));
        Ok(match tree {
            Wildcard(leaf) => {
                let node = self.context.nodes.borrow_mut().remove(&leaf.0.span.start);
                node.ok_or_else(|| Error::internal("a node of the syntax tree is missing"))?
            }
            BinaryOp { op: op @ BinaryOperator::And, .. } => {
                Expr::And(terms(tree, op).map(plain).collect::<Result<_>>()?)
            }
            BinaryOp { op: op @ BinaryOperator::Or, .. } => {
                Expr::Or(terms(tree, op).map(plain).collect::<Result<_>>()?)
            }
            BinaryOp { left, op: BinaryOperator::Overlaps, right } => overlaps(plain(left)?, plain(right)?)?,
            BinaryOp { left, op, right } => Expr::Binary(boxed(left)?, op.to_string(), boxed(right)?),
            IsNull(value) => Expr::IsNull { value: boxed(value)?, negated: false },
            IsNotNull(value) => Expr::IsNull { value: boxed(value)?, negated: true },
            IsTrue(value) => truth(value, Some(true), false)?,
            IsNotTrue(value) => truth(value, Some(true), true)?,
            IsFalse(value) => truth(value, Some(false), false)?,
            IsNotFalse(value) => truth(value, Some(false), true)?,
            IsUnknown(value) => truth(value, None, false)?,
            IsNotUnknown(value) => truth(value, None, true)?,
            IsNormalized { expr, form, negated } => {
                let form = form.iter().map(|form| Expr::Literal(Literal::String(form.to_string()), Span::empty()));
                Expr::call("is_normalized", [plain(expr)?].into_iter().chain(form).collect(), Span::empty())
                    .negated_if(*negated)
            }
            Collate { expr, collation } => Expr::Collate(
                boxed(expr)?,
                Path { parts: name_parts(collation), span: foreign::Spanned::span(collation) },
            ),
            Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, array, format: None } => {
                Expr::cast(plain(expr)?, if *array { array_of(data_type.clone()) } else { data_type.clone() })
            }
            Case { operand, conditions, else_result, .. } => {
                let branches = conditions.iter().map(|branch| Ok((plain(&branch.condition)?, plain(&branch.result)?)));
                Expr::Case {
                    operand: operand.as_deref().map(boxed).transpose()?,
                    branches: branches.collect::<Result<_>>()?,
                    otherwise: else_result.as_deref().map(boxed).transpose()?,
                }
            }
            Array(array) => Expr::Array(array.elem.iter().map(plain).collect::<Result<_>>()?),
            AtTimeZone { timestamp, time_zone } => {
                Expr::call("timezone", vec![plain(time_zone)?, plain(timestamp)?], Span::empty())
            }
            Extract { field, expr, .. } => {
                let field = Literal::String(field.to_string().trim_matches(['\'', '"']).to_lowercase());
                Expr::call("extract", vec![Expr::Literal(field, Span::empty()), plain(expr)?], Span::empty())
            }
            CompoundFieldAccess { root, access_chain } => {
                let step = |access: &AccessExpr| match access {
                    AccessExpr::Subscript(Subscript::Index { index }) => plain(index).map(Step::Index),
                    AccessExpr::Subscript(Subscript::Slice { lower_bound, upper_bound, stride: None }) => {
                        let [lower, upper] = [lower_bound, upper_bound].map(|bound| bound.as_ref().map(plain));
                        Ok(Step::Slice(lower.transpose()?, upper.transpose()?))
                    }
                    _ => Err(error!(SYNTAX_ERROR, "syntax error in a subscript or a field's name")),
                };
                Expr::Indirection(boxed(root)?, access_chain.iter().map(step).collect::<Result<_>>()?)
            }
            _ => return Err(self.unexpected()),
        })
    }
}

pub(in crate::syntax) fn array_of(element: DataType) -> DataType {
    DataType::Array(ArrayElemTypeDef::SquareBracket(Box::new(element), None))
}

/// The operands of a chain of AND or of OR. It can be too long for recursion.
fn terms<'t>(mut chain: &'t foreign::Expr, connective: &BinaryOperator) -> impl Iterator<Item = &'t foreign::Expr> {
    let mut terms = Vec::new();
    while let foreign::Expr::BinaryOp { left, op, right } = chain
        && op == connective
    {
        terms.push(&**right);
        chain = left;
    }
    [chain].into_iter().chain(terms.into_iter().rev())
}

fn overlaps(left: Expr, right: Expr) -> Result<Expr> {
    match (left, right) {
        (Expr::Row { fields: left, .. }, Expr::Row { fields: right, .. }) if left.len() == 2 && right.len() == 2 => {
            Ok(Expr::call("overlaps", left.into_iter().chain(right).collect(), Span::empty()))
        }
        _ => bail!(SYNTAX_ERROR, "each side of OVERLAPS must be a row of two values"),
    }
}
