//! Identifiers and literals in SQL text: quoting them, and reading names back.

use std::sync::LazyLock;

/// Words that cannot name a table or a column without quotes.
pub(crate) const RESERVED: &str = "\
    all analyse analyze and any array as asc asymmetric authorization binary both case cast check collate collation \
    column concurrently constraint create cross current_catalog current_date current_role current_schema \
    current_time current_timestamp current_user default deferrable desc distinct do else end except false fetch for \
    foreign freeze from full grant group having ilike in initially inner intersect into is isnull join lateral \
    leading left like limit localtime localtimestamp natural not notnull null offset on only or order outer overlaps \
    placing primary references returning right select session_user similar some symmetric table tablesample then to \
    trailing true union unique user using variadic verbose when where window with";

/// Words that can, but that cannot name a function or a type.
pub(crate) const COLUMN_ONLY: &str = "\
    between bigint bit boolean char character coalesce dec decimal exists extract float greatest grouping inout int \
    integer interval least national nchar none normalize nullif numeric out overlay position precision real row \
    setof smallint substring time timestamp treat trim values varchar xmlattributes xmlconcat xmlelement xmlexists \
    xmlforest xmlnamespaces xmlparse xmlpi xmlroot xmlserialize xmltable";

pub fn is_reserved(word: &str) -> bool {
    static WORDS: LazyLock<Vec<&str>> = LazyLock::new(|| RESERVED.split(' ').collect());
    WORDS.binary_search(&word.to_ascii_lowercase().as_str()).is_ok()
}

/// Double-quotes a name if it would not be read back as itself otherwise.
pub fn quote_ident(name: &str) -> String {
    let plain = name.starts_with(|c: char| c.is_ascii_lowercase() || c == '_')
        && name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_')
        && !is_reserved(name)
        && !COLUMN_ONLY.split(' ').any(|keyword| keyword == name);
    if plain { name.to_owned() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

/// Spells a string as a SQL literal.
pub fn quote_literal(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", text.replace('\'', "''").replace('\\', "\\\\"))
}

/// The parts of a dotted name, folded to lower case unless quoted.
pub fn split_name(text: &str) -> Option<Vec<String>> {
    let (mut parts, mut rest) = (Vec::new(), text);
    loop {
        let (part, after) = identifier(rest.trim_start()).filter(|(part, _)| !part.is_empty())?;
        parts.push(part);
        match after.trim_start() {
            "" => return Some(parts),
            more => rest = more.strip_prefix('.')?,
        }
    }
}

/// The identifier that `text` starts with, and what follows it.
fn identifier(text: &str) -> Option<(String, &str)> {
    let Some(mut rest) = text.strip_prefix('"') else {
        let (word, rest) = text.split_at(text.find(|c: char| c == '.' || c.is_whitespace()).unwrap_or(text.len()));
        return Some((word.to_ascii_lowercase(), rest));
    };
    let mut name = String::new();
    loop {
        let (piece, after) = rest.split_once('"')?;
        name += piece;
        let Some(more) = after.strip_prefix('"') else { return Some((name, after)) };
        name.push('"');
        rest = more;
    }
}

/// Reads `\XXXX` and `\+XXXXXX`, as in `U&'…'`. With `has_letters`, `\uXXXX` and `\UXXXXXXXX` too, as in `unistr`.
pub fn unescape_unicode(text: &str, escape: char, has_letters: bool) -> crate::Result<String> {
    let (mut units, mut letters) = (Vec::new(), text.chars());
    while let Some(letter) = letters.next() {
        let rest = letters.as_str();
        let (start, digits) = match rest.chars().next() {
            _ if letter != escape => {
                units.extend_from_slice(letter.encode_utf16(&mut [0; 2]));
                continue;
            }
            Some(next) if next == escape => {
                units.extend(letters.next().map(|escape| escape as u16));
                continue;
            }
            Some('+') => (1, 6),
            Some('u') if has_letters => (1, 4),
            Some('U') if has_letters => (1, 8),
            _ => (0, 4),
        };
        let hex = rest.get(start..start + digits).filter(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()));
        match hex.and_then(|hex| u32::from_str_radix(hex, 16).ok()) {
            None => bail!(SYNTAX_ERROR, "invalid Unicode escape"),
            Some(unit @ 1..=0xFFFF) => units.push(unit as u16),
            Some(code) if let Some(letter @ '\u{1}'..) = char::from_u32(code) => {
                units.extend_from_slice(letter.encode_utf16(&mut [0; 2]))
            }
            Some(code) if has_letters => bail!(INVALID_PARAMETER_VALUE, "invalid Unicode code point: {code:04X}"),
            Some(_) => bail!(SYNTAX_ERROR, "invalid Unicode escape value"),
        }
        letters = rest[start + digits..].chars();
    }
    String::from_utf16(&units).map_err(|_| error!(SYNTAX_ERROR, "invalid Unicode surrogate pair"))
}
