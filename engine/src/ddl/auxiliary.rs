//! Making and changing collations, text search objects, statistics objects and event triggers.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_catalog::{
    Auxiliary, AuxiliaryBody, CONFIGURATION, Comments, DICTIONARY, EVENT_TRIGGER, EventTrigger, Name, Object, Oid,
    Piece, Table, TriggerEnabled, Version, built_in_auxiliary,
};
use minuet_planner::bind::Definition;
use minuet_planner::syntax::{Attributes, AuxiliaryChange, AuxiliarySpec};
use minuet_types::search::{Dictionary, TOKEN_TYPES};
use minuet_types::{Collation, CollationDefinition, Error, Result, Type, bail, error, parse_text};

use super::{Change, Need, for_schema_of, for_table, open_change};
use crate::context::Context;

const MAX_STATISTICS_KEYS: usize = 8;

pub(super) fn find_auxiliary(context: &Context, kind: &str, name: &Name) -> Result<(Version, Object)> {
    if built_in_auxiliary(kind, name).is_some() {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied: {kind} {} is built in", name.name);
    }
    let (version, found) = if kind == EVENT_TRIGGER {
        let found = context.names.catalog(&context.names.home)?.auxiliary_named(kind, Oid(0), &name.name).cloned();
        (context.names.home.clone(), found.ok_or_else(|| error!(UNDEFINED_OBJECT, "{kind} \"{name}\" does not exist"))?)
    } else {
        context.names.find_auxiliary(kind, name, None).map(|(place, found)| (place.version, found))?
    };
    Ok((version, Object::Auxiliary(found)))
}

pub(super) fn create_auxiliary<'a>(context: &'a Context<'a>, name: &Name, spec: &AuxiliarySpec) -> Result<()> {
    let (mut change, mut schema) = match spec {
        AuxiliarySpec::EventTrigger { .. } if !context.guard().is_superuser()? => {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create event trigger \"{name}\"")
        }
        AuxiliarySpec::EventTrigger { .. } => {
            (open_change(context, context.guard().writable(&context.names.home)?)?, Oid(0))
        }
        AuxiliarySpec::Statistics { table, .. } => {
            let (holder, table) = for_table(context, table, Need::Ownership)?;
            if holder.is_temporary() { (holder, table.schema) } else { for_schema_of(context, name)? }
        }
        _ => for_schema_of(context, name)?,
    };
    let oid = change.editor.new_oid()?;
    let body = match spec {
        AuxiliarySpec::Collation(attributes) => {
            AuxiliaryBody::Collation(change.collation(oid, &name.name, attributes)?)
        }
        AuxiliarySpec::Dictionary(attributes) => {
            let Some(template) = value_of(attributes, "template") else {
                bail!(INVALID_OBJECT_DEFINITION, "text search template is required")
            };
            AuxiliaryBody::Dictionary(Dictionary::new(template, &options_of(attributes))?)
        }
        AuxiliarySpec::Configuration(attributes) => AuxiliaryBody::Configuration(change.first_mappings(attributes)?),
        AuxiliarySpec::Statistics { kinds, keys, table } => {
            change.statistics(&for_table(context, table, Need::Ownership)?.1, kinds, keys)?
        }
        AuxiliarySpec::EventTrigger { event, tags, function } => {
            let mut found = context.names.find_routines(function, Some(&change.version()))?.into_iter();
            let Some((_, routine)) = found.find(|(_, routine)| routine.inputs().next().is_none()) else {
                bail!(UNDEFINED_FUNCTION, "function {function}() does not exist")
            };
            if !routine.is_event_trigger() || change.catalog().object(routine.oid).is_none() {
                bail!(
                    INVALID_OBJECT_DEFINITION,
                    "function {function} must be a lasting one that returns type event_trigger"
                );
            }
            schema = routine.schema;
            AuxiliaryBody::EventTrigger(EventTrigger {
                event: event.clone(),
                tags: tags.clone(),
                function: routine.oid,
                enabled: TriggerEnabled::Origin,
            })
        }
    };
    let new = Auxiliary { oid, schema, name: name.name.clone(), body, comments: Comments::new() };
    change.require_free_auxiliary(&new)?;
    change.add(Object::Auxiliary(Arc::new(new)))
}

/// The last part of it.
fn value_of<'a>(attributes: &'a Attributes, name: &str) -> Option<&'a str> {
    attributes.iter().find(|(own, _)| own == name).and_then(|(_, parts)| parts.last()).map(String::as_str)
}

fn name_of(attributes: &Attributes, attribute: &str) -> Option<Name> {
    let mut parts = attributes.iter().find(|(own, _)| own == attribute)?.1.clone();
    Some(Name { name: parts.pop()?, schema: parts.pop() })
}

/// Those of a dictionary that have values.
fn options_of(attributes: &Attributes) -> Vec<(String, String)> {
    let options = attributes.iter().filter(|(name, _)| name != "template");
    options.filter_map(|(name, parts)| Some((name.clone(), parts.last()?.clone()))).collect()
}

fn require_known(attributes: &Attributes, known: &[&str]) -> Result<()> {
    for (at, (name, _)) in attributes.iter().enumerate() {
        if !known.contains(&name.as_str()) {
            bail!(SYNTAX_ERROR, "attribute \"{name}\" not recognized");
        } else if attributes[..at].iter().any(|(other, _)| other == name) {
            bail!(SYNTAX_ERROR, "conflicting or redundant options");
        }
    }
    Ok(())
}

fn token_kinds(names: &[String]) -> Result<Vec<u8>> {
    let kind = |name: &String| TOKEN_TYPES.iter().zip(1..).find(|((known, _), _)| known == name).map(|(_, kind)| kind);
    names
        .iter()
        .map(|name| kind(name).ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "token type \"{name}\" does not exist")))
        .collect()
}

impl Change<'_> {
    pub(super) fn require_free_auxiliary(&self, new: &Auxiliary) -> Result<()> {
        match self.catalog().auxiliary_named(new.kind(), new.schema, &new.name) {
            Some(old) if old.oid != new.oid => {
                bail!(DUPLICATE_OBJECT, "{} \"{}\" already exists", new.kind(), new.name)
            }
            _ => Ok(()),
        }
    }

    fn collation(&self, oid: Oid, name: &str, attributes: &Attributes) -> Result<Collation> {
        require_known(
            attributes,
            &["from", "locale", "lc_collate", "lc_ctype", "provider", "deterministic", "version"],
        )?;
        let (oid, name, value) = (oid.0, name.to_owned(), |attribute| value_of(attributes, attribute));
        if let Some(model) = name_of(attributes, "from") {
            return match self.binder().collated(Type::TEXT, &model)?.collation.definition() {
                _ if attributes.len() > 1 => bail!(SYNTAX_ERROR, "conflicting or redundant options"),
                Some(model) if model.oid != Collation::DEFAULT_OID => {
                    Collation::new(CollationDefinition { oid, name, ..model.clone() })
                }
                _ => bail!(INVALID_OBJECT_DEFINITION, "collation \"default\" cannot be copied"),
            };
        }
        let is_icu = match value("provider").map(str::to_lowercase).as_deref() {
            None | Some("libc" | "builtin") => false,
            Some("icu") => true,
            Some(other) => bail!(INVALID_OBJECT_DEFINITION, "unrecognized collation provider: {other}"),
        };
        let is_deterministic = parse_text(value("deterministic").unwrap_or("true"), Type::BOOL, &self.context.env)?
            .as_bool()
            == Some(true);
        match (value("locale"), value("lc_collate").or(value("lc_ctype"))) {
            (Some(_), Some(_)) => bail!(SYNTAX_ERROR, "conflicting or redundant options"),
            _ if !is_deterministic && !is_icu => {
                bail!(FEATURE_NOT_SUPPORTED, "nondeterministic collations not supported with this provider")
            }
            (Some(locale), _) | (_, Some(locale)) => {
                Collation::new(CollationDefinition { oid, name, locale: locale.to_owned(), is_icu, is_deterministic })
            }
            (None, None) => bail!(INVALID_OBJECT_DEFINITION, "parameter \"locale\" must be specified"),
        }
    }

    /// Of a built-in object, or of one of this branch.
    fn oid_of(&self, kind: &str, name: &Name) -> Result<Oid> {
        self.context.names.follow(&self.editor);
        self.context.names.auxiliary_oid(kind, name, Some(&self.version()))
    }

    fn first_mappings(&self, attributes: &Attributes) -> Result<BTreeMap<u8, Vec<Oid>>> {
        require_known(attributes, &["parser", "copy"])?;
        match (value_of(attributes, "parser"), name_of(attributes, "copy")) {
            (Some("default"), None) => Ok(BTreeMap::new()),
            (Some(other), None) => bail!(UNDEFINED_OBJECT, "text search parser \"{other}\" does not exist"),
            (None, Some(model)) => Ok(self.catalog().mappings_of(self.oid_of(CONFIGURATION, &model)?)),
            (Some(_), Some(_)) => bail!(SYNTAX_ERROR, "cannot specify both PARSER and COPY options"),
            (None, None) => bail!(INVALID_OBJECT_DEFINITION, "text search parser is required"),
        }
    }

    fn statistics(&self, table: &Table, kinds: &[String], keys: &[String]) -> Result<AuxiliaryBody> {
        if self.catalog().object(table.oid).is_none() {
            return Err(Error::unsupported("a statistics object on another branch than its table"));
        } else if let Some(other) =
            kinds.iter().find(|kind| !["ndistinct", "dependencies", "mcv"].contains(&kind.as_str()))
        {
            bail!(SYNTAX_ERROR, "unrecognized statistics kind \"{other}\"");
        }
        let mut keys: Vec<_> =
            keys.iter().map(|sql| self.store(sql, Definition::IndexPart(table))).collect::<Result<_>>()?;
        let position = |pieces: &[Piece]| table.columns.iter().position(|column| pieces == [Piece::Column(column.id)]);
        keys.sort_by_key(|key| position(key.pieces()).unwrap_or(usize::MAX));
        let has_expression = keys.iter().any(|key| position(key.pieces()).is_none());
        if keys.len() > MAX_STATISTICS_KEYS {
            bail!(TOO_MANY_COLUMNS, "cannot have more than {MAX_STATISTICS_KEYS} columns in statistics");
        } else if keys.len() < 2 && !has_expression {
            bail!(INVALID_OBJECT_DEFINITION, "extended statistics require at least 2 columns");
        } else if keys.iter().enumerate().any(|(at, key)| keys[..at].contains(key)) {
            bail!(DUPLICATE_COLUMN, "duplicate column name in statistics definition");
        }
        let is_wanted = |word: &str| keys.len() > 1 && (kinds.is_empty() || kinds.iter().any(|kind| kind == word));
        let letters = [
            ('d', is_wanted("ndistinct")),
            ('f', is_wanted("dependencies")),
            ('m', is_wanted("mcv")),
            ('e', has_expression),
        ];
        let kinds = letters.into_iter().filter_map(|(letter, is_kept)| is_kept.then_some(letter)).collect();
        Ok(AuxiliaryBody::Statistics { table: table.oid, keys, kinds, target: None })
    }

    pub(super) fn alter_auxiliary(&mut self, oid: Oid, change: &AuxiliaryChange) -> Result<()> {
        let Some(mut own) = self.catalog().auxiliary(oid).map(|old| Auxiliary::clone(old)) else { return Ok(()) };
        match (&mut own.body, change) {
            (AuxiliaryBody::Configuration(mappings), _) => self.change_mappings(mappings, change)?,
            (AuxiliaryBody::Dictionary(dictionary), AuxiliaryChange::Options(changes)) => {
                let (template, mut options) = dictionary.declaration();
                options.retain(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
                *dictionary = Dictionary::new(template, &[options, options_of(changes)].concat())?;
            }
            (AuxiliaryBody::Statistics { target, .. }, AuxiliaryChange::Statistics(new)) => *target = *new,
            (AuxiliaryBody::EventTrigger(trigger), AuxiliaryChange::Enable(state)) => trigger.enabled = *state,
            _ => return Ok(()),
        }
        self.editor.put(Object::Auxiliary(Arc::new(own)))
    }

    fn change_mappings(&self, mappings: &mut BTreeMap<u8, Vec<Oid>>, change: &AuxiliaryChange) -> Result<()> {
        match change {
            AuxiliaryChange::Map { tokens, dictionaries, is_new } => {
                let dictionaries: Vec<Oid> =
                    dictionaries.iter().map(|name| self.oid_of(DICTIONARY, name)).collect::<Result<_>>()?;
                for (kind, name) in token_kinds(tokens)?.into_iter().zip(tokens) {
                    if mappings.insert(kind, dictionaries.clone()).is_some() && *is_new {
                        bail!(UNIQUE_VIOLATION, "mapping for token type \"{name}\" already exists");
                    }
                }
            }
            AuxiliaryChange::Replace { tokens, old, new } => {
                let (kinds, old, new) =
                    (token_kinds(tokens)?, self.oid_of(DICTIONARY, old)?, self.oid_of(DICTIONARY, new)?);
                let chosen = mappings.iter_mut().filter(|(kind, _)| kinds.is_empty() || kinds.contains(kind));
                chosen
                    .flat_map(|(_, dictionaries)| dictionaries)
                    .filter(|each| **each == old)
                    .for_each(|each| *each = new);
            }
            AuxiliaryChange::Unmap { tokens, if_exists } => {
                for (kind, name) in token_kinds(tokens)?.into_iter().zip(tokens) {
                    if mappings.remove(&kind).is_none() && !if_exists {
                        bail!(UNDEFINED_OBJECT, "mapping for token type \"{name}\" does not exist");
                    }
                }
            }
            _ => return Err(Error::internal("the change is not one of a configuration")),
        }
        Ok(())
    }
}
