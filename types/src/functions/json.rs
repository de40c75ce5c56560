//! Functions that build and read both `json` and `jsonb`.

use std::iter::repeat;

use super::registry::{Registry, single_column};
use super::{Body, Rows};
use crate::json::convert::{array_of, object_of, separated, value_of};
use crate::json::{parser, quote};
use crate::{Dimension, Json, Result, Type, Value, parse_text};

/// A part of a document of either type.
#[derive(Clone, Copy)]
pub(super) enum Node<'a> {
    Text(&'a str),
    Tree(&'a Json),
}

pub(super) fn declare(r: &mut Registry) {
    declare_builders(r);
    for (ty, [path, path_text, kind, length, items, items_text, keys]) in [
        (
            "json",
            [
                "json_extract_path",
                "json_extract_path_text",
                "json_typeof",
                "json_array_length",
                "json_array_elements",
                "json_array_elements_text",
                "json_object_keys",
            ],
        ),
        (
            "jsonb",
            [
                "jsonb_extract_path",
                "jsonb_extract_path_text",
                "jsonb_typeof",
                "jsonb_array_length",
                "jsonb_array_elements",
                "jsonb_array_elements_text",
                "jsonb_object_keys",
            ],
        ),
    ] {
        for (step, path_operator, path_function, result) in [("->", "#>", path, ty), ("->>", "#>>", path_text, "text")]
        {
            r.dynamic(step, &format!("{ty} text -> {result} | {ty} int4 -> {result}"), |c, a| {
                let node = Node::of(&a[0])?;
                let found = match a[1].as_int() {
                    // PostgreSQL keeps a lone `jsonb` scalar as an array of one, and these operators see that.
                    Some(0 | -1) if matches!(node, Node::Tree(_)) && !matches!(node.kind(), "array" | "object") => {
                        Ok(Some(node))
                    }
                    Some(index) => node.item(index),
                    None => node.member(a[1].str()?),
                };
                found?.map_or(Ok(Value::Null), |node| node.to_value(c.result))
            });
            r.dynamic(path_operator, &format!("{ty} _text -> {result}"), |c, a| {
                follow(&a[0], a[1].elements()?.values(), c.result)
            });
            r.dynamic(path_function, &format!("{ty} text... -> {result}"), |c, a| follow(&a[0], &a[1..], c.result));
        }
        r.dynamic(kind, &format!("{ty} -> text"), |_, a| Ok(Node::of(&a[0])?.kind().into()));
        r.dynamic(length, &format!("{ty} -> int4"), |_, a| {
            Ok((members_of(&a[0], "array", "get array length of")?.len() as i64).into())
        });
        r.set(keys, &format!("{ty} -> text"), |_, a| {
            single_column(
                members_of(&a[0], "object", "get keys of")?.into_iter().map(|(key, _)| key.into()).collect::<Vec<_>>(),
            )
        });
        let columns = if ty == "json" { &[("value", Type::JSON)] } else { &[("value", Type::JSONB)] };
        r.add(items, &format!("{ty} -> {ty}"), Body::Set { columns, rows: |c, a| elements(&a[0], c.result) });
        let columns = &[("value", Type::TEXT)];
        r.add(items_text, &format!("{ty} -> text"), Body::Set { columns, rows: |c, a| elements(&a[0], c.result) });
    }
    let (columns, rows) =
        (&[("key", Type::TEXT), ("value", Type::JSON)], |c: &super::Call, a: &[Value]| each(&a[0], c.types[0]));
    r.add("json_each", "json -> record", Body::Set { columns, rows });
    r.add("jsonb_each", "jsonb -> record", Body::Set { columns: &[("key", Type::TEXT), ("value", Type::JSONB)], rows });
    let body =
        Body::Set { columns: &[("key", Type::TEXT), ("value", Type::TEXT)], rows: |_, a| each(&a[0], Type::TEXT) };
    r.add("json_each_text", "json -> record", body);
    r.add("jsonb_each_text", "jsonb -> record", body);
}

fn declare_builders(r: &mut Registry) {
    for (name, overloads) in [
        ("to_json", "any -> json"),
        ("to_jsonb", "any -> jsonb"),
        ("array_to_json", "T[] -> json"),
        ("row_to_json", "record -> json"),
    ] {
        r.dynamic(name, overloads, |c, a| value_of(c, &a[0], c.types[0])).stable();
    }
    for (name, overloads) in [("array_to_json", "T[] bool -> json"), ("row_to_json", "record bool -> json")] {
        r.dynamic(name, overloads, |c, a| {
            let text = separated(&a[0], c.types[0], c.env, if a[1].bool()? { ",\n " } else { "," });
            parse_text(&text, c.result, c.env)
        })
        .stable();
    }
    for (name, ty) in [("json_object", "json"), ("jsonb_object", "jsonb")] {
        r.dynamic(name, &format!("_text -> {ty}"), |c, a| {
            let array = a[0].elements()?;
            if !matches!(array.dimensions(), [] | [_] | [_, Dimension { length: 2, .. }])
                || array.values().len() % 2 == 1
            {
                bail!(ARRAY_SUBSCRIPT_ERROR, "array must have even number of elements");
            }
            object_of(c, array.values().iter().zip(repeat(&Type::TEXT)), "")
        });
        r.dynamic(name, &format!("_text _text -> {ty}"), |c, a| {
            let (keys, values) = (a[0].elements()?, a[1].elements()?);
            if keys.values().len() != values.values().len()
                || keys.dimensions().len().max(values.dimensions().len()) > 1
            {
                bail!(ARRAY_SUBSCRIPT_ERROR, "mismatched array dimensions");
            }
            object_of(
                c,
                keys.values().iter().zip(values.values()).flat_map(<[_; 2]>::from).zip(repeat(&Type::TEXT)),
                "",
            )
        });
    }
    r.dynamic("json_strip_nulls", "json -> json", |_, a| without_nulls(Node::of(&a[0])?).map(Value::from));

    for (array, object, ty) in
        [("json_build_array", "json_build_object", "json"), ("jsonb_build_array", "jsonb_build_object", "jsonb")]
    {
        let overloads = format!("-> {ty} | any... -> {ty}");
        r.dynamic(array, &overloads, |c, a| array_of(c, a.iter().zip(c.types), ", ")).accepts_nulls().stable();
        r.dynamic(object, &overloads, |c, a| object_of(c, a.iter().zip(c.types), "")).accepts_nulls().stable();
    }
}

impl<'a> Node<'a> {
    pub fn of(value: &'a Value) -> Result<Node<'a>> {
        value.as_str().map_or_else(|| value.jsonb().map(Node::Tree), |text| Ok(Node::Text(text.trim_ascii())))
    }

    pub fn kind(self) -> &'static str {
        match self {
            Node::Tree(json) => json.kind(),
            Node::Text(text) => match text.bytes().next() {
                Some(b'{') => "object",
                Some(b'[') => "array",
                Some(b'"') => "string",
                Some(b't' | b'f') => "boolean",
                Some(b'n') => "null",
                _ => "number",
            },
        }
    }

    pub fn members(self) -> Result<Vec<(String, Node<'a>)>> {
        Ok(match self {
            Node::Text(text) => parser::members(text)?.into_iter().map(|(key, text)| (key, Node::Text(text))).collect(),
            Node::Tree(Json::Object(members)) => {
                members.iter().map(|(key, json)| (key.clone(), Node::Tree(json))).collect()
            }
            Node::Tree(Json::Array(items)) => items.iter().map(|json| (String::new(), Node::Tree(json))).collect(),
            Node::Tree(_) => Vec::new(),
        })
    }

    fn member(self, key: &str) -> Result<Option<Node<'a>>> {
        Ok(match self {
            Node::Tree(json) => json.get(key).map(Node::Tree),
            _ if self.kind() != "object" => None,
            _ => self.members()?.into_iter().rfind(|(name, _)| name == key).map(|(_, node)| node),
        })
    }

    fn item(self, index: i64) -> Result<Option<Node<'a>>> {
        Ok(match self {
            Node::Tree(Json::Array(items)) => offset(index, items.len()).map(|at| Node::Tree(&items[at])),
            _ if self.kind() != "array" => None,
            _ => self.members().map(|items| offset(index, items.len()).map(|at| items[at].1))?,
        })
    }

    /// As `text`, a string loses its quotes and a JSON null becomes SQL's.
    pub fn to_value(self, ty: Type) -> Result<Value> {
        Ok(match self {
            Node::Tree(json) if ty == Type::JSONB => json.clone().into(),
            Node::Tree(Json::Null) => Value::Null,
            Node::Tree(Json::String(text)) => text.as_str().into(),
            Node::Tree(json) => json.to_string().into(),
            Node::Text(text) if ty == Type::TEXT && matches!(self.kind(), "string" | "null") => {
                Node::Tree(&parser::parse(text)?).to_value(ty)?
            }
            Node::Text(text) => text.into(),
        })
    }
}

/// The position of an index that counts from the end if it is negative.
pub(super) fn offset(index: i64, length: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + length as i64 } else { index }).ok().filter(|&at| at < length)
}

fn without_nulls(node: Node) -> Result<String> {
    let is_object = match (node, node.kind()) {
        (_, kind @ ("object" | "array")) => kind == "object",
        (Node::Text(text), "string") => return Ok(parser::parse(text)?.to_string()),
        _ => return Ok(node.to_value(Type::JSON)?.str()?.to_owned()),
    };
    let kept = node.members()?.into_iter().filter(|(_, member)| !is_object || member.kind() != "null");
    let label = |key: &str| if is_object { quote(key) + ":" } else { String::new() };
    let members =
        kept.map(|(key, member)| Ok(label(&key) + &without_nulls(member)?)).collect::<Result<Vec<_>>>()?.join(",");
    Ok(if is_object { format!("{{{members}}}") } else { format!("[{members}]") })
}

fn follow(document: &Value, path: &[Value], result: Type) -> Result<Value> {
    let mut node = Node::of(document)?;
    for step in path {
        let Some(step) = step.as_str() else { return Ok(Value::Null) };
        let found = match step.parse() {
            Ok(index) if node.kind() == "array" => node.item(index)?,
            _ => node.member(step)?,
        };
        let Some(found) = found else { return Ok(Value::Null) };
        node = found;
    }
    node.to_value(result)
}

pub(super) fn members_of<'a>(document: &'a Value, kind: &str, action: &str) -> Result<Vec<(String, Node<'a>)>> {
    let node = Node::of(document)?;
    match node.kind() {
        found if found == kind => node.members(),
        "array" | "object" => bail!(INVALID_PARAMETER_VALUE, "cannot {action} a non-{kind}"),
        _ => bail!(INVALID_PARAMETER_VALUE, "cannot {action} a scalar"),
    }
}

fn elements(document: &Value, ty: Type) -> Result<Rows> {
    let items = members_of(document, "array", "extract elements from")?;
    single_column(items.into_iter().map(|(_, node)| node.to_value(ty)).collect::<Result<Vec<_>>>()?)
}

fn each(document: &Value, ty: Type) -> Result<Rows> {
    let members = members_of(document, "object", "deconstruct")?;
    let rows: Vec<_> = members.into_iter().map(|(key, node)| Ok(vec![key.into(), node.to_value(ty)?])).collect();
    Ok(Box::new(rows.into_iter()))
}
