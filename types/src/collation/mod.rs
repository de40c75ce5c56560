//! How text is ordered: by its bytes, or by a locale's rules through ICU.

mod locales;

use std::borrow::Cow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use icu_collator::CollatorBorrowed;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::interned::Interner;
use crate::{Base, Result, Type};

/// Names the rules that this build sorts by. Sort keys of two versions cannot be compared.
pub const COLLATOR_VERSION: &str = "icu4x-2.4";

/// A [`Type`] is bound to one. It matters only where the type holds text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Collation(u16);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CollationDefinition {
    pub oid: u32,
    pub name: String,
    /// As it was written.
    pub locale: String,
    /// Whether it was declared with the provider `icu`. Both providers' locales are served by ICU.
    pub is_icu: bool,
    /// Whether only equal bytes are equal text.
    pub is_deterministic: bool,
}

struct Interned {
    definition: CollationDefinition,
    /// None for byte order.
    collator: Option<CollatorBorrowed<'static>>,
}

impl PartialEq for Interned {
    fn eq(&self, other: &Interned) -> bool {
        self.definition == other.definition
    }
}

impl Eq for Interned {}

impl Hash for Interned {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.definition.hash(state);
    }
}

static COLLATIONS: Interner<Interned> = Interner::new();

impl Collation {
    /// The oid of a database's default collation.
    pub const DEFAULT_OID: u32 = 100;
    /// The default of a database that has no locale: by code point, as in "C".
    pub const BYTEWISE: Collation = Collation(0);
    /// That of an expression whose inputs disagree. It cannot be compared.
    pub const INDETERMINATE: Collation = Collation(1);
    const FIRST_INTERNED: u32 = 2;

    pub fn new(definition: CollationDefinition) -> Result<Collation> {
        let collator = locales::collator(&definition.locale)?;
        let bytes = size_of::<Interned>() + definition.name.len() + definition.locale.len();
        let number = COLLATIONS.admit(Interned { definition, collator }, bytes)? + Collation::FIRST_INTERNED;
        u16::try_from(number).map(Collation).map_err(|_| error!(PROGRAM_LIMIT_EXCEEDED, "too many distinct collations"))
    }

    /// The default collation of a database with this locale.
    pub fn for_database(locale: &str, is_icu: bool) -> Result<Collation> {
        let (oid, name, locale) = (Collation::DEFAULT_OID, "default".to_owned(), locale.to_owned());
        let collation = Collation::new(CollationDefinition { oid, name, locale, is_icu, is_deterministic: true })?;
        Ok(if collation.is_bytewise() { Collation::BYTEWISE } else { collation })
    }

    /// Those that every database has, but for its default.
    pub fn built_in() -> &'static [CollationDefinition] {
        &locales::BUILT_IN
    }

    pub fn named(name: &str) -> Option<Result<Collation>> {
        Collation::built_in().iter().find(|known| known.name == name).cloned().map(Collation::new)
    }

    #[inline]
    fn interned(self) -> Option<&'static Interned> {
        u32::from(self.0).checked_sub(Collation::FIRST_INTERNED).map(|number| COLLATIONS.get(number))
    }

    pub fn definition(self) -> Option<&'static CollationDefinition> {
        self.interned().map(|interned| &interned.definition)
    }

    pub fn oid(self) -> u32 {
        self.definition().map_or(Collation::DEFAULT_OID, |definition| definition.oid)
    }

    pub fn name(self) -> &'static str {
        self.definition().map_or("default", |definition| &definition.name)
    }

    /// Whether it is a database's default, which gives way to any other.
    pub fn is_default(self) -> bool {
        self != Collation::INDETERMINATE && self.oid() == Collation::DEFAULT_OID
    }

    /// Whether text is its own sort key, so that code which knows no collations, such as Arrow's, orders it rightly.
    #[inline]
    pub fn is_bytewise(self) -> bool {
        self.interned().is_none_or(|interned| interned.collator.is_none())
    }

    #[inline]
    pub fn is_deterministic(self) -> bool {
        self.interned().is_none_or(|interned| interned.definition.is_deterministic || interned.collator.is_none())
    }

    /// Whether both put all text in the same order.
    pub fn orders_like(self, other: Collation) -> bool {
        self == other || self.is_bytewise() && other.is_bytewise()
    }

    /// Whether both find the same texts equal.
    pub fn equates_like(self, other: Collation) -> bool {
        self == other || self.is_deterministic() && other.is_deterministic()
    }

    #[inline]
    pub(crate) fn compare(self, left: &str, right: &str) -> Ordering {
        match self.interned() {
            Some(Interned { collator: Some(collator), definition }) if left != right => {
                let order = collator.compare(left, right);
                if definition.is_deterministic { order.then_with(|| left.cmp(right)) } else { order }
            }
            _ => left.cmp(right),
        }
    }

    /// Bytes that compare as the text does. Index keys are made of them.
    #[inline]
    pub(crate) fn sort_key(self, text: &str) -> Cow<'_, [u8]> {
        let Some(Interned { collator: Some(collator), definition }) = self.interned() else {
            return Cow::Borrowed(text.as_bytes());
        };
        let mut key = Vec::with_capacity(3 * text.len());
        let Ok(()) = collator.write_sort_key_to(text, &mut key);
        if definition.is_deterministic {
            // ICU's keys hold no zero, so the bytes only break ties.
            key.push(0);
            key.extend_from_slice(text.as_bytes());
        }
        Cow::Owned(key)
    }

    /// Bytes that are equal for equal texts.
    #[inline]
    pub(crate) fn hash_key(self, text: &str) -> Cow<'_, [u8]> {
        if self.is_deterministic() { Cow::Borrowed(text.as_bytes()) } else { self.sort_key(text) }
    }
}

impl Serialize for Collation {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        self.definition().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Collation {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Collation, D::Error> {
        Option::deserialize(deserializer)?.map_or(Ok(Collation::BYTEWISE), Collation::new).map_err(D::Error::custom)
    }
}

impl Type {
    /// Whether it holds text that a collation orders, or is an array of such a type.
    pub fn is_collatable(self) -> bool {
        matches!(self.base, Base::Text | Base::Varchar | Base::Bpchar | Base::Name | Base::Citext)
    }

    /// With this collation, if it can have one.
    pub fn collated(self, collation: Collation) -> Type {
        if self.is_collatable() { Type { collation, ..self } } else { self }
    }

    /// For two types whose values have one form: whether both put them in the same order.
    pub fn orders_like(self, other: Type) -> bool {
        self.collation.orders_like(other.collation) && (self.base == Base::Citext) == (other.base == Base::Citext)
    }

    /// Likewise, whether both find the same values equal.
    pub fn equates_like(self, other: Type) -> bool {
        self.collation.equates_like(other.collation) && (self.base == Base::Citext) == (other.base == Base::Citext)
    }

    /// Whether its keys hold ICU's sort keys.
    pub fn needs_collator(self) -> bool {
        !self.collation.is_bytewise()
            || self.fields().is_some_and(|fields| fields.iter().any(|(_, ty)| ty.needs_collator()))
            || self.range_family().is_some_and(|[.., subtype]| subtype.needs_collator())
    }

    pub const fn uncollated(self) -> Type {
        Type { collation: Collation::BYTEWISE, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A newer ICU may order text differently, so indexes must be able to tell.
    #[test]
    fn the_version_is_that_of_the_collation_data() {
        let version = COLLATOR_VERSION.trim_start_matches("icu4x-");
        let lock = include_str!("../../../Cargo.lock");
        for package in ["icu_collator", "icu_collator_data"] {
            assert!(lock.contains(&format!("name = \"{package}\"\nversion = \"{version}.")), "{package}");
        }
    }

    #[test]
    fn every_built_in_collation_has_a_collator_and_its_own_oid() {
        let mut oids: Vec<u32> =
            Collation::built_in().iter().map(|each| Collation::new(each.clone()).unwrap().oid()).collect();
        oids.sort_unstable();
        oids.dedup();
        assert_eq!(oids.len(), Collation::built_in().len());
    }
}
