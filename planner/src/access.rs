//! Which part of which index a scan reads.

use std::sync::Arc;

use minuet_catalog::{Index, IndexRole, Table, layout};
use minuet_storage::{Direction, KeyRange};
use minuet_types::terms::Search;
use minuet_types::{Error, Result, Value, stored};

use crate::{Expr, Probe, Scope};

/// No key part begins with this byte, so a key followed by it lies after all keys that extend it.
const PAST_EXTENSIONS: u8 = 0xFF;

/// It only narrows what is read: the scan's filter still checks every condition.
#[derive(Clone, Debug)]
pub struct Access {
    /// None reads the whole table.
    pub index: Option<Arc<Index>>,
    /// For the index's leading columns.
    pub equal: Vec<KeyMatch>,
    /// For the column after those.
    pub lower: Option<Bound>,
    pub upper: Option<Bound>,
    /// For an inverted index: it finds the rows that one probe of each list does.
    pub probes: Vec<Vec<Probe>>,
    pub direction: Direction,
    /// How many rows are likely to be read before a LIMIT is met.
    pub stops_after: Option<usize>,
}

#[derive(Clone, Debug)]
pub enum KeyMatch {
    One(Expr),
    /// Any element of an array.
    AnyOf(Expr),
}

#[derive(Clone, Debug)]
pub struct Bound {
    pub value: Expr,
    pub inclusive: bool,
}

impl Access {
    pub const WHOLE_TABLE: Access = Access {
        index: None,
        equal: Vec::new(),
        lower: None,
        upper: None,
        probes: Vec::new(),
        direction: Direction::Forward,
        stops_after: None,
    };

    pub fn has_range(&self) -> bool {
        self.lower.is_some() || self.upper.is_some()
    }

    pub fn is_bounded(&self) -> bool {
        !self.equal.is_empty() || self.has_range() || self.stops_after.is_some() || !self.probes.is_empty()
    }

    /// Whether it names whole keys of a unique index.
    pub fn is_point(&self) -> bool {
        self.index.as_ref().is_some_and(|index| index.is_unique() && index.keys.len() == self.equal.len())
    }

    pub fn is_secondary(&self) -> bool {
        self.index.as_ref().is_some_and(|index| index.role != IndexRole::PrimaryKey)
    }

    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        let equal = self.equal.iter().map(|(KeyMatch::One(expr) | KeyMatch::AnyOf(expr))| expr);
        equal
            .chain(self.lower.iter().chain(&self.upper).map(|bound| &bound.value))
            .chain(self.probes.iter().flatten().map(|probe| &probe.value))
    }

    pub fn exprs_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let equal = self.equal.iter_mut().map(|(KeyMatch::One(expr) | KeyMatch::AnyOf(expr))| expr);
        equal
            .chain(self.lower.iter_mut().chain(&mut self.upper).map(|bound| &mut bound.value))
            .chain(self.probes.iter_mut().flatten().map(|probe| &mut probe.value))
    }

    /// What to look up in an inverted index.
    pub fn search(&self, index: &Index, scope: &mut impl Scope) -> Result<Search> {
        let mut search =
            |probe: &Probe| probe.value.eval(scope).and_then(|value| probe.search(index, &value, scope.env()));
        let lists =
            self.probes.iter().map(|list| list.iter().map(&mut search).collect::<Result<Vec<_>>>().map(Search::any));
        lists.collect::<Result<Vec<_>>>().map(Search::all)
    }

    /// The key prefixes that the equalities allow, in the order of the scan.
    pub fn prefixes(&self, table: &Table, scope: &mut impl Scope) -> Result<Vec<Vec<u8>>> {
        let Some(index) = &self.index else { return Ok(vec![layout::prefix(table.storage)]) };
        let mut prefixes = vec![layout::prefix(index.storage)];
        for (part, matched) in layout::key_parts(table, index).zip(&self.equal) {
            match matched {
                KeyMatch::One(expr) => match expr.eval(scope)? {
                    Value::Null => prefixes.clear(),
                    value => prefixes.iter_mut().for_each(|prefix| layout::push_key_value(prefix, part, &value)),
                },
                KeyMatch::AnyOf(array) => {
                    let array = array.eval(scope)?;
                    let values = array.as_array().map_or(&[][..], |array| array.values());
                    let extended = |prefix: &Vec<u8>, value| {
                        let mut prefix = prefix.clone();
                        layout::push_key_value(&mut prefix, part, value);
                        prefix
                    };
                    let values = values.iter().filter(|value| !value.is_null());
                    prefixes = values.flat_map(|value| prefixes.iter().map(move |p| extended(p, value))).collect();
                    prefixes.sort_unstable();
                    prefixes.dedup();
                }
            }
        }
        if self.direction == Direction::Backward {
            prefixes.reverse();
        }
        Ok(prefixes)
    }

    /// The ranges to read, in the order of the scan.
    pub fn ranges(&self, table: &Table, scope: &mut impl Scope) -> Result<Vec<KeyRange>> {
        let prefixes = self.prefixes(table, scope)?;
        let Some(index) = self.index.as_ref().filter(|_| self.has_range()) else {
            return Ok(prefixes.iter().map(|prefix| KeyRange::prefix(prefix)).collect());
        };
        let part = layout::key_parts(table, index).nth(self.equal.len());
        let part = part.ok_or_else(|| Error::internal("a range lies past its index's keys"))?;
        let (first, last) = if part.descending { (&self.upper, &self.lower) } else { (&self.lower, &self.upper) };
        let mut start = vec![stored::NULL_FIRST + 1];
        let mut end = vec![stored::NULL_LAST];
        for (bound, suffix, is_end) in [(first, &mut start, false), (last, &mut end, true)] {
            let Some(bound) = bound else { continue };
            let value = bound.value.eval(scope)?;
            if value.is_null() {
                return Ok(Vec::new());
            }
            suffix.clear();
            layout::push_key_value(suffix, part, &value);
            if bound.inclusive == is_end {
                suffix.push(PAST_EXTENSIONS);
            }
        }
        let range = |prefix: Vec<u8>| KeyRange {
            start: [&prefix[..], &start].concat(),
            end: Some([&prefix[..], &end].concat()),
        };
        Ok(prefixes.into_iter().map(range).collect())
    }
}
