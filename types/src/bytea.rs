//! Spellings of byte strings: hexadecimal, backslash escapes and base64.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::{Error, Result};

const BASE64_LINE_BYTES: usize = 57;

pub fn parse(text: &str) -> Result<Vec<u8>> {
    text.strip_prefix("\\x").map_or_else(|| parse_escaped(text), parse_hex)
}

pub fn parse_hex(text: &str) -> Result<Vec<u8>> {
    let digit =
        |c: char| c.to_digit(16).ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "invalid hexadecimal digit: \"{c}\""));
    let (mut bytes, mut chars) = (Vec::with_capacity(text.len() / 2), text.chars());
    while let Some(high) = chars.find(|c| !c.is_ascii_whitespace()) {
        let high = digit(high)?;
        let Some(low) = chars.next() else {
            bail!(INVALID_PARAMETER_VALUE, "invalid hexadecimal data: odd number of digits");
        };
        bytes.push((high << 4 | digit(low)?) as u8);
    }
    Ok(bytes)
}

pub fn write_hex(bytes: &[u8], out: &mut Vec<u8>) {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    out.extend(bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
}

pub fn parse_escaped(text: &str) -> Result<Vec<u8>> {
    let (mut bytes, mut rest) = (Vec::with_capacity(text.len()), text.as_bytes());
    loop {
        let (byte, length) = match *rest {
            [] => return Ok(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | (c & 7), 4)
            }
            [b'\\', ..] => bail!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type bytea"),
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}

pub fn write_escaped(bytes: &[u8], out: &mut Vec<u8>) {
    for &byte in bytes {
        match byte {
            0 | 0x80.. => out.extend(format!("\\{byte:03o}").bytes()),
            b'\\' => out.extend(b"\\\\"),
            _ => out.push(byte),
        }
    }
}

/// Unlike `encode`, `bytea_output = escape` spells out control characters too.
pub fn write_printable(bytes: &[u8], out: &mut Vec<u8>) {
    for &byte in bytes {
        if byte.is_ascii_control() { out.extend(format!("\\{byte:03o}").bytes()) } else { write_escaped(&[byte], out) }
    }
}

pub fn parse_base64(text: &str) -> Result<Vec<u8>> {
    let symbols: Vec<u8> = text.bytes().filter(|b| !b.is_ascii_whitespace()).collect();
    STANDARD
        .decode(symbols)
        .map_err(|error| error!(INVALID_PARAMETER_VALUE, "invalid base64 sequence").with_detail(error.to_string()))
}

pub fn write_base64(bytes: &[u8], out: &mut Vec<u8>) {
    for line in bytes.chunks(BASE64_LINE_BYTES) {
        out.extend(STANDARD.encode(line).bytes());
        if line.len() == BASE64_LINE_BYTES {
            out.push(b'\n');
        }
    }
}

/// Reads bytes as text, which must be UTF-8 without a zero byte.
pub fn to_str(bytes: &[u8]) -> Result<&str> {
    let invalid = |byte: u8| -> Error {
        error!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\": 0x{byte:02x}")
    };
    let text = std::str::from_utf8(bytes).map_err(|error| invalid(bytes[error.valid_up_to()]))?;
    if memchr::memchr(0, bytes).is_some() { Err(invalid(0)) } else { Ok(text) }
}
