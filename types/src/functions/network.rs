//! Functions and operators of `inet` and `cidr`.

use super::registry::Registry;
use super::typed::Cidr;
use crate::{Inet, Result};

pub(super) fn declare(r: &mut Registry) {
    r.scalar("host", |inet: Inet| inet.host().format(false));
    r.scalar("family", |inet: Inet| if inet.is_v6 { 6_i32 } else { 4 });
    r.scalar("masklen", |inet: Inet| i32::from(inet.prefix));
    r.scalar("network", |inet: Inet| Cidr(inet.network()));
    r.scalar("broadcast", |inet: Inet| inet.with_bits(inet.bits() | !inet.netmask()));
    r.scalar("netmask", |inet: Inet| inet.host().with_bits(inet.netmask()));
    r.scalar("hostmask", |inet: Inet| inet.host().with_bits(!inet.netmask()));
    r.scalar("set_masklen", with_prefix);
    r.scalar("set_masklen", |cidr: Cidr, length: i32| with_prefix(cidr.0, length).map(|inet| Cidr(inet.network())));
    let mut test = |name, holds: fn(Inet, Inet) -> bool| {
        r.scalar(name, holds);
    };
    test("inet_same_family", |a, b| a.is_v6 == b.is_v6);
    test(">>=", Inet::covers);
    test("<<=", |a, b| b.covers(a));
    test(">>", |a, b| a.covers(b) && a.prefix < b.prefix);
    test("<<", |a, b| b.covers(a) && b.prefix < a.prefix);
    test("&&", |a, b| a.covers(b) || b.covers(a));
    r.scalar("abbrev", |inet: Inet| inet.format(false));
    r.scalar("abbrev", |Cidr(cidr): Cidr| abbreviated(cidr));
    r.scalar("inet_merge", merged);
    r.scalar("-", distance);
    r.scalar("+", |distance: i64, inet: Inet| moved(inet, distance.into()));
    r.scalar("~", |inet: Inet| inet.with_bits(!inet.bits()));
    r.scalar("&", |left: Inet, right: Inet| combined(left, right, "AND", |a, b| a & b));
    r.scalar("|", |left: Inet, right: Inet| combined(left, right, "OR", |a, b| a | b));
    r.scalar("+", |inet: Inet, distance: i64| moved(inet, distance.into()));
    r.scalar("-", |inet: Inet, distance: i64| moved(inet, -i128::from(distance)));
}

fn with_prefix(mut inet: Inet, length: i32) -> Result<Inet> {
    inet.prefix = match length {
        -1 => inet.width(),
        _ if (0..=inet.width().into()).contains(&length) => length as u8,
        _ => bail!(INVALID_PARAMETER_VALUE, "invalid mask length: {length}"),
    };
    Ok(inet)
}

fn combined(mut left: Inet, right: Inet, name: &str, combine: fn(u128, u128) -> u128) -> Result<Inet> {
    if left.is_v6 != right.is_v6 {
        bail!(INVALID_PARAMETER_VALUE, "cannot {name} inet values of different sizes");
    }
    left.prefix = left.prefix.max(right.prefix);
    Ok(left.with_bits(combine(left.bits(), right.bits())))
}

fn moved(inet: Inet, distance: i128) -> Result<Inet> {
    let unused = 128 - inet.width();
    match (inet.bits() >> unused).checked_add_signed(distance) {
        Some(address) if address <= u128::MAX >> unused => Ok(inet.with_bits(address << unused)),
        _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "result is out of range"),
    }
}

/// An IPv4 network loses the bytes past its mask.
fn abbreviated(cidr: Inet) -> String {
    let whole = cidr.format(true);
    let Some((address, length)) = whole.split_once('/').filter(|_| !cidr.is_v6) else { return whole };
    format!(
        "{}/{length}",
        Vec::from_iter(address.split('.').take(usize::from(cidr.prefix).div_ceil(8).max(1))).join(".")
    )
}

/// The smallest network that holds both.
fn merged(mut left: Inet, right: Inet) -> Result<Cidr> {
    if left.is_v6 != right.is_v6 {
        bail!(INVALID_PARAMETER_VALUE, "cannot merge addresses from different families");
    }
    left.prefix = left.prefix.min(right.prefix).min((left.bits() ^ right.bits()).leading_zeros() as u8);
    Ok(Cidr(left.network()))
}

fn distance(to: Inet, from: Inet) -> Result<i64> {
    if to.is_v6 != from.is_v6 {
        bail!(INVALID_PARAMETER_VALUE, "cannot subtract inet values of different sizes");
    }
    let [to, from] = [to, from].map(|inet| inet.bits() >> (128 - inet.width()));
    let distance = to.checked_signed_diff(from).and_then(|distance| i64::try_from(distance).ok());
    distance.ok_or_else(|| error!(NUMERIC_VALUE_OUT_OF_RANGE, "result is out of range"))
}
