//! Collations, text search objects, statistics objects and event triggers.

use minuet_catalog::{COLLATION, CONFIGURATION, DICTIONARY, EVENT_TRIGGER, Name, STATISTICS, TriggerEnabled};
use minuet_types::{Result, bail};
use sqlparser::tokenizer::Token;

use super::Ddl;
use crate::syntax::reader::Reader;

/// `(name = value, …)`, where a value is the parts of a name, one string, or nothing.
pub type Attributes = Vec<(String, Vec<String>)>;

#[derive(Clone, Debug)]
pub enum AuxiliarySpec {
    Collation(Attributes),
    Dictionary(Attributes),
    Configuration(Attributes),
    Statistics { kinds: Vec<String>, keys: Vec<String>, table: Name },
    EventTrigger { event: String, tags: Vec<String>, function: Name },
}

#[derive(Clone, Debug)]
pub enum AuxiliaryChange {
    /// ADD MAPPING, or else ALTER MAPPING.
    Map {
        tokens: Vec<String>,
        dictionaries: Vec<Name>,
        is_new: bool,
    },
    /// No tokens means all.
    Replace {
        tokens: Vec<String>,
        old: Name,
        new: Name,
    },
    Unmap {
        tokens: Vec<String>,
        if_exists: bool,
    },
    Options(Attributes),
    Statistics(Option<i32>),
    Enable(TriggerEnabled),
    /// Indexes record the collator's version, so a collation has none to refresh.
    RefreshVersion,
}

impl AuxiliarySpec {
    pub fn kind(&self) -> &'static str {
        match self {
            AuxiliarySpec::Collation(_) => COLLATION,
            AuxiliarySpec::Dictionary(_) => DICTIONARY,
            AuxiliarySpec::Configuration(_) => CONFIGURATION,
            AuxiliarySpec::Statistics { .. } => STATISTICS,
            AuxiliarySpec::EventTrigger { .. } => EVENT_TRIGGER,
        }
    }
}

impl Reader<'_, '_> {
    pub(super) fn create_auxiliary(&mut self, kind: &str) -> Result<Ddl> {
        let (if_not_exists, name) = (self.take("if not exists"), self.name()?);
        let spec = match kind {
            COLLATION if self.take("from") => AuxiliarySpec::Collation(vec![("from".to_owned(), self.path()?.parts)]),
            COLLATION => AuxiliarySpec::Collation(self.named_values()?),
            DICTIONARY => AuxiliarySpec::Dictionary(self.named_values()?),
            CONFIGURATION => AuxiliarySpec::Configuration(self.named_values()?),
            STATISTICS => {
                let kinds = self.optional_list(Self::word)?;
                let keys = self.expect("on").and_then(|()| self.list(Self::bare_expression))?;
                AuxiliarySpec::Statistics { kinds, keys, table: self.expect("from").and_then(|()| self.name())? }
            }
            _ => self.event_trigger()?,
        };
        Ok(Ddl::CreateAuxiliary { name, if_not_exists, spec })
    }

    fn event_trigger(&mut self) -> Result<AuxiliarySpec> {
        let event = self.expect("on").and_then(|()| self.word())?;
        if matches!(event.as_str(), "table_rewrite" | "login") {
            bail!(FEATURE_NOT_SUPPORTED, "event \"{event}\" is not supported");
        } else if !matches!(event.as_str(), "ddl_command_start" | "ddl_command_end" | "sql_drop") {
            bail!(SYNTAX_ERROR, "unrecognized event name \"{event}\"");
        }
        let tags =
            if self.take("when tag in") { self.parenthesized(|reader| reader.list(Self::string))? } else { Vec::new() };
        self.expect(if self.sees("execute procedure") { "execute procedure" } else { "execute function" })?;
        let (tags, function) = (tags.iter().map(|tag| tag.to_uppercase()).collect(), self.routine_name()?);
        self.parenthesized(|_| Ok(AuxiliarySpec::EventTrigger { event, tags, function }))
    }

    fn named_values(&mut self) -> Result<Attributes> {
        let attribute = |reader: &mut Self| {
            let value = match (reader.word()?, reader.take_token(Token::Eq), reader.peek(0)) {
                (name, false, _) => (name, Vec::new()),
                (name, true, Token::Word(_)) => (name, reader.path()?.parts),
                (name, true, _) => (name, vec![reader.option_value()?]),
            };
            Ok(value)
        };
        self.parenthesized(|reader| reader.list(attribute))
    }

    pub(super) fn auxiliary_change(&mut self, kind: &str) -> Result<AuxiliaryChange> {
        let states = [
            ("enable replica", TriggerEnabled::Replica),
            ("enable always", TriggerEnabled::Always),
            ("enable", TriggerEnabled::Origin),
            ("disable", TriggerEnabled::Never),
        ];
        match kind {
            COLLATION => self.expect("refresh version").map(|()| AuxiliaryChange::RefreshVersion),
            DICTIONARY => self.named_values().map(AuxiliaryChange::Options),
            STATISTICS => {
                self.expect("set statistics").and_then(|()| self.statistics_target()).map(AuxiliaryChange::Statistics)
            }
            EVENT_TRIGGER => self.choose(states).map(AuxiliaryChange::Enable).ok_or_else(|| self.unexpected()),
            _ => self.mapping_change(),
        }
    }

    fn mapping_change(&mut self) -> Result<AuxiliaryChange> {
        if self.take("drop mapping") {
            let if_exists = self.take("if exists");
            return Ok(AuxiliaryChange::Unmap {
                if_exists,
                tokens: self.expect("for").and_then(|()| self.list(Self::word))?,
            });
        }
        let is_new = self.choose([("add mapping", true), ("alter mapping", false)]).ok_or_else(|| self.unexpected())?;
        let tokens = if self.take("for") { self.list(Self::word)? } else { Vec::new() };
        if !is_new && self.take("replace") {
            let old = self.name()?;
            return Ok(AuxiliaryChange::Replace { tokens, old, new: self.expect("with").and_then(|()| self.name())? });
        } else if tokens.is_empty() {
            return Err(self.unexpected());
        }
        Ok(AuxiliaryChange::Map {
            tokens,
            dictionaries: self.expect("with").and_then(|()| self.list(Self::name))?,
            is_new,
        })
    }
}
