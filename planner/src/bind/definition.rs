//! Binding what the catalog stores of a table: its defaults, checks, generated columns and indexes.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Catalog, Column, ColumnDefault, Index, Object, SqlNames, StoredSql, Table, Version};
use minuet_storage::BranchId;
use minuet_types::{Base, Result, Type, Volatility, bail};

use super::Binder;
use super::scope::{Clause, Scope};
use super::write::row_source;
use crate::syntax::parse_expr;
use crate::{ColumnId, ComputedIndex, Expr, Op, RowExprs, RowRules, Target};

impl<'a> Binder<'a> {
    pub fn target(&mut self, branch: BranchId, catalog: &Arc<Catalog>, table: &Arc<Table>) -> Result<Target> {
        let shows_rows = self.permissions.guard().has(
            &Version::Branch(branch),
            &Object::Table(table.clone()),
            Privileges::SELECT,
        )?;
        let mut rules = self.for_version(&Version::Branch(branch), |binder| binder.rules(catalog, table))?;
        self.for_version(&Version::Branch(branch), |binder| binder.add_members(catalog, table, &mut rules))?;
        rules.rewrites = table
            .triggers
            .iter()
            .filter_map(|each| self.bound_rule(branch, catalog, table, each).transpose())
            .collect::<Result<_>>()?;
        rules.triggers = table
            .triggers
            .iter()
            .filter(|each| each.rule.is_none())
            .map(|each| self.bound_trigger(branch, catalog, table, each))
            .collect::<Result<_>>()?;
        Ok(Target { branch, catalog: catalog.clone(), table: table.clone(), rules: Arc::new(rules), shows_rows })
    }

    pub fn rules(&mut self, catalog: &Arc<Catalog>, table: &Table) -> Result<RowRules> {
        let mut rules = RowRules { partition_tests: self.row_partition_tests(catalog, table)?, ..RowRules::default() };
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
        for index in table.indexes.iter().filter(|index| index.is_exclusion()) {
            rules.exclusions.push(self.exclusion(catalog, table, index)?);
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
            checks
                .map(|sql| binder.condition("CHECK", &binder.resolver.stored_expr(catalog, Some(table), sql)?))
                .collect()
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
            let value = binder.expr(&binder.resolver.stored_expr(catalog, Some(table), sql)?)?;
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
            Ok(vec![binder.coercer.assigned(value, &column.name, column.ty)?])
        })
    }

    /// The masked value of the column at this position, from the real row.
    pub fn mask(
        &mut self,
        catalog: &Arc<Catalog>,
        table: &Table,
        position: usize,
        sql: &StoredSql,
    ) -> Result<RowExprs> {
        self.over_row(catalog, table, "masks", |binder| {
            let (column, value) =
                (&table.columns[position], binder.expr(&binder.resolver.stored_expr(catalog, Some(table), sql)?)?);
            // The functions that read the masks' key are immutable in every other way.
            let is_keyed = |part: &Expr| matches!(&part.op, Op::Call(call) if call.function.name.starts_with("fake_"));
            if value.contains(&|part| is_mutable(part) && !is_keyed(part)) {
                bail!(INVALID_OBJECT_DEFINITION, "the mask of column \"{}\" is not immutable", column.name);
            }
            Ok(vec![binder.coercer.assigned(value, &column.name, column.ty)?])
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
            let key = self.expr(&self.resolver.stored_expr(catalog, Some(table), sql)?)?;
            let key = self.coercer.typed(key)?;
            let collation = self.coercer.ordering_collation(key.ty, key.ty.collation)?;
            keys.push(super::collation::with_collation(key, collation));
        }
        let Some(sql) = &index.predicate else { return Ok((keys, Expr::boolean(true))) };
        Ok((keys, self.condition("WHERE", &self.resolver.stored_expr(catalog, Some(table), sql)?)?))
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
                .filter_map(|key| key.column.map(|at| self.columns.expr(ids[at])).or_else(|| expressions.next()));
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
        let column = Column { ty, ..table.columns[position].clone() };
        match using {
            Some(sql) => self.derivation(catalog, table, &column, sql),
            None => self.over_row(catalog, table, "transform expressions", |binder| {
                let old = binder.columns.expr(ColumnId(position));
                Ok(vec![binder.coercer.assigned(old, &column.name, ty)?])
            }),
        }
    }

    /// The value of a column of another version of the table, from a row of this one.
    pub fn derivation(
        &mut self,
        catalog: &Arc<Catalog>,
        table: &Table,
        column: &Column,
        sql: &str,
    ) -> Result<RowExprs> {
        self.over_row(catalog, table, "transform expressions", |binder| {
            // USING is the statement's own text.
            binder.coercer.set_reads_stored_text(false);
            binder.is_settled = false;
            let value = binder.expr(&parse_expr(sql)?)?;
            Ok(vec![binder.coercer.assigned(value, &column.name, column.ty)?])
        })
    }

    pub(super) fn over_row(
        &mut self,
        catalog: &Arc<Catalog>,
        table: &Table,
        clause: &'static str,
        bind: impl FnOnce(&mut Binder<'a>) -> Result<Vec<Expr>>,
    ) -> Result<RowExprs> {
        let mut binder = Binder { resolver: self.resolver.afresh(), ..Binder::new(self.names, self.env, "", "") };
        let ids = binder.columns.add_table(table)?;
        let scope = Scope::of(row_source(&table.name, table, &ids));
        let exprs =
            binder.in_stored_text(catalog, scope, Clause { subqueries: false, ..Clause::plain(clause) }, bind)?;
        self.is_reusable &= binder.is_reusable();
        Ok(RowExprs { exprs, slots: binder.columns.count() })
    }

    /// Binds a stored expression.
    pub(super) fn in_stored_text<T>(
        &mut self,
        catalog: &Arc<Catalog>,
        scope: Scope,
        clause: Clause,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let resolver = self.resolver.for_definition(catalog);
        self.as_stored(|binder| binder.apart(resolver, |binder| binder.in_level(scope, clause, bind)))
    }

    /// A generated column's is null: its value is computed as the row is written.
    pub(super) fn default_of(&mut self, branch: BranchId, catalog: &Arc<Catalog>, column: &Column) -> Result<Expr> {
        let text = |binder: &mut Self, catalog: &Arc<Catalog>, sql: &StoredSql| {
            let clause = Clause { subqueries: false, ..Clause::plain("DEFAULT expression") };
            let default = parse_expr(&binder.resolver.text_to_bind(sql, SqlNames::of(catalog, None), Some(branch))?)?;
            binder.for_version(&Version::Branch(branch), |binder| {
                binder.in_stored_text(catalog, Scope::default(), clause, |binder| binder.expr(&default))
            })
        };
        let value = match (column.default.as_ref().filter(|_| !column.dropped), column.domain) {
            (None, None) | (Some(ColumnDefault::Generated(_)), _) => return Ok(Expr::null(column.ty)),
            (None, Some(domain)) => {
                let catalog = self.resolver.catalog_with(catalog, domain)?;
                let default = catalog.domains(Some(domain)).find_map(|(_, domain)| domain.default.as_ref());
                let default = default.filter(|_| !catalog.is_array_of_domain(column.ty, Some(domain)));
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
        self.coercer.assigned(value, &column.name, column.ty)
    }

    /// Like [`Self::default_of`], for a statement that writes it. Only an identity's sequence is free to use.
    pub(super) fn written_default(&mut self, target: &Target, column: &Column) -> Result<Expr> {
        if let Some(ColumnDefault::Sequence(oid)) = column.default
            && let Some(sequence) = target.catalog.object(oid)
        {
            self.permissions.guard().require_any(
                &Version::Branch(target.branch),
                sequence,
                Privileges::USAGE | Privileges::UPDATE,
            )?;
        }
        self.default_of(target.branch, &target.catalog, column)
    }
}

/// Whether its value depends on its row alone, and on no setting.
pub(super) fn is_immutable(expr: &Expr) -> bool {
    !expr.contains(&is_mutable)
}

/// Apart from its arguments.
fn is_mutable(part: &Expr) -> bool {
    match &part.op {
        // As in PostgreSQL, joining a text to another value is as immutable as casting that value.
        Op::Call(call) if call.function.name == "||" && part.ty.category() == 'S' => {
            part.args.iter().any(|arg| matches!(arg.ty.category(), 'D' | 'T' | 'E' | 'A' | 'C' | 'P'))
        }
        Op::Call(call) => call.function.volatility != Volatility::Immutable,
        Op::Cast(_) => {
            let types = [part.ty, part.args[0].ty];
            let has = |test: fn(&Type) -> bool| types.iter().any(test);
            let is_spelled = has(|ty| ty.category() == 'S') && has(|ty| matches!(ty.category(), 'D' | 'T' | 'E' | 'A'));
            is_spelled || has(|ty| ty.base == Base::Timestamptz) && types[0].base != types[1].base
        }
        Op::Routine(call) => call.routine.volatility != Volatility::Immutable,
        _ => part.is_external(),
    }
}
