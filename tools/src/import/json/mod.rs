//! JSON files as a source: each object is a row, and each key a column. They are read twice, as CSV files are.

mod records;

use std::borrow::Cow;
use std::collections::HashMap;

use chrono::NaiveDate;
use minuet_files::amount::Amounts;
use minuet_files::columns::{Category, MAX_COLUMNS, Target};
use minuet_files::input::{Input, Line};
use minuet_files::spelling::{DateOrder, Kind};
use minuet_types::{Result, bail};

use super::Typing;
use super::load::Destination;
use super::terminal::Terminal;

/// What a column of strings can be, from the narrowest to the widest. Only ISO dates count, so the order is immaterial.
const STRING_KINDS: [Kind; 4] =
    [Kind::Uuid, Kind::Date(DateOrder::Dmy), Kind::Timestamp(DateOrder::Dmy), Kind::Timestamptz(DateOrder::Dmy)];

#[derive(Clone, Copy, PartialEq)]
enum JsonType {
    Boolean,
    Integer,
    Number,
    String,
    Nested,
    Mixed,
}

/// What the values of one key have been.
struct Evidence {
    /// `None` while all were null.
    ty: Option<JsonType>,
    /// Those that every string fits.
    string_kinds: Vec<Kind>,
    amounts: Amounts,
}

/// How a column's values go to the server.
enum Conversion {
    AsJson,
    /// Strings are read as this kind, and other values go as they are.
    Unquoted(Kind),
}

pub fn import(inputs: &[Input], typing: &Typing, mut destination: Destination) -> Result<u64> {
    let (mut keys, mut positions, mut evidence) = (Vec::new(), HashMap::new(), Vec::new());
    for input in inputs {
        records::read(input, "Inspecting", |line, members| {
            let mut seen = vec![false; keys.len() + members.len()];
            for (key, json) in members {
                let at = *positions.entry(key).or_insert_with_key(|key| {
                    keys.push(key.clone());
                    evidence.push(Evidence::new(typing));
                    keys.len() - 1
                });
                if at >= MAX_COLUMNS {
                    return Err(
                        line.unreadable(format_args!("the objects have more than {MAX_COLUMNS} different keys"))
                    );
                } else if std::mem::replace(&mut seen[at], true) {
                    return Err(line.unreadable(format_args!("its object has the key \"{}\" twice", keys[at])));
                }
                evidence[at].add(line, json)?;
            }
            Ok(())
        })?;
    }
    if keys.is_empty() {
        bail!(BAD_COPY_FILE_FORMAT, "{} has no columns", inputs[0].name);
    }
    let targets = destination.targets(destination.columns_for(&keys), &typing.types)?;
    let (mut columns, mut conversions) = (Vec::new(), Vec::new());
    for (evidence, target) in evidence.iter().zip(&targets) {
        columns.push(target.column(evidence.sql_type()));
        conversions.push(evidence.conversion(target)?);
    }
    destination.load(&columns, |batches| {
        inputs.iter().try_for_each(|input| {
            records::read(input, "Loading", |line, members| {
                let mut row = vec![None; keys.len()];
                for (key, json) in members.into_iter().filter(|(_, json)| *json != "null") {
                    let at = *positions
                        .get(&key)
                        .ok_or_else(|| line.unreadable("it has changed since it was first read"))?;
                    row[at] = conversions[at].apply(line, json)?;
                }
                batches.row(row.into_iter())
            })
        })
    })
}

/// `None` if the value is no string.
fn unquote(line: Line<'_>, json: &str) -> Result<Option<String>> {
    if !json.starts_with('"') {
        return Ok(None);
    }
    let text: String = serde_json::from_str(json).map_err(|cause| line.unreadable(records::reason(&cause)))?;
    if text.contains('\0') { Err(line.unreadable("it holds \\u0000, which no text can")) } else { Ok(Some(text)) }
}

impl Evidence {
    fn new(typing: &Typing) -> Evidence {
        // Which columns `--type` names is known only once all keys are.
        let amounts = Amounts::new(typing.decimal_mark, true);
        Evidence { ty: None, string_kinds: STRING_KINDS.into(), amounts }
    }

    fn add(&mut self, line: Line<'_>, json: &str) -> Result<()> {
        let ty = match json.as_bytes().first() {
            Some(b'n') | None => return Ok(()),
            Some(b't' | b'f') => JsonType::Boolean,
            Some(b'"') => JsonType::String,
            Some(b'[' | b'{') => JsonType::Nested,
            _ if json.parse::<i64>().is_ok() => JsonType::Integer,
            _ => JsonType::Number,
        };
        self.ty = Some(match (self.ty.unwrap_or(ty), ty) {
            (before, now) if before == now => now,
            (JsonType::Integer | JsonType::Number, JsonType::Integer | JsonType::Number) => JsonType::Number,
            _ => JsonType::Mixed,
        });
        if let Some(text) = unquote(line, json)? {
            let is_iso = || text.get(..10).is_some_and(|date| NaiveDate::parse_from_str(date, "%Y-%m-%d").is_ok());
            self.string_kinds.retain(|kind| (*kind == Kind::Uuid || is_iso()) && kind.read(&text).is_some());
            if !text.trim().is_empty() {
                self.amounts.add(line, text.trim());
            }
        }
        Ok(())
    }

    fn string_kind(&self) -> Kind {
        self.string_kinds.first().copied().unwrap_or(Kind::Text)
    }

    fn sql_type(&self) -> &'static str {
        match self.ty {
            None => "text",
            Some(JsonType::Boolean) => "boolean",
            Some(JsonType::Integer) => "bigint",
            Some(JsonType::Number) => "numeric",
            Some(JsonType::String) => self.string_kind().sql_type(),
            Some(JsonType::Nested | JsonType::Mixed) => "jsonb",
        }
    }

    /// Also tells the user about a type that may come as a surprise.
    fn conversion(&self, Target { name, category, .. }: &Target) -> Result<Conversion> {
        Ok(match (category, self.ty) {
            (Some(Category::Json), _) | (None, Some(JsonType::Nested)) => Conversion::AsJson,
            (Some(Category::Number), _) => Conversion::Unquoted(self.amounts.verdict(name, &Terminal)?),
            (Some(_), _) => Conversion::Unquoted(Kind::Text),
            (None, Some(JsonType::Mixed)) => {
                eprintln!(
                    "Column {name} is jsonb, as its values have several types. --type {name}=TYPE chooses another."
                );
                Conversion::AsJson
            }
            (None, _) => {
                self.amounts.remark_on_text(name, &Terminal);
                Conversion::Unquoted(self.string_kind())
            }
        })
    }
}

impl Conversion {
    /// `None` for a null.
    fn apply<'t>(&self, line: Line<'_>, json: &'t str) -> Result<Option<Cow<'t, str>>> {
        let Conversion::Unquoted(kind) = self else {
            return Ok(Some(json.into()));
        };
        let Some(text) = unquote(line, json)? else {
            return Ok(Some(json.into()));
        };
        let text = if kind.is_number() { text.trim() } else { &text };
        if kind.is_number() && text.is_empty() {
            return Ok(None);
        }
        let value = kind.read(text).ok_or_else(|| line.unreadable("it has changed since it was first read"))?;
        Ok(Some(value.into_owned().into()))
    }
}
