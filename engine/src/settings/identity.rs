//! The settings that say who the session is. They change only through a check of privileges.

use std::sync::Arc;

use minuet_catalog::Oid;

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

    pub fn includes(&self, role: Oid) -> bool {
        self.session.oid == role || self.current.oid == role
    }
}

pub(crate) fn is_of_identity(name: &str) -> bool {
    ["role", "session_authorization"].iter().any(|known| known.eq_ignore_ascii_case(name))
}

impl Settings {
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
