//! Functions and procedures, and what is defined through them: aggregates, operators and casts.

use minuet_types::{Coercion, Type, Volatility};
use serde::{Deserialize, Serialize};

use super::{Comments, Oid, StoredSql};

/// The name of every cast, which no function can be given without quotes.
pub const CAST_NAME: &str = "(cast)";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Routine {
    pub oid: Oid,
    pub schema: Oid,
    /// For an operator, its symbol.
    pub name: String,
    pub kind: RoutineKind,
    pub parameters: Vec<Parameter>,
    /// `record` if it has several output parameters, or is a procedure with any.
    pub result: DeclaredType,
    pub returns_set: bool,
    pub language: Language,
    /// Its body, in which names are looked up when it runs.
    pub source: String,
    /// For a body in the standard's form, RETURN or BEGIN ATOMIC: the text as it was written, and the search path of
    /// that time. `source` then has its statements, and must be bound under that path.
    pub standard_body: Option<(String, String)>,
    pub volatility: Volatility,
    pub is_strict: bool,
    pub is_security_definer: bool,
    /// Its SET clauses.
    pub settings: Vec<(String, String)>,
    pub hints: PlannerHints,
    pub comments: Comments,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RoutineKind {
    Function,
    Procedure,
    Aggregate(Box<Aggregate>),
    Operator(Callee),
    /// From its parameter's type to its result's. Without a function it goes through text.
    Cast(Option<Callee>, Coercion),
}

/// The function that does another routine's work.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Callee {
    BuiltIn(String),
    User(Oid),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Aggregate {
    pub transition: Callee,
    pub state: DeclaredType,
    /// The text of the first state. None means null.
    pub initial: Option<String>,
    pub finisher: Option<Callee>,
    /// Whether the final function also takes a null for each of the aggregate's arguments.
    pub finisher_takes_arguments: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Language {
    Sql,
    PlPgSql,
    /// For a routine without a body of its own. A function's source is the name of the built-in one that it stands for.
    Internal,
}

/// What a routine promises a planner. None of it changes a result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PlannerHints {
    pub cost: Option<f32>,
    pub rows: Option<f32>,
    pub is_leakproof: bool,
    /// `s` for PARALLEL SAFE and `r` for RESTRICTED.
    pub parallel: Option<char>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parameter {
    pub name: Option<String>,
    pub mode: ParameterMode,
    pub ty: DeclaredType,
    pub default: Option<StoredSql>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ParameterMode {
    In,
    Out,
    InOut,
    Variadic,
    /// A column of RETURNS TABLE.
    Table,
}

impl ParameterMode {
    pub fn is_input(self) -> bool {
        matches!(self, ParameterMode::In | ParameterMode::InOut | ParameterMode::Variadic)
    }

    pub fn is_output(self) -> bool {
        matches!(self, ParameterMode::Out | ParameterMode::InOut | ParameterMode::Table)
    }
}

/// The type of a parameter or a result.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum DeclaredType {
    /// For a domain, `ty` is its base type.
    Value {
        ty: Type,
        domain: Option<Oid>,
    },
    Pseudo(PseudoType),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PseudoType {
    Trigger,
    AnyElement,
    AnyArray,
    AnyNonArray,
    AnyEnum,
    AnyCompatible,
    AnyCompatibleArray,
    AnyCompatibleNonArray,
    AnyRange,
    AnyMultirange,
    AnyCompatibleRange,
    AnyCompatibleMultirange,
    EventTrigger,
}

impl PseudoType {
    /// Each with its oid and its name.
    pub const ALL: [(PseudoType, u32, &str); 13] = [
        (PseudoType::Trigger, 2279, "trigger"),
        (PseudoType::AnyElement, 2283, "anyelement"),
        (PseudoType::AnyArray, 2277, "anyarray"),
        (PseudoType::AnyNonArray, 2776, "anynonarray"),
        (PseudoType::AnyEnum, 3500, "anyenum"),
        (PseudoType::AnyCompatible, 5077, "anycompatible"),
        (PseudoType::AnyCompatibleArray, 5078, "anycompatiblearray"),
        (PseudoType::AnyCompatibleNonArray, 5079, "anycompatiblenonarray"),
        (PseudoType::AnyRange, 3831, "anyrange"),
        (PseudoType::AnyMultirange, 4537, "anymultirange"),
        (PseudoType::AnyCompatibleRange, 5080, "anycompatiblerange"),
        (PseudoType::AnyCompatibleMultirange, 4538, "anycompatiblemultirange"),
        (PseudoType::EventTrigger, 3838, "event_trigger"),
    ];

    pub fn named(name: &str) -> Option<PseudoType> {
        PseudoType::ALL.into_iter().find(|(.., known)| *known == name).map(|(pseudo, ..)| pseudo)
    }

    pub fn oid(self) -> u32 {
        PseudoType::ALL[self as usize].1
    }

    pub fn name(self) -> &'static str {
        PseudoType::ALL[self as usize].2
    }

    pub fn is_array(self) -> bool {
        matches!(self, PseudoType::AnyArray | PseudoType::AnyCompatibleArray)
    }

    /// The plain or the array type of its family.
    pub fn of_family(self, is_array: bool) -> PseudoType {
        match (self.is_compatible(), is_array) {
            (false, false) => PseudoType::AnyElement,
            (false, true) => PseudoType::AnyArray,
            (true, false) => PseudoType::AnyCompatible,
            (true, true) => PseudoType::AnyCompatibleArray,
        }
    }

    /// Whether its arguments are cast to a common type. Those of the other polymorphic types must agree as they are.
    pub fn is_compatible(self) -> bool {
        matches!(
            self,
            PseudoType::AnyCompatible
                | PseudoType::AnyCompatibleArray
                | PseudoType::AnyCompatibleNonArray
                | PseudoType::AnyCompatibleRange
                | PseudoType::AnyCompatibleMultirange
        )
    }

    /// For a range or a multirange, its place in [`Type::range_family`].
    pub fn place_in_range_family(self) -> Option<usize> {
        match self {
            PseudoType::AnyRange | PseudoType::AnyCompatibleRange => Some(0),
            PseudoType::AnyMultirange | PseudoType::AnyCompatibleMultirange => Some(1),
            _ => None,
        }
    }
}

impl DeclaredType {
    pub const fn of(ty: Type) -> DeclaredType {
        DeclaredType::Value { ty, domain: None }
    }

    pub fn oid(self) -> u32 {
        match self {
            DeclaredType::Value { ty, domain } => domain.map_or(ty.oid(), |domain| domain.0),
            DeclaredType::Pseudo(pseudo) => pseudo.oid(),
        }
    }

    /// None for a pseudo-type other than `record` and `void`.
    pub fn value_type(self) -> Option<Type> {
        if let DeclaredType::Value { ty, .. } = self { Some(ty) } else { None }
    }

    /// None unless it is an array.
    pub fn element(self) -> Option<DeclaredType> {
        match self {
            DeclaredType::Value { ty, .. } => ty.element().map(DeclaredType::of),
            DeclaredType::Pseudo(PseudoType::AnyArray) => Some(DeclaredType::Pseudo(PseudoType::AnyElement)),
            DeclaredType::Pseudo(PseudoType::AnyCompatibleArray) => {
                Some(DeclaredType::Pseudo(PseudoType::AnyCompatible))
            }
            DeclaredType::Pseudo(_) => None,
        }
    }

    pub fn domain(self) -> Option<Oid> {
        if let DeclaredType::Value { domain, .. } = self { domain } else { None }
    }

    pub fn polymorphic(self) -> Option<PseudoType> {
        match self {
            DeclaredType::Pseudo(PseudoType::Trigger | PseudoType::EventTrigger) | DeclaredType::Value { .. } => None,
            DeclaredType::Pseudo(pseudo) => Some(pseudo),
        }
    }
}

impl Routine {
    /// The word that messages use for it.
    pub fn kind(&self) -> &'static str {
        match self.kind {
            RoutineKind::Function => "function",
            RoutineKind::Procedure => "procedure",
            RoutineKind::Aggregate(_) => "aggregate",
            RoutineKind::Operator(_) => "operator",
            RoutineKind::Cast(..) => "cast",
        }
    }

    pub fn inputs(&self) -> impl Iterator<Item = &Parameter> + Clone {
        self.parameters.iter().filter(|parameter| parameter.mode.is_input())
    }

    pub fn outputs(&self) -> impl Iterator<Item = &Parameter> + Clone {
        self.parameters.iter().filter(|parameter| parameter.mode.is_output())
    }

    /// The parameters that a call gives a value, with their positions: a procedure's all, and a function's inputs.
    pub fn arguments(&self) -> impl Iterator<Item = (usize, &Parameter)> + Clone {
        let takes_all = self.kind == RoutineKind::Procedure;
        self.parameters.iter().enumerate().filter(move |(_, parameter)| takes_all || parameter.mode.is_input())
    }

    pub fn is_trigger(&self) -> bool {
        self.result == DeclaredType::Pseudo(PseudoType::Trigger)
    }

    pub fn is_event_trigger(&self) -> bool {
        self.result == DeclaredType::Pseudo(PseudoType::EventTrigger)
    }

    /// A volatile function without parameters.
    pub fn function(
        oid: Oid,
        schema: Oid,
        name: &str,
        result: DeclaredType,
        language: Language,
        source: &str,
    ) -> Routine {
        Routine {
            oid,
            schema,
            name: name.to_owned(),
            kind: RoutineKind::Function,
            parameters: Vec::new(),
            result,
            returns_set: false,
            language,
            source: source.to_owned(),
            standard_body: None,
            volatility: Volatility::Volatile,
            is_strict: false,
            is_security_definer: false,
            settings: Vec::new(),
            hints: PlannerHints::default(),
            comments: Comments::new(),
        }
    }

    /// An event trigger's function as it runs: one that is given its two variables, and returns nothing.
    pub fn as_event_handler(&self) -> Routine {
        let variable = |name: &str| Parameter {
            name: Some(name.to_owned()),
            mode: ParameterMode::In,
            ty: DeclaredType::of(Type::TEXT),
            default: None,
        };
        Routine {
            parameters: ["tg_event", "tg_tag"].map(variable).into(),
            result: DeclaredType::of(Type::VOID),
            ..self.clone()
        }
    }

    /// Whether no schema can have both under one name.
    pub fn has_inputs_of(&self, other: &Routine) -> bool {
        self.inputs().map(|each| each.ty.oid()).eq(other.inputs().map(|each| each.ty.oid()))
    }

    /// Those of its parameters, of its result, and of an aggregate's state.
    pub fn declared_types(&self) -> impl Iterator<Item = DeclaredType> {
        let state = if let RoutineKind::Aggregate(aggregate) = &self.kind { Some(aggregate.state) } else { None };
        self.parameters.iter().map(|parameter| parameter.ty).chain([self.result]).chain(state)
    }

    /// The users' functions that do its work.
    pub fn callees(&self) -> impl Iterator<Item = Oid> {
        let callees = match &self.kind {
            RoutineKind::Function | RoutineKind::Procedure => [None, None],
            RoutineKind::Aggregate(aggregate) => [Some(&aggregate.transition), aggregate.finisher.as_ref()],
            RoutineKind::Operator(callee) => [Some(callee), None],
            RoutineKind::Cast(callee, _) => [callee.as_ref(), None],
        };
        callees.into_iter().filter_map(|callee| if let Some(Callee::User(oid)) = callee { Some(*oid) } else { None })
    }

    /// The types and the ids that it holds.
    pub(super) fn references_mut(&mut self) -> (Vec<&mut Type>, Vec<&mut Oid>) {
        let mut declared: Vec<_> = self.parameters.iter_mut().map(|each| &mut each.ty).collect();
        declared.push(&mut self.result);
        let callees = match &mut self.kind {
            RoutineKind::Function | RoutineKind::Procedure => [None, None],
            RoutineKind::Aggregate(aggregate) => {
                declared.push(&mut aggregate.state);
                [Some(&mut aggregate.transition), aggregate.finisher.as_mut()]
            }
            RoutineKind::Operator(callee) => [Some(callee), None],
            RoutineKind::Cast(callee, _) => [callee.as_mut(), None],
        };
        let (mut types, mut ids) = (Vec::new(), vec![&mut self.oid, &mut self.schema]);
        for callee in callees {
            if let Some(Callee::User(oid)) = callee {
                ids.push(oid);
            }
        }
        for each in declared {
            if let DeclaredType::Value { ty, domain } = each {
                types.push(ty);
                ids.extend(domain);
            }
        }
        (types, ids)
    }
}
