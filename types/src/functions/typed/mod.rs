//! Scalar functions declared over Rust types.
//!
//! A declaration such as `|text: &str, times: i32| -> Result<String>` gives three things: the SQL signature
//! `(text, integer) → text`, a row form over [`Value`]s, and a column form that loops over a batch.
//!
//! | In a declaration | Means |
//! |---|---|
//! | An [`Argument`] | A parameter. A null there gives null, without a call |
//! | `Option<T>`, after the others | A parameter that may be left out, which adds an overload |
//! | `&Env`, last | No parameter: the function reads the session's settings or clocks, so it is stable |
//! | A [`Returned`] | The result. `Option<T>` may be null, and `Result<T>` may fail |
//!
//! Rust ties a closure's result to none of its arguments, so a function that returns part of one is written as a `fn`.
//! Each declaration compiles its own two loops. Similar functions can share them, by capturing a function pointer.

mod argument;
mod column;
mod returned;

use std::marker::PhantomData;

pub(super) use self::argument::{Argument, ParameterKind};
pub use self::column::{ArgumentBatch, ArgumentColumn, ResultColumn, ResultValues};
use self::column::{ArgumentReader, fill};
pub(super) use self::returned::Returned;
use super::{Call, Scalar};
use crate::{Result, Type, Value};

/// The SQL types that share a Rust type with another, and so need a name to tell them apart.
#[derive(Clone, Copy)]
pub(super) struct Date(pub i32);
#[derive(Clone, Copy)]
pub(super) struct Time(pub i64);
/// The time, and the zone's seconds west.
#[derive(Clone, Copy)]
pub(super) struct Timetz(pub i64, pub i32);
#[derive(Clone, Copy)]
pub(super) struct Timestamp(pub i64);
#[derive(Clone, Copy)]
pub(super) struct Timestamptz(pub i64);
#[derive(Clone, Copy)]
pub(super) struct Cidr(pub crate::Inet);
/// The elements of a `vector`, each a little-endian single.
#[derive(Clone, Copy)]
pub(super) struct Vector<'a>(pub &'a [u8]);
#[derive(Clone, Copy)]
pub(super) struct Halfvec<'a>(pub &'a [u8]);
/// With its padding.
#[derive(Clone, Copy)]
pub(super) struct Bpchar<'a>(pub &'a str);
#[derive(Clone, Copy)]
pub(super) struct Name<'a>(pub &'a str);

/// A Rust function whose parameters are the tuple `Args`.
pub(super) trait Declaration<Args>: Send + Sync + 'static {
    const PARAMETERS: &'static [ParameterKind];
    const RESULT: Type;

    fn on_row(&self, call: &Call, args: &[Value]) -> Result<Value>;
    fn on_batch(&self, call: &Call, batch: &mut ArgumentBatch) -> Result<ResultColumn>;
}

/// `Fn`, with a result whose type may depend on the arguments' lifetime.
pub(super) trait Apply<Args> {
    type Output: Returned;

    fn apply(&self, args: Args) -> Self::Output;
}

macro_rules! arity {
    ($($position:tt $A:ident)*) => {
        impl<F: Fn($($A),*) -> R, R: Returned, $($A),*> Apply<($($A,)*)> for F {
            type Output = R;

            #[inline]
            fn apply(&self, _args: ($($A,)*)) -> R {
                self($(_args.$position),*)
            }
        }

        // The first bound infers the argument types. The second lets the function borrow from any row.
        impl<F, R: Returned, $($A: Argument),*> Declaration<($($A,)*)> for F
        where
            F: Fn($($A),*) -> R + for<'a> Apply<($($A::Item<'a>,)*)> + Send + Sync + 'static,
        {
            const PARAMETERS: &'static [ParameterKind] = &[$($A::KIND),*];
            const RESULT: Type = R::TYPE;

            #[inline]
            fn on_row(&self, _call: &Call, _args: &[Value]) -> Result<Value> {
                let items = ($(match _args.get($position) {
                    Some(value) => $A::from_value(value)?,
                    None => $A::absent(_call.env)?,
                },)*);
                self.apply(items).into_value()
            }

            fn on_batch(&self, _call: &Call, batch: &mut ArgumentBatch) -> Result<ResultColumn> {
                let _readers = ($(ArgumentReader::<$A>::new(batch.columns.get($position), _call.env)?,)*);
                fill(batch, |_row| Ok(self.apply(($(_readers.$position.get(_row)?,)*))))
            }
        }
    };
}

arity!();
arity!(0 A);
arity!(0 A 1 B);
arity!(0 A 1 B 2 C);
arity!(0 A 1 B 2 C 3 D);
arity!(0 A 1 B 2 C 3 D 4 E);
arity!(0 A 1 B 2 C 3 D 4 E 5 G);
arity!(0 A 1 B 2 C 3 D 4 E 5 G 6 H);
arity!(0 A 1 B 2 C 3 D 4 E 5 G 6 H 7 I);

/// Hides a declaration's types behind [`Scalar`].
pub(super) struct Typed<F, Args>(pub F, pub PhantomData<fn(Args)>);

impl<F: Declaration<Args>, Args> Scalar for Typed<F, Args> {
    fn on_row(&self, call: &Call, args: &[Value]) -> Result<Value> {
        self.0.on_row(call, args)
    }

    fn has_column_form(&self) -> bool {
        true
    }

    fn on_batch(&self, call: &Call, batch: &mut ArgumentBatch) -> Result<ResultColumn> {
        self.0.on_batch(call, batch)
    }
}
