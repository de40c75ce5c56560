//! `macaddr` and `macaddr8`. A value is held as its bytes.

use crate::binary::malformed;
use crate::datatype::operations::{DEFAULT, Operations};
use crate::{Error, Result, Type, Value, bytea};

pub(crate) const MACADDR: Operations = Operations {
    parse_text: |text, ty, _| {
        let bytes = if ty == Type::MACADDR { six_bytes(text.trim_ascii())? } else { pairs(text.trim_ascii()) };
        resized(&bytes.filter(|bytes| matches!(bytes.len(), 6 | 8)).ok_or_else(|| Error::invalid_text(ty, text))?, ty)
    },
    write_text: |value, _, _, out| {
        out.extend(
            Vec::from_iter(value.bytes().unwrap_or_default().iter().map(|byte| format!("{byte:02x}")))
                .join(":")
                .bytes(),
        );
    },
    parse_binary: |bytes, ty| match bytes.len() {
        length if length == 6 || length == ty.size() as usize => resized(std::mem::take(bytes), ty),
        _ => Err(malformed()),
    },
    ..DEFAULT
};

/// Pairs of digits, with any one separator between some of them.
fn pairs(text: &str) -> Option<Vec<u8>> {
    let separator = text.chars().find(|letter| ":-.".contains(*letter)).unwrap_or(':');
    let is_group = |group: &str| !group.is_empty() && group.bytes().all(|byte| byte.is_ascii_hexdigit());
    let groups = text.split(separator).map(|group| bytea::parse_hex(group).ok().filter(|_| is_group(group)));
    Some(groups.collect::<Option<Vec<_>>>()?.concat())
}

/// A `macaddr` has fewer forms, but one of six groups may leave out leading zeros.
fn six_bytes(text: &str) -> Result<Option<Vec<u8>>> {
    let Some(separator) = text.chars().find(|letter| ":-.".contains(*letter)) else {
        return Ok(pairs(text).filter(|bytes| bytes.len() == 6));
    };
    match (&Vec::from_iter(text.split(separator).map(str::len))[..], separator) {
        ([6, 6], ':' | '-') | ([4, 4, 4], '.' | '-') => Ok(pairs(text)),
        ([_, _, _, _, _, _], ':' | '-') => {
            let octets: Option<Vec<u32>> =
                text.split(separator).map(|group| u32::from_str_radix(group, 16).ok()).collect();
            let narrow = |octets: Vec<u32>| octets.into_iter().map(u8::try_from).collect::<std::result::Result<_, _>>();
            octets
                .map(narrow)
                .transpose()
                .map_err(|_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "invalid octet value in \"macaddr\" value: \"{text}\""))
        }
        _ => Ok(None),
    }
}

/// The long form has `ff:fe` in the middle of the short one.
pub(crate) fn resized(address: &[u8], ty: Type) -> Result<Value> {
    Ok(match (address, ty.size()) {
        (&[a, b, c, d, e, f], 8) => vec![a, b, c, 0xff, 0xfe, d, e, f],
        (&[a, b, c, 0xff, 0xfe, d, e, f], 6) => vec![a, b, c, d, e, f],
        (_, size) if address.len() == size as usize => address.to_vec(),
        _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "macaddr8 data out of range to convert to macaddr"),
    }
    .into())
}
