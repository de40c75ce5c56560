//! One SELECT, from its list to its windows.

use minuet_catalog::Persistence;
use minuet_types::Result;
use sqlparser::tokenizer::Token;

use crate::syntax::ast::{Distinct, Expr, GroupBy, GroupItem, Path, Select, SelectItem};
use crate::syntax::reader::Reader;

/// The words that can follow a select list. Any other word after an item is its alias.
const WORDS_AFTER_LIST: [&str; 19] = [
    "from",
    "into",
    "where",
    "group",
    "having",
    "window",
    "union",
    "intersect",
    "except",
    "order",
    "limit",
    "offset",
    "fetch",
    "for",
    "on",
    "returning",
    "with",
    "create",
    "grant",
];

impl Reader<'_, '_> {
    pub(super) fn select(&mut self) -> Result<Select> {
        let distinct = if self.take("distinct on") {
            Some(Distinct::On(self.parenthesized(|reader| reader.list(Self::expr))?))
        } else {
            self.choose([("distinct", Some(Distinct::Rows)), ("all", None)]).flatten()
        };
        let has_items = distinct.is_some() || !self.sees_end_of_list();
        let named_window = |reader: &mut Self| {
            let name = reader.word()?;
            reader.expect("as")?;
            Ok((name, reader.window()?))
        };
        Ok(Select {
            distinct,
            items: if has_items { self.select_list()? } else { Vec::new() },
            into: self.take("into").then(|| self.new_table()).transpose()?,
            from: self.items_after("from")?,
            condition: self.expr_after("where")?,
            group_by: if self.take("group by") { self.group_by()? } else { GroupBy::default() },
            having: self.expr_after("having")?,
            windows: if self.take("window") { self.list(named_window)? } else { Vec::new() },
        })
    }

    pub(super) fn expr_after(&mut self, word: &str) -> Result<Option<Expr>> {
        self.take(word).then(|| self.expr()).transpose()
    }

    fn sees_end_of_list(&self) -> bool {
        self.at_end() || *self.peek(0) == Token::RParen || WORDS_AFTER_LIST.iter().any(|word| self.sees(word))
    }

    pub(super) fn select_list(&mut self) -> Result<Vec<SelectItem>> {
        self.list(|reader| {
            if reader.take_token(Token::Mul) {
                return Ok(SelectItem::Star);
            }
            let (expr, end) = (reader.expr()?, reader.end_of_last_token());
            let has_alias = reader.take("as") || matches!(reader.peek(0), Token::Word(_)) && !reader.sees_end_of_list();
            Ok(SelectItem::Expr(expr, has_alias.then(|| reader.label()).transpose()?, end))
        })
    }

    /// An alias. PostgreSQL takes no string here, but stored views may have one.
    pub(super) fn label(&mut self) -> Result<String> {
        if matches!(self.peek(0), Token::SingleQuotedString(_)) { self.string() } else { self.word() }
    }

    fn new_table(&mut self) -> Result<(Path, Persistence)> {
        // TEMP can also be the table's name.
        let has_more_words = matches!(self.peek(1), Token::Word(_)) && !self.sees_at(1, "from");
        let persistence = if has_more_words { self.persistence() } else { None };
        self.take("table");
        Ok((self.path()?, persistence.unwrap_or_default()))
    }

    fn group_by(&mut self) -> Result<GroupBy> {
        let distinct = self.choose([("distinct", true), ("all", false)]).unwrap_or(false);
        Ok(GroupBy { distinct, items: self.list(Self::group_item)? })
    }

    fn group_item(&mut self) -> Result<GroupItem> {
        let key_lists = |reader: &mut Self| reader.parenthesized(|reader| reader.list(Self::group_keys));
        let has_list = *self.peek(1) == Token::LParen;
        Ok(if self.take("grouping sets") {
            GroupItem::Sets(self.parenthesized(|reader| reader.list(Self::group_item))?)
        } else if has_list && self.take("rollup") {
            GroupItem::Rollup(key_lists(self)?)
        } else if has_list && self.take("cube") {
            GroupItem::Cube(key_lists(self)?)
        } else {
            GroupItem::Keys(self.group_keys()?)
        })
    }

    /// One key, or any number in parentheses.
    fn group_keys(&mut self) -> Result<Vec<Expr>> {
        fn flattened(key: Expr) -> Vec<Expr> {
            match key {
                Expr::Row { fields, has_keyword: false } => fields.into_iter().flat_map(flattened).collect(),
                key => vec![key],
            }
        }
        if self.sees_parenthesis() && *self.peek(1) == Token::RParen {
            return self.parenthesized(|_| Ok(Vec::new()));
        }
        self.expr().map(flattened)
    }
}
