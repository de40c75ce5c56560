//! pgvector's `vector`, `halfvec` and `sparsevec`.
//!
//! The first two are held as their elements, each a little-endian single. The third is held as its binary form.

use half::f16;

use crate::binary::{malformed, take};
use crate::datatype::operations::{DEFAULT, Operations};
use crate::datatype::order::{NATURAL, Order};
use crate::stored::key;
use crate::{Array, Base, Error, Result, SqlState, Type, Value, float};

const MAX_DIMENSIONS: usize = 16_000;
const MAX_SPARSE_DIMENSIONS: usize = 1_000_000_000;

const ORDER: Order = Order {
    compare: |left, right, ty| sort_key(left, ty).cmp(&sort_key(right, ty)),
    hash: |value, ty, state| (NATURAL.hash)(&sort_key(value, ty).into(), ty, state),
    encode_key: |value, ty, out| key::string(&sort_key(value, ty), out),
};

pub(crate) const DENSE_VECTOR: Operations = Operations {
    parse_text: |text, ty, _| {
        let list = text
            .trim_ascii()
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
            .ok_or_else(|| Error::invalid_text(ty, text))?;
        dense(
            list.split(',')
                .skip(list.trim_ascii().is_empty().into())
                .map(|number| element(number, ty, text))
                .collect::<Result<Vec<_>>>()?,
            ty,
        )
    },
    write_text: |value, _, _, out| {
        out.extend(format!("[{}]", Vec::from_iter(elements(value).map(spelled)).join(",")).bytes())
    },
    parse_binary: |bytes, ty| {
        let [high, low, 0, 0] = take(bytes)? else { return Err(malformed()) };
        let mut next = || {
            if ty.base == Base::Halfvec {
                take(bytes).map(|bits| f16::from_be_bytes(bits).to_f32())
            } else {
                take(bytes).map(f32::from_be_bytes)
            }
        };
        dense((0..u16::from_be_bytes([high, low])).map(|_| next()).collect::<Result<Vec<_>>>()?, ty)
    },
    write_binary: |value, ty, out| {
        out.extend((elements(value).len() as u16).to_be_bytes().into_iter().chain([0, 0]));
        for number in elements(value) {
            if ty.base == Base::Halfvec {
                out.extend(f16::from_f32(number).to_be_bytes())
            } else {
                out.extend(number.to_be_bytes())
            }
        }
    },
    order: Some(&ORDER),
};

pub(crate) const SPARSE_VECTOR: Operations = Operations {
    parse_text: |text, ty, _| {
        let invalid = || Error::invalid_text(ty, text);
        let (list, dimensions) =
            text.trim_ascii().strip_prefix('{').and_then(|rest| rest.split_once('}')).ok_or_else(invalid)?;
        let integer = |digits: &str| digits.trim_ascii().parse::<i64>().map_err(|_| invalid());
        let entry = |entry: &str| {
            entry
                .split_once(':')
                .ok_or_else(invalid)
                .and_then(|(at, number)| Ok((integer(at)?.saturating_sub(1) as usize, element(number, ty, text)?)))
        };
        let entries = list.split(',').skip(list.trim_ascii().is_empty().into()).map(entry).collect::<Result<_>>()?;
        Sparse {
            dimensions: integer(dimensions.trim_ascii().strip_prefix('/').ok_or_else(invalid)?)?.max(0) as usize,
            entries,
        }
        .into_value(ty)
    },
    write_text: |value, ty, _, out| {
        let Sparse { dimensions, entries } = Sparse::of(value, ty).unwrap_or_default();
        let entries = Vec::from_iter(entries.into_iter().map(|(at, number)| format!("{}:{}", at + 1, spelled(number))));
        out.extend(format!("{{{}}}/{dimensions}", entries.join(",")).bytes());
    },
    parse_binary: |bytes, ty| Sparse::read(bytes)?.into_value(ty),
    order: Some(&ORDER),
    ..DEFAULT
};

fn element(number: &str, ty: Type, whole: &str) -> Result<f32> {
    match float::parse(number, Type::FLOAT4) {
        Err(error) if error.state == SqlState::INVALID_TEXT_REPRESENTATION => Err(Error::invalid_text(ty, whole)),
        other => Ok(other?.float()? as f32),
    }
}

fn spelled(number: f32) -> String {
    float::format(number.into(), Type::FLOAT4)
}

fn check_dimensions(count: usize, ty: Type, states: [SqlState; 2]) -> Result<()> {
    let most = if ty.base == Base::Sparsevec { MAX_SPARSE_DIMENSIONS } else { MAX_DIMENSIONS };
    match count {
        0 => Err(Error::new(states[0], format!("{ty} must have at least 1 dimension"))),
        _ if count > most => Err(Error::new(states[1], format!("{ty} cannot have more than {most} dimensions"))),
        _ => Ok(()),
    }
}

fn check_elements(count: usize, mut numbers: impl Iterator<Item = f32>, ty: Type) -> Result<()> {
    check_dimensions(count, ty, [SqlState::DATA_EXCEPTION, SqlState::PROGRAM_LIMIT_EXCEEDED])?;
    match numbers.find(|number| !number.is_finite()) {
        Some(number) => {
            bail!(DATA_EXCEPTION, "{} not allowed in {ty}", if number.is_nan() { "NaN" } else { "infinite value" })
        }
        None => Ok(()),
    }
}

pub(crate) fn modifier(ty: Type, dimensions: i64) -> Result<i32> {
    check_dimensions(dimensions.max(0) as usize, ty, [SqlState::INVALID_PARAMETER_VALUE; 2]).map(|()| dimensions as i32)
}

pub(crate) fn require_dimensions(value: &Value, ty: Type, expected: usize) -> Result<()> {
    let count = if ty.base == Base::Sparsevec { Sparse::of(value, ty)?.dimensions } else { elements(value).len() };
    if count == expected { Ok(()) } else { bail!(DATA_EXCEPTION, "expected {expected} dimensions, not {count}") }
}

/// Of a `vector` or a `halfvec`.
pub(crate) fn elements(value: &Value) -> impl ExactSizeIterator<Item = f32> + Clone {
    value.bytes().unwrap_or_default().as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes))
}

pub(crate) fn dense(numbers: Vec<f32>, ty: Type) -> Result<Value> {
    check_elements(numbers.len(), numbers.iter().copied(), ty)?;
    let rounded = |number: f32| match ty.base {
        Base::Halfvec if f16::from_f32(number).is_infinite() => {
            bail!(NUMERIC_VALUE_OUT_OF_RANGE, "\"{number}\" is out of range for type halfvec")
        }
        Base::Halfvec => Ok(f16::from_f32(number).to_f32().to_le_bytes()),
        _ => Ok(number.to_le_bytes()),
    };
    Ok(numbers.into_iter().map(rounded).collect::<Result<Vec<_>>>()?.into_flattened().into())
}

/// A vector of any type, without its zeros.
#[derive(Default)]
pub(crate) struct Sparse {
    pub dimensions: usize,
    /// In the order of their places, which count from 0.
    pub entries: Vec<(usize, f32)>,
}

impl Sparse {
    pub fn of(value: &Value, ty: Type) -> Result<Sparse> {
        if ty.base == Base::Sparsevec {
            return Sparse::read(&mut value.bytes()?);
        }
        Ok(Sparse {
            dimensions: elements(value).len(),
            entries: elements(value).enumerate().filter(|entry| entry.1 != 0.0).collect(),
        })
    }

    fn read(bytes: &mut &[u8]) -> Result<Sparse> {
        let mut word = || take(bytes).map(u32::from_be_bytes);
        let (dimensions, count, _) = (word()? as usize, word()?, word()?);
        let places = (0..count).map(|_| word()).collect::<Result<Vec<_>>>()?;
        Ok(Sparse {
            dimensions,
            entries: places.into_iter().map(|at| Ok((at as usize, f32::from_bits(word()?)))).collect::<Result<_>>()?,
        })
    }

    pub fn into_value(mut self, ty: Type) -> Result<Value> {
        check_elements(self.dimensions, self.entries.iter().map(|entry| entry.1), ty)?;
        self.entries.sort_by_key(|entry| entry.0);
        if self.entries.last().is_some_and(|last| last.0 >= self.dimensions)
            || self.entries.windows(2).any(|pair| pair[0].0 == pair[1].0)
        {
            bail!(DATA_EXCEPTION, "sparsevec indices must be distinct and within bounds");
        } else if ty.base != Base::Sparsevec {
            let mut numbers = vec![0.0; self.dimensions];
            self.entries.into_iter().for_each(|(at, number)| numbers[at] = number);
            return dense(numbers, ty);
        }
        self.entries.retain(|entry| entry.1 != 0.0);
        if self.entries.len() > MAX_DIMENSIONS {
            bail!(PROGRAM_LIMIT_EXCEEDED, "sparsevec cannot have more than {MAX_DIMENSIONS} non-zero elements");
        }
        let places =
            [self.dimensions, self.entries.len(), 0].into_iter().chain(self.entries.iter().map(|entry| entry.0));
        let words = places.map(|place| place as u32).chain(self.entries.iter().map(|entry| entry.1.to_bits()));
        Ok(Vec::from_iter(words.flat_map(u32::to_be_bytes)).into())
    }
}

/// Vectors are ordered element by element.
fn sort_key(value: &Value, ty: Type) -> Vec<u8> {
    let ordered = |number: f32| float::ordered_bits(number.into()).to_be_bytes();
    if ty.base != Base::Sparsevec {
        return elements(value).flat_map(ordered).collect();
    }
    let (Sparse { dimensions, entries }, mut key) = (Sparse::of(value, ty).unwrap_or_default(), Vec::new());
    // The other vector has a zero where this one has an earlier entry, so the entry's sign decides.
    for (at, number) in entries {
        let (class, place) = if number < 0.0 { (0, at as u32) } else { (2, !(at as u32)) };
        key.extend([class].into_iter().chain(place.to_be_bytes()).chain(ordered(number)));
    }
    key.into_iter().chain([1]).chain((dimensions as u32).to_be_bytes()).collect()
}

/// From another type of vector, or from an array of numbers.
pub(crate) fn convert(value: &Value, from: Type, to: Type) -> Result<Value> {
    let Some(array) = value.as_array() else {
        let is_dense = from.base != Base::Sparsevec && to.base != Base::Sparsevec;
        return if is_dense { dense(elements(value).collect(), to) } else { Sparse::of(value, from)?.into_value(to) };
    };
    let number = |item: &Value| match item {
        _ if array.dimensions().len() > 1 => bail!(DATA_EXCEPTION, "array must be 1-D"),
        Value::Null => bail!(NULL_VALUE_NOT_ALLOWED, "array must not contain nulls"),
        Value::Int(int) => Ok(*int as f32),
        Value::Numeric(number) => Ok(number.to_f64() as f32),
        _ => Ok(item.float()? as f32),
    };
    let entries: Vec<_> = array.values().iter().map(number).collect::<Result<_>>()?;
    Sparse { dimensions: entries.len(), entries: entries.into_iter().enumerate().collect() }.into_value(to)
}

pub(crate) fn to_array(value: &Value) -> Value {
    Array::list(elements(value).map(|number| f64::from(number).into()).collect(), 1).into()
}
