//! Rows that memory has no room for, in pages of the statement's spill file.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use minuet_types::{Array, Dimension, Error, Result, Type, Value, interrupt, stored};

use crate::spill_file::{BLOCK_BYTES, SpillFile, Spilled};
use crate::{Executor, Row};

/// The pages that were last read at random stay decoded, up to so many of their stored bytes.
const CACHED_BYTES: u64 = 256 << 10;
/// Enough for a window's current row and both ends of its frame, however long the rows are.
const MIN_CACHED_PAGES: usize = 3;

/// What starts each value. The stored form of a record would lose its fields' own types.
const PLAIN: u8 = 0;
const RECORD: u8 = 1;
const RECORDS: u8 = 2;

pub(crate) struct Spill {
    file: Spilled,
    /// For each page in the file, the rows and bytes up to its end.
    ends: Vec<(usize, u64)>,
    /// It is not in the file yet.
    last_page: Vec<u8>,
    len: usize,
    field_types: Vec<Type>,
    /// Pages by their numbers, the most recently used first.
    cached: RefCell<VecDeque<(usize, Vec<Row>)>>,
}

impl Executor<'_> {
    pub(crate) fn spill_file(&self) -> Arc<SpillFile> {
        self.spill_file.get_or_init(Arc::default).clone()
    }
}

impl Spill {
    pub fn new(file: Arc<SpillFile>) -> Spill {
        let (ends, last_page, field_types, cached) = Default::default();
        Spill { file: Spilled::new(file), ends, last_page, len: 0, field_types, cached }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Not after any row has been read.
    pub fn push(&mut self, row: &[Value]) -> Result<()> {
        interrupt::poll()?;
        self.encode_all(row);
        self.len += 1;
        if self.last_page.len() >= BLOCK_BYTES {
            self.file.append(&std::mem::take(&mut self.last_page))?;
            self.ends.push((self.len, self.file.length()));
        }
        Ok(())
    }

    pub fn rows(&self) -> impl Iterator<Item = Result<Row>> {
        (0..=self.ends.len()).flat_map(|number| rows_of(self.page(number)))
    }

    pub fn into_rows(self) -> impl Iterator<Item = Result<Row>> + use<> {
        (0..=self.ends.len()).flat_map(move |number| rows_of(self.page(number)))
    }

    /// It is quick for a row near one that was read lately.
    pub fn get(&self, index: usize) -> Result<Row> {
        let number = self.ends.partition_point(|(rows, _)| *rows <= index);
        let mut cached = self.cached.borrow_mut();
        let found = cached.iter().position(|(known, _)| *known == number).and_then(|place| cached.remove(place));
        let page = match found {
            Some((_, page)) => page,
            None => {
                let bytes = |(number, _): &(usize, _)| self.start(number + 1).1 - self.start(*number).1;
                while cached.len() >= MIN_CACHED_PAGES && cached.iter().map(bytes).sum::<u64>() > CACHED_BYTES {
                    cached.pop_back();
                }
                self.page(number)?
            }
        };
        let row = page[index - self.start(number).0].clone();
        cached.push_front((number, page));
        Ok(row)
    }

    /// The rows and bytes of the file that lie before a page.
    fn start(&self, number: usize) -> (usize, u64) {
        self.ends[..number.min(self.ends.len())].last().copied().unwrap_or_default()
    }

    fn page(&self, number: usize) -> Result<Vec<Row>> {
        interrupt::poll()?;
        let (start, end) = (self.start(number).1, self.start(number + 1).1);
        let mut filed = vec![0; (end - start) as usize];
        self.file.read(start, &mut filed)?;
        let (mut bytes, mut rows) = (if number < self.ends.len() { &filed[..] } else { &self.last_page }, Vec::new());
        while !bytes.is_empty() {
            rows.push(self.decode_all(&mut bytes)?);
        }
        Ok(rows)
    }

    fn encode_all(&mut self, values: &[Value]) {
        self.encode_number(values.len() as i64);
        values.iter().for_each(|value| self.encode(value));
    }

    fn encode_number(&mut self, number: i64) {
        stored::encode(&Value::Int(number), &mut self.last_page);
    }

    fn encode(&mut self, value: &Value) {
        match value {
            Value::Record(fields) => {
                self.last_page.push(RECORD);
                self.encode_number(fields.len() as i64);
                for (ty, field) in fields.iter() {
                    let number = self.field_types.iter().position(|known| known == ty).unwrap_or_else(|| {
                        self.field_types.push(*ty);
                        self.field_types.len() - 1
                    });
                    self.encode_number(number as i64);
                    self.encode(field);
                }
            }
            Value::Array(array) if array.values().iter().any(|element| matches!(element, Value::Record(_))) => {
                self.last_page.push(RECORDS);
                self.encode_number(array.dimensions().len() as i64);
                for dimension in array.dimensions() {
                    self.encode_number(dimension.lower.into());
                    self.encode_number(dimension.length as i64);
                }
                self.encode_all(array.values());
            }
            _ => {
                self.last_page.push(PLAIN);
                stored::encode(value, &mut self.last_page);
            }
        }
    }

    fn decode_all(&self, bytes: &mut &[u8]) -> Result<Row> {
        let count = decode_number(bytes)? as usize;
        let mut values = Vec::with_capacity(count);
        for _ in 0..count {
            values.push(self.decode(bytes)?);
        }
        Ok(values)
    }

    fn decode(&self, bytes: &mut &[u8]) -> Result<Value> {
        match bytes.split_off_first() {
            Some(&RECORD) => (0..decode_number(bytes)?)
                .map(|_| Ok((self.field_types[decode_number(bytes)? as usize], self.decode(bytes)?)))
                .collect::<Result<_>>()
                .map(Value::Record),
            Some(&RECORDS) => {
                let dimensions = (0..decode_number(bytes)?)
                    .map(|_| {
                        Ok(Dimension { lower: decode_number(bytes)? as i32, length: decode_number(bytes)? as usize })
                    })
                    .collect::<Result<_>>()?;
                Array::new(dimensions, self.decode_all(bytes)?).map(Value::from)
            }
            _ => stored::decode(bytes),
        }
    }
}

fn decode_number(bytes: &mut &[u8]) -> Result<i64> {
    stored::decode(bytes)?.as_int().ok_or_else(|| Error::internal("a spilled row is damaged"))
}

fn rows_of(page: Result<Vec<Row>>) -> impl Iterator<Item = Result<Row>> {
    let (rows, failure) = page.map_or_else(|error| (Vec::new(), Some(error)), |rows| (rows, None));
    rows.into_iter().map(Ok).chain(failure.map(Err))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_come_back_in_order_and_at_random_with_their_fields_types() {
        let (mut spill, mut random) = (Spill::new(Arc::default()), fastrand::Rng::with_seed(1));
        let padded = Type { modifier: 9, ..Type::VARCHAR };
        let row = |number: i64| {
            let record = Value::Record([(padded, Value::from("x".repeat(number as usize % 70)))].into());
            vec![number.into(), Value::Null, Value::array(vec![record.clone(), Value::Null]), record]
        };
        (0..20_000).for_each(|number| spill.push(&row(number)).unwrap());
        assert!(spill.rows().map(Result::unwrap).eq((0..20_000).map(row)));
        for number in (0..200).map(|_| random.i64(0..20_000)).chain([0, 19_999]) {
            assert_eq!(format!("{:?}", spill.get(number as usize).unwrap()), format!("{:?}", row(number)));
        }
    }
}
