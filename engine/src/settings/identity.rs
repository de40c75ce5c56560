//! The settings that say who the session is. They change only through a check of privileges.

use std::sync::Arc;

use minuet_catalog::Oid;
use minuet_types::{Result, bail};

use super::Settings;
use crate::database::Persona;

#[derive(Clone)]
pub(crate) struct Identity {
    pub session: Persona,
    /// Whose privileges count.
    pub current: Persona,
    /// Whether SET ROLE chose it.
    pub is_assumed: bool,
}

impl Identity {
    pub fn of(session: Persona) -> Identity {
        Identity { current: session.clone(), session, is_assumed: false }
    }

    pub(super) fn is_alike(&self, other: &Identity) -> bool {
        (self.session.oid, self.current.oid, &self.current.name)
            == (other.session.oid, other.current.oid, &other.current.name)
    }

    pub fn includes(&self, role: Oid) -> bool {
        self.session.oid == role || self.current.oid == role
    }
}

pub(crate) fn is_of_identity(name: &str) -> bool {
    ["role", "session_authorization"].iter().any(|known| known.eq_ignore_ascii_case(name))
}

impl Settings {
    /// `SHOW role` stays as it was.
    pub fn act_as_definer(&mut self, owner: Persona) {
        Arc::make_mut(&mut self.binding).identity.current = owner;
        self.is_in_definer = true;
    }

    /// For the end of a routine that has run as another role.
    pub fn resume_identity(&mut self, before: &Settings) {
        for name in ["session_authorization", "role", "is_superuser"] {
            self.text.extend(before.text.get(name).map(|value| (name.to_owned(), value.clone())));
        }
        Arc::make_mut(&mut self.binding).identity = before.binding.identity.clone();
        self.is_in_definer = before.is_in_definer;
    }

    pub fn require_free_identity(&self, setting: &str) -> Result<()> {
        if self.is_in_definer {
            bail!(INSUFFICIENT_PRIVILEGE, "cannot set parameter \"{setting}\" within security-definer function");
        }
        Ok(())
    }

    pub fn assume(&mut self, identity: Identity) {
        let Identity { session, current, is_assumed } = &identity;
        let texts = [
            ("session_authorization", session.name.as_str()),
            ("role", if *is_assumed { &current.name } else { "none" }),
            ("is_superuser", if current.is_superuser { "on" } else { "off" }),
        ];
        self.text.extend(texts.map(|(name, value)| (name.to_owned(), value.to_owned())));
        Arc::make_mut(&mut self.binding).identity = identity;
    }
}
