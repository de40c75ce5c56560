//! Binding what the catalog stores of a table: its defaults, checks, generated columns and indexes.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Catalog, Column, ColumnDefault, Index, Object, Piece, SqlNames, StoredSql, Table, Version};
use minuet_storage::BranchId;
use minuet_types::{Base, Result, Type, Volatility, bail, quote_ident, quote_literal};

use super::Binder;
use super::scope::{Clause, Scope};
use super::write::row_source;
use crate::syntax::{ast, parse_expr};
use crate::{ColumnId, ComputedIndex, Expr, Op, RowExprs, RowRules, Target};

impl<'a> Binder<'a> {
    pub fn target(&mut self, branch: BranchId, catalog: &Arc<Catalog>, table: &Arc<Table>) -> Result<Target> {
        let shows_rows =
            self.guard().has(&Version::Branch(branch), &Object::Table(table.clone()), Privileges::SELECT)?;
        Ok(Target {
            branch,
            catalog: catalog.clone(),
            table: table.clone(),
            rules: Arc::new(self.rules(catalog, table)?),
            shows_rows,
        })
    }

    pub fn rules(&mut self, catalog: &Arc<Catalog>, table: &Table) -> Result<RowRules> {
        let mut rules = RowRules::default();
        if !table.checks.is_empty() {
            rules.checks = self.checks(catalog, table, table.checks.iter().map(|check| &check.expression))?;
        }
        for (position, column) in table.live_columns() {
            if let Some(domain) = column.domain {
                let test = |binder: &mut Binder| Ok(vec![binder.conformity(catalog, domain, ColumnId(position))?]);
                rules.domains.push(self.over_row(catalog, table, "check constraints", test)?);
            }
            if let Some(sql) = column.generation() {
                rules.generated.push((position, self.generation(catalog, table, column, sql)?));
            }
        }
        for index in table.indexes.iter().filter(|index| !index.is_plain()) {
            rules.indexes.push((index.oid, self.index_definition(catalog, table, index)?));
        }
        Ok(rules)
    }

    pub fn checks<'s>(
        &mut self,
        catalog: &Arc<Catalog>,
        table: &Table,
        checks: impl Iterator<Item = &'s StoredSql>,
    ) -> Result<RowExprs> {
        self.over_row(catalog, table, "check constraints", |binder| {
            checks.map(|sql| binder.condition("CHECK", &binder.stored_expr(catalog, Some(table), sql)?)).collect()
        })
    }

    fn generation(
        &mut self,
        catalog: &Arc<Catalog>,
        table: &Table,
        column: &Column,
        sql: &StoredSql,
    ) -> Result<RowExprs> {
        self.over_row(catalog, table, "column generation expressions", |binder| {
            let value = binder.expr(&binder.stored_expr(catalog, Some(table), sql)?)?;
            let mut read = value.columns().into_iter().filter_map(|read| table.columns.get(read.0));
            if let Some(other) = read.find(|read| read.generation().is_some()) {
                bail!(
                    INVALID_OBJECT_DEFINITION,
                    "cannot use generated column \"{}\" in column generation expression",
                    other.name
                );
            }
            if !is_immutable(&value) {
                bail!(INVALID_OBJECT_DEFINITION, "generation expression is not immutable");
            }
            Ok(vec![binder.assigned(value, &column.name, column.ty)?])
        })
    }

    /// An index's expressions, and then its predicate.
    pub fn index_definition(&mut self, catalog: &Arc<Catalog>, table: &Table, index: &Index) -> Result<RowExprs> {
        let parts = |binder: &mut Binder| {
            binder.index_parts(catalog, table, index).map(|(keys, predicate)| [keys, vec![predicate]].concat())
        };
        let bound = self.over_row(catalog, table, "index expressions", parts)?;
        if let Some(at) = bound.exprs.iter().position(|part| !is_immutable(part)) {
            let part = if at == index.expressions.len() { "predicate" } else { "expression" };
            bail!(INVALID_OBJECT_DEFINITION, "functions in index {part} must be marked IMMUTABLE");
        }
        Ok(bound)
    }

    fn index_parts(&mut self, catalog: &Catalog, table: &Table, index: &Index) -> Result<(Vec<Expr>, Expr)> {
        let mut keys = Vec::new();
        for (sql, _) in &index.expressions {
            let key = self.expr(&self.stored_expr(catalog, Some(table), sql)?)?;
            keys.push(self.typed(key)?);
        }
        let Some(sql) = &index.predicate else { return Ok((keys, Expr::boolean(true))) };
        Ok((keys, self.condition("WHERE", &self.stored_expr(catalog, Some(table), sql)?)?))
    }

    /// The valid indexes that are not plain, over a row whose columns have these ids.
    pub(super) fn computed_indexes(
        &mut self,
        catalog: &Arc<Catalog>,
        table: &Table,
        ids: &[ColumnId],
    ) -> Result<Vec<ComputedIndex>> {
        let bind = |index: &Arc<Index>| {
            let scope = Scope::of(row_source(&table.name, table, ids));
            let (expressions, predicate) =
                self.in_stored_text(catalog, scope, Clause::plain("index expressions"), |binder| {
                    binder.index_parts(catalog, table, index)
                })?;
            let mut expressions = expressions.into_iter();
            let keys = index
                .keys
                .iter()
                .filter_map(|key| key.column.map(|at| self.column_expr(ids[at])).or_else(|| expressions.next()));
            Ok(ComputedIndex { oid: index.oid, keys: keys.collect(), predicate })
        };
        table.indexes.iter().filter(|index| !index.is_plain() && index.is_valid()).map(bind).collect()
    }

    /// The default of each column, by position.
    pub fn defaults(&mut self, branch: BranchId, catalog: &Arc<Catalog>, table: &Table) -> Result<RowExprs> {
        self.over_row(catalog, table, "DEFAULT expressions", |binder| {
            table.columns.iter().map(|column| binder.default_of(branch, catalog, column)).collect()
        })
    }

    /// The new value of a column whose type changes.
    pub fn conversion(
        &mut self,
        catalog: &Arc<Catalog>,
        table: &Table,
        position: usize,
        ty: Type,
        using: Option<&str>,
    ) -> Result<RowExprs> {
        self.over_row(catalog, table, "transform expressions", |binder| {
            // USING is the statement's own text.
            binder.is_stored = false;
            let old = binder.column_expr(ColumnId(position));
            let value = using.map_or(Ok(old), |sql| binder.expr(&parse_expr(sql)?))?;
            Ok(vec![binder.assigned(value, &table.columns[position].name, ty)?])
        })
    }

    fn over_row(
        &mut self,
        catalog: &Arc<Catalog>,
        table: &Table,
        clause: &'static str,
        bind: impl FnOnce(&mut Binder<'a>) -> Result<Vec<Expr>>,
    ) -> Result<RowExprs> {
        let mut binder = Binder::new(self.names, self.env, self.database, "");
        let ids = binder.table_columns(table)?;
        let scope = Scope::of(row_source(&table.name, table, &ids));
        let exprs =
            binder.in_stored_text(catalog, scope, Clause { subqueries: false, ..Clause::plain(clause) }, bind)?;
        self.is_reusable &= binder.is_reusable;
        Ok(RowExprs { exprs, slots: binder.columns.len() })
    }

    /// Binds text that sees nothing of the statement around it.
    pub(super) fn in_stored_text<T>(
        &mut self,
        catalog: &Arc<Catalog>,
        scope: Scope,
        clause: Clause,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let outer = (
            std::mem::take(&mut self.levels),
            std::mem::take(&mut self.sql),
            self.text_catalog.replace(catalog.clone()),
            self.recorder.take(),
            std::mem::replace(&mut self.is_stored, true),
        );
        let bound = self.in_level(scope, clause, |binder| binder.nested(bind));
        (self.levels, self.sql, self.text_catalog, self.recorder, self.is_stored) = outer;
        bound
    }

    pub(super) fn stored_expr(&self, catalog: &Catalog, table: Option<&Table>, sql: &StoredSql) -> Result<ast::Expr> {
        parse_expr(&self.text_to_bind(sql, SqlNames::of(catalog, table), None)?)
    }

    /// Text that means what the definition does under any search path. `branch` is the one that has the definition.
    pub(super) fn text_to_bind(&self, sql: &StoredSql, names: SqlNames, branch: Option<BranchId>) -> Result<String> {
        // Only a temporary object can name what its own catalog lacks.
        let reaches_out = sql.types().any(|ty| names.catalog.object(ty).is_none());
        let home = reaches_out.then(|| self.names.catalog(&self.names.home)).transpose()?;
        let is_foreign = |id: &BranchId| ![self.names.home.branch(), self.names.guard.temporary].contains(&Some(*id));
        // An oid means the session's own relation, so that of another branch goes by its name there.
        let foreign_name = |oid| {
            let (branch, relation) = (branch.filter(is_foreign)?, names.catalog.relation(oid)?);
            let (branch, schema) = (self.names.store().branch_by_id(branch)?, names.catalog.schema(relation.schema())?);
            let qualifier = quote_ident(&format!("{}/{}", branch.name, schema.name));
            Some(format!("{qualifier}.{}", quote_ident(relation.name())))
        };
        Ok(sql.print_with(SqlNames { home: home.as_deref(), ..names }, |piece| match piece {
            Piece::ObjectName(oid) => Some(quote_literal(&foreign_name(*oid).unwrap_or_else(|| oid.0.to_string()))),
            _ => None,
        }))
    }

    /// A generated column's is null: its value is computed as the row is written.
    pub(super) fn default_of(&mut self, branch: BranchId, catalog: &Arc<Catalog>, column: &Column) -> Result<Expr> {
        let text = |binder: &mut Self, catalog: &Arc<Catalog>, sql: &StoredSql| {
            let clause = Clause { subqueries: false, ..Clause::plain("DEFAULT expression") };
            let default = parse_expr(&binder.text_to_bind(sql, SqlNames::of(catalog, None), Some(branch))?)?;
            binder.in_stored_text(catalog, Scope::default(), clause, |binder| binder.expr(&default))
        };
        let value = match (column.default.as_ref().filter(|_| !column.dropped), column.domain) {
            (None, None) | (Some(ColumnDefault::Generated(_)), _) => return Ok(Expr::null(column.ty)),
            (None, Some(domain)) => {
                let catalog = self.catalog_with(catalog, domain)?;
                let default = catalog.domains(Some(domain)).find_map(|(_, domain)| domain.default.as_ref());
                default.map_or(Ok(Expr::null(column.ty)), |sql| text(self, &catalog, sql))?
            }
            (Some(ColumnDefault::Expression(sql)), _) => text(self, catalog, sql)?,
            (Some(ColumnDefault::Sequence(oid) | ColumnDefault::Identity { sequence: oid, .. }), _) => {
                let Some(Object::Sequence(sequence)) = catalog.object(*oid) else {
                    bail!(DATA_CORRUPTED, "the sequence of column \"{}\" is missing", column.name);
                };
                Expr::new(Op::NextValue(sequence.clone(), branch), Vec::new(), Type::INT8)
            }
        };
        self.assigned(value, &column.name, column.ty)
    }

    /// Like [`Self::default_of`], for a statement that writes it. Only an identity's sequence is free to use.
    pub(super) fn written_default(&mut self, target: &Target, column: &Column) -> Result<Expr> {
        if let Some(ColumnDefault::Sequence(oid)) = column.default
            && let Some(sequence) = target.catalog.object(oid)
        {
            self.guard().require_any(
                &Version::Branch(target.branch),
                sequence,
                Privileges::USAGE | Privileges::UPDATE,
            )?;
        }
        self.default_of(target.branch, &target.catalog, column)
    }
}

/// Whether its value depends on its row alone, and on no setting.
fn is_immutable(expr: &Expr) -> bool {
    !expr.contains(&|part| match &part.op {
        Op::Call(call) => call.function.volatility != Volatility::Immutable,
        Op::Cast(_) => {
            let types = [part.ty, part.args[0].ty];
            let has = |test: fn(&Type) -> bool| types.iter().any(test);
            let is_spelled = has(|ty| ty.category() == 'S') && has(|ty| matches!(ty.category(), 'D' | 'T' | 'E' | 'A'));
            is_spelled || has(|ty| ty.base == Base::Timestamptz) && types[0].base != types[1].base
        }
        _ => part.is_external(),
    })
}
