//! The arithmetic and bitwise operators on numbers.

use super::registry::Registry;
use super::typed::Returned;
use crate::{Error, Numeric, Result, float, integer};

/// Shifts wrap, in both the count and the result, as the processor's do. A `smallint` is shifted as an `integer`.
macro_rules! declare_integers {
    ($r:ident, $($int:ty, shifted as $wide:ty);*) => {$(
        $r.scalar("+", |x: $int, y: $int| in_range(x.checked_add(y)));
        $r.scalar("-", |x: $int, y: $int| in_range(x.checked_sub(y)));
        $r.scalar("*", |x: $int, y: $int| in_range(x.checked_mul(y)));
        $r.scalar("/", |x: $int, y: $int| in_range(x.checked_div(divisor(y)?)));
        $r.scalar("% mod", |x: $int, y: $int| divisor(y).map(|y| x.wrapping_rem(y)));
        $r.scalar("-", |x: $int| in_range(x.checked_neg()));
        $r.scalar("+", |x: $int| x);
        $r.scalar("@ abs", |x: $int| in_range(x.checked_abs()));

        $r.scalar("&", |x: $int, y: $int| x & y);
        $r.scalar("|", |x: $int, y: $int| x | y);
        $r.scalar("#", |x: $int, y: $int| x ^ y);
        $r.scalar("~", |x: $int| !x);
        $r.scalar("<<", |x: $int, bits: i32| <$wide>::from(x).wrapping_shl(bits as u32) as $int);
        $r.scalar(">>", |x: $int, bits: i32| <$wide>::from(x).wrapping_shr(bits as u32) as $int);
    )*};
}

macro_rules! declare_floats {
    ($r:ident, $($left:ty, $right:ty => $result:ty);*) => {$(
        $r.scalar("+", |x: $left, y: $right| floats::<$result>(x.into(), y.into(), |x, y| Ok((x + y, true))));
        $r.scalar("-", |x: $left, y: $right| floats::<$result>(x.into(), y.into(), |x, y| Ok((x - y, true))));
        $r.scalar("*", |x: $left, y: $right| floats::<$result>(x.into(), y.into(), multiply));
        $r.scalar("/", |x: $left, y: $right| floats::<$result>(x.into(), y.into(), divide));
    )*};
}

pub(super) fn declare(r: &mut Registry) {
    declare_integers!(r, i16, shifted as i32; i32, shifted as i32; i64, shifted as i64);

    // The mixed overloads make a `real` with any other number a `double precision`.
    declare_floats!(r, f32, f32 => f32; f64, f64 => f64; f32, f64 => f64; f64, f32 => f64);
    r.scalar("-", |x: f32| -x);
    r.scalar("-", |x: f64| -x);
    r.scalar("+", |x: f32| x);
    r.scalar("+", |x: f64| x);
    r.scalar("@ abs", f32::abs);
    r.scalar("@ abs", f64::abs);

    r.scalar("+", |x: Numeric, y: Numeric| x.add(&y));
    r.scalar("-", |x: Numeric, y: Numeric| x.sub(&y));
    r.scalar("*", |x: Numeric, y: Numeric| x.mul(&y));
    r.scalar("/", |x: Numeric, y: Numeric| x.div(&y));
    r.scalar("% mod", |x: Numeric, y: Numeric| x.rem(&y));
    r.scalar("-", |x: Numeric| x.negate());
    r.scalar("+", |x: Numeric| x);
    r.scalar("@ abs", |x: Numeric| x.abs());
}

/// The outcome of checked arithmetic, or its type's overflow error.
#[inline]
pub(super) fn in_range<T: Returned>(result: Option<T>) -> Result<T> {
    result.ok_or_else(|| integer::overflow(T::TYPE))
}

#[inline]
fn divisor<T: Default + PartialEq>(int: T) -> Result<T> {
    if int == T::default() { Err(Error::division_by_zero()) } else { Ok(int) }
}

/// `apply` gives the result, and whether zero is a rightful one.
#[inline]
fn floats<T>(x: f64, y: f64, apply: impl Fn(f64, f64) -> Result<(f64, bool)>) -> Result<T>
where
    T: Returned + Copy + 'static,
    f64: num_traits::AsPrimitive<T>,
{
    let (result, may_be_zero) = apply(x, y)?;
    float::checked(result, T::TYPE, x.is_infinite() || y.is_infinite(), may_be_zero).map(num_traits::AsPrimitive::as_)
}

#[inline]
fn multiply(x: f64, y: f64) -> Result<(f64, bool)> {
    Ok((x * y, x == 0.0 || y == 0.0))
}

#[inline]
fn divide(x: f64, y: f64) -> Result<(f64, bool)> {
    if y == 0.0 && !x.is_nan() {
        return Err(Error::division_by_zero());
    }
    Ok((x / y, x == 0.0 || y.is_infinite()))
}
