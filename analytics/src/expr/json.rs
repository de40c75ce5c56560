//! `->` and `->>` with constant keys, on `jsonb` as it is stored.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, BinaryBuilder, StringViewBuilder};
use minuet_planner::{Expr, Op};
use minuet_types::Type;
use minuet_types::stored::JsonPath;

use super::VectorExpr;
use crate::format::ColumnFormat;

/// If the expression takes a member of a member, and so on: the document, and the way from it.
pub fn path_of(expr: &Expr) -> Option<(&Expr, JsonPath)> {
    let (mut document, mut keys) = (expr, Vec::new());
    while let (Op::Call(call), [inner, key]) = (&document.op, &document.args[..])
        && matches!(call.function.name, "->" | "->>")
        && inner.ty == Type::JSONB
        && let Some(key) = key.as_constant().and_then(|key| key.as_str())
    {
        keys.push(key);
        document = inner;
    }
    (!keys.is_empty()).then(|| (document, JsonPath::new(keys.into_iter().rev())))
}

/// As a `jsonb` or as text.
pub fn follow(documents: &VectorExpr, path: JsonPath, ty: Type) -> VectorExpr {
    let members = documents.map(ColumnFormat::of(ty), move |array| {
        let parts =
            array.as_binary::<i32>().iter().map(|document| document.map_or(Ok(None), |document| path.follow(document)));
        if ty == Type::JSONB {
            let (mut members, mut bytes) = (BinaryBuilder::with_capacity(array.len(), 0), Vec::new());
            for part in parts {
                bytes.clear();
                members.append_option(part?.map(|part| part.encode(&mut bytes)).map(|()| &bytes));
            }
            return Ok(Arc::new(members.finish()));
        }
        let mut members = StringViewBuilder::with_capacity(array.len());
        for part in parts {
            members.append_option(part?.map_or(Ok(None), |part| part.text())?);
        }
        Ok(Arc::new(members.finish()))
    });
    VectorExpr { is_guarded: true, ..members }
}
