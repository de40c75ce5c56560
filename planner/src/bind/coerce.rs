//! Giving an expression the type that its place needs.

use minuet_catalog::access::Privileges;
use minuet_catalog::{CAST_NAME, Callee, Catalog, Namespace, Object, RoutineKind};
use std::cell::Cell;
use std::sync::Arc;

use minuet_types::{
    Base, Coercion, Collation, Result, Type, Value, bail, can_cast, cast, cast_is_identity, common_type, error,
};
use minuet_types::{Env, Error, Field, parse_text, resolve_function};

use super::collation::{derived_collation, implicit_collation, require_determinate, with_collation};
use super::parameters::Parameters;
use super::whole_row::{fields_of, named_row};
use crate::{Expr, Op, RoutineCall};

/// Adds casts, and gives types to the strings and parameters that have none.
pub(super) struct Coercer<'a> {
    pub parameters: Parameters,
    names: &'a Namespace<'a>,
    env: &'a Env,
    /// Whether the strings are a stored definition's, which no setting of the session's may affect.
    reads_stored_text: bool,
    may_have_read_clock: bool,
    default_collation: Cell<Option<Collation>>,
    /// None unless they have been asked for.
    readings: Option<Vec<Reading>>,
}

/// A string that has been given a type.
pub(super) struct Reading {
    pub text: Arc<str>,
    pub ty: Type,
    /// None for the name of an object, which is looked up when the statement runs.
    pub value: Option<Value>,
    pub coercion: Coercion,
}

impl<'a> Coercer<'a> {
    pub fn new(names: &'a Namespace<'a>, env: &'a Env) -> Coercer<'a> {
        let parameters = Parameters::default();
        Coercer {
            parameters,
            names,
            env,
            reads_stored_text: false,
            may_have_read_clock: false,
            default_collation: Cell::new(None),
            readings: None,
        }
    }

    /// Returns the former setting.
    pub fn set_reads_stored_text(&mut self, is_stored: bool) -> bool {
        std::mem::replace(&mut self.reads_stored_text, is_stored)
    }

    /// Whether a string may have been `'now'`, `'today'` or the like.
    pub fn may_have_read_clock(&self) -> bool {
        self.may_have_read_clock
    }

    pub fn keep_readings(&mut self) {
        self.readings = Some(Vec::new());
    }

    pub fn take_readings(&mut self) -> Vec<Reading> {
        self.readings.take().unwrap_or_default()
    }

    /// The database's.
    pub fn default_collation(&self) -> Result<Collation> {
        match self.default_collation.get() {
            Some(collation) => Ok(collation),
            None => self.names.default_collation().inspect(|collation| self.default_collation.set(Some(*collation))),
        }
    }

    /// Whether `default_text_search_config` names one that is not built in.
    pub fn has_users_configuration(&self) -> bool {
        self.env
            .search
            .as_ref()
            .is_some_and(|own| minuet_types::search::BuiltIn::with_configuration(&own.configuration).is_err())
    }

    pub fn names(&self) -> &'a Namespace<'a> {
        self.names
    }

    /// Text keeps its collation, unless it is assigned or `to` has one.
    pub fn coerce(&mut self, expr: Expr, to: Type, coercion: Coercion) -> Result<Expr> {
        let keeps_collation = to.collation == Collation::BYTEWISE && coercion != Coercion::Assignment;
        let to = if keeps_collation { to.collated(expr.ty.collation) } else { to };
        self.cast(expr, to, coercion)
    }

    fn cast(&mut self, mut expr: Expr, to: Type, coercion: Coercion) -> Result<Expr> {
        if let (Op::Parameter(index), Type::UNKNOWN) = (&expr.op, expr.ty) {
            expr.ty = self.parameters.infer(*index, to);
        }
        let from = expr.ty;
        if from == to || to == Type::UNKNOWN {
            return Ok(expr);
        }
        if let (Op::Constant(Value::Null), Type::UNKNOWN) = (&expr.op, from) {
            return Ok(Expr::null(to));
        }
        if to.is_reg() && (from == Type::UNKNOWN || from.category() == 'S') {
            if let (Op::Constant(Value::Text(name)), Type::UNKNOWN, Some(readings)) =
                (&expr.op, from, &mut self.readings)
            {
                readings.push(Reading { text: name.clone(), ty: to, value: None, coercion });
            }
            let oid = self.translate_reg("reg_in", expr, Type::TEXT, to)?;
            return Ok(Expr::new(Op::Relabel, vec![oid], to));
        }
        if let Some(reg) = to.element().filter(|element| element.is_reg())
            && (from == Type::UNKNOWN || from.is_array && Type::of(from.base).category() == 'S')
        {
            let oids = self.translate_reg("reg_in", expr, Type::TEXT.array(), reg)?;
            return Ok(Expr::new(Op::Relabel, vec![oids], to));
        }
        if holds_oids_for_names(&expr) && to.element().unwrap_or(to).category() == 'S' && coercion != Coercion::Implicit
        {
            let names = self.printable(expr)?;
            return self.coerce(names, to, coercion);
        }
        if let (Op::Constant(Value::Text(text)), Type::UNKNOWN) = (&expr.op, from) {
            let value = self.read(text, to, coercion)?;
            return Ok(Expr::constant(cast(value, to.unmodified(), to, coercion, self.env)?, to));
        }
        if let Some(fields) = to.fields().filter(|_| expr.op == Op::Row && !to.is_array) {
            return self.fit_row(expr, fields, to, coercion);
        }
        if let Some(found) = self.user_cast(from, to, coercion) {
            return self.apply_cast(found, expr, to);
        }
        if from != Type::UNKNOWN && !can_cast(from, to, coercion) {
            bail!(CANNOT_COERCE, "cannot cast type {from} to {to}");
        }
        let op = if cast_is_identity(from, to) { Op::Relabel } else { Op::Cast(coercion) };
        Ok(Expr::new(op, vec![expr], to))
    }

    /// Like [`can_cast`], with the casts that users have made.
    pub fn can_cast(&self, from: Type, to: Type, coercion: Coercion) -> bool {
        can_cast(from, to, coercion) || self.user_cast(from, to, coercion).is_some()
    }

    fn user_cast(&self, from: Type, to: Type, coercion: Coercion) -> Option<(Arc<Catalog>, Option<Callee>)> {
        if from == Type::UNKNOWN || can_cast(from, to, Coercion::Implicit) || !self.names.has_routine_named(CAST_NAME) {
            return None;
        }
        let catalog = self.names.catalog(&self.names.home).ok()?;
        let found = catalog.routines_named(CAST_NAME).find_map(|cast| match &cast.kind {
            RoutineKind::Cast(callee, least)
                if *least <= coercion
                    && cast.result.oid() == to.oid()
                    && cast.inputs().all(|source| source.ty.oid() == from.oid()) =>
            {
                Some(callee.clone())
            }
            _ => None,
        })?;
        Some((catalog, found))
    }

    fn apply_cast(&mut self, (catalog, callee): (Arc<Catalog>, Option<Callee>), value: Expr, to: Type) -> Result<Expr> {
        let converted = match callee {
            None => {
                let text = Expr::new(Op::Cast(Coercion::Explicit), vec![value], Type::TEXT);
                Expr::new(Op::Cast(Coercion::Explicit), vec![text], to.unmodified())
            }
            Some(Callee::BuiltIn(name)) => match resolve_function(&name, &[value.ty]) {
                Ok(resolved) => {
                    let (args, ty) = (vec![self.convert(value, resolved.args[0])?], resolved.result);
                    Expr::new(Op::Call(Arc::new(resolved)), args, ty)
                }
                // The function is a built-in cast's, such as `bool(integer)`.
                Err(_) => Expr::new(Op::Cast(Coercion::Explicit), vec![value], to.unmodified()),
            },
            Some(Callee::User(oid)) => {
                let routine =
                    catalog.routine(oid).ok_or_else(|| Error::internal("a cast's function is missing"))?.clone();
                let (version, parameters, result) =
                    (self.names.home.clone(), vec![value.ty.unmodified()], to.unmodified());
                self.names.guard.require(&version, &Object::Routine(routine.clone()), Privileges::EXECUTE)?;
                Expr::new(
                    Op::Routine(Arc::new(RoutineCall { version, catalog, routine, parameters, result })),
                    vec![value],
                    result,
                )
            }
        };
        self.coerce(converted, to, Coercion::Assignment)
    }

    /// A row constructor, as a value of a row type.
    fn fit_row(&mut self, row: Expr, fields: &[Field], to: Type, coercion: Coercion) -> Result<Expr> {
        let refusal = |detail: String| error!(CANNOT_COERCE, "cannot cast type record to {to}").with_detail(detail);
        if row.args.len() != fields.len() {
            return Err(refusal(format!(
                "Input has too {} columns.",
                if row.args.len() < fields.len() { "few" } else { "many" }
            )));
        }
        let mut values = Vec::new();
        for ((value, (_, ty)), number) in row.args.into_iter().zip(fields).zip(1..) {
            if !self.can_cast(value.ty, *ty, coercion) {
                return Err(refusal(format!("Cannot cast type {} to {ty} in column {number}.", value.ty)));
            }
            values.push(self.coerce(value, *ty, coercion)?);
        }
        Ok(Expr::new(Op::Relabel, vec![Expr::new(Op::Row, values, to)], to))
    }

    fn read(&mut self, text: &Arc<str>, to: Type, coercion: Coercion) -> Result<Value> {
        self.may_have_read_clock |=
            to.category() == 'D' && text.bytes().any(|byte| matches!(byte | 0x20, b'n' | b'd' | b'w'));
        // An interval's modifier gives the unit of a bare number.
        let ty = if to.base == Base::Interval { to } else { to.unmodified() };
        let value = if self.reads_stored_text {
            let (transaction_start, statement_start) = (self.env.transaction_start, self.env.statement_start);
            parse_text(text, ty, &Env { transaction_start, statement_start, ..Env::default() })?
        } else {
            parse_text(text, ty, self.env)?
        };
        if let Some(readings) = &mut self.readings {
            readings.push(Reading { text: text.clone(), ty, value: Some(value.clone()), coercion });
        }
        Ok(value)
    }

    /// Converts between an object's name and its oid, which takes the catalog.
    fn translate_reg(&mut self, function: &str, value: Expr, value_type: Type, reg: Type) -> Result<Expr> {
        let resolved = resolve_function(function, &[value_type, Type::OID])?;
        let args = vec![self.coerce(value, value_type, Coercion::Explicit)?, Expr::constant(reg.oid(), Type::OID)];
        let result = resolved.result;
        Ok(Expr::new(Op::Call(Arc::new(resolved)), args, result))
    }

    /// Like an implicit cast, but it keeps the modifier of a value that already has the type.
    pub fn convert(&mut self, expr: Expr, to: Type) -> Result<Expr> {
        if to.modifier < 0 && expr.ty.unmodified() == to { Ok(expr) } else { self.coerce(expr, to, Coercion::Implicit) }
    }

    /// An untyped literal that nothing else gives a type is text.
    pub fn typed(&mut self, expr: Expr) -> Result<Expr> {
        match expr.op {
            _ if expr.ty != Type::UNKNOWN => Ok(expr),
            Op::Parameter(index) => Ok(Expr { ty: self.parameters.infer(index, Type::TEXT), ..expr }),
            _ => self.coerce(expr, Type::TEXT, Coercion::Implicit),
        }
    }

    /// The value as it is to be shown: a `regclass` or one of its kin becomes its name, also in an array or a new row.
    pub fn printable(&mut self, expr: Expr) -> Result<Expr> {
        let ty = expr.ty;
        match ty.element() {
            _ if !holds_oids_for_names(&expr) => Ok(expr),
            Some(reg) => self.translate_reg(
                "reg_out",
                Expr::new(Op::Relabel, vec![expr], Type::OID.array()),
                Type::OID.array(),
                reg,
            ),
            None if ty.is_reg() => self.translate_reg("reg_out", expr, Type::OID, ty),
            None => {
                let fields = fields_of(&expr)?.into_iter().map(|(name, field)| Ok((name, self.printable(field)?)));
                named_row(fields.collect::<Result<_>>()?)
            }
        }
    }

    pub fn sortable(&mut self, expr: Expr, operation: &str) -> Result<Expr> {
        let expr = self.typed(expr)?;
        if !expr.ty.is_comparable() {
            bail!(UNDEFINED_FUNCTION, "could not identify an {operation} operator for type {}", expr.ty);
        }
        let collation = if operation == "ordering" {
            self.ordering_collation(expr.ty, expr.ty.collation)
        } else {
            require_determinate(expr.ty.collation)
        };
        Ok(with_collation(expr, collation?))
    }

    /// Casts them all to their common type.
    pub fn unify(&mut self, exprs: Vec<Expr>, construct: &str) -> Result<(Vec<Expr>, Type)> {
        let ty = unified_type(&exprs.iter().map(|expr| expr.ty).collect::<Vec<_>>(), construct)?;
        let ty = ty.collated(derived_collation(&exprs)?);
        let exprs = exprs.into_iter().map(|expr| self.cast(expr, ty, Coercion::Implicit));
        Ok((exprs.collect::<Result<_>>()?, ty))
    }

    pub fn assigned(&mut self, expr: Expr, column: &str, ty: Type) -> Result<Expr> {
        if expr.ty.base != Base::Unknown && !self.can_cast(expr.ty, ty, Coercion::Assignment) {
            let error =
                error!(DATATYPE_MISMATCH, "column \"{column}\" is of type {ty} but expression is of type {}", expr.ty);
            let error = error.with_hint("You will need to rewrite or cast the expression.");
            return Err(error.with_routine("transformAssignedExpr"));
        }
        self.coerce(expr, ty, Coercion::Assignment)
    }
}

fn holds_oids_for_names(expr: &Expr) -> bool {
    expr.ty.element().unwrap_or(expr.ty).is_reg()
        || expr.peeled().op == Op::Row && expr.peeled().args.iter().any(holds_oids_for_names)
}

/// The common type, with a modifier only if all have the same.
pub(super) fn unified_type(types: &[Type], construct: &str) -> Result<Type> {
    match types.first() {
        Some(first) if *first != Type::UNKNOWN && types.iter().all(|ty| ty == first) => Ok(*first),
        _ => Ok(common_type(types, construct)?.unmodified().collated(implicit_collation(types.iter().copied()))),
    }
}
