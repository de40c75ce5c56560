//! PostgreSQL 15's data model: errors, types, values, and everything that can be computed from values alone.
//!
//! ```text
//!   client text   ── parse_text ───┐             ┌── write_text ────▶ client text
//!   client bytes  ── parse_binary ─┼──▶ Value ───┼── write_binary ──▶ client bytes
//!   pages         ── stored ───────┘    │   ▲    └── stored ────────▶ pages and index keys
//!                                       ▼   │
//!                                 cast, Function
//! ```
//!
//! A [`Value`] does not know its [`Type`]: the planner settles every type ahead of time, with [`resolve_function`],
//! [`resolve_operator`], [`comparison_type`] and [`common_type`], and passes it along where it matters. The type,
//! with its [`Collation`], says how values are read, written, compared, hashed and indexed.
//!
//! ```
//! use minuet_types::{Env, Type, Value, resolve_operator};
//!
//! let (plus, env) = (resolve_operator("+", Some(Type::INT4), Type::INT4)?, Env::default());
//! assert_eq!(plus.call(&env, &[Value::Int(1), Value::Int(2)])?, Value::Int(3));
//! assert_eq!(plus.call(&env, &[Value::Int(1), i32::MAX.into()]).unwrap_err().message, "integer out of range");
//! # Ok::<(), minuet_types::Error>(())
//! ```

#[macro_use]
mod error;

mod array;
mod binary;
mod bits;
mod bytea;
mod cast;
mod coercion;
mod collation;
mod datatype;
mod datetime;
mod encoding;
mod enumeration;
mod env;
mod float;
mod footprint;
mod functions;
mod geometry;
pub mod hashing;
pub mod heap;
mod hstore;
mod inet;
mod integer;
mod interned;
pub mod interrupt;
mod json;
mod jsonpath;
mod like;
pub mod limits;
mod ltree;
mod macaddr;
mod memo;
mod money;
mod numeric;
mod point;
mod portable;
mod quote;
mod range;
mod record;
mod referencing;
mod regexp;
mod retry;
mod row_type;
pub mod search;
mod sqlstate;
pub mod stored;
mod system_text;
pub mod terms;
mod text;
mod trigram;
mod unaccent;
mod value;
mod vector;
mod xml;

pub use array::{Array, Dimension};
pub use binary::{parse_binary, write_binary};
pub use cast::{cast, cast_is_identity};
pub use coercion::{Coercion, can_cast, common_type, comparison_type};
pub use collation::{COLLATOR_VERSION, Collation, CollationDefinition};
pub use datatype::{Base, Type, compare_rows};
pub use datetime::{Interval, TimeZone, UNIX_EPOCH_DAYS, system_time_of, timestamp_of};
pub use encoding::Encoding;
pub use enumeration::{EnumId, Enumeration, Label};
pub use env::{DateOrder, DateStyle, Env, IntervalStyle, SearchSettings, Styles};
pub use error::{Error, ErrorFields, Result, clipped};
pub use functions::{
    Accumulator, AddRow, ArgumentBatch, ArgumentColumn, Body, Call, Function, Resolved, ResultColumn, ResultValues,
    Rows, Scalar, SlidingAggregate, Volatility, functions, is_aggregate, is_function, is_set_returning,
    named_parameters, resolve_function, resolve_operator, resolve_variadic,
};
pub use inet::Inet;
pub use json::Json;
pub use like::LikePattern;
pub use numeric::Numeric;
pub use quote::{is_reserved, quote_ident, quote_literal, split_name, unescape_unicode};
pub use range::{Edge, RangeDefinition, RangeId, Side, Span, TypeIdentity};
pub use referencing::as_referenced;
pub use retry::RetryReason;
pub use row_type::{Field, RowId, array_type_oid, relation_of_type};
pub use sqlstate::SqlState;
pub use text::{parse_text, to_text, write_text};
pub use value::Value;
