//! Finding collations, text search objects, statistics objects and event triggers.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_types::search::{BuiltIn, Configuration, Dictionary, built_in};
use minuet_types::{Base, Collation, Result, error};

use crate::{
    Auxiliary, AuxiliaryBody, COLLATION, CONFIGURATION, Catalog, DICTIONARY, EVENT_TRIGGER, Name, Namespace, Object,
    Oid, Place, Version, system,
};

impl Catalog {
    pub fn auxiliary(&self, oid: Oid) -> Option<&Arc<Auxiliary>> {
        if let Some(Object::Auxiliary(found)) = self.object(oid) { Some(found) } else { None }
    }

    pub fn auxiliaries_of(&self, kind: &str) -> impl Iterator<Item = &Arc<Auxiliary>> {
        self.auxiliaries.iter().filter_map(|oid| self.auxiliary(*oid)).filter(move |each| each.kind() == kind)
    }

    /// An event trigger is found in any schema.
    pub fn auxiliary_named<'c>(&'c self, kind: &'c str, schema: Oid, name: &str) -> Option<&'c Arc<Auxiliary>> {
        self.auxiliaries_of(kind).find(|each| each.name == name && (each.schema == schema || kind == EVENT_TRIGGER))
    }

    /// That of the database, which CREATE DATABASE stores if it is given a locale.
    pub fn default_collation(&self) -> Collation {
        match self.auxiliary(Oid(Collation::DEFAULT_OID)).map(|found| &found.body) {
            Some(AuxiliaryBody::Collation(collation)) => *collation,
            _ => Collation::BYTEWISE,
        }
    }

    pub fn search_definitions(&self) -> impl Iterator<Item = &Arc<Auxiliary>> {
        self.auxiliaries_of(CONFIGURATION).chain(self.auxiliaries_of(DICTIONARY))
    }

    fn dictionary(&self, oid: Oid) -> Option<Dictionary> {
        match self.auxiliary(oid).map(|found| &found.body) {
            Some(AuxiliaryBody::Dictionary(dictionary)) => Some(dictionary.clone()),
            _ => built_in().iter().find(|each| each.dictionary_oid == oid.0).map(|each| each.dictionary.clone()),
        }
    }

    /// A configuration or a dictionary, in the form that the functions of text search take.
    pub fn search_text(&self, definition: &Auxiliary) -> Option<String> {
        let AuxiliaryBody::Configuration(mappings) = &definition.body else {
            return self.dictionary(definition.oid).map(|dictionary| dictionary.to_text());
        };
        let resolved = |oids: &Vec<Oid>| oids.iter().filter_map(|oid| self.dictionary(*oid)).collect();
        Some(Configuration(mappings.iter().map(|(kind, oids)| (*kind, resolved(oids))).collect()).to_text())
    }

    /// Those of a user's configuration, or of a built-in one.
    pub fn mappings_of(&self, configuration: Oid) -> BTreeMap<u8, Vec<Oid>> {
        if let Some(AuxiliaryBody::Configuration(mappings)) = self.auxiliary(configuration).map(|found| &found.body) {
            return mappings.clone();
        }
        let mappings = built_in().iter().filter(|each| each.oid == configuration.0).flat_map(BuiltIn::mappings);
        mappings.map(|(kind, source)| (kind, vec![Oid(source.dictionary_oid)])).collect()
    }
}

/// The oid of a collation, a configuration or a dictionary that every database has.
pub fn built_in_auxiliary(kind: &str, name: &Name) -> Option<Oid> {
    let (is_system, name) = (name.schema.as_ref().is_none_or(|schema| schema == "pg_catalog"), name.name.as_str());
    let oid = match kind {
        COLLATION if name == "default" => Some(Collation::DEFAULT_OID),
        COLLATION => Collation::built_in().iter().find(|each| each.name == name).map(|each| each.oid),
        CONFIGURATION => built_in().iter().find(|each| each.name == name).map(|each| each.oid),
        DICTIONARY => built_in().iter().find(|each| each.dictionary_name == name).map(|each| each.dictionary_oid),
        _ => None,
    };
    oid.filter(|_| is_system).map(Oid)
}

impl Namespace<'_> {
    /// A user's object of this kind.
    pub fn find_auxiliary(&self, kind: &str, name: &Name, as_of: Option<&Version>) -> Result<(Place, Arc<Auxiliary>)> {
        for schema in self.schemas_for(name, as_of).into_iter().filter(|schema| !system::is_schema(schema)) {
            if let Some(place) = self.usable_place(schema, name.schema.is_some(), as_of)?
                && let Some(found) = place.catalog.auxiliary_named(kind, place.schema.oid, &name.name).cloned()
            {
                return Ok((place, found));
            }
        }
        Err(error!(UNDEFINED_OBJECT, "{kind} \"{name}\" does not exist"))
    }

    /// Of a built-in object too.
    pub fn auxiliary_oid(&self, kind: &str, name: &Name, as_of: Option<&Version>) -> Result<Oid> {
        built_in_auxiliary(kind, name).map_or_else(|| Ok(self.find_auxiliary(kind, name, as_of)?.1.oid), Ok)
    }
}

/// What the values of `regconfig` and its kin name.
pub fn auxiliary_kind(base: Base) -> Option<&'static str> {
    match base {
        Base::Regcollation => Some(COLLATION),
        Base::Regconfig => Some(CONFIGURATION),
        Base::Regdictionary => Some(DICTIONARY),
        _ => None,
    }
}
