//! The columns that a function's column form reads and writes, and its loop.
//!
//! They are plain slices and vectors, laid out so that Arrow arrays convert to and from them cheaply.

use super::argument::Argument;
use super::returned::{Pushed, Returned};
use crate::functions::call::LARGE_BYTES;
use crate::{Env, Error, Numeric, Result, Value, interrupt, stored};

/// A growing result asks for memory each time that it has grown by this much.
const RESERVATION_STEP_BYTES: usize = 64 << 10;
const ROWS_PER_POLL: usize = 8;

/// One argument for all the rows of a batch. The entry of a null row may hold anything.
pub enum ArgumentColumn<'a> {
    Constant(&'a Value),
    Bool(Vec<bool>),
    /// Integers, dates, times and timestamps, counted as in [`Value`].
    Int(&'a [i64]),
    Float(&'a [f64]),
    /// The mantissas of numerics, and their one scale.
    Decimal(&'a [i64], u32),
    WideDecimal(&'a [i128], u32),
    Text(Vec<&'a str>),
    /// Any other type, as [`stored::encode`] writes it.
    Encoded(Vec<&'a [u8]>),
}

pub struct ArgumentBatch<'a> {
    pub columns: &'a [ArgumentColumn<'a>],
    /// For each row, whether one of its arguments is null. Such a row is not evaluated.
    pub has_null: &'a [bool],
    /// Is told of each further number of bytes that the result takes, and may refuse them.
    pub reserve: &'a mut dyn FnMut(usize) -> Result<()>,
}

pub struct ResultColumn {
    /// An entry for each row, null or not.
    pub values: ResultValues,
    pub null_rows: Vec<usize>,
}

/// As in [`ArgumentColumn`]. Row `n` of text or of encoded values lies between offsets `n` and `n + 1`.
pub enum ResultValues {
    Bool(Vec<bool>),
    Int(Vec<i64>),
    Float(Vec<f64>),
    Text { text: String, offsets: Vec<usize> },
    Encoded { bytes: Vec<u8>, offsets: Vec<usize> },
}

macro_rules! entry_accessors {
    ($($method:ident -> $entry:ty { $variant:ident })*) => {$(
        #[inline]
        pub(in crate::functions) fn $method(&self, row: usize) -> Result<$entry> {
            match self {
                ArgumentColumn::$variant(entries) => Ok(entries[row]),
                _ => Err(mismatch(stringify!($method))),
            }
        }
    )*};
}

#[cold]
fn mismatch(expected: &str) -> Error {
    Error::internal(format_args!("expected a column of {expected}"))
}

impl<'a> ArgumentColumn<'a> {
    entry_accessors! {
        bool -> bool { Bool }
        int -> i64 { Int }
        float -> f64 { Float }
        text -> &'a str { Text }
        encoded -> &'a [u8] { Encoded }
    }

    /// For the types of fixed size, which decode without allocating.
    pub(super) fn decoded(&self, row: usize) -> Result<Value> {
        stored::decode(&mut self.encoded(row)?)
    }

    #[inline]
    pub(super) fn numeric(&self, row: usize) -> Result<Numeric> {
        match self {
            ArgumentColumn::Decimal(mantissas, scale) => Ok(Numeric::from_parts(mantissas[row].into(), *scale)),
            ArgumentColumn::WideDecimal(mantissas, scale) => Ok(Numeric::from_parts(mantissas[row], *scale)),
            _ => self.decoded(row)?.numeric().cloned(),
        }
    }

    pub(in crate::functions) fn has_large_value(&self) -> bool {
        match self {
            ArgumentColumn::Constant(value) => value.is_large(),
            ArgumentColumn::Text(entries) => entries.iter().any(|text| text.len() >= LARGE_BYTES),
            ArgumentColumn::Encoded(entries) => entries.iter().any(|bytes| bytes.len() >= LARGE_BYTES),
            _ => false,
        }
    }
}

/// Reads one parameter for each row.
pub(super) enum ArgumentReader<'a, A: Argument> {
    Constant(A::Item<'a>),
    /// A constant that does not convert is an error only if a row is evaluated.
    Invalid(Error),
    Column(&'a ArgumentColumn<'a>),
}

impl<'a, A: Argument> ArgumentReader<'a, A> {
    pub fn new(column: Option<&'a ArgumentColumn<'a>>, env: &'a Env) -> Result<Self> {
        Ok(match column {
            None => ArgumentReader::Constant(A::absent(env)?),
            Some(ArgumentColumn::Constant(value)) => {
                A::from_value(value).map_or_else(ArgumentReader::Invalid, ArgumentReader::Constant)
            }
            Some(column) => ArgumentReader::Column(column),
        })
    }

    #[inline(always)]
    pub fn get(&self, row: usize) -> Result<A::Item<'a>> {
        match self {
            ArgumentReader::Constant(item) => Ok(item.clone()),
            ArgumentReader::Invalid(error) => Err(error.clone()),
            ArgumentReader::Column(column) => A::from_column(column, row),
        }
    }
}

#[inline]
pub(super) fn fill<R: Returned>(
    batch: &mut ArgumentBatch,
    compute: impl Fn(usize) -> Result<R>,
) -> Result<ResultColumn> {
    let (mut buffer, mut null_rows, mut reserved) = (R::Buffer::for_rows(batch.has_null.len()), Vec::new(), 0);
    for (row, has_null) in batch.has_null.iter().enumerate() {
        let pushed = if *has_null { Pushed::Null } else { compute(row)?.push_to(&mut buffer)? };
        if let Pushed::Null = pushed {
            buffer.push_filler();
            null_rows.push(row);
        }
        if row % ROWS_PER_POLL == 0 {
            interrupt::poll()?;
        }
        if buffer.payload_bytes() >= reserved + RESERVATION_STEP_BYTES {
            (batch.reserve)(buffer.payload_bytes() - reserved)?;
            reserved = buffer.payload_bytes();
        }
    }
    // An interrupted function may have ended early, with a result that is incomplete.
    interrupt::poll()?;
    Ok(ResultColumn { values: buffer.finish(), null_rows })
}

/// A result column while it is filled.
pub(in crate::functions) trait Buffer {
    fn for_rows(rows: usize) -> Self;
    /// Appends the entry of a null row.
    fn push_filler(&mut self);
    fn finish(self) -> ResultValues;

    /// What entries of varying length hold.
    #[inline]
    fn payload_bytes(&self) -> usize {
        0
    }
}

macro_rules! fixed_buffers {
    ($($entry:ty => $variant:ident),*) => {$(
        impl Buffer for Vec<$entry> {
            fn for_rows(rows: usize) -> Self {
                Vec::with_capacity(rows)
            }

            fn push_filler(&mut self) {
                self.push(Default::default());
            }

            fn finish(self) -> ResultValues {
                ResultValues::$variant(self)
            }
        }
    )*};
}

fixed_buffers!(bool => Bool, i64 => Int, f64 => Float);

fn first_offset(rows: usize) -> Vec<usize> {
    let mut offsets = Vec::with_capacity(rows + 1);
    offsets.push(0);
    offsets
}

pub(in crate::functions) struct TextBuffer {
    text: String,
    offsets: Vec<usize>,
}

impl TextBuffer {
    #[inline]
    pub fn push(&mut self, text: &str) {
        self.text.push_str(text);
        self.offsets.push(self.text.len());
    }
}

impl Buffer for TextBuffer {
    fn for_rows(rows: usize) -> Self {
        TextBuffer { text: String::new(), offsets: first_offset(rows) }
    }

    fn push_filler(&mut self) {
        self.push("");
    }

    fn finish(self) -> ResultValues {
        ResultValues::Text { text: self.text, offsets: self.offsets }
    }

    fn payload_bytes(&self) -> usize {
        self.text.len()
    }
}

pub(in crate::functions) struct EncodedBuffer {
    bytes: Vec<u8>,
    offsets: Vec<usize>,
}

impl EncodedBuffer {
    pub fn push(&mut self, value: &Value) {
        stored::encode(value, &mut self.bytes);
        self.offsets.push(self.bytes.len());
    }

    pub fn push_bytes(&mut self, bytes: &[u8]) {
        stored::encode_bytes(bytes, &mut self.bytes);
        self.offsets.push(self.bytes.len());
    }
}

impl Buffer for EncodedBuffer {
    fn for_rows(rows: usize) -> Self {
        EncodedBuffer { bytes: Vec::new(), offsets: first_offset(rows) }
    }

    fn push_filler(&mut self) {
        self.offsets.push(self.bytes.len());
    }

    fn finish(self) -> ResultValues {
        ResultValues::Encoded { bytes: self.bytes, offsets: self.offsets }
    }

    fn payload_bytes(&self) -> usize {
        self.bytes.len()
    }
}
