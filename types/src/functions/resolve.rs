//! Choosing among overloads, by the rules of sections 10.2 and 10.3 of PostgreSQL's manual.

use super::registry::Parameter;
use super::{Function, Resolved, overloads};
use crate::coercion::undefined_operator;
use crate::{Coercion, Result, Type, can_cast, common_type};

/// An overload that accepts the arguments.
struct Candidate {
    parameters: Vec<Parameter>,
    resolved: Resolved,
}

enum Failure {
    Undefined,
    Ambiguous,
}

impl Candidate {
    fn new(function: &'static Function, args: &[Type]) -> Option<Candidate> {
        let mut parameters = function.signature.parameters.clone();
        if function.signature.is_variadic && args.len() > parameters.len() {
            parameters.resize(args.len(), *parameters.last()?);
        }
        if parameters.len() != args.len() {
            return None;
        }
        let (mut elements, mut family) = (Vec::new(), None::<[Type; 3]>);
        for (parameter, &arg) in parameters.iter().zip(args).filter(|(_, arg)| **arg != Type::UNKNOWN) {
            match parameter {
                Parameter::Exact(ty) if !can_cast(arg, *ty, Coercion::Implicit) => return None,
                Parameter::Scalar if arg.is_array => return None,
                Parameter::Element | Parameter::Enum => elements.push(arg),
                Parameter::Array => elements.push(arg.element()?),
                Parameter::Range | Parameter::Multirange => {
                    let own =
                        arg.range_family().filter(|_| arg.is_multirange() == (*parameter == Parameter::Multirange))?;
                    if !family.get_or_insert(own)[0].is_same(own[0]) {
                        return None;
                    }
                }
                _ => {}
            }
        }
        let [range, multirange, element] = match family {
            // Only a constructor converts its bounds.
            Some(family)
                if function.name == "range_constructor"
                    && elements.iter().all(|ty| can_cast(*ty, family[2], Coercion::Implicit)) =>
            {
                family
            }
            Some(family) if elements.iter().all(|ty| ty.is_same(family[2])) => family,
            _ if parameters.iter().any(|p| matches!(p, Parameter::Range | Parameter::Multirange)) => return None,
            _ => [common_type(&elements, "argument").ok()?; 3],
        };
        if element.is_array && parameters.iter().chain([&function.signature.result]).any(|p| *p == Parameter::Array) {
            return None;
        }
        if parameters.contains(&Parameter::Enum) && element.category() != 'E' {
            return None;
        }
        let settle = |parameter: Parameter, arg: Type| match parameter {
            Parameter::Exact(Type::RECORD) if arg.is_record() => arg,
            Parameter::Exact(ty) => ty,
            Parameter::Element | Parameter::Enum => element,
            Parameter::Array => element.array(),
            Parameter::Range => range,
            Parameter::Multirange => multirange,
            Parameter::Any | Parameter::Scalar if arg == Type::UNKNOWN => Type::TEXT,
            Parameter::Any | Parameter::Scalar => arg,
        };
        let args = parameters.iter().zip(args).map(|(&parameter, &arg)| settle(parameter, arg)).collect();
        let result = settle(function.signature.result, Type::UNKNOWN);
        Some(Candidate { parameters, resolved: Resolved { function, args, result, spreads_array: false } })
    }

    fn declared(&self, position: usize) -> Option<Type> {
        if let Parameter::Exact(ty) = self.parameters[position] { Some(ty) } else { None }
    }

    fn category(&self, position: usize) -> char {
        self.declared(position).map_or('P', Type::category)
    }

    /// How many arguments pass the test against the type declared for them.
    fn count(&self, args: &[Type], test: impl Fn(Type, Type) -> bool) -> usize {
        args.iter()
            .enumerate()
            .filter(|&(i, &arg)| self.declared(i).is_some_and(|declared| test(arg, declared)))
            .count()
    }
}

fn keep_best<S: Ord>(candidates: &mut Vec<Candidate>, score: impl Fn(&Candidate) -> S) {
    let best = candidates.iter().map(&score).max();
    candidates.retain(|candidate| Some(score(candidate)) == best);
}

/// An untyped literal leans to strings, or else to the one category on offer, and then to its preferred type.
fn settle_unknowns(candidates: &mut Vec<Candidate>, args: &[Type]) {
    for i in (0..args.len()).filter(|&i| args[i] == Type::UNKNOWN) {
        keep_best(candidates, |candidate| candidate.category(i) == 'S');
        if candidates.windows(2).all(|pair| pair[0].category(i) == pair[1].category(i)) {
            keep_best(candidates, |candidate| candidate.declared(i).is_some_and(Type::is_preferred));
        }
    }
    let mut known = args.iter().copied().filter(|&arg| arg != Type::UNKNOWN);
    if let Some(first) = known.next().filter(|&first| known.all(|arg| arg == first)) {
        let assumed = vec![first; args.len()];
        keep_best(candidates, |candidate| Candidate::new(candidate.resolved.function, &assumed).is_some());
    }
}

fn choose(name: &str, args: &[Type], is_operator: bool) -> std::result::Result<Resolved, Failure> {
    let args: Vec<_> = args.iter().map(|arg| arg.unmodified()).collect();
    let mut candidates: Vec<_> =
        overloads(name).iter().filter_map(|function| Candidate::new(function, &args)).collect();
    // What takes an extension's type is no rival for an untyped literal, as the extension may not be installed.
    let needs_extension =
        |candidate: &Candidate| (0..args.len()).any(|at| candidate.declared(at).is_some_and(Type::is_of_extension));
    if !args.iter().any(|arg| arg.is_of_extension()) {
        candidates.retain(|candidate| !needs_extension(candidate));
    }
    if let (true, &[Type::UNKNOWN, known] | &[known, Type::UNKNOWN]) = (is_operator, &args[..]) {
        keep_best(&mut candidates, |candidate| candidate.parameters == [Parameter::Exact(known); 2]);
    }
    keep_best(&mut candidates, |candidate| candidate.count(&args, |arg, declared| arg == declared));
    keep_best(&mut candidates, |candidate| {
        candidate.count(&args, |arg, to| arg == to || to.is_preferred() && to.category() == arg.category())
    });
    settle_unknowns(&mut candidates, &args);
    let chosen = candidates.pop().ok_or(Failure::Undefined)?;
    if candidates.is_empty() { Ok(chosen.resolved) } else { Err(Failure::Ambiguous) }
}

/// Chooses the overload for arguments of these types; an untyped literal has the type `unknown`.
pub fn resolve_function(name: &str, args: &[Type]) -> Result<Resolved> {
    choose(name, args, false).map_err(|failure| {
        let args = args.iter().map(Type::to_string).collect::<Vec<_>>().join(", ");
        match failure {
            Failure::Undefined => error!(UNDEFINED_FUNCTION, "function {name}({args}) does not exist").with_hint(
                "No function matches the given name and argument types. You might need to add explicit type casts.",
            ),
            Failure::Ambiguous => error!(AMBIGUOUS_FUNCTION, "function {name}({args}) is not unique")
                .with_hint("Could not choose a best candidate function. You might need to add explicit type casts."),
        }
    })
}

/// For a call with VARIADIC before its last argument.
pub fn resolve_variadic(name: &str, fixed: &[Type], array: Type) -> Result<Resolved> {
    let element = array.element().unwrap_or(Type::UNKNOWN);
    let mut resolved = resolve_function(name, &[fixed, &[element]].concat())?;
    let signature = &resolved.function.signature;
    if !signature.is_variadic || signature.parameters.len() != resolved.args.len() {
        bail!(UNDEFINED_FUNCTION, "function {name} takes no variadic argument in this place");
    }
    if array.element().is_none() && (array != Type::UNKNOWN || signature.parameters.last() == Some(&Parameter::Any)) {
        bail!(DATATYPE_MISMATCH, "VARIADIC argument must be an array");
    }
    resolved.args[fixed.len()] = resolved.args[fixed.len()].array();
    Ok(Resolved { spreads_array: true, ..resolved })
}

/// Chooses an infix operator, or a prefix one when there is no `left`.
pub fn resolve_operator(symbol: &str, left: Option<Type>, right: Type) -> Result<Resolved> {
    choose(symbol, &left.into_iter().chain([right]).collect::<Vec<_>>(), true).map_err(|failure| {
        let left = left.map_or(String::new(), |left| format!("{left} "));
        match failure {
            Failure::Undefined => undefined_operator(format_args!("{left}{symbol} {right}")),
            Failure::Ambiguous => error!(AMBIGUOUS_FUNCTION, "operator is not unique: {left}{symbol} {right}")
                .with_hint("Could not choose a best candidate operator. You might need to add explicit type casts."),
        }
    })
}
