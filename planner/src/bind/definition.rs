//! The SQL text that the catalog keeps: defaults, checks and views.

use std::sync::Arc;

use minuet_catalog::{Catalog, Column, ColumnDefault, Object, Table, Version, ViewSource};
use minuet_storage::BranchId;
use minuet_types::{Error, Result, Type, bail};

use super::Binder;
use super::scope::{Clause, Scope};
use super::write::row_source;
use crate::syntax::{parse_expr, parse_query};
use crate::{ColumnSet, Expr, Inquiry, Node, Op, RowExprs, Target};

type ViewColumns = Vec<(String, Type)>;

impl<'a> Binder<'a> {
    pub fn target(&mut self, branch: BranchId, catalog: &Arc<Catalog>, table: &Arc<Table>) -> Result<Target> {
        let checks = self.checks(table, table.checks.iter().map(|check| check.expression.as_str()))?;
        Ok(Target { branch, catalog: catalog.clone(), table: table.clone(), checks: Arc::new(checks) })
    }

    pub fn checks<'s>(&mut self, table: &Table, checks: impl Iterator<Item = &'s str>) -> Result<RowExprs> {
        self.over_row(table, "check constraints", |binder| {
            checks.map(|sql| binder.condition("CHECK", &parse_expr(sql)?)).collect()
        })
    }

    /// The default of each column, by position.
    pub fn defaults(&mut self, catalog: &Catalog, table: &Table) -> Result<RowExprs> {
        self.over_row(table, "DEFAULT expressions", |binder| {
            table.columns.iter().map(|column| binder.default_of(catalog, column)).collect()
        })
    }

    /// The new value of a column whose type changes.
    pub fn conversion(&mut self, table: &Table, position: usize, ty: Type, using: Option<&str>) -> Result<RowExprs> {
        self.over_row(table, "transform expressions", |binder| {
            let old = binder.column_expr(crate::ColumnId(position));
            let value = using.map_or(Ok(old), |sql| binder.expr(&parse_expr(sql)?))?;
            Ok(vec![binder.assigned(value, &table.columns[position].name, ty)?])
        })
    }

    fn over_row(
        &mut self,
        table: &Table,
        clause: &'static str,
        bind: impl FnOnce(&mut Binder<'a>) -> Result<Vec<Expr>>,
    ) -> Result<RowExprs> {
        let mut binder = Binder::new(self.names, self.env, self.database, "");
        let ids = binder.table_columns(table)?;
        let scope = Scope::of(row_source(&table.name, table, &ids));
        let exprs = binder.in_level(scope, Clause { subqueries: false, ..Clause::plain(clause) }, bind)?;
        self.is_reusable &= binder.is_reusable;
        Ok(RowExprs { exprs, slots: binder.columns.len() })
    }

    pub(super) fn default_of(&mut self, catalog: &Catalog, column: &Column) -> Result<Expr> {
        let value = match column.default.as_ref().filter(|_| !column.dropped) {
            None => return Ok(Expr::null(column.ty)),
            Some(ColumnDefault::Expression(sql)) => {
                let (levels, text) = (std::mem::take(&mut self.levels), std::mem::take(&mut self.sql));
                let clause = Clause { subqueries: false, ..Clause::plain("DEFAULT expression") };
                let value = self.in_level(Scope::default(), clause, |binder| binder.expr(&parse_expr(sql)?));
                (self.levels, self.sql) = (levels, text);
                value?
            }
            Some(ColumnDefault::Sequence(oid) | ColumnDefault::Identity { sequence: oid, .. }) => match catalog
                .object(*oid)
            {
                Some(Object::Sequence(sequence)) => Expr::new(Op::NextValue(sequence.clone()), Vec::new(), Type::INT8),
                _ => bail!(DATA_CORRUPTED, "the sequence of column \"{}\" is missing", column.name),
            },
        };
        self.assigned(value, &column.name, column.ty)
    }

    /// The columns of a new view in `version`, and what its names mean.
    pub fn view_definition(&mut self, sql: &str, version: &Version) -> Result<(ViewColumns, Vec<ViewSource>)> {
        let rows = self.query(&*parse_query(sql)?)?;
        if !self.writes.is_empty() {
            bail!(FEATURE_NOT_SUPPORTED, "views must not contain data-modifying statements in WITH");
        }
        let (plan, columns) = self.settle(rows)?;
        let mut used: ColumnSet = columns.iter().map(|(_, column)| *column).collect();
        let mut names_table_in_text = false;
        plan.walk(&mut |plan| {
            names_table_in_text |=
                matches!(plan.node, Node::Inquiry { inquiry: Inquiry::Diff { .. } | Inquiry::History { .. }, .. });
            plan.node.add_used(&mut used);
            for expr in plan.node.exprs() {
                add_subquery_results(expr, &mut used);
            }
        });
        if names_table_in_text {
            return Err(Error::unsupported("a view over minuet.diff or minuet.history"));
        }
        let mut sources = Vec::new();
        for mut each in std::mem::take(&mut self.sources) {
            if each.version != *version {
                return Err(Error::unsupported("a view over another branch or a snapshot"));
            }
            let positions = each.source.columns.iter().zip(&each.columns).filter(|(_, id)| used.contains(id));
            each.source.used_columns = positions.map(|((position, _), _)| *position).collect();
            sources.push(each.source);
        }
        Ok((columns.into_iter().map(|(name, column)| (name, self.columns[column.0].ty)).collect(), sources))
    }
}

fn add_subquery_results(expr: &Expr, used: &mut ColumnSet) {
    used.extend(expr.as_subquery().iter().flat_map(|subquery| subquery.result_columns()));
    expr.args.iter().for_each(|arg| add_subquery_results(arg, used));
}
