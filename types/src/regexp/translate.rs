//! From PostgreSQL's syntax for regular expressions to that of the `regex` crates.
//!
//! The two look alike and differ in many escapes and classes, so every character is either translated or refused.

use super::Flags;
use crate::{Error, Result};

/// The largest count in `{m,n}`, as in PostgreSQL.
const MAX_REPETITIONS: u32 = 255;

/// What an escape or a character stands for.
enum Atom {
    Character(char),
    /// In the `regex` crates' syntax, which lets one class stand inside another.
    Class(String),
}

struct Translator<'p> {
    rest: &'p str,
    flags: Flags,
    out: String,
    /// Where in `out` each group that is still open starts, and the last one that was closed.
    open_groups: Vec<usize>,
    closed_group: Option<usize>,
    /// For each group that captures, where it starts in `out`.
    captures: Vec<usize>,
    /// How many groups were open before the outermost look-around that is open.
    outside_look: Option<usize>,
    needs_backtracking: bool,
}

fn invalid(fault: &str) -> Error {
    error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: {fault}")
}

fn invalid_escape() -> Error {
    invalid("invalid escape \\ sequence")
}

fn quoted(c: char) -> String {
    if c.is_alphanumeric() { c.to_string() } else { format!("\\x{{{:x}}}", u32::from(c)) }
}

/// The members of a class under the locale C.UTF-8. There only 0 to 9 are digits, and other scripts' digits are letters.
fn named_class(name: &str, ignores_case: bool) -> Result<String> {
    const SPACE: &str = r"[\p{White_Space}--[\x{85}\x{a0}\x{2007}\x{202f}]]";
    Ok(match name {
        "upper" | "lower" if ignores_case => return named_class("alpha", false),
        "alpha" => r"[[\p{Alphabetic}\p{Nd}]--[0-9]]".to_owned(),
        "alnum" => r"[\p{Alphabetic}\p{Nd}]".to_owned(),
        "word" => r"[\p{Alphabetic}\p{Nd}_]".to_owned(),
        "upper" => r"[\p{Uppercase}\p{Lt}]".to_owned(),
        "lower" => r"[\p{Lowercase}\x{1c5}\x{1c8}\x{1cb}\x{1f2}]".to_owned(),
        "space" => SPACE.to_owned(),
        "cntrl" => r"\p{Cc}".to_owned(),
        "print" => r"[^\p{Cc}\p{Cn}\x{2028}\x{2029}]".to_owned(),
        "graph" => format!(r"[^\p{{Cc}}\p{{Cn}}{SPACE}]"),
        "punct" => format!(r"[^\p{{Cc}}\p{{Cn}}\p{{Alphabetic}}\p{{Nd}}{SPACE}]"),
        "digit" | "xdigit" | "blank" | "ascii" => format!("[[:{name}:]]"),
        _ => return Err(invalid("invalid character class")),
    })
}

/// With whether it has a back-reference or a look-around.
pub(super) fn translate(pattern: &str, flags: Flags) -> Result<(String, bool)> {
    let mut translator = Translator {
        rest: pattern,
        flags,
        out: String::new(),
        open_groups: Vec::new(),
        closed_group: None,
        captures: Vec::new(),
        outside_look: None,
        needs_backtracking: false,
    };
    let mut can_repeat = false;
    while let Some(c) = translator.next_significant() {
        can_repeat = translator.piece(c, can_repeat)?;
    }
    Ok((translator.out, translator.needs_backtracking))
}

impl Translator<'_> {
    fn next(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let next = chars.next();
        self.rest = chars.as_str();
        next
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn skip_past(&mut self, end: char) {
        self.rest = self.rest.split_once(end).map_or("", |(_, rest)| rest);
    }

    /// Passes over comments, and over white space if the pattern is expanded.
    fn next_significant(&mut self) -> Option<char> {
        loop {
            match self.next()? {
                '(' if self.eat("?#") => self.skip_past(')'),
                '#' if self.flags.is_expanded => self.skip_past('\n'),
                c if c.is_whitespace() && self.flags.is_expanded => {}
                c => return Some(c),
            }
        }
    }

    /// Translates what starts with `c`. Returns whether a quantifier may follow it.
    fn piece(&mut self, c: char, can_repeat: bool) -> Result<bool> {
        if matches!(c, '*' | '+' | '?') || c == '{' && self.rest.starts_with(|c: char| c.is_ascii_digit()) {
            if !can_repeat {
                return Err(invalid("quantifier operand invalid"));
            }
            return self.quantifier(c).map(|()| false);
        }
        let (text, is_atom) = match c {
            '(' if let Some(kind) = ["?=", "?!", "?<=", "?<!"].into_iter().find(|kind| self.eat(kind)) => {
                self.outside_look.get_or_insert(self.open_groups.len());
                self.needs_backtracking = true;
                (format!("({kind}"), false)
            }
            // Within a look-around, no group captures.
            '(' if self.eat("?:") || self.outside_look.is_some() => ("(?:".to_owned(), false),
            '(' => {
                self.captures.push(self.out.len());
                (c.to_string(), false)
            }
            ')' if self.outside_look.take_if(|outside| *outside + 1 == self.open_groups.len()).is_some() => {
                (c.to_string(), false)
            }
            '|' | '^' | '$' => (c.to_string(), false),
            '\\' if let Some(number) = self.back_reference()? => (format!("(?:\\{number})"), true),
            ')' | '.' => (c.to_string(), true),
            '[' if self.eat("[:<:]]") => (r"\b{start}".to_owned(), false),
            '[' if self.eat("[:>:]]") => (r"\b{end}".to_owned(), false),
            '[' => (self.bracket()?, true),
            '\\' if let Some(anchor) = self.anchor() => (anchor.to_owned(), false),
            '\\' => match self.escape()? {
                Atom::Character(c) => (quoted(c), true),
                Atom::Class(class) => (class, true),
            },
            _ => (quoted(c), true),
        };
        self.closed_group = if c == ')' { self.open_groups.pop() } else { None };
        self.open_groups.extend((c == '(').then_some(self.out.len()));
        self.out += &text;
        Ok(is_atom)
    }

    fn quantifier(&mut self, first: char) -> Result<()> {
        // `(?:…){1,1}?` is how PostgreSQL says that all of a group prefers the shortest match.
        if let Some(start) = self.closed_group.filter(|start| self.out[*start..].starts_with("(?:"))
            && first == '{'
            && self.rest.starts_with("1,1}?")
        {
            self.out.insert(start + "(?".len(), 'U');
        }
        self.out.push(first);
        if first == '{' {
            let (bounds, rest) = self.rest.split_once('}').ok_or_else(|| invalid("braces {} not balanced"))?;
            let is_count = |count: &str| count.parse().is_ok_and(|count: u32| count <= MAX_REPETITIONS);
            let (least, most) = bounds.split_once(',').unwrap_or((bounds, ""));
            if !is_count(least) || !most.is_empty() && !is_count(most) {
                return Err(invalid("invalid repetition count(s)"));
            }
            self.out.extend([bounds, "}"]);
            self.rest = rest;
        }
        if self.eat("?") {
            self.out.push('?');
        }
        Ok(())
    }

    /// An escape that matches a place and no character.
    fn anchor(&mut self) -> Option<&'static str> {
        let anchors = [("A", r"\A"), ("Z", r"\z"), ("m", r"\b{start}"), ("M", r"\b{end}"), ("y", r"\b"), ("Y", r"\B")];
        anchors.into_iter().find(|(letter, _)| self.eat(letter)).map(|(_, anchor)| anchor)
    }

    /// After a backslash. Several digits that name no group are a character in octal.
    fn back_reference(&mut self) -> Result<Option<usize>> {
        let rest = self.rest.trim_start_matches(|c: char| c.is_ascii_digit());
        let digits = &self.rest[..self.rest.len() - rest.len()];
        let number =
            digits.parse().ok().filter(|number| !digits.starts_with('0') && *number <= self.captures.len().max(9));
        let Some(number) = number else { return Ok(None) };
        if self.outside_look.is_some()
            || self.captures.get(number - 1).is_none_or(|start| self.open_groups.contains(start))
        {
            return Err(invalid("invalid backreference number"));
        }
        (self.rest, self.needs_backtracking) = (rest, true);
        Ok(Some(number))
    }

    /// What follows a backslash.
    fn escape(&mut self) -> Result<Atom> {
        let class = |name: &str, negation: &str| Ok(Atom::Class(format!("[{negation}{}]", named_class(name, false)?)));
        let negation = |letter: char| if letter.is_ascii_uppercase() { "^" } else { "" };
        Ok(Atom::Character(match self.next().ok_or_else(invalid_escape)? {
            c @ ('d' | 'D') => return class("digit", negation(c)),
            c @ ('s' | 'S') => return class("space", negation(c)),
            c @ ('w' | 'W') => return class("word", negation(c)),
            'a' => '\x07',
            'b' => '\x08',
            'B' => '\\',
            'e' => '\x1b',
            'f' => '\x0c',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'v' => '\x0b',
            'c' => char::from(self.next().ok_or_else(invalid_escape)? as u8 & 0x1f),
            'u' => self.code_point(16, 4, 4)?,
            'U' => self.code_point(16, 8, 8)?,
            'x' => self.code_point(16, 1, usize::MAX)?,
            '0' => self.code_point(8, 0, 2)?,
            first @ '1'..='3' if self.rest.starts_with(|c: char| c.is_digit(8)) => {
                let (before, rest) = (self.rest.len(), u32::from(self.code_point(8, 1, 2)?));
                char::from((first as u8 - b'0') << (3 * (before - self.rest.len())) | rest as u8)
            }
            '1'..='9' => return Err(invalid_escape()),
            c if c.is_ascii_alphabetic() => return Err(invalid_escape()),
            c => c,
        }))
    }

    fn code_point(&mut self, radix: u32, least_digits: usize, most_digits: usize) -> Result<char> {
        let count = self.rest.chars().take(most_digits).take_while(|c| c.is_digit(radix)).count();
        let digits;
        (digits, self.rest) = self.rest.split_at(count);
        let code = if digits.is_empty() { Some(0) } else { u32::from_str_radix(digits, radix).ok() };
        code.filter(|_| count >= least_digits).and_then(char::from_u32).ok_or_else(invalid_escape)
    }

    /// What follows a `[`.
    fn bracket(&mut self) -> Result<String> {
        let mut class = match self.eat("^") {
            true if self.flags.dot_stops_at_newline => r"[^\n",
            true => "[^",
            false => "[",
        }
        .to_owned();
        loop {
            let first = self.member()?;
            let is_range = !self.rest.starts_with("-]") && self.eat("-");
            match (first, is_range.then(|| self.member()).transpose()?) {
                (Atom::Character(c), None) => class += &quoted(c),
                (Atom::Class(inner), None) => class += &inner,
                (Atom::Character(low), Some(Atom::Character(high))) if low <= high => {
                    class += &format!("{}-{}", quoted(low), quoted(high));
                }
                _ => return Err(invalid("invalid character range")),
            }
            if self.eat("]") {
                return Ok(class + "]");
            } else if is_range && self.rest.starts_with('-') && !self.rest.starts_with("-]") {
                return Err(invalid("invalid character range"));
            }
        }
    }

    fn member(&mut self) -> Result<Atom> {
        let unbalanced = || invalid("brackets [] not balanced");
        match self.next().ok_or_else(unbalanced)? {
            '\\' => self.escape(),
            '[' if let Some(kind) = [":", ".", "="].into_iter().find(|kind| self.eat(kind)) => {
                let name;
                (name, self.rest) = self.rest.split_once(&format!("{kind}]")).ok_or_else(unbalanced)?;
                if kind == ":" {
                    return named_class(name, self.flags.ignores_case).map(Atom::Class);
                }
                name.parse().map(Atom::Character).map_err(|_| Error::unsupported("a named collating element"))
            }
            c => Ok(Atom::Character(c)),
        }
    }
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
        [before] => format!("^(?:{before}){{1,1}}?({part}){{1,1}}$"),
        [before, wanted] => format!("^(?:{before}){{1,1}}?({wanted}){{1,1}}(?:{part})$"),
        _ => bail!(
            INVALID_USE_OF_ESCAPE_CHARACTER,
            "SQL regular expression may not contain more than two escape-double-quote separators"
        ),
    })
}
