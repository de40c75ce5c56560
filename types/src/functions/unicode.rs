//! Unicode's normal forms and escapes, and what the extension `unaccent` is made of.

use std::borrow::Cow;

use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};

use super::registry::Registry;
use crate::search::{Dictionary, Verdict};
use crate::unaccent::unaccent;
use crate::{Result, unescape_unicode};

pub(super) fn declare(r: &mut Registry) {
    r.scalar("normalize", |text: &str, form: Option<&str>| normalized(text, form).map(Cow::into_owned));
    r.scalar("is_normalized", |text: &str, form: Option<&str>| normalized(text, form).map(|normal| normal == text));
    r.scalar("unistr", |text: &str| unescape_unicode(text, '\\', true));
    r.scalar("unaccent_text", |text: &str| unaccent(text));
    r.dynamic("unaccent_with", "regdictionary text -> text", |_, a| {
        match Dictionary::of(a[0].str()?)?.lexize(a[1].str()?) {
            Verdict::Changed(text) | Verdict::Lexeme(text) => Ok(text.into()),
            Verdict::StopWord | Verdict::Unknown => Ok(a[1].clone()),
        }
    });
}

fn normalized<'t>(text: &'t str, form: Option<&str>) -> Result<Cow<'t, str>> {
    Ok(match form.unwrap_or("NFC").to_ascii_uppercase().as_str() {
        "NFC" => ComposingNormalizerBorrowed::new_nfc().normalize(text),
        "NFKC" => ComposingNormalizerBorrowed::new_nfkc().normalize(text),
        "NFD" => DecomposingNormalizerBorrowed::new_nfd().normalize(text),
        "NFKD" => DecomposingNormalizerBorrowed::new_nfkd().normalize(text),
        other => bail!(INVALID_PARAMETER_VALUE, "invalid normalization form: {other}"),
    })
}
