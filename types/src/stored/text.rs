//! From text straight to the format of rows. A load would otherwise spend most of its time making values to drop them.

use super::row::{BPCHAR, INT, TEXT, encode, put, put_decimal, put_header, put_int};
use crate::{Base, Env, Result, Type, parse_text};

/// So many decimal digits always fit in 64 bits.
const MAX_DIGITS: usize = 18;

/// Appends what [`encode`] would for the value that [`parse_text`] gives.
#[inline]
pub fn encode_text(text: &str, ty: Type, env: &Env, out: &mut Vec<u8>) -> Result<()> {
    if encode_plain(text.as_bytes(), ty, out).is_none() {
        encode(&parse_text(text, ty, env)?, out);
    }
    Ok(())
}

/// Only for valid text that needs no trimming or rounding. Otherwise it appends nothing.
#[inline]
fn encode_plain(text: &[u8], ty: Type, out: &mut Vec<u8>) -> Option<()> {
    match ty.scalar()? {
        Base::Text | Base::Varchar if ty.max_length().is_none_or(|limit| text.len() <= limit) => put(TEXT, text, out),
        Base::Bpchar => {
            let length = ty.max_length().filter(|length| text.len() <= *length && text.is_ascii())?;
            put_header(BPCHAR, length, out);
            out.extend_from_slice(text);
            out.resize(out.len() + length - text.len(), b' ');
        }
        Base::Int2 => put_int(INT, i16::try_from(integer(text)?).ok()?.into(), out),
        Base::Int4 => put_int(INT, i32::try_from(integer(text)?).ok()?.into(), out),
        Base::Int8 => put_int(INT, integer(text)?, out),
        Base::Numeric => {
            let (mut digits, fraction) = decimal(text)?;
            let mut scale = fraction.unwrap_or(0);
            if let Some((precision, wanted)) = ty.precision_scale() {
                let wanted = u32::try_from(wanted).ok()?;
                digits = digits.checked_mul(10i64.checked_pow(wanted.checked_sub(scale)?)?)?;
                scale = wanted;
                if 10u64.checked_pow(precision).is_some_and(|bound| digits.unsigned_abs() >= bound) {
                    return None;
                }
            }
            put_decimal(digits.into(), u8::try_from(scale).ok()?, out);
        }
        _ => return None,
    }
    Some(())
}

#[inline]
fn integer(text: &[u8]) -> Option<i64> {
    decimal(text).and_then(|(digits, fraction)| fraction.is_none().then_some(digits))
}

/// The digits as one number, and how many follow the point if there is one.
#[inline]
fn decimal(text: &[u8]) -> Option<(i64, Option<u32>)> {
    let (sign, text) = text.strip_prefix(b"-").map_or((1, text), |rest| (-1, rest));
    if text.len() > MAX_DIGITS || !text.first()?.is_ascii_digit() {
        return None;
    }
    let (mut digits, mut fraction) = (0, None);
    for (index, byte) in text.iter().enumerate() {
        match byte {
            b'0'..=b'9' => digits = digits * 10 + i64::from(byte - b'0'),
            b'.' if fraction.is_none() => fraction = Some((text.len() - index - 1) as u32),
            _ => return None,
        }
    }
    Some((sign * digits, fraction))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortcut_gives_the_bytes_or_the_error_of_the_long_way() {
        let types = "int2;int4;int8;numeric;numeric(4,2);numeric(3);numeric(2,4);numeric(5,-2);numeric(30,20);\
                     numeric(20,2);text;varchar;varchar(3);char(3);char(20);bpchar;int4[];varchar(3)[]";
        let texts = "|0|-0|-0.00|-|.|.5|5.|1.2.3|+1| 1|1 |007|0.0012|0.01|99.99|99.995|100|-100|999|1000|32767|32768|-32768|\
                     2147483648|-2147483648|999999999999999999|-9223372036854775808|1e2|NaN|abc|abcd|ab  |é|ééé|{1}";
        let env = Env::default();
        for ty in types.split(';').map(|name| Type::parse_name(name).unwrap()) {
            for text in texts.split('|') {
                let (mut short, mut long) = (Vec::new(), Vec::new());
                let expected = parse_text(text, ty, &env).map(|value| encode(&value, &mut long));
                assert_eq!((encode_text(text, ty, &env, &mut short), short), (expected, long), "{text:?} as {ty}");
            }
        }
    }
}
