//! Functions and operators of bit strings.

use std::ops::Range;

use super::registry::Registry;
use super::string::{join, substring_range};
use crate::{Result, Value};

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("length bit_length", "bit -> int4", |_, a| Ok((a[0].str()?.len() as i64).into()));
    r.dynamic("octet_length", "bit -> int4", |_, a| Ok((a[0].str()?.len().div_ceil(8) as i64).into()));
    r.dynamic("bit_count", "bit -> int8", |_, a| Ok((a[0].str()?.matches('1').count() as i64).into()));
    r.dynamic("||", "varbit varbit -> varbit", |_, a| join(&[a[0].str()?, a[1].str()?], ""));
    r.dynamic("&", "bit bit -> bit", |_, a| and(&a[0], &a[1]));
    r.dynamic("|", "bit bit -> bit", |_, a| or(&a[0], &a[1]));
    r.dynamic("#", "bit bit -> bit", |_, a| xor(&a[0], &a[1]));
    r.dynamic("~", "bit -> bit", |_, a| combined(&a[0], &a[0], "NOT", |bit, _| !bit));
    r.dynamic("<<", "bit int4 -> bit", |_, a| Ok(shifted_left(a[0].str()?, a[1].int()?).into()));
    r.dynamic(">>", "bit int4 -> bit", |_, a| Ok(shifted_left(a[0].str()?, -a[1].int()?).into()));
    r.dynamic("strpos position", "bit bit -> int4", |_, a| {
        let digits = a[0].str()?;
        Ok(digits.find(a[1].str()?).filter(|_| !digits.is_empty()).map_or(0, |at| at as i64 + 1).into())
    });
    r.dynamic("substring", "bit int4 -> bit | bit int4 int4 -> bit", |_, a| {
        let length = a.get(2).and_then(Value::as_int).map(|length| length as i32);
        Ok(slice(a[0].str()?, substring_range(a[1].int()? as i32, length)?).into())
    });
    r.dynamic("overlay", "bit bit int4 -> bit | bit bit int4 int4 -> bit", |_, a| {
        let (digits, inserted, start) = (a[0].str()?, a[1].str()?, a[2].int()? - 1);
        if start < 0 {
            bail!(SUBSTRING_ERROR, "negative substring length not allowed");
        }
        let length = a.get(3).and_then(Value::as_int).unwrap_or(inserted.len() as i64);
        join(&[slice(digits, 0..start), inserted, slice(digits, start + length..i64::MAX)], "")
    });
    r.dynamic("get_bit", "bit int4 -> int4", |_, a| {
        let digits = a[0].str()?;
        Ok(i64::from(digits.as_bytes()[index(digits, a[1].int()?)?] == b'1').into())
    });
    r.dynamic("set_bit", "bit int4 int4 -> bit", |_, a| {
        let digits = a[0].str()?;
        let (at, bit @ (0 | 1)) = (index(digits, a[1].int()?)?, a[2].int()?) else {
            bail!(INVALID_PARAMETER_VALUE, "new bit must be 0 or 1");
        };
        Ok(format!("{}{bit}{}", &digits[..at], &digits[at + 1..]).into())
    });
}

pub(super) fn and(left: &Value, right: &Value) -> Result<Value> {
    combined(left, right, "AND", |a, b| a & b)
}

pub(super) fn or(left: &Value, right: &Value) -> Result<Value> {
    combined(left, right, "OR", |a, b| a | b)
}

pub(super) fn xor(left: &Value, right: &Value) -> Result<Value> {
    combined(left, right, "XOR", |a, b| a ^ b)
}

fn combined(left: &Value, right: &Value, name: &str, combine: fn(bool, bool) -> bool) -> Result<Value> {
    let (left, right) = (left.str()?, right.str()?);
    if left.len() != right.len() {
        bail!(STRING_DATA_LENGTH_MISMATCH, "cannot {name} bit strings of different sizes");
    }
    let digit = |(a, b)| if combine(a == b'1', b == b'1') { '1' } else { '0' };
    Ok(left.bytes().zip(right.bytes()).map(digit).collect::<String>().into())
}

fn slice(digits: &str, range: Range<i64>) -> &str {
    let [start, end] = [range.start, range.end].map(|at| at.clamp(0, digits.len() as i64) as usize);
    &digits[start..end]
}

/// The length stays, and zeros come in.
fn shifted_left(digits: &str, distance: i64) -> String {
    let kept = slice(digits, distance..digits.len() as i64 + distance);
    let zeros = "0".repeat(digits.len() - kept.len());
    if distance < 0 { zeros + kept } else { [kept, &zeros].concat() }
}

fn index(digits: &str, index: i64) -> Result<usize> {
    let last = digits.len() as i64 - 1;
    if !(0..=last).contains(&index) {
        bail!(ARRAY_SUBSCRIPT_ERROR, "bit index {index} out of valid range (0..{last})");
    }
    Ok(index as usize)
}
