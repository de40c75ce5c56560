//! How text is ordered.

use std::borrow::Cow;
use std::cmp::Ordering;

/// A [`Type`](crate::Type) is bound to one. It matters only where the type holds text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Collation {
    /// By the bytes of UTF-8, which is by code point: PostgreSQL's "C".
    #[default]
    Bytewise,
}

impl Collation {
    #[inline]
    pub(crate) fn compare(self, left: &str, right: &str) -> Ordering {
        match self {
            Collation::Bytewise => left.cmp(right),
        }
    }

    /// Bytes that compare as the text does. Hashes and index keys are made of them.
    #[inline]
    pub(crate) fn sort_key(self, text: &str) -> Cow<'_, [u8]> {
        match self {
            Collation::Bytewise => Cow::Borrowed(text.as_bytes()),
        }
    }

    /// Whether text is its own sort key, so that code which knows no collations, such as Arrow's, orders it rightly.
    pub fn is_bytewise(self) -> bool {
        match self {
            Collation::Bytewise => true,
        }
    }
}
