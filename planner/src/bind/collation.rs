//! Which collation an expression has, by the rules of section 24.2 of PostgreSQL's manual.
//!
//! It is part of the expression's type. A type that has none is given the database's when its values are ordered.

use minuet_catalog::{Oid, Piece};
use minuet_types::{Base, Collation, Result, Type, bail, error, quote_ident};

use super::Binder;
use super::coerce::Coercer;
use crate::syntax::ast;
use crate::{Comparison, Expr, Op};

/// They look for one text within another, byte by byte.
const SEARCHING_FUNCTIONS: [&str; 13] = [
    "~~",
    "!~~",
    "~~*",
    "!~~*",
    "~",
    "!~",
    "~*",
    "!~*",
    "strpos",
    "replace",
    "split_part",
    "starts_with",
    "string_to_array",
];

fn is_explicit(expr: &Expr) -> bool {
    expr.ty.is_collatable() && (expr.op == Op::Collate || expr.args.iter().any(is_explicit))
}

/// That of values from several columns.
pub(super) fn implicit_collation(types: impl Iterator<Item = Type>) -> Collation {
    let own = types.map(|ty| ty.collation).filter(|collation| *collation != Collation::BYTEWISE);
    let stronger = |first: Collation, second: Collation| match (first.is_default(), second.is_default()) {
        (true, _) => second,
        (_, true) => first,
        _ if first.oid() == second.oid() => first,
        _ => Collation::INDETERMINATE,
    };
    own.reduce(stronger).unwrap_or_default()
}

/// That of a result with these inputs.
pub(super) fn derived_collation(inputs: &[Expr]) -> Result<Collation> {
    if inputs.iter().all(|input| input.ty.collation == Collation::BYTEWISE) {
        return Ok(Collation::BYTEWISE);
    }
    let mut explicit = inputs.iter().filter(|input| is_explicit(input)).map(|input| input.ty.collation);
    let Some(first) = explicit.next() else { return Ok(implicit_collation(inputs.iter().map(|input| input.ty))) };
    match explicit.find(|other| other.oid() != first.oid()) {
        Some(other) => bail!(
            COLLATION_MISMATCH,
            "collation mismatch between explicit collations \"{}\" and \"{}\"",
            first.name(),
            other.name()
        ),
        None => Ok(first),
    }
}

pub(super) fn with_collation(expr: Expr, collation: Collation) -> Expr {
    match expr.ty.collated(collation) {
        ty if ty == expr.ty => expr,
        ty if matches!(expr.op, Op::Constant(_)) => Expr { ty, ..expr },
        ty => Expr::new(Op::Relabel, vec![expr], ty),
    }
}

pub(super) fn require_determinate(collation: Collation) -> Result<Collation> {
    if collation != Collation::INDETERMINATE {
        return Ok(collation);
    }
    Err(error!(INDETERMINATE_COLLATION, "could not determine which collation to use for string comparison")
        .with_hint("Use the COLLATE clause to set the collation explicitly."))
}

impl Coercer<'_> {
    /// What orders values of this type, which have this collation.
    pub fn ordering_collation(&self, ty: Type, collation: Collation) -> Result<Collation> {
        match require_determinate(collation)? {
            Collation::BYTEWISE if ty.is_collatable() && ty.base != Base::Name => self.default_collation(),
            own => Ok(own),
        }
    }

    /// Gives values of one type the collation that they are to be compared by.
    pub fn compared(&self, values: Vec<Expr>, comparison: Comparison) -> Result<Vec<Expr>> {
        let Some(ty) = values.first().map(|value| value.ty).filter(|ty| ty.is_collatable()) else { return Ok(values) };
        let collation = match (derived_collation(&values)?, comparison) {
            (own, Comparison::Equal | Comparison::NotEqual | Comparison::NotDistinct) => require_determinate(own)?,
            (own, _) => self.ordering_collation(ty, own)?,
        };
        Ok(values.into_iter().map(|value| with_collation(value, collation)).collect())
    }

    /// Gives the arguments of a built-in function one collation, and returns it.
    pub fn collate_arguments(&self, function: &str, args: &mut [Expr]) -> Result<Collation> {
        let mut collation = derived_collation(args)?;
        let orders = matches!(function, "min" | "max" | "mode" | "percentile_disc");
        if let Some(first) = args.first().filter(|_| orders) {
            collation = self.ordering_collation(first.ty, collation)?;
        } else if !collation.is_deterministic()
            && (SEARCHING_FUNCTIONS.contains(&function) || function.starts_with("regexp_"))
        {
            bail!(FEATURE_NOT_SUPPORTED, "nondeterministic collations are not supported for searches within text");
        }
        for arg in args.iter_mut().filter(|_| orders || !collation.is_deterministic()) {
            *arg = with_collation(arg.take(), collation);
        }
        Ok(collation)
    }
}

impl Binder<'_> {
    pub(super) fn collate(&mut self, value: &ast::Expr, name: &ast::Path) -> Result<Expr> {
        let value = self.expr(value).and_then(|value| self.coercer.typed(value))?;
        let ty = self.resolver.collated(value.ty, &self.resolver.name_of(name)?)?;
        if let Some(recorder) = self.recorder.as_mut().filter(|_| Oid(ty.collation.oid()).is_users()) {
            recorder.name(name.span, Piece::Collation(Oid(ty.collation.oid())));
        }
        Ok(Expr::new(Op::Collate, vec![value], ty))
    }
}

/// `pg_collation_for`.
pub(super) fn collation_name(ty: Type) -> Result<Expr> {
    match ty.collation {
        _ if ty == Type::UNKNOWN || ty.collation == Collation::INDETERMINATE => Ok(Expr::null(Type::TEXT)),
        _ if !ty.is_collatable() => bail!(DATATYPE_MISMATCH, "collations are not supported by type {ty}"),
        Collation::BYTEWISE if ty.base == Base::Name => Ok(Expr::constant("\"C\"", Type::TEXT)),
        own => Ok(Expr::constant(quote_ident(own.name()), Type::TEXT)),
    }
}
