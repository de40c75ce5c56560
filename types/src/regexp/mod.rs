//! PostgreSQL's regular expressions, translated for the `regex` family of crates.
//!
//! Those match in linear time, so no pattern can stall a query. The price: back-references and look-around are
//! refused. A match starts and ends where PostgreSQL's does, but where its groups could divide it in several ways the
//! first alternative wins, and not the longest.

mod translate;

use std::cell::RefCell;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use regex_automata::util::captures::Captures;
use regex_automata::util::syntax;
use regex_automata::{Anchored, Input, MatchKind, meta};
use regex_syntax::ast::{self, Ast};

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

pub struct Regex {
    /// Finds where a match starts. Of the ends that it could have, it takes the first that it comes to.
    first: meta::Regex,
    /// Anchored at that start, it sees every end. A mere test never needs it.
    every: OnceLock<Option<meta::Regex>>,
    translated: String,
    syntax: syntax::Config,
    prefers_shortest: bool,
    size_bytes: usize,
}

pub struct Match<'t> {
    text: &'t str,
    captures: Captures,
    pub range: Range<usize>,
}

impl<'t> Match<'t> {
    /// Group 0 is the whole match.
    pub fn group_range(&self, number: usize) -> Option<Range<usize>> {
        self.captures.get_group(number).map(|span| span.range())
    }

    pub fn group(&self, number: usize) -> Option<&'t str> {
        self.group_range(number).map(|range| &self.text[range])
    }

    pub fn groups(&self) -> usize {
        self.captures.group_len() - 1
    }
}

impl Regex {
    pub fn is_match(&self, text: &str) -> bool {
        self.first.is_match(text)
    }

    /// Whether searching the text might take so long that it should not hold up an interrupt.
    pub fn may_be_slow_on(&self, text: &str) -> bool {
        text.len().saturating_mul(self.size_bytes) > LONG_SEARCH_STEPS
    }

    /// The matches that start at byte `from` or later, one after another. They end early if the statement is interrupted.
    pub fn matches<'t>(&self, text: &'t str, mut from: usize) -> impl Iterator<Item = Match<'t>> {
        std::iter::from_fn(move || {
            interrupt::poll().ok()?;
            let found = self.find(text, from)?;
            let step = || text[found.range.end..].chars().next().map_or(1, char::len_utf8);
            from = found.range.end + if found.range.is_empty() { step() } else { 0 };
            Some(found)
        })
    }

    fn find<'t>(&self, text: &'t str, from: usize) -> Option<Match<'t>> {
        let input = |start| Input::new(text).range(start..);
        let mut range = self.first.search(&(from <= text.len()).then(|| input(from))?)?.range();
        let anchored = input(range.start).anchored(Anchored::Yes);
        let every = self.every.get_or_init(|| {
            let config = meta::Config::new().match_kind(MatchKind::All);
            meta::Builder::new().configure(config).syntax(self.syntax).build(&self.translated).ok()
        });
        let mut finder = &self.first;
        if let Some(every) = every
            && let Some(end) = every.search_half(&anchored.clone().earliest(self.prefers_shortest))
            && end.offset() != range.end
        {
            (finder, range.end) = (every, end.offset());
        }
        let mut captures = finder.create_captures();
        finder.search_captures(&anchored.range(range.clone()), &mut captures);
        Some(Match { text, captures, range })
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
    let translated = if flags.is_literal { regex_syntax::escape(pattern) } else { translate(pattern, flags)? };
    let syntax = syntax::Config::new()
        .case_insensitive(flags.ignores_case)
        .multi_line(flags.anchors_match_lines)
        .dot_matches_new_line(!flags.dot_stops_at_newline);
    let first = meta::Builder::new().syntax(syntax).build(&translated).map_err(|error| {
        // The last line names the fault; those before it quote the translated pattern.
        let report = error.syntax_error().map_or("it is too complex".to_owned(), ToString::to_string);
        let fault = report.lines().last().unwrap_or_default().trim_start_matches("error: ");
        error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: {fault}")
    })?;
    let prefers_shortest =
        ast::parse::Parser::new().parse(&translated).is_ok_and(|tree| is_greedy(&tree) == Some(false));
    Ok(Regex { size_bytes: first.memory_usage(), first, every: OnceLock::new(), translated, syntax, prefers_shortest })
}

/// The first part that could be longer or shorter decides for the whole pattern. Alternatives are always greedy.
fn is_greedy(tree: &Ast) -> Option<bool> {
    match tree {
        Ast::Alternation(_) => Some(true),
        Ast::Concat(parts) => parts.asts.iter().find_map(is_greedy),
        Ast::Group(group) => is_greedy(&group.ast),
        Ast::Repetition(repetition) => match repetition.op.kind {
            ast::RepetitionKind::Range(ast::RepetitionRange::Exactly(_)) => is_greedy(&repetition.ast),
            _ => Some(repetition.greedy),
        },
        _ => None,
    }
}
