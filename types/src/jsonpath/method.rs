//! The item methods of `jsonpath`, and the dates and times that one of them makes.

use std::cmp::Ordering;

use super::Step;
use super::evaluate::{Flow, Item, Sink};
use crate::datetime::picture::read_strictly;
use crate::numeric::Rounding;
use crate::{Base, Coercion, Env, Json, Numeric, Result, TimeZone, Type, Value, cast, float, json};

/// What `.datetime()` tries, in this order.
const TEMPLATES: [&str; 10] = [
    "yyyy-mm-dd",
    "HH24:MI:SS",
    "HH24:MI:SSTZH:TZM",
    "HH24:MI:SSTZH",
    "yyyy-mm-dd HH24:MI:SS",
    "yyyy-mm-dd HH24:MI:SSTZH:TZM",
    "yyyy-mm-dd HH24:MI:SSTZH",
    "yyyy-mm-dd\"T\"HH24:MI:SS",
    "yyyy-mm-dd\"T\"HH24:MI:SSTZH:TZM",
    "yyyy-mm-dd\"T\"HH24:MI:SSTZH",
];

#[derive(Clone)]
pub(super) struct Moment {
    value: Value,
    ty: Type,
    /// The one that it was written in.
    zone: Option<TimeZone>,
}

impl Moment {
    fn read(text: &str, template: Option<&str>) -> Result<Moment> {
        let read = |template: &str| read_strictly(text, template).map(|(value, ty, zone)| Moment { value, ty, zone });
        let known = || {
            TEMPLATES
                .iter()
                .find_map(|template| read(template).or_else(|_| read(&template.replace("SS", "SS.US"))).ok())
        };
        template.map(read).or_else(|| known().map(Ok)).unwrap_or_else(|| {
            Err(error!(
                INVALID_ARGUMENT_FOR_SQL_JSON_DATETIME_FUNCTION,
                "datetime format is not recognized: \"{text}\""
            )
            .with_hint("Use a datetime template argument to specify the input data format."))
        })
    }

    pub fn to_json(&self) -> Json {
        let env = Env { time_zone: self.zone.clone().unwrap_or_default(), ..Env::default() };
        let text = json::convert::text_of(&self.value, self.ty, &env).replace('"', "");
        let has_bare_hours =
            self.ty == Type::TIMETZ && text.rfind(['+', '-']).is_some_and(|sign| sign + 3 == text.len());
        Json::String(text + if has_bare_hours { ":00" } else { "" })
    }

    /// None between a time of day and a date.
    pub fn compare(&self, other: &Moment, uses_zone: bool, env: &Env) -> Result<Option<Ordering>> {
        let is_time = |moment: &Moment| matches!(moment.ty.base, Base::Time | Base::Timetz);
        if is_time(self) != is_time(other) {
            return Ok(None);
        }
        let (narrow, wide) = if self.zone.is_some() || other.ty == Type::DATE { (other, self) } else { (self, other) };
        if narrow.zone.is_none() && wide.zone.is_some() && !uses_zone {
            return Err(error!(
                FEATURE_NOT_SUPPORTED,
                "cannot convert value from {} to {} without time zone usage",
                narrow.ty.typname(),
                wide.ty.typname()
            )
            .with_hint("Use *_tz() function for time zone support."));
        }
        // Only a date can be past the last timestamp.
        let widened = |moment: &Moment| {
            cast(moment.value.clone(), moment.ty, wide.ty, Coercion::Implicit, env)
                .unwrap_or(Value::Timestamp(i64::MAX))
        };
        Ok(Some(widened(self).cmp(&widened(other))))
    }
}

pub(super) fn apply(method: &Step, item: Item, document: &Json, sink: Sink) -> Flow {
    let number = match (method, item) {
        (Step::Method("type"), Item::Json(json)) => return sink(Item::Json(&Json::String(json.kind().to_owned()))),
        (Step::Method("type"), Item::Moment(moment)) => return sink(Item::Json(&Json::String(moment.ty.to_string()))),
        (Step::Datetime(template), Item::Json(Json::String(text))) => {
            return sink(Item::Moment(&Moment::read(text, template.as_deref())?));
        }
        (Step::Datetime(_), _) => Err(error!(
            INVALID_ARGUMENT_FOR_SQL_JSON_DATETIME_FUNCTION,
            "jsonpath item method .datetime() can only be applied to a string"
        ))?,
        (Step::Method("keyvalue"), Item::Json(object @ Json::Object(members))) => {
            let id = Json::Number(offset_within(document, object).unwrap_or(0).into());
            return members.iter().try_for_each(|(key, value)| {
                let pair = [("id", id.clone()), ("key", Json::String(key.clone())), ("value", value.clone())];
                sink(Item::Json(&Json::Object(pair.map(|(name, json)| (name.to_owned(), json)).into())))
            });
        }
        (Step::Method("keyvalue"), _) => {
            Err(error!(SQL_JSON_OBJECT_NOT_FOUND, "jsonpath item method .keyvalue() can only be applied to an object"))?
        }
        (Step::Method("abs"), Item::Json(Json::Number(number))) => number.abs(),
        (Step::Method("floor"), Item::Json(Json::Number(number))) => number.rescale(0, Rounding::Floor)?,
        (Step::Method("ceiling"), Item::Json(Json::Number(number))) => number.rescale(0, Rounding::Ceiling)?,
        (Step::Method("double"), Item::Json(Json::Number(number))) if as_double(&number.to_string()).is_some() => {
            number.clone()
        }
        (Step::Method("double"), Item::Json(Json::String(text))) if let Some(double) = as_double(text) => {
            Numeric::from_f64(double, 15)?
        }
        _ => Err(error!(
            NON_NUMERIC_SQL_JSON_ITEM,
            "jsonpath item method {method} can only be applied to a numeric value"
        ))?,
    };
    sink(Item::Json(&Json::Number(number)))
}

fn as_double(text: &str) -> Option<f64> {
    float::parse(text, Type::FLOAT8).and_then(|value| value.float()).ok().filter(|double| double.is_finite())
}

/// Tells an object from the others of its document: the number of values that come before it.
fn offset_within(document: &Json, wanted: &Json) -> Option<i64> {
    let mut pending = vec![document];
    (0..)
        .map_while(|offset| {
            pending.pop().map(|json| {
                match json {
                    Json::Array(items) => pending.extend(items.iter().rev()),
                    Json::Object(members) => pending.extend(members.iter().rev().map(|(_, member)| member)),
                    _ => {}
                }
                std::ptr::eq(json, wanted).then_some(offset)
            })
        })
        .flatten()
        .next()
}
