//! The signatures of window functions. The executor computes them.

use super::Body;
use super::registry::Registry;

pub(super) fn declare(r: &mut Registry) {
    for (names, overloads) in [
        ("row_number rank dense_rank", "-> int8"),
        ("percent_rank cume_dist", "-> float8"),
        ("ntile", "int4 -> int4"),
        ("lag lead", "T -> T | T int4 -> T | T int4 T -> T"),
        ("first_value last_value", "T -> T"),
        ("nth_value", "T int4 -> T"),
    ] {
        r.add(names, overloads, Body::Window).accepts_nulls();
    }
}
