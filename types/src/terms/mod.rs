//! What an inverted index keeps of a value, and what it looks up for an operator.
//!
//! A search may find more rows than pass the operator, but never fewer. No term is a prefix of another of its kind, so a
//! row's key can follow it. Terms are stored, so their form is permanent.

mod span;

use serde::{Deserialize, Serialize};

use crate::hashing::hash_bytes;
use crate::search::document::entries;
use crate::search::query::{Query, query_of};
use crate::stored::{encode_key, key};
use crate::trigram::{required_by_like, trigrams};
use crate::{Array, Base, Env, Json, Result, Type, Value, ltree};

/// A longer term is cut here, and ends in a hash of the whole.
const MAX_TERM_BYTES: usize = 64;
/// That of an array or a range that holds nothing.
const EMPTY: [u8; 1] = [0xFD];

pub type Term = Vec<u8>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TermKind {
    /// The value as a whole.
    Whole,
    /// Those of an array.
    Elements,
    /// Each scalar of a document, with the keys that lead to it.
    Paths,
    /// Those, and the keys at its top.
    PathsAndKeys,
    Lexemes,
    Trigrams,
    /// The place and the size of a range.
    Spans,
    /// The path of an `ltree`.
    Labels,
}

/// The rows to look at.
#[derive(Clone, Debug, PartialEq)]
pub enum Search {
    Everything,
    /// Those with this term.
    Term(Term),
    /// Those with a term from the first, up to but without the second.
    Between(Term, Term),
    /// Those that so many of these searches find.
    AtLeast(usize, Vec<Search>),
}

/// From the operator's other operand, and that one's type.
pub type Strategy = fn(&Value, Type, &Env) -> Result<Search>;

impl Search {
    pub const NOTHING: Search = Search::AtLeast(1, Vec::new());

    pub fn at_least(count: usize, parts: impl IntoIterator<Item = Search>) -> Search {
        let mut parts = Vec::from_iter(parts);
        let certain = parts.extract_if(.., |part| *part == Search::Everything).count();
        match (count.saturating_sub(certain), parts.len()) {
            (0, _) => Search::Everything,
            (1, 1) => parts.remove(0),
            (count, _) => Search::AtLeast(count, parts),
        }
    }

    pub fn all(parts: impl IntoIterator<Item = Search>) -> Search {
        let parts = Vec::from_iter(parts);
        Search::at_least(parts.len(), parts)
    }

    pub fn any(parts: impl IntoIterator<Item = Search>) -> Search {
        Search::at_least(1, parts)
    }

    /// With these bytes before each term.
    pub fn under(self, prefix: &[u8]) -> Search {
        let placed = |term: Term| [prefix, &term].concat();
        match self {
            Search::Everything => Search::Everything,
            Search::Term(term) => Search::Term(placed(term)),
            Search::Between(start, end) => Search::Between(placed(start), placed(end)),
            Search::AtLeast(count, parts) => {
                Search::AtLeast(count, parts.into_iter().map(|part| part.under(prefix)).collect())
            }
        }
    }
}

fn of_bytes(bytes: &[u8]) -> Term {
    let mut term = Vec::with_capacity(bytes.len().min(MAX_TERM_BYTES) + 2);
    match bytes.split_at_checked(MAX_TERM_BYTES) {
        Some((start, _)) => key::string(&[start, &hash_bytes(bytes, 0).to_be_bytes()].concat(), &mut term),
        None => key::string(bytes, &mut term),
    }
    term
}

fn starting_with(bytes: &[u8]) -> Search {
    let mut start = Vec::new();
    key::string(&bytes[..bytes.len().min(MAX_TERM_BYTES)], &mut start);
    start.pop();
    // After the cut comes a hash, which may be all ones.
    Search::Between(start.clone(), start.into_iter().chain([0xFF; 9]).collect())
}

fn of_value(value: &Value, ty: Type) -> Term {
    let mut key = Vec::new();
    // Where equal text has equal bytes, a term needs no collator, and so outlasts its versions.
    encode_key(value, if ty.collation.is_deterministic() { ty.uncollated() } else { ty }, false, false, &mut key);
    if key.len() > MAX_TERM_BYTES { [0xFC].into_iter().chain(hash_bytes(&key, 0).to_be_bytes()).collect() } else { key }
}

fn of_elements(array: &Value, ty: Type) -> Vec<Term> {
    let items = array.as_array().into_iter().flat_map(Array::values).filter(|item| !item.is_null());
    items.map(|item| of_value(item, ty.element().unwrap_or(ty))).collect()
}

/// Arrays are no step of a path, since containment ignores where in one an item is.
fn add_paths(json: &Json, path: u64, terms: &mut Vec<Term>) {
    let mut scalar = vec![json.rank()];
    match json {
        Json::Array(items) => return items.iter().for_each(|item| add_paths(item, path, terms)),
        Json::Object(members) => {
            return members.iter().for_each(|(key, member)| add_paths(member, hash_bytes(key.as_bytes(), path), terms));
        }
        Json::Null => {}
        Json::Bool(truth) => scalar.push((*truth).into()),
        Json::Number(number) => key::numeric(number, &mut scalar),
        Json::String(text) => scalar.extend(text.bytes()),
    }
    terms.push(hash_bytes(&scalar, path).to_be_bytes().into());
}

fn of_paths(document: &Value) -> Result<Vec<Term>> {
    let mut terms = Vec::new();
    add_paths(document.jsonb()?, 1, &mut terms);
    Ok(terms)
}

fn of_key(key: &str) -> Term {
    hash_bytes(key.as_bytes(), 0).to_be_bytes().into()
}

/// For the strings of a `text` or a `text[]`.
fn by_keys(keys: &Value) -> impl Iterator<Item = Search> {
    let keys = keys.as_array().map_or(std::slice::from_ref(keys), Array::values).iter().filter_map(Value::as_str);
    keys.map(|key| Search::Term(of_key(key)))
}

fn by_query(query: &Query) -> Search {
    match query {
        Query::Term(term) if term.is_prefix => starting_with(term.lexeme.as_bytes()),
        Query::Term(term) => Search::Term(of_bytes(term.lexeme.as_bytes())),
        Query::Not(_) => Search::Everything,
        Query::Or(parts) => Search::any(parts.iter().map(by_query)),
        Query::And(_) | Query::Phrase(..) => Search::all(query.parts().iter().map(by_query)),
    }
}

/// A text that is so similar has at least that share of the other's trigrams.
fn by_similarity(text: &Value, threshold: f64) -> Result<Search> {
    let own = trigrams(text.str()?);
    let needed = (0..=own.len()).find(|shared| f64::from(*shared as f32 / own.len().max(1) as f32) >= threshold);
    Ok(Search::at_least(needed.unwrap_or(1), own.into_iter().map(|trigram| Search::Term(trigram.into()))))
}

impl TermKind {
    /// Without repeats. Null has none.
    pub fn terms(self, value: &Value, ty: Type) -> Result<Vec<Term>> {
        let mut terms = match self {
            _ if value.is_null() => Vec::new(),
            TermKind::Whole => vec![of_value(value, ty)],
            TermKind::Elements if value.elements()?.values().is_empty() => vec![EMPTY.into()],
            TermKind::Elements => of_elements(value, ty),
            TermKind::Paths => of_paths(value)?,
            TermKind::PathsAndKeys => {
                let of_string = |json: &Json| if let Json::String(text) = json { Some(of_key(text)) } else { None };
                let keys: Vec<Term> = match value.jsonb()? {
                    Json::Object(members) => members.iter().map(|(key, _)| of_key(key)).collect(),
                    Json::Array(items) => items.iter().filter_map(of_string).collect(),
                    scalar => of_string(scalar).into_iter().collect(),
                };
                [of_paths(value)?, keys].concat()
            }
            TermKind::Lexemes => entries(value.bytes()?).map(|entry| of_bytes(entry.lexeme)).collect(),
            TermKind::Trigrams => trigrams(value.str()?).into_iter().map(Term::from).collect(),
            TermKind::Spans => vec![span::term(value.spans()?)],
            TermKind::Labels => vec![of_bytes(value.str()?.as_bytes())],
        };
        terms.sort_unstable();
        terms.dedup();
        Ok(terms)
    }

    /// For a call of a built-in function or operator, where the indexed value is the first argument or else the second.
    pub fn strategy(self, name: &str, is_first: bool, other: Type) -> Option<Strategy> {
        use TermKind::*;
        let name = match name {
            "@>" if !is_first => "<@",
            "<@" if !is_first => "@>",
            _ => name,
        };
        fn each(terms: Vec<Term>) -> impl Iterator<Item = Search> {
            terms.into_iter().map(Search::Term)
        }
        let strategy: Strategy = match (self, name, is_first) {
            (Whole, "=", _) => |value, ty, _| Ok(Search::Term(of_value(value, ty))),
            (Elements, "@>" | "=", _) => |array, ty, _| Ok(Search::all(each(of_elements(array, ty)))),
            (Elements, "&&", _) => |array, ty, _| Ok(Search::any(each(of_elements(array, ty)))),
            (Elements, "<@", _) if other.is_array && other.base != Base::Ltree => {
                |array, ty, _| Ok(Search::any(each([of_elements(array, ty), vec![EMPTY.into()]].concat())))
            }
            (Paths | PathsAndKeys, "@>", _) => |document, _, _| Ok(Search::all(each(of_paths(document)?))),
            (PathsAndKeys, "?" | "?|", true) => |keys, _, _| Ok(Search::any(by_keys(keys))),
            (PathsAndKeys, "?&", true) => |keys, _, _| Ok(Search::all(by_keys(keys))),
            (Lexemes, "@@" | "@@@", _) => {
                |query, _, _| Ok((*query_of(query)?).as_ref().map_or(Search::NOTHING, by_query))
            }
            (Trigrams, "~~" | "~~*", true) => |pattern, _, _| {
                Ok(Search::all(each(required_by_like(pattern.str()?).into_iter().map(Term::from).collect())))
            },
            (Trigrams, "=", _) if other.collation.is_deterministic() => |text, _, _| {
                by_similarity(text, 1.0).map(|found| if found == Search::NOTHING { Search::Everything } else { found })
            },
            (Trigrams, "trigram_similar", _) => |text, _, env| by_similarity(text, env.search().similarity_threshold),
            (Trigrams, "trigram_word_in", false) | (Trigrams, "trigram_has_word", true) => {
                |text, _, env| by_similarity(text, env.search().word_similarity_threshold)
            }
            (Trigrams, "trigram_strictly_in", false) | (Trigrams, "trigram_strictly_has", true) => {
                |text, _, env| by_similarity(text, env.search().strict_word_similarity_threshold)
            }
            (Spans, "&&" | "-|-", _) => |range, _, _| Ok(span::touching(range.spans()?)),
            (Spans, "<@" | "=", _) => {
                |range, _, _| Ok(Search::any([span::touching(range.spans()?), Search::Term(EMPTY.into())]))
            }
            (Spans, "@>", _) => |inner, _, _| Ok(span::holding(inner)),
            (Labels, "=", _) => |path, _, _| Ok(Search::Term(of_bytes(path.str()?.as_bytes()))),
            (Labels, "<@", _) if !other.is_array => |path, _, _| Ok(starting_with(path.str()?.as_bytes())),
            (Labels, "@>", _) if !other.is_array => |path, _, _| {
                let labels = Vec::from_iter(ltree::labels_of(path));
                Ok(Search::any(
                    (0..=labels.len()).map(|length| Search::Term(of_bytes(labels[..length].join(".").as_bytes()))),
                ))
            },
            _ => return None,
        };
        (self != Elements || other.is_array).then_some(strategy)
    }
}
