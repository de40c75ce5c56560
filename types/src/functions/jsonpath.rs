//! The functions and operators that apply a `jsonpath`.

use super::jsonb::checked;
use super::registry::{Registry, single_column};
use crate::jsonpath::Path;
use crate::jsonpath::evaluate::Evaluator;
use crate::{Call, Json, Result, Value};

fn overloads(result: &str) -> String {
    format!("jsonb jsonpath -> {result} | jsonb jsonpath jsonb -> {result} | jsonb jsonpath jsonb bool -> {result}")
}

macro_rules! declare_both {
    ($r:ident, $($name:literal, $kind:ident, $result:literal, $finish:expr;)*) => {$(
        $r.$kind($name, &overloads($result), |c, a| evaluate(c, a, false, false, $finish));
        $r.$kind(concat!($name, "_tz"), &overloads($result), |c, a| evaluate(c, a, false, true, $finish)).stable();
    )*};
}

pub(super) fn declare(r: &mut Registry) {
    declare_both! { r,
        "jsonb_path_exists", dynamic, "bool", exists;
        "jsonb_path_match", dynamic, "bool", truth;
        "jsonb_path_query", set, "jsonb", |path| single_column(path.items()?.into_iter().map(checked).collect::<Result<Vec<_>>>()?);
        "jsonb_path_query_array", dynamic, "jsonb", |path| checked(Json::Array(path.items()?));
        "jsonb_path_query_first", dynamic, "jsonb", |path| path.items()?.into_iter().next().map_or(Ok(Value::Null), checked);
    }
    r.dynamic("@? jsonb_path_exists_opr", "jsonb jsonpath -> bool", |c, a| evaluate(c, a, true, false, exists));
    r.dynamic("@@ jsonb_path_match_opr", "jsonb jsonpath -> bool", |c, a| evaluate(c, a, true, false, truth));
}

fn evaluate<T>(
    call: &Call,
    args: &[Value],
    is_silent: bool,
    uses_zone: bool,
    finish: fn(&Evaluator) -> Result<T>,
) -> Result<T> {
    let variables = args.get(2).map(Value::jsonb).transpose()?;
    if variables.is_some_and(|variables| !matches!(variables, Json::Object(_))) {
        bail!(INVALID_PARAMETER_VALUE, "\"vars\" argument is not an object");
    }
    let is_silent = args.get(3).and_then(Value::as_bool).unwrap_or(is_silent);
    finish(&Evaluator {
        path: &*Path::of(&args[1])?,
        document: args[0].jsonb()?,
        variables,
        env: call.env,
        is_silent,
        uses_zone,
    })
}

fn exists(path: &Evaluator) -> Result<Value> {
    path.exists().map(Value::from)
}

fn truth(path: &Evaluator) -> Result<Value> {
    match path.items()?[..] {
        [Json::Bool(truth)] => Ok(truth.into()),
        [Json::Null] => Ok(Value::Null),
        _ if path.is_silent => Ok(Value::Null),
        _ => bail!(SINGLETON_SQL_JSON_ITEM_REQUIRED, "single boolean result is expected"),
    }
}
