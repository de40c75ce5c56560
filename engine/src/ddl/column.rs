//! Adding and retyping columns.

use std::sync::Arc;

use minuet_catalog::{
    Column, ColumnDefault, Found, IndexRole, Object, Oid, Piece, Relation, StoredSql, Table, View, row,
};
use minuet_planner::bind::Definition;
use minuet_planner::limits::MAX_TABLE_COLUMNS;
use minuet_planner::syntax::{self, ColumnSpec, DefaultSpec, SequenceSpec, TypeName};
use minuet_planner::{ColumnId, Expr, Op, RowExprs, RowRules};
use minuet_types::{Coercion, Result, Type, Value, bail, can_cast, cast_is_identity, error, stored};

use super::Change;

impl Change<'_> {
    /// For a generated column, [`Self::store_generation`] must follow.
    pub(super) fn append_column(&mut self, table: &mut Table, spec: &ColumnSpec) -> Result<()> {
        let (name, position) = (&spec.name, table.columns.len());
        if table.position(name).is_some() {
            bail!(DUPLICATE_COLUMN, "column \"{name}\" of relation \"{}\" already exists", table.name);
        }
        if position >= MAX_TABLE_COLUMNS {
            bail!(TOO_MANY_COLUMNS, "tables can have at most {MAX_TABLE_COLUMNS} columns");
        }
        let (ty, domain) = self.column_type(name, &spec.ty)?;
        super::composite::require_acyclic(table, ty)?;
        table.columns.push(Column {
            not_null: spec.not_null,
            domain,
            tuning: spec.tuning.clone(),
            ..Column::new(self.editor.new_oid()?, name, ty)
        });
        self.set_declared_default(table, position, spec)
    }

    /// For a column of a new table that it both inherits and declares. A partition gives no type.
    pub(super) fn merge_column(&mut self, table: &mut Table, spec: &ColumnSpec) -> Result<()> {
        let position = super::position_of(table, &spec.name)?;
        if table.inheritance.bound.is_none() && table.of_type.is_none() {
            let (inherited, (ty, domain)) = (&table.columns[position], self.column_type(&spec.name, &spec.ty)?);
            super::inherit::require_same_type(&Column { ty, domain, ..inherited.clone() }, inherited, &table.name)?;
            self.context
                .notice(error!(SUCCESSFUL_COMPLETION, "merging column \"{}\" with inherited definition", spec.name));
            table.inheritance.local.insert(inherited.id);
        }
        table.columns[position].not_null |= spec.not_null;
        self.set_declared_default(table, position, spec)
    }

    fn set_declared_default(&mut self, table: &mut Table, position: usize, spec: &ColumnSpec) -> Result<()> {
        table.columns[position].default = match &spec.default {
            None => return Ok(()),
            Some(DefaultSpec::Expression(sql)) => Some(self.default_from(sql, &table.columns[position])?),
            Some(DefaultSpec::Generated(sql)) => Some(ColumnDefault::Generated(StoredSql::text(sql))),
            Some(DefaultSpec::Serial) => {
                Some(ColumnDefault::Sequence(self.column_sequence(table, position, &SequenceSpec::default())?))
            }
            Some(DefaultSpec::Identity { always, options }) => Some(ColumnDefault::Identity {
                sequence: self.column_sequence(table, position, options)?,
                always: *always,
            }),
        };
        Ok(())
    }

    /// Puts any expression of a new column in its stored form, once the table has all the columns that it may read.
    pub(super) fn store_generation(&self, table: &mut Table, position: usize) -> Result<()> {
        if let Some(sql) = table.columns[position].generation() {
            let stored =
                self.store(&self.print(sql, self.catalog(), table)?, Definition::Generation(table, position))?;
            table.columns[position].default = Some(ColumnDefault::Generated(stored));
        }
        Ok(())
    }

    /// A call of `nextval` is kept as the sequence that it means, whatever that is called later.
    pub(super) fn default_from(&self, sql: &str, column: &Column) -> Result<ColumnDefault> {
        self.context.names.follow(&self.editor);
        if let Some(name) = syntax::sequence_called(sql)
            && let Found::Stored(_, Relation::Sequence(sequence)) =
                self.context.names.find(&name, None)?.ok_or_else(|| name.undefined())?
            && self.catalog().object(sequence.oid).is_some()
        {
            return Ok(ColumnDefault::Sequence(sequence.oid));
        }
        self.store(sql, Definition::Default(&column.name, column.ty)).map(ColumnDefault::Expression)
    }

    /// Fails unless all the table's expressions bind.
    pub(super) fn verify_expressions(&self, table: &Table) -> Result<()> {
        self.binder().defaults(self.editor.branch(), self.catalog(), table)?;
        self.binder().rules(self.catalog(), table).map(drop)
    }

    /// No row is rewritten, unless each needs a value of its own.
    pub(super) fn add_column(&mut self, old: &Table, spec: &ColumnSpec) -> Result<()> {
        let mut table = old.clone();
        self.append_column(&mut table, spec)?;
        self.fill_new_column(old, table)
    }

    /// `table` is `old` with one more column.
    pub(super) fn fill_new_column(&mut self, old: &Table, mut table: Table) -> Result<()> {
        let position = old.columns.len();
        self.store_generation(&mut table, position)?;
        let defaults = self.binder().defaults(self.editor.branch(), self.catalog(), &table)?;
        let column = &table.columns[position];
        if defaults.exprs[position].is_volatile() || column.generation().is_some() || column.domain.is_some() {
            return self.rewrite(old, table, Some((position, &defaults, position)));
        }
        match self.rows().executor.eval_on_row(&defaults, position, &[])? {
            Value::Null if column.not_null => self.rows().verify_columns(&table, RowRules::default())?,
            Value::Null => {}
            value => stored::encode(&value, table.columns[position].backfill.insert(Vec::new())),
        }
        self.editor.put_table(table).map(drop)
    }

    fn require_retypable(&self, table: &Table, position: usize) -> Result<()> {
        let name = &table.columns[position].name;
        let uses_it = |object: &&Object| object.view().is_some_and(|view| uses_column(view, table.oid, position));
        let own =
            self.catalog().dependents(table.oid).filter(uses_it).map(|view| format!("{} {}", view.kind(), view.name()));
        let outside = self.outside_users(|relation, column| (relation, column) == (table.oid, Some(position)))?;
        if let Some(view) = own.chain(outside.into_iter().map(|view| view.name)).next() {
            let error = error!(FEATURE_NOT_SUPPORTED, "cannot alter type of a column used by a view or rule");
            return Err(error.with_detail(format!("{view} depends on column \"{name}\"")));
        }
        if table.triggers.iter().any(|trigger| trigger.uses_column(table.columns[position].id)) {
            bail!(FEATURE_NOT_SUPPORTED, "cannot alter type of a column used in a trigger definition");
        }
        let stores_it = |object: &Object| matches!(object, Object::Table(other) if !other.is_type && other.live_columns().any(|(_, column)| column.ty.relation() == Some(table.oid.0)));
        if let Some(other) = self.catalog().dependents(table.oid).find(|object| stores_it(object)) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot alter \"{}\" because table \"{}\" uses its row type",
                table.name,
                other.name()
            );
        }
        if generated_from(table, position).next().is_some() {
            bail!(FEATURE_NOT_SUPPORTED, "cannot alter type of a column used by a generated column");
        }
        Ok(())
    }

    pub(super) fn set_type(
        &mut self,
        old: &Table,
        position: usize,
        name: &TypeName,
        using: Option<&str>,
    ) -> Result<()> {
        let (was, mut table) = (&old.columns[position], old.clone());
        let (ty, domain) = self.column_type(&was.name, name)?;
        self.require_retypable(old, position)?;
        super::composite::require_acyclic(old, ty)?;
        let conversion = self.binder().conversion(self.catalog(), old, position, ty, using)?;
        (table.columns[position].ty, table.columns[position].domain) = (ty, domain);
        self.keep_type_of_default(old, was, &mut table.columns[position])?;
        if let Some(using) = using.filter(|_| !is_plain_cast(&conversion.exprs[0], ColumnId(position), ty)) {
            // Normalised, so that the same migration matches however it was spaced.
            table.columns[position].conversions.push(syntax::normalized(using)?);
        }
        // The strings beside the column may now be constants of another type.
        for (at, index) in old.indexes.iter().enumerate().filter(|(_, index)| index.needs().any(|at| at == position)) {
            table.indexes[at] = Arc::new(self.rebound_index(old, &table, index)?);
        }
        for (at, check) in old.checks.iter().enumerate().filter(|(_, check)| check.columns.contains(&position)) {
            let sql = self.print(&check.expression, self.catalog(), old)?;
            table.checks[at].expression = self.store(&sql, Definition::Check(&table))?;
        }
        self.verify_expressions(&table)?;
        let keeps_values = using.is_none()
            && domain.is_none()
            && cast_is_identity(was.ty, ty)
            && was.ty.key_family() == ty.key_family()
            && was.ty.collation.orders_like(ty.collation);
        if keeps_values && table.indexes.iter().all(|index| !index.reads.contains(&position)) {
            self.editor.put_table(table)?;
        } else {
            let is_cast = table.columns[position].conversions == was.conversions;
            table.columns[position].backfill =
                is_cast.then(|| self.converted_backfill(old, position, &conversion)).flatten();
            self.rewrite(old, table, Some((position, &conversion, 0)))?;
        }
        if let Some(ColumnDefault::Identity { sequence, .. }) = was.default {
            self.alter_sequence(sequence, &SequenceSpec { ty: Some(TypeName::Known(ty)), ..SequenceSpec::default() })?;
        }
        let table = self.table(old.oid)?;
        table
            .checks
            .iter()
            .filter(|check| check.columns.contains(&position))
            .try_for_each(|check| self.verify_check(&table, check))?;
        let own = table.foreign_keys.iter().filter(|key| key.columns.contains(&position)).map(|key| (&table, key));
        let others = self.catalog().references_to(table.oid).filter(|(_, key)| key.parent_columns.contains(&position));
        own.chain(others.map(|(child, key)| (&**child, key)))
            .try_for_each(|(child, key)| self.verify_foreign_key(child, key))
    }

    /// No row of a rewritten table needs it, but a merge gives it to the rows of a side that lacks the column. `conversion`
    /// must read no other column.
    pub(super) fn converted_backfill(&self, old: &Table, position: usize, conversion: &RowExprs) -> Option<Vec<u8>> {
        let (mut row, mut bytes) = (vec![Value::Null; old.columns.len()], Vec::new());
        row[position] = row::backfill(&old.columns[position]).ok().filter(|value| !value.is_null())?;
        stored::encode(&self.rows().executor.eval_on_row(conversion, 0, &row).ok()?, &mut bytes);
        Some(bytes)
    }

    /// A default that is a bare string was a value of the old type. It stays one, so it needs a cast to the new.
    fn keep_type_of_default(&self, table: &Table, old: &Column, new: &mut Column) -> Result<()> {
        let Some(ColumnDefault::Expression(sql)) = &mut new.default else { return Ok(()) };
        let text = self.print(sql, self.catalog(), table)?;
        if old.ty.is_same(new.ty) || syntax::string_literal(&text).is_none() {
            return Ok(());
        }
        if !can_cast(old.ty, new.ty, Coercion::Assignment) {
            bail!(
                DATATYPE_MISMATCH,
                "default for column \"{}\" cannot be cast automatically to type {}",
                new.name,
                new.ty
            );
        }
        // An enum casts only to text, which the string is already.
        *sql = match old.ty.enumeration() {
            Some(_) => StoredSql::text(text),
            None => {
                let cast = Piece::Text(format!("::{}", old.ty.unmodified().format()));
                sql.pieces().iter().cloned().chain([cast]).collect()
            }
        };
        Ok(())
    }

    /// Moves the rows to new storage, in the shape of `new`.
    pub(super) fn rewrite(&mut self, old: &Table, new: Table, change: Option<(usize, &RowExprs, usize)>) -> Result<()> {
        let mut new = new.with_valid_indexes();
        new.storage = self.new_storage()?;
        for index in &mut new.indexes {
            Arc::make_mut(index).storage =
                if index.role == IndexRole::PrimaryKey { new.storage } else { self.new_storage()? };
        }
        self.rows().rewrite(old, &new, self.binder().rules(self.catalog(), &new)?, change.as_slice())?;
        self.free_table(old)?;
        self.editor.put_table(new).map(drop)
    }
}

/// The generated columns that read this one.
pub(super) fn generated_from(table: &Table, position: usize) -> impl Iterator<Item = usize> {
    let reads_it =
        move |column: &Column| column.generation().is_some_and(|sql| sql.reads_column(table.columns[position].id));
    table.live_columns().filter(move |(_, column)| reads_it(column)).map(|(at, _)| at)
}

/// Whether the expression only casts the column, directly or by way of text, as a change of type without USING does.
fn is_plain_cast(expr: &Expr, column: ColumnId, to: Type) -> bool {
    let is_cast = match (&expr.op, &expr.args[..]) {
        (Op::Column(read), _) => return *read == column,
        (Op::Cast(_) | Op::Relabel, _) => expr.ty.is_same(to) || expr.ty.category() == 'S',
        // A cast to a domain tests its value, and then returns it in either case.
        (Op::Let(value), [_, Expr { op: Op::Case, args, .. }]) => {
            args[1..].iter().all(|result| result.as_column() == Some(*value))
        }
        _ => false,
    };
    is_cast && is_plain_cast(&expr.args[0], column, to)
}

pub(super) fn uses_column(view: &View, table: Oid, position: usize) -> bool {
    view.own_sources().any(|source| source.relation == table && source.used_columns.contains(&position))
}
