//! PostgreSQL's regular expressions, translated for the `regex` family of crates.
//!
//! Those match in linear time, so no pattern can stall a query. The price: back-references and look-around are
//! refused. A match starts and ends where PostgreSQL's does, but where its groups could divide it in several ways the
//! first alternative wins, and not the longest.

use std::cell::{OnceCell, RefCell};
use std::iter::Peekable;
use std::ops::Range;
use std::rc::Rc;
use std::str::Chars;

use regex_automata::util::captures::Captures;
use regex_automata::util::syntax;
use regex_automata::{Anchored, Input, MatchKind, meta};
use regex_syntax::ast::{self, Ast};

use crate::{Error, Result};

const CACHED_PATTERNS: usize = 32;

thread_local! {
    /// A query applies a few patterns to many rows. The newest is last.
    static CACHE: RefCell<Vec<(String, Flags, Rc<Regex>)>> = const { RefCell::new(Vec::new()) };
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
        let mut flags = Flags::default();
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

pub fn compile(pattern: &str, flags: Flags) -> Result<Rc<Regex>> {
    CACHE.with_borrow_mut(|cache| {
        if let Some((.., regex)) = cache.iter().rfind(|entry| entry.0 == pattern && entry.1 == flags) {
            return Ok(regex.clone());
        }
        let regex = Rc::new(build(pattern, flags)?);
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
    every: OnceCell<Option<meta::Regex>>,
    translated: String,
    syntax: syntax::Config,
    prefers_shortest: bool,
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

    /// The matches that start at byte `from` or later, one after another.
    pub fn matches<'t>(&self, text: &'t str, mut from: usize) -> impl Iterator<Item = Match<'t>> {
        std::iter::from_fn(move || {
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

fn build(pattern: &str, flags: Flags) -> Result<Regex> {
    let translated = match pattern.strip_prefix("***=") {
        _ if flags.is_literal => regex_syntax::escape(pattern),
        Some(literal) => regex_syntax::escape(literal),
        None => translate(&pattern.replace("[[:<:]]", r"\m").replace("[[:>:]]", r"\M"))?,
    };
    let syntax = syntax::Config::new()
        .case_insensitive(flags.ignores_case)
        .ignore_whitespace(flags.is_expanded)
        .multi_line(flags.anchors_match_lines)
        .dot_matches_new_line(!flags.dot_stops_at_newline);
    let first = meta::Builder::new().syntax(syntax).build(&translated).map_err(|error| {
        // The last line names the fault; those before it quote the translated pattern.
        let report = error.syntax_error().map_or("it is too complex".to_owned(), ToString::to_string);
        let fault = report.lines().last().unwrap_or_default().trim_start_matches("error: ");
        if fault.contains("look-around") || fault.contains("backreferences") {
            return Error::unsupported("look-around or a back-reference in a regular expression");
        }
        error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: {fault}")
    })?;
    let prefers_shortest = ast::parse::ParserBuilder::new()
        .ignore_whitespace(flags.is_expanded)
        .build()
        .parse(&translated)
        .is_ok_and(|tree| is_greedy(&tree) == Some(false));
    Ok(Regex { first, every: OnceCell::new(), translated, syntax, prefers_shortest })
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

fn translate(pattern: &str) -> Result<String> {
    let (mut out, mut chars) = (String::new(), pattern.chars().peekable());
    while let Some(c) = chars.next() {
        match c {
            '\\' => escape(chars.next(), &mut out)?,
            '[' => bracket(&mut chars, &mut out)?,
            '{' if !chars.peek().is_some_and(char::is_ascii_digit) => out += "\\{",
            _ => out.push(c),
        }
    }
    Ok(out)
}

fn escape(escaped: Option<char>, out: &mut String) -> Result<()> {
    match escaped {
        Some('m') => *out += r"\b{start}",
        Some('M') => *out += r"\b{end}",
        Some('y') => *out += r"\b",
        Some('Y') => *out += r"\B",
        Some('Z') => *out += r"\z",
        Some('b') => *out += r"\x08",
        Some('B') => *out += r"\\",
        Some('e') => *out += r"\x1b",
        Some(c) if c.is_ascii_alphanumeric() => out.extend(['\\', c]),
        Some(c) => *out += &format!("\\x{{{:x}}}", u32::from(c)),
        None => bail!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: invalid escape \\ sequence"),
    }
    Ok(())
}

/// Copies a bracket expression, in which the `regex` crate would read `[`, `&&` and `~~` as set operations.
fn bracket(chars: &mut Peekable<Chars>, out: &mut String) -> Result<()> {
    out.extend(['['].into_iter().chain(chars.next_if_eq(&'^')));
    if chars.next_if_eq(&']').is_some() {
        *out += "\\]";
    }
    while let Some(c) = chars.next() {
        match c {
            ']' => {
                out.push(c);
                return Ok(());
            }
            '[' if chars.next_if_eq(&':').is_some() => {
                match chars.by_ref().take_while(|&c| c != ']').collect::<String>().as_str() {
                    "alpha:" => *out += r"\p{Alphabetic}",
                    "alnum:" => *out += r"\p{Alphabetic}0-9",
                    "upper:" => *out += r"\p{Uppercase}",
                    "lower:" => *out += r"\p{Lowercase}",
                    class => *out += &format!("[:{class}]"),
                }
            }
            '\\' => escape(chars.next(), out)?,
            '[' | '&' | '~' | ' ' | '#' => escape(Some(c), out)?,
            _ => out.push(c),
        }
    }
    bail!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: brackets [] not balanced")
}

/// The regular expression for a `SIMILAR TO` pattern. Two escaped double quotes mark the part that `substring` returns.
pub fn from_similar(pattern: &str, escape: Option<char>) -> Result<String> {
    let (mut parts, mut part, mut chars, mut in_bracket) = (Vec::new(), String::new(), pattern.chars(), false);
    while let Some(c) = chars.next() {
        match c {
            _ if Some(c) == escape => match chars.next() {
                Some('"') if !in_bracket => parts.push(std::mem::take(&mut part)),
                next => part.extend(next.into_iter().flat_map(|next| ['\\', next])),
            },
            '\\' => part += "\\\\",
            _ if in_bracket || c == '[' => {
                in_bracket = c != ']';
                part.push(c);
            }
            '%' => part += ".*",
            '_' => part.push('.'),
            '(' => part += "(?:",
            '.' | '^' | '$' => part.extend(['\\', c]),
            _ => part.push(c),
        }
    }
    Ok(match &parts[..] {
        [] => format!("^(?:{part})$"),
        [before] => format!("^(?U:{before})({part})$"),
        [before, wanted] => format!("^(?U:{before})({wanted})(?:{part})$"),
        _ => bail!(
            INVALID_USE_OF_ESCAPE_CHARACTER,
            "SQL regular expression may not contain more than two escape-double-quote separators"
        ),
    })
}
