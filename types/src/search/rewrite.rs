//! Replacing one query by another within a third.

use std::cmp::Reverse;

use super::query::Query;
use crate::Result;
use crate::hashing::legacy_crc;

/// PostgreSQL orders operators before terms, and terms by a checksum. That order shows in a rewritten query.
pub(super) fn sort_key(query: &Query) -> Vec<u8> {
    let mut key = vec![!query.operator()];
    match query {
        Query::Term(term) => {
            let checksum = legacy_crc(term.lexeme.as_bytes()) ^ (u32::MAX >> 1);
            key.extend(checksum.to_be_bytes().into_iter().chain(term.lexeme.bytes()).chain([0]));
        }
        _ => key.extend((!(query.parts().len() as u32)).to_be_bytes()),
    }
    key.extend(query.parts().iter().rev().flat_map(sort_key));
    if let Query::Phrase(_, distance) = query {
        key.extend((!distance).to_be_bytes());
    }
    key
}

impl Query {
    /// With other parts. None if it has lost them all.
    fn with_parts(&self, parts: impl Iterator<Item = Query>) -> Option<Query> {
        let mut parts = Vec::from_iter(parts);
        match self {
            Query::Term(_) => Some(self.clone()),
            Query::Not(_) => parts.pop().map(|inner| Query::Not(Box::new(inner))),
            Query::Phrase(_, distance) => <Box<[Query; 2]>>::try_from(parts)
                .map_or_else(|mut rest| rest.pop(), |both| Some(Query::Phrase(both, *distance))),
            Query::And(_) | Query::Or(_) => Query::joined(self.operator(), parts),
        }
    }

    fn sorted(&self) -> Query {
        let mut parts = Vec::from_iter(self.parts().iter().map(Query::sorted));
        if !matches!(self, Query::Phrase(..)) {
            parts.sort_by_cached_key(|part| Reverse(sort_key(part)));
        }
        self.with_parts(parts.into_iter()).unwrap_or_else(|| self.clone())
    }

    /// In the order in which PostgreSQL prints a long list, once it has paired up the parts.
    fn paired(&self) -> Query {
        let mut parts = Vec::from_iter(self.parts().iter().map(Query::paired));
        if let Some(middle) = parts.len().checked_sub(2) {
            parts[..middle].reverse();
        }
        self.with_parts(parts.into_iter()).unwrap_or_else(|| self.clone())
    }

    fn replaced(&self, target: &Query, substitute: Option<&Query>) -> Option<Query> {
        if sort_key(self) == sort_key(target) {
            return substitute.cloned();
        }
        let wanted = Vec::from_iter(target.parts().iter().map(sort_key));
        let mut kept = Vec::from_iter(self.parts());
        let is_list = matches!(self, Query::And(_) | Query::Or(_)) && self.operator() == target.operator();
        let takes =
            |key: &Vec<u8>| kept.iter().position(|part| sort_key(part) == *key).map(|at| kept.remove(at)).is_some();
        if !is_list || !wanted.iter().all(takes) {
            return self.with_parts(self.parts().iter().filter_map(|part| part.replaced(target, substitute)));
        }
        let mut parts = Vec::from_iter(
            kept.into_iter().filter_map(|part| part.replaced(target, substitute)).chain(substitute.map(Query::sorted)),
        );
        parts.sort_by_cached_key(|part| Reverse(sort_key(part)));
        self.with_parts(parts.into_iter())
    }

    /// Applies each pair of a target and its substitute in turn.
    pub fn rewritten<'q>(&self, rules: impl Iterator<Item = (&'q Query, Option<&'q Query>)>) -> Result<Option<Query>> {
        let mut query = Some(self.clone());
        for (target, substitute) in rules {
            query = query.and_then(|query| query.sorted().replaced(&target.sorted(), substitute));
            crate::limits::check_value_bytes(query.as_ref().map_or(0, Query::size) * size_of::<Query>())?;
            super::query::value_of(query.clone())?;
        }
        Ok(query.map(|query| query.paired()))
    }
}
