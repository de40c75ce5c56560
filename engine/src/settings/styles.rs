//! The settings that choose how values are written as text.

use std::sync::Arc;

use minuet_types::{DateOrder, DateStyle, Encoding, IntervalStyle, Result, Styles};

use super::Settings;
use crate::database::Connection;

fn styles(settings: &mut Settings) -> &mut Styles {
    &mut Arc::make_mut(&mut settings.binding).styles
}

/// A style, an order of fields, or both. What is not named stays.
pub(super) fn date(settings: &mut Settings, _: &Connection, value: &str) -> Result<Option<String>> {
    let (mut style, mut order) = (None, None);
    for word in value.to_lowercase().split(',') {
        let mut set_style = |new| *style.get_or_insert(new) == new;
        let mut set_order = |new| *order.get_or_insert(new) == new;
        let is_consistent = match word.trim_matches([' ', '"']) {
            "iso" => set_style(DateStyle::Iso),
            "sql" => set_style(DateStyle::Sql),
            "german" => set_style(DateStyle::German),
            "postgres" => set_style(DateStyle::Postgres),
            "mdy" | "us" | "noneuro" | "noneuropean" => set_order(DateOrder::Mdy),
            "dmy" | "euro" | "european" => set_order(DateOrder::Dmy),
            "ymd" => set_order(DateOrder::Ymd),
            _ => false,
        };
        if !is_consistent {
            return Ok(None);
        }
    }
    let Styles { date, date_order, .. } = styles(settings);
    *date_order = order.unwrap_or(if style == Some(DateStyle::German) { DateOrder::Dmy } else { *date_order });
    *date = style.unwrap_or(*date);
    let style = match date {
        DateStyle::Iso => "ISO",
        DateStyle::Sql => "SQL",
        DateStyle::German => "German",
        DateStyle::Postgres => "Postgres",
    };
    let order = match date_order {
        DateOrder::Mdy => "MDY",
        DateOrder::Dmy => "DMY",
        DateOrder::Ymd => "YMD",
    };
    Ok(Some(format!("{style}, {order}")))
}

pub(super) fn interval(settings: &mut Settings, _: &Connection, value: &str) -> Result<Option<String>> {
    let name = value.to_lowercase();
    styles(settings).interval = match name.as_str() {
        "postgres" => IntervalStyle::Postgres,
        "iso_8601" => IntervalStyle::Iso8601,
        "postgres_verbose" => IntervalStyle::PostgresVerbose,
        "sql_standard" => IntervalStyle::SqlStandard,
        _ => return Ok(None),
    };
    Ok(Some(name))
}

pub(super) fn encoding(settings: &mut Settings, _: &Connection, value: &str) -> Result<Option<String>> {
    let Some(encoding) = Encoding::named(value)? else { return Ok(None) };
    styles(settings).encoding = encoding;
    Ok(Some(encoding.name().to_owned()))
}

pub(super) fn bytes(settings: &mut Settings, _: &Connection, value: &str) -> Result<Option<String>> {
    let name = value.to_lowercase();
    styles(settings).escapes_bytes = name == "escape";
    Ok(["hex", "escape"].contains(&name.as_str()).then_some(name))
}

pub(super) fn float_digits(settings: &mut Settings, _: &Connection, value: &str) -> Result<Option<String>> {
    let Ok(digits @ -15..=3) = value.parse::<i8>() else { return Ok(None) };
    styles(settings).extra_float_digits = (digits <= 0).then_some(digits);
    Ok(Some(digits.to_string()))
}
