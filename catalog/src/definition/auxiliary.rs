//! Objects that are neither relations, types nor routines. Each kind has names of its own.

use std::collections::BTreeMap;

use minuet_types::Collation;
use minuet_types::search::Dictionary;
use serde::{Deserialize, Serialize};

use super::{Comments, Oid, StoredSql, TriggerEnabled};

pub const COLLATION: &str = "collation";
pub const DICTIONARY: &str = "text search dictionary";
pub const CONFIGURATION: &str = "text search configuration";
pub const STATISTICS: &str = "statistics";
pub const EVENT_TRIGGER: &str = "event trigger";
pub const AUXILIARY_KINDS: [&str; 5] = [COLLATION, DICTIONARY, CONFIGURATION, STATISTICS, EVENT_TRIGGER];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Auxiliary {
    pub oid: Oid,
    /// An event trigger has none of its own, and takes its function's.
    pub schema: Oid,
    pub name: String,
    pub body: AuxiliaryBody,
    pub comments: Comments,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum AuxiliaryBody {
    Collation(Collation),
    Dictionary(Dictionary),
    /// The dictionaries for each kind of token.
    Configuration(BTreeMap<u8, Vec<Oid>>),
    /// Kept for dumps. The optimiser samples whole rows, and so sees how columns go together.
    Statistics {
        table: Oid,
        keys: Vec<StoredSql>,
        kinds: String,
        target: Option<i32>,
    },
    EventTrigger(EventTrigger),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EventTrigger {
    pub event: String,
    /// None are listed if any command will do.
    pub tags: Vec<String>,
    pub function: Oid,
    pub enabled: TriggerEnabled,
}

impl Auxiliary {
    pub fn kind(&self) -> &'static str {
        match self.body {
            AuxiliaryBody::Collation(_) => COLLATION,
            AuxiliaryBody::Dictionary(_) => DICTIONARY,
            AuxiliaryBody::Configuration(_) => CONFIGURATION,
            AuxiliaryBody::Statistics { .. } => STATISTICS,
            AuxiliaryBody::EventTrigger(_) => EVENT_TRIGGER,
        }
    }

    /// The objects that it refers to, other than in its SQL. Some may be built in.
    pub fn uses(&self) -> Vec<Oid> {
        self.body.clone().uses_mut().into_iter().map(|oid| *oid).collect()
    }
}

impl AuxiliaryBody {
    pub(super) fn uses_mut(&mut self) -> Vec<&mut Oid> {
        match self {
            AuxiliaryBody::Collation(_) | AuxiliaryBody::Dictionary(_) => Vec::new(),
            AuxiliaryBody::Configuration(mappings) => mappings.values_mut().flatten().collect(),
            AuxiliaryBody::Statistics { table, .. } => vec![table],
            AuxiliaryBody::EventTrigger(trigger) => vec![&mut trigger.function],
        }
    }
}
