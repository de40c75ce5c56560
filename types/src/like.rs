//! `LIKE` patterns.
//!
//! A pattern is cut at each `%` into segments of fixed length. The first is anchored at the start and the last at
//! the end; taking the leftmost match of each one between them is always right, so nothing is ever retried.

use memchr::memmem::Finder;

use crate::{Result, interrupt};

/// A compiled pattern whose escape character is the backslash.
#[derive(Clone, Debug)]
pub struct LikePattern {
    segments: Vec<Segment>,
    case_insensitive: bool,
}

/// Literal text in which [`ANY`] stands for `_`.
#[derive(Clone, Debug, Default)]
struct Segment {
    text: String,
    has_wildcard: bool,
    /// For a segment between two `%` that has no wildcard.
    finder: Option<Box<Finder<'static>>>,
}

/// SQL strings cannot hold this character.
const ANY: char = '\0';
/// Text of up to this length is put in lower case without an allocation.
const SHORT_BYTES: usize = 128;

impl Segment {
    fn strip_prefix<'a>(&self, text: &'a str) -> Option<&'a str> {
        let mut rest = text.chars();
        self.text.chars().all(|want| rest.next().is_some_and(|c| want == c || want == ANY)).then_some(rest.as_str())
    }

    fn is_suffix_of(&self, text: &str) -> bool {
        let mut rest = text.chars();
        self.text.chars().rev().all(|want| rest.next_back().is_some_and(|c| want == c || want == ANY))
    }

    /// What follows the leftmost match.
    fn skip_past<'a>(&self, text: &'a str) -> Result<Option<&'a str>> {
        if let Some(finder) = &self.finder {
            return Ok(finder.find(text.as_bytes()).map(|start| &text[start + self.text.len()..]));
        }
        let first = self.text.chars().next().unwrap_or(ANY);
        for (start, _) in text.char_indices().filter(|(_, c)| first == ANY || first == *c) {
            interrupt::poll()?;
            if let Some(rest) = self.strip_prefix(&text[start..]) {
                return Ok(Some(rest));
            }
        }
        Ok(None)
    }
}

/// Lower case one character at a time, as the C library does it, so that lengths do not change.
pub(crate) fn lower_case(c: char) -> char {
    c.to_lowercase().next().unwrap_or(c)
}

impl LikePattern {
    pub fn new(pattern: &str, case_insensitive: bool) -> Result<LikePattern> {
        let (mut segments, mut segment) = (Vec::new(), Segment::default());
        let mut chars = pattern.chars().map(|c| if case_insensitive { lower_case(c) } else { c });
        while let Some(c) = chars.next() {
            match c {
                '%' => segments.push(std::mem::take(&mut segment)),
                '_' => {
                    segment.text.push(ANY);
                    segment.has_wildcard = true;
                }
                '\\' => match chars.next() {
                    Some(escaped) => segment.text.push(escaped),
                    None => bail!(INVALID_ESCAPE_SEQUENCE, "LIKE pattern must not end with escape character"),
                },
                _ => segment.text.push(c),
            }
        }
        for inner in segments.iter_mut().skip(1).filter(|inner| !inner.has_wildcard) {
            inner.finder = Some(Box::new(Finder::new(&inner.text).into_owned()));
        }
        segments.push(segment);
        Ok(LikePattern { segments, case_insensitive })
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &str {
        let first = self.segments.first().filter(|_| !self.case_insensitive);
        first.and_then(|segment| segment.text.split(ANY).next()).unwrap_or_default()
    }

    /// It fails only if the statement is interrupted.
    pub fn matches(&self, text: &str) -> Result<bool> {
        if !self.case_insensitive {
            return self.matches_exactly(text);
        }
        let mut buffer = [0; SHORT_BYTES];
        if let Some(lowered) = buffer.get_mut(..text.len()).filter(|_| text.is_ascii()) {
            lowered.copy_from_slice(text.as_bytes());
            lowered.make_ascii_lowercase();
            return self.matches_exactly(str::from_utf8(lowered).unwrap_or_default());
        }
        self.matches_exactly(&text.chars().map(lower_case).collect::<String>())
    }

    fn matches_exactly(&self, text: &str) -> Result<bool> {
        let [first, middle @ .., last] = self.segments.as_slice() else {
            return Ok(self.segments.iter().all(|segment| segment.strip_prefix(text) == Some("")));
        };
        let mut rest = first.strip_prefix(text);
        for segment in middle {
            let Some(text) = rest else { break };
            rest = segment.skip_past(text)?;
        }
        Ok(rest.is_some_and(|rest| last.is_suffix_of(rest)))
    }
}
