//! Functions and procedures, and finding any routine by its name and its parameters.

use super::indirect::{for_cast, invalid};
use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{CAST_NAME, Comments, DeclaredType, Found, Language, Object, Oid, Parameter, ParameterMode};
use minuet_catalog::{PlannerHints, Relation, Routine, RoutineKind, Version, type_object};
use minuet_planner::RoutineCall;
use minuet_planner::bind::{Binder, Definition, output_type};
use minuet_planner::syntax::{ObjectName, ParameterSpec, RoutineBody, RoutineOption, RoutineSpec, RoutineType};
use minuet_types::{Error, Result, SqlState, Type, Volatility, bail, error};

use super::{Change, for_schema_of, missing_column};
use crate::context::Context;

fn resolve(context: &Context, binder: &Binder, ty: &RoutineType) -> Result<DeclaredType> {
    let (ty, domain) = match ty {
        RoutineType::Pseudo(pseudo) => return Ok(DeclaredType::Pseudo(*pseudo)),
        RoutineType::Named(name) => match binder.resolve_type(name)? {
            (ty, Some((catalog, oid))) if catalog.is_array_of_domain(ty, Some(oid)) => {
                return Err(Error::unsupported("an array of a domain in a function's signature"));
            }
            (ty, domain) => (ty, domain.map(|(_, oid)| oid)),
        },
        RoutineType::OfColumn(table, column) => {
            let found = match context.names.find(table, None)?.ok_or_else(|| table.undefined())? {
                Found::Stored(_, Relation::Table(own)) => {
                    own.position(column).map(|at| (own.columns[at].ty, own.columns[at].domain))
                }
                Found::Stored(_, Relation::View(view)) => {
                    view.columns.iter().find(|(name, _)| name == column).map(|(_, ty)| (*ty, None))
                }
                Found::System(view) => view.columns.iter().find(|(name, _)| name == column).map(|(_, ty)| (*ty, None)),
                Found::Stored(..) => None,
            };
            found.ok_or_else(|| missing_column(&table.name, column))?
        }
    };
    // As in PostgreSQL, a modifier counts only as part of a domain.
    Ok(DeclaredType::Value { ty: if domain.is_some() { ty } else { ty.unmodified() }, domain })
}

/// `kind` is one of the words that statements use, and "routine" stands for a function or a procedure.
pub(crate) fn find_routine(context: &Context, kind: &str, name: &ObjectName) -> Result<(Version, Arc<Routine>)> {
    context.names.forget_catalogs();
    let (binder, specs) = (context.binder(""), name.signature.as_deref().unwrap_or_default());
    let types: Vec<DeclaredType> =
        specs.iter().map(|spec| resolve(context, &binder, &spec.ty)).collect::<Result<_>>()?;
    let inputs: Vec<u32> = specs
        .iter()
        .zip(&types)
        .filter(|(spec, _)| spec.mode.is_none_or(ParameterMode::is_input))
        .map(|(_, ty)| ty.oid())
        .collect();
    let found: Vec<(Version, Arc<Routine>)> = match kind {
        "cast" => {
            let home = context.names.catalog(&context.names.home)?;
            home.routines_named(CAST_NAME).map(|cast| (context.names.home.clone(), cast.clone())).collect()
        }
        _ => context
            .names
            .find_routines(&name.name, None)?
            .into_iter()
            .map(|(place, each)| (place.version, each))
            .collect(),
    };
    let has = |oids: &mut dyn Iterator<Item = DeclaredType>| oids.map(DeclaredType::oid).eq(inputs.iter().copied());
    let is_kind = |routine: &Routine| match kind {
        "routine" => !matches!(routine.kind(), "operator" | "cast"),
        _ => routine.kind() == kind,
    };
    let is_meant = |routine: &Routine| match (kind, &name.signature) {
        ("cast", _) => has(&mut routine.declared_types()),
        (_, None) => is_kind(routine) || kind == "function" && routine.kind() == "aggregate",
        // A procedure's output parameters may be listed without their mode.
        _ => {
            has(&mut routine.inputs().map(|each| each.ty))
                || routine.kind == RoutineKind::Procedure && has(&mut routine.parameters.iter().map(|each| each.ty))
        }
    };
    let mut meant = found.into_iter().filter(|(_, routine)| is_meant(routine));
    let spelled = |ty: &DeclaredType| {
        ty.value_type()
            .map_or_else(|| ty.polymorphic().map_or("trigger", |it| it.name()).to_owned(), |ty| ty.to_string())
    };
    let list = types.iter().map(spelled).collect::<Vec<_>>();
    let Some((version, first)) = meant.next() else {
        return Err(match (kind, &name.signature) {
            ("cast", _) => error!(UNDEFINED_OBJECT, "cast from type {} does not exist", list.join(" to type ")),
            (_, None) => error!(UNDEFINED_FUNCTION, "could not find a {kind} named \"{}\"", name.name),
            _ => error!(UNDEFINED_FUNCTION, "{kind} {}({}) does not exist", name.name, list.join(", ")),
        });
    };
    if meant.any(|(_, other)| other.schema == first.schema || !other.has_inputs_of(&first)) {
        return Err(error!(AMBIGUOUS_FUNCTION, "{kind} name \"{}\" is not unique", name.name)
            .with_hint(format!("Specify the argument list to select the {kind} unambiguously.")));
    }
    if !is_kind(&first) && (kind, first.kind()) != ("function", "aggregate") {
        bail!(WRONG_OBJECT_TYPE, "{}({}) is not a {kind}", name.name, list.join(", "));
    }
    Ok((version, first))
}

pub(super) fn create_routine<'a>(context: &'a Context<'a>, spec: &RoutineSpec) -> Result<()> {
    let (mut change, schema) = match spec.body {
        RoutineBody::Cast { .. } => for_cast(context)?,
        _ => for_schema_of(context, &spec.name)?,
    };
    let mut routine = Routine {
        oid: Oid(0),
        schema,
        name: spec.name.name.clone(),
        kind: RoutineKind::Function,
        parameters: spec.parameters.iter().map(|each| change.parameter(each)).collect::<Result<_>>()?,
        result: DeclaredType::of(Type::VOID),
        returns_set: false,
        language: Language::Internal,
        source: String::new(),
        standard_body: None,
        volatility: Volatility::Volatile,
        is_strict: false,
        is_security_definer: false,
        settings: Vec::new(),
        hints: PlannerHints::default(),
        comments: Comments::new(),
    };
    match &spec.body {
        RoutineBody::Function { result, returns_set, options } => {
            let result = result.as_ref().map(|ty| change.declared_type(ty)).transpose()?;
            (routine.result, routine.returns_set) = (function_result(&routine, result)?, *returns_set);
            change.define_body(&mut routine, options)?;
        }
        RoutineBody::Procedure(options) => {
            routine.kind = RoutineKind::Procedure;
            routine.result =
                DeclaredType::of(if routine.outputs().next().is_some() { Type::RECORD } else { Type::VOID });
            change.define_body(&mut routine, options)?;
        }
        RoutineBody::Aggregate(attributes) => change.define_aggregate(&mut routine, attributes)?,
        RoutineBody::Operator(attributes) => change.define_operator(&mut routine, attributes)?,
        RoutineBody::Cast { target, function, coercion } => {
            change.define_cast(&mut routine, target, function.as_ref(), *coercion)?
        }
    }
    check_parameters(&routine)?;
    let routine = change.store_routine(routine, spec.or_replace)?;
    change.check_body(routine)
}

fn function_result(routine: &Routine, given: Option<DeclaredType>) -> Result<DeclaredType> {
    let implied = match routine.outputs().collect::<Vec<_>>()[..] {
        [] => return given.ok_or_else(|| invalid("function result type must be specified")),
        [only] => only.ty,
        _ => DeclaredType::of(Type::RECORD),
    };
    if given.is_some_and(|given| given.oid() != implied.oid()) {
        return Err(invalid("function result type must agree with its OUT parameters"));
    }
    Ok(implied)
}

fn check_parameters(routine: &Routine) -> Result<()> {
    for (at, parameter) in routine.parameters.iter().enumerate() {
        let (earlier, mode) = (&routine.parameters[..at], parameter.mode);
        let is_argument = mode.is_input() || routine.kind == RoutineKind::Procedure;
        let clashes =
            |other: &Parameter| other.mode.is_input() && mode.is_input() || other.mode.is_output() && mode.is_output();
        let flaw = match parameter {
            _ if is_argument && earlier.iter().any(|each| each.mode == ParameterMode::Variadic) => {
                "VARIADIC parameter must be the last input parameter"
            }
            _ if mode == ParameterMode::Variadic && parameter.ty.element().is_none() => {
                "VARIADIC parameter must be an array"
            }
            Parameter { name: Some(name), .. }
                if earlier.iter().any(|each| each.name == parameter.name && clashes(each)) =>
            {
                return Err(invalid(format!("parameter name \"{name}\" used more than once")));
            }
            Parameter { default: Some(_), .. } if !mode.is_input() => "only input parameters can have default values",
            Parameter { default: None, .. } if is_argument && earlier.iter().any(|each| each.default.is_some()) => {
                "input parameters after one with a default value must also have defaults"
            }
            _ => continue,
        };
        return Err(invalid(flaw));
    }
    let is_told = |family: bool| {
        routine.inputs().any(|each| each.ty.polymorphic().is_some_and(|own| own.is_compatible() == family))
    };
    if routine.declared_types().filter_map(DeclaredType::polymorphic).any(|pseudo| !is_told(pseudo.is_compatible())) {
        return Err(invalid("cannot determine result data type")
            .with_detail("A polymorphic result needs a polymorphic input of its family."));
    }
    let has_range = |family: bool| {
        routine
            .inputs()
            .filter_map(|each| each.ty.polymorphic())
            .any(|own| own.is_compatible() == family && own.place_in_range_family().is_some())
    };
    if routine
        .declared_types()
        .filter_map(DeclaredType::polymorphic)
        .any(|own| own.place_in_range_family().is_some() && !has_range(own.is_compatible()))
    {
        return Err(invalid("cannot determine result data type")
            .with_detail("A polymorphic range needs such a range among the inputs."));
    }
    match (routine.is_trigger() || routine.is_event_trigger(), routine.language) {
        (true, Language::Sql | Language::Internal) => Err(invalid("SQL functions cannot return type trigger")),
        (true, _) if !routine.parameters.is_empty() => Err(invalid("trigger functions cannot have declared arguments")),
        _ if routine.standard_body.is_some() && routine.declared_types().any(|ty| ty.polymorphic().is_some()) => {
            Err(invalid("SQL function with unquoted function body cannot have polymorphic arguments"))
        }
        _ => Ok(()),
    }
}

/// What CREATE OR REPLACE may not change, since callers rely on it.
fn check_replacement(old: &Routine, new: &Routine) -> Result<()> {
    if old.kind() != new.kind() {
        return Err(error!(WRONG_OBJECT_TYPE, "cannot change routine kind").with_detail(format!(
            "\"{}\" is a {}.",
            old.name,
            old.kind()
        )));
    }
    let outputs = |routine: &Routine| Vec::from_iter(routine.outputs().map(|each| (each.name.clone(), each.ty.oid())));
    let defaults = |routine: &Routine| routine.inputs().filter(|each| each.default.is_some()).count();
    let renamed =
        old.inputs().zip(new.inputs()).find_map(|(old, new)| old.name.as_ref().filter(|_| old.name != new.name));
    let flaw = match renamed {
        _ if (old.result.oid(), old.returns_set) != (new.result.oid(), new.returns_set)
            || old.result == DeclaredType::of(Type::RECORD) && outputs(old) != outputs(new) =>
        {
            "cannot change return type of existing function".to_owned()
        }
        Some(name) => format!("cannot change name of input parameter \"{name}\""),
        None if defaults(new) < defaults(old) => "cannot remove parameter defaults from existing function".to_owned(),
        None => return Ok(()),
    };
    Err(invalid(flaw).with_hint(format!("Use DROP {} {} first.", old.kind().to_uppercase(), old.name)))
}

impl Change<'_> {
    pub(super) fn declared_type(&self, ty: &RoutineType) -> Result<DeclaredType> {
        let declared = resolve(self.context, &self.binder(), ty)?;
        match declared.domain().or(declared.value_type().and_then(type_object)).map(|oid| self.catalog().object(oid)) {
            Some(Some(used)) if used.kind() == "type" => {
                self.context.guard().require(&self.version(), used, Privileges::USAGE)?
            }
            Some(None) if !self.is_temporary() => {
                return Err(Error::unsupported("a function with a temporary type, or one of another branch,"));
            }
            _ => {}
        }
        Ok(declared)
    }

    fn parameter(&self, spec: &ParameterSpec) -> Result<Parameter> {
        let ty = self.declared_type(&spec.ty)?;
        let definition =
            Definition::Default(spec.name.as_deref().unwrap_or("DEFAULT"), ty.value_type().unwrap_or(Type::UNKNOWN));
        let default = spec.default.as_ref().map(|sql| self.store(sql, definition)).transpose()?;
        Ok(Parameter { name: spec.name.clone(), mode: spec.mode.unwrap_or(ParameterMode::In), ty, default })
    }

    fn define_body(&self, routine: &mut Routine, options: &[RoutineOption]) -> Result<()> {
        let (mut language, mut bodies) = (None, 0);
        for option in options {
            match option {
                RoutineOption::Language(name) => language = Some(name.as_str()),
                RoutineOption::Source(source) => (routine.source, bodies) = (source.clone(), bodies + 1),
                RoutineOption::StandardBody(written, source) => {
                    routine.standard_body = Some((written.clone(), self.context.names.search_path_text()));
                    (routine.source, bodies) = (source.clone(), bodies + 1);
                }
                _ => self.apply_option(routine, option)?,
            }
        }
        routine.language = match (language, routine.standard_body.is_some()) {
            (Some("sql"), _) | (None, true) => Language::Sql,
            (None, false) => return Err(invalid("no language specified")),
            (Some("plpgsql"), false) => Language::PlPgSql,
            (Some("plpgsql"), true) => return Err(invalid("inline SQL function body only valid for language SQL")),
            (Some("internal"), _) => Language::Internal,
            (Some("c"), _) => return Err(Error::unsupported("language \"c\"")),
            (Some(name), _) => bail!(UNDEFINED_OBJECT, "language \"{name}\" does not exist"),
        };
        match bodies {
            0 => Err(invalid("no function body specified")),
            1 => Ok(()),
            _ => Err(invalid("duplicate function body specified")),
        }
    }

    fn apply_option(&self, routine: &mut Routine, option: &RoutineOption) -> Result<()> {
        use RoutineOption::*;
        match option {
            Volatility(_) | Strict(_) | Leakproof(_) | Parallel(_) | Cost(_) | Rows(_)
                if routine.kind == RoutineKind::Procedure =>
            {
                return Err(invalid("invalid attribute in procedure definition"));
            }
            Leakproof(true) if !self.context.guard().is_superuser()? => {
                bail!(INSUFFICIENT_PRIVILEGE, "only superuser can define a leakproof function")
            }
            Rows(_) if !routine.returns_set => {
                bail!(INVALID_PARAMETER_VALUE, "ROWS is not applicable when function does not return a set")
            }
            Volatility(volatility) => routine.volatility = *volatility,
            Strict(is_strict) => routine.is_strict = *is_strict,
            SecurityDefiner(is_definer) => routine.is_security_definer = *is_definer,
            Leakproof(is_leakproof) => routine.hints.is_leakproof = *is_leakproof,
            Parallel(letter) => routine.hints.parallel = *letter,
            Cost(cost) => routine.hints.cost = Some(*cost).filter(|cost| *cost != 100.0),
            Rows(rows) => routine.hints.rows = Some(*rows).filter(|rows| *rows != 1000.0),
            Set(name, value) => {
                routine.settings.retain(|(known, _)| known != name);
                if let Some(value) = value {
                    // Fails for a setting that does not exist, and for a value that it cannot have.
                    crate::settings::Settings::clone(self.context.settings).set(
                        self.context.connection,
                        name,
                        value,
                    )?;
                    routine.settings.push((name.clone(), value.clone()));
                }
            }
            SetFromCurrent(name) => {
                self.apply_option(routine, &Set(name.clone(), Some(self.context.settings.get(name)?.1.to_owned())))?
            }
            ResetAll => routine.settings.clear(),
            Language(_) | Source(_) | StandardBody(..) => {
                bail!(SYNTAX_ERROR, "ALTER cannot change a function's body or language")
            }
        }
        Ok(())
    }

    fn store_routine(&mut self, mut routine: Routine, or_replace: bool) -> Result<Arc<Routine>> {
        let Some(old) = self.catalog().namesake_of(routine.schema, &routine).filter(|_| or_replace).cloned() else {
            self.require_free_routine(&routine)?;
            let routine = Arc::new(Routine { oid: self.editor.new_oid()?, ..routine });
            return self.add(Object::Routine(routine.clone())).map(|()| routine);
        };
        // Not by a sandbox's rights: the new body could run with the owner's.
        if !self.context.guard().owns(&self.version(), old.oid)? {
            bail!(INSUFFICIENT_PRIVILEGE, "must be owner of {} {}", old.kind(), old.name);
        }
        check_replacement(&old, &routine)?;
        (routine.oid, routine.comments) = (old.oid, old.comments.clone());
        let routine = Arc::new(routine);
        self.editor.put(Object::Routine(routine.clone())).map(|()| routine)
    }

    pub(super) fn require_free_routine(&self, routine: &Routine) -> Result<()> {
        match self.catalog().namesake_of(routine.schema, routine) {
            Some(_) if routine.kind() == "cast" => bail!(DUPLICATE_OBJECT, "the cast already exists"),
            Some(old) => Err(Error::new(
                SqlState::DUPLICATE_FUNCTION,
                format!("{} \"{}\" already exists with same argument types", old.kind(), old.name),
            )),
            None => Ok(()),
        }
    }

    fn check_body(&self, routine: Arc<Routine>) -> Result<()> {
        let is_wanted =
            self.context.settings.get("check_function_bodies")?.1 == "on" || routine.standard_body.is_some();
        // Under its own search path, its names may mean something else.
        let has_own_path =
            routine.language == Language::Sql && routine.settings.iter().any(|(name, _)| name == "search_path");
        let is_at_home = self.version() == self.context.names.home || self.is_temporary();
        if routine.language == Language::Internal
            && matches!(routine.kind, RoutineKind::Function | RoutineKind::Procedure)
        {
            return self.binder().check_alias(&routine);
        }
        let routine = if routine.is_event_trigger() { Arc::new(routine.as_event_handler()) } else { routine };
        if routine.language == Language::Internal || !is_wanted || has_own_path || !is_at_home {
            return Ok(());
        }
        if routine.language == Language::PlPgSql {
            self.context.check_shadowing(
                &minuet_planner::syntax::plpgsql::parse_body(&routine, "", Default::default())?.shadowing,
            )?;
        }
        let concrete = |ty: DeclaredType| {
            ty.value_type().unwrap_or(if ty.polymorphic().is_some() { Type::UNKNOWN } else { Type::RECORD })
        };
        let parameters: Vec<Type> = routine.parameters.iter().map(|each| concrete(each.ty)).collect();
        let result = output_type(&routine, &parameters)?.unwrap_or(concrete(routine.result));
        self.context.names.follow(&self.editor);
        let call =
            RoutineCall { version: self.version(), catalog: self.catalog().clone(), routine, parameters, result };
        self.context.binder("").check_body(&call)
    }

    pub(super) fn alter_routine(&mut self, old: &Routine, options: &[RoutineOption]) -> Result<()> {
        if old.kind() == "aggregate" {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is an aggregate function", old.name);
        }
        let mut routine = old.clone();
        options.iter().try_for_each(|option| self.apply_option(&mut routine, option))?;
        self.editor.put(Object::Routine(Arc::new(routine)))
    }
}
