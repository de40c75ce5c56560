//! `tsquery`: its tree, and its text and binary forms. A value is held as its text.

use std::fmt;
use std::rc::Rc;

use super::document::{letter_of, quoted};
use super::{MAX_LEXEME_BYTES, MAX_POSITION, query_syntax, rewrite};
use crate::binary::{malformed, take};
use crate::datatype::operations::{DEFAULT, Operations};
use crate::datatype::order::{NATURAL, Order};
use crate::limits::check_nesting;
use crate::stored::key;
use crate::{Result, Value, bytea, memo};

pub(crate) const TSQUERY: Operations = Operations {
    parse_text: |text, _, _| value_of(query_syntax::parse(text, &|term| Ok(Some(Query::Term(term))))?),
    parse_binary: |bytes, _| match u32::from_be_bytes(take(bytes)?) {
        0 => value_of(None),
        _ => value_of(Some(read_binary(bytes, 0)?)),
    },
    write_binary: |value, _, out| match query_of(value).as_deref() {
        Ok(Some(query)) => {
            out.extend((query.size() as u32).to_be_bytes());
            query.write_binary(out);
        }
        _ => out.extend([0; 4]),
    },
    order: Some(&Order {
        compare: |left, right, _| sort_key(left).cmp(&sort_key(right)),
        encode_key: |value, _, out| key::string(&sort_key(value), out),
        ..NATURAL
    }),
    ..DEFAULT
};

/// The codes of the binary form.
const TERM: u8 = 1;
const OPERATOR: u8 = 2;
const NOT: u8 = 1;
pub const AND: u8 = 2;
pub const OR: u8 = 3;
const PHRASE: u8 = 4;

#[derive(Clone, PartialEq)]
pub struct Term {
    pub lexeme: String,
    /// A bit for each weight that it matches. None means all.
    pub weights: u8,
    pub is_prefix: bool,
}

#[derive(Clone, PartialEq)]
pub enum Query {
    Term(Term),
    Not(Box<Query>),
    /// Of two or more, so that a long list needs no deep recursion.
    And(Vec<Query>),
    Or(Vec<Query>),
    Phrase(Box<[Query; 2]>, u16),
}

impl Term {
    pub fn names(&self, lexeme: &[u8]) -> bool {
        if self.is_prefix { lexeme.starts_with(self.lexeme.as_bytes()) } else { lexeme == self.lexeme.as_bytes() }
    }

    pub fn admits(&self, weight: u8) -> bool {
        self.weights == 0 || self.weights & 1 << weight != 0
    }
}

/// None for the empty query, which matches nothing.
pub fn query_of(value: &Value) -> Result<Rc<Option<Query>>> {
    memo::parsed(value.str()?, |text| query_syntax::parse(text, &|term| Ok(Some(Query::Term(term)))))
}

pub fn value_of(query: Option<Query>) -> Result<Value> {
    let Some(query) = query else { return Ok("".into()) };
    if query.terms().iter().any(|term| term.lexeme.len() > MAX_LEXEME_BYTES) {
        bail!(PROGRAM_LIMIT_EXCEEDED, "word is too long in tsquery");
    }
    check_nesting(query.depth(), "a tsquery").map(|()| query.to_string().into())
}

pub fn checked_distance(distance: i64) -> Result<u16> {
    let most = MAX_POSITION + 1;
    let distance = u16::try_from(distance).ok().filter(|distance| *distance <= most);
    distance.ok_or_else(|| {
        error!(
            INVALID_PARAMETER_VALUE,
            "distance in phrase operator must be an integer value between zero and {most} inclusive"
        )
    })
}

/// Smaller queries come first.
fn sort_key(value: &Value) -> Vec<u8> {
    let query = query_of(value).unwrap_or_default();
    let Some(query) = &*query else { return Vec::new() };
    let sizes = [query.size(), query.terms().iter().map(|term| term.lexeme.len() + 1).sum()];
    let sizes = sizes.into_iter().flat_map(|size| (size as u32).to_be_bytes());
    sizes.chain(rewrite::sort_key(query)).chain(value.as_str().unwrap_or_default().bytes()).collect()
}

impl Query {
    /// The AND or the OR of any number of queries.
    pub fn joined(operator: u8, parts: impl IntoIterator<Item = Query>) -> Option<Query> {
        let mut all = Vec::new();
        for part in parts {
            match (part, operator) {
                (Query::And(inner), AND) | (Query::Or(inner), OR) => all.extend(inner),
                (part, _) => all.push(part),
            }
        }
        if all.len() < 2 { all.pop() } else { Some(if operator == AND { Query::And(all) } else { Query::Or(all) }) }
    }

    pub fn phrase(left: Query, distance: u16, right: Query) -> Result<Query> {
        let phrase = Query::Phrase(Box::new([left, right]), distance);
        check_nesting(phrase.depth(), "a tsquery").map(|()| phrase)
    }

    pub fn parts(&self) -> &[Query] {
        match self {
            Query::Term(_) => &[],
            Query::Not(inner) => std::slice::from_ref(inner),
            Query::And(parts) | Query::Or(parts) => parts,
            Query::Phrase(parts, _) => &parts[..],
        }
    }

    fn depth(&self) -> usize {
        self.parts().iter().map(|part| part.depth() + 1).max().unwrap_or(0)
    }

    /// Its terms and its operators.
    pub fn size(&self) -> usize {
        self.parts().len().saturating_sub(1).max(1) + self.parts().iter().map(Query::size).sum::<usize>()
    }

    pub fn terms(&self) -> Vec<&Term> {
        if let Query::Term(term) = self { vec![term] } else { self.parts().iter().flat_map(Query::terms).collect() }
    }

    /// What an index can search for: the query without its negations.
    pub fn searchable(&self) -> Option<Query> {
        let mut parts = self.parts().iter().map(Query::searchable);
        match self {
            Query::Term(_) => Some(self.clone()),
            Query::Not(_) => None,
            Query::And(_) => Query::joined(AND, parts.flatten()),
            Query::Or(_) => Query::joined(OR, parts.collect::<Option<Vec<_>>>()?),
            Query::Phrase(_, distance) => match (parts.next()?, parts.next()?) {
                (Some(left), Some(right)) => Some(Query::Phrase(Box::new([left, right]), *distance)),
                (left, right) => left.or(right),
            },
        }
    }

    pub(super) fn operator(&self) -> u8 {
        match self {
            Query::Term(_) => 0,
            Query::Not(_) => NOT,
            Query::And(_) => AND,
            Query::Or(_) => OR,
            Query::Phrase(..) => PHRASE,
        }
    }

    fn precedence(&self) -> u8 {
        [5, 4, 2, 1, 3][usize::from(self.operator())]
    }

    /// Operators come before their operands, and right operands before left ones.
    fn write_binary(&self, out: &mut Vec<u8>) {
        if let Query::Term(term) = self {
            return out
                .extend([TERM, term.weights, term.is_prefix.into()].into_iter().chain(term.lexeme.bytes()).chain([0]));
        }
        for (at, part) in self.parts().iter().enumerate().rev() {
            if at > 0 || self.operator() == NOT {
                out.extend([OPERATOR, self.operator()]);
                if let Query::Phrase(_, distance) = self {
                    out.extend(distance.to_be_bytes());
                }
            }
            part.write_binary(out);
        }
    }
}

fn read_binary(bytes: &mut &[u8], depth: usize) -> Result<Query> {
    check_nesting(depth, "a tsquery")?;
    Ok(match take(bytes)? {
        [TERM, weights @ ..16] => {
            let [is_prefix] = take(bytes)?;
            let lexeme = memchr::memchr(0, bytes)
                .filter(|end| *end > 0)
                .and_then(|end| bytes.split_off(..=end))
                .ok_or_else(malformed)?;
            Query::Term(Term {
                lexeme: bytea::to_str(&lexeme[..lexeme.len() - 1])?.to_owned(),
                weights,
                is_prefix: is_prefix != 0,
            })
        }
        [OPERATOR, NOT] => Query::Not(Box::new(read_binary(bytes, depth + 1)?)),
        [OPERATOR, PHRASE] => {
            let (distance, right) =
                (checked_distance(i16::from_be_bytes(take(bytes)?).into())?, read_binary(bytes, depth + 1)?);
            Query::phrase(read_binary(bytes, depth + 1)?, distance, right)?
        }
        [OPERATOR, operator @ (AND | OR)] => {
            let mut parts = vec![read_binary(bytes, depth + 1)?];
            while let Some(rest) = bytes.strip_prefix(&[OPERATOR, operator]) {
                *bytes = rest;
                parts.push(read_binary(bytes, depth + 1)?);
            }
            parts.push(read_binary(bytes, depth + 1)?);
            Query::joined(operator, parts.into_iter().rev()).ok_or_else(malformed)?
        }
        _ => return Err(malformed()),
    })
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let symbol = match self {
            Query::Term(term) => {
                let weights = (0..4).rev().filter(|weight| term.weights & 1 << weight != 0).map(letter_of);
                let marks: String = term.is_prefix.then_some('*').into_iter().chain(weights).collect();
                return write!(f, "{}{}{marks}", quoted(&term.lexeme), if marks.is_empty() { "" } else { ":" });
            }
            Query::Not(_) => "!",
            Query::And(_) => " & ",
            Query::Or(_) => " | ",
            Query::Phrase(_, 1) => " <-> ",
            Query::Phrase(_, distance) => &format!(" <{distance}> "),
        };
        for (at, part) in self.parts().iter().enumerate() {
            f.write_str(if at > 0 || self.operator() == NOT { symbol } else { "" })?;
            let is_right_phrase = at > 0 && part.operator() == PHRASE && self.operator() == PHRASE;
            if part.precedence() < self.precedence() || is_right_phrase {
                write!(f, "( {part} )")?
            } else {
                part.fmt(f)?
            }
        }
        Ok(())
    }
}
