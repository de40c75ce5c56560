//! The built-in functions, operators and aggregates.
//!
//! Each file declares one family in a [`Registry`](registry::Registry). To add a function, add a line there:
//!
//! ```text
//! r.scalar("reverse", |text: &str| text.chars().rev().collect::<String>());
//! ```
//!
//! Its signature, its row form and its column form all follow from the Rust types: see [`typed`]. A function that is
//! polymorphic or variadic, accepts nulls, or works on arrays or JSON is declared over [`Value`]s with `r.dynamic`,
//! and has only a row form.
//!
//! Then add calls of it to a file in `tests/cases`, and have `tests/record.py` fill in PostgreSQL's answers.

mod aggregate;
mod arithmetic;
mod array;
mod assign;
mod bits;
mod bytes;
pub(crate) mod call;
mod conversion;
mod crypto;
mod date_part;
mod date_picture;
mod datetime;
mod degrees;
mod digest;
mod enumeration;
mod format;
mod fuzzy;
mod geometry;
mod hash;
mod hstore;
mod introspection;
mod json;
mod json_record;
mod jsonb;
mod jsonpath;
mod ltree;
mod macaddr;
mod math;
mod money;
mod network;
mod notification;
mod number_picture;
mod parameter_names;
mod pattern;
mod range;
mod search;
mod transaction_id;
mod trigram;
mod unicode;
mod vector;
mod xml;

mod record;
mod registry;
mod resolve;
mod series;
mod session;
mod slice;
mod string;
mod typed;
mod window;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::aggregate::sliding::{AddRow, SlidingAggregate};
pub use self::parameter_names::named_parameters;
use self::registry::{Parameter, REGISTRY, Signature};
pub use self::resolve::{resolve_function, resolve_operator, resolve_variadic};
pub use self::typed::{ArgumentBatch, ArgumentColumn, ResultColumn, ResultValues};
use crate::{Env, Error, Result, Type, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Volatility {
    /// The arguments alone decide the result.
    Immutable,
    /// The result holds for one statement.
    Stable,
    Volatile,
}

/// One overload of a function, or of an operator, whose name is its symbol.
pub struct Function {
    pub name: &'static str,
    /// A null argument gives null, or no rows, or is skipped by an aggregate. The caller sees to that.
    pub strict: bool,
    pub volatility: Volatility,
    pub body: Body,
    signature: Signature,
}

/// What a body knows besides the values of its arguments.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub env: &'a Env,
    pub types: &'a [Type],
    pub result: Type,
}

pub type Rows = Box<dyn Iterator<Item = Result<Vec<Value>>> + Send>;

#[derive(Clone, Copy)]
pub enum Body {
    Scalar(&'static dyn Scalar),
    /// Without `columns`, each row is one value of the result type. An `unknown` column is an element of the argument.
    Set {
        columns: &'static [(&'static str, Type)],
        rows: fn(&Call, &[Value]) -> Result<Rows>,
    },
    Aggregate(fn(&Call) -> Box<dyn Accumulator>),
    /// Computed by the executor from the rows of a partition.
    Window,
    /// Computed by the engine from the session or the catalog.
    Session,
}

/// A function from one row's arguments to one value. [`Resolved`] calls it, and sees to nulls and to large values.
pub trait Scalar: Sync {
    fn on_row(&self, call: &Call, args: &[Value]) -> Result<Value>;

    fn has_column_form(&self) -> bool {
        false
    }

    /// What [`Self::on_row`] gives for each row, or the first row's error.
    fn on_batch(&self, _: &Call, _: &mut ArgumentBatch) -> Result<ResultColumn> {
        Err(Error::internal("the function has no column form"))
    }
}

/// The state of an aggregate for one group.
pub trait Accumulator: Send {
    fn add(&mut self, call: &Call, args: &[Value]) -> Result<()>;
    /// The aggregate of the rows so far. More may be added afterwards.
    fn result(&self, call: &Call) -> Result<Value>;
    /// What [`merge`](Self::merge) takes. None if it needs all rows in their order.
    fn state(&self) -> Option<Vec<Value>> {
        None
    }
    /// Adds the rows of another accumulator of the same call.
    fn merge(&mut self, _: &Call, _state: &[Value]) -> Result<()> {
        Err(Error::internal("the aggregate's states cannot be merged"))
    }
    /// Says before the first row how many will come, so that it need not keep them all. The result then needs them all.
    fn expect_rows(&mut self, _count: usize) {}
    /// Whether its memory grows with its input.
    fn keeps_input(&self) -> bool {
        false
    }
}

/// The overload chosen for a call, and the types its arguments must be cast to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resolved {
    pub function: &'static Function,
    pub args: Vec<Type>,
    pub result: Type,
    /// Whether the last argument is an array, whose elements are the variadic arguments.
    pub spreads_array: bool,
}

impl Function {
    /// Whether it takes values of any type, and needs no more of them than their text.
    pub fn prints_arguments(&self) -> bool {
        self.signature.parameters.iter().any(|parameter| matches!(parameter, Parameter::Any | Parameter::Scalar))
            || matches!(self.name, "array_to_string" | "array_to_json" | "row_to_json")
    }

    /// The declared parameters, with `element` standing in where any type would do.
    pub fn parameter_types(&self, element: Type) -> Vec<Type> {
        let takes_range =
            self.signature.parameters.iter().any(|each| matches!(each, Parameter::Range | Parameter::Multirange));
        let element = if takes_range { Type::NUMERIC } else { element };
        let settle = |parameter: &Parameter| match parameter {
            Parameter::Exact(ty) => *ty,
            Parameter::Array => element.array(),
            Parameter::Range => Type::NUMRANGE,
            Parameter::Multirange => Type::NUMMULTIRANGE,
            _ => element,
        };
        self.signature.parameters.iter().map(settle).collect()
    }

    /// `pg_proc.proargtypes`.
    pub fn parameter_oids(&self) -> impl Iterator<Item = u32> {
        self.signature.parameters.iter().map(|parameter| parameter.oid())
    }

    /// `pg_proc.prorettype`.
    pub fn result_oid(&self) -> u32 {
        self.signature.result.oid()
    }

    pub fn has_column_form(&self) -> bool {
        matches!(self.body, Body::Scalar(body) if body.has_column_form())
    }

    pub fn is_variadic(&self) -> bool {
        self.signature.is_variadic
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Function) -> bool {
        std::ptr::eq(self, other)
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// Every overload of every function and operator, ordered by name.
pub fn functions() -> &'static [Function] {
    &REGISTRY
}

pub(crate) fn overloads(name: &str) -> &'static [Function] {
    let rest = &functions()[functions().partition_point(|function| function.name < name)..];
    &rest[..rest.partition_point(|function| function.name == name)]
}

pub fn is_function(name: &str) -> bool {
    !overloads(name).is_empty()
}

pub fn is_aggregate(name: &str) -> bool {
    overloads(name).iter().any(|function| matches!(function.body, Body::Aggregate(_)))
}

pub fn is_set_returning(name: &str) -> bool {
    overloads(name).iter().any(|function| matches!(function.body, Body::Set { .. }))
}
