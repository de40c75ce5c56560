//! Functions on byte strings: encodings, digests and random UUIDs.

use md5::{Digest, Md5};
use sha2::{Sha224, Sha256, Sha384, Sha512};
use uuid::Uuid;

use super::registry::Registry;
use super::string::substring_range;
use super::typed::Name;
use crate::limits::check_value_bytes;
use crate::{Encoding, Error, Result, Type, Value, bytea, stored, write_binary};

pub(super) fn declare(r: &mut Registry) {
    r.scalar("length octet_length", |bytes: &[u8]| bytes.len() as i32);
    r.scalar("||", |left: &[u8], right: &[u8]| {
        check_value_bytes(left.len() + right.len()).map(|()| [left, right].concat())
    });
    r.scalar("substring substr", substring);
    r.scalar("strpos position", |bytes: &[u8], part: &[u8]| {
        memchr::memmem::find(bytes, part).map_or(0, |at| at as i32 + 1)
    });
    r.scalar("get_byte", |bytes: &[u8], at: i32| index(bytes, at.into(), 1).map(|at| i32::from(bytes[at])));
    r.scalar("set_byte", set_byte);
    r.scalar("ltrim", |bytes: &[u8], set: &[u8]| trimmed(bytes, set, &[]).to_vec());
    r.scalar("rtrim", |bytes: &[u8], set: &[u8]| trimmed(bytes, &[], set).to_vec());
    r.scalar("btrim", |bytes: &[u8], set: &[u8]| trimmed(bytes, set, set).to_vec());
    r.scalar("overlay", overlay);
    for ty in Type::all().filter(|ty| !ty.is_array && "BDINSTUV".contains(ty.category())) {
        let is_parted =
            "DIT".contains(ty.category()) || ty.category() == 'U' && ty != Type::BYTEA || ty == Type::NUMERIC;
        let name = format!("{}{}send", ty.typname(), if is_parted { "_" } else { "" }).leak();
        r.dynamic(name, &format!("{} -> bytea", ty.typname()), |c, a| {
            let mut bytes = Vec::new();
            write_binary(&a[0], c.types[0], &mut bytes);
            Ok(Value::Bytes(bytes.into()))
        });
    }
    // The size here, which need not be PostgreSQL's.
    r.dynamic("pg_column_size", "T -> int4", |c, a| {
        let mut bytes = Vec::new();
        stored::encode(&a[0], &mut bytes);
        Ok(Value::Int(if c.types[0].size() > 0 { c.types[0].size().into() } else { bytes.len() as i64 }))
    });
    r.scalar("get_bit", |bytes: &[u8], at: i64| index(bytes, at, 8).map(|at| i32::from(bytes[at / 8] >> (at % 8) & 1)));
    r.scalar("set_bit", set_bit);
    r.scalar("bit_count", |bytes: &[u8]| bytes.iter().map(|byte| i64::from(byte.count_ones())).sum::<i64>());
    r.scalar("encode", |bytes: &[u8], format: &str| match format.to_ascii_lowercase().as_str() {
        "hex" => encode(bytes, bytea::write_hex),
        "base64" => encode(bytes, bytea::write_base64),
        "escape" => encode(bytes, bytea::write_escaped),
        other => Err(unknown_encoding(other)),
    });
    r.scalar("decode", |text: &str, format: &str| match format.to_ascii_lowercase().as_str() {
        "hex" => bytea::parse_hex(text),
        "base64" => bytea::parse_base64(text),
        "escape" => bytea::parse_escaped(text),
        other => Err(unknown_encoding(other)),
    });
    r.scalar("convert_to", encoded);
    r.scalar("convert_from", |bytes: &[u8], from: Name| charset(from)?.decode(bytes).map(String::from));
    r.scalar("convert", |bytes: &[u8], from: Name, to: Name| encoded(&charset(from)?.decode(bytes)?, to));

    r.scalar("md5", |text: &str| encode(&Md5::digest(text), bytea::write_hex));
    r.scalar("md5", |bytes: &[u8]| encode(&Md5::digest(bytes), bytea::write_hex));
    r.scalar("sha224", |bytes: &[u8]| Sha224::digest(bytes).to_vec());
    r.scalar("sha256", |bytes: &[u8]| Sha256::digest(bytes).to_vec());
    r.scalar("sha384", |bytes: &[u8]| Sha384::digest(bytes).to_vec());
    r.scalar("sha512", |bytes: &[u8]| Sha512::digest(bytes).to_vec());
    r.scalar("gen_random_uuid", Uuid::new_v4).volatile();
    r.scalar("uuidv4", Uuid::new_v4).volatile();
    r.scalar("uuidv7", uuid_v7).volatile();
}

fn uuid_v7() -> Uuid {
    let now = std::time::SystemTime::now().duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
    let mut random = Uuid::new_v4().into_bytes();
    // As in PostgreSQL, the 12 bits after the version hold the fraction of a millisecond.
    let fraction = (now.subsec_nanos() % 1_000_000 * 4096 / 1_000_000) as u16;
    random[..6].copy_from_slice(&now.as_millis().to_be_bytes()[10..]);
    random[6..8].copy_from_slice(&(0x7000 | fraction).to_be_bytes());
    Uuid::from_bytes(random)
}

fn substring(bytes: &[u8], start: i32, length: Option<i32>) -> Result<&[u8]> {
    let range = substring_range(start, length)?;
    let [start, end] = [range.start, range.end].map(|at| at.clamp(0, bytes.len() as i64) as usize);
    Ok(&bytes[start..end])
}

/// Checks an index that counts bytes or bits.
fn index(bytes: &[u8], index: i64, per_byte: i64) -> Result<usize> {
    let last = bytes.len() as i64 * per_byte - 1;
    if !(0..=last).contains(&index) {
        bail!(ARRAY_SUBSCRIPT_ERROR, "index {index} out of valid range, 0..{last}");
    }
    Ok(index as usize)
}

fn set_byte(bytes: &[u8], at: i32, byte: i32) -> Result<Vec<u8>> {
    let (at, mut bytes) = (index(bytes, at.into(), 1)?, bytes.to_vec());
    bytes[at] = byte as u8;
    Ok(bytes)
}

fn set_bit(bytes: &[u8], at: i64, bit: i32) -> Result<Vec<u8>> {
    let (at, mut bytes) = (index(bytes, at, 8)?, bytes.to_vec());
    if !matches!(bit, 0 | 1) {
        bail!(INVALID_PARAMETER_VALUE, "new bit must be 0 or 1");
    }
    bytes[at / 8] = bytes[at / 8] & !(1 << (at % 8)) | (bit as u8) << (at % 8);
    Ok(bytes)
}

fn encode(bytes: &[u8], write: fn(&[u8], &mut Vec<u8>)) -> Result<String> {
    let mut text = Vec::new();
    write(bytes, &mut text);
    check_value_bytes(text.len())?;
    String::from_utf8(text).map_err(Error::internal)
}

fn unknown_encoding(name: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "unrecognized encoding: \"{name}\"")
}

fn charset(Name(name): Name) -> Result<Encoding> {
    Encoding::named(name)?.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "invalid encoding name \"{name}\""))
}

fn encoded(text: &str, name: Name) -> Result<Vec<u8>> {
    let mut bytes = text.as_bytes().to_vec();
    charset(name)?.encode_from(0, &mut bytes).map(|()| bytes)
}

fn trimmed<'b>(bytes: &'b [u8], leading: &[u8], trailing: &[u8]) -> &'b [u8] {
    let rest = &bytes[bytes.iter().take_while(|byte| leading.contains(byte)).count()..];
    &rest[..rest.len() - rest.iter().rev().take_while(|byte| trailing.contains(byte)).count()]
}

fn overlay(bytes: &[u8], part: &[u8], start: i32, length: Option<i32>) -> Result<Vec<u8>> {
    let Some(end) = start.checked_add(length.unwrap_or(part.len() as i32)) else {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "integer out of range")
    };
    check_value_bytes(bytes.len() + part.len())?;
    Ok([substring(bytes, 1, Some(start.saturating_sub(1)))?, part, substring(bytes, end, None)?].concat())
}
