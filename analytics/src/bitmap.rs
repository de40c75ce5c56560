//! Testing many values into a bitmap, in a way that the compiler vectorises.

use datafusion::arrow::buffer::BooleanBuffer;

/// One bit for each value.
pub fn pack<T: Copy>(values: &[T], test: impl Fn(T) -> bool) -> BooleanBuffer {
    let word =
        |chunk: &[T]| chunk.iter().enumerate().fold(0u64, |word, (bit, value)| word | u64::from(test(*value)) << bit);
    let (whole, rest) = values.as_chunks::<64>();
    let words: Vec<u64> = whole.iter().map(|chunk| word(chunk)).chain([word(rest)]).collect();
    BooleanBuffer::new(words.into(), 0, values.len())
}
