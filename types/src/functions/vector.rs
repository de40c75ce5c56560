//! The operators of pgvector's types, and what that extension's functions are made of.

use std::collections::BTreeMap;

use super::registry::Registry;
use super::typed::{Halfvec, Vector};
use crate::vector::{Sparse, dense, elements};
use crate::{Accumulator, Call, Result, Value};

/// So many sums are kept apart, which lets the compiler use vector instructions.
const LANES: usize = 8;
const ANY: [&str; 3] = ["vector", "halfvec", "sparsevec"];

macro_rules! declare_distances {
    ($r:ident, $($names:literal => $distance:expr),*) => {$(
        $r.scalar($names, |left: Vector, right: Vector| $distance(left.0, right.0));
        $r.scalar($names, |left: Halfvec, right: Halfvec| $distance(left.0, right.0));
        $r.dynamic($names, "sparsevec sparsevec -> float8", |c, a| aligned(c, a).and_then(|[left, right]| $distance(&left, &right)).map(Value::Float));
    )*};
}

pub(super) fn declare(r: &mut Registry) {
    declare_distances! { r,
        "<-> vector_l2_distance" => |left: &[u8], right: &[u8]| sum(left, right, |x, y| (x - y) * (x - y)).map(f64::sqrt),
        "<+> vector_l1_distance" => |left: &[u8], right: &[u8]| sum(left, right, |x, y| (x - y).abs()),
        "<#>" => |left: &[u8], right: &[u8]| dot(left, right).map(|product| -product),
        "vector_inner_product" => dot,
        "<=> vector_cosine_distance" => cosine_distance
    }
    let pairwise = "vector vector -> vector | halfvec halfvec -> halfvec";
    r.dynamic("+", pairwise, |c, a| combine(c, a, |x, y| x + y));
    r.dynamic("-", pairwise, |c, a| combine(c, a, |x, y| x - y));
    r.dynamic("*", pairwise, |c, a| combine(c, a, |x, y| x * y));
    r.dynamic("||", pairwise, |c, a| dense(a.iter().flat_map(elements).collect(), c.result));
    for ty in ANY {
        r.dynamic("vector_dimensions", &format!("{ty} -> int4"), |c, a| {
            Ok((Sparse::of(&a[0], c.types[0])?.dimensions as i64).into())
        });
        r.dynamic(
            "vector_l2_norm",
            &format!("{ty} -> float8"),
            |c, a| Ok(norm(&Sparse::of(&a[0], c.types[0])?).into()),
        );
        r.dynamic("vector_l2_normalize", &format!("{ty} -> {ty}"), |c, a| {
            let mut vector = Sparse::of(&a[0], c.result)?;
            let norm = norm(&vector);
            vector.entries.iter_mut().for_each(|(_, number)| *number = (f64::from(*number) / norm) as f32);
            vector.into_value(c.result)
        });
    }
    r.dynamic("vector_part", "vector int4 int4 -> vector | halfvec int4 int4 -> halfvec", |c, a| {
        let [start, end] = [a[1].int()? - 1, a[1].int()? - 1 + a[2].int()?].map(|at| at.max(0) as usize);
        dense(elements(&a[0]).take(end).skip(start).collect(), c.result)
    });
    r.dynamic("vector_quantize", "vector -> bit | halfvec -> bit", |_, a| {
        Ok(String::from_iter(elements(&a[0]).map(|x| if x > 0.0 { '1' } else { '0' })).into())
    });
    r.dynamic("bit_hamming_distance", "bit bit -> float8", |_, a| Ok(count_bits(a, |x, y| x != y)?.into()));
    r.dynamic("bit_jaccard_distance", "bit bit -> float8", |_, a| {
        Ok((1.0 - count_bits(a, |x, y| x && y)? / count_bits(a, |x, y| x || y)?.max(1.0)).into())
    });
    r.aggregate::<Total<false>>("sum", "vector -> vector | halfvec -> halfvec");
    r.aggregate::<Total<true>>("avg", "vector -> vector | halfvec -> halfvec");
}

fn require_alike(left: usize, right: usize) -> Result<()> {
    if left == right { Ok(()) } else { bail!(DATA_EXCEPTION, "different vector dimensions {left} and {right}") }
}

/// Of a term for each pair of elements.
#[inline]
fn sum(left: &[u8], right: &[u8], term: impl Fn(f32, f32) -> f32) -> Result<f64> {
    let (left, right) = (left.as_chunks::<4>().0, right.as_chunks::<4>().0);
    require_alike(left.len(), right.len())?;
    let ((blocks, rest), (others, other_rest), mut sums) =
        (left.as_chunks::<LANES>(), right.as_chunks::<LANES>(), [0.0; LANES]);
    let term = |x: [u8; 4], y: [u8; 4]| term(f32::from_le_bytes(x), f32::from_le_bytes(y));
    for (own, other) in blocks.iter().zip(others) {
        (0..LANES).for_each(|lane| sums[lane] += term(own[lane], other[lane]));
    }
    Ok(sums.into_iter().chain(rest.iter().zip(other_rest).map(|(x, y)| term(*x, *y))).sum::<f32>().into())
}

fn dot(left: &[u8], right: &[u8]) -> Result<f64> {
    sum(left, right, |x, y| x * y)
}

fn cosine_distance(left: &[u8], right: &[u8]) -> Result<f64> {
    Ok(1.0 - (dot(left, right)? / (dot(left, left)? * dot(right, right)?).sqrt()).clamp(-1.0, 1.0))
}

/// Two sparse vectors as dense ones, without the places at which both are zero.
fn aligned(call: &Call, args: &[Value]) -> Result<[Vec<u8>; 2]> {
    let (vectors, mut places) =
        ([Sparse::of(&args[0], call.types[0])?, Sparse::of(&args[1], call.types[1])?], BTreeMap::<_, [f32; 2]>::new());
    require_alike(vectors[0].dimensions, vectors[1].dimensions)?;
    for (side, vector) in vectors.iter().enumerate() {
        vector.entries.iter().for_each(|(at, number)| places.entry(at).or_default()[side] = *number);
    }
    Ok([0, 1].map(|side| places.values().flat_map(|pair| pair[side].to_le_bytes()).collect()))
}

fn norm(vector: &Sparse) -> f64 {
    vector.entries.iter().fold(0.0, |sum, (_, number)| sum + f64::from(*number).powi(2)).sqrt()
}

fn combine(call: &Call, args: &[Value], operation: fn(f32, f32) -> f32) -> Result<Value> {
    require_alike(elements(&args[0]).len(), elements(&args[1]).len())?;
    let numbers = Vec::from_iter(elements(&args[0]).zip(elements(&args[1])).map(|(x, y)| operation(x, y)));
    if numbers.iter().any(|number| number.is_infinite()) {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow");
    }
    dense(numbers, call.result)
}

fn count_bits(args: &[Value], counts: fn(bool, bool) -> bool) -> Result<f64> {
    let (left, right) = (args[0].str()?, args[1].str()?);
    require_alike(left.len(), right.len())?;
    Ok(left.bytes().zip(right.bytes()).filter(|(x, y)| counts(*x == b'1', *y == b'1')).count() as f64)
}

#[derive(Default)]
struct Total<const IS_MEAN: bool> {
    sums: Vec<f64>,
    count: u64,
}

impl<const IS_MEAN: bool> Accumulator for Total<IS_MEAN> {
    fn add(&mut self, _: &Call, args: &[Value]) -> Result<()> {
        if self.count == 0 {
            self.sums = vec![0.0; elements(&args[0]).len()];
        }
        self.count += 1;
        require_alike(self.sums.len(), elements(&args[0]).len())?;
        self.sums.iter_mut().zip(elements(&args[0])).for_each(|(sum, number)| *sum += f64::from(number));
        Ok(())
    }

    fn result(&self, call: &Call) -> Result<Value> {
        let divisor = if IS_MEAN { self.count as f64 } else { 1.0 };
        if self.count == 0 {
            Ok(Value::Null)
        } else {
            dense(self.sums.iter().map(|sum| (sum / divisor) as f32).collect(), call.result)
        }
    }
}
