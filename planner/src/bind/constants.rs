//! Fixing the meaning of a new definition's dates and times.
//!
//! The catalog keeps definitions as text, which each connection binds again. A literal such as `'2026-01-01'` or `'now'`
//! would then mean something else under another time zone, date style or clock. So before the text is stored, each such
//! literal is read once, and is replaced by a spelling that always reads the same.

use std::sync::Arc;

use minuet_catalog::{Catalog, Table};
use minuet_types::{Coercion, Env, Result, Type, Value, quote_literal, to_text};

use super::Binder;
use super::from::derived;
use super::scope::{Clause, Scope};
use super::write::row_source;
use crate::Expr;
use crate::syntax::ast::Span;
use crate::syntax::{bytes_of_string, parse_expr, parse_query};

/// What a piece of SQL text is to be.
#[derive(Clone, Copy)]
pub enum Definition<'d> {
    View,
    /// The default of a column or a domain, which has this name and this type.
    Default(&'d str, Type),
    DomainCheck(Type),
    Check(&'d Table),
    IndexPart(&'d Table),
    /// The expression of the generated column at this position.
    Generation(&'d Table, usize),
}

/// A string in the text.
pub(super) struct Literal {
    /// Shared with its constant, which is how that is recognised.
    text: Arc<str>,
    span: Span,
    /// The date or time that it was read as, and whether a cast asked for that.
    moment: Option<(Value, Type, Coercion)>,
}

impl Binder<'_> {
    /// Returns the text with its dates and times spelled out. The binder must be new.
    pub fn fix_constants(self, catalog: &Arc<Catalog>, sql: &str, definition: Definition) -> Result<String> {
        let mut fixed = sql.to_owned();
        if !sql.contains(['\'', '$']) {
            return Ok(fixed);
        }
        let mut binder = Binder {
            literals: Some(Vec::new()),
            text_catalog: Some(catalog.clone()),
            type_version: self.type_version,
            ..Binder::new(self.names, self.env, self.database, sql)
        };
        binder.definition(sql, definition).map_err(|mut error| {
            // It would count from the start of this text, not of the statement.
            error.position = None;
            error
        })?;
        let mut literals = binder.literals.take().unwrap_or_default();
        literals.retain(|literal| literal.moment.is_some());
        literals.sort_by_key(|literal| std::cmp::Reverse(literal.span.start));
        literals.dedup_by_key(|literal| literal.span.start);
        for Literal { text, span, moment } in literals {
            let Some(((value, ty, coercion), at)) = moment.zip(bytes_of_string(sql, span, &text)) else { continue };
            let mut spelled = quote_literal(&to_text(&value, ty, &Env::default()));
            // The column that gave it its type may get another type later.
            if coercion != Coercion::Explicit && matches!(definition, Definition::Check(_) | Definition::IndexPart(_)) {
                spelled = format!("{spelled}::{}", ty.format());
            }
            fixed.replace_range(at, &spelled);
        }
        Ok(fixed)
    }

    fn definition(&mut self, sql: &str, definition: Definition) -> Result<()> {
        let mut row_of = |table: &Table| -> Result<Scope> {
            Ok(Scope::of(row_source(&table.name, table, &self.table_columns(table)?)))
        };
        let (scope, clause, target) = match definition {
            Definition::View => {
                // Like any new view, it needs no privilege to read.
                self.sources = Some(Vec::new());
                return self.query(&*parse_query(sql)?).map(drop);
            }
            Definition::Default(name, ty) => (Scope::default(), "DEFAULT expression", Some((name, ty))),
            Definition::Check(table) => (row_of(table)?, "check constraints", None),
            Definition::IndexPart(table) => (row_of(table)?, "index expressions", None),
            Definition::Generation(table, position) => {
                let column = &table.columns[position];
                (row_of(table)?, "column generation expressions", Some((&*column.name, column.ty)))
            }
            Definition::DomainCheck(ty) => {
                let value = ("value".to_owned(), self.new_column("value", ty)?);
                (Scope::of(derived(String::new(), vec![value])), "check constraints", None)
            }
        };
        self.in_level(scope, Clause { subqueries: false, ..Clause::plain(clause) }, |binder| {
            let value = binder.expr(&parse_expr(sql)?)?;
            target.map_or(Ok(()), |(name, ty)| binder.assigned(value, name, ty).map(drop))
        })
    }

    /// For each literal as it is bound. Those of other definitions, which this one leads to, are left out.
    pub(super) fn note_literal(&mut self, literal: &Expr, span: Span) {
        if let (Some(literals), Some(Value::Text(text))) = (&mut self.literals, literal.as_constant())
            && self.view.is_none()
            && !self.sql.is_empty()
        {
            literals.push(Literal { text: text.clone(), span, moment: None });
        }
    }

    /// For each untyped string as it gets its type.
    pub(super) fn note_reading(&mut self, text: &Arc<str>, value: &Value, ty: Type, coercion: Coercion) {
        if let Some(literals) = self.literals.as_mut().filter(|_| ty.element().unwrap_or(ty).category() == 'D')
            && let Some(literal) = literals.iter_mut().rfind(|literal| Arc::ptr_eq(&literal.text, text))
        {
            literal.moment = Some((value.clone(), ty, coercion));
        }
    }
}
