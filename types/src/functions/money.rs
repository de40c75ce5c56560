//! Arithmetic on `money`.

use super::registry::Registry;
use crate::money::checked;
use crate::{Error, Result, Value, float};

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("+", "money money -> money", |_, a| add(&a[0], &a[1]));
    r.dynamic("-", "money money -> money", |_, a| checked(a[0].int()?.checked_sub(a[1].int()?)));
    for factor in ["int2", "int4", "int8", "float4", "float8"] {
        r.dynamic("*", &format!("money {factor} -> money"), |_, a| multiply(a[0].int()?, &a[1]));
        r.dynamic("*", &format!("{factor} money -> money"), |_, a| multiply(a[1].int()?, &a[0]));
        r.dynamic("/", &format!("money {factor} -> money"), |_, a| match a[1] {
            Value::Int(0) | Value::Float(0.0) => Err(Error::division_by_zero()),
            Value::Int(divisor) => checked(a[0].int()?.checked_div(divisor)),
            _ => checked(float::to_i64(a[0].int()? as f64 / a[1].float()?)),
        });
    }
    r.dynamic("/", "money money -> float8", |_, a| match a[1].int()? {
        0 => Err(Error::division_by_zero()),
        divisor => Ok((a[0].int()? as f64 / divisor as f64).into()),
    });
    r.dynamic("cashlarger", "money money -> money", |_, a| Ok((&a[0]).max(&a[1]).clone()));
    r.dynamic("cashsmaller", "money money -> money", |_, a| Ok((&a[0]).min(&a[1]).clone()));
    r.dynamic("cash_words", "money -> text", |_, a| Ok(in_words(a[0].int()?).into()));
}

pub(super) fn add(left: &Value, right: &Value) -> Result<Value> {
    checked(left.int()?.checked_add(right.int()?))
}

fn multiply(cents: i64, factor: &Value) -> Result<Value> {
    checked(match factor {
        Value::Int(factor) => cents.checked_mul(*factor),
        _ => float::to_i64(cents as f64 * factor.float()?),
    })
}

fn in_words(cents: i64) -> String {
    let (dollars, rest) = (cents.unsigned_abs() / 100, cents.unsigned_abs() % 100);
    let mut text = if cents < 0 { "minus " } else { "" }.to_owned();
    for (name, power) in
        [" quadrillion ", " trillion ", " billion ", " million ", " thousand ", ""].into_iter().zip((0..6).rev())
    {
        if let group @ 1.. = dollars / 1000_u64.pow(power) % 1000 {
            text += &(below_thousand(group) + name);
        }
    }
    let plural = |count: u64| if count == 1 { "" } else { "s" };
    text += if dollars == 0 { "zero" } else { "" };
    text += &format!(" dollar{} and {} cent{}", plural(dollars), below_thousand(rest), plural(rest));
    text[..1].to_uppercase() + &text[1..]
}

fn below_thousand(number: u64) -> String {
    const SMALL: &str = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen \
                         sixteen seventeen eighteen nineteen";
    const TENS: &str = "twenty thirty forty fifty sixty seventy eighty ninety";
    let word = |words: &'static str, at: u64| words.split(' ').nth(at as usize).unwrap_or_default();
    match (number / 100, number % 100) {
        (0, small @ ..20) => word(SMALL, small).to_owned(),
        (0, round) if round % 10 == 0 => word(TENS, round / 10 - 2).to_owned(),
        (0, rest) => format!("{} {}", word(TENS, rest / 10 - 2), word(SMALL, rest % 10)),
        (hundreds, 0) => format!("{} hundred", word(SMALL, hundreds)),
        (hundreds, rest) => {
            format!("{} hundred {}{}", word(SMALL, hundreds), if rest < 20 { "and " } else { "" }, below_thousand(rest))
        }
    }
}
