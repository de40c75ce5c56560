//! A session's settings.

mod advice;
mod definitions;
mod identity;
mod plpgsql;
mod search;
mod styles;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use definitions::{DEFINITIONS, Definition};
pub(crate) use definitions::{SERVER_VERSION, schemas_of};
pub(crate) use identity::{Identity, is_of_identity};
use minuet_analytics::Distribution;
use minuet_catalog::system::Setting;
use minuet_catalog::{USER_SCHEMA, Version};
use minuet_storage::{BranchId, Snapshot};
use minuet_types::{Env, Result, SearchSettings, Styles, TimeZone, bail, error};
use parking_lot::Mutex;
pub(crate) use plpgsql::ExtraCheck;
use plpgsql::{PLPGSQL, Plpgsql};

use crate::client::Severity;
use crate::database::Connection;

/// They change what other roles' code does.
const SUPERUSER_SETTINGS: [&str; 2] = ["session_replication_role", "plpgsql.variable_conflict"];

/// Every setting's value, as text and as the engine uses it.
#[derive(Clone)]
pub(crate) struct Settings {
    text: BTreeMap<String, String>,
    /// The custom names that the session has ever set. As in PostgreSQL, one that a rollback has undone is empty.
    custom_names: Arc<Mutex<BTreeSet<String>>>,
    pub binding: Arc<Binding>,
    pub max_staleness: Duration,
    /// For the change log.
    pub message: Option<Arc<str>>,
    pub statement_timeout: Option<Duration>,
    /// Whether `standard_conforming_strings` is off.
    pub has_escape_strings: bool,
    pub lock_timeout: Option<Duration>,
    pub idle_in_transaction_timeout: Option<Duration>,
    pub idle_session_timeout: Option<Duration>,
    pub is_synchronous: bool,
    pub vectorizes: bool,
    pub distribution: Distribution,
    least_severity: Severity,
    pub plpgsql: Plpgsql,
    /// Whether a SECURITY DEFINER function is running, in which the role cannot be changed.
    is_in_definer: bool,
    pub default_modes: Modes,
    /// What SET TRANSACTION has put in place of the defaults.
    pub read_committed: Option<bool>,
    pub read_only: Option<bool>,
}

/// The settings that a statement's meaning depends on. A plan is kept for as long as these [agree](Self::agree).
#[derive(Clone)]
pub(crate) struct Binding {
    pub branch: BranchId,
    pub as_of: Option<Snapshot>,
    pub identity: Identity,
    pub search_path: Vec<String>,
    pub time_zone: TimeZone,
    pub styles: Styles,
    pub search: Option<Arc<SearchSettings>>,
    /// `session_replication_role = replica`
    pub is_replica: bool,
    pub row_security: bool,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Modes {
    pub read_committed: bool,
    pub read_only: bool,
}

impl Binding {
    /// Without the clocks.
    pub fn env(&self) -> Env {
        Env { time_zone: self.time_zone.clone(), styles: self.styles, search: self.search.clone(), ..Env::default() }
    }

    #[inline]
    pub fn agree(left: &Arc<Binding>, right: &Arc<Binding>) -> bool {
        Arc::ptr_eq(left, right) || left.is_alike(right)
    }

    fn is_alike(&self, other: &Binding) -> bool {
        let Binding { branch, as_of: _, identity, search_path, time_zone, styles, search, is_replica, row_security } =
            self;
        (*branch, *styles, *is_replica, *row_security)
            == (other.branch, other.styles, other.is_replica, other.row_security)
            && (self.home(), search_path, time_zone.name())
                == (other.home(), &other.search_path, other.time_zone.name())
            && identity.is_alike(&other.identity)
            && *search == other.search
    }

    pub fn is_at(&self, version: &Version) -> bool {
        match version {
            Version::Branch(branch) => self.as_of.is_none() && self.branch == *branch,
            Version::Snapshot(snapshot) => self.as_of.as_ref().is_some_and(|own| own.id() == snapshot.id()),
        }
    }

    pub fn home(&self) -> Version {
        self.as_of.clone().map_or(Version::Branch(self.branch), Version::Snapshot)
    }
}

fn definition(name: &str) -> Option<&'static Definition> {
    DEFINITIONS
        .iter()
        .chain(advice::ADVICE)
        .chain(PLPGSQL)
        .chain(search::SEARCH)
        .find(|definition| definition.name.eq_ignore_ascii_case(name))
}

/// Applications keep values of their own under names with a dot.
fn is_custom(name: &str) -> bool {
    name.split_once('.').is_some_and(|(prefix, _)| !prefix.eq_ignore_ascii_case("minuet"))
}

fn is_valid_custom(name: &str) -> bool {
    let is_letter = |letter: char| letter.is_ascii_alphabetic() || letter == '_' || !letter.is_ascii();
    let is_part = |letter: char| is_letter(letter) || letter.is_ascii_digit() || letter == '$';
    name.split('.').all(|part| part.starts_with(is_letter) && part.chars().all(is_part))
}

fn unrecognized(name: &str) -> minuet_types::Error {
    error!(UNDEFINED_OBJECT, "unrecognized configuration parameter \"{name}\"")
}

impl Settings {
    pub fn new(connection: &Connection) -> Settings {
        let binding = Binding {
            branch: connection.database.main,
            as_of: None,
            identity: Identity::of(connection.user.clone()),
            search_path: vec![USER_SCHEMA.to_owned(), "public".to_owned()],
            time_zone: TimeZone::default(),
            styles: Styles::default(),
            search: None,
            is_replica: false,
            row_security: true,
        };
        Settings {
            text: BTreeMap::new(),
            custom_names: Arc::default(),
            binding: Arc::new(binding),
            max_staleness: Duration::ZERO,
            message: None,
            statement_timeout: None,
            has_escape_strings: false,
            lock_timeout: None,
            idle_in_transaction_timeout: None,
            idle_session_timeout: None,
            is_synchronous: true,
            vectorizes: true,
            distribution: Distribution::default(),
            least_severity: Severity::Notice,
            plpgsql: Plpgsql::default(),
            is_in_definer: false,
            default_modes: Modes::default(),
            read_committed: None,
            read_only: None,
        }
    }

    /// For the body of a routine of that version.
    pub fn at(&self, version: &Version) -> Settings {
        let as_of = if let Version::Snapshot(snapshot) = version { Some(snapshot.clone()) } else { None };
        Settings {
            binding: Arc::new(Binding { branch: version.line(), as_of, ..Binding::clone(&self.binding) }),
            ..self.clone()
        }
    }

    /// Whether the client is sent notices of this kind.
    pub fn shows(&self, severity: Severity) -> bool {
        severity >= self.least_severity
    }

    pub fn modes(&self) -> Modes {
        let Modes { read_committed, read_only } = self.default_modes;
        Modes {
            read_committed: self.read_committed.unwrap_or(read_committed),
            read_only: self.read_only.unwrap_or(read_only),
        }
    }

    /// The setting's proper name, and its value.
    pub fn get(&self, name: &str) -> Result<(String, &str)> {
        match definition(name) {
            Some(definition) => Ok((definition.name.to_owned(), self.value_of(definition))),
            None => {
                let proper = name.to_lowercase();
                let value = self.text.get(&proper).map(String::as_str);
                let value = value.or_else(|| self.custom_names.lock().contains(&proper).then_some(""));
                value.map(|value| (proper, value)).ok_or_else(|| unrecognized(name))
            }
        }
    }

    fn value_of(&self, definition: &'static Definition) -> &str {
        let inherited =
            || is_of_transaction(definition.name).then(|| self.text.get(&format!("default_{}", definition.name)))?;
        self.text.get(definition.name).or_else(inherited).map_or(definition.default, String::as_str)
    }

    pub fn set(&mut self, connection: &Connection, name: &str, value: &str) -> Result<()> {
        let privileged = SUPERUSER_SETTINGS.iter().find(|known| known.eq_ignore_ascii_case(name));
        if let Some(name) = privileged.filter(|_| !self.binding.identity.current.is_superuser) {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set parameter \"{name}\"");
        }
        self.set_permitted(connection, name, value)
    }

    /// For a value that was checked when it was stored with a role, a database or a routine.
    pub fn set_permitted(&mut self, connection: &Connection, name: &str, value: &str) -> Result<()> {
        let (name, value) = match definition(name) {
            Some(Definition { name, apply: Some(apply), .. }) => {
                let invalid = || error!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{name}\": \"{value}\"");
                (name.to_string(), apply(self, connection, value)?.ok_or_else(invalid)?)
            }
            Some(Definition { name, .. }) => bail!(CANT_CHANGE_RUNTIME_PARAM, "parameter \"{name}\" cannot be changed"),
            None if is_custom(name) && !is_valid_custom(name) => {
                return Err(error!(INVALID_NAME, "invalid configuration parameter name \"{name}\"")
                    .with_detail("Custom parameter names must be two or more simple identifiers separated by dots."));
            }
            None if is_custom(name) => {
                self.custom_names.lock().insert(name.to_lowercase());
                (name.to_lowercase(), value.to_owned())
            }
            None => return Err(unrecognized(name)),
        };
        self.text.insert(name, value);
        Ok(())
    }

    /// Gives the setting its value in `defaults`.
    pub fn reset(&mut self, connection: &Connection, name: &str, defaults: &Settings) -> Result<()> {
        let value =
            if is_custom(name) { defaults.get(name).map_or("", |(_, value)| value) } else { defaults.get(name)?.1 };
        if name.eq_ignore_ascii_case("minuet.branch") {
            // By id: the name may have passed to another branch.
            Arc::make_mut(&mut self.binding).branch = defaults.binding.branch;
            self.text.insert(name.to_lowercase(), value.to_owned());
            return Ok(());
        }
        self.set_permitted(connection, name, value)
    }

    /// Each setting's name, value and description.
    pub fn list(&self) -> Vec<Setting> {
        let mut all: Vec<_> = DEFINITIONS.iter().chain(advice::ADVICE).chain(PLPGSQL).chain(search::SEARCH).collect();
        all.sort_by_key(|each| each.name.to_lowercase());
        let listed = |each: &'static Definition| Setting {
            name: each.name,
            value: self.value_of(each).to_owned(),
            default: each.default,
            description: each.description,
            can_be_set: each.apply.is_some(),
        };
        all.into_iter().map(listed).collect()
    }

    /// The settings that the protocol tells clients about.
    pub fn reported(&self) -> impl Iterator<Item = (&'static str, &str)> {
        DEFINITIONS
            .iter()
            .filter(|definition| definition.is_reported)
            .map(|definition| (definition.name, self.value_of(definition)))
    }
}

/// Whether the setting lasts only until the transaction ends.
pub(crate) fn is_of_transaction(name: &str) -> bool {
    ["transaction_isolation", "transaction_read_only", "transaction_deferrable"]
        .iter()
        .any(|known| known.eq_ignore_ascii_case(name))
}

/// The settings in force, and those that will be once the transaction commits.
#[derive(Clone)]
pub(crate) struct Layers {
    pub current: Arc<Settings>,
    pub lasting: Arc<Settings>,
}

impl Layers {
    pub fn of(settings: Arc<Settings>) -> Layers {
        Layers { current: settings.clone(), lasting: settings }
    }

    pub fn change(&mut self, is_local: bool, change: impl Fn(&mut Settings) -> Result<()>) -> Result<()> {
        let changed = |settings: &Settings| {
            let mut settings = settings.clone();
            change(&mut settings).map(|()| Arc::new(settings))
        };
        let current = changed(&self.current)?;
        if !is_local {
            self.lasting =
                if Arc::ptr_eq(&self.current, &self.lasting) { current.clone() } else { changed(&self.lasting)? };
        }
        self.current = current;
        Ok(())
    }
}
