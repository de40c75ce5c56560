//! A trigger of a table or a view.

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
        self.columns.contains(&id) || self.condition.as_ref().is_some_and(|sql| sql.reads_column(id))
    }

    pub fn is_enabled(&self, is_replica: bool) -> bool {
        match self.enabled {
            TriggerEnabled::Origin => !is_replica,
            TriggerEnabled::Replica => is_replica,
            TriggerEnabled::Always => true,
            TriggerEnabled::Never => false,
        }
    }
}
