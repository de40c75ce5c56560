//! Making and testing `xml` values.

use super::registry::Registry;
use super::string::join;
use crate::Value;
use crate::xml::{content, is_document, shown};

pub(super) fn declare(r: &mut Registry) {
    r.scalar("xml_is_well_formed xml_is_well_formed_content", |text: &str| is_document(text).is_ok());
    r.scalar("xml_is_well_formed_document", |text: &str| is_document(text) == Ok(true));
    r.dynamic("xml_is_document", "xml -> bool", |_, a| Ok((is_document(a[0].str()?) == Ok(true)).into()));
    r.dynamic("xmlparse_content", "text -> xml", |_, a| content(a[0].str()?));
    r.dynamic("xmlparse_document", "text -> xml", |_, a| match is_document(a[0].str()?) {
        Ok(true) => Ok(a[0].clone()),
        _ => bail!(INVALID_XML_DOCUMENT, "invalid XML document"),
    });
    r.dynamic("xmlserialize_content", "xml -> text", |_, a| Ok(a[0].clone()));
    r.dynamic("xmlserialize_document", "xml -> text", |_, a| match is_document(a[0].str()?) {
        Ok(true) => Ok(a[0].clone()),
        _ => bail!(NOT_AN_XML_DOCUMENT, "not an XML document"),
    });
    r.dynamic("xmlcomment", "text -> xml", |_, a| match a[0].str()? {
        text if text.contains("--") || text.ends_with('-') => bail!(INVALID_XML_COMMENT, "invalid XML comment"),
        text => Ok(format!("<!--{text}-->").into()),
    });
    r.dynamic("xmlconcat", "xml... -> xml", |_, a| {
        let parts = Vec::from_iter(a.iter().filter_map(Value::as_str).map(shown));
        if parts.is_empty() { Ok(Value::Null) } else { join(&parts, "") }
    })
    .accepts_nulls();
}
