//! `money`, in the C locale. A value is held as its cents.

use crate::binary::take;
use crate::datatype::operations::{DEFAULT, Operations};
use crate::{Error, Numeric, Result, Type, Value};

pub(crate) const MONEY: Operations = Operations {
    parse_text: |text, _, _| parse(text),
    write_text: |value, _, _, out| out.extend(format(value.as_int().unwrap_or_default()).bytes()),
    parse_binary: |bytes, _| Ok(i64::from_be_bytes(take(bytes)?).into()),
    ..DEFAULT
};

pub(crate) fn checked(cents: Option<i64>) -> Result<Value> {
    cents.map(Value::Int).ok_or_else(|| error!(NUMERIC_VALUE_OUT_OF_RANGE, "money out of range"))
}

/// A minus sign may come before or after the digits, and parentheses also mean one.
fn parse(text: &str) -> Result<Value> {
    let is_number = |letter: char| letter.is_ascii_digit() || matches!(letter, '.' | ',');
    let (before, rest) = text.split_at(text.find(is_number).unwrap_or(text.len()));
    let (number, after) = rest.split_at(rest.find(|letter| !is_number(letter)).unwrap_or(rest.len()));
    let is_made_of =
        |part: &str, symbols: &str| part.chars().all(|each| each.is_ascii_whitespace() || symbols.contains(each));
    if !is_made_of(before, "$+-(") || !is_made_of(after, "$+-)") || number.matches('.').count() > 1 {
        return Err(Error::invalid_text(Type::MONEY, text));
    }
    let sign = if text.contains(['-', '(']) { "-" } else { "" };
    let amount: Numeric = format!("{sign}0{}", number.replace(',', "")).parse()?;
    from_number(&amount.into())
        .map_err(|_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{text}\" is out of range for type money"))
}

pub(crate) fn from_number(amount: &Value) -> Result<Value> {
    checked(match amount {
        Value::Int(whole) => whole.checked_mul(100),
        _ => amount.numeric()?.mul(&100.into())?.to_i64(),
    })
}

fn format(cents: i64) -> String {
    let whole = (cents.unsigned_abs() / 100).to_string();
    let groups: Vec<_> = whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("{}${}.{:02}", if cents < 0 { "-" } else { "" }, groups.join(","), cents.unsigned_abs() % 100)
}
