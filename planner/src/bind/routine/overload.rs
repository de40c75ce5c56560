//! Choosing among users' routines of one name, by the rules of section 10.3 of PostgreSQL's manual.

use std::sync::Arc;

use minuet_catalog::{Catalog, DeclaredType, Oid, ParameterMode, PseudoType, Routine, Version};
use minuet_types::{Coercion, Resolved, Result, Type, bail, common_type};

use crate::bind::coerce::Coercer;

/// A routine, and where it was found.
#[derive(Clone)]
pub(in crate::bind) struct FoundRoutine {
    pub version: Version,
    pub catalog: Arc<Catalog>,
    pub routine: Arc<Routine>,
}

/// What a call gives.
#[derive(Clone, Copy)]
pub(super) struct Given<'c> {
    /// The positional arguments' types, and then the named ones'.
    pub types: &'c [Type],
    pub names: &'c [&'c str],
    /// Whether VARIADIC stands before the last.
    pub is_variadic: bool,
}

/// A routine that can take a call's arguments.
pub(super) struct Candidate {
    pub found: FoundRoutine,
    /// For each argument, the position of its parameter.
    pub places: Vec<usize>,
    /// Whether the arguments of the variadic parameter are its elements.
    pub gathers: bool,
    /// For each argument, the type that is declared for it.
    declared: Vec<DeclaredType>,
}

/// What the polymorphic types stand for in one call.
#[derive(Clone, Copy, Default)]
pub(super) struct Substitution {
    element: Option<Type>,
    compatible: Option<Type>,
    /// A range of each of those.
    ranges: [Option<Type>; 2],
}

impl Substitution {
    /// None if the arguments do not agree.
    pub fn of(pairs: impl Iterator<Item = (DeclaredType, Type)>) -> Option<Substitution> {
        let (mut element, mut compatible, mut pseudos) = (None::<Type>, Vec::new(), Vec::new());
        let mut ranges = [None::<Type>; 2];
        for (pseudo, given) in pairs.filter_map(|(declared, given)| Some((declared.polymorphic()?, given))) {
            pseudos.push(pseudo);
            let own = match pseudo.place_in_range_family() {
                _ if given == Type::UNKNOWN => given,
                Some(place) => {
                    let family = given.range_family().filter(|family| family[place].is_same(given))?;
                    if !ranges[usize::from(pseudo.is_compatible())].get_or_insert(family[0]).is_same(family[0]) {
                        return None;
                    }
                    family[2]
                }
                None if pseudo.is_array() => given.element()?,
                None => given,
            }
            .unmodified();
            if pseudo.is_compatible() {
                compatible.push(own);
            } else if own != Type::UNKNOWN && !element.get_or_insert(own).is_same(own) {
                return None;
            }
        }
        let compatible = (!compatible.is_empty()).then(|| common_type(&compatible, "argument")).transpose().ok()?;
        let suits = |pseudo: &PseudoType| match (pseudo, if pseudo.is_compatible() { compatible } else { element }) {
            (_, Some(ty)) if pseudo.place_in_range_family().is_some() => ranges[usize::from(pseudo.is_compatible())]
                .and_then(Type::range_family)
                .is_none_or(|[.., subtype]| subtype.is_same(ty)),
            (PseudoType::AnyEnum, ty) => ty.is_some_and(|ty| ty.category() == 'E'),
            (PseudoType::AnyElement | PseudoType::AnyCompatible, _) | (_, None) => true,
            (_, Some(ty)) => !ty.is_array,
        };
        pseudos.iter().all(suits).then_some(Substitution { element, compatible, ranges })
    }

    pub fn apply(self, declared: DeclaredType) -> Result<Type> {
        let Some(pseudo) = declared.polymorphic() else { return Ok(declared.value_type().unwrap_or(Type::RECORD)) };
        let range = |place: usize| Some(self.ranges[usize::from(pseudo.is_compatible())]?.range_family()?[place]);
        match pseudo
            .place_in_range_family()
            .map_or(if pseudo.is_compatible() { self.compatible } else { self.element }, range)
        {
            None => bail!(DATATYPE_MISMATCH, "could not determine polymorphic type because input has type unknown"),
            Some(ty) if pseudo.is_array() && ty.is_array => {
                bail!(UNDEFINED_OBJECT, "could not find array type for data type {ty}")
            }
            Some(ty) => Ok(if pseudo.is_array() { ty.array() } else { ty }),
        }
    }
}

impl Candidate {
    fn new(found: FoundRoutine, given: Given) -> Option<Candidate> {
        let parameters: Vec<_> = found.routine.arguments().collect();
        let (count, positional) = (given.types.len(), given.types.len() - given.names.len());
        let is_variadic = parameters.last().is_some_and(|(_, last)| last.mode == ParameterMode::Variadic);
        let gathers = is_variadic && !given.is_variadic && given.names.is_empty() && count >= parameters.len();
        let place =
            |at: usize| parameters.get(if gathers { at.min(parameters.len() - 1) } else { at }).map(|each| each.0);
        let mut places: Vec<usize> = (0..positional).map(place).collect::<Option<_>>()?;
        for name in given.names {
            let (place, parameter) = parameters.iter().find(|(_, each)| each.name.as_deref() == Some(*name))?;
            if places.contains(place) || parameter.mode == ParameterMode::Variadic && !given.is_variadic {
                return None;
            }
            places.push(*place);
        }
        if parameters.iter().any(|(place, parameter)| !places.contains(place) && parameter.default.is_none()) {
            return None;
        }
        let declared = |place: &usize| match &found.routine.parameters[*place] {
            parameter if gathers && parameter.mode == ParameterMode::Variadic => parameter.ty.element(),
            parameter => Some(parameter.ty),
        };
        let declared = places.iter().map(declared).collect::<Option<_>>()?;
        Some(Candidate { found, places, gathers, declared })
    }

    pub fn declared(&self) -> impl Iterator<Item = DeclaredType> {
        self.declared.iter().copied()
    }

    fn accepts(&self, types: &[Type], coercer: &Coercer) -> bool {
        let fits = |(declared, given): (DeclaredType, &Type)| {
            declared.value_type().is_none_or(|ty| coercer.can_cast(*given, ty, Coercion::Implicit))
        };
        self.declared().zip(types).all(fits) && Substitution::of(self.declared().zip(types.iter().copied())).is_some()
    }

    fn count(&self, types: &[Type], test: impl Fn(Type, Type) -> bool) -> usize {
        self.declared()
            .zip(types)
            .filter(|(declared, given)| declared.value_type().is_some_and(|ty| test(**given, ty)))
            .count()
    }

    fn category(&self, position: usize) -> char {
        self.declared[position].value_type().map_or('P', Type::category)
    }

    /// Whether it suits the arguments better than a built-in function, which wins a tie.
    pub fn beats(&self, built_in: &Resolved, types: &[Type]) -> bool {
        let exact = built_in.function.parameter_oids().zip(types).filter(|(oid, given)| *oid == given.oid());
        self.count(types, Type::is_same) > exact.count()
    }
}

fn keep_best<S: Ord>(candidates: &mut Vec<Candidate>, score: impl Fn(&Candidate) -> S) {
    let best = candidates.iter().map(&score).max();
    candidates.retain(|candidate| Some(score(candidate)) == best);
}

/// Those that suit the call best: one, unless it is undefined or ambiguous. `found` is in the order of the search path.
pub(super) fn best_candidates(found: Vec<FoundRoutine>, given: Given, coercer: &Coercer) -> Vec<Candidate> {
    let (types, mut candidates) = (given.types, Vec::<Candidate>::new());
    for new in found.into_iter().filter_map(|found| Candidate::new(found, given)) {
        let schema = |each: &Candidate| -> Oid { each.found.routine.schema };
        let is_alike =
            |old: &Candidate| old.declared().map(DeclaredType::oid).eq(new.declared().map(DeclaredType::oid));
        candidates.retain(|old| !(is_alike(old) && schema(old) == schema(&new) && old.gathers && !new.gathers));
        if !candidates.iter().any(|old| is_alike(old) && (schema(old) != schema(&new) || new.gathers && !old.gathers)) {
            candidates.push(new);
        }
    }
    candidates.retain(|candidate| candidate.accepts(types, coercer));
    keep_best(&mut candidates, |candidate| candidate.count(types, Type::is_same));
    keep_best(&mut candidates, |candidate| {
        candidate.count(types, |given, to| given.is_same(to) || to.is_preferred() && to.category() == given.category())
    });
    for at in (0..types.len()).filter(|at| types[*at] == Type::UNKNOWN) {
        keep_best(&mut candidates, |candidate| candidate.category(at) == 'S');
        if candidates.windows(2).all(|pair| pair[0].category(at) == pair[1].category(at)) {
            keep_best(&mut candidates, |candidate| candidate.declared[at].value_type().is_some_and(Type::is_preferred));
        }
    }
    let mut known = types.iter().copied().filter(|ty| *ty != Type::UNKNOWN);
    if let Some(first) = known.next().filter(|first| known.all(|ty| ty.is_same(*first))) {
        keep_best(&mut candidates, |candidate| candidate.accepts(&vec![first; types.len()], coercer));
    }
    // A value has forgotten its domain, so it is taken to have none.
    keep_best(&mut candidates, |candidate| candidate.declared().filter(|each| each.domain().is_none()).count());
    candidates
}
