//! The bounds on a single value. Going past one is an error that names it.

use crate::Result;

/// The largest string or byte string that a function may build. PostgreSQL's limit is 1 GB.
pub const MAX_VALUE_BYTES: usize = 256 << 20;
/// The most elements in an array that a function may build.
pub const MAX_ARRAY_ELEMENTS: usize = 1 << 24;
/// The most dimensions of an array, as in PostgreSQL.
pub const MAX_ARRAY_DIMENSIONS: usize = 6;
/// The deepest nesting of JSON containers, which are processed recursively.
pub const MAX_JSON_DEPTH: usize = 256;
/// The deepest nesting of a `jsonpath`, a `tsquery` or an `ltxtquery`. Each step of a path or a phrase is a level.
pub const MAX_PATTERN_DEPTH: usize = 256;
/// The most nulls that one assignment may add to JSON arrays, to reach subscripts past their ends.
pub const MAX_JSON_PADDING: usize = 1 << 16;
/// The most digits of a `numeric` before the decimal point, as in PostgreSQL.
pub const MAX_NUMERIC_INTEGER_DIGITS: i64 = 131_072;
/// The most digits of a `numeric` after the decimal point, as in PostgreSQL.
pub const MAX_NUMERIC_SCALE: u32 = 16_383;
/// The memory for all distinct definitions of enums that a process has seen, and as much again for row types.
pub const MAX_TYPE_DEFINITION_BYTES: usize = 256 << 20;
/// The longest `name`, as in PostgreSQL.
pub const MAX_NAME_BYTES: usize = 63;

pub(crate) fn check_value_bytes(bytes: usize) -> Result<()> {
    if bytes > MAX_VALUE_BYTES {
        return Err(error!(PROGRAM_LIMIT_EXCEEDED, "requested length too large")
            .with_detail(format!("A computed value may hold at most {MAX_VALUE_BYTES} bytes.")));
    }
    // A value is built in one buffer, and then copied to another that can be shared.
    crate::heap::require(2 * bytes)
}

pub(crate) fn check_array_elements(count: usize) -> Result<()> {
    if count > MAX_ARRAY_ELEMENTS {
        bail!(PROGRAM_LIMIT_EXCEEDED, "array size exceeds the maximum allowed ({MAX_ARRAY_ELEMENTS})");
    }
    // Like a string, it is built in one buffer and then copied.
    crate::heap::require(2 * count * size_of::<crate::Value>())
}

pub(crate) fn check_array_dimensions(count: usize) -> Result<()> {
    if count > MAX_ARRAY_DIMENSIONS {
        bail!(
            PROGRAM_LIMIT_EXCEEDED,
            "number of array dimensions ({count}) exceeds the maximum allowed ({MAX_ARRAY_DIMENSIONS})"
        );
    }
    Ok(())
}

pub(crate) fn check_json_depth(depth: usize) -> Result<()> {
    if depth > MAX_JSON_DEPTH {
        bail!(STATEMENT_TOO_COMPLEX, "JSON nesting depth exceeds the maximum allowed ({MAX_JSON_DEPTH})");
    }
    Ok(())
}

/// For a parser or an evaluator of `what` that has recursed so deep.
pub(crate) fn check_nesting(depth: usize, what: &str) -> Result<()> {
    if depth > MAX_PATTERN_DEPTH {
        bail!(STATEMENT_TOO_COMPLEX, "{what} is nested more than {MAX_PATTERN_DEPTH} levels deep");
    }
    crate::interrupt::poll()
}
