//! Users' routines, as the catalogs list and spell them.

use std::sync::Arc;

use minuet_types::{Coercion, Result, Volatility, quote_ident, quote_literal};

use super::builtin::{PG_CAST, PG_OPERATOR, PG_PROC};
use super::origin::Origin;
use super::routine::ROUTINES;
use super::{Context, datatype, spelling};
use crate::access::Rights;
use crate::{Callee, DeclaredType, Language, Name, Oid, Parameter, ParameterMode, Piece, Routine, RoutineKind};
use crate::{SqlNames, type_object};

/// The settings whose value is a list of names, each of which is quoted by itself.
const LIST_SETTINGS: [&str; 1] = ["search_path"];

#[derive(Clone)]
pub(super) struct ListedRoutine<'a> {
    pub origin: Origin<'a>,
    pub routine: Arc<Routine>,
    /// Whether its text names each type with its schema, whatever the search path.
    pub qualifies: bool,
}

pub(super) fn language_name(language: Language) -> &'static str {
    match language {
        Language::Sql => "sql",
        Language::PlPgSql => "plpgsql",
        Language::Internal => "internal",
    }
}

/// The oid of the catalog that lists it.
pub(super) fn catalog_of(routine: &Routine) -> u32 {
    match routine.kind {
        RoutineKind::Operator(_) => PG_OPERATOR,
        RoutineKind::Cast(..) => PG_CAST,
        _ => PG_PROC,
    }
}

impl<'a> ListedRoutine<'a> {
    /// Those in focus that this catalog lists.
    pub fn all(context: &'a Context<'a>, catalog: u32) -> Result<Vec<ListedRoutine<'a>>> {
        let mut all = Vec::new();
        for origin in Origin::all(context)? {
            let own = origin.objects().into_iter().filter_map(|object| ListedRoutine::of(&origin, object.oid()));
            all.extend(own.filter(|each| catalog_of(&each.routine) == catalog));
        }
        Ok(all)
    }

    pub fn of(origin: &Origin<'a>, oid: Oid) -> Option<ListedRoutine<'a>> {
        Some(ListedRoutine { origin: origin.clone(), routine: origin.catalog.routine(oid)?.clone(), qualifies: false })
    }

    /// One that an object of this version refers to. A temporary object may use those of the session's version.
    pub fn used_by(origin: &Origin<'a>, oid: Oid) -> Result<Option<ListedRoutine<'a>>> {
        ListedRoutine::of(origin, oid)
            .map_or_else(|| Ok(ListedRoutine::of(&origin.home_origin()?, oid)), |own| Ok(Some(own)))
    }

    pub fn with_oid(context: &'a Context<'a>, oid: u32) -> Result<Option<ListedRoutine<'a>>> {
        Ok(Origin::of_listed(context, oid)?.and_then(|(origin, oid)| ListedRoutine::of(&origin, oid)))
    }

    /// Without those that an earlier schema of the search path hides.
    pub fn named(context: &'a Context<'a>, name: &Name) -> Result<Vec<ListedRoutine<'a>>> {
        let mut found: Vec<ListedRoutine> = Vec::new();
        for (place, routine) in context.names.find_routines(name, None)? {
            let origin = match (&name.schema, place.version.branch()) {
                (Some(qualifier), _) => Origin::of_qualifier(context, qualifier)?.map(|(origin, _)| origin),
                (None, Some(branch)) => Origin::of_branch(context, branch)?,
                (None, None) => Some(Origin::home(context)?),
            };
            if !found.iter().any(|earlier| earlier.routine.has_inputs_of(&routine)) {
                found.extend(origin.map(|origin| ListedRoutine { origin, routine, qualifies: false }));
            }
        }
        Ok(found)
    }

    pub fn oid(&self) -> Result<u32> {
        self.origin.listed(self.routine.oid)
    }

    pub fn schema_oid(&self) -> Result<u32> {
        self.origin.listed(self.routine.schema)
    }

    pub fn schema_name(&self) -> String {
        self.origin.schema_name(self.routine.schema)
    }

    pub fn rights(&self) -> Result<Rights> {
        self.origin.rights(self.routine.oid)
    }

    pub fn specific_name(&self) -> Result<String> {
        Ok(format!("{}_{}", self.routine.name, self.oid()?))
    }

    /// `prosrc`.
    pub fn source(&self) -> &str {
        match (&self.routine.kind, &self.routine.standard_body) {
            (RoutineKind::Aggregate(_), _) => "aggregate_dummy",
            (_, Some(_)) => "",
            (_, None) => &self.routine.source,
        }
    }

    /// 0 for none.
    pub fn callee_oid(&self, callee: Option<&Callee>) -> Result<u32> {
        match callee {
            None => Ok(0),
            Some(Callee::User(oid)) => ListedRoutine::used_by(&self.origin, *oid)?.map_or(Ok(0), |each| each.oid()),
            Some(Callee::BuiltIn(name)) => {
                Ok(ROUTINES.iter().find(|each| each.name == *name).map_or(0, |each| each.oid))
            }
        }
    }

    /// Whether its bare name finds it.
    pub fn is_visible(&self, context: &Context) -> Result<bool> {
        let oid = self.oid()?;
        let found = ListedRoutine::named(context, &Name::bare(&self.routine.name))?;
        Ok(found.iter().any(|each| each.oid().is_ok_and(|own| own == oid)))
    }

    fn bare_name(&self) -> String {
        let is_operator = matches!(self.routine.kind, RoutineKind::Operator(_));
        if is_operator { self.routine.name.clone() } else { quote_ident(&self.routine.name) }
    }

    pub fn qualified_name(&self) -> String {
        format!("{}.{}", quote_ident(&self.schema_name()), self.bare_name())
    }

    pub fn shortest_name(&self, context: &Context) -> Result<String> {
        Ok(if self.is_visible(context)? { self.bare_name() } else { self.qualified_name() })
    }

    fn type_name(&self, context: &Context, ty: DeclaredType) -> Result<String> {
        let user = ty.domain().or(ty.value_type().and_then(type_object)).filter(|_| self.qualifies);
        if let Some(name) = user.and_then(|oid| SqlNames::of(&self.origin.catalog, None).spell(&Piece::Type(oid))) {
            let is_array = ty.domain().is_none() && ty.value_type().is_some_and(|ty| ty.is_array);
            return Ok(name + if is_array { "[]" } else { "" });
        }
        Ok(datatype::type_name(context, ty.oid(), None)?.unwrap_or_else(|| "???".to_owned()))
    }

    pub fn input_types(&self, context: &Context) -> Result<Vec<String>> {
        self.routine.inputs().map(|each| self.type_name(context, each.ty)).collect()
    }

    pub fn default_text(&self, context: &Context, parameter: &Parameter) -> Result<Option<String>> {
        let Some(sql) = &parameter.default else { return Ok(None) };
        match (self.origin.print(sql, None)?, parameter.ty.value_type()) {
            (sql, Some(_)) if sql.eq_ignore_ascii_case("null") => {
                Ok(Some(format!("NULL::{}", self.type_name(context, parameter.ty)?)))
            }
            (sql, Some(ty)) => spelling::default_expression(context, &sql, ty).map(Some),
            (sql, None) => Ok(Some(sql)),
        }
    }

    fn parameter(&self, context: &Context, parameter: &Parameter, with_default: bool) -> Result<String> {
        let mode = match parameter.mode {
            ParameterMode::In if self.routine.kind == RoutineKind::Procedure => "IN ",
            ParameterMode::In | ParameterMode::Table => "",
            ParameterMode::Out => "OUT ",
            ParameterMode::InOut => "INOUT ",
            ParameterMode::Variadic => "VARIADIC ",
        };
        let name = parameter.name.as_ref().map_or_else(String::new, |name| quote_ident(name) + " ");
        let default = self.default_text(context, parameter)?.filter(|_| with_default);
        let default = default.map_or_else(String::new, |sql| format!(" DEFAULT {sql}"));
        Ok(format!("{mode}{name}{}{default}", self.type_name(context, parameter.ty)?))
    }

    /// `pg_get_function_arguments`.
    pub fn arguments(&self, context: &Context, with_defaults: bool) -> Result<String> {
        let listed = self.routine.parameters.iter().filter(|each| each.mode != ParameterMode::Table);
        Ok(listed.map(|each| self.parameter(context, each, with_defaults)).collect::<Result<Vec<_>>>()?.join(", "))
    }

    /// `pg_get_function_result`. A procedure has none.
    pub fn result(&self, context: &Context) -> Result<Option<String>> {
        let columns = self.routine.parameters.iter().filter(|each| each.mode == ParameterMode::Table);
        let columns = columns.map(|each| self.parameter(context, each, false)).collect::<Result<Vec<_>>>()?;
        Ok(match (&self.routine.kind, self.routine.returns_set) {
            (RoutineKind::Procedure, _) => None,
            _ if !columns.is_empty() => Some(format!("TABLE({})", columns.join(", "))),
            (_, true) => Some(format!("SETOF {}", self.type_name(context, self.routine.result)?)),
            (_, false) => Some(self.type_name(context, self.routine.result)?),
        })
    }

    /// What follows its keyword in DROP, ALTER and COMMENT ON.
    pub fn signature(&self, context: &Context) -> Result<String> {
        let (name, types) = (self.qualified_name(), self.input_types(context)?);
        Ok(match (&self.routine.kind, &types[..]) {
            (RoutineKind::Cast(..), _) => {
                format!("({} AS {})", types.concat(), self.type_name(context, self.routine.result)?)
            }
            (RoutineKind::Operator(_), [right]) => format!("{name} (NONE, {right})"),
            (RoutineKind::Aggregate(_), []) => format!("{name}(*)"),
            _ => format!("{name}({})", types.join(", ")),
        })
    }

    /// The statement that makes it. A function's or a procedure's is that of `pg_get_functiondef`.
    pub fn definition(&self, context: &Context) -> Result<String> {
        let user = |oid: Oid| {
            ListedRoutine::used_by(&self.origin, oid)
                .map(|found| found.map(|each| ListedRoutine { qualifies: self.qualifies, ..each }))
        };
        let name_of = |callee: &Callee| match callee {
            Callee::BuiltIn(name) => Ok(name.clone()),
            Callee::User(oid) => user(*oid).map(|found| found.map_or_else(String::new, |each| each.qualified_name())),
        };
        let signature = self.signature(context)?;
        Ok(match &self.routine.kind {
            RoutineKind::Function | RoutineKind::Procedure => self.definition_with_body(context)?,
            RoutineKind::Aggregate(aggregate) => {
                let state = self.type_name(context, aggregate.state)?;
                let mut options = format!("SFUNC = {}, STYPE = {state}", name_of(&aggregate.transition)?);
                options.extend(
                    aggregate.finisher.as_ref().map(name_of).transpose()?.map(|name| format!(", FINALFUNC = {name}")),
                );
                options += if aggregate.finisher_takes_arguments { ", FINALFUNC_EXTRA" } else { "" };
                options.extend(aggregate.initial.iter().map(|text| format!(", INITCOND = {}", quote_literal(text))));
                format!("CREATE OR REPLACE AGGREGATE {signature} ({options})")
            }
            RoutineKind::Operator(callee) => {
                let sides = self.input_types(context)?.into_iter().rev().zip(["RIGHTARG", "LEFTARG"]);
                let sides: String = sides.map(|(ty, side)| format!(", {side} = {ty}")).collect();
                format!("CREATE OPERATOR {} (FUNCTION = {}{sides})", self.qualified_name(), name_of(callee)?)
            }
            RoutineKind::Cast(callee, coercion) => {
                let method = match callee {
                    None => "INOUT".to_owned(),
                    Some(callee) => format!("FUNCTION {}({})", name_of(callee)?, self.input_types(context)?.concat()),
                };
                let context = match coercion {
                    Coercion::Implicit => " AS IMPLICIT",
                    Coercion::Assignment => " AS ASSIGNMENT",
                    Coercion::Explicit => "",
                };
                format!("CREATE CAST {signature} WITH {method}{context}")
            }
        })
    }

    fn definition_with_body(&self, context: &Context) -> Result<String> {
        let (routine, kind) = (&self.routine, self.routine.kind());
        let (name, arguments) = (self.qualified_name(), self.arguments(context, true)?);
        let mut text = format!("CREATE OR REPLACE {} {name}({arguments})\n", kind.to_uppercase());
        text.extend(self.result(context)?.map(|result| format!(" RETURNS {result}\n")));
        text += &format!(" LANGUAGE {}\n", language_name(routine.language));
        let flags = [
            (routine.volatility == Volatility::Immutable, " IMMUTABLE"),
            (routine.volatility == Volatility::Stable, " STABLE"),
            (routine.hints.parallel == Some('s'), " PARALLEL SAFE"),
            (routine.hints.parallel == Some('r'), " PARALLEL RESTRICTED"),
            (routine.is_strict, " STRICT"),
            (routine.is_security_definer, " SECURITY DEFINER"),
            (routine.hints.is_leakproof, " LEAKPROOF"),
        ];
        let mut line: String = flags.into_iter().filter_map(|(is_set, words)| is_set.then_some(words)).collect();
        line.extend(routine.hints.cost.map(|cost| format!(" COST {cost}")));
        line.extend(routine.hints.rows.map(|rows| format!(" ROWS {rows}")));
        text.extend((!line.is_empty()).then(|| line + "\n"));
        for (name, value) in &routine.settings {
            let items: Vec<String> = match LIST_SETTINGS.contains(&name.as_str()) {
                true => {
                    value.split(", ").map(|item| minuet_types::split_name(item).unwrap_or_default().concat()).collect()
                }
                false => vec![value.clone()],
            };
            let items: Vec<String> = items.iter().map(|item| quote_literal(item)).collect();
            let name =
                if name.contains('.') { format!("\"{}\"", name.replace('"', "\"\"")) } else { quote_ident(name) };
            text += &format!(" SET {name} TO {}\n", items.join(", "));
        }
        if let Some((written, _)) = &routine.standard_body {
            return Ok(format!("{text}{written}\n"));
        }
        let mut tag = format!("${kind}");
        while routine.source.contains(&tag) {
            tag.push('x');
        }
        Ok(format!("{text}AS {tag}${}{tag}$\n", routine.source))
    }
}
