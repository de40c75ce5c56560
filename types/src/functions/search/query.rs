//! Making, combining and applying `tsquery` values.

use super::{default, to_document};
use crate::functions::registry::Registry;
use crate::search::Configuration;
use crate::search::query::{AND, OR, Query, checked_distance, query_of, value_of};
use crate::search::query_syntax::{parse, phrase, plain_term, web_search};
use crate::search::rank::{DEFAULT_WEIGHTS, Weights, by_cover_density, by_frequency};
use crate::{Result, Value};

macro_rules! declare_readers {
    ($r:ident, $($name:literal => $read:expr),*) => {$(
        $r.dynamic($name, "regconfig text -> tsquery", |_, a| value_of($read(&*Configuration::of(a[0].str()?)?, a[1].str()?)?));
        $r.dynamic($name, "text -> tsquery", |c, a| value_of($read(&*Configuration::of(default(c))?, a[0].str()?)?)).stable();
    )*};
}

pub(super) fn declare(r: &mut Registry) {
    declare_readers!(r, "to_tsquery" => with_operators, "plainto_tsquery" => all_words, "phraseto_tsquery" => in_order, "websearch_to_tsquery" => web_search);
    r.dynamic("@@ @@@ ts_match_vq", "tsvector tsquery -> bool", |_, a| is_match(&a[0], &a[1]));
    r.dynamic("@@ @@@ ts_match_qv", "tsquery tsvector -> bool", |_, a| is_match(&a[1], &a[0]));
    r.dynamic("@@", "text tsquery -> bool", |c, a| is_match(&to_document(default(c), [a[0].str()?])?, &a[1])).stable();
    r.dynamic("@@", "text text -> bool", |c, a| {
        let query = all_words(&*Configuration::of(default(c))?, a[1].str()?)?;
        is_match(&to_document(default(c), [a[0].str()?])?, &value_of(query)?)
    })
    .stable();
    r.dynamic("&& tsquery_and", "tsquery tsquery -> tsquery", |_, a| {
        value_of(Query::joined(AND, queries(a)?.into_iter().flatten()))
    });
    r.dynamic("|| tsquery_or", "tsquery tsquery -> tsquery", |_, a| {
        value_of(Query::joined(OR, queries(a)?.into_iter().flatten()))
    });
    r.dynamic("!! tsquery_not", "tsquery -> tsquery", |_, a| {
        value_of((*query_of(&a[0])?).clone().map(|query| Query::Not(Box::new(query))))
    });
    r.dynamic("<-> tsquery_phrase", "tsquery tsquery -> tsquery", |_, a| followed(a, 1));
    r.dynamic("tsquery_phrase", "tsquery tsquery int4 -> tsquery", |_, a| {
        followed(&a[..2], checked_distance(a[2].int()?)?)
    });
    r.dynamic("@>", "tsquery tsquery -> bool", |_, a| has_terms(&a[0], &a[1]));
    r.dynamic("<@", "tsquery tsquery -> bool", |_, a| has_terms(&a[1], &a[0]));
    r.dynamic("numnode", "tsquery -> int4", |_, a| {
        Ok(((*query_of(&a[0])?).as_ref().map_or(0, Query::size) as i64).into())
    });
    r.dynamic("querytree", "tsquery -> text", |_, a| {
        let spell = |query: &Query| query.searchable().map_or("T".to_owned(), |query| query.to_string());
        Ok((*query_of(&a[0])?).as_ref().map(spell).unwrap_or_default().into())
    });
    r.dynamic("ts_rewrite", "tsquery tsquery tsquery -> tsquery", |_, a| rewrite(&a[0], &a[1..]));
    // What `ts_rewrite` makes of a query's rows: each target, followed by its substitute.
    r.dynamic("tsquery_rewritten", "tsquery _tsquery -> tsquery", |_, a| rewrite(&a[0], a[1].elements()?.values()));
    let ranking = "tsvector tsquery -> float4 | tsvector tsquery int4 -> float4 \
                   | _float4 tsvector tsquery -> float4 | _float4 tsvector tsquery int4 -> float4";
    r.dynamic("ts_rank", ranking, |_, a| rank(a, by_frequency));
    r.dynamic("ts_rank_cd", ranking, |_, a| rank(a, by_cover_density));
}

fn with_operators(configuration: &Configuration, text: &str) -> Result<Option<Query>> {
    parse(text, &|term| phrase(configuration, &term))
}

fn all_words(configuration: &Configuration, text: &str) -> Result<Option<Query>> {
    Ok(Query::joined(AND, configuration.words(text).filter_map(|word| Some(Query::Term(plain_term(&word.lexeme?))))))
}

fn in_order(configuration: &Configuration, text: &str) -> Result<Option<Query>> {
    phrase(configuration, &plain_term(text))
}

fn queries(values: &[Value]) -> Result<Vec<Option<Query>>> {
    values.iter().map(|value| Ok((*query_of(value)?).clone())).collect()
}

fn is_match(document: &Value, query: &Value) -> Result<Value> {
    let document = document.bytes()?;
    Ok((*query_of(query)?).as_ref().is_some_and(|query| query.matches(document)).into())
}

fn followed(args: &[Value], distance: u16) -> Result<Value> {
    let mut parts = queries(args)?.into_iter().flatten();
    value_of(match (parts.next(), parts.next()) {
        (Some(left), Some(right)) => Some(Query::phrase(left, distance, right)?),
        (only, _) => only,
    })
}

fn has_terms(outer: &Value, inner: &Value) -> Result<Value> {
    let lexemes = |value| {
        query_of(value).map(|query| query.iter().flat_map(Query::terms).map(|term| term.lexeme.clone()).collect())
    };
    let (outer, inner): (std::collections::HashSet<_>, _) = (lexemes(outer)?, lexemes(inner)?);
    Ok(outer.is_superset(&inner).into())
}

fn rewrite(query: &Value, rules: &[Value]) -> Result<Value> {
    let rules = rules
        .chunks_exact(2)
        .filter(|rule| !rule.iter().any(Value::is_null))
        .map(queries)
        .collect::<Result<Vec<_>>>()?;
    let rules = rules.iter().filter_map(|rule| Some((rule[0].as_ref()?, rule[1].as_ref())));
    (*query_of(query)?).as_ref().map_or(Ok(None), |query| query.rewritten(rules)).and_then(value_of)
}

fn rank(mut args: &[Value], method: fn(Weights, &[u8], &Query, i64) -> Result<f32>) -> Result<Value> {
    let mut weights = DEFAULT_WEIGHTS;
    if let Some(given) = args[0].as_array() {
        if given.dimensions().len() != 1 || given.values().len() < weights.len() {
            bail!(ARRAY_SUBSCRIPT_ERROR, "array of weight must be one-dimensional, with four elements");
        }
        for (weight, given) in weights.iter_mut().zip(given.values()) {
            match given {
                Value::Float(given @ 0.0..=1.0) => *weight = *given as f32,
                Value::Float(..0.0) => {}
                Value::Null => bail!(NULL_VALUE_NOT_ALLOWED, "array of weight must not contain nulls"),
                _ => bail!(INVALID_PARAMETER_VALUE, "weight out of range"),
            }
        }
        args = &args[1..];
    }
    let Some(query) = &*query_of(&args[1])? else { return Ok(0.0.into()) };
    Ok(f64::from(method(weights, args[0].bytes()?, query, args.get(2).and_then(Value::as_int).unwrap_or(0))?).into())
}
