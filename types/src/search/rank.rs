//! How well a document matches a query: by the frequency of its terms, or by how close together they stand.

use std::collections::BTreeSet;

use super::MAX_POSITION;
use super::document::{Entry, Position, entries};
use super::matching::Occurrences;
use super::query::{Query, Term};
use crate::{Result, interrupt};

/// From D to A.
pub type Weights = [f32; 4];

pub const DEFAULT_WEIGHTS: Weights = [0.1, 0.2, 0.4, 1.0];

/// The sum of 1/n² over all n, to the digits that PostgreSQL has.
const SUM_OF_INVERSE_SQUARES: f64 = 1.644_934_066_85;

/// The bits of the `normalization` argument.
const BY_LOG_OF_LENGTH: i64 = 1;
const BY_LENGTH: i64 = 2;
const BY_DISTANCE_OF_COVERS: i64 = 4;
const BY_UNIQUE_WORDS: i64 = 8;
const BY_LOG_OF_UNIQUE_WORDS: i64 = 16;
const BY_ITSELF_PLUS_ONE: i64 = 32;

/// `ts_rank`. The steps keep PostgreSQL's precision, so that the last digit agrees.
pub fn by_frequency(weights: Weights, document: &[u8], query: &Query, normalization: i64) -> Result<f32> {
    let mut terms = query.terms();
    terms.sort_by_key(|term| &term.lexeme);
    terms.dedup_by_key(|term| &term.lexeme);
    let found = terms.iter().map(|term| Vec::from_iter(entries(document).filter(|entry| term.names(entry.lexeme))));
    let found = Vec::from_iter(found.take_while(|_| interrupt::poll().is_ok()));
    let rank = match query {
        _ if entries(document).next().is_none() => return Ok(0.0),
        Query::And(_) | Query::Phrase(..) if terms.len() > 1 => of_all(weights, &found)?.unwrap_or(1e-20),
        _ => of_any(weights, &found) / terms.len() as f32,
    };
    let divisors = divisors(document, normalization, f64::log2);
    let rank = divisors.into_iter().fold(rank, |rank, divisor| (f64::from(rank) / divisor) as f32);
    Ok(if normalization & BY_ITSELF_PLUS_ONE != 0 { rank / (rank + 1.0) } else { rank })
}

fn divisors(document: &[u8], normalization: i64, log_of_length: fn(f64) -> f64) -> Vec<f64> {
    let length = entries(document).map(|entry| entry.positions().len().max(1)).sum::<usize>() as f64;
    let unique = entries(document).count() as f64;
    let all = [
        (BY_LOG_OF_LENGTH, log_of_length(length + 1.0)),
        (BY_LENGTH, length),
        (BY_UNIQUE_WORDS, unique),
        (BY_LOG_OF_UNIQUE_WORDS, (unique + 1.0).log2()),
    ];
    all.into_iter().filter(|(bit, _)| normalization & bit != 0).map(|(_, divisor)| divisor).collect()
}

/// A lexeme without positions counts as standing once, at the end.
fn positions_of(entry: &Entry) -> Vec<Position> {
    if entry.positions().len() == 0 { vec![Position::new(MAX_POSITION.into(), 0)] } else { entry.positions().collect() }
}

/// Each further occurrence counts for less, but the weightiest counts in full.
fn of_any(weights: Weights, found: &[Vec<Entry>]) -> f32 {
    found.iter().flatten().fold(0.0, |rank, entry| {
        let (mut sum, mut heaviest) = (0.0, (-1.0, 1.0));
        for (position, number) in positions_of(entry).into_iter().zip(1_u32..) {
            let (weight, square) = (weights[usize::from(position.weight())], (number * number) as f32);
            sum += weight / square;
            if weight > heaviest.0 {
                heaviest = (weight, square);
            }
        }
        (f64::from(rank) + f64::from(heaviest.0 + sum - heaviest.0 / heaviest.1) / SUM_OF_INVERSE_SQUARES) as f32
    })
}

/// Each pair of two terms' occurrences counts, for more the nearer they are.
fn of_all(weights: Weights, found: &[Vec<Entry>]) -> Result<Option<f32>> {
    let mut rank = None;
    for (at, entry) in found.iter().enumerate().flat_map(|(at, entries)| entries.iter().map(move |entry| (at, entry))) {
        for earlier in found[..at].iter().filter_map(|entries| entries.last()) {
            interrupt::poll()?;
            let (others, is_stripped) =
                (positions_of(earlier), entry.positions().len() * earlier.positions().len() == 0);
            for (own, other) in
                positions_of(entry).into_iter().flat_map(|own| others.iter().map(move |other| (own, other)))
            {
                let nearness = match own.place().abs_diff(other.place()) {
                    0 if !is_stripped => continue,
                    distance @ 1..=100 => (1.0 / (1.005 + 0.05 * (f64::from(distance) / 1.5 - 2.0).exp())) as f32,
                    _ => 1e-30,
                };
                let share =
                    (weights[usize::from(own.weight())] * weights[usize::from(other.weight())] * nearness).sqrt();
                rank =
                    Some(rank.map_or(share, |rank| (1.0 - (1.0 - f64::from(rank)) * (1.0 - f64::from(share))) as f32));
            }
        }
    }
    Ok(rank)
}

/// An occurrence of a lexeme that the query names.
struct Hit<'d> {
    position: Position,
    lexeme: &'d [u8],
}

impl Occurrences for [Hit<'_>] {
    fn places(&self, term: &Term) -> Option<BTreeSet<u32>> {
        let own = self.iter().filter(|hit| term.names(hit.lexeme) && term.admits(hit.position.weight()));
        Some(own.map(|hit| hit.position.place()).collect())
    }
}

/// `ts_rank_cd`. A cover is a shortest stretch of the document that matches.
pub fn by_cover_density(weights: Weights, document: &[u8], query: &Query, normalization: i64) -> Result<f32> {
    let terms = query.terms();
    let mut hits = Vec::from_iter(
        entries(document)
            .flat_map(|entry| entry.positions().map(move |position| Hit { position, lexeme: entry.lexeme })),
    );
    hits.retain(|hit| terms.iter().any(|term| term.names(hit.lexeme) && term.admits(hit.position.weight())));
    hits.sort_by_key(|hit| (hit.position.place(), hit.position.weight()));
    let is_match = |stretch: &[Hit]| interrupt::poll().is_ok() && query.matches(stretch);
    let (mut rank, mut centers, mut from) = (0.0, Vec::new(), 0);
    while let Some(last) = (from..hits.len()).find(|last| is_match(&hits[from..=*last])) {
        let first = (from..=last).rfind(|first| is_match(&hits[*first..=last])).unwrap_or(from);
        let (cover, [start, end]) = (&hits[first..=last], [first, last].map(|at| hits[at].position.place() as usize));
        let inverses: f64 = cover.iter().map(|hit| 1.0 / f64::from(weights[usize::from(hit.position.weight())])).sum();
        let noise = (end - start).checked_sub(last - first).unwrap_or((last - first) / 2);
        rank += cover.len() as f64 / inverses / (1 + noise) as f64;
        centers.push((start + end) as f64 / 2.0);
        from = first + 1;
    }
    if centers.is_empty() {
        return interrupt::poll().map(|()| 0.0);
    }
    let nearness: f64 = centers.windows(2).filter(|pair| pair[1] > pair[0]).map(|pair| 1.0 / (pair[1] - pair[0])).sum();
    let spread =
        (normalization & BY_DISTANCE_OF_COVERS != 0 && nearness > 0.0).then(|| centers.len() as f64 / nearness);
    let rank =
        divisors(document, normalization, f64::ln).into_iter().chain(spread).fold(rank, |rank, divisor| rank / divisor);
    interrupt::poll().map(|()| if normalization & BY_ITSELF_PLUS_ONE != 0 { rank / (rank + 1.0) } else { rank } as f32)
}
