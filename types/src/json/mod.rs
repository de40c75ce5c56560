//! JSON documents. A `jsonb` is this tree; a `json` stays the text it was given.

pub(crate) mod convert;
pub(crate) mod parser;

use std::cmp::Ordering;
use std::fmt;

use crate::{Numeric, interrupt};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Json {
    Null,
    String(String),
    Number(Numeric),
    Bool(bool),
    Array(Vec<Json>),
    /// Without duplicate keys, shorter keys first. [`Json::object`] sees to both.
    Object(Vec<(String, Json)>),
}

pub(crate) fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

impl Json {
    /// Of members with the same key, the last stays.
    pub fn object(mut members: Vec<(String, Json)>) -> Json {
        members.reverse();
        members.sort_by(|(a, _), (b, _)| (a.len(), a).cmp(&(b.len(), b)));
        members.dedup_by(|(a, _), (b, _)| a == b);
        Json::Object(members)
    }

    pub fn get(&self, key: &str) -> Option<&Json> {
        let Json::Object(members) = self else { return None };
        let at = members.binary_search_by(|(name, _)| (name.len(), name.as_str()).cmp(&(key.len(), key))).ok()?;
        Some(&members[at].1)
    }

    /// Where the kind sorts.
    pub(crate) fn rank(&self) -> u8 {
        match self {
            Json::Null => 0,
            Json::String(_) => 1,
            Json::Number(_) => 2,
            Json::Bool(_) => 3,
            Json::Array(_) => 4,
            Json::Object(_) => 5,
        }
    }

    /// The name that `jsonb_typeof` gives.
    pub(crate) fn kind(&self) -> &'static str {
        ["null", "string", "number", "boolean", "array", "object"][usize::from(self.rank())]
    }

    pub(crate) fn is_empty_array(&self) -> bool {
        matches!(self, Json::Array(items) if items.is_empty())
    }

    /// The order of whole documents, in which PostgreSQL puts an empty array before everything.
    pub(crate) fn cmp_documents(&self, other: &Json) -> Ordering {
        other.is_empty_array().cmp(&self.is_empty_array()).then_with(|| self.cmp(other))
    }

    /// The `@>` operator below the top level. It gives up with false if the statement is interrupted.
    pub(crate) fn contains(&self, other: &Json) -> bool {
        match (self, other) {
            (Json::Array(items), Json::Array(wanted)) => {
                wanted.iter().all(|w| interrupt::poll().is_ok() && items.iter().any(|item| item.contains(w)))
            }
            (Json::Object(_), Json::Object(wanted)) => {
                wanted.iter().all(|(key, w)| self.get(key).is_some_and(|value| value.contains(w)))
            }
            _ => self == other,
        }
    }
}

impl Ord for Json {
    fn cmp(&self, other: &Json) -> Ordering {
        match (self, other) {
            (Json::String(a), Json::String(b)) => a.cmp(b),
            (Json::Number(a), Json::Number(b)) => a.cmp(b),
            (Json::Bool(a), Json::Bool(b)) => a.cmp(b),
            (Json::Array(a), Json::Array(b)) => (a.len(), a).cmp(&(b.len(), b)),
            (Json::Object(a), Json::Object(b)) => (a.len(), a).cmp(&(b.len(), b)),
            _ => self.rank().cmp(&other.rank()),
        }
    }
}

impl PartialOrd for Json {
    fn partial_cmp(&self, other: &Json) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let comma = |i| if i > 0 { ", " } else { "" };
        match self {
            Json::Null => f.write_str("null"),
            Json::String(text) => f.write_str(&quote(text)),
            Json::Number(number) => number.fmt(f),
            Json::Bool(bool) => bool.fmt(f),
            Json::Array(items) => {
                f.write_str("[")?;
                items.iter().enumerate().try_for_each(|(i, item)| write!(f, "{}{item}", comma(i)))?;
                f.write_str("]")
            }
            Json::Object(members) => {
                f.write_str("{")?;
                for (i, (key, value)) in members.iter().enumerate() {
                    write!(f, "{}{}: {value}", comma(i), quote(key))?;
                }
                f.write_str("}")
            }
        }
    }
}
