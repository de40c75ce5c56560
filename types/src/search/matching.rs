//! Whether a document matches a query.

use std::collections::BTreeSet;

use super::document::entries;
use super::query::{Query, Term};

/// Where a term stands in what is searched.
pub trait Occurrences {
    /// None if it occurs, but its places are not known.
    fn places(&self, term: &Term) -> Option<BTreeSet<u32>>;

    fn has(&self, term: &Term) -> bool {
        self.places(term).is_none_or(|places| !places.is_empty())
    }
}

/// A `tsvector`.
impl Occurrences for [u8] {
    fn places(&self, term: &Term) -> Option<BTreeSet<u32>> {
        let mut places = BTreeSet::new();
        for entry in entries(self).filter(|entry| term.names(entry.lexeme)) {
            let positions = Some(entry.positions()).filter(|positions| positions.len() > 0)?;
            places.extend(positions.filter(|position| term.admits(position.weight())).map(|position| position.place()));
        }
        Some(places)
    }

    fn has(&self, term: &Term) -> bool {
        let from_term = entries(self).skip_while(|entry| entry.lexeme < term.lexeme.as_bytes());
        let mut named = from_term.take_while(|entry| term.names(entry.lexeme));
        named.any(|entry| {
            entry.positions().len() == 0 || entry.positions().any(|position| term.admits(position.weight()))
        })
    }
}

/// The places at which a part of a phrase ends.
#[derive(Default)]
struct Ends {
    places: BTreeSet<u32>,
    /// It ends everywhere but at those.
    is_negated: bool,
    /// From its first word to its last.
    width: u32,
}

impl Ends {
    fn is_empty(&self) -> bool {
        self.places.is_empty() && !self.is_negated
    }

    fn negated(self) -> Ends {
        Ends { is_negated: !self.is_negated, ..self }
    }

    /// As if it went on for so many more words.
    fn widened(self, words: u32) -> Ends {
        Ends { places: self.places.into_iter().map(|place| place + words).collect(), width: self.width + words, ..self }
    }

    /// Parts of unlike widths are lined up at their starts.
    fn aligned(self, other: Ends) -> [Ends; 2] {
        let width = self.width.max(other.width);
        [self, other].map(|ends| {
            let lacking = width - ends.width;
            ends.widened(lacking)
        })
    }

    fn and(self, other: Ends) -> Ends {
        let places = match (self.is_negated, other.is_negated) {
            (false, false) => &self.places & &other.places,
            (false, true) => &self.places - &other.places,
            (true, false) => &other.places - &self.places,
            (true, true) => &self.places | &other.places,
        };
        Ends { places, is_negated: self.is_negated && other.is_negated, width: self.width }
    }
}

impl Query {
    pub fn matches(&self, searched: &(impl Occurrences + ?Sized)) -> bool {
        match self {
            Query::Term(term) => searched.has(term),
            Query::Not(inner) => !inner.matches(searched),
            Query::And(parts) => parts.iter().all(|part| part.matches(searched)),
            Query::Or(parts) => parts.iter().any(|part| part.matches(searched)),
            Query::Phrase(..) => self.ends(searched).is_some_and(|ends| !ends.is_empty()),
        }
    }

    /// None if that cannot be told, for lack of positions.
    fn ends(&self, searched: &(impl Occurrences + ?Sized)) -> Option<Ends> {
        let parts = Vec::from_iter(self.parts().iter().map(|part| part.ends(searched)));
        if matches!(self, Query::And(_) | Query::Phrase(..)) && parts.iter().flatten().any(Ends::is_empty) {
            return Some(Ends::default());
        }
        let mut parts = parts.into_iter().collect::<Option<Vec<_>>>()?.into_iter();
        match self {
            Query::Term(term) => Some(Ends { places: searched.places(term)?, ..Ends::default() }),
            Query::Not(_) => parts.next().map(Ends::negated),
            Query::And(_) => parts.reduce(|left, right| {
                let [left, right] = left.aligned(right);
                left.and(right)
            }),
            Query::Or(_) => parts
                .filter(|part| !part.is_empty())
                .reduce(|left, right| {
                    let [left, right] = left.aligned(right);
                    left.negated().and(right.negated()).negated()
                })
                .or(Some(Ends::default())),
            Query::Phrase(_, distance) => {
                parts.reduce(|left, right| left.widened(u32::from(*distance) + right.width).and(right))
            }
        }
    }
}
