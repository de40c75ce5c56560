//! What only `jsonb` can do: containment tests and edits.

use std::collections::HashSet;

use super::json::offset;
use super::registry::Registry;
use crate::json::quote;
use crate::limits::{check_array_elements, check_json_depth, check_value_bytes};
use crate::{Json, Result, Value, interrupt};

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("@> jsonb_contains", "jsonb jsonb -> bool", |_, a| contains(a[0].jsonb()?, a[1].jsonb()?));
    r.dynamic("<@ jsonb_contained", "jsonb jsonb -> bool", |_, a| contains(a[1].jsonb()?, a[0].jsonb()?));
    r.dynamic("? jsonb_exists", "jsonb text -> bool", |_, a| Ok(has(a[0].jsonb()?, a[1].str()?).into()));
    r.dynamic("?| jsonb_exists_any", "jsonb _text -> bool", |_, a| Ok(has_any(a[0].jsonb()?, &a[1], true)?.into()));
    r.dynamic("?& jsonb_exists_all", "jsonb _text -> bool", |_, a| Ok((!has_any(a[0].jsonb()?, &a[1], false)?).into()));
    r.dynamic("|| jsonb_concat", "jsonb jsonb -> jsonb", |_, a| concatenate(a[0].jsonb()?, a[1].jsonb()?));
    r.dynamic("- jsonb_delete", "jsonb text -> jsonb | jsonb _text -> jsonb | jsonb int4 -> jsonb", |_, a| {
        delete(a[0].jsonb()?, &a[1])
    });
    r.dynamic("#- jsonb_delete_path", "jsonb _text -> jsonb", |_, a| edit(a, Edit::Delete));
    r.dynamic("jsonb_set", "jsonb _text jsonb -> jsonb | jsonb _text jsonb bool -> jsonb", |_, a| {
        set(a, a[2].jsonb()?)
    });
    let overloads =
        "jsonb _text jsonb -> jsonb | jsonb _text jsonb bool -> jsonb | jsonb _text jsonb bool text -> jsonb";
    r.dynamic("jsonb_set_lax", overloads, |_, a| set_lax(a)).accepts_nulls();
    r.dynamic("jsonb_insert", "jsonb _text jsonb -> jsonb | jsonb _text jsonb bool -> jsonb", |_, a| {
        edit(a, Edit::Insert { new: a[2].jsonb()?, after: a.get(3).map_or(Ok(false), Value::bool)? })
    });
    r.dynamic("jsonb_strip_nulls", "jsonb -> jsonb", |_, a| Ok(strip_nulls(a[0].jsonb()?).into()));
    r.dynamic("jsonb_pretty", "jsonb -> text", |_, a| Ok(pretty(a[0].jsonb()?)?.into()));
}

fn set(args: &[Value], new: &Json) -> Result<Value> {
    edit(args, if args.get(3).map_or(Ok(true), Value::bool)? { Edit::Put(new) } else { Edit::Replace(new) })
}

/// The last argument says what SQL's null means as the new value.
fn set_lax(args: &[Value]) -> Result<Value> {
    if args[..2].iter().chain(args.get(3)).any(Value::is_null) {
        return Ok(Value::Null);
    }
    match (args.get(4).map_or(Some("use_json_null"), Value::as_str), &args[2]) {
        (Some(_), Value::Jsonb(new)) => set(args, new),
        (Some("use_json_null"), _) => set(args, &Json::Null),
        (Some("delete_key"), _) => edit(args, Edit::Delete),
        (Some("return_target"), _) => Ok(args[0].clone()),
        (Some("raise_exception"), _) => bail!(NULL_VALUE_NOT_ALLOWED, "JSON value must not be null"),
        _ => bail!(
            INVALID_PARAMETER_VALUE,
            "null_value_treatment must be delete_key, return_target, use_json_null or raise_exception"
        ),
    }
}

/// At the top level only, an array also contains each of its scalars.
fn contains(outer: &Json, inner: &Json) -> Result<Value> {
    let is_contained = match inner {
        Json::Array(_) | Json::Object(_) => outer.contains(inner),
        _ => as_items(outer).contains(inner),
    };
    interrupt::poll().map(|()| is_contained.into())
}

fn as_items(json: &Json) -> &[Json] {
    if let Json::Array(items) = json { items } else { std::slice::from_ref(json) }
}

/// The strings of a `text` or a `text[]`.
fn keys(value: &Value) -> impl Iterator<Item = &str> {
    value.as_array().map_or(std::slice::from_ref(value), |array| array.values()).iter().filter_map(Value::as_str)
}

fn has(json: &Json, key: &str) -> bool {
    json.get(key).is_some() || as_items(json).iter().any(|item| matches!(item, Json::String(text) if text == key))
}

/// Whether the document has one of the keys or, without `is_present`, lacks one.
fn has_any(json: &Json, wanted: &Value, is_present: bool) -> Result<bool> {
    for key in keys(wanted) {
        interrupt::poll()?;
        if has(json, key) == is_present {
            return Ok(true);
        }
    }
    Ok(false)
}

fn depth(json: &Json) -> usize {
    match json {
        Json::Array(items) => items.iter().map(|item| depth(item) + 1).max(),
        Json::Object(members) => members.iter().map(|(_, value)| depth(value) + 1).max(),
        _ => None,
    }
    .unwrap_or(0)
}

/// A document that grew too deep could be stored, but never read back.
pub(super) fn checked(json: Json) -> Result<Value> {
    check_json_depth(depth(&json))?;
    Ok(json.into())
}

fn concatenate(left: &Json, right: &Json) -> Result<Value> {
    if let (Json::Object(a), Json::Object(b)) = (left, right) {
        return Ok(Json::object([&a[..], b].concat()).into());
    }
    check_array_elements(as_items(left).len() + as_items(right).len())?;
    checked(Json::Array([as_items(left), as_items(right)].concat()))
}

fn delete(json: &Json, what: &Value) -> Result<Value> {
    let named: HashSet<&str> = keys(what).collect();
    let (mut json, is_named) = (json.clone(), |name: &str| named.contains(name));
    match (&mut json, what.as_int()) {
        (Json::Object(members), None) => members.retain(|(key, _)| !is_named(key)),
        (Json::Object(_), Some(_)) => bail!(INVALID_PARAMETER_VALUE, "cannot delete from object using integer index"),
        (Json::Array(items), None) => items.retain(|item| !matches!(item, Json::String(text) if is_named(text))),
        (Json::Array(items), Some(index)) => {
            if let Some(at) = offset(index, items.len()) {
                items.remove(at);
            }
        }
        _ => bail!(INVALID_PARAMETER_VALUE, "cannot delete from scalar"),
    }
    Ok(json.into())
}

#[derive(Clone, Copy)]
enum Edit<'a> {
    Delete,
    Replace(&'a Json),
    /// Replaces, or adds if the path's last step is missing.
    Put(&'a Json),
    Insert {
        new: &'a Json,
        after: bool,
    },
}

fn edit(args: &[Value], edit: Edit) -> Result<Value> {
    let mut json = args[0].jsonb()?.clone();
    if !matches!(json, Json::Array(_) | Json::Object(_)) {
        let verb = if matches!(edit, Edit::Delete) { "delete" } else { "set" };
        bail!(INVALID_PARAMETER_VALUE, "cannot {verb} path in scalar");
    }
    edit_at(&mut json, args[1].elements()?.values(), 1, edit)?;
    checked(json)
}

fn edit_at(json: &mut Json, path: &[Value], position: usize, edit: Edit) -> Result<()> {
    let Some((step, rest)) = path.split_first() else { return Ok(()) };
    let Some(step) = step.as_str() else {
        bail!(NULL_VALUE_NOT_ALLOWED, "path element at position {position} is null")
    };
    match json {
        Json::Object(members) => {
            match (members.binary_search_by(|(key, _)| (key.len(), key.as_str()).cmp(&(step.len(), step))), edit) {
                (Ok(at), _) if !rest.is_empty() => edit_at(&mut members[at].1, rest, position + 1, edit)?,
                (Ok(at), Edit::Delete) => drop(members.remove(at)),
                (Ok(at), Edit::Replace(new) | Edit::Put(new)) => members[at].1 = new.clone(),
                (Ok(_), Edit::Insert { .. }) => bail!(INVALID_PARAMETER_VALUE, "cannot replace existing key"),
                (Err(at), Edit::Put(new) | Edit::Insert { new, .. }) if rest.is_empty() => {
                    members.insert(at, (step.to_owned(), new.clone()))
                }
                _ => {}
            }
        }
        Json::Array(items) => {
            let Ok(index) = step.parse() else {
                bail!(INVALID_TEXT_REPRESENTATION, "path element at position {position} is not an integer: \"{step}\"");
            };
            match (offset(index, items.len()), edit) {
                (Some(at), _) if !rest.is_empty() => edit_at(&mut items[at], rest, position + 1, edit)?,
                (Some(at), Edit::Delete) => drop(items.remove(at)),
                (Some(at), Edit::Replace(new) | Edit::Put(new)) => items[at] = new.clone(),
                (Some(at), Edit::Insert { new, after }) => items.insert(at + usize::from(after), new.clone()),
                (None, Edit::Put(new) | Edit::Insert { new, .. }) if rest.is_empty() => {
                    items.insert(if index < 0 { 0 } else { items.len() }, new.clone())
                }
                _ => {}
            }
        }
        _ => {}
    }
    Ok(())
}

fn strip_nulls(json: &Json) -> Json {
    match json {
        Json::Array(items) => Json::Array(items.iter().map(strip_nulls).collect()),
        Json::Object(members) => {
            let kept = members.iter().filter(|(_, value)| *value != Json::Null);
            Json::Object(kept.map(|(key, value)| (key.clone(), strip_nulls(value))).collect())
        }
        scalar => scalar.clone(),
    }
}

fn pretty(json: &Json) -> Result<String> {
    let mut out = String::new();
    write_pretty(json, 0, &mut out).map(|()| out)
}

fn write_pretty(json: &Json, depth: usize, out: &mut String) -> Result<()> {
    let new_line = |out: &mut String, is_first: bool, depth: usize| {
        out.push_str(if is_first { "\n" } else { ",\n" });
        out.extend(std::iter::repeat_n("    ", depth));
        interrupt::poll().and_then(|()| check_value_bytes(out.len()))
    };
    match json {
        Json::Array(items) => {
            out.push('[');
            for (index, item) in items.iter().enumerate() {
                new_line(out, index == 0, depth + 1)?;
                write_pretty(item, depth + 1, out)?;
            }
            new_line(out, true, depth).map(|()| out.push(']'))
        }
        Json::Object(members) => {
            out.push('{');
            for (index, (key, value)) in members.iter().enumerate() {
                new_line(out, index == 0, depth + 1)?;
                out.push_str(&format!("{}: ", quote(key)));
                write_pretty(value, depth + 1, out)?;
            }
            new_line(out, true, depth).map(|()| out.push('}'))
        }
        scalar => {
            out.push_str(&scalar.to_string());
            Ok(())
        }
    }
}
