//! Reading a member of a stored `jsonb` without parsing the document.
//!
//! The stored text is the one that [`Json`](crate::Json) prints, so its spacing and its escapes are known.

use std::borrow::Cow;

use super::row::{JSONB, next, put};
use crate::json::{parser, quote};
use crate::{Json, Result};

/// Keys to follow, from the outside in.
pub struct JsonPath(Vec<String>);

/// The text of a part of a document.
pub struct JsonPart<'a>(&'a [u8]);

impl JsonPath {
    pub fn new<'k>(keys: impl IntoIterator<Item = &'k str>) -> JsonPath {
        JsonPath(keys.into_iter().map(|key| quote(key) + ": ").collect())
    }

    /// Like `->` for each key.
    pub fn follow<'a>(&self, mut encoded: &'a [u8]) -> Result<Option<JsonPart<'a>>> {
        let Some((JSONB, document)) = next(&mut encoded) else {
            bail!(DATA_CORRUPTED, "a stored value is not of type jsonb")
        };
        let start = self.0.iter().try_fold(document, |text, label| member(text, label.as_bytes()));
        Ok(start.and_then(|text| text.get(..value_length(text)?)).map(JsonPart))
    }
}

impl<'a> JsonPart<'a> {
    /// Appends what [`encode`](super::encode) would for it as a `jsonb`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        put(JSONB, self.0, out);
    }

    /// What `->>` gives.
    pub fn text(&self) -> Result<Option<Cow<'a, str>>> {
        let Ok(text) = str::from_utf8(self.0) else { bail!(DATA_CORRUPTED, "a stored jsonb is not valid") };
        Ok(match text.strip_prefix('"').and_then(|text| text.strip_suffix('"')) {
            None => (text != "null").then_some(text.into()),
            Some(plain) if !plain.contains('\\') => Some(plain.into()),
            Some(_) => {
                if let Json::String(text) = parser::parse(text)? {
                    Some(text.into())
                } else {
                    None
                }
            }
        })
    }
}

/// If the text starts with an object that has this label, what follows the label.
fn member<'a>(text: &'a [u8], label: &[u8]) -> Option<&'a [u8]> {
    let mut rest = text.strip_prefix(b"{").filter(|rest| rest.starts_with(b"\""))?;
    loop {
        if let Some(value) = rest.strip_prefix(label) {
            return Some(value);
        }
        rest = rest.get(string_length(rest)? + ": ".len()..)?;
        rest = rest.get(value_length(rest)?..)?.strip_prefix(b", ")?;
    }
}

/// With its quotes.
fn string_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match text.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

fn value_length(text: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (0, 0_usize);
    loop {
        match text.get(at) {
            None => return Some(at),
            Some(b',' | b'}' | b']') if depth == 0 => return Some(at),
            Some(b'"') => at += string_length(&text[at..])? - 1,
            Some(b'{' | b'[') => depth += 1,
            Some(b'}' | b']') => depth -= 1,
            Some(_) => {}
        }
        at += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stored::{decode, encode};

    #[test]
    fn a_path_finds_what_the_parsed_document_has() {
        let text =
            r#"{"": {}, "a": "\"b\": 1, }\\", "b": [{"c": 1}, "]"], "c": {"a": null, "c": {"é\n": -1.50}}, "a\"": 2}"#;
        let (document, keys) = (parser::parse(text).unwrap(), ["", "a", "b", "c", "a\"", "é\n", "x"]);
        let mut encoded = Vec::new();
        encode(&document.clone().into(), &mut encoded);
        for (number, depth) in (0..7 * 7 * 7).flat_map(|number| (1..=3).map(move |depth| (number, depth))) {
            let path = &[keys[number % 7], keys[number / 7 % 7], keys[number / 49]][..depth];
            let found = JsonPath::new(path.iter().copied()).follow(&encoded).unwrap().map(|part| {
                let mut bytes = Vec::new();
                part.encode(&mut bytes);
                decode(&mut &bytes[..]).unwrap()
            });
            let expected = path.iter().try_fold(&document, |json, key| json.get(key));
            assert_eq!(found, expected.map(|json| json.clone().into()), "{path:?}");
        }
        let text_at = |path: &[&str]| JsonPath::new(path.to_vec()).follow(&encoded).unwrap().unwrap().text().unwrap();
        assert_eq!(text_at(&["a"]).as_deref(), Some("\"b\": 1, }\\"));
        assert_eq!(text_at(&["c", "a"]), None);
    }
}
