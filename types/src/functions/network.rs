//! Functions and operators of `inet` and `cidr`.

use super::registry::Registry;
use crate::{Inet, Result, Type, Value};

pub(super) fn declare(r: &mut Registry) {
    r.scalar("host", "inet -> text", |_, a| Ok(a[0].inet()?.host().format(false).into()));
    r.scalar("family", "inet -> int4", |_, a| Ok(Value::Int(if a[0].inet()?.is_v6 { 6 } else { 4 })));
    r.scalar("masklen", "inet -> int4", |_, a| Ok(Value::Int(a[0].inet()?.prefix.into())));
    r.scalar("network", "inet -> cidr", |_, a| Ok(a[0].inet()?.network().into()));
    r.scalar("broadcast", "inet -> inet", |_, a| map(a, |inet| inet.with_bits(inet.bits() | !inet.netmask())));
    r.scalar("netmask", "inet -> inet", |_, a| map(a, |inet| inet.host().with_bits(inet.netmask())));
    r.scalar("hostmask", "inet -> inet", |_, a| map(a, |inet| inet.host().with_bits(!inet.netmask())));
    r.scalar("set_masklen", "inet int4 -> inet | cidr int4 -> cidr", |c, a| {
        let mut inet = a[0].inet()?;
        inet.prefix = match a[1].int()? {
            -1 => inet.width(),
            length if (0..=inet.width().into()).contains(&length) => length as u8,
            length => bail!(INVALID_PARAMETER_VALUE, "invalid mask length: {length}"),
        };
        Ok(if c.result == Type::CIDR { inet.network() } else { inet }.into())
    });
    const TEST: &str = "inet inet -> bool";
    r.scalar("inet_same_family", TEST, |_, a| test(a, |a, b| a.is_v6 == b.is_v6));
    r.scalar(">>=", TEST, |_, a| test(a, Inet::covers));
    r.scalar("<<=", TEST, |_, a| test(a, |a, b| b.covers(a)));
    r.scalar(">>", TEST, |_, a| test(a, |a, b| a.covers(b) && a.prefix < b.prefix));
    r.scalar("<<", TEST, |_, a| test(a, |a, b| b.covers(a) && b.prefix < a.prefix));
    r.scalar("&&", TEST, |_, a| test(a, |a, b| a.covers(b) || b.covers(a)));
    r.scalar("~", "inet -> inet", |_, a| map(a, |inet| inet.with_bits(!inet.bits())));
    r.scalar("&", "inet inet -> inet", |_, a| combined(a, "AND", |a, b| a & b));
    r.scalar("|", "inet inet -> inet", |_, a| combined(a, "OR", |a, b| a | b));
    r.scalar("+", "inet int8 -> inet", |_, a| moved(a[0].inet()?, a[1].int()?.into()));
    r.scalar("-", "inet int8 -> inet", |_, a| moved(a[0].inet()?, -i128::from(a[1].int()?)));
}

fn map(args: &[Value], change: fn(Inet) -> Inet) -> Result<Value> {
    Ok(change(args[0].inet()?).into())
}

fn test(args: &[Value], holds: fn(Inet, Inet) -> bool) -> Result<Value> {
    Ok(holds(args[0].inet()?, args[1].inet()?).into())
}

fn combined(args: &[Value], name: &str, combine: fn(u128, u128) -> u128) -> Result<Value> {
    let (mut left, right) = (args[0].inet()?, args[1].inet()?);
    if left.is_v6 != right.is_v6 {
        bail!(INVALID_PARAMETER_VALUE, "cannot {name} inet values of different sizes");
    }
    left.prefix = left.prefix.max(right.prefix);
    Ok(left.with_bits(combine(left.bits(), right.bits())).into())
}

fn moved(inet: Inet, distance: i128) -> Result<Value> {
    let unused = 128 - inet.width();
    match (inet.bits() >> unused).checked_add_signed(distance) {
        Some(address) if address <= u128::MAX >> unused => Ok(inet.with_bits(address << unused).into()),
        _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "result is out of range"),
    }
}
