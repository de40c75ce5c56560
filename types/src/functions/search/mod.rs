//! The functions and operators of text search.
//!
//! The planner turns a `regconfig` or a `regdictionary` argument into the text that [`crate::search`] takes.

mod document;
mod query;

use super::registry::Registry;
use super::{Body, Rows};
use crate::search::document::{Builder, Position};
use crate::search::headline::{Options, headline};
use crate::search::query::query_of;
use crate::search::{BuiltIn, Configuration, Dictionary, TOKEN_TYPES, Verdict, parser};
use crate::{Call, Json, Result, Type, Value, json};

const DEFAULT_PARSER: i64 = 3722;

pub(super) fn declare(r: &mut Registry) {
    document::declare(r);
    query::declare(r);
    r.dynamic("to_tsvector", "regconfig text -> tsvector", |_, a| to_document(a[0].str()?, [a[1].str()?]));
    r.dynamic("to_tsvector", "text -> tsvector", |c, a| to_document(default(c), [a[0].str()?])).stable();
    let strings = "regconfig json -> tsvector | regconfig jsonb -> tsvector";
    r.dynamic("to_tsvector", strings, |_, a| of_json(a[0].str()?, &a[1], None));
    r.dynamic("to_tsvector", "json -> tsvector | jsonb -> tsvector", |c, a| of_json(default(c), &a[0], None)).stable();
    for (name, ty) in [("json_to_tsvector", "json"), ("jsonb_to_tsvector", "jsonb")] {
        r.dynamic(name, &format!("regconfig {ty} jsonb -> tsvector"), |_, a| {
            of_json(a[0].str()?, &a[1], Some(a[2].jsonb()?))
        });
        r.dynamic(name, &format!("{ty} jsonb -> tsvector"), |c, a| of_json(default(c), &a[0], Some(a[1].jsonb()?)))
            .stable();
    }
    for ty in ["text", "json", "jsonb"] {
        let overloads = |first: &str| format!("{first} {ty} tsquery -> {ty} | {first} {ty} tsquery text -> {ty}");
        r.dynamic("ts_headline", &overloads("regconfig"), |c, a| excerpt(c, a[0].str()?, &a[1..]));
        r.dynamic("ts_headline", &overloads(""), |c, a| excerpt(c, default(c), a)).stable();
    }
    r.dynamic("ts_lexize", "regdictionary text -> _text", |_, a| {
        Ok(match Dictionary::of(a[0].str()?)?.lexize(a[1].str()?) {
            Verdict::Lexeme(word) | Verdict::Changed(word) => Value::array(vec![word.into()]),
            Verdict::StopWord => Value::array(Vec::new()),
            Verdict::Unknown => Value::Null,
        })
    });
    r.dynamic("current_ts_config", "-> text", |c, _| Ok(default(c).into())).stable();
    // From a name or an oid. The document has the definitions that users have made, under each way to name them.
    r.dynamic("ts_config_text", "text jsonb -> text", |_, a| {
        defined(a, |name| Ok(BuiltIn::with_configuration(name)?.name))
    });
    r.dynamic("ts_dict_text", "text jsonb -> text", |_, a| {
        defined(a, |name| Ok(&BuiltIn::with_dictionary(name)?.dictionary_name))
    });
    let columns = &[("tokid", Type::INT4), ("alias", Type::TEXT), ("description", Type::TEXT)];
    let rows = |_: &Call, a: &[Value]| {
        let types =
            (1..).zip(TOKEN_TYPES).map(|(number, (alias, text))| vec![Value::Int(number), alias.into(), text.into()]);
        from_parser(&a[0], types.collect())
    };
    r.add("ts_token_type", "text -> record | oid -> record", Body::Set { columns, rows });
    let rows = |_: &Call, a: &[Value]| {
        from_parser(
            &a[0],
            parser::tokens(a[1].str()?).map(|(kind, text)| vec![Value::Int(kind as i64), text.into()]).collect(),
        )
    };
    r.add(
        "ts_parse",
        "text text -> record | oid text -> record",
        Body::Set { columns: &[("tokid", Type::INT4), ("token", Type::TEXT)], rows },
    );
}

fn default<'c>(call: &Call<'c>) -> &'c str {
    &call.env.search().configuration
}

fn defined(args: &[Value], built_in: fn(&str) -> Result<&'static str>) -> Result<Value> {
    let name = args[0].str()?;
    let key = crate::split_name(name).map_or_else(|| name.to_owned(), |parts| parts.join("."));
    match (built_in(name), args[1].jsonb()?.get(&key)) {
        (Err(_), Some(Json::String(definition))) => Ok(definition.as_str().into()),
        (found, _) => found.map(Value::from),
    }
}

fn from_parser(parser: &Value, rows: Vec<Vec<Value>>) -> Result<Rows> {
    if parser.as_int() != Some(DEFAULT_PARSER) && !matches!(parser.as_str(), Some("default" | "pg_catalog.default")) {
        bail!(UNDEFINED_OBJECT, "the only text search parser is \"default\"");
    }
    Ok(Box::new(rows.into_iter().map(Ok)))
}

/// A place stays free between two texts, so that no phrase spans them.
fn to_document(configuration: &str, texts: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Value> {
    let (configuration, mut builder, mut before) = (Configuration::of(configuration)?, Builder::default(), 0);
    for text in texts {
        let (mut length, mut gap) = (0, 0);
        for word in configuration.words(text.as_ref()) {
            length = u32::from(word.position);
            if let Some(lexeme) = word.lexeme {
                builder.add(lexeme, [Position::new(before + length, 0)]);
                gap = 1;
            }
        }
        before += length + gap;
    }
    builder.finish()
}

/// `filter` names the kinds of parts to index. Without one, those are the strings.
fn of_json(configuration: &str, document: &Value, filter: Option<&Json>) -> Result<Value> {
    fn gather(node: super::json::Node, kinds: &[&str], texts: &mut Vec<String>) -> Result<()> {
        let is_wanted = |kind: &str| kinds.contains(&kind) || kinds.contains(&"all");
        for (key, member) in node.members()? {
            texts.extend((node.kind() == "object" && is_wanted("key")).then_some(key));
            gather(member, kinds, texts)?;
        }
        if !matches!(node.kind(), "object" | "array" | "null") && is_wanted(&node.kind().replace("number", "numeric")) {
            texts.push(node.to_value(Type::TEXT)?.str()?.to_owned());
        }
        Ok(())
    }
    let kind = |flag: &Json| {
        let mut kinds = ["string", "numeric", "boolean", "key", "all"].into_iter();
        let found = kinds.find(|kind| matches!(flag, Json::String(text) if text.eq_ignore_ascii_case(kind)));
        found.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "wrong flag in flag array: {flag}"))
    };
    let kinds = match filter {
        None => vec!["string"],
        Some(Json::Array(flags)) => flags.iter().map(kind).collect::<Result<_>>()?,
        Some(flag) => vec![kind(flag)?],
    };
    let mut texts = Vec::new();
    gather(super::json::Node::of(document)?, &kinds, &mut texts)?;
    to_document(configuration, texts)
}

fn excerpt(call: &Call, configuration: &str, args: &[Value]) -> Result<Value> {
    fn of_strings(node: super::json::Node, change: &dyn Fn(&str) -> Result<String>) -> Result<String> {
        let member = |(key, inner): (String, _)| {
            Ok(if node.kind() == "object" { json::quote(&key) + ":" } else { String::new() }
                + &of_strings(inner, change)?)
        };
        let members = node.members()?.into_iter().map(member).collect::<Result<Vec<_>>>()?.join(",");
        Ok(match node.kind() {
            "object" => format!("{{{members}}}"),
            "array" => format!("[{members}]"),
            "string" => json::quote(&change(node.to_value(Type::TEXT)?.str()?)?),
            _ => node.to_value(Type::TEXT)?.as_str().unwrap_or("null").to_owned(),
        })
    }
    let (configuration, query) = (Configuration::of(configuration)?, query_of(&args[1])?);
    let options = Options::parse(args.get(2).and_then(Value::as_str).unwrap_or(""))?;
    let change = |text: &str| headline(&configuration, text, (*query).as_ref(), &options);
    if call.result == Type::TEXT {
        return change(args[0].str()?).map(Value::from);
    }
    crate::parse_text(&of_strings(super::json::Node::of(&args[0])?, &change)?, call.result, call.env)
}
