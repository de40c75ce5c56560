//! From the text of a new default, check, index or view to the form that the catalog stores.
//!
//! The text is bound once, under the session's settings, while a [`Recorder`] notes what its names and constants mean.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use minuet_catalog::{Catalog, OutsideSource, Place, Relation, StoredSql, Table, Version, View, ViewSource};
use minuet_types::{Env, Error, Result, Type, bail, parse_text};

use super::Binder;
use super::coerce::Reading;
use super::from::derived;
use super::recorder::{Clock, Recorder, SourceUse};
use super::scope::{Clause, Scope};
use super::write::row_source;
use crate::syntax::{parse_expr, parse_query};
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
    Mask(&'d Table, usize),
    /// WHEN, of a trigger on this table.
    TriggerCondition(&'d Table),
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
            Definition::TriggerCondition(table) => (Some(table), "trigger WHEN conditions", None),
            Definition::IndexPart(table) => (Some(table), "index expressions", None),
            Definition::Generation(table, position) | Definition::Mask(table, position) => {
                let column = &table.columns[position];
                let clause =
                    if let Definition::Mask(..) = definition { "masks" } else { "column generation expressions" };
                (Some(table), clause, Some((&*column.name, column.ty)))
            }
        };
        let scope = match (table, definition) {
            (_, Definition::TriggerCondition(table)) => self.trigger_scope(table)?,
            (Some(table), _) => Scope::of(row_source(&table.name, table, &self.columns.add_table(table)?)),
            (_, Definition::DomainCheck(ty)) => {
                Scope::of(derived(String::new(), vec![("value".to_owned(), self.columns.add("value", ty)?)]))
            }
            _ => Scope::default(),
        };
        let mut recorder = Recorder::new(table, table.is_some() && target.is_none(), clock);
        recorder.keeps_qualifiers = matches!(definition, Definition::TriggerCondition(_));
        self.start_recording(recorder, catalog);
        self.in_level(scope, Clause { subqueries: false, ..Clause::plain(clause) }, |binder| {
            let value = binder.expr(&parse_expr(sql)?)?;
            target.map_or(Ok(()), |(name, ty)| binder.coercer.assigned(value, name, ty).map(drop))
        })?;
        Ok(self.stop_recording()?.finish(sql))
    }

    /// A condition of a policy on a table of this place. The binder must be new.
    pub fn store_policy(mut self, place: &Place, table: &Table, sql: &str) -> Result<StoredSql> {
        let scope = Scope::of(row_source(&table.name, table, &self.columns.add_table(table)?));
        let mut recorder = Recorder::new(Some(table), true, Clock::Fold);
        recorder.is_policy = true;
        self.start_recording(recorder, &place.catalog);
        self.in_level(scope, Clause::plain("policy expressions"), |binder| {
            binder.condition("POLICY", &parse_expr(sql)?)
        })?;
        self.finish_with_relations(place, sql)
    }

    /// For text that may read any relation of this place.
    pub(super) fn finish_with_relations(&mut self, place: &Place, sql: &str) -> Result<StoredSql> {
        let mut recorder = self.stop_recording()?;
        for each in recorder.take_sources() {
            if each.version != self.names.home && each.version != place.version
                || place.catalog.relation(each.relation.oid()).is_none()
                    && !self.names.guard.is_temporary(&place.version)
            {
                return Err(Error::unsupported(format_args!(
                    "a policy or a rule that reads \"{}\" of another branch",
                    each.relation.name()
                )));
            }
            recorder.name(each.span, minuet_catalog::Piece::Relation(each.relation.oid()));
        }
        Ok(recorder.finish(sql))
    }

    /// The type of a part of a partition key.
    pub fn partition_part_type(mut self, catalog: &Arc<Catalog>, table: &Table, sql: &StoredSql) -> Result<Type> {
        let bound = self.over_row(catalog, table, "partition key expressions", |binder| {
            let part = binder.expr(&binder.resolver.stored_expr(catalog, Some(table), sql)?)?;
            let part = binder.coercer.typed(part)?;
            Ok(vec![binder.coercer.sortable(part, "ordering")?])
        })?;
        let part = &bound.exprs[0];
        if !super::definition::is_immutable(part) {
            bail!(INVALID_OBJECT_DEFINITION, "functions in partition key expression must be marked IMMUTABLE");
        }
        if part.columns().is_empty() {
            bail!(INVALID_OBJECT_DEFINITION, "cannot use constant expression as partition key");
        }
        if part
            .columns()
            .iter()
            .any(|read| table.columns.get(read.0).is_some_and(|column| column.generation().is_some()))
        {
            bail!(INVALID_OBJECT_DEFINITION, "cannot use generated column in partition key");
        }
        Ok(part.ty)
    }

    /// One value of a partition's bound.
    pub fn bound_value(mut self, sql: &str, column: &str, ty: Type) -> Result<minuet_types::Value> {
        let clause = Clause { subqueries: false, ..Clause::plain("partition bound") };
        let value = self.in_level(Scope::default(), clause, |binder| match parse_expr(sql)? {
            crate::syntax::ast::Expr::Column(_) => {
                bail!(FEATURE_NOT_SUPPORTED, "cannot use column reference in partition bound expression")
            }
            value => binder.expr(&value),
        })?;
        self.coercer.assigned(value, column, ty)?.eval(&mut crate::PureScope::new(self.env, self.columns.count()))
    }

    /// Whether the query reads a temporary relation, so that a view of it must be temporary. The binder must be new.
    pub fn reads_temporary(mut self, sql: &str) -> Result<bool> {
        if self.names.guard.temporary.is_none() {
            return Ok(false);
        }
        self.start_recording(Recorder::default(), &self.names.catalog(&self.names.home)?);
        self.query(&*parse_query(sql)?)?;
        Ok(self
            .recorder
            .take()
            .unwrap_or_default()
            .take_sources()
            .iter()
            .any(|each| self.names.guard.is_temporary(&each.version)))
    }

    /// For a new view in `version`. The binder must be new.
    pub fn store_view(mut self, sql: &str, version: &Version) -> Result<ViewQuery> {
        let query = parse_query(sql)?;
        self.start_recording(Recorder::default(), &self.names.catalog(version)?);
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
                Node::TableFunction {
                    function: TableFunction::Diff { .. } | TableFunction::History { .. } | TableFunction::Blame { .. },
                    ..
                }
            );
            plan.node.add_used(&mut used);
            for expr in plan.node.exprs() {
                add_subquery_results(expr, &mut used);
            }
        });
        if names_table_in_text {
            return Err(Error::unsupported("a view over minuet.diff, minuet.history or minuet.blame"));
        }
        let mut recorder = self.stop_recording()?;
        let (mut uses, mut sources, guard) = (recorder.take_sources(), Vec::new(), &self.names.guard);
        for each in &mut uses {
            if guard.is_temporary(&each.version) && !guard.is_temporary(version) {
                return Err(
                    Error::unsupported("a lasting view over a temporary table").with_hint("Use CREATE TEMP VIEW.")
                );
            }
            if each.version != *version && !(guard.is_temporary(version) && each.version == self.names.home) {
                self.place_outside(each)?;
            }
            let positions = each.source.columns.iter().zip(&each.columns).filter(|(_, id)| used.contains(id));
            let used_columns = positions.map(|((position, _), _)| *position).collect();
            sources.push(ViewSource { used_columns, ..each.source.clone() });
        }
        recorder.place_sources(&uses, &sources);
        let columns = columns.into_iter().map(|(name, column)| (name, self.columns.expr(column).ty)).collect();
        Ok(ViewQuery { query: recorder.finish(sql), columns, sources })
    }

    fn place_outside(&self, each: &mut SourceUse) -> Result<()> {
        let written = each.source.written_schema.as_deref().and_then(|schema| schema.split('/').next());
        let version = self.names.refer_to(&each.version, written.unwrap_or_default());
        let version = version.ok_or_else(|| Error::unsupported("a view over a snapshot that has no name"))?;
        let columns = if let Relation::Table(table) = &each.relation { &table.columns[..] } else { &[] };
        each.source.written_schema = self.names.qualifier(&version, &each.schema);
        each.source.outside =
            Some(OutsideSource { version, column_ids: columns.iter().map(|column| column.id).collect() });
        Ok(())
    }

    /// For a view of format 1, which has its sources already. The binder must be new.
    pub fn store_old_view(mut self, place: &Place, view: &Arc<View>, sql: &str) -> Result<StoredSql> {
        self.start_recording(Recorder::new(None, false, Clock::Keep), &place.catalog);
        self.in_view(place, view, &*parse_query(sql)?)?;
        let mut recorder = self.stop_recording()?;
        let uses = recorder.take_sources();
        recorder.place_sources(&uses, &view.sources);
        Ok(recorder.finish(sql))
    }

    pub(super) fn start_recording(&mut self, recorder: Recorder, catalog: &Arc<Catalog>) {
        (self.recorder, self.resolver, self.reads_rows) =
            (Some(recorder), self.resolver.for_definition(catalog), false);
        self.coercer.keep_readings();
    }

    fn stop_recording(&mut self) -> Result<Recorder> {
        let mut recorder = self.recorder.take().unwrap_or_default();
        let (readings, mut types) = (self.coercer.take_readings(), HashMap::<_, HashSet<Type>>::default());
        readings.iter().for_each(|each| _ = types.entry(each.text.as_ptr()).or_default().insert(each.ty.unmodified()));
        for Reading { text, ty, value, coercion } in readings {
            match value {
                // It is in another definition, which this one leads to.
                _ if !recorder.has_string(&text) => {}
                // As in `'2026-01-01 12:00' BETWEEN a_timestamp AND a_date`. It stays text, if that means the same.
                Some(value) if types[&text.as_ptr()].len() > 1 => {
                    if recorder.folds_clock() && parse_text(&text, ty, &Env::default()).ok() != Some(value) {
                        return Err(Error::unsupported("in a definition, a string that is read as two types")
                            .with_hint("Give it a type with a cast."));
                    }
                }
                Some(value) => recorder.constant(&text, &value, ty, coercion, self.env),
                None => {
                    if let Some(piece) = self.resolver.object_named(&text, ty)? {
                        recorder.string(&text, vec![piece]);
                    }
                }
            }
        }
        Ok(recorder)
    }
}

fn add_subquery_results(expr: &Expr, used: &mut ColumnSet) {
    used.extend(expr.as_subquery().iter().flat_map(|subquery| subquery.result_columns()));
    expr.args.iter().for_each(|arg| add_subquery_results(arg, used));
}
