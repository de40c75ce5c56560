//! The FROM clause, with AS OF.

use minuet_types::{Result, bail};
use sqlparser::tokenizer::Token;

use crate::JoinKind;
use crate::syntax::ast::{Alias, AsOf, Body, DataType, Expr, FromItem, FromSource, Join, JoinCondition, Literal};
use crate::syntax::ast::{RangeFunction, Sample, TableRef};
use crate::syntax::reader::Reader;

/// Each with its kind, and whether it is a right join.
const JOINS: [(&str, (JoinKind, bool)); 8] = [
    ("join", (JoinKind::Inner, false)),
    ("inner join", (JoinKind::Inner, false)),
    ("left join", (JoinKind::Left, false)),
    ("left outer join", (JoinKind::Left, false)),
    ("right join", (JoinKind::Left, true)),
    ("right outer join", (JoinKind::Left, true)),
    ("full join", (JoinKind::Full, false)),
    ("full outer join", (JoinKind::Full, false)),
];

impl Reader<'_, '_> {
    /// None if the word does not come next.
    pub(super) fn items_after(&mut self, word: &str) -> Result<Vec<FromItem>> {
        if self.take(word) { self.list(Self::joined_item) } else { Ok(Vec::new()) }
    }

    pub(super) fn joined_item(&mut self) -> Result<FromItem> {
        self.item().and_then(|first| self.joins(first))
    }

    fn joins(&mut self, first: FromItem) -> Result<FromItem> {
        let mut joins = Vec::new();
        while let Some(join) = self.join()? {
            joins.push(join);
        }
        Ok(if joins.is_empty() {
            first
        } else {
            FromItem { source: FromSource::Joined(first.into(), joins), alias: None }
        })
    }

    fn join(&mut self) -> Result<Option<Join>> {
        if self.take("cross join") {
            let right = self.item()?;
            return Ok(Some(Join { kind: JoinKind::Inner, is_right: false, right, condition: JoinCondition::Cross }));
        }
        let is_natural = self.take("natural");
        let Some((kind, is_right)) = self.choose(JOINS) else {
            return if is_natural { Err(self.unexpected()) } else { Ok(None) };
        };
        let right = self.item()?;
        if is_natural {
            return Ok(Some(Join { kind, is_right, right, condition: JoinCondition::Natural }));
        }
        // The right side can be a join too: `a JOIN b JOIN c ON … ON …`.
        let right = self.nested(|reader| reader.joins(right))?;
        let condition = if self.take("using") {
            let columns = self.parenthesized(|reader| reader.list(Self::word))?;
            JoinCondition::Using { columns, alias: self.take("as").then(|| self.identifier()).transpose()? }
        } else {
            self.expect("on")?;
            JoinCondition::On(self.expr()?)
        };
        Ok(Some(Join { kind, is_right, right, condition }))
    }

    fn item(&mut self) -> Result<FromItem> {
        let is_lateral = self.take("lateral");
        if self.sees_parenthesis() {
            let source = self.parenthesized(|reader| reader.subquery_or_joins(is_lateral))?;
            return Ok(FromItem { source, alias: self.alias()? });
        }
        if is_lateral || self.sees_function() {
            return self.functions();
        }
        let mut table = self.table_ref()?;
        table.as_of = self.as_of()?;
        let alias = self.alias()?;
        if table.as_of.is_none() {
            table.as_of = self.as_of()?;
        }
        table.sample = self.take("tablesample").then(|| self.sample().map(Box::new)).transpose()?;
        Ok(FromItem { source: FromSource::Table(table), alias })
    }

    fn subquery_or_joins(&mut self, is_lateral: bool) -> Result<FromSource> {
        if is_lateral || self.sees_query(0) {
            return Ok(FromSource::Subquery { query: self.query()?, is_lateral });
        }
        match self.joined_item()? {
            // It may only be the start, as in `((SELECT 1) UNION (SELECT 2))`.
            FromItem { source: FromSource::Subquery { query, is_lateral: false }, alias: None } => {
                Ok(FromSource::Subquery { query: self.rest_of_query(None, Body::Query(query))?, is_lateral })
            }
            FromItem { source: joined @ FromSource::Joined(..), alias: None } => Ok(joined),
            _ => Err(self.unexpected()),
        }
    }

    /// `[ONLY] name [*]`
    pub(in crate::syntax) fn table_ref(&mut self) -> Result<TableRef> {
        let only = self.take("only");
        let name = if only && self.sees_parenthesis() { self.parenthesized(Self::path)? } else { self.path()? };
        _ = !only && self.take_token(Token::Mul);
        Ok(TableRef { name, only, as_of: None, sample: None })
    }

    fn sample(&mut self) -> Result<Sample> {
        let method = self.word()?;
        if !matches!(&*method, "system" | "bernoulli") {
            bail!(UNDEFINED_OBJECT, "tablesample method {method} does not exist");
        }
        let percent = self.parenthesized(Self::expr)?;
        Ok(Sample { percent, seed: self.take("repeatable").then(|| self.parenthesized(Self::expr)).transpose()? })
    }

    fn sees_as_of(&self) -> bool {
        self.sees("as of snapshot") || self.sees("as of timestamp")
    }

    pub(super) fn as_of(&mut self) -> Result<Option<AsOf>> {
        if self.take("as of timestamp") || self.take("for system_time as of") {
            return Ok(Some(AsOf::Timestamp(self.expr()?)));
        }
        let start = self.span().start;
        if !self.take("as of snapshot") {
            return Ok(None);
        }
        let span = self.span();
        let name = match self.peek(0) {
            Token::Word(_) => Expr::Literal(Literal::String(self.word()?), span),
            _ => self.constant()?,
        };
        Ok(Some(AsOf::Snapshot(name, crate::syntax::ast::Span::new(start, self.end_of_last_token()))))
    }

    /// SET is not reserved, but it follows the table of an UPDATE.
    pub(super) fn alias_name(&mut self) -> Result<Option<String>> {
        let is_present = !self.sees_as_of() && (self.take("as") || self.sees_identifier() && !self.sees("set"));
        is_present.then(|| self.label()).transpose()
    }

    fn alias(&mut self) -> Result<Option<Alias>> {
        self.alias_name()?.map(|name| Ok(Alias { name, columns: self.optional_list(Self::word)? })).transpose()
    }

    fn sees_function(&self) -> bool {
        let dots = (0..).take_while(|part| *self.peek(2 * part + 1) == Token::Period).count();
        // Many a schema has a table "user".
        let is_value = self.sees_value_function() && !self.sees("user");
        is_value
            || self.sees("rows from")
            || self.sees("collation for")
            || *self.peek(2 * dots + 1) == Token::LParen && !self.sees("only")
    }

    fn functions(&mut self) -> Result<FromItem> {
        let call = |reader: &mut Self| match reader.primary()? {
            call @ (Expr::Call(_) | Expr::Cast(..)) => Ok(call),
            _ => Err(reader.unexpected()),
        };
        let listed = |reader: &mut Self| {
            let call = call(reader)?;
            Ok(RangeFunction { call, definitions: if reader.take("as") { reader.definitions()? } else { Vec::new() } })
        };
        let mut functions = match self.take("rows from") {
            true => self.parenthesized(|reader| reader.list(listed))?,
            false => vec![RangeFunction { call: call(self)?, definitions: Vec::new() }],
        };
        let with_ordinality = self.take("with ordinality");
        let has_no_name = *self.peek(1) == Token::LParen && self.take("as");
        let (name, mut columns) = (if has_no_name { None } else { self.alias_name()? }, Vec::new());
        let has_types = self.sees_parenthesis() && !matches!(self.peek(2), Token::Comma | Token::RParen);
        if has_no_name || name.is_some() && has_types {
            match &mut functions[..] {
                [only] if only.definitions.is_empty() && !with_ordinality => only.definitions = self.definitions()?,
                _ => bail!(SYNTAX_ERROR, "a column definition list must follow its function inside ROWS FROM"),
            }
        } else if name.is_some() {
            columns = self.optional_list(Self::word)?;
        }
        let alias = name.map(|name| Alias { name, columns });
        Ok(FromItem { source: FromSource::Functions { functions, with_ordinality }, alias })
    }

    fn definitions(&mut self) -> Result<Vec<(String, DataType)>> {
        let definition = |reader: &mut Self| {
            let definition = (reader.word()?, reader.data_type()?);
            reader
                .collation()?
                .iter()
                .try_for_each(|name| crate::syntax::check_collation(std::slice::from_ref(&name.name)))?;
            Ok(definition)
        };
        self.parenthesized(|reader| reader.list(definition))
    }
}
