//! Storage parameters, and the other settings that only tune PostgreSQL.

use minuet_catalog::Parameters;
use minuet_types::{Env, Result, Type, bail, parse_text};
use sqlparser::tokenizer::Token;

use crate::syntax::reader::Reader;

const MAX_STATISTICS_TARGET: i64 = 10_000;
const MANY: f64 = i32::MAX as f64;

/// No value resets a parameter.
pub type ParameterChanges = Vec<(String, Option<String>)>;

#[derive(Clone, Debug)]
pub enum TuningChange {
    Parameters(ParameterChanges),
    /// With its letter, and the name of its index.
    ReplicaIdentity(Option<char>, Option<String>),
    ClusterOn(Option<String>),
    Column(String, ColumnTuning),
}

#[derive(Clone, Debug)]
pub enum ColumnTuning {
    Parameters(ParameterChanges),
    Statistics(Option<i32>),
    Storage(char),
    Compression(Option<char>),
}

enum Allowed {
    Between(f64, f64),
    /// A Boolean, or else `auto` if this is set.
    Switch(bool),
}

/// `holder` is "table", "column", "class", or an index method.
fn allowed(holder: &str, name: &str) -> Option<Allowed> {
    use Allowed::*;
    let name = name.strip_prefix("toast.").filter(|rest| holder == "table" && rest.contains("vacuum")).unwrap_or(name);
    let tunes_vacuum = ["autovacuum_", "log_autovacuum_", "vacuum_"].iter().any(|start| name.starts_with(start));
    Some(match (holder, name) {
        ("table" | "btree" | "hash" | "gist" | "spgist", "fillfactor") => Between(10.0, 100.0),
        ("table", "autovacuum_enabled" | "vacuum_truncate" | "user_catalog_table") => Switch(false),
        ("table", "vacuum_index_cleanup") | ("gist", "buffering") => Switch(true),
        ("table", "parallel_workers") => Between(0.0, 1024.0),
        ("table", "toast_tuple_target") => Between(128.0, 8160.0),
        ("table", _) if tunes_vacuum => Between(-1.0, MANY),
        ("btree", "deduplicate_items") | ("gin", "fastupdate") | ("brin", "autosummarize") => Switch(false),
        ("btree", "vacuum_cleanup_index_scale_factor") => Between(0.0, 1e10),
        ("gin", "gin_pending_list_limit") => Between(64.0, MANY),
        ("brin", "pages_per_range") => Between(1.0, 131_072.0),
        ("hnsw", "m") => Between(2.0, 100.0),
        ("hnsw", "ef_construction") => Between(4.0, 1000.0),
        ("ivfflat", "lists") => Between(1.0, 32_768.0),
        ("bloom", "length") => Between(1.0, 4096.0),
        ("bloom", _) if name.strip_prefix("col").is_some_and(|number| matches!(number.parse(), Ok(1..=32))) => {
            Between(1.0, 4095.0)
        }
        ("class", "siglen") => Between(1.0, 2024.0),
        ("class", "values_per_range" | "false_positive_rate" | "n_distinct_per_range")
        | ("column", "n_distinct" | "n_distinct_inherited") => Between(-1.0, MANY),
        _ => return None,
    })
}

pub fn check_parameter(holder: &str, name: &str, value: &str) -> Result<()> {
    let is_valid = match allowed(holder, name) {
        None => bail!(INVALID_PARAMETER_VALUE, "unrecognized parameter \"{name}\""),
        Some(Allowed::Between(least, most)) => value.parse().is_ok_and(|number| (least..=most).contains(&number)),
        Some(Allowed::Switch(has_auto)) => {
            has_auto && value.eq_ignore_ascii_case("auto") || parse_text(value, Type::BOOL, &Env::default()).is_ok()
        }
    };
    if is_valid { Ok(()) } else { bail!(INVALID_PARAMETER_VALUE, "invalid value for option \"{name}\": {value}") }
}

impl Reader<'_, '_> {
    /// Takes these words if the only tablespace's name follows them.
    pub(super) fn take_default_tablespace(&mut self, words: &str) -> bool {
        let ahead = words.split(' ').count();
        let is_default = self.sees_at(ahead, "pg_default")
            || matches!(self.peek(ahead), Token::Word(word) if word.value == "pg_default");
        let is_taken = is_default && self.take(words);
        if is_taken {
            self.advance();
        }
        is_taken
    }

    /// Reads `WITH (…)`, if it comes next.
    pub(super) fn storage_parameters(&mut self, holder: &str) -> Result<Parameters> {
        let has_any = *self.peek(1) == Token::LParen && self.take("with");
        let parameters = if has_any { self.parameters_of(holder)? } else { Vec::new() };
        _ = self.take_default_tablespace("tablespace") || self.take_default_tablespace("using index tablespace");
        self.refuse("", &["tablespace", "using index tablespace"]).map(|()| parameters)
    }

    pub(super) fn parameters_of(&mut self, holder: &str) -> Result<Parameters> {
        let mut parameters = Parameters::new();
        for (name, value) in self.assignments_in_parentheses()? {
            if name == "oids" && holder == "table" {
                if parse_text(&value, Type::BOOL, &Env::default())?.as_bool() == Some(true) {
                    bail!(FEATURE_NOT_SUPPORTED, "tables declared WITH OIDS are not supported");
                }
                continue;
            } else if parameters.iter().any(|(known, _)| *known == name) {
                bail!(INVALID_PARAMETER_VALUE, "parameter \"{name}\" specified more than once");
            }
            check_parameter(holder, &name, &value)?;
            parameters.push((name, value));
        }
        Ok(parameters)
    }

    fn assignments_in_parentheses(&mut self) -> Result<Parameters> {
        let assignment = |reader: &mut Self| {
            let name = reader.path()?.parts.join(".");
            Ok((name, if reader.take_token(Token::Eq) { reader.option_value()? } else { "true".to_owned() }))
        };
        self.parenthesized(|reader| reader.list(assignment))
    }

    /// `SET (…)` or `RESET (…)`, if one comes next. Without a holder, the values are left unchecked.
    pub(super) fn parameter_changes(&mut self, holder: Option<&str>) -> Result<Option<ParameterChanges>> {
        let is_set = (*self.peek(1) == Token::LParen).then(|| self.choose([("set", true), ("reset", false)])).flatten();
        let parameters = match (is_set, holder) {
            (None, _) => return Ok(None),
            (Some(true), Some(holder)) => self.parameters_of(holder)?,
            (Some(true), None) => self.assignments_in_parentheses()?,
            (Some(false), _) => self.optional_list(|reader| Ok((reader.path()?.parts.join("."), String::new())))?,
        };
        Ok(Some(
            parameters
                .into_iter()
                .map(|(name, value)| (name, is_set.filter(|is_set| *is_set).map(|_| value)))
                .collect(),
        ))
    }

    pub(super) fn tuning_change(&mut self) -> Result<Option<TuningChange>> {
        let identity = self.choose([
            ("replica identity default", None),
            ("replica identity full", Some('f')),
            ("replica identity nothing", Some('n')),
            ("replica identity using index", Some('i')),
        ]);
        Ok(if let Some(letter) = identity {
            Some(TuningChange::ReplicaIdentity(letter, (letter == Some('i')).then(|| self.identifier()).transpose()?))
        } else if let Some(has_index) = self.choose([("cluster on", true), ("set without cluster", false)]) {
            Some(TuningChange::ClusterOn(has_index.then(|| self.identifier()).transpose()?))
        } else {
            // ALTER TABLE may name a view or an index too.
            self.parameter_changes(None)?.map(TuningChange::Parameters)
        })
    }

    pub(super) fn storage_letter(&mut self) -> Result<char> {
        Ok(match self.word()?.as_str() {
            "plain" => 'p',
            "external" => 'e',
            "extended" => 'x',
            "main" => 'm',
            other => bail!(INVALID_PARAMETER_VALUE, "invalid storage type \"{other}\""),
        })
    }

    pub(super) fn compression_letter(&mut self) -> Result<Option<char>> {
        Ok(match self.word()?.as_str() {
            "pglz" => Some('p'),
            "lz4" => Some('l'),
            "default" => None,
            other => bail!(INVALID_PARAMETER_VALUE, "invalid compression method \"{other}\""),
        })
    }

    pub(super) fn column_tuning(&mut self) -> Result<Option<ColumnTuning>> {
        Ok(Some(if self.take("set statistics") {
            ColumnTuning::Statistics(self.statistics_target()?)
        } else if self.take("set storage") {
            ColumnTuning::Storage(self.storage_letter()?)
        } else if self.take("set compression") {
            ColumnTuning::Compression(self.compression_letter()?)
        } else {
            return Ok(self.parameter_changes(Some("column"))?.map(ColumnTuning::Parameters));
        }))
    }

    /// None for the default.
    pub(super) fn statistics_target(&mut self) -> Result<Option<i32>> {
        match if self.take("default") { -1 } else { self.integer()? } {
            -1 => Ok(None),
            target @ 0.. => Ok(Some(target.min(MAX_STATISTICS_TARGET) as i32)),
            target => bail!(INVALID_PARAMETER_VALUE, "statistics target {target} is too low"),
        }
    }
}
