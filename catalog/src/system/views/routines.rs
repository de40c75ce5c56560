//! Functions, procedures, aggregates, operators and casts.

use minuet_types::{Body, Coercion, Result, Type, Value, Volatility};

use super::vector;
use crate::access::{Privileges, SUPERUSER};
use crate::system::builtin::{
    INTERNAL_LANGUAGE, PG_CAST, PG_CATALOG, PG_OPERATOR, PG_PROC, PLPGSQL_LANGUAGE, SQL_LANGUAGE,
};
use crate::system::datatype::{self, ListedType};
use crate::system::operator::{CASTS, Cast, OPERATORS, Operator};
use crate::system::origin::Origin;
use crate::system::routine::{self, ROUTINES};
use crate::system::user_routine::{ListedRoutine, language_name};
use crate::system::{Context, acl};
use crate::{
    Aggregate, DeclaredType, Language, Object, Parameter, ParameterMode, Routine, RoutineKind, library, type_object,
};

const LANGUAGES: [(u32, Language); 3] =
    [(INTERNAL_LANGUAGE, Language::Internal), (SQL_LANGUAGE, Language::Sql), (PLPGSQL_LANGUAGE, Language::PlPgSql)];

views! {
    1255 pg_catalog.pg_proc(context) for each in procs(context)? => {
        oid: OID = each.oid,
        proname: NAME = &*each.name,
        pronamespace: OID = each.user.as_ref().map_or(Ok(PG_CATALOG), ListedRoutine::schema_oid)?,
        proowner: OID = each.user.as_ref().map(ListedRoutine::rights).transpose()?.map_or(SUPERUSER, |it| it.owner).0,
        prolang: OID = LANGUAGES.iter().find(|known| known.1 == each.language()).map(|known| known.0),
        procost: FLOAT4 = each.routine().and_then(|routine| routine.hints.cost)
            .map_or(if each.language() == Language::Internal { 1.0 } else { 100.0 }, f64::from),
        prorows: FLOAT4 = each.routine().and_then(|routine| routine.hints.rows)
            .map_or(if each.returns_set { 1000.0 } else { 0.0 }, f64::from),
        provariadic: OID = each.variadic,
        prosupport: REGPROC = 0,
        prokind: CHAR = each.kind,
        prosecdef: BOOL = each.routine().is_some_and(|routine| routine.is_security_definer),
        proleakproof: BOOL = each.routine().is_some_and(|routine| routine.hints.is_leakproof),
        proisstrict: BOOL = each.is_strict,
        proretset: BOOL = each.returns_set,
        provolatile: CHAR = match each.volatility { Volatility::Immutable => "i", Volatility::Stable => "s", _ => "v" },
        proparallel: CHAR = each.parallel.to_string(),
        pronargs: INT2 = each.inputs.len() as i64,
        pronargdefaults: INT2 = each.parameters().iter().filter(|it| it.default.is_some()).count() as i64,
        prorettype: OID = each.result,
        proargtypes: OIDVECTOR = vector(each.inputs.iter().copied()),
        proallargtypes: [OID] = each.list_if(|it| it.mode != ParameterMode::In, |it| it.ty.oid().into()),
        proargmodes: [CHAR] = each.list_if(|it| it.mode != ParameterMode::In, |it| mode_letter(it.mode).into()),
        proargnames: [TEXT] = each.list_if(|it| it.name.is_some(), |it| it.name.as_deref().unwrap_or("").into()),
        proargdefaults: TEXT = each.defaults(context)?,
        protrftypes: [OID],
        prosrc: TEXT = each.user.as_ref().map_or(&*each.name, ListedRoutine::source),
        probin: TEXT,
        prosqlbody: TEXT = each.routine().and_then(|routine| routine.standard_body.as_ref()).map(|body| &*body.0),
        proconfig: [TEXT] = each.routine().filter(|routine| !routine.settings.is_empty()).map(|routine| {
            Value::array(routine.settings.iter().map(|(name, value)| format!("{name}={value}").into()).collect())
        }),
        proacl: [ACLITEM] = each.user.as_ref().map(|user| acl::listed(context, &user.rights()?)).transpose()?,
    }

    2612 pg_catalog.pg_language(_) for (oid, language) in LANGUAGES => {
        oid: OID = oid,
        lanname: NAME = language_name(language),
        lanowner: OID = SUPERUSER.0,
        lanispl: BOOL = language == Language::PlPgSql,
        lanpltrusted: BOOL = language != Language::Internal,
        lanplcallfoid: OID = 0,
        laninline: OID = 0,
        lanvalidator: OID = 0,
        lanacl: [ACLITEM],
    }

    2600 pg_catalog.pg_aggregate(context) for (each, aggregate) in aggregates(context)? => {
        aggfnoid: REGPROC = each.oid()?,
        aggkind: CHAR = "n",
        aggnumdirectargs: INT2 = 0,
        aggtransfn: REGPROC = each.callee_oid(Some(&aggregate.transition))?,
        aggfinalfn: REGPROC = each.callee_oid(aggregate.finisher.as_ref())?,
        aggcombinefn: REGPROC = 0,
        aggserialfn: REGPROC = 0,
        aggdeserialfn: REGPROC = 0,
        aggmtransfn: REGPROC = 0,
        aggminvtransfn: REGPROC = 0,
        aggmfinalfn: REGPROC = 0,
        aggfinalextra: BOOL = aggregate.finisher_takes_arguments,
        aggmfinalextra: BOOL = false,
        aggfinalmodify: CHAR = "r",
        aggmfinalmodify: CHAR = "r",
        aggsortop: OID = 0,
        aggtranstype: OID = aggregate.state.oid(),
        aggtransspace: INT4 = 0,
        aggmtranstype: OID = 0,
        aggmtransspace: INT4 = 0,
        agginitval: TEXT = aggregate.initial.as_deref(),
        aggminitval: TEXT,
    }

    2617 pg_catalog.pg_operator(context) for each in operators(context)? => {
        oid: OID = each.oid, oprname: NAME = each.symbol, oprnamespace: OID = each.schema, oprowner: OID = each.owner,
        oprkind: CHAR = if each.left == 0 { "l" } else { "b" }, oprcanmerge: BOOL = false, oprcanhash: BOOL = false,
        oprleft: OID = each.left, oprright: OID = each.right, oprresult: OID = each.result, oprcom: OID = 0,
        oprnegate: OID = 0, oprcode: REGPROC = each.function, oprrest: REGPROC = 0,
        oprjoin: REGPROC = 0,
    }

    2605 pg_catalog.pg_cast(context) for (each, function, method) in casts(context)? => {
        oid: OID = each.oid, castsource: OID = each.source, casttarget: OID = each.target, castfunc: OID = function,
        castcontext: CHAR = match each.coercion { Coercion::Implicit => "i", Coercion::Assignment => "a", _ => "e" },
        castmethod: CHAR = method,
    }

    13334 information_schema.parameters(context) for (each, number, parameter) in parameters(context)? => {
        specific_catalog: NAME = context.database,
        specific_schema: NAME = each.schema_name(),
        specific_name: NAME = each.specific_name()?,
        ordinal_position: INT4 = number,
        parameter_mode: VARCHAR = match (parameter.mode.is_input(), parameter.mode.is_output()) {
            (true, true) => "INOUT",
            (true, false) => "IN",
            _ => "OUT",
        },
        is_result: VARCHAR = "NO",
        as_locator: VARCHAR = "NO",
        parameter_name: NAME = parameter.name.as_deref(),
        data_type: VARCHAR = standard_type(parameter.ty),
        character_maximum_length: INT4, character_octet_length: INT4, character_set_catalog: NAME,
        character_set_schema: NAME, character_set_name: NAME, collation_catalog: NAME, collation_schema: NAME,
        collation_name: NAME, numeric_precision: INT4, numeric_precision_radix: INT4, numeric_scale: INT4,
        datetime_precision: INT4, interval_type: VARCHAR, interval_precision: INT4,
        udt_catalog: NAME = context.database,
        udt_schema: NAME = type_names(context, parameter.ty)?.0,
        udt_name: NAME = type_names(context, parameter.ty)?.1,
        scope_catalog: NAME, scope_schema: NAME, scope_name: NAME, maximum_cardinality: INT4,
        dtd_identifier: NAME = number.to_string(),
        parameter_default: VARCHAR = each.default_text(context, &parameter)?,
    }

    13377 information_schema.routines(context) for (each, result) in results(context)? => {
        specific_catalog: NAME = context.database,
        specific_schema: NAME = each.schema_name(),
        specific_name: NAME = each.specific_name()?,
        routine_catalog: NAME = context.database,
        routine_schema: NAME = each.schema_name(),
        routine_name: NAME = &*each.routine.name,
        routine_type: VARCHAR = Some(each.routine.kind().to_uppercase()).filter(|kind| kind != "AGGREGATE"),
        module_catalog: NAME, module_schema: NAME, module_name: NAME, udt_catalog: NAME, udt_schema: NAME,
        udt_name: NAME,
        data_type: VARCHAR = result.map(standard_type),
        character_maximum_length: INT4, character_octet_length: INT4, character_set_catalog: NAME,
        character_set_schema: NAME, character_set_name: NAME, collation_catalog: NAME, collation_schema: NAME,
        collation_name: NAME, numeric_precision: INT4, numeric_precision_radix: INT4, numeric_scale: INT4,
        datetime_precision: INT4, interval_type: VARCHAR, interval_precision: INT4,
        type_udt_catalog: NAME = result.map(|_| context.database),
        type_udt_schema: NAME = result.map(|ty| type_names(context, ty)).transpose()?.map(|names| names.0),
        type_udt_name: NAME = result.map(|ty| type_names(context, ty)).transpose()?.map(|names| names.1),
        scope_catalog: NAME, scope_schema: NAME, scope_name: NAME, maximum_cardinality: INT4,
        dtd_identifier: NAME = result.map(|_| "0"),
        routine_body: VARCHAR = if each.routine.language == Language::Sql { "SQL" } else { "EXTERNAL" },
        routine_definition: VARCHAR = context.names.guard.acts_as(each.rights()?.owner)?.then(|| each.source()),
        external_name: VARCHAR,
        external_language: VARCHAR = language_name(each.routine.language).to_uppercase(),
        parameter_style: VARCHAR = "GENERAL",
        is_deterministic: VARCHAR = if each.routine.volatility == Volatility::Immutable { "YES" } else { "NO" },
        sql_data_access: VARCHAR = "MODIFIES",
        is_null_call: VARCHAR = result.map(|_| if each.routine.is_strict { "YES" } else { "NO" }),
        sql_path: VARCHAR,
        schema_level_routine: VARCHAR = "YES",
        max_dynamic_result_sets: INT4 = 0,
        is_user_defined_cast: VARCHAR, is_implicitly_invocable: VARCHAR,
        security_type: VARCHAR = if each.routine.is_security_definer { "DEFINER" } else { "INVOKER" },
        to_sql_specific_catalog: NAME, to_sql_specific_schema: NAME, to_sql_specific_name: NAME,
        as_locator: VARCHAR = "NO",
        created: TIMESTAMPTZ, last_altered: TIMESTAMPTZ, new_savepoint_level: VARCHAR,
        is_udt_dependent: VARCHAR = "NO",
        result_cast_from_data_type: VARCHAR, result_cast_as_locator: VARCHAR, result_cast_char_max_length: INT4,
        result_cast_char_octet_length: INT4, result_cast_char_set_catalog: NAME, result_cast_char_set_schema: NAME,
        result_cast_char_set_name: NAME, result_cast_collation_catalog: NAME, result_cast_collation_schema: NAME,
        result_cast_collation_name: NAME, result_cast_numeric_precision: INT4,
        result_cast_numeric_precision_radix: INT4, result_cast_numeric_scale: INT4,
        result_cast_datetime_precision: INT4, result_cast_interval_type: VARCHAR,
        result_cast_interval_precision: INT4, result_cast_type_udt_catalog: NAME, result_cast_type_udt_schema: NAME,
        result_cast_type_udt_name: NAME, result_cast_scope_catalog: NAME, result_cast_scope_schema: NAME,
        result_cast_scope_name: NAME, result_cast_maximum_cardinality: INT4, result_cast_dtd_identifier: NAME,
    }
}

/// A row of `pg_proc`.
struct Proc<'a> {
    oid: u32,
    name: String,
    kind: &'static str,
    inputs: Vec<u32>,
    /// The type of each variadic argument, or 0.
    variadic: u32,
    result: u32,
    returns_set: bool,
    is_strict: bool,
    volatility: Volatility,
    parallel: char,
    user: Option<ListedRoutine<'a>>,
}

impl<'a> Proc<'a> {
    fn built_in(routine: &routine::Routine) -> Proc<'a> {
        let (function, body) = (routine.function, routine.function.map(|function| function.body));
        Proc {
            oid: routine.oid,
            name: routine.name.clone(),
            kind: match body {
                Some(Body::Aggregate(_)) => "a",
                Some(Body::Window) => "w",
                _ => "f",
            },
            inputs: function.iter().flat_map(|function| function.parameter_oids()).collect(),
            variadic: function.filter(|it| it.is_variadic()).and_then(|it| it.parameter_oids().last()).unwrap_or(0),
            result: function.map_or(Type::VOID.oid(), |function| function.result_oid()),
            returns_set: matches!(body, Some(Body::Set { .. })),
            is_strict: function.is_none_or(|function| function.strict),
            volatility: function.map_or(Volatility::Stable, |function| function.volatility),
            parallel: if matches!(body, Some(Body::Session)) { 'u' } else { 's' },
            user: None,
        }
    }

    fn of_user(user: ListedRoutine<'a>) -> Result<Proc<'a>> {
        let routine = user.routine.clone();
        let variadic = routine.inputs().find(|each| each.mode == ParameterMode::Variadic);
        Ok(Proc {
            oid: user.oid()?,
            name: routine.name.clone(),
            kind: &routine.kind()[..1],
            inputs: routine.inputs().map(|each| each.ty.oid()).collect(),
            variadic: variadic.and_then(|each| each.ty.element()).map_or(0, DeclaredType::oid),
            result: routine.result.oid(),
            returns_set: routine.returns_set,
            is_strict: routine.is_strict,
            volatility: routine.volatility,
            parallel: routine.hints.parallel.unwrap_or('u'),
            user: Some(user),
        })
    }

    fn routine(&self) -> Option<&Routine> {
        self.user.as_ref().map(|user| &*user.routine)
    }

    fn language(&self) -> Language {
        self.routine().map_or(Language::Internal, |routine| routine.language)
    }

    fn parameters(&self) -> &[Parameter] {
        self.routine().map_or(&[], |routine| &routine.parameters)
    }

    /// A value for each parameter, if any passes the test.
    fn list_if(&self, test: fn(&Parameter) -> bool, value: fn(&Parameter) -> Value) -> Option<Value> {
        self.parameters().iter().any(test).then(|| Value::array(self.parameters().iter().map(value).collect()))
    }

    fn defaults(&self, context: &Context) -> Result<Option<String>> {
        let Some(user) = &self.user else { return Ok(None) };
        let texts = self.parameters().iter().filter_map(|each| user.default_text(context, each).transpose());
        Ok(Some(texts.collect::<Result<Vec<_>>>()?.join(", ")).filter(|text| !text.is_empty()))
    }
}

fn procs<'a>(context: &'a Context<'a>) -> Result<Vec<Proc<'a>>> {
    let built_in = ROUTINES.iter().filter(|each| context.focus.includes_built_in(each.oid, &each.name));
    let users = ListedRoutine::all(context, PG_PROC)?.into_iter().map(Proc::of_user);
    let home = Origin::home(context)?;
    let library = library::all()
        .filter(|each| context.focus.includes_built_in(each.oid.0, &each.name))
        .filter_map(|each| ListedRoutine::of(&home, each.oid));
    built_in.map(|each| Ok(Proc::built_in(each))).chain(library.map(Proc::of_user)).chain(users).collect()
}

fn mode_letter(mode: ParameterMode) -> &'static str {
    match mode {
        ParameterMode::In => "i",
        ParameterMode::Out => "o",
        ParameterMode::InOut => "b",
        ParameterMode::Variadic => "v",
        ParameterMode::Table => "t",
    }
}

fn aggregates<'a>(context: &'a Context<'a>) -> Result<impl Iterator<Item = (ListedRoutine<'a>, Box<Aggregate>)>> {
    Ok(ListedRoutine::all(context, PG_PROC)?.into_iter().filter_map(|each| match each.routine.kind.clone() {
        RoutineKind::Aggregate(aggregate) => Some((each, aggregate)),
        _ => None,
    }))
}

struct OperatorRow {
    oid: u32,
    symbol: String,
    schema: u32,
    owner: u32,
    left: u32,
    right: u32,
    result: u32,
    function: u32,
}

fn operators(context: &Context) -> Result<Vec<OperatorRow>> {
    let built_in = |&Operator { oid, symbol, left, right, result }: &Operator| OperatorRow {
        oid,
        symbol: symbol.to_owned(),
        schema: PG_CATALOG,
        owner: SUPERUSER.0,
        left,
        right,
        result,
        function: 0,
    };
    let mut all = Vec::from_iter(OPERATORS.iter().map(built_in));
    for each in ListedRoutine::all(context, PG_OPERATOR)? {
        let RoutineKind::Operator(callee) = &each.routine.kind else { continue };
        let side = |place| each.routine.parameters.iter().rev().nth(place).map_or(0, |side: &Parameter| side.ty.oid());
        all.push(OperatorRow {
            oid: each.oid()?,
            symbol: each.routine.name.clone(),
            schema: each.schema_oid()?,
            owner: each.rights()?.owner.0,
            left: side(1),
            right: side(0),
            result: each.routine.result.oid(),
            function: each.callee_oid(Some(callee))?,
        });
    }
    Ok(all)
}

/// Each with its function and its `castmethod`.
fn casts(context: &Context) -> Result<Vec<(Cast, u32, &'static str)>> {
    let mut all = Vec::from_iter(CASTS.iter().map(|each| (*each, 0, if each.is_binary { "b" } else { "f" })));
    // A cast has no schema by which to tell another version's from the session's own.
    for each in
        ListedRoutine::all(context, PG_CAST)?.into_iter().filter(|each| each.origin.version == context.names.home)
    {
        let RoutineKind::Cast(callee, coercion) = &each.routine.kind else { continue };
        let source = each.routine.parameters.first().map_or(0, |source| source.ty.oid());
        let cast =
            Cast { oid: each.oid()?, source, target: each.routine.result.oid(), coercion: *coercion, is_binary: false };
        all.push((cast, each.callee_oid(callee.as_ref())?, if callee.is_some() { "f" } else { "i" }));
    }
    Ok(all)
}

/// The routines that the role may run, each with its result unless it is a procedure.
fn results<'a>(context: &'a Context<'a>) -> Result<Vec<(ListedRoutine<'a>, Option<DeclaredType>)>> {
    let mut all = Vec::new();
    for each in ListedRoutine::all(context, PG_PROC)? {
        if context.names.guard.has(&each.origin.version, &Object::Routine(each.routine.clone()), Privileges::EXECUTE)? {
            let result = (each.routine.kind != RoutineKind::Procedure).then_some(each.routine.result);
            all.push((each, result));
        }
    }
    Ok(all)
}

fn parameters<'a>(context: &'a Context<'a>) -> Result<Vec<(ListedRoutine<'a>, i64, Parameter)>> {
    let mut all = Vec::new();
    for (each, _) in results(context)? {
        all.extend(each.routine.parameters.iter().zip(1..).map(|(it, number)| (each.clone(), number, it.clone())));
    }
    Ok(all)
}

/// `data_type` in the standard's views.
fn standard_type(declared: DeclaredType) -> String {
    match declared {
        DeclaredType::Pseudo(pseudo) => pseudo.name().to_owned(),
        DeclaredType::Value { ty, .. } if ty.is_array => "ARRAY".to_owned(),
        DeclaredType::Value { ty, domain } if domain.or(type_object(ty)).is_some() => "USER-DEFINED".to_owned(),
        DeclaredType::Value { ty, .. } => ty.to_string(),
    }
}

/// Its schema and its name.
fn type_names(context: &Context, ty: DeclaredType) -> Result<(String, String)> {
    Ok(match ListedType::with_oid(context, ty.oid())? {
        Some(listed) => (listed.schema_name(), listed.name().to_owned()),
        None => ("pg_catalog".to_owned(), datatype::type_name(context, ty.oid(), None)?.unwrap_or_default()),
    })
}
