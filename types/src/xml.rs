//! `xml`. A value is held as its text, which is well-formed content. No entity is ever expanded or fetched.

use quick_xml::Reader;
use quick_xml::events::Event;

use crate::datatype::operations::{DEFAULT, Operations};
use crate::{Result, Value, interrupt};

pub(crate) const XML: Operations = Operations {
    parse_text: |text, _, _| content(text),
    write_text: |value, _, _, out| out.extend(shown(value.as_str().unwrap_or_default()).bytes()),
    order: None,
    ..DEFAULT
};

pub(crate) fn content(text: &str) -> Result<Value> {
    match is_document(text) {
        Ok(_) => Ok(text.into()),
        Err(fault) => interrupt::poll().and(Err(error!(INVALID_XML_CONTENT, "invalid XML content").with_detail(fault))),
    }
}

/// Without a declaration that says only what is assumed anyway.
pub(crate) fn shown(text: &str) -> &str {
    let Ok(Event::Decl(declaration)) = Reader::from_str(text).read_event() else { return text };
    let is_plain = declaration.standalone().is_none() && declaration.version().is_ok_and(|version| *version == *b"1.0");
    let rest = text.split_once("?>").filter(|_| is_plain).map(|(_, rest)| rest.strip_prefix('\n').unwrap_or(rest));
    rest.unwrap_or(text)
}

/// Whether well-formed content has exactly one element at its top, and no text there. Otherwise what is wrong with it.
pub(crate) fn is_document(text: &str) -> std::result::Result<bool, String> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().check_comments = true;
    let (mut depth, mut roots, mut has_text, mut has_doctype) = (0_usize, 0, false, false);
    loop {
        interrupt::poll().map_err(|error| error.to_string())?;
        let is_first = reader.buffer_position() == 0;
        match reader.read_event().map_err(|error| error.to_string())? {
            ref event @ (Event::Start(ref tag) | Event::Empty(ref tag)) => {
                if !tag
                    .name()
                    .as_ref()
                    .first()
                    .is_some_and(|first| first.is_ascii_alphabetic() || b"_:".contains(first) || !first.is_ascii())
                {
                    return Err("An element has an invalid name.".to_owned());
                }
                tag.attributes().try_for_each(|attribute| attribute.map(drop)).map_err(|error| error.to_string())?;
                roots += usize::from(depth == 0);
                depth += usize::from(matches!(event, Event::Start(_)));
            }
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::GeneralRef(entity) => {
                let is_known = matches!(&*entity, b"lt" | b"gt" | b"amp" | b"apos" | b"quot");
                if !is_known && !has_doctype && !matches!(entity.resolve_char_ref(), Ok(Some(_))) {
                    return Err(format!("Entity \"{}\" is not defined.", String::from_utf8_lossy(&entity)));
                }
                has_text |= depth == 0;
            }
            Event::Text(text) => has_text |= depth == 0 && !text.trim_ascii().is_empty(),
            Event::CData(_) => has_text |= depth == 0,
            Event::Decl(declaration) if !is_first || declaration.version().is_err() => {
                return Err("The declaration is invalid.".to_owned());
            }
            Event::DocType(_) => has_doctype = true,
            Event::Eof if depth > 0 => return Err("An element is not closed.".to_owned()),
            Event::Eof => return Ok(roots == 1 && !has_text),
            Event::Decl(_) | Event::Comment(_) | Event::PI(_) => {}
        }
    }
}
