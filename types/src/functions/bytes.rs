//! Functions on byte strings: encodings, digests and random UUIDs.

use md5::{Digest, Md5};
use sha2::{Sha224, Sha256, Sha384, Sha512};
use uuid::Uuid;

use super::registry::Registry;
use super::string::substring_range;
use crate::limits::check_value_bytes;
use crate::{Encoding, Error, Result, Value, bytea};

pub(super) fn declare(r: &mut Registry) {
    r.scalar("length octet_length", "bytea -> int4", |_, a| Ok((a[0].bytes()?.len() as i64).into()));
    r.scalar("||", "bytea bytea -> bytea", |_, a| {
        check_value_bytes(a[0].bytes()?.len() + a[1].bytes()?.len())?;
        Ok([a[0].bytes()?, a[1].bytes()?].concat().into())
    });
    r.scalar("substring substr", "bytea int4 -> bytea | bytea int4 int4 -> bytea", |_, a| {
        let (bytes, range) = (a[0].bytes()?, substring_range(a)?);
        let [start, end] = [range.start, range.end].map(|at| at.clamp(0, bytes.len() as i64) as usize);
        Ok(Value::Bytes(bytes[start..end].into()))
    });
    r.scalar("strpos position", "bytea bytea -> int4", |_, a| {
        Ok(memchr::memmem::find(a[0].bytes()?, a[1].bytes()?).map_or(0, |at| at as i64 + 1).into())
    });
    r.scalar("get_byte", "bytea int4 -> int4", |_, a| Ok(Value::Int(a[0].bytes()?[index(a, 1)?].into())));
    r.scalar("set_byte", "bytea int4 int4 -> bytea", |_, a| {
        let mut bytes = a[0].bytes()?.to_vec();
        bytes[index(a, 1)?] = a[2].int()? as u8;
        Ok(bytes.into())
    });
    r.scalar("get_bit", "bytea int8 -> int4", |_, a| {
        let at = index(a, 8)?;
        Ok(Value::Int((a[0].bytes()?[at / 8] >> (at % 8) & 1).into()))
    });
    r.scalar("set_bit", "bytea int8 int4 -> bytea", |_, a| {
        let (mut bytes, at) = (a[0].bytes()?.to_vec(), index(a, 8)?);
        let bit @ (0 | 1) = a[2].int()? else { bail!(INVALID_PARAMETER_VALUE, "new bit must be 0 or 1") };
        bytes[at / 8] = bytes[at / 8] & !(1 << (at % 8)) | (bit as u8) << (at % 8);
        Ok(bytes.into())
    });
    r.scalar("bit_count", "bytea -> int8", |_, a| {
        Ok(a[0].bytes()?.iter().map(|byte| i64::from(byte.count_ones())).sum::<i64>().into())
    });
    r.scalar("encode", "bytea text -> text", |_, a| match a[1].str()?.to_ascii_lowercase().as_str() {
        "hex" => encode(a[0].bytes()?, bytea::write_hex),
        "base64" => encode(a[0].bytes()?, bytea::write_base64),
        "escape" => encode(a[0].bytes()?, bytea::write_escaped),
        other => Err(unknown_encoding(other)),
    });
    r.scalar("decode", "text text -> bytea", |_, a| match a[1].str()?.to_ascii_lowercase().as_str() {
        "hex" => bytea::parse_hex(a[0].str()?).map(Value::from),
        "base64" => bytea::parse_base64(a[0].str()?).map(Value::from),
        "escape" => bytea::parse_escaped(a[0].str()?).map(Value::from),
        other => Err(unknown_encoding(other)),
    });
    r.scalar("convert_to", "text name -> bytea", |_, a| encoded(a[0].str()?, &a[1]));
    r.scalar("convert_from", "bytea name -> text", |_, a| Ok(Value::text(charset(&a[1])?.decode(a[0].bytes()?)?)));
    r.scalar("convert", "bytea name name -> bytea", |_, a| encoded(&charset(&a[1])?.decode(a[0].bytes()?)?, &a[2]));

    r.scalar("md5", "text -> text", |_, a| encode(&Md5::digest(a[0].str()?), bytea::write_hex));
    r.scalar("md5", "bytea -> text", |_, a| encode(&Md5::digest(a[0].bytes()?), bytea::write_hex));
    r.scalar("sha224", "bytea -> bytea", |_, a| Ok(Sha224::digest(a[0].bytes()?).to_vec().into()));
    r.scalar("sha256", "bytea -> bytea", |_, a| Ok(Sha256::digest(a[0].bytes()?).to_vec().into()));
    r.scalar("sha384", "bytea -> bytea", |_, a| Ok(Sha384::digest(a[0].bytes()?).to_vec().into()));
    r.scalar("sha512", "bytea -> bytea", |_, a| Ok(Sha512::digest(a[0].bytes()?).to_vec().into()));
    r.scalar("gen_random_uuid", "-> uuid", |_, _| Ok(Value::Uuid(Uuid::new_v4().into_bytes()))).volatile();
}

/// The second argument, which counts bytes or bits.
fn index(args: &[Value], per_byte: i64) -> Result<usize> {
    let (last, index) = (args[0].bytes()?.len() as i64 * per_byte - 1, args[1].int()?);
    if !(0..=last).contains(&index) {
        bail!(ARRAY_SUBSCRIPT_ERROR, "index {index} out of valid range, 0..{last}");
    }
    Ok(index as usize)
}

fn encode(bytes: &[u8], write: fn(&[u8], &mut Vec<u8>)) -> Result<Value> {
    let mut text = Vec::new();
    write(bytes, &mut text);
    check_value_bytes(text.len())?;
    bytea::to_str(&text).map(Value::from)
}

fn unknown_encoding(name: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "unrecognized encoding: \"{name}\"")
}

fn charset(name: &Value) -> Result<Encoding> {
    let name = name.str()?;
    Encoding::named(name)?.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "invalid encoding name \"{name}\""))
}

fn encoded(text: &str, name: &Value) -> Result<Value> {
    let mut bytes = text.as_bytes().to_vec();
    charset(name)?.encode_from(0, &mut bytes).map(|()| bytes.into())
}
