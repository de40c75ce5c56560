//! Settings that tune PostgreSQL's storage, planner or replication. They are kept for dumps, and change nothing here.

use serde::{Deserialize, Serialize};

/// Names and values, in the order in which they were set.
pub type Parameters = Vec<(String, String)>;

/// Of a table, a column or an index.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tuning {
    pub parameters: Parameters,
    /// A column's statistics target, and the letters of its storage and its compression.
    pub statistics: Option<i32>,
    pub storage: Option<char>,
    pub compression: Option<char>,
    /// A table's `relreplident`, unless it is the default. The index that it means has `i` too.
    pub replica_identity: Option<char>,
    pub is_clustered: bool,
}

impl Tuning {
    pub fn of(parameters: &Parameters) -> Tuning {
        Tuning { parameters: parameters.clone(), ..Tuning::default() }
    }

    /// No value resets a parameter.
    pub fn set(&mut self, changes: &[(String, Option<String>)]) {
        for (name, value) in changes {
            self.parameters.retain(|(known, _)| known != name);
            self.parameters.extend(value.iter().map(|value| (name.clone(), value.clone())));
        }
    }
}
