//! JSON objects as rows: `json_populate_record`, `json_to_record` and their kin.
//!
//! The row type is the call's result. Where only the query says what it is, the planner has put it there.

use std::collections::HashMap;

use super::json::{Node, members_of};
use super::registry::{Registry, single_column};
use super::{Call, Rows};
use crate::limits::check_array_dimensions;
use crate::{Array, Base, Dimension, Env, Field, Result, Type, Value, interrupt, parse_text};

pub(super) fn declare(r: &mut Registry) {
    for (ty, [populate, populate_set, convert, convert_set]) in [
        ("json", ["json_populate_record", "json_populate_recordset", "json_to_record", "json_to_recordset"]),
        ("jsonb", ["jsonb_populate_record", "jsonb_populate_recordset", "jsonb_to_record", "jsonb_to_recordset"]),
    ] {
        let (with_base, alone) = (format!("T {ty} -> T"), format!("{ty} -> record"));
        r.dynamic(populate, &with_base, |c, a| one_record(c, &a[0], &a[1])).accepts_nulls().stable();
        r.set(populate_set, &with_base, |c, a| records(c, &a[0], &a[1])).accepts_nulls().stable();
        r.dynamic(convert, &alone, |c, a| one_record(c, &Value::Null, &a[0])).stable();
        r.set(convert_set, &alone, |c, a| records(c, &Value::Null, &a[0])).stable();
    }
}

fn one_record(call: &Call, base: &Value, document: &Value) -> Result<Value> {
    let fields = fields_of(call, base)?;
    if document.is_null() { Ok(base.clone()) } else { record(Node::of(document)?, &fields, base, call.env) }
}

fn records(call: &Call, base: &Value, document: &Value) -> Result<Rows> {
    let fields = fields_of(call, base)?;
    let items = if document.is_null() { Vec::new() } else { members_of(document, "array", "make records of")? };
    let rows = items.into_iter().map(|(_, item)| record(item, &fields, base, call.env));
    single_column(rows.collect::<Result<Vec<_>>>()?)
}

fn fields_of(call: &Call, base: &Value) -> Result<Vec<Field>> {
    if !call.result.is_record() || call.result.is_array {
        bail!(DATATYPE_MISMATCH, "first argument must be a row type");
    }
    match (call.result.fields(), base) {
        (Some(fields), Value::Record(own)) if call.types[0] == Type::RECORD => {
            if own.len() != fields.len() || own.iter().zip(fields).any(|(own, field)| !own.0.is_same(field.1)) {
                bail!(DATATYPE_MISMATCH, "function return row and query-specified return row do not match");
            }
            Ok(fields.to_vec())
        }
        (Some(fields), _) => Ok(fields.to_vec()),
        (None, Value::Record(own)) => Ok(own.iter().zip(1..).map(|((ty, _), n)| (format!("f{n}"), *ty)).collect()),
        (None, _) => Err(error!(FEATURE_NOT_SUPPORTED, "could not determine row type for result").with_hint(
            "Provide a non-null record argument, or call the function in the FROM clause using a column definition list.",
        )),
    }
}

/// A field that the object lacks keeps the value that it has in `base`.
fn record(object: Node, fields: &[Field], base: &Value, env: &Env) -> Result<Value> {
    if object.kind() != "object" {
        bail!(INVALID_PARAMETER_VALUE, "cannot make a record of a JSON {}", object.kind());
    }
    let members: HashMap<String, Node> = object.members()?.into_iter().collect();
    let defaults = if let Value::Record(fields) = base { &fields[..] } else { &[] };
    let field = |(at, (name, ty)): (usize, &Field)| {
        let default = defaults.get(at).map_or(&Value::Null, |(_, value)| value);
        Ok((*ty, members.get(name).map_or_else(|| Ok(default.clone()), |node| value(*node, *ty, default, env))?))
    };
    fields.iter().enumerate().map(field).collect::<Result<_>>().map(Value::Record)
}

fn value(node: Node, ty: Type, default: &Value, env: &Env) -> Result<Value> {
    interrupt::poll()?;
    match (node, node.kind()) {
        (_, "null") => Ok(Value::Null),
        (Node::Tree(json), _) if ty == Type::JSONB => Ok(json.clone().into()),
        (Node::Tree(json), _) if ty == Type::JSON => Ok(json.to_string().into()),
        (Node::Text(text), _) if matches!(ty.scalar(), Some(Base::Json | Base::Jsonb)) => parse_text(text, ty, env),
        (_, kind) if kind != "string" && ty.is_array => array(node, Type { is_array: false, ..ty }, env),
        (_, kind)
            if kind != "string"
                && let Some(fields) = ty.fields() =>
        {
            record(node, fields, default, env)
        }
        _ => parse_text(node.to_value(Type::TEXT)?.str()?, ty, env),
    }
}

/// The first item at each level shows whether there is another dimension.
fn array(outermost: Node, element: Type, env: &Env) -> Result<Value> {
    let (mut level, mut dimensions) = (vec![outermost], Vec::new());
    while dimensions.is_empty() || level.first().is_some_and(|first| first.kind() == "array") {
        check_array_dimensions(dimensions.len() + 1)?;
        let (mut items, mut length) = (Vec::new(), None);
        for list in level {
            if list.kind() != "array" {
                bail!(INVALID_TEXT_REPRESENTATION, "expected JSON array");
            }
            let members = list.members()?;
            if *length.get_or_insert(members.len()) != members.len() {
                return Err(error!(INVALID_TEXT_REPRESENTATION, "malformed JSON array")
                    .with_detail("Multidimensional arrays must have sub-arrays with matching dimensions."));
            }
            items.extend(members.into_iter().map(|(_, item)| item));
        }
        dimensions.push(Dimension { lower: 1, length: length.unwrap_or(0) });
        level = items;
    }
    let values = level.into_iter().map(|item| value(item, element, &Value::Null, env));
    Ok(Array::new(dimensions, values.collect::<Result<_>>()?)?.into())
}
