//! The crate's tests, linked into one binary.

mod column_forms;
mod enumerations;
mod expression;
mod formats;
mod properties;
mod recorded;
mod refusals;
mod samples;
