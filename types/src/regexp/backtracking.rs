//! Matching by backtracking, for the patterns that no automaton can match.

use fancy_regex::RegexBuilder;

use super::{Flags, Groups};
use crate::{Error, Result};

/// Of one search. They take some tens of milliseconds.
const MAX_BACKTRACKS: usize = 5_000_000;
/// A guess, by which a search of a long text is kept from holding up an interrupt.
pub const STEPS_PER_BYTE: usize = 1 << 14;

pub struct Backtracking(fancy_regex::Regex);

fn too_complex(error: fancy_regex::Error) -> Error {
    error!(INVALID_REGULAR_EXPRESSION, "regular expression is too complex").with_detail(error.to_string())
}

impl Backtracking {
    pub fn new(translated: &str, flags: Flags) -> Result<Backtracking> {
        let is_greedy = ["*?", "+?", "??", "}?"].iter().all(|lazy| !translated.contains(lazy));
        let mut builder = RegexBuilder::new(translated);
        builder.case_insensitive(flags.ignores_case).multi_line(flags.anchors_match_lines);
        builder.dot_matches_new_line(!flags.dot_stops_at_newline).backtrack_limit(MAX_BACKTRACKS);
        // Without alternatives, a greedy pattern nearly always finds its longest match first, and far sooner.
        let built = builder.leftmost_longest(is_greedy && translated.contains('|')).build();
        built
            .map(Backtracking)
            .map_err(|fault| error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: {fault}"))
    }

    pub fn is_match(&self, text: &str) -> Result<bool> {
        self.0.is_match(text).map_err(too_complex)
    }

    pub fn find(&self, text: &str, from: usize) -> Result<Option<Groups>> {
        let found = self.0.captures_from_pos(text, from).map_err(too_complex)?;
        Ok(found.map(|groups| groups.iter().map(|group| group.map(|group| group.range())).collect()))
    }
}
