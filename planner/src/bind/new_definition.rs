//! From the text of a new default, check, index or view to the form that the catalog stores.
//!
//! The text is bound once, under the session's settings, while a [`Recorder`] notes what its names and constants mean.

use std::sync::Arc;

use minuet_catalog::{
    Catalog, Found, Name, Oid, Piece, Place, StoredSql, TEMPORARY_SCHEMA, Table, Version, View, ViewSource,
};
use minuet_types::{Error, Result, SqlState, Type, bail};

use super::Binder;
use super::from::derived;
use super::recorder::{Clock, Recorder};
use super::scope::{Clause, Scope};
use super::write::row_source;
use crate::syntax::{parse_expr, parse_name, parse_query};
use crate::{ColumnSet, Expr, Node, TableFunction};

/// What an expression is to be.
#[derive(Clone, Copy)]
pub enum Definition<'d> {
    /// The default of a column or a domain, which has this name and this type.
    Default(&'d str, Type),
    DomainCheck(Type),
    Check(&'d Table),
    IndexPart(&'d Table),
    /// The expression of the generated column at this position.
    Generation(&'d Table, usize),
}

/// A view's query in its stored form, with its columns and what it reads.
pub struct ViewQuery {
    pub query: StoredSql,
    pub columns: Vec<(String, Type)>,
    pub sources: Vec<ViewSource>,
}

impl Binder<'_> {
    /// The binder must be new.
    pub fn store_expression(
        mut self,
        catalog: &Arc<Catalog>,
        sql: &str,
        definition: Definition,
        clock: Clock,
    ) -> Result<StoredSql> {
        let (table, clause, target) = match definition {
            Definition::Default(name, ty) => (None, "DEFAULT expression", Some((name, ty))),
            Definition::DomainCheck(_) => (None, "check constraints", None),
            Definition::Check(table) => (Some(table), "check constraints", None),
            Definition::IndexPart(table) => (Some(table), "index expressions", None),
            Definition::Generation(table, position) => {
                let column = &table.columns[position];
                (Some(table), "column generation expressions", Some((&*column.name, column.ty)))
            }
        };
        let scope = match (table, definition) {
            (Some(table), _) => Scope::of(row_source(&table.name, table, &self.table_columns(table)?)),
            (_, Definition::DomainCheck(ty)) => {
                Scope::of(derived(String::new(), vec![("value".to_owned(), self.new_column("value", ty)?)]))
            }
            _ => Scope::default(),
        };
        self.recorder = Some(Recorder::new(table, table.is_some() && target.is_none(), clock));
        self.text_catalog = Some(catalog.clone());
        self.in_level(scope, Clause { subqueries: false, ..Clause::plain(clause) }, |binder| {
            let value = binder.expr(&parse_expr(sql)?)?;
            target.map_or(Ok(()), |(name, ty)| binder.assigned(value, name, ty).map(drop))
        })?;
        Ok(self.recorder.unwrap_or_default().finish(sql))
    }

    /// For a new view in `version`. The binder must be new.
    pub fn store_view(mut self, sql: &str, version: &Version) -> Result<ViewQuery> {
        let query = parse_query(sql)?;
        (self.recorder, self.reads_rows) = (Some(Recorder::default()), false);
        self.text_catalog = Some(self.names.catalog(version)?);
        let rows = self.query(&query)?;
        if !self.writes.is_empty() {
            bail!(FEATURE_NOT_SUPPORTED, "views must not contain data-modifying statements in WITH");
        }
        let (plan, columns) = self.settle(rows)?;
        let mut used: ColumnSet = columns.iter().map(|(_, column)| *column).collect();
        let mut names_table_in_text = false;
        plan.walk(&mut |plan| {
            names_table_in_text |= matches!(
                plan.node,
                Node::TableFunction { function: TableFunction::Diff { .. } | TableFunction::History { .. }, .. }
            );
            plan.node.add_used(&mut used);
            for expr in plan.node.exprs() {
                add_subquery_results(expr, &mut used);
            }
        });
        if names_table_in_text {
            return Err(Error::unsupported("a view over minuet.diff or minuet.history"));
        }
        let mut recorder = self.recorder.take().unwrap_or_default();
        let (uses, mut sources, guard) = (recorder.take_sources(), Vec::new(), &self.names.guard);
        for each in &uses {
            if guard.is_temporary(&each.version) && !guard.is_temporary(version) {
                return Err(
                    Error::unsupported("a lasting view over a temporary table").with_hint("Use CREATE TEMP VIEW.")
                );
            }
            if each.version != *version && !(guard.is_temporary(version) && each.version == self.names.home) {
                return Err(Error::unsupported("a view over another branch or a snapshot"));
            }
            let positions = each.source.columns.iter().zip(&each.columns).filter(|(_, id)| used.contains(id));
            let used_columns = positions.map(|((position, _), _)| *position).collect();
            sources.push(ViewSource { used_columns, ..each.source.clone() });
        }
        recorder.place_sources(&uses, &sources);
        let columns = columns.into_iter().map(|(name, column)| (name, self.column_expr(column).ty)).collect();
        Ok(ViewQuery { query: recorder.finish(sql), columns, sources })
    }

    /// For a view of format 1, which has its sources already. The binder must be new.
    pub fn store_old_view(mut self, place: &Place, view: &Arc<View>, sql: &str) -> Result<StoredSql> {
        (self.recorder, self.reads_rows) = (Some(Recorder::new(None, false, Clock::Keep)), false);
        self.in_view(place, view, &*parse_query(sql)?)?;
        let mut recorder = self.recorder.unwrap_or_default();
        let uses = recorder.take_sources();
        recorder.place_sources(&uses, &view.sources);
        Ok(recorder.finish(sql))
    }

    /// For a string that is read as a `regclass` or one of its kin.
    pub(super) fn record_object_name(&mut self, text: &Arc<str>, ty: Type) -> Result<()> {
        let Some(catalog) = self.text_catalog.as_ref().filter(|_| self.recorder.is_some()) else { return Ok(()) };
        let name = match parse_name(text) {
            Err(error) if error.state == SqlState::INVALID_NAME => return Ok(()),
            name => name?,
        };
        let oid = if ty == Type::REGCLASS {
            self.own_relation(catalog, &name)?
        } else if ty == Type::REGTYPE && Type::parse_name(text).is_err() {
            Some(self.find_type(&name)?.1.oid)
        } else if ty == Type::REGNAMESPACE {
            catalog.schema_named(&name.name).map(|schema| schema.oid)
        } else {
            None
        };
        if let (Some(recorder), Some(oid)) = (&mut self.recorder, oid) {
            recorder.string(text, vec![Piece::ObjectName(oid)]);
        }
        Ok(())
    }

    /// None for a relation of the system, of another version that the name asks for, or that does not exist yet.
    fn own_relation(&self, catalog: &Catalog, name: &Name) -> Result<Option<Oid>> {
        let is_own = |schema: &String| schema == TEMPORARY_SCHEMA || catalog.schema_named(schema).is_some();
        let (is_plain, version) = (name.schema.as_ref().is_none_or(is_own), self.type_version.as_ref());
        for as_of in [None, version.filter(|_| is_plain)] {
            if let Some(Found::Stored(place, relation)) = self.names.find(name, as_of)?
                && (Some(&place.version) == version || is_plain && catalog.relation(relation.oid()).is_some())
            {
                return Ok(Some(relation.oid()));
            }
        }
        Ok(None)
    }
}

fn add_subquery_results(expr: &Expr, used: &mut ColumnSet) {
    used.extend(expr.as_subquery().iter().flat_map(|subquery| subquery.result_columns()));
    expr.args.iter().for_each(|arg| add_subquery_results(arg, used));
}
