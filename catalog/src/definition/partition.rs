//! A table's place among its parents and partitions.
//!
//! Every partition and every child is a whole table, with its own rows, columns and indexes. Its columns are matched
//! with its parents' by name.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use minuet_types::{Enumeration, Type, Value};
use serde::{Deserialize, Serialize};

use super::partition_hash::hash_key;
use super::{Oid, StoredSql};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Inheritance {
    pub parents: Vec<Oid>,
    /// Set for a partitioned table, which has no rows of its own.
    pub key: Option<PartitionKey>,
    /// Set for a partition.
    pub bound: Option<PartitionBound>,
    /// The columns and checks that it declares itself, though a parent has them too.
    pub local: BTreeSet<Oid>,
    /// The checks that are NO INHERIT.
    pub private: BTreeSet<Oid>,
    /// For each of a partition's indexes, foreign keys and triggers that is a part of one of its parent's, that one.
    pub links: BTreeMap<Oid, Oid>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartitionKey {
    pub strategy: Strategy,
    /// Each a column or an expression, with its type.
    pub parts: Vec<(StoredSql, Type)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Strategy {
    Range,
    List,
    Hash,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum PartitionBound {
    /// From the first, up to but without the second.
    Range(Vec<Edge>, Vec<Edge>),
    List(Vec<Value>),
    Hash {
        modulus: u64,
        remainder: u64,
    },
    Default,
}

/// One value of a range's end. They are in the order in which they sort.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Edge {
    Min,
    At(Value),
    Max,
}

impl Strategy {
    pub fn keyword(self) -> &'static str {
        match self {
            Strategy::Range => "RANGE",
            Strategy::List => "LIST",
            Strategy::Hash => "HASH",
        }
    }
}

impl Edge {
    pub fn compare(&self, value: &Value) -> Ordering {
        match self {
            Edge::Min => Ordering::Less,
            Edge::At(own) => own.cmp(value),
            Edge::Max => Ordering::Greater,
        }
    }
}

impl PartitionBound {
    /// A default partition takes no key by itself.
    pub fn takes(&self, key: &[Value]) -> bool {
        let order =
            |edges: &[Edge]| edges.iter().zip(key).map(|(edge, value)| edge.compare(value)).find(|order| order.is_ne());
        match self {
            PartitionBound::Range(from, to) => {
                !key.iter().any(Value::is_null)
                    && order(from) != Some(Ordering::Greater)
                    && order(to) == Some(Ordering::Greater)
            }
            PartitionBound::List(values) => key.first().is_some_and(|value| values.contains(value)),
            PartitionBound::Hash { modulus, remainder } => hash_key(key) % modulus == *remainder,
            PartitionBound::Default => false,
        }
    }

    pub fn overlaps(&self, other: &PartitionBound) -> bool {
        use PartitionBound::*;
        match (self, other) {
            (Range(from, to), Range(other_from, other_to)) => from < other_to && other_from < to,
            (List(own), List(others)) => own.iter().any(|value| others.contains(value)),
            (Hash { modulus, remainder }, Hash { modulus: other_modulus, remainder: other_remainder }) => {
                let least = modulus.min(other_modulus);
                remainder % least == other_remainder % least
            }
            (own, other) => *own == Default && *other == Default,
        }
    }

    /// The place among the bounds of the one that a key belongs to.
    pub fn find<'b>(bounds: impl Iterator<Item = &'b PartitionBound>, key: &[Value]) -> Option<usize> {
        let mut default = None;
        for (place, bound) in bounds.enumerate() {
            if bound.takes(key) {
                return Some(place);
            } else if *bound == PartitionBound::Default {
                default = Some(place);
            }
        }
        default
    }

    /// Gives the values of an enum the ranks and the texts that their labels now have.
    pub(super) fn relabel(&mut self, old: &Enumeration, new: &Enumeration) {
        let values: Vec<&mut Value> = match self {
            PartitionBound::Range(from, to) => from
                .iter_mut()
                .chain(to)
                .filter_map(|edge| if let Edge::At(value) = edge { Some(value) } else { None })
                .collect(),
            PartitionBound::List(values) => values.iter_mut().collect(),
            PartitionBound::Hash { .. } | PartitionBound::Default => Vec::new(),
        };
        for value in values {
            if let Value::Enum(rank, text) = value
                && let Some(was) = old.labels.iter().find(|label| label.rank == *rank && *label.text == **text)
                && let Some(now) = new.labels.iter().find(|label| label.oid == was.oid)
            {
                *value = Value::Enum(now.rank, now.text.as_str().into());
            }
        }
    }
}
