//! A trigger or a rule of a table or a view.

use serde::{Deserialize, Serialize};

use super::{Deferral, Oid, StoredSql};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trigger {
    pub oid: Oid,
    pub name: String,
    pub function: Oid,
    pub arguments: Vec<String>,
    pub timing: TriggerTiming,
    pub events: Vec<TriggerEvent>,
    /// The ids of the columns of UPDATE OF. None are named if any will do.
    pub columns: Vec<Oid>,
    pub is_for_each_row: bool,
    /// WHEN, over `old` and `new`.
    pub condition: Option<StoredSql>,
    /// The names of its transition tables.
    pub old_table: Option<String>,
    pub new_table: Option<String>,
    /// Set for a constraint trigger.
    pub deferral: Option<Deferral>,
    pub enabled: TriggerEnabled,
    /// Set for a rule. That has one event and no function, and counts as INSTEAD OF a statement, which no trigger is.
    #[serde(default)]
    pub rule: Option<Rule>,
}

/// Its SQL may read `old` and `new`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    pub is_instead: bool,
    pub condition: Option<StoredSql>,
    pub actions: Vec<StoredSql>,
}

impl Rule {
    /// Whether the statement itself writes no row.
    pub fn replaces_all(&self) -> bool {
        self.is_instead && self.condition.is_none()
    }
}

impl TriggerEnabled {
    pub fn letter(self) -> &'static str {
        ["O", "R", "A", "D"][self as usize]
    }

    /// Whether it fires.
    pub fn holds(self, is_replica: bool) -> bool {
        match self {
            TriggerEnabled::Origin => !is_replica,
            TriggerEnabled::Replica => is_replica,
            TriggerEnabled::Always => true,
            TriggerEnabled::Never => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TriggerTiming {
    Before,
    After,
    InsteadOf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum TriggerEvent {
    Insert,
    Delete,
    Update,
    Truncate,
}

/// Under which `session_replication_role` it fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TriggerEnabled {
    Origin,
    Replica,
    Always,
    Never,
}

impl TriggerTiming {
    pub fn keyword(self) -> &'static str {
        match self {
            TriggerTiming::Before => "BEFORE",
            TriggerTiming::After => "AFTER",
            TriggerTiming::InsteadOf => "INSTEAD OF",
        }
    }
}

impl TriggerEvent {
    pub fn keyword(self) -> &'static str {
        match self {
            TriggerEvent::Insert => "INSERT",
            TriggerEvent::Delete => "DELETE",
            TriggerEvent::Update => "UPDATE",
            TriggerEvent::Truncate => "TRUNCATE",
        }
    }
}

impl Trigger {
    pub fn uses_column(&self, id: Oid) -> bool {
        self.columns.contains(&id) || self.sql().any(|sql| sql.reads_column(id))
    }

    pub fn is_enabled(&self, is_replica: bool) -> bool {
        self.enabled.holds(is_replica)
    }

    /// The word that messages use for it.
    pub fn kind(&self) -> &'static str {
        if self.rule.is_some() { "rule" } else { "trigger" }
    }

    pub fn sql(&self) -> impl Iterator<Item = &StoredSql> {
        self.rule.iter().flat_map(|rule| rule.condition.iter().chain(&rule.actions)).chain(&self.condition)
    }

    pub(super) fn sql_mut(&mut self) -> impl Iterator<Item = &mut StoredSql> {
        self.rule
            .iter_mut()
            .flat_map(|rule| rule.condition.iter_mut().chain(&mut rule.actions))
            .chain(&mut self.condition)
    }
}
