//! `sum` and `avg`.

use crate::functions::registry::Registry;
use crate::{Accumulator, Base, Body, Call, Interval, Numeric, Result, Type, Value, float, integer};

pub fn declare(r: &mut Registry) {
    r.aggregate::<Sum<i128>>("sum", "int2 -> int8 | int4 -> int8 | int8 -> numeric");
    r.aggregate::<Sum<Numeric>>("sum", "numeric -> numeric");
    // Minus zero changes no float that it is added to, where zero would turn a sum of minus zeroes positive.
    let floats = Body::Aggregate(|_| Box::new(Sum { total: -0.0, count: 0 }));
    r.add("sum", "float4 -> float4 | float8 -> float8", floats);
    r.aggregate::<Sum<Interval>>("sum", "interval -> interval");
    r.aggregate::<Average<i128>>("avg", "int2 -> numeric | int4 -> numeric | int8 -> numeric");
    r.aggregate::<Average<Numeric>>("avg", "numeric -> numeric");
    r.aggregate::<Average<f64>>("avg", "float4 -> float8 | float8 -> float8");
    r.aggregate::<Average<Interval>>("avg", "interval -> interval");
}

/// A running total, which starts at its default. `ty` is the aggregate's result type.
trait Total: Default + Send {
    fn include(&mut self, value: &Value, ty: Type) -> Result<()>;
    fn sum(&self, ty: Type) -> Result<Value>;
    fn mean(&self, count: i64) -> Result<Value>;
    /// What [`absorb`](Self::absorb) takes.
    fn partial(&self) -> Value;

    fn absorb(&mut self, partial: &Value, ty: Type) -> Result<()> {
        self.include(partial, ty)
    }
}

impl Total for i128 {
    fn include(&mut self, value: &Value, _: Type) -> Result<()> {
        *self += i128::from(value.int()?);
        Ok(())
    }

    fn sum(&self, ty: Type) -> Result<Value> {
        if ty.base == Base::Numeric {
            Ok(Numeric::from_parts(*self, 0).into())
        } else {
            integer::checked((*self).try_into().ok(), ty)
        }
    }

    fn mean(&self, count: i64) -> Result<Value> {
        Numeric::from_parts(*self, 0).mean(count)
    }

    fn partial(&self) -> Value {
        Numeric::from_parts(*self, 0).into()
    }

    fn absorb(&mut self, partial: &Value, _: Type) -> Result<()> {
        *self += partial.numeric()?.to_parts().ok_or_else(|| partial.mismatch("an integer"))?.0;
        Ok(())
    }
}

impl Total for Numeric {
    fn include(&mut self, value: &Value, _: Type) -> Result<()> {
        *self = self.add(value.numeric()?)?;
        Ok(())
    }

    fn sum(&self, _: Type) -> Result<Value> {
        Ok(self.clone().into())
    }

    fn mean(&self, count: i64) -> Result<Value> {
        Ok(self.div(&count.into())?.into())
    }

    fn partial(&self) -> Value {
        self.clone().into()
    }
}

impl Total for f64 {
    fn include(&mut self, value: &Value, ty: Type) -> Result<()> {
        let next = value.float()?;
        *self = float::checked(*self + next, ty, self.is_infinite() || next.is_infinite(), true)?;
        Ok(())
    }

    fn sum(&self, _: Type) -> Result<Value> {
        Ok((*self).into())
    }

    fn mean(&self, count: i64) -> Result<Value> {
        Ok((self / count as f64).into())
    }

    fn partial(&self) -> Value {
        (*self).into()
    }
}

impl Total for Interval {
    fn include(&mut self, value: &Value, _: Type) -> Result<()> {
        *self = self.plus(value.interval()?)?;
        Ok(())
    }

    fn sum(&self, _: Type) -> Result<Value> {
        Ok((*self).into())
    }

    fn mean(&self, count: i64) -> Result<Value> {
        Ok(self.scale(|part| part / count as f64)?.into())
    }

    fn partial(&self) -> Value {
        (*self).into()
    }
}

#[derive(Default)]
struct Sum<T> {
    total: T,
    count: i64,
}

impl<T: Total> Accumulator for Sum<T> {
    fn add(&mut self, call: &Call, args: &[Value]) -> Result<()> {
        self.count += 1;
        self.total.include(&args[0], call.result)
    }

    fn result(&self, call: &Call) -> Result<Value> {
        if self.count == 0 { Ok(Value::Null) } else { self.total.sum(call.result) }
    }

    fn state(&self) -> Option<Vec<Value>> {
        Some(vec![self.total.partial(), self.count.into()])
    }

    fn merge(&mut self, call: &Call, state: &[Value]) -> Result<()> {
        self.count += state[1].int()?;
        self.total.absorb(&state[0], call.result)
    }
}

#[derive(Default)]
struct Average<T>(Sum<T>);

impl<T: Total> Accumulator for Average<T> {
    fn add(&mut self, call: &Call, args: &[Value]) -> Result<()> {
        self.0.add(call, args)
    }

    fn result(&self, _: &Call) -> Result<Value> {
        if self.0.count == 0 { Ok(Value::Null) } else { self.0.total.mean(self.0.count) }
    }

    fn state(&self) -> Option<Vec<Value>> {
        self.0.state()
    }

    fn merge(&mut self, call: &Call, state: &[Value]) -> Result<()> {
        self.0.merge(call, state)
    }
}
