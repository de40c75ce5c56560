//! Users' aggregates and operators, whose work other functions do.

use minuet_catalog::{Callee, Name, RoutineKind};
use minuet_types::{Coercion, Error, Result, Type, bail, error, resolve_operator};

use super::overload::{Candidate, Given, best_candidates};
use super::{BoundCall, FoundRoutine};
use crate::bind::Binder;
use crate::bind::literal::untyped;
use crate::bind::whole_row::{fields_of, named_row};
use crate::syntax::ast;
use crate::{Comparison, Expr, Op, RoutineCall};

impl Binder<'_> {
    /// Also returns whether the function is strict.
    fn call_callee(&mut self, owner: &RoutineCall, callee: &Callee, args: Vec<Expr>) -> Result<(Expr, bool)> {
        let oid = match callee {
            Callee::User(oid) => *oid,
            Callee::BuiltIn(name) => {
                let value = self.build().call(name, args)?;
                let is_strict = !matches!(&value.op, Op::Call(call) if !call.function.strict);
                return Ok((value, is_strict));
            }
        };
        let (version, catalog) = match owner.catalog.routine(oid) {
            Some(_) => (owner.version.clone(), owner.catalog.clone()),
            None => (self.names.home.clone(), self.names.catalog(&self.names.home)?),
        };
        let missing = || error!(UNDEFINED_FUNCTION, "the function of {} cannot take its arguments", owner.routine.name);
        let routine = catalog.routine(oid).ok_or_else(missing)?.clone();
        let is_strict = routine.is_strict;
        let bound = self.bind_found(FoundRoutine { version, catalog, routine }, args)?.ok_or_else(missing)?;
        Ok((self.user_value(bound)?, is_strict))
    }

    /// The group's rows are gathered into an array, and the transition function is then folded over that. So it works
    /// with every clause that an aggregate can have, and in both executors.
    pub(super) fn user_aggregate(&mut self, bound: BoundCall, syntax: &ast::Call) -> Result<Expr> {
        let BoundCall { call, args, substitution } = bound;
        let RoutineKind::Aggregate(aggregate) = &call.routine.kind else { return Err(Error::internal("no aggregate")) };
        if args.is_empty() && !syntax.is_star {
            bail!(
                WRONG_OBJECT_TYPE,
                "{}(*) must be used to call a parameterless aggregate function",
                call.routine.name
            );
        }
        let row = named_row(args.into_iter().zip(1..).map(|(arg, number)| (format!("f{number}"), arg)).collect())?;
        let (ty, element) = (substitution.apply(aggregate.state)?, self.columns.add("row", row.ty)?);
        let rows = match &syntax.over {
            Some(over) => self.window_call("array_agg", syntax, Some(vec![row]), over)?,
            None => self.aggregate("array_agg", syntax, Some(vec![row]))?,
        };
        let state = self.columns.add("state", ty)?;
        let old = self.columns.expr(state);
        let inputs: Vec<Expr> = fields_of(&self.columns.expr(element))?.into_iter().map(|(_, field)| field).collect();
        let (next, is_strict) =
            self.call_callee(&call, &aggregate.transition, [vec![old.clone()], inputs.clone()].concat())?;
        let mut next = self.coercer.coerce(next, ty, Coercion::Assignment)?;
        if is_strict {
            // It skips rows with a null, and without a first state takes the first value for one.
            let mut branches = vec![Expr::any(inputs.iter().cloned().map(Expr::null_test).collect()), old.clone()];
            if let (None, Some(first)) = (&aggregate.initial, inputs.first()) {
                branches.extend([old.null_test(), self.coercer.coerce(first.clone(), ty, Coercion::Implicit)?]);
            }
            next = Expr::new(Op::Case, [branches, vec![next]].concat(), ty);
        }
        let first = aggregate.initial.as_deref().map_or(Ok(Expr::null(ty)), untyped)?;
        let first = self.as_stored(|binder| binder.coercer.coerce(first, ty, Coercion::Assignment))?;
        let last = Expr::new(Op::Fold { state, element }, vec![rows, first, next], ty);
        let Some(finisher) = &aggregate.finisher else { return Ok(last) };
        let extra = inputs.iter().filter(|_| aggregate.finisher_takes_arguments).map(|input| Expr::null(input.ty));
        Ok(self.call_callee(&call, finisher, [last].into_iter().chain(extra).collect())?.0)
    }

    /// An operator of any kind. `symbol` may have a schema before a dot.
    pub(in crate::bind) fn any_operator(&mut self, left: Option<Expr>, symbol: &str, right: Expr) -> Result<Expr> {
        let name = match symbol.rsplit_once('.') {
            Some((schema, symbol)) => Name { schema: Some(schema.to_owned()), name: symbol.to_owned() },
            None => Name::bare(symbol),
        };
        let mut found = self.resolver.find_operators(&name)?;
        found.retain(|each| !self.is_settled || name.schema.is_some() || self.resolver.uses_operator(each));
        let types: Vec<Type> = left.iter().chain([&right]).map(|side| side.ty).collect();
        let mut candidates = Vec::new();
        if !found.is_empty() {
            // An untyped literal is first taken to have the type of the other side.
            if let [Type::UNKNOWN, known] | [known, Type::UNKNOWN] = types[..] {
                candidates = best_candidates(
                    found.clone(),
                    Given { types: &[known; 2], names: &[], is_variadic: false },
                    &self.coercer,
                );
                candidates.retain(|each| each.declared().all(|ty| ty.oid() == known.oid()));
            }
            if candidates.is_empty() {
                candidates =
                    best_candidates(found, Given { types: &types, names: &[], is_variadic: false }, &self.coercer);
            }
        }
        if name.schema.is_none() && !candidates.is_empty() {
            let is_exact = |each: &Candidate| {
                each.declared().zip(&types).all(|(own, given)| own.oid() == given.oid() || *given == Type::UNKNOWN)
            };
            if Comparison::parse(symbol).is_some() && types.len() == 2 {
                let is_built_in = minuet_types::comparison_type(types[0], symbol, types[1]).is_ok();
                let is_users = types.iter().any(|ty| minuet_catalog::type_object(*ty).is_some());
                candidates.retain(|each| !is_built_in || is_users && is_exact(each));
            } else if let Ok(built_in) = resolve_operator(symbol, left.as_ref().map(|left| left.ty), right.ty) {
                candidates.retain(|each| each.beats(&built_in, &types));
            }
        }
        let candidate = match (<[Candidate; 1]>::try_from(candidates), &name.schema) {
            (Ok([only]), _) => only,
            // The operators of the bundled extensions' types are built in, and dumps name them with their schemas.
            (Err(none), schema)
                if none.is_empty()
                    && (schema.is_none() || types.iter().any(|ty| Type::of(ty.base).is_of_extension())) =>
            {
                let symbol = &name.name;
                return match left {
                    Some(left) => self.build().binary(left, symbol, right),
                    None => self.build().operator(None, symbol, right),
                };
            }
            (Err(none), _) if none.is_empty() => bail!(UNDEFINED_FUNCTION, "operator does not exist: {symbol}"),
            (Err(_), _) => bail!(AMBIGUOUS_FUNCTION, "operator is not unique: {symbol}"),
        };
        if let Some(recorder) = self.recorder.as_mut().filter(|_| self.resolver.can_refer_to(&candidate.found)) {
            recorder.uses(candidate.found.routine.oid);
        }
        let BoundCall { call, args, .. } = self.bind_candidate(candidate, left.into_iter().chain([right]).collect())?;
        let RoutineKind::Operator(callee) = &call.routine.kind else { return Err(Error::internal("no operator")) };
        Ok(self.call_callee(&call, callee, args)?.0)
    }

    /// For CREATE AGGREGATE, OPERATOR and CAST: the function of this name that takes exactly such values, with its
    /// result's declared type. The binder must be new.
    pub fn find_callee(
        mut self,
        name: &Name,
        inputs: &[minuet_catalog::DeclaredType],
    ) -> Result<(Callee, minuet_catalog::DeclaredType, bool)> {
        use minuet_catalog::DeclaredType;
        // Any type will do for a polymorphic one.
        let sample = |declared: &DeclaredType| match declared {
            DeclaredType::Value { ty, .. } => *ty,
            DeclaredType::Pseudo(pseudo) if pseudo.is_array() => Type::UUID.array(),
            DeclaredType::Pseudo(pseudo) if let Some(place) = pseudo.place_in_range_family() => {
                [Type::NUMRANGE, Type::NUMMULTIRANGE][place]
            }
            DeclaredType::Pseudo(_) => Type::UUID,
        };
        let types: Vec<Type> = inputs.iter().map(sample).collect();
        let declared = |ty: Type| match inputs.iter().find_map(|each| each.polymorphic()) {
            Some(_)
                if let Some(own) = inputs.iter().find(|each| each.polymorphic().is_some() && sample(each) == ty) =>
            {
                *own
            }
            Some(pseudo) if ty.base == Type::UUID.base => DeclaredType::Pseudo(pseudo.of_family(ty.is_array)),
            _ => DeclaredType::of(ty.unmodified()),
        };
        let given = Given { types: &types, names: &[], is_variadic: true };
        let args: Vec<Expr> = types.iter().map(|ty| Expr::null(*ty)).collect();
        self.reads_rows = false;
        if let Some(only) = best_candidates(self.resolver.find_routines(name, false)?, given, &self.coercer).pop() {
            let BoundCall { call, .. } = self.bind_candidate(only, args)?;
            if call.routine.kind != RoutineKind::Function || call.routine.returns_set {
                bail!(DATATYPE_MISMATCH, "function {name} is not a plain function");
            }
            let result =
                if call.routine.result.polymorphic().is_some() { declared(call.result) } else { call.routine.result };
            return Ok((Callee::User(call.routine.oid), result, call.routine.is_strict));
        }
        if name.schema.as_ref().is_some_and(|schema| schema != "pg_catalog") {
            return Err(super::unmatched("function", name, given, false));
        }
        let value = self.build().call(&name.name, args)?;
        let is_strict = !matches!(&value.op, Op::Call(call) if !call.function.strict);
        Ok((Callee::BuiltIn(name.name.clone()), declared(value.ty), is_strict))
    }
}
