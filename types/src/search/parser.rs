//! Splitting text into tokens, as PostgreSQL's default parser does.
//!
//! Each `fn` that takes a place in the text returns where its form ends, if the form starts there.

use std::collections::VecDeque;

use super::MAX_LEXEME_BYTES;
use crate::interrupt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    AsciiWord = 1,
    Word,
    NumWord,
    Email,
    Url,
    Host,
    Scientific,
    Version,
    NumPart,
    Part,
    AsciiPart,
    Blank,
    Tag,
    Protocol,
    NumCompound,
    AsciiCompound,
    Compound,
    UrlPath,
    File,
    Decimal,
    Signed,
    Unsigned,
    Entity,
}

/// The alias and the description of each kind, from number 1.
pub const TOKEN_TYPES: [(&str, &str); 23] = [
    ("asciiword", "Word, all ASCII"),
    ("word", "Word, all letters"),
    ("numword", "Word, letters and digits"),
    ("email", "Email address"),
    ("url", "URL"),
    ("host", "Host"),
    ("sfloat", "Scientific notation"),
    ("version", "Version number"),
    ("hword_numpart", "Hyphenated word part, letters and digits"),
    ("hword_part", "Hyphenated word part, all letters"),
    ("hword_asciipart", "Hyphenated word part, all ASCII"),
    ("blank", "Space symbols"),
    ("tag", "XML tag"),
    ("protocol", "Protocol head"),
    ("numhword", "Hyphenated word, letters and digits"),
    ("asciihword", "Hyphenated word, all ASCII"),
    ("hword", "Hyphenated word, all letters"),
    ("url_path", "URL path"),
    ("file", "File or path name"),
    ("float", "Decimal notation"),
    ("int", "Signed integer"),
    ("uint", "Unsigned integer"),
    ("entity", "XML entity"),
];

impl Kind {
    /// Whether its parts follow it, as tokens of their own.
    pub fn is_whole(self) -> bool {
        matches!(self, Kind::Url | Kind::NumCompound | Kind::AsciiCompound | Kind::Compound)
    }
}

/// They end early if the statement is interrupted.
pub fn tokens(text: &str) -> impl Iterator<Item = (Kind, &str)> {
    let mut parser = Parser { rest: text, parts: VecDeque::new(), is_in_script: false };
    std::iter::from_fn(move || parser.parts.pop_front().or_else(|| parser.next()))
}

struct Parser<'t> {
    rest: &'t str,
    /// Those of the last token.
    parts: VecDeque<(Kind, &'t str)>,
    /// Within `<script>` or `<style>`, whose text holds no words.
    is_in_script: bool,
}

impl<'t> Parser<'t> {
    fn next(&mut self) -> Option<(Kind, &'t str)> {
        let first = self.rest.chars().next().filter(|_| interrupt::poll().is_ok())?;
        let text = Text(self.rest);
        let found = match first {
            '<' => text.tag().map(|end| (Kind::Tag, end)),
            _ if self.is_in_script => None,
            '0'..='9' => Some(text.unsigned()),
            _ if is_letter(first) => Some(text.word()),
            '-' | '+' => text.signed(),
            '&' => text.entity().map(|end| (Kind::Entity, end)),
            '/' | '~' | '.' => text.file(0).map(|end| (Kind::File, end)),
            _ => None,
        };
        let is_blank =
            |next: char| next != '<' && (self.is_in_script || !next.is_alphanumeric() && !"-+&/".contains(next));
        let (kind, end) = found.unwrap_or_else(|| (Kind::Blank, text.past(first.len_utf8(), is_blank)));
        let token;
        (token, self.rest) = self.rest.split_at(end);
        self.follow(kind, token);
        Some((kind, token))
    }

    fn follow(&mut self, kind: Kind, token: &'t str) {
        if kind == Kind::Tag {
            let name = token[1..].split([' ', '\t', '\n', '\r', '>']).next().unwrap_or_default().to_ascii_lowercase();
            if matches!(name.trim_start_matches('/'), "script" | "style") {
                self.is_in_script = !name.starts_with('/');
            }
        } else if kind == Kind::Url {
            let (host, path) = token.split_at(token.find('/').unwrap_or(0));
            self.parts.extend([(Kind::Host, host), (Kind::UrlPath, path)]);
        } else if kind.is_whole() {
            for part in token.split('-') {
                self.parts.extend([
                    (by_letters(part, [Kind::AsciiPart, Kind::Part, Kind::NumPart]), part),
                    (Kind::Blank, "-"),
                ]);
            }
            self.parts.pop_back();
            // A hyphen after the last part is no sign.
            if self.rest.starts_with('-') && self.rest[1..].starts_with(char::is_alphanumeric) {
                self.parts.push_back((Kind::Blank, "-"));
                self.rest = &self.rest[1..];
            }
        }
    }
}

fn is_letter(letter: char) -> bool {
    letter.is_alphanumeric() && !letter.is_ascii_digit()
}

/// A combining mark goes on with a word, but starts none.
fn is_in_word(letter: char) -> bool {
    letter.is_alphanumeric() || !letter.is_ascii() && crate::unaccent::is_mark(letter)
}

/// The kinds are for a word of ASCII letters, of any letters, and with digits.
fn by_letters(word: &str, [ascii, letters, mixed]: [Kind; 3]) -> Kind {
    match word.bytes().any(|byte| byte.is_ascii_digit()) {
        true => mixed,
        false if word.is_ascii() => ascii,
        false => letters,
    }
}

/// From the start of a token on.
#[derive(Clone, Copy)]
struct Text<'t>(&'t str);

impl Text<'_> {
    fn byte(self, at: usize) -> u8 {
        self.0.as_bytes().get(at).copied().unwrap_or(0)
    }

    fn past(self, at: usize, accepts: impl Fn(char) -> bool) -> usize {
        self.0[at..].find(|letter| !accepts(letter)).map_or(self.0.len(), |length| at + length)
    }

    fn digits(self, at: usize) -> Option<usize> {
        self.byte(at).is_ascii_digit().then(|| self.past(at, |letter| letter.is_ascii_digit()))
    }

    fn after(self, at: usize, symbols: &[u8]) -> Option<usize> {
        symbols.contains(&self.byte(at)).then_some(at + 1)
    }

    fn word(self) -> (Kind, usize) {
        let end = self.past(0, is_in_word);
        let kind = by_letters(&self.0[..end], [Kind::AsciiWord, Kind::Word, Kind::NumWord]);
        let longer = match self.byte(end) {
            _ if let Some(address) = self.address() => Some(address),
            b':' if kind == Kind::AsciiWord && self.0[end..].starts_with("://") => Some((Kind::Protocol, end + 3)),
            b'@' if kind == Kind::NumWord => self.email(end),
            b'.' if kind != Kind::Word => {
                self.file_name(end + 1).map(|name| (Kind::File, self.file(name).unwrap_or(name)))
            }
            b'/' if kind != Kind::Word => self.file(end).map(|end| (Kind::File, end)),
            b'-' => self.compound(end),
            _ => None,
        };
        longer.unwrap_or((kind, end))
    }

    fn compound(self, first_end: usize) -> Option<(Kind, usize)> {
        let mut end = first_end;
        while self.byte(end) == b'-' && self.0[self.digits(end + 1).unwrap_or(end + 1)..].starts_with(is_letter) {
            end = self.past(end + 1, is_in_word);
        }
        (end > first_end)
            .then(|| (by_letters(&self.0[..end], [Kind::AsciiCompound, Kind::Compound, Kind::NumCompound]), end))
    }

    fn unsigned(self) -> (Kind, usize) {
        let end = self.digits(0).unwrap_or(0);
        let longer = self.exponent(end).map(|end| (Kind::Scientific, end)).or_else(|| self.address());
        longer.unwrap_or_else(|| match self.file(end).filter(|_| self.byte(end) == b'/') {
            _ if self.0[end..].starts_with(is_letter) => self.word(),
            Some(end) => (Kind::File, end),
            None => self.fraction(end).unwrap_or((Kind::Unsigned, end)),
        })
    }

    fn signed(self) -> Option<(Kind, usize)> {
        let end = self.digits(1)?;
        match self.fraction(end).or_else(|| Some((Kind::Scientific, self.exponent(end)?))) {
            Some((Kind::Version, _)) => Some((Kind::Blank, 1)),
            longer => longer.or(Some((Kind::Signed, end))),
        }
    }

    fn fraction(self, at: usize) -> Option<(Kind, usize)> {
        let group = |at: &usize| self.digits(self.after(*at, b".")?);
        let end = group(&at)?;
        let version = std::iter::successors(group(&end), group).last().map(|end| (Kind::Version, end));
        version.or_else(|| Some((Kind::Scientific, self.exponent(end)?))).or(Some((Kind::Decimal, end)))
    }

    fn exponent(self, at: usize) -> Option<usize> {
        let at = self.after(at, b"eE")?;
        self.digits(self.after(at, b"+-").unwrap_or(at))
    }

    /// Where the labels of a host's name end, and where the last that can end a name does.
    fn labels(self, mut at: usize) -> (usize, Option<usize>) {
        let (start, mut host) = (at, None);
        loop {
            let end = self.past(at, |letter| letter.is_ascii_alphanumeric());
            if at > start
                && self.byte(at - 1) == b'.'
                && end - at > 1
                && !self.0[at..end].contains(|c: char| c.is_ascii_digit())
            {
                host = Some(end);
            }
            let goes_on = end > at && b".-_".contains(&self.byte(end)) && self.byte(end + 1).is_ascii_alphanumeric();
            if !goes_on || end - start > MAX_LEXEME_BYTES {
                return (end, host);
            }
            at = end + 1;
        }
    }

    fn with_port(self, host: usize) -> usize {
        self.after(host, b":").and_then(|at| self.digits(at)).unwrap_or(host)
    }

    fn email(self, at: usize) -> Option<(Kind, usize)> {
        Some((Kind::Email, self.with_port(self.labels(self.after(at, b"@")?).1?)))
    }

    /// An email address, a host or a URL.
    fn address(self) -> Option<(Kind, usize)> {
        let (end, host) = self.labels(0);
        self.email(end).or_else(|| {
            let host = self.with_port(host?);
            let path =
                self.after(host, b"/").map(|at| self.past(at, |c| c.is_ascii_graphic() && !"\"<>\\^`{|}".contains(c)));
            Some(path.filter(|end| *end > host + 1).map_or((Kind::Host, host), |end| (Kind::Url, end)))
        })
    }

    /// Names that dots join.
    fn file_name(self, at: usize) -> Option<usize> {
        let name = |at: usize| {
            let is_start = self.byte(at).is_ascii_alphanumeric() || self.byte(at) == b'_';
            is_start.then(|| self.past(at, |letter| letter.is_ascii_alphanumeric() || "_-".contains(letter)))
        };
        std::iter::successors(name(at), |end| name(self.after(*end, b".")?)).last()
    }

    /// The steps of a path, each after a slash but for the first of a token.
    fn file(self, mut at: usize) -> Option<usize> {
        let mut end = None;
        while let Some(start) = self.after(at, b"/").or((at == 0).then_some(0)) {
            let unmarked = self.after(start, if start > 0 { b"~." } else { b"~" }).unwrap_or(start);
            if let Some(name) = self.file_name(unmarked) {
                (at, end) = (name, Some(name));
            } else if self.0[start..].starts_with("..")
                && matches!(self.byte(start + 2), 0 | b'/' | b' ' | b'\t'..=b'\r')
            {
                (at, end) = (start + 2, Some(start + 2));
            } else if let Some(mark) = self.after(start, b"~.").filter(|mark| *mark < MAX_LEXEME_BYTES) {
                at = mark;
            } else {
                break;
            }
        }
        end
    }

    fn entity(self) -> Option<usize> {
        let end = match (self.byte(1), self.byte(2)) {
            (b'#', b'x' | b'X') => Some(self.past(3, |letter| letter.is_ascii_hexdigit())).filter(|end| *end > 3),
            (b'#', _) => self.digits(2),
            _ => self.xml_name(1),
        };
        self.after(end?, b";")
    }

    fn xml_name(self, at: usize) -> Option<usize> {
        let is_start = self.byte(at).is_ascii_alphabetic() || b":_".contains(&self.byte(at));
        is_start.then(|| self.past(at, |letter| letter.is_alphanumeric() || ":_.-".contains(letter)))
    }

    fn tag(self) -> Option<usize> {
        let mut at = match (self.byte(1), self.byte(2)) {
            _ if let Some(comment) = self.0.strip_prefix("<!--") => {
                return comment.find("-->").map(|length| length + 7);
            }
            (b'!', b'D' | b'd') | (b'?', b'x') => 3,
            (first, _) => match self.xml_name(1 + usize::from(first == b'/'))? {
                end if self.byte(end) == b'/' => return self.after(end + 1, b">"),
                end => Some(end).filter(|end| self.byte(*end) == b'>' || self.byte(*end).is_ascii_whitespace())?,
            },
        };
        loop {
            at = match self.byte(at) {
                b'>' => return Some(at + 1),
                quote @ (b'"' | b'\'') => {
                    let step =
                        |at: &usize| (self.byte(*at) != 0).then(|| at + 1 + usize::from(self.byte(*at) == b'\\'));
                    std::iter::successors(Some(at + 1), step).find(|at| self.byte(*at) == quote)? + 1
                }
                byte if byte.is_ascii_alphanumeric()
                    || byte.is_ascii_whitespace()
                    || b"=-_#/:.&?%~".contains(&byte) =>
                {
                    at + 1
                }
                _ => return None,
            };
        }
    }
}
