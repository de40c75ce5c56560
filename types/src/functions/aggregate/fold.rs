//! Aggregates whose state is their result: counts, extremes, and logical and bitwise folds.

use crate::functions::registry::Registry;
use crate::functions::{bits, money};
use crate::{Accumulator, Body, Call, Result, Type, Value};

const INTEGER: &str = "int2 -> int2 | int4 -> int4 | int8 -> int8";

pub fn declare(r: &mut Registry) {
    r.aggregate::<Count>("count", "-> int8 | any -> int8");
    let ordered = "int2 int4 int8 oid float4 float8 numeric text bpchar date time timestamp timestamptz interval timetz inet enum T[] \
 money pg_lsn tid xid8 citext";
    for overload in ordered.split(' ').map(|ty| format!("{ty} -> {ty}")) {
        r.add(
            "min",
            &overload,
            Body::Aggregate(|_| fold(|least, next, ty| Ok(ty.compare(next, least).is_le().then(|| next.clone())))),
        );
        r.add(
            "max",
            &overload,
            Body::Aggregate(|_| fold(|most, next, ty| Ok(ty.compare(next, most).is_ge().then(|| next.clone())))),
        );
    }
    r.add(
        "bool_and every",
        "bool -> bool",
        Body::Aggregate(|_| fold(|a, b, _| Ok(Some((a.bool()? && b.bool()?).into())))),
    );
    r.add("bool_or", "bool -> bool", Body::Aggregate(|_| fold(|a, b, _| Ok(Some((a.bool()? || b.bool()?).into())))));
    r.add("bit_and", INTEGER, Body::Aggregate(|_| fold(|a, b, _| Ok(Some((a.int()? & b.int()?).into())))));
    r.add("bit_or", INTEGER, Body::Aggregate(|_| fold(|a, b, _| Ok(Some((a.int()? | b.int()?).into())))));
    r.add("bit_xor", INTEGER, Body::Aggregate(|_| fold(|a, b, _| Ok(Some((a.int()? ^ b.int()?).into())))));
    r.add("bit_and", "bit -> bit", Body::Aggregate(|_| fold(|a, b, _| bits::and(a, b).map(Some))));
    r.add("bit_or", "bit -> bit", Body::Aggregate(|_| fold(|a, b, _| bits::or(a, b).map(Some))));
    r.add("bit_xor", "bit -> bit", Body::Aggregate(|_| fold(|a, b, _| bits::xor(a, b).map(Some))));
    r.add("sum", "money -> money", Body::Aggregate(|_| fold(|a, b, _| money::add(a, b).map(Some))));
    r.aggregate::<Count>("regr_count", "float8 float8 -> int8");
}

#[derive(Default)]
struct Count(i64);

impl Accumulator for Count {
    fn add(&mut self, _: &Call, _: &[Value]) -> Result<()> {
        self.0 += 1;
        Ok(())
    }

    fn result(&self, _: &Call) -> Result<Value> {
        Ok(self.0.into())
    }

    fn state(&self) -> Option<Vec<Value>> {
        Some(vec![self.0.into()])
    }

    fn merge(&mut self, _: &Call, state: &[Value]) -> Result<()> {
        state[0].int().map(|count| self.0 += count)
    }
}

/// From the state, the next value and their type, the new state if it changes.
type Step = fn(&Value, &Value, Type) -> Result<Option<Value>>;

struct Fold {
    state: Value,
    step: Step,
}

fn fold(step: Step) -> Box<dyn Accumulator> {
    Box::new(Fold { state: Value::Null, step })
}

impl Accumulator for Fold {
    fn add(&mut self, call: &Call, args: &[Value]) -> Result<()> {
        if self.state.is_null() {
            self.state = args[0].clone();
        } else if let Some(state) = (self.step)(&self.state, &args[0], call.result)? {
            self.state = state;
        }
        Ok(())
    }

    fn result(&self, _: &Call) -> Result<Value> {
        Ok(self.state.clone())
    }

    fn state(&self) -> Option<Vec<Value>> {
        Some(vec![self.state.clone()])
    }

    fn merge(&mut self, call: &Call, state: &[Value]) -> Result<()> {
        if state[0].is_null() { Ok(()) } else { self.add(call, state) }
    }
}
