//! Aggregates, operators and casts: routines whose work other functions do.

use minuet_catalog::{
    Aggregate, Callee, DeclaredType, Name, Oid, Parameter, ParameterMode, Routine, RoutineKind, type_object,
};
use minuet_planner::syntax::{Attribute, ObjectName, RoutineType};
use minuet_types::{Coercion, Error, Result, SqlState, Type, Volatility, bail, error, parse_text};

use super::{Change, open_change};
use crate::context::Context;

type Attributes = [(String, Attribute)];

/// They say how PostgreSQL may compute the same result faster.
const AGGREGATE_HINTS: [&str; 15] = [
    "sspace",
    "combinefunc",
    "serialfunc",
    "deserialfunc",
    "msfunc",
    "minvfunc",
    "mstype",
    "msspace",
    "mfinalfunc",
    "mfinalfunc_extra",
    "mfinalfunc_modify",
    "minitcond",
    "finalfunc_modify",
    "sortop",
    "parallel",
];
const OPERATOR_HINTS: [&str; 6] = ["commutator", "negator", "restrict", "join", "hashes", "merges"];

pub(super) fn invalid(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_FUNCTION_DEFINITION, message)
}

fn attribute<'a>(attributes: &'a Attributes, names: &[&str]) -> Option<&'a Attribute> {
    attributes.iter().find(|(name, _)| names.contains(&name.as_str())).map(|(_, value)| value)
}

fn function<'a>(attributes: &'a Attributes, names: &[&str]) -> Option<&'a Name> {
    if let Some(Attribute::Function(name)) = attribute(attributes, names) { Some(name) } else { None }
}

fn require_known(attributes: &Attributes, kind: &str, known: [&[&str]; 2]) -> Result<()> {
    match attributes.iter().find(|(name, _)| !known.concat().contains(&name.as_str())) {
        Some((name, _)) => Err(Error::unsupported(format_args!("{kind} attribute \"{name}\""))),
        None => Ok(()),
    }
}

fn input(ty: DeclaredType) -> Parameter {
    Parameter { name: None, mode: ParameterMode::In, ty, default: None }
}

/// A cast has no schema of its own. [`Change::define_cast`] gives it that of something that it cannot outlive.
pub(super) fn for_cast<'a>(context: &'a Context<'a>) -> Result<(Change<'a>, Oid)> {
    Ok((open_change(context, context.guard().writable(&context.names.home)?)?, minuet_catalog::PUBLIC_SCHEMA))
}

impl Change<'_> {
    fn type_attribute(&self, attributes: &Attributes, names: &[&str]) -> Result<Option<DeclaredType>> {
        match attribute(attributes, names) {
            Some(Attribute::Type(ty)) => self.declared_type(ty).map(Some),
            _ => Ok(None),
        }
    }

    pub(super) fn define_aggregate(&self, routine: &mut Routine, attributes: &Attributes) -> Result<()> {
        let own =
            ["sfunc", "sfunc1", "stype", "stype1", "basetype", "finalfunc", "finalfunc_extra", "initcond", "initcond1"];
        require_known(attributes, "aggregate", [&own, &AGGREGATE_HINTS])?;
        routine.parameters.extend(self.type_attribute(attributes, &["basetype"])?.map(input));
        let state = self
            .type_attribute(attributes, &["stype", "stype1"])?
            .ok_or_else(|| invalid("aggregate stype must be specified"))?;
        let name =
            function(attributes, &["sfunc", "sfunc1"]).ok_or_else(|| invalid("aggregate sfunc must be specified"))?;
        if state.polymorphic().is_some() && routine.inputs().all(|each| each.ty.polymorphic().is_none()) {
            return Err(invalid("cannot determine transition data type"));
        }
        let inputs: Vec<DeclaredType> = [state].into_iter().chain(routine.inputs().map(|each| each.ty)).collect();
        let (transition, next, is_strict) = self.binder().find_callee(name, &inputs)?;
        if next.oid() != state.oid() {
            bail!(DATATYPE_MISMATCH, "return type of transition function {name} is not that of the state");
        }
        let text = |names| {
            if let Some(Attribute::Text(text)) = attribute(attributes, names) { Some(text.clone()) } else { None }
        };
        let initial = text(&["initcond", "initcond1"]);
        match (&initial, state.value_type()) {
            (Some(text), Some(ty)) => drop(parse_text(text, ty, &self.context.env)?),
            (None, _) if is_strict && inputs.get(1).is_none_or(|first| first.oid() != state.oid()) => {
                return Err(invalid(
                    "must not omit initial value when transition function is strict and transition type is not compatible with input type",
                ));
            }
            _ => {}
        }
        let finisher_takes_arguments = text(&["finalfunc_extra"]).is_some_and(|flag| flag == "true");
        let inputs = &inputs[..if finisher_takes_arguments { inputs.len() } else { 1 }];
        let finisher =
            function(attributes, &["finalfunc"]).map(|name| self.binder().find_callee(name, inputs)).transpose()?;
        (routine.result, routine.volatility) =
            (finisher.as_ref().map_or(state, |(_, result, _)| *result), Volatility::Immutable);
        let finisher = finisher.map(|(callee, ..)| callee);
        routine.kind = RoutineKind::Aggregate(Box::new(Aggregate {
            transition,
            state,
            initial,
            finisher,
            finisher_takes_arguments,
        }));
        Ok(())
    }

    pub(super) fn define_operator(&self, routine: &mut Routine, attributes: &Attributes) -> Result<()> {
        require_known(attributes, "operator", [&["function", "procedure", "leftarg", "rightarg"], &OPERATOR_HINTS])?;
        let name = function(attributes, &["function", "procedure"])
            .ok_or_else(|| invalid("operator function must be specified"))?;
        let right = self
            .type_attribute(attributes, &["rightarg"])?
            .ok_or_else(|| invalid("operator right argument type must be specified"))?;
        let inputs: Vec<DeclaredType> =
            self.type_attribute(attributes, &["leftarg"])?.into_iter().chain([right]).collect();
        let (callee, result, _) = self.binder().find_callee(name, &inputs)?;
        (routine.parameters, routine.result, routine.kind) =
            (inputs.into_iter().map(input).collect(), result, RoutineKind::Operator(callee));
        Ok(())
    }

    pub(super) fn define_cast(
        &self,
        routine: &mut Routine,
        target: &RoutineType,
        function: Option<&ObjectName>,
        coercion: Coercion,
    ) -> Result<()> {
        routine.result = self.declared_type(target)?;
        let types: Vec<Type> =
            routine.declared_types().filter(|ty| ty.domain().is_none()).filter_map(DeclaredType::value_type).collect();
        let [source, target] = types[..] else { return Err(Error::unsupported("a cast of a domain or a pseudo-type")) };
        if source.is_same(target) || minuet_types::can_cast(source, target, Coercion::Implicit) {
            bail!(DUPLICATE_OBJECT, "cast from type {source} to type {target} already exists");
        }
        let (guard, mut holders) =
            (self.context.guard(), Vec::from_iter(types.iter().filter_map(|ty| type_object(*ty))));
        if !guard.is_superuser()? && !holders.iter().any(|ty| guard.owns(&self.version(), *ty).is_ok_and(|owns| owns)) {
            bail!(INSUFFICIENT_PRIVILEGE, "must be owner of type {source} or type {target}");
        }
        if function.and_then(|name| name.signature.as_ref()).is_some_and(|parameters| parameters.len() != 1) {
            return Err(Error::unsupported("a cast function of more than one argument"));
        }
        let found =
            function.map(|name| self.binder().find_callee(&name.name, &[DeclaredType::of(source)])).transpose()?;
        if found.as_ref().is_some_and(|(_, result, _)| result.oid() != target.oid()) {
            return Err(error!(
                INVALID_OBJECT_DEFINITION,
                "return data type of cast function must match target data type"
            ));
        }
        let callee = found.map(|(callee, ..)| callee);
        holders.extend(if let Some(Callee::User(oid)) = callee { Some(oid) } else { None });
        routine.schema = holders.iter().find_map(|oid| self.catalog().object(*oid)?.schema()).unwrap_or(routine.schema);
        routine.kind = RoutineKind::Cast(callee, coercion);
        Ok(())
    }
}
