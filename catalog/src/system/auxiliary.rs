//! Collations, text search objects, statistics objects and event triggers, as the catalogs list and spell them.

use std::sync::Arc;

use minuet_types::search::{TOKEN_TYPES, built_in};
use minuet_types::{Collation, Result, Type, quote_ident, quote_literal};

use super::builtin::{PG_CATALOG, PG_COLLATION, PG_EVENT_TRIGGER, PG_STATISTIC_EXT, PG_TS_CONFIG, PG_TS_DICT};
use super::class::Class;
use super::origin::Origin;
use super::user_routine::ListedRoutine;
use super::{Context, spelling};
use crate::access::SUPERUSER;
use crate::{
    Auxiliary, AuxiliaryBody, COLLATION, CONFIGURATION, Catalog, DICTIONARY, EVENT_TRIGGER, Name, Oid, Piece,
    SYSTEM_SCHEMA, SqlNames, TriggerEnabled,
};

/// One of the session's own version, or a built-in one. Types hold their collations by oid, so none has an alias.
#[derive(Clone)]
pub(super) struct ListedAuxiliary<'a> {
    pub origin: Origin<'a>,
    pub own: Arc<Auxiliary>,
}

/// The oid of the catalog that lists it.
pub fn catalog_of_auxiliary(own: &Auxiliary) -> u32 {
    match own.body {
        AuxiliaryBody::Collation(_) => PG_COLLATION,
        AuxiliaryBody::Dictionary(_) => PG_TS_DICT,
        AuxiliaryBody::Configuration(_) => PG_TS_CONFIG,
        AuxiliaryBody::Statistics { .. } => PG_STATISTIC_EXT,
        AuxiliaryBody::EventTrigger(_) => PG_EVENT_TRIGGER,
    }
}

fn built_in_of(catalog: &Catalog, kind: &str) -> Result<Vec<Auxiliary>> {
    let new = |oid, name: &str, body| Auxiliary {
        oid: Oid(oid),
        schema: SYSTEM_SCHEMA,
        name: name.to_owned(),
        body,
        comments: Default::default(),
    };
    Ok(match kind {
        COLLATION => {
            let all =
                Collation::built_in().iter().cloned().map(Collation::new).chain([Ok(catalog.default_collation())]);
            all.map(|each| each.map(|each| new(each.oid(), each.name(), AuxiliaryBody::Collation(each))))
                .collect::<Result<_>>()?
        }
        CONFIGURATION => built_in()
            .iter()
            .map(|each| new(each.oid, each.name, AuxiliaryBody::Configuration(catalog.mappings_of(Oid(each.oid)))))
            .collect(),
        DICTIONARY => built_in()
            .iter()
            .map(|each| {
                new(each.dictionary_oid, &each.dictionary_name, AuxiliaryBody::Dictionary(each.dictionary.clone()))
            })
            .collect(),
        _ => Vec::new(),
    })
}

/// `COLLATE` and a name, after a space.
pub(super) fn collate_clause(catalog: &Catalog, collation: Collation) -> String {
    let users = SqlNames::of(catalog, None).spell(&Piece::Collation(Oid(collation.oid())));
    format!(" COLLATE {}", users.unwrap_or_else(|| quote_ident(collation.name())))
}

/// The same, unless the type has the default.
pub(super) fn collation_of(catalog: &Catalog, ty: Type) -> String {
    if ty.collation.is_default() { String::new() } else { collate_clause(catalog, ty.collation) }
}

impl<'a> ListedAuxiliary<'a> {
    pub fn all(context: &'a Context<'a>, kind: &str) -> Result<Vec<ListedAuxiliary<'a>>> {
        let origin = Origin::home(context)?;
        let users = origin.catalog.auxiliaries_of(kind).filter(|each| each.oid.is_users()).cloned();
        let all = built_in_of(&origin.catalog, kind)?.into_iter().map(Arc::new).chain(users);
        Ok(all.map(|own| ListedAuxiliary { origin: origin.clone(), own }).collect())
    }

    pub fn with_oid(context: &'a Context<'a>, kind: &str, oid: u32) -> Result<Option<ListedAuxiliary<'a>>> {
        Ok(ListedAuxiliary::all(context, kind)?.into_iter().find(|each| each.own.oid.0 == oid))
    }

    pub fn owner(&self) -> Result<u32> {
        Ok(if self.own.schema.0 == PG_CATALOG { SUPERUSER } else { self.origin.rights(self.own.oid)?.owner }.0)
    }

    /// Whether its bare name finds it.
    pub fn is_visible(&self, context: &Context) -> bool {
        context
            .names
            .auxiliary_oid(self.own.kind(), &Name::bare(&self.own.name), None)
            .is_ok_and(|oid| oid == self.own.oid)
    }

    pub fn qualified_name(&self) -> String {
        match self.own.kind() {
            EVENT_TRIGGER => quote_ident(&self.own.name),
            _ => format!("{}.{}", quote_ident(&self.origin.schema_name(self.own.schema)), quote_ident(&self.own.name)),
        }
    }

    pub fn shortest_name(&self, context: &Context) -> String {
        if self.is_visible(context) { quote_ident(&self.own.name) } else { self.qualified_name() }
    }

    /// A dictionary's template, and its options as text.
    pub fn template(&self) -> (&'static str, Option<String>) {
        let AuxiliaryBody::Dictionary(dictionary) = &self.own.body else { return ("", None) };
        let (template, options) = dictionary.declaration();
        let options = Vec::from_iter(options.iter().map(|(name, value)| format!("{name} = {}", quote_literal(value))));
        (template, (!options.is_empty()).then(|| options.join(", ")))
    }

    /// The columns and the expressions of a statistics object.
    pub fn keys(&self) -> Result<String> {
        let AuxiliaryBody::Statistics { table, keys, .. } = &self.own.body else { return Ok(String::new()) };
        let table = self.origin.catalog.table(*table)?;
        let keys = keys.iter().map(|sql| spelling::in_parentheses(&self.origin, sql, Some(table)));
        Ok(keys.collect::<Result<Vec<_>>>()?.join(", "))
    }

    /// The statements that make it.
    pub fn definition(&self, context: &Context) -> Result<String> {
        let (name, catalog) = (self.qualified_name(), &self.origin.catalog);
        let rest = match &self.own.body {
            AuxiliaryBody::Collation(collation) => collation.definition().map_or_else(String::new, |own| {
                let (provider, locale) = (if own.is_icu { "icu" } else { "libc" }, quote_literal(&own.locale));
                format!("(provider = {provider}, locale = {locale}, deterministic = {})", own.is_deterministic)
            }),
            AuxiliaryBody::Dictionary(_) => {
                let (template, options) = self.template();
                format!("(template = {template}{})", options.map_or_else(String::new, |options| format!(", {options}")))
            }
            AuxiliaryBody::Configuration(_) => ["(parser = default)".to_owned()]
                .into_iter()
                .chain(self.mapping_statements())
                .collect::<Vec<_>>()
                .join(";\n"),
            AuxiliaryBody::Statistics { table, keys, kinds, .. } => {
                let words = [('d', "ndistinct"), ('f', "dependencies"), ('m', "mcv")];
                let words =
                    Vec::from_iter(words.iter().filter(|(letter, _)| kinds.contains(*letter)).map(|(_, word)| *word));
                let kinds =
                    if words.len() < 3 && keys.len() > 1 { format!("({}) ", words.join(", ")) } else { String::new() };
                format!(
                    "{kinds}ON {} FROM {}",
                    self.keys()?,
                    Class::table(&self.origin, catalog.table(*table)?).shortest_name(context)?
                )
            }
            AuxiliaryBody::EventTrigger(trigger) => {
                let tags = Vec::from_iter(trigger.tags.iter().map(|tag| quote_literal(tag))).join(", ");
                let condition = if tags.is_empty() { tags } else { format!(" WHEN TAG IN ({tags})") };
                let function = ListedRoutine::of(&self.origin, trigger.function).map(|each| each.qualified_name());
                let state = (trigger.enabled != TriggerEnabled::Origin).then(|| spelling::enabling(trigger.enabled));
                let state = state.map_or_else(String::new, |words| format!(";\nALTER EVENT TRIGGER {name} {words}"));
                format!("ON {}{condition} EXECUTE FUNCTION {}(){state}", trigger.event, function.unwrap_or_default())
            }
        };
        Ok(format!("CREATE {} {name} {rest}", self.own.kind().to_uppercase()))
    }

    /// Those that give a configuration its mappings.
    pub fn mapping_statements(&self) -> Vec<String> {
        let spell = |oid: &Oid| match built_in().iter().find(|each| each.dictionary_oid == oid.0) {
            Some(each) => each.dictionary_name.clone(),
            None => SqlNames::of(&self.origin.catalog, None).spell(&Piece::Relation(*oid)).unwrap_or_default(),
        };
        let statement = |(kind, dictionaries): (u8, Vec<Oid>)| {
            let (token, list) =
                (TOKEN_TYPES[usize::from(kind) - 1].0, Vec::from_iter(dictionaries.iter().map(spell)).join(", "));
            format!("ALTER TEXT SEARCH CONFIGURATION {} ADD MAPPING FOR {token} WITH {list}", self.qualified_name())
        };
        self.origin.catalog.mappings_of(self.own.oid).into_iter().map(statement).collect()
    }
}
