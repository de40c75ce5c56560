//! Calling a function, so that its statement can stop while it runs.
//!
//! One pass over hundreds of megabytes takes seconds, mostly in library code that cannot poll for an interrupt. So a
//! call on very large values runs [`detached`], and its statement can stop without waiting for it.

use super::{ArgumentBatch, Body, Call, Resolved, ResultColumn, Rows};
use crate::interrupt::{self, detached};
use crate::{Env, Error, Json, Result, Type, Value};

/// The slowest functions take a few milliseconds over this much.
pub(crate) const LARGE_BYTES: usize = 1 << 20;

impl Value {
    /// It takes constant time, so it looks only at the top level of a container.
    #[inline]
    pub(crate) fn is_large(&self) -> bool {
        let bytes = match self {
            Value::Text(text) | Value::Bpchar(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Array(array) => array.values().len() * size_of::<u64>(),
            Value::Jsonb(json) => match &**json {
                Json::String(text) => text.len(),
                Json::Array(items) => items.len() * size_of::<u64>(),
                Json::Object(members) => members.len() * size_of::<u64>(),
                _ => 0,
            },
            _ => 0,
        };
        bytes >= LARGE_BYTES
    }
}

/// Builds a value of about this size.
pub(super) fn building<T: Send + 'static>(
    bytes: usize,
    build: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if bytes >= LARGE_BYTES { detached(build) } else { build() }
}

impl Resolved {
    /// Calls a scalar function.
    #[inline]
    pub fn call(&self, env: &Env, args: &[Value]) -> Result<Value> {
        let Body::Scalar(body) = self.function.body else { return Err(Error::internal("not a scalar function")) };
        if self.function.strict && args.iter().any(Value::is_null) {
            return Ok(Value::Null);
        }
        if self.spreads_array {
            return self.call_with_elements(env, args);
        }
        self.run(move |call, args| body.on_row(call, args), env, args)
    }

    #[cold]
    fn call_with_elements(&self, env: &Env, args: &[Value]) -> Result<Value> {
        let Some((array, fixed)) = args.split_last() else { return Err(Error::internal("no array to spread")) };
        let elements = match array.as_array() {
            Some(array) => array.values(),
            // Only `format` takes a null array for an empty one.
            None if self.function.name == "format" => &[],
            None => return Ok(Value::Null),
        };
        let mut types = self.args[..fixed.len()].to_vec();
        types.resize(fixed.len() + elements.len(), Type { is_array: false, ..self.args[fixed.len()] });
        Resolved { args: types, spreads_array: false, ..*self }.call(env, &[fixed, elements].concat())
    }

    /// Calls a scalar function's column form. It declines a batch with a very large value, which [`Self::call`] must
    /// then take row by row.
    pub fn call_on_batch(&self, env: &Env, mut batch: ArgumentBatch) -> Result<Option<ResultColumn>> {
        let Body::Scalar(body) = self.function.body else { return Err(Error::internal("not a scalar function")) };
        if batch.columns.iter().any(|column| column.has_large_value()) {
            return Ok(None);
        }
        body.on_batch(&Call { env, types: &self.args, result: self.result }, &mut batch).map(Some)
    }

    /// Calls a set-returning function.
    pub fn call_for_rows(&self, env: &Env, args: &[Value]) -> Result<Rows> {
        let Body::Set { rows, .. } = self.function.body else {
            return Err(Error::internal("not a set-returning function"));
        };
        if self.function.strict && args.iter().any(Value::is_null) {
            return Ok(Box::new(std::iter::empty()));
        }
        self.run(rows, env, args)
    }

    #[inline]
    fn run<T: Send + 'static>(
        &self,
        body: impl FnOnce(&Call, &[Value]) -> Result<T> + Send + 'static,
        env: &Env,
        args: &[Value],
    ) -> Result<T> {
        if args.iter().any(Value::is_large) {
            return self.run_detached(body, env, args);
        }
        let result = body(&Call { env, types: &self.args, result: self.result }, args);
        // An interrupted function may have ended early, with a result that is incomplete.
        interrupt::poll()?;
        result
    }

    #[cold]
    fn run_detached<T: Send + 'static>(
        &self,
        body: impl FnOnce(&Call, &[Value]) -> Result<T> + Send + 'static,
        env: &Env,
        args: &[Value],
    ) -> Result<T> {
        let (types, result, env, args) = (self.args.clone(), self.result, env.clone(), args.to_vec());
        detached(move || body(&Call { env: &env, types: &types, result }, &args))
    }
}
