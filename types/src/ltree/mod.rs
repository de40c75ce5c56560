//! `ltree`, a path of labels, and its two kinds of pattern. Each is held as its text.

mod lquery;
mod ltxtquery;

pub(crate) use self::lquery::Lquery;
pub(crate) use self::ltxtquery::Ltxtquery;
use crate::binary::{read_versioned_text, write_versioned_text};
use crate::datatype::operations::{DEFAULT, Operations};
use crate::datatype::order::{NATURAL, Order};
use crate::stored::key;
use crate::{Result, Value};

const MAX_LABELS: usize = 65_535;
/// In characters, as in PostgreSQL 16 and later.
const MAX_LABEL_LENGTH: usize = 1000;

const PATTERN: Operations =
    Operations { parse_binary: read_versioned_text, write_binary: write_versioned_text, order: None, ..DEFAULT };

pub(crate) const LTREE: Operations = Operations {
    parse_text: |text, _, _| path(labels(text)),
    order: Some(&Order {
        compare: |left, right, _| labels_of(left).cmp(labels_of(right)),
        encode_key: |value, _, out| key::string(value.as_str().unwrap_or_default().replace('.', " ").as_bytes(), out),
        ..NATURAL
    }),
    ..PATTERN
};
pub(crate) const LQUERY: Operations =
    Operations { parse_text: |text, _, _| Ok(Lquery::parse(text)?.to_string().into()), ..PATTERN };
pub(crate) const LTXTQUERY: Operations =
    Operations { parse_text: |text, _, _| Ok(Ltxtquery::parse(text)?.to_string().into()), ..PATTERN };

fn labels(text: &str) -> impl Iterator<Item = &str> + Clone {
    text.split('.').skip(text.is_empty().into())
}

pub(crate) fn labels_of(path: &Value) -> impl Iterator<Item = &str> + Clone {
    labels(path.as_str().unwrap_or_default())
}

/// Hyphens are accepted, since the dumps of PostgreSQL 16 and later may hold them.
fn is_in_label(letter: char) -> bool {
    letter.is_alphanumeric() || matches!(letter, '_' | '-')
}

fn check_label(label: &str, kind: &str) -> Result<()> {
    if label.is_empty() || !label.chars().all(is_in_label) {
        bail!(SYNTAX_ERROR, "{kind} syntax error at label \"{label}\"");
    } else if label.chars().count() > MAX_LABEL_LENGTH {
        bail!(NAME_TOO_LONG, "label string is too long");
    }
    Ok(())
}

pub(crate) fn path<'l>(labels: impl Iterator<Item = &'l str>) -> Result<Value> {
    let labels = Vec::from_iter(labels.take(MAX_LABELS + 1));
    if labels.len() > MAX_LABELS {
        bail!(PROGRAM_LIMIT_EXCEEDED, "number of ltree labels exceeds the maximum allowed ({MAX_LABELS})");
    }
    labels.iter().try_for_each(|label| check_label(label, "ltree")).map(|()| labels.join(".").into())
}

/// A label in a pattern, with its modifiers.
struct Word {
    text: String,
    /// `%`: each of its parts between underscores must match one of the label's.
    is_by_parts: bool,
    /// `@`
    ignores_case: bool,
    /// `*`
    is_prefix: bool,
}

impl Word {
    fn parse(written: &str, kind: &str) -> Result<Word> {
        let text = written.trim_end_matches(['%', '@', '*']);
        let [is_by_parts, ignores_case, is_prefix] = ['%', '@', '*'].map(|mark| written.contains(mark));
        check_label(text, kind).map(|()| Word { text: text.to_owned(), is_by_parts, ignores_case, is_prefix })
    }

    fn matches(&self, label: &str) -> bool {
        let [own, label] =
            [&*self.text, label].map(|text| if self.ignores_case { text.to_lowercase() } else { text.to_owned() });
        let fits = |own: &str, label: &str| if self.is_prefix { label.starts_with(own) } else { label == own };
        if !self.is_by_parts {
            return fits(&own, &label);
        }
        own.split('_').filter(|part| !part.is_empty()).all(|own| label.split('_').any(|part| fits(own, part)))
    }
}

impl std::fmt::Display for Word {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let marks = [(self.is_by_parts, '%'), (self.ignores_case, '@'), (self.is_prefix, '*')]
            .into_iter()
            .filter(|mark| mark.0);
        write!(f, "{}{}", self.text, String::from_iter(marks.map(|mark| mark.1)))
    }
}
