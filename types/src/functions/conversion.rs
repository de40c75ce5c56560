//! Casts written as calls, such as `date(created_at)`.

use super::registry::Registry;
use crate::{Coercion, Type, can_cast, cast};

pub(super) fn declare(r: &mut Registry) {
    let numbers = [Type::BOOL, Type::INT2, Type::INT4, Type::INT8, Type::FLOAT4, Type::FLOAT8, Type::OID];
    for to in numbers.into_iter().chain([Type::TEXT, Type::NAME, Type::DATE, Type::TIMESTAMPTZ, Type::UUID]) {
        for from in
            Type::all().filter(|&from| !from.is_array && !from.is_reg() && can_cast(from, to, Coercion::Explicit))
        {
            let overload = format!("{} -> {}", from.typname(), to.typname());
            let declared = r.dynamic(to.typname(), &overload, |c, a| {
                cast(a[0].clone(), c.types[0], c.result, Coercion::Explicit, c.env)
            });
            // These may read the session's zone or clock.
            if from.category() == 'D' || to.category() == 'D' {
                declared.stable();
            }
        }
    }
}
