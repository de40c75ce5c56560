//! INSERT, UPDATE and DELETE.

use minuet_types::{Result, bail};
use sqlparser::tokenizer::Token;

use crate::syntax::ast::{Action, Arbiter, Assignment, ColumnTarget, Expr, Insert, OnConflict, Overriding};
use crate::syntax::ast::{With, Write};
use crate::syntax::reader::Reader;

impl Reader<'_, '_> {
    pub(super) fn write(&mut self, with: Option<With>) -> Result<Write> {
        let read = self.choose([
            ("insert into", Self::insert as fn(&mut Self) -> _),
            ("update", Self::update),
            ("delete from", Self::delete),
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
        Ok(Write {
            with,
            table,
            alias,
            action,
            returning: self.take("returning").then(|| self.select_list()).transpose()?,
        })
    }

    fn insert(&mut self) -> Result<Action> {
        let starts_query = self.sees_query(1) || *self.peek(1) == Token::LParen;
        Ok(Action::Insert(Box::new(Insert {
            columns: if starts_query { Vec::new() } else { self.optional_list(Self::column_target)? },
            overriding: self.choose([
                ("overriding system value", Overriding::SystemValue),
                ("overriding user value", Overriding::UserValue),
            ]),
            source: (!self.take("default values")).then(|| self.query()).transpose()?,
            on_conflict: self.take("on conflict").then(|| self.on_conflict()).transpose()?,
        })))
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
