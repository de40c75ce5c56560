//! The clauses of queries and writes.
//!
//! sqlparser has no hook inside a query, so a clause that it lacks, such as AS OF or CYCLE, can only be read if the
//! clauses around it are read here too.

mod from;
mod select;
mod with;
mod write;

use minuet_catalog::LockWait;
use minuet_types::{Result, bail};
use sqlparser::tokenizer::Token;

use super::ast::{Body, Expr, FromItem, FromSource, Literal, Lock, LockStrength, Query, Select, SelectItem};
use super::ast::{Statement, With};
use super::reader::Reader;
use super::tokens::is_word;
use crate::SetOperation;

impl Reader<'_, '_> {
    pub(super) fn sees_data_statement(&self) -> bool {
        self.sees_query(0) || self.sees_parenthesis() || self.sees_write()
    }

    fn sees_write(&self) -> bool {
        ["insert", "update", "delete", "merge into"].iter().any(|word| self.sees(word))
    }

    pub(super) fn data_statement(&mut self) -> Result<Statement> {
        let with = self.with()?;

        if self.sees_write() {
            return self.write(with).map(|write| Statement::Write(Box::new(write)));
        }
        let first = self.set_operand()?;
        self.rest_of_query(with, first).map(Statement::Query)
    }

    /// Whether the token starts a query, other than with a parenthesis.
    pub(super) fn sees_query(&self, ahead: usize) -> bool {
        let token = self.peek(ahead);
        ["select", "with", "table"].iter().any(|word| is_word(token, word))
            || is_word(token, "values") && *self.peek(ahead + 1) == Token::LParen
    }

    pub(super) fn query(&mut self) -> Result<Box<Query>> {
        let (with, first) = (self.with()?, self.set_operand()?);
        self.rest_of_query(with, first)
    }

    pub(super) fn rest_of_query(&mut self, with: Option<With>, first: Body) -> Result<Box<Query>> {
        let mut body = self.intersections(first)?;
        while let Some(operation) = self.choose([("union", SetOperation::Union), ("except", SetOperation::Except)]) {
            let (all, next) = (self.keeps_duplicates(), self.set_operand()?);
            body = Body::SetOperation { operation, all, left: body.into(), right: self.intersections(next)?.into() };
        }
        let mut query = Query { with, order: self.order_by()?, ..Query::of(body) };
        while self.limit(&mut query)? || self.lock_clause(&mut query.locks)? {}
        Ok(without_parentheses(query))
    }

    /// INTERSECT binds tighter than UNION and EXCEPT.
    fn intersections(&mut self, mut body: Body) -> Result<Body> {
        while self.take("intersect") {
            let (all, right) = (self.keeps_duplicates(), self.set_operand()?.into());
            body = Body::SetOperation { operation: SetOperation::Intersect, all, left: body.into(), right };
        }
        Ok(body)
    }

    fn keeps_duplicates(&mut self) -> bool {
        self.choose([("all", true), ("distinct", false)]).unwrap_or(false)
    }

    fn set_operand(&mut self) -> Result<Body> {
        Ok(if self.take("select") {
            Body::Select(Box::new(self.select()?))
        } else if self.take("values") {
            Body::Values(self.list(|reader| reader.parenthesized(|reader| reader.list(Self::expr)))?)
        } else if self.take("table") {
            let mut table = self.table_ref()?;
            table.as_of = self.as_of()?;
            let from = vec![FromItem { source: FromSource::Table(table), alias: None }];
            Body::Select(Box::new(Select { items: vec![SelectItem::Star], from, ..Select::default() }))
        } else {
            Body::Query(self.parenthesized(Self::query)?)
        })
    }

    /// Whether LIMIT, OFFSET or FETCH came next. Each may come once.
    fn limit(&mut self, query: &mut Query) -> Result<bool> {
        let span = self.span();
        if query.limit.is_none() && self.take("limit") {
            query.limit = Some(if self.take("all") { Expr::Literal(Literal::Null, span) } else { self.expr()? });
            if *self.peek(0) == Token::Comma {
                bail!(SYNTAX_ERROR, "LIMIT #,# syntax is not supported");
            }
        } else if query.offset.is_none() && self.take("offset") {
            query.offset = Some(self.expr()?);
            self.take_rows();
        } else if query.limit.is_none() && (self.take("fetch first") || self.take("fetch next")) {
            query.limit = Some(Expr::Literal(Literal::Number("1".to_owned()), span));
            if !self.take_rows() {
                query.limit = Some(self.expr()?);
                self.take_rows();
            }
            query.with_ties = self.choose([("only", false), ("with ties", true)]).ok_or_else(|| self.unexpected())?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn take_rows(&mut self) -> bool {
        self.take("rows") || self.take("row")
    }

    /// Whether one came next.
    fn lock_clause(&mut self, locks: &mut Vec<Lock>) -> Result<bool> {
        let strength = self.choose([
            ("for key share", LockStrength::KeyShare),
            ("for share", LockStrength::Share),
            ("for no key update", LockStrength::NoKeyUpdate),
            ("for update", LockStrength::Update),
        ]);
        let Some(strength) = strength else { return Ok(self.take("for read only")) };
        let tables = if self.take("of") { self.list(Self::path)? } else { Vec::new() };
        let wait = self.choose([("nowait", LockWait::NoWait), ("skip locked", LockWait::Skip)]);
        locks.push(Lock { strength, tables, wait: wait.unwrap_or(LockWait::Block) });
        Ok(true)
    }
}

/// As in PostgreSQL, the clauses after `(SELECT …)` are that query's own, unless it has them already.
fn without_parentheses(outer: Query) -> Box<Query> {
    match outer.body {
        Body::Query(inner)
            if (outer.with.is_none() || inner.with.is_none())
                && (outer.order.is_empty() || inner.order.is_empty())
                && (outer.offset.is_none() || inner.offset.is_none())
                && (outer.limit.is_none() || inner.limit.is_none()) =>
        {
            Box::new(Query {
                with: outer.with.or(inner.with),
                body: inner.body,
                order: if outer.order.is_empty() { inner.order } else { outer.order },
                offset: outer.offset.or(inner.offset),
                limit: outer.limit.or(inner.limit),
                with_ties: outer.with_ties || inner.with_ties,
                locks: inner.locks.into_iter().chain(outer.locks).collect(),
            })
        }
        _ => Box::new(outer),
    }
}
