//! The character sets in which clients and `COPY` files may hold text. The server itself keeps UTF-8.
//!
//! All but UTF-8 have one byte for a character and agree with ASCII, so text can be converted in any pieces.

use std::borrow::Cow;

use encoding_rs as web;

use crate::{Error, Result, bytea};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding(&'static Entry);

#[derive(Debug, PartialEq, Eq)]
struct Entry {
    name: &'static str,
    /// Other names, without punctuation.
    aliases: &'static str,
    table: Table,
}

#[derive(Debug, PartialEq, Eq)]
enum Table {
    /// The bytes pass as they are, and must be UTF-8.
    Unconverted,
    /// The web's tables give this name to Windows-1252.
    Latin1,
    Iso(&'static web::Encoding),
    /// The web's tables fill the gaps of these with control characters, and PostgreSQL's do not.
    Windows(&'static web::Encoding),
}

const fn entry(name: &'static str, aliases: &'static str, table: Table) -> Entry {
    Entry { name, aliases, table }
}

static ENTRIES: [Entry; 25] = [
    entry("UTF8", "unicode", Table::Unconverted),
    entry("SQL_ASCII", "", Table::Unconverted),
    entry("LATIN1", "iso88591", Table::Latin1),
    entry("LATIN2", "iso88592", Table::Iso(&web::ISO_8859_2_INIT)),
    entry("LATIN3", "iso88593", Table::Iso(&web::ISO_8859_3_INIT)),
    entry("LATIN4", "iso88594", Table::Iso(&web::ISO_8859_4_INIT)),
    entry("LATIN6", "iso885910", Table::Iso(&web::ISO_8859_10_INIT)),
    entry("LATIN7", "iso885913", Table::Iso(&web::ISO_8859_13_INIT)),
    entry("LATIN8", "iso885914", Table::Iso(&web::ISO_8859_14_INIT)),
    entry("LATIN9", "iso885915", Table::Iso(&web::ISO_8859_15_INIT)),
    entry("LATIN10", "iso885916", Table::Iso(&web::ISO_8859_16_INIT)),
    entry("ISO_8859_5", "", Table::Iso(&web::ISO_8859_5_INIT)),
    entry("ISO_8859_6", "", Table::Iso(&web::ISO_8859_6_INIT)),
    entry("ISO_8859_7", "", Table::Iso(&web::ISO_8859_7_INIT)),
    entry("ISO_8859_8", "", Table::Iso(&web::ISO_8859_8_INIT)),
    entry("KOI8R", "koi8", Table::Iso(&web::KOI8_R_INIT)),
    entry("WIN866", "windows866 alt", Table::Windows(&web::IBM866_INIT)),
    entry("WIN874", "windows874", Table::Windows(&web::WINDOWS_874_INIT)),
    entry("WIN1250", "windows1250", Table::Windows(&web::WINDOWS_1250_INIT)),
    entry("WIN1251", "windows1251 win", Table::Windows(&web::WINDOWS_1251_INIT)),
    entry("WIN1252", "windows1252", Table::Windows(&web::WINDOWS_1252_INIT)),
    entry("WIN1253", "windows1253", Table::Windows(&web::WINDOWS_1253_INIT)),
    entry("WIN1254", "windows1254", Table::Windows(&web::WINDOWS_1254_INIT)),
    entry("WIN1256", "windows1256", Table::Windows(&web::WINDOWS_1256_INIT)),
    entry("WIN1257", "windows1257", Table::Windows(&web::WINDOWS_1257_INIT)),
];

/// PostgreSQL's other encodings, without punctuation.
const MISSING: &str = "big5 euccn eucjp eucjis2004 euckr euctw gb18030 gbk johab koi8u latin5 iso88599 muleinternal \
    sjis shiftjis shiftjis2004 uhc win1255 win1258 win932 win936 win949 win950";

impl Default for Encoding {
    fn default() -> Encoding {
        Encoding(&ENTRIES[0])
    }
}

impl Encoding {
    /// Case and punctuation do not count. None if PostgreSQL has no such encoding either.
    pub fn named(name: &str) -> Result<Option<Encoding>> {
        let bare = |name: &str| name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "");
        let wanted = bare(name);
        let is_among = |names: &str| names.split_whitespace().any(|known| known == wanted);
        if is_among(MISSING) {
            return Err(Error::unsupported(format_args!("the encoding \"{name}\"")));
        }
        Ok(ENTRIES.iter().find(|entry| bare(entry.name) == wanted || is_among(entry.aliases)).map(Encoding))
    }

    pub fn name(self) -> &'static str {
        self.0.name
    }

    #[inline]
    pub fn needs_conversion(self) -> bool {
        !matches!(self.0.table, Table::Unconverted)
    }

    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>> {
        if !self.needs_conversion() || bytes.is_ascii() {
            return bytea::to_str(bytes).map(Cow::Borrowed);
        } else if bytes.contains(&0) {
            bail!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"{}\": 0x00", self.name());
        }
        match self.decode_start(bytes) {
            (text, None) => Ok(text),
            (_, Some(error)) => Err(error),
        }
    }

    /// The text before the first byte that stands for no character, and the error for that byte.
    pub fn decode_start(self, bytes: &[u8]) -> (Cow<'_, str>, Option<Error>) {
        let text = match self.0.table {
            Table::Unconverted => String::from_utf8_lossy(bytes),
            Table::Latin1 => web::mem::decode_latin1(bytes),
            Table::Iso(table) | Table::Windows(table) => table.decode_without_bom_handling(bytes).0,
        };
        let gap = text.char_indices().zip(bytes).find(|((_, character), _)| self.lacks(*character));
        match gap {
            Some(((at, _), byte)) => {
                (text[..at].to_owned().into(), Some(untranslatable(&[*byte], self.name(), "UTF8")))
            }
            None => (text, None),
        }
    }

    fn lacks(self, character: char) -> bool {
        character == char::REPLACEMENT_CHARACTER
            || matches!((&self.0.table, character), (Table::Windows(_), '\u{80}'..='\u{9f}'))
    }

    fn byte_of(self, character: char) -> Option<u8> {
        match self.0.table {
            Table::Iso(table) | Table::Windows(table) if !character.is_ascii() => {
                match table.encode(character.encode_utf8(&mut [0; 4])) {
                    (bytes, _, false) if !self.lacks(character) => bytes.first().copied(),
                    _ => None,
                }
            }
            _ => character.try_into().ok(),
        }
    }

    /// Converts the UTF-8 text that starts at `start` in place.
    #[inline]
    pub fn encode_from(self, start: usize, buffer: &mut Vec<u8>) -> Result<()> {
        if !self.needs_conversion() || buffer[start..].is_ascii() {
            return Ok(());
        }
        for character in String::from_utf8_lossy(&buffer.split_off(start)).chars() {
            let missing = || untranslatable(character.encode_utf8(&mut [0; 4]).as_bytes(), "UTF8", self.name());
            buffer.push(self.byte_of(character).ok_or_else(missing)?);
        }
        Ok(())
    }

    /// For messages, which must get through: a character that is missing becomes `?`.
    pub fn encode_lossily(self, text: &str) -> Cow<'_, [u8]> {
        if !self.needs_conversion() {
            return text.as_bytes().into();
        }
        text.chars().map(|character| self.byte_of(character).unwrap_or(b'?')).collect()
    }
}

fn untranslatable(bytes: &[u8], from: &str, to: &str) -> Error {
    let bytes = bytes.iter().map(|byte| format!("{byte:#04x}")).collect::<Vec<_>>().join(" ");
    error!(
        UNTRANSLATABLE_CHARACTER,
        "character with byte sequence {bytes} in encoding \"{from}\" has no equivalent in encoding \"{to}\""
    )
}
