//! PostgreSQL's regular expressions, translated for the `regex` family of crates.
//!
//! Those match in linear time. A pattern with a back-reference or a look-around is matched by backtracking instead, for
//! a bounded number of steps. A match starts and ends where PostgreSQL's does, but where its groups could divide it in
//! several ways the first alternative wins, and not the longest.

mod backtracking;
mod linear;
mod translate;

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use self::backtracking::Backtracking;
use self::linear::Linear;
pub use self::translate::from_similar;
use self::translate::translate;
use crate::{Result, interrupt};

const CACHED_PATTERNS: usize = 32;
/// A search takes at worst a step for each byte of text and each byte of automaton. This many take some milliseconds.
const LONG_SEARCH_STEPS: usize = 1 << 28;

thread_local! {
    /// A query applies a few patterns to many rows. The newest is last.
    static CACHE: RefCell<Vec<(String, Flags, Arc<Regex>)>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Flags {
    is_global: bool,
    ignores_case: bool,
    is_expanded: bool,
    is_literal: bool,
    anchors_match_lines: bool,
    dot_stops_at_newline: bool,
}

impl Flags {
    pub fn parse(letters: &str) -> Result<Flags> {
        Flags::default().with(letters)
    }

    fn with(self, letters: &str) -> Result<Flags> {
        let mut flags = self;
        for letter in letters.chars() {
            match letter {
                'g' => flags.is_global = true,
                'q' => flags.is_literal = true,
                'i' | 'c' => flags.ignores_case = letter == 'i',
                'x' | 't' => flags.is_expanded = letter == 'x',
                'n' | 'm' | 'p' | 'w' | 's' => {
                    flags.anchors_match_lines = "nmw".contains(letter);
                    flags.dot_stops_at_newline = "nmp".contains(letter);
                }
                _ => bail!(INVALID_PARAMETER_VALUE, "invalid regular expression option: \"{letter}\""),
            }
        }
        Ok(flags)
    }

    /// The flags of a function that has no use for `g`.
    pub fn single(letters: &str) -> Result<Flags> {
        if letters.contains('g') {
            bail!(INVALID_PARAMETER_VALUE, "this function does not support the \"global\" option");
        }
        Flags::parse(letters)
    }

    pub fn most_matches(self) -> usize {
        if self.is_global { usize::MAX } else { 1 }
    }
}

pub fn compile(pattern: &str, flags: Flags) -> Result<Arc<Regex>> {
    CACHE.with_borrow_mut(|cache| {
        if let Some((.., regex)) = cache.iter().rfind(|entry| entry.0 == pattern && entry.1 == flags) {
            return Ok(regex.clone());
        }
        let regex = Arc::new(build(pattern, flags)?);
        if cache.len() == CACHED_PATTERNS {
            cache.remove(0);
        }
        cache.push((pattern.to_owned(), flags, regex.clone()));
        Ok(regex)
    })
}

pub struct Regex(Engine);

enum Engine {
    Linear(Box<Linear>),
    Backtracking(Box<Backtracking>),
}

/// The whole match, and then each group.
type Groups = Vec<Option<Range<usize>>>;

pub struct Match<'t> {
    text: &'t str,
    groups: Groups,
    pub range: Range<usize>,
}

impl<'t> Match<'t> {
    /// Group 0 is the whole match.
    pub fn group_range(&self, number: usize) -> Option<Range<usize>> {
        self.groups.get(number)?.clone()
    }

    pub fn group(&self, number: usize) -> Option<&'t str> {
        self.group_range(number).map(|range| &self.text[range])
    }

    pub fn groups(&self) -> usize {
        self.groups.len() - 1
    }
}

impl Regex {
    pub fn is_match(&self, text: &str) -> Result<bool> {
        match &self.0 {
            Engine::Linear(regex) => Ok(regex.is_match(text)),
            Engine::Backtracking(regex) => regex.is_match(text),
        }
    }

    /// Whether searching the text might take so long that it should not hold up an interrupt.
    pub fn may_be_slow_on(&self, text: &str) -> bool {
        let steps_per_byte =
            if let Engine::Linear(regex) = &self.0 { regex.size_bytes } else { backtracking::STEPS_PER_BYTE };
        text.len().saturating_mul(steps_per_byte) > LONG_SEARCH_STEPS
    }

    /// The matches that start at byte `from` or later, one after another. An error is the last item.
    pub fn matches<'t>(&self, text: &'t str, mut from: usize) -> impl Iterator<Item = Result<Match<'t>>> {
        std::iter::from_fn(move || {
            let start = Some(std::mem::replace(&mut from, usize::MAX)).filter(|start| *start <= text.len())?;
            let groups = interrupt::poll().and_then(|()| match &self.0 {
                Engine::Linear(regex) => Ok(regex.find(text, start)),
                Engine::Backtracking(regex) => regex.find(text, start),
            });
            Some(groups.transpose()?.map(|groups| {
                let range = groups[0].clone().unwrap_or_default();
                from = range.end
                    + if range.is_empty() { text[range.end..].chars().next().map_or(1, char::len_utf8) } else { 0 };
                Match { text, groups, range }
            }))
        })
    }
}

/// Takes `***=`, `***:` and options such as `(?i)` off the start of a pattern.
fn with_leading_options(pattern: &str, flags: Flags) -> Result<(&str, Flags)> {
    if flags.is_literal {
        return Ok((pattern, flags));
    } else if let Some(literal) = pattern.strip_prefix("***=") {
        return Ok((literal, Flags { is_literal: true, ..flags }));
    }
    let pattern = pattern.strip_prefix("***:").unwrap_or(pattern);
    let options = pattern.strip_prefix("(?").filter(|rest| rest.starts_with(|c: char| c.is_ascii_alphabetic()));
    let Some(options) = options else { return Ok((pattern, flags)) };
    let invalid = || error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: invalid embedded option");
    let (letters, rest) = options.split_once(')').filter(|(letters, _)| !letters.contains('g')).ok_or_else(invalid)?;
    Ok((rest, flags.with(letters).map_err(|_| invalid())?))
}

fn build(pattern: &str, flags: Flags) -> Result<Regex> {
    let (pattern, flags) = with_leading_options(pattern, flags)?;
    Ok(Regex(
        match if flags.is_literal { (regex_syntax::escape(pattern), false) } else { translate(pattern, flags)? } {
            (translated, false) => Engine::Linear(Box::new(Linear::new(translated, flags)?)),
            (translated, true) => Engine::Backtracking(Box::new(Backtracking::new(&translated, flags)?)),
        },
    ))
}
