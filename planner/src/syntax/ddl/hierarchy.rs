//! INHERITS, PARTITION BY and PARTITION OF, and the clauses that attach and detach.

use minuet_catalog::{Name, Strategy};
use minuet_types::{Result, bail};
use sqlparser::tokenizer::Token;

use super::KeyText;
use crate::syntax::reader::Reader;

/// A new table's place among parents and partitions.
#[derive(Clone, Debug, Default)]
pub struct Placement {
    /// The composite type of CREATE TABLE OF.
    pub of_type: Option<Name>,
    pub parents: Vec<Name>,
    pub bound: Option<BoundSpec>,
    pub key: Option<(Strategy, Vec<KeyText>)>,
}

#[derive(Clone, Debug)]
pub enum BoundSpec {
    Range(Vec<EdgeSpec>, Vec<EdgeSpec>),
    List(Vec<String>),
    Hash { modulus: i64, remainder: i64 },
    Default,
}

#[derive(Clone, Debug)]
pub enum EdgeSpec {
    Min,
    At(String),
    Max,
}

#[derive(Clone, Debug)]
pub enum HierarchyChange {
    Attach(Name, BoundSpec),
    Detach(Name),
    Inherit(Name),
    Disinherit(Name),
}

impl Reader<'_, '_> {
    pub(super) fn partition_key(&mut self) -> Result<Option<(Strategy, Vec<KeyText>)>> {
        if !self.take("partition by") {
            return Ok(None);
        }
        let strategy = match &*self.word()? {
            "range" => Strategy::Range,
            "list" => Strategy::List,
            "hash" => Strategy::Hash,
            other => bail!(INVALID_PARAMETER_VALUE, "unrecognized partitioning strategy \"{other}\""),
        };
        Ok(Some((strategy, self.parenthesized(|reader| reader.list(Self::key_text))?)))
    }

    pub(super) fn partition_bound(&mut self) -> Result<BoundSpec> {
        if self.take("default") {
            return Ok(BoundSpec::Default);
        }
        self.expect("for values")?;
        if self.take("in") {
            return self.parenthesized(|reader| reader.list(|reader| reader.text_of(Self::expr))).map(BoundSpec::List);
        }
        if self.take("with") {
            return self.parenthesized(Self::hash_bound);
        }
        let mut edges = |word| self.expect(word).and_then(|()| self.parenthesized(|reader| reader.list(Self::edge)));
        Ok(BoundSpec::Range(edges("from")?, edges("to")?))
    }

    fn edge(&mut self) -> Result<EdgeSpec> {
        let open = self.choose([("minvalue", EdgeSpec::Min), ("maxvalue", EdgeSpec::Max)]);
        open.map_or_else(|| self.text_of(Self::expr).map(EdgeSpec::At), Ok)
    }

    fn hash_bound(&mut self) -> Result<BoundSpec> {
        let starts_with_modulus = self.sees("modulus");
        let [first, second] = if starts_with_modulus { ["modulus", "remainder"] } else { ["remainder", "modulus"] };
        let first = self.expect(first).and_then(|()| self.integer())?;
        let second =
            self.expect_token(Token::Comma).and_then(|()| self.expect(second)).and_then(|()| self.integer())?;
        let (modulus, remainder) = if starts_with_modulus { (first, second) } else { (second, first) };
        Ok(BoundSpec::Hash { modulus, remainder })
    }

    pub(super) fn hierarchy_change(&mut self) -> Result<Option<HierarchyChange>> {
        Ok(Some(if self.take("attach partition") {
            HierarchyChange::Attach(self.name()?, self.partition_bound()?)
        } else if self.take("detach partition") {
            let name = self.name()?;
            // Detaching never waits for readers.
            self.take("concurrently");
            HierarchyChange::Detach(name)
        } else if self.take("inherit") {
            HierarchyChange::Inherit(self.name()?)
        } else if self.take("no inherit") {
            HierarchyChange::Disinherit(self.name()?)
        } else {
            return Ok(None);
        }))
    }
}
