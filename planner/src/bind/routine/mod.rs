//! Calls of users' routines.
//!
//! ```text
//! overload    which routine a call means
//! inline      a simple SQL function's body in place of its call
//! indirect    aggregates and operators, whose work other functions do
//! ```

mod indirect;
mod inline;
mod overload;

use std::sync::Arc;

pub(super) use inline::Inlined;
use minuet_catalog::access::Privileges;
use minuet_catalog::{
    DeclaredType, Language, Name, Object, ParameterMode, Piece, Routine, RoutineKind, SqlNames, library, system,
};
use minuet_types::{Coercion, Error, Result, SqlState, Type, bail, error};
pub(super) use overload::FoundRoutine;
use overload::{Candidate, Given, Substitution, best_candidates};

use super::Binder;
use super::builder::resolve;
use super::call::refuse_modifiers;
use super::scope::{Clause, Scope};
use crate::syntax::{ast, parse_expr};
use crate::{Expr, Op, RoutineCall, SetCall, SetFunction};

/// A routine with its arguments, in the order and of the types that it takes them.
pub(super) struct BoundCall {
    pub call: RoutineCall,
    pub args: Vec<Expr>,
    substitution: Substitution,
}

/// What a call turns out to mean.
pub(super) enum Callee {
    /// With its positional arguments, if they had to be bound to tell.
    BuiltIn(Option<Vec<Expr>>),
    User(BoundCall),
}

/// The value of a routine's output parameters, given the type of each parameter. None if it has none.
pub fn output_type(routine: &Routine, types: &[Type]) -> Result<Option<Type>> {
    let outputs = routine.parameters.iter().zip(types).filter(|(parameter, _)| parameter.mode.is_output());
    let named = |((parameter, ty), number): ((&minuet_catalog::Parameter, &Type), usize)| {
        (parameter.name.clone().unwrap_or_else(|| format!("column{number}")), *ty)
    };
    match outputs.zip(1..).map(named).collect::<Vec<_>>() {
        fields if fields.is_empty() => Ok(None),
        fields if fields.len() == 1 && routine.kind != RoutineKind::Procedure => Ok(Some(fields[0].1)),
        fields => Type::row(fields).map(Some),
    }
}

fn unmatched(kind: &str, name: &Name, given: Given, is_ambiguous: bool) -> Error {
    let names = std::iter::repeat_n(String::new(), given.types.len() - given.names.len());
    let names = names.chain(given.names.iter().map(|name| format!("{name} => ")));
    let list = names.zip(given.types).map(|(name, ty)| format!("{name}{ty}")).collect::<Vec<_>>().join(", ");
    let advice = "You might need to add explicit type casts.";
    if is_ambiguous {
        error!(AMBIGUOUS_FUNCTION, "{kind} {name}({list}) is not unique")
            .with_hint(format!("Could not choose a best candidate {kind}. {advice}"))
    } else {
        error!(UNDEFINED_FUNCTION, "{kind} {name}({list}) does not exist")
            .with_hint(format!("No {kind} matches the given name and argument types. {advice}"))
    }
}

impl Binder<'_> {
    /// For CALL, within a query level: an [`Op::Routine`], and the place in the call of each of its arguments, counting
    /// positional ones first. A default has none.
    pub(super) fn procedure_call(&mut self, call: &ast::Call) -> Result<(Expr, Vec<Option<usize>>)> {
        refuse_modifiers(call)?;
        let name = self.resolver.name_of(&call.name)?;
        let found = self.resolver.find_routines(&name, false)?;
        let clause = Clause { subqueries: false, ..Clause::plain("CALL arguments") };
        let (args, names) = self.in_clause(clause, |binder| binder.given_arguments(call))?;
        let types: Vec<Type> = args.iter().map(|arg| arg.ty).collect();
        let given = Given { types: &types, names: &names, is_variadic: call.is_variadic };
        let candidate = match <[Candidate; 1]>::try_from(best_candidates(found, given, &self.coercer)) {
            Ok([only]) if only.found.routine.kind == RoutineKind::Procedure => only,
            Err(several) if !several.is_empty() || resolve(&name.name, &args).is_err() => {
                return Err(unmatched("procedure", &name, given, !several.is_empty()));
            }
            _ => {
                return Err(
                    error!(WRONG_OBJECT_TYPE, "{name} is not a procedure").with_hint("To call a function, use SELECT.")
                );
            }
        };
        let arguments = candidate.found.routine.arguments();
        let places = arguments.map(|(own, _)| candidate.places.iter().position(|place| *place == own)).collect();
        let BoundCall { call, args, .. } = self.bind_candidate(candidate, args)?;
        let result = call.result;
        Ok((Expr::new(Op::Routine(Arc::new(call)), args, result), places))
    }

    fn given_arguments<'c>(&mut self, call: &'c ast::Call) -> Result<(Vec<Expr>, Vec<&'c str>)> {
        let names: Vec<&str> = call.named_args.iter().map(|(name, _)| name.as_str()).collect();
        if let Some((_, name)) = names.iter().enumerate().find(|(at, name)| names[..*at].contains(name)) {
            bail!(SYNTAX_ERROR, "argument name \"{name}\" used more than once");
        }
        Ok((self.exprs(call.args.iter().chain(call.named_args.iter().map(|(_, value)| value)))?, names))
    }

    pub(super) fn callee(&mut self, call: &ast::Call) -> Result<Callee> {
        let name = self.resolver.name_of(&call.name)?;
        let (is_system, is_in_library) =
            (name.schema.as_deref().is_some_and(system::is_schema), library::named(&name.name).next().is_some());
        if is_system && !is_in_library {
            return Ok(Callee::BuiltIn(None));
        }
        let is_built_in = (name.schema.is_none() || is_system) && super::call::is_built_in(&name.name);
        // A definition names users' functions with their schemas.
        let found = if is_built_in && self.is_settled && !is_in_library {
            Vec::new()
        } else {
            self.resolver.find_routines(&name, is_built_in)?
        };
        if found.is_empty() && is_built_in {
            return Ok(Callee::BuiltIn(None));
        }
        let (args, names) = self.given_arguments(call)?;
        let types: Vec<Type> = args.iter().map(|arg| arg.ty).collect();
        let given = Given { types: &types, names: &names, is_variadic: call.is_variadic };
        let mut candidates = best_candidates(found, given, &self.coercer);
        let is_positional = names.is_empty() && !call.is_variadic;
        if let Some(built_in) = resolve(&name.name, &args).ok().filter(|_| is_built_in && is_positional) {
            candidates.retain(|candidate| candidate.beats(&built_in, &types));
        }
        let candidate = match <[Candidate; 1]>::try_from(candidates) {
            Ok([only]) => only,
            Err(none) if none.is_empty() && is_built_in => return Ok(Callee::BuiltIn(is_positional.then_some(args))),
            Err(others) => return Err(unmatched("function", &name, given, !others.is_empty())),
        };
        if candidate.found.routine.kind == RoutineKind::Procedure {
            return Err(error!(WRONG_OBJECT_TYPE, "{name} is a procedure").with_hint("To call a procedure, use CALL."));
        }
        if let Some(recorder) = self.recorder.as_mut().filter(|_| self.resolver.can_refer_to(&candidate.found)) {
            recorder.name(call.name.span, Piece::Routine(candidate.found.routine.oid));
        }
        self.bind_candidate(candidate, args).map(Callee::User)
    }

    /// For a routine that is already chosen. None if it cannot take the arguments.
    fn bind_found(&mut self, found: FoundRoutine, args: Vec<Expr>) -> Result<Option<BoundCall>> {
        let types: Vec<Type> = args.iter().map(|arg| arg.ty).collect();
        let given = Given { types: &types, names: &[], is_variadic: true };
        best_candidates(vec![found], given, &self.coercer).pop().map(|only| self.bind_candidate(only, args)).transpose()
    }

    fn bind_candidate(&mut self, candidate: Candidate, given: Vec<Expr>) -> Result<BoundCall> {
        let FoundRoutine { version, catalog, routine } = candidate.found.clone();
        if self.reads_rows {
            self.names.guard.require(&version, &Object::Routine(routine.clone()), Privileges::EXECUTE)?;
        }
        self.is_reusable &= version.branch().is_some();
        self.names.note_read(&version, Object::Routine(routine.clone()));
        let mut values: Vec<(usize, DeclaredType, Expr)> = candidate
            .places
            .iter()
            .zip(candidate.declared())
            .zip(given)
            .map(|((place, ty), arg)| (*place, ty, arg))
            .collect();
        for (place, parameter) in routine.arguments().filter(|(place, _)| !candidate.places.contains(place)) {
            let Some(sql) = &parameter.default else { continue };
            let default =
                parse_expr(&self.resolver.text_to_bind(sql, SqlNames::of(&catalog, None), version.branch())?)?;
            let clause = Clause { subqueries: false, ..Clause::plain("DEFAULT expression") };
            let bind = |binder: &mut Self| {
                binder.in_stored_text(&catalog, Scope::default(), clause, |binder| binder.expr(&default))
            };
            values.push((place, parameter.ty, self.for_version(&version, bind)?));
        }
        let Some(substitution) = Substitution::of(values.iter().map(|(_, declared, value)| (*declared, value.ty)))
        else {
            bail!(DATATYPE_MISMATCH, "the defaults of {} do not agree with its polymorphic arguments", routine.name);
        };
        let mut parameters =
            routine.parameters.iter().map(|each| substitution.apply(each.ty)).collect::<Result<Vec<_>>>()?;
        let mut args = Vec::new();
        for (place, parameter) in routine.arguments() {
            let mut own = Vec::new();
            for (_, declared, value) in values.extract_if(.., |(given_place, ..)| *given_place == place) {
                // A parameter of type `record` takes the row type of its argument.
                let ty = match substitution.apply(declared)? {
                    Type::RECORD if value.ty.fields().is_some() => {
                        parameters[place] = value.ty;
                        value.ty
                    }
                    ty => ty,
                };
                let value = self.coercer.coerce(value, ty, Coercion::Assignment)?;
                own.push(self.within_domain(value, &catalog, declared.domain())?);
            }
            args.push(match parameter.mode == ParameterMode::Variadic && candidate.gathers {
                true => Expr::new(Op::Array, own, parameters[place]),
                false => own.pop().ok_or_else(|| Error::internal("a parameter has no argument"))?,
            });
        }
        let result = output_type(&routine, &parameters)?.map_or_else(|| substitution.apply(routine.result), Ok)?;
        Ok(BoundCall { call: RoutineCall { version, catalog, routine, parameters, result }, args, substitution })
    }

    /// A call, in an expression.
    pub(super) fn user_call(&mut self, bound: BoundCall, syntax: &ast::Call) -> Result<Expr> {
        if let RoutineKind::Aggregate(_) = bound.call.routine.kind {
            return self.user_aggregate(bound, syntax);
        }
        refuse_modifiers(syntax)?;
        if !bound.call.routine.returns_set {
            return self.user_value(bound);
        }
        let call = self.user_set(bound)?;
        self.set_in_select_list(call)
    }

    /// Fails unless the built-in function that it stands for takes such arguments. The binder must be new.
    pub fn check_alias(mut self, routine: &Routine) -> Result<()> {
        let inputs: Option<Vec<Expr>> = routine.inputs().map(|each| each.ty.value_type().map(Expr::null)).collect();
        match inputs {
            _ if routine.returns_set || routine.kind != RoutineKind::Function => {
                Err(Error::unsupported("a procedure or a set-returning function in language \"internal\""))
            }
            Some(inputs) => self.build().call(&routine.source, inputs).map(drop),
            None if minuet_types::is_function(&routine.source) => Ok(()),
            None => bail!(UNDEFINED_FUNCTION, "there is no built-in function named \"{}\"", routine.source),
        }
    }

    /// For a function that returns one value.
    pub(super) fn user_value(&mut self, bound: BoundCall) -> Result<Expr> {
        let (catalog, declared) = (bound.call.catalog.clone(), bound.call.routine.result);
        if bound.call.routine.is_trigger() || bound.call.routine.is_event_trigger() {
            bail!(FEATURE_NOT_SUPPORTED, "trigger functions can only be called as triggers");
        }
        if bound.call.routine.language == Language::Internal {
            let value = self.build().call(&bound.call.routine.source, bound.args)?;
            let result = bound.call.result.collated(value.ty.collation);
            let value = self.coercer.coerce(value, result, Coercion::Assignment)?;
            return self.within_domain(value, &catalog, declared.domain());
        }
        let value = self.inlined_value(&bound)?.unwrap_or_else(|| {
            let result = bound.call.result;
            Expr::new(Op::Routine(Arc::new(bound.call)), bound.args, result)
        });
        self.within_domain(value, &catalog, declared.domain())
    }

    pub(super) fn user_set(&mut self, BoundCall { call, args, .. }: BoundCall) -> Result<SetCall> {
        let columns = vec![self.columns.add(&call.routine.name, call.result)?];
        Ok(SetCall { function: SetFunction::Routine(Arc::new(call)), args, columns })
    }

    /// `type(value)`, or a range's constructor, for a user's type that no function is named after.
    pub(super) fn cast_by_call(&mut self, call: &ast::Call, failure: Error) -> Result<Expr> {
        let name = crate::syntax::TypeName::User {
            name: self.resolver.name_of(&call.name)?,
            is_array: false,
            modifiers: Vec::new(),
        };
        match (&call.args[..], self.resolver.resolve_type(&name)) {
            (args, Ok((ty, None))) if ty.range_definition().is_some() && (ty.is_multirange() || args.len() > 1) => {
                if let Some(recorder) = &mut self.recorder {
                    recorder.name(call.name.span, Piece::Type(minuet_catalog::Oid(ty.oid())));
                }
                let (mut args, subtype) = (self.exprs(args)?, ty.range_family().map_or(ty, |[.., subtype]| subtype));
                for bound in args.iter_mut().take(if ty.is_multirange() { 0 } else { 2 }) {
                    *bound = self.coercer.convert(bound.take(), subtype).map_err(|error| {
                        if error.state == SqlState::CANNOT_COERCE { failure.clone() } else { error }
                    })?;
                }
                args.insert(0, Expr::null(ty));
                self.build().call(if ty.is_multirange() { "multirange_constructor" } else { "range_constructor" }, args)
            }
            ([value], Ok((ty, domain))) if failure.state == SqlState::UNDEFINED_FUNCTION && !ty.is_record() => {
                let value = self.expr(value)?;
                let value = self.coercer.coerce(value, ty, Coercion::Explicit).map_err(|_| failure)?;
                let Some((catalog, domain)) = domain else { return Ok(value) };
                self.within_domain(value, &catalog, Some(domain))
            }
            _ => Err(failure),
        }
    }
}
