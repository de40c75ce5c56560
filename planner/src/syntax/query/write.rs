//! INSERT, UPDATE, DELETE and MERGE.

use minuet_types::{Result, bail};
use sqlparser::tokenizer::Token;

use crate::syntax::ast::{Action, Arbiter, Assignment, ColumnTarget, Expr, Insert, OnConflict, Overriding};
use crate::syntax::ast::{Body, MergeAction, MergeClause, Query, With, Write};
use crate::syntax::reader::Reader;

impl Reader<'_, '_> {
    pub(super) fn write(&mut self, with: Option<With>) -> Result<Write> {
        let read = self.choose([
            ("insert into", Self::insert as fn(&mut Self) -> _),
            ("update", Self::update),
            ("delete from", Self::delete),
            ("merge into", Self::merge),
        ]);
        let Some(read) = read else {
            self.advance();
            return Err(self.unexpected());
        };
        let (table, is_past) = (self.table_ref()?, self.as_of()?.is_some());
        let alias = if self.sees_query(0) || self.sees("overriding") { None } else { self.alias_name()? };
        if is_past || self.as_of()?.is_some() {
            bail!(READ_ONLY_SQL_TRANSACTION, "cannot change a snapshot");
        }
        let action = read(self)?;
        let may_return = !matches!(action, Action::Merge { .. });
        Ok(Write {
            with,
            table,
            alias,
            action,
            returning: (may_return && self.take("returning")).then(|| self.select_list()).transpose()?,
        })
    }

    fn insert(&mut self) -> Result<Action> {
        let mut insert = self.inserted_columns()?;
        insert.source = (!self.take("default values")).then(|| self.query()).transpose()?;
        insert.on_conflict = self.take("on conflict").then(|| self.on_conflict()).transpose()?;
        Ok(Action::Insert(insert))
    }

    fn inserted_columns(&mut self) -> Result<Box<Insert>> {
        let starts_query = self.sees_query(1) || *self.peek(1) == Token::LParen;
        Ok(Box::new(Insert {
            columns: if starts_query { Vec::new() } else { self.optional_list(Self::column_target)? },
            overriding: self.choose([
                ("overriding system value", Overriding::SystemValue),
                ("overriding user value", Overriding::UserValue),
            ]),
            source: None,
            on_conflict: None,
        }))
    }

    fn merge(&mut self) -> Result<Action> {
        self.expect("using")?;
        let source = Box::new(self.joined_item()?);
        let (condition, mut clauses) = (self.expect("on").and_then(|()| self.expr())?, Vec::<MergeClause>::new());
        while let Some(is_matched) = self.choose([("when matched", true), ("when not matched", false)]) {
            let condition = self.expr_after("and")?;
            self.expect("then")?;
            let action = self.merge_action(is_matched)?;
            if clauses.iter().any(|earlier| earlier.is_matched == is_matched && earlier.condition.is_none()) {
                bail!(SYNTAX_ERROR, "unreachable WHEN clause specified after unconditional WHEN clause");
            }
            clauses.push(MergeClause { is_matched, condition, action });
        }
        if clauses.is_empty() { Err(self.unexpected()) } else { Ok(Action::Merge { source, condition, clauses }) }
    }

    fn merge_action(&mut self, is_matched: bool) -> Result<MergeAction> {
        Ok(if self.take("do nothing") {
            MergeAction::Nothing
        } else if is_matched && self.take("update") {
            MergeAction::Update(self.assignments()?)
        } else if is_matched && self.take("delete") {
            MergeAction::Delete
        } else if !is_matched && self.take("insert") {
            let mut insert = self.inserted_columns()?;
            if !self.take("default values") {
                self.expect("values")?;
                let row = self.parenthesized(|reader| reader.list(Self::expr))?;
                insert.source = Some(Box::new(Query::of(Body::Values(vec![row]))));
            }
            MergeAction::Insert(insert)
        } else {
            return Err(self.unexpected());
        })
    }

    fn on_conflict(&mut self) -> Result<OnConflict> {
        let key = |reader: &mut Self| {
            let key = reader.expr()?;
            reader.operator_class()?;
            Ok(key)
        };
        let arbiter = if self.take("on constraint") {
            Some(Arbiter::Constraint(self.word()?))
        } else if self.sees_parenthesis() {
            Some(Arbiter::Index { keys: self.optional_list(key)?, predicate: self.expr_after("where")? })
        } else {
            None
        };
        if self.take("do nothing") {
            return Ok(OnConflict { arbiter, update: None });
        }
        self.expect("do update")?;
        Ok(OnConflict { arbiter, update: Some((self.assignments()?, self.expr_after("where")?)) })
    }

    fn update(&mut self) -> Result<Action> {
        Ok(Action::Update {
            assignments: self.assignments()?,
            from: self.items_after("from")?,
            condition: self.changed_rows()?,
        })
    }

    fn delete(&mut self) -> Result<Action> {
        Ok(Action::Delete { using: self.items_after("using")?, condition: self.changed_rows()? })
    }

    fn changed_rows(&mut self) -> Result<Option<Expr>> {
        self.refuse("", &["where current of"])?;
        self.expr_after("where")
    }

    fn assignments(&mut self) -> Result<Vec<Assignment>> {
        let value = |reader: &mut Self| reader.expect_token(Token::Eq).and_then(|()| reader.expr());
        self.expect("set")?;
        self.list(|reader| match reader.sees_parenthesis() {
            true => Ok(Assignment::Several(reader.optional_list(Self::column_target)?, value(reader)?)),
            false => Ok(Assignment::One(reader.column_target()?, value(reader)?)),
        })
    }

    fn column_target(&mut self) -> Result<ColumnTarget> {
        Ok(ColumnTarget { name: self.word()?, steps: self.steps()? })
    }
}
