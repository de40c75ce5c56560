//! What a child or a partition takes from its parents: columns and checks, and for a partition, indexes, foreign keys
//! and row triggers too.

use std::sync::Arc;

use minuet_catalog::{
    Check, Column, ColumnDefault, ForeignKey, Index, IndexRole, KeySource, Name, Oid, StoredSql, Table, Trigger,
};
use minuet_planner::bind::Definition;
use minuet_planner::syntax::{ColumnChange, IndexSpec, KeySpec, KeyText};
use minuet_types::{Error, Result, bail, error};

use super::{Change, Need, for_table, position_of};

impl Change<'_> {
    /// A table that is to become this branch's parent or child.
    pub(super) fn relative(&self, name: &Name) -> Result<Arc<Table>> {
        let (holder, table) = for_table(self.context, name, Need::Ownership)?;
        super::require_ordinary(&table)?;
        if holder.is_temporary() != self.is_temporary() {
            bail!(WRONG_OBJECT_TYPE, "a temporary table and a permanent one cannot be parent and child");
        } else if holder.editor.branch() != self.editor.branch() {
            return Err(Error::unsupported("a parent or a partition on another branch"));
        }
        self.catalog().table(table.oid).cloned()
    }

    /// Gives a new table the columns of one more parent.
    pub(super) fn inherit_columns(&mut self, table: &mut Table, parent: &Table) -> Result<()> {
        if table.inheritance.parents.contains(&parent.oid) {
            bail!(DUPLICATE_TABLE, "relation \"{}\" would be inherited from more than once", parent.name);
        }
        table.inheritance.parents.push(parent.oid);
        for (_, column) in parent.live_columns() {
            let inherited = self.inherited_column(parent, column)?;
            let Some(own) = table.position(&column.name).map(|at| &mut table.columns[at]) else {
                table.columns.push(inherited);
                continue;
            };
            require_same_type(own, column, &table.name)?;
            self.context.notice(error!(
                SUCCESSFUL_COMPLETION,
                "merging multiple inherited definitions of column \"{}\"", column.name
            ));
            own.not_null |= column.not_null;
            own.default = own.default.take().or(inherited.default);
        }
        Ok(())
    }

    /// For a generated column, [`Self::store_generation`] must follow. Its mask comes with [`Self::inherit_parts`].
    pub(super) fn inherited_column(&self, parent: &Table, column: &Column) -> Result<Column> {
        let default = match &column.default {
            Some(ColumnDefault::Identity { .. }) => None,
            Some(ColumnDefault::Generated(sql)) => {
                Some(ColumnDefault::Generated(StoredSql::text(self.print(sql, self.catalog(), parent)?)))
            }
            other => other.clone(),
        };
        let Column { not_null, domain, merge_rule, .. } = *column;
        Ok(Column {
            not_null,
            default,
            domain,
            merge_rule,
            ..Column::new(self.editor.new_oid()?, &column.name, column.ty)
        })
    }

    /// For a table that has just got its parents.
    pub(super) fn join_parents(&mut self, table: Oid) -> Result<()> {
        let table = self.table(table)?;
        self.verify_default_partition(&table)?;
        table.inheritance.parents.iter().try_for_each(|parent| self.inherit_parts(table.oid, *parent, None))
    }

    /// Gives the table's descendants what it has gained since it was `old`.
    pub(super) fn pass_down(&mut self, old: &Table) -> Result<()> {
        let children: Vec<Oid> = self.catalog().children_of(old.oid).map(|child| child.oid).collect();
        children.into_iter().try_for_each(|child| self.inherit_parts(child, old.oid, Some(old)))
    }

    /// All that the parent has and its `old` form lacks. The child's own like parts are adopted.
    fn inherit_parts(&mut self, child: Oid, parent: Oid, old: Option<&Table>) -> Result<()> {
        minuet_types::interrupt::poll()?;
        self.editor.lock_table(child)?;
        let (before, parent) = (self.table(child)?, self.table(parent)?);
        for (at, column) in parent.live_columns() {
            let Some(position) = before.position(&column.name) else { continue };
            let (own, was) = (&before.columns[position], old.and_then(|old| old.columns.get(at)));
            if column.not_null && !own.not_null && was.is_none_or(|was| !was.not_null) {
                self.alter_column(self.table(child)?, position, &ColumnChange::SetNotNull(true))?;
            }
            if let Some(mask) =
                column.mask.as_ref().filter(|_| own.mask.is_none() && was.is_none_or(|was| was.mask.is_none()))
            {
                self.alter_column(
                    self.table(child)?,
                    position,
                    &ColumnChange::SetMask(Some(self.print(mask, self.catalog(), &parent)?)),
                )?;
            }
        }
        let is_new = |part: Oid| {
            !parent.inheritance.private.contains(&part)
                && old.is_none_or(|old| !part_oids(old).any(|known| known == part))
        };
        parent
            .checks
            .iter()
            .filter(|check| is_new(check.oid))
            .try_for_each(|check| self.inherit_check(child, &parent, check, old.is_some()))?;
        if parent.is_partitioned() {
            parent
                .indexes
                .iter()
                .filter(|index| is_new(index.oid))
                .try_for_each(|index| self.inherit_index(child, &parent, index))?;
            parent
                .foreign_keys
                .iter()
                .filter(|key| is_new(key.oid))
                .try_for_each(|key| self.inherit_foreign_key(child, &parent, key))?;
            let has_changed = |trigger: &&Arc<Trigger>| {
                trigger.is_for_each_row && old.is_none_or(|old| !old.triggers.contains(trigger))
            };
            parent
                .triggers
                .iter()
                .filter(has_changed)
                .try_for_each(|trigger| self.inherit_trigger(child, &parent, trigger))?;
        }
        self.pass_down(&before)
    }

    fn inherit_check(&mut self, child: Oid, parent: &Table, check: &Check, keeps_own: bool) -> Result<()> {
        let (mut table, sql) = (self.table(child)?, self.print(&check.expression, self.catalog(), parent)?);
        match table.checks.iter().find(|own| own.name == check.name) {
            None => self.add_check(table, Some(&check.name), &sql, check.is_unproven, false),
            Some(own) if !self.is_same_check(&table, own, &sql)? => {
                bail!(DUPLICATE_OBJECT, "constraint \"{}\" for relation \"{}\" already exists", own.name, table.name)
            }
            Some(own) if own.is_unproven && !check.is_unproven => bail!(
                INVALID_OBJECT_DEFINITION,
                "constraint \"{}\" conflicts with NOT VALID constraint on relation \"{}\"",
                own.name,
                table.name
            ),
            Some(own)
                if keeps_own
                    && !parent.is_partitioned()
                    && self.catalog().check_inheritance(&table, &own.name) == 1 =>
            {
                table.inheritance.local.insert(own.oid);
                self.editor.put_table(table).map(drop)
            }
            Some(_) => Ok(()),
        }
    }

    pub(super) fn is_same_check(&self, table: &Table, own: &Check, sql: &str) -> Result<bool> {
        let other = self.store(sql, Definition::Check(table))?;
        let bound = |sql| self.binder().checks(self.catalog(), table, [sql].into_iter()).map(|bound| bound.exprs);
        Ok(!table.inheritance.private.contains(&own.oid)
            && (other == own.expression || bound(&other)? == bound(&own.expression)?))
    }

    fn spec_of(&self, table: &Table, index: &Index) -> Result<IndexSpec> {
        let text = |sql: &StoredSql| self.print(sql, self.catalog(), table);
        let mut keys = Vec::new();
        for (number, (key, (source, _))) in index.keys.iter().zip(index.key_sources(table)).enumerate() {
            let source = match source {
                KeySource::Column(name) => KeyText::Column(name.to_owned()),
                KeySource::Expression(sql) => {
                    let sql = text(sql)?;
                    let name = minuet_catalog::system::called_function(&sql).unwrap_or("expr").to_lowercase();
                    KeyText::Expression(sql, name)
                }
            };
            let options = index.key_options.get(number).cloned().unwrap_or_default();
            let collation = options.collation.map(|collation| {
                match self.catalog().auxiliary(Oid(collation.oid())).filter(|own| own.oid.is_users()) {
                    Some(own) => Name {
                        schema: self.catalog().schema(own.schema).map(|schema| schema.name.clone()),
                        name: own.name.clone(),
                    },
                    None => Name::bare(collation.name()),
                }
            });
            let class = options.class.map(|name| (Name::bare(name), options.class_parameters));
            keys.push(KeySpec {
                source,
                descending: key.descending,
                nulls_first: key.nulls_first,
                collation,
                class,
                operator: options.operator,
            });
        }
        let included = index.included.iter().map(|at| table.columns[*at].name.clone()).collect();
        Ok(IndexSpec {
            method: index.method,
            parameters: index.tuning.parameters.clone(),
            keys,
            included,
            nulls_clash: index.nulls_clash,
            predicate: index.predicate.as_ref().map(text).transpose()?,
        })
    }

    /// Whether a partition's index does for its rows what the parent's is meant to.
    pub(super) fn can_stand_for(
        &self,
        (table, own): (&Table, &Index),
        (parent, whole): (&Table, &Index),
    ) -> Result<bool> {
        let is_as_strict = own.role == whole.role || whole.role == IndexRole::Unique && own.is_unique();
        if !is_as_strict || own.keys.len() != whole.keys.len() {
            return Ok(false);
        }
        let (mut spec, mut wanted) = (self.spec_of(table, own)?, self.spec_of(parent, whole)?);
        let bound = |spec: &mut IndexSpec| {
            spec.parameters.clear();
            let keys = spec.keys.iter_mut().filter_map(|key| {
                if let KeyText::Expression(sql, name) = &mut key.source {
                    name.clear();
                    Some(sql)
                } else {
                    None
                }
            });
            let stored = keys
                .chain(&mut spec.predicate)
                .map(|sql| self.store(&format!("({}) IS NULL", std::mem::take(sql)), Definition::IndexPart(table)));
            self.binder()
                .checks(self.catalog(), table, stored.collect::<Result<Vec<_>>>()?.iter())
                .map(|bound| bound.exprs)
        };
        Ok(bound(&mut spec)? == bound(&mut wanted)? && spec == wanted)
    }

    fn inherit_index(&mut self, child: Oid, parent: &Table, index: &Index) -> Result<()> {
        let table = self.table(child)?;
        for own in table.indexes.iter().filter(|own| !table.inheritance.links.contains_key(&own.oid)) {
            if self.can_stand_for((&table, own), (parent, index))? {
                return self.link(child, own.oid, index.oid);
            }
        }
        let own = self.add_index(&table, None, index.role, &self.spec_of(parent, index)?)?;
        self.link(child, own, index.oid)
    }

    fn inherit_foreign_key(&mut self, child: Oid, parent: &Table, key: &ForeignKey) -> Result<()> {
        let mut table = self.table(child)?;
        let names = parent.column_names(key.columns.iter().copied());
        let wanted = ForeignKey {
            columns: names.iter().map(|name| position_of(&table, name)).collect::<Result<_>>()?,
            ..key.clone()
        };
        let is_alike = |own: &&ForeignKey| {
            !table.inheritance.links.contains_key(&own.oid)
                && ForeignKey { oid: key.oid, name: key.name.clone(), ..(*own).clone() } == wanted
        };
        if let Some(own) = table.foreign_keys.iter().find(is_alike) {
            return self.link(child, own.oid, key.oid);
        }
        let name = if table.constraint_named(&key.name).is_none() {
            key.name.clone()
        } else {
            self.default_name(&table, &names, "fkey")
        };
        let own = ForeignKey { oid: self.editor.new_oid()?, name, ..wanted };
        self.verify_foreign_key(&table, &own)?;
        table.inheritance.links.insert(own.oid, key.oid);
        table.foreign_keys.push(own);
        self.editor.put_table(table).map(drop)
    }

    fn inherit_trigger(&mut self, child: Oid, parent: &Table, trigger: &Trigger) -> Result<()> {
        let table = self.table(child)?;
        let known = table.inheritance.links.iter().find(|(_, above)| **above == trigger.oid).map(|(own, _)| *own);
        let own_id = |id: &Oid| {
            Some(table.columns[table.position(&parent.columns.iter().find(|column| column.id == *id)?.name)?].id)
        };
        let condition = trigger
            .condition
            .as_ref()
            .map(|sql| self.store(&self.print(sql, self.catalog(), parent)?, Definition::TriggerCondition(&table)));
        let oid = known.map_or_else(|| self.editor.new_oid(), Ok)?;
        let own = Trigger {
            oid,
            columns: trigger.columns.iter().filter_map(own_id).collect(),
            condition: condition.transpose()?,
            ..trigger.clone()
        };
        self.put_trigger(child, own, false)?;
        self.link(child, oid, trigger.oid)
    }

    fn link(&mut self, table: Oid, part: Oid, whole: Oid) -> Result<()> {
        let mut table = self.table(table)?;
        table.inheritance.links.insert(part, whole);
        self.editor.put_table(table).map(drop)
    }

    /// An existing table must have its new parent's columns and checks already.
    pub(super) fn require_fit_to_inherit(&self, table: &Table, parent: &Table) -> Result<()> {
        if table.oid == parent.oid
            || self.catalog().descendants_of(table.oid).iter().any(|below| below.oid == parent.oid)
        {
            bail!(DUPLICATE_TABLE, "circular inheritance not allowed");
        } else if table.inheritance.parents.contains(&parent.oid) {
            bail!(DUPLICATE_TABLE, "relation \"{}\" would be inherited from more than once", parent.name);
        } else if table
            .triggers
            .iter()
            .any(|trigger| trigger.is_for_each_row && (trigger.old_table.is_some() || trigger.new_table.is_some()))
        {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "a row trigger with a transition table prevents table \"{}\" from becoming a child",
                table.name
            );
        }
        for (_, column) in parent.live_columns() {
            let name = &column.name;
            let Some(own) = table.position(name).map(|at| &table.columns[at]) else {
                bail!(DATATYPE_MISMATCH, "child table is missing column \"{name}\"")
            };
            require_same_type(own, column, &table.name)?;
            if column.not_null && !own.not_null {
                bail!(DATATYPE_MISMATCH, "column \"{name}\" in child table must be marked NOT NULL");
            } else if column.generation().is_some() && own.generation().is_none() {
                bail!(DATATYPE_MISMATCH, "column \"{name}\" in child table must be a generated column");
            }
        }
        for check in parent.checks.iter().filter(|check| !parent.inheritance.private.contains(&check.oid)) {
            let Some(own) = table.checks.iter().find(|own| own.name == check.name) else {
                bail!(DATATYPE_MISMATCH, "child table is missing constraint \"{}\"", check.name)
            };
            if !self.is_same_check(table, own, &self.print(&check.expression, self.catalog(), parent)?)? {
                bail!(
                    DATATYPE_MISMATCH,
                    "child table \"{}\" has different definition for check constraint \"{}\"",
                    table.name,
                    check.name
                );
            }
        }
        Ok(())
    }

    pub(super) fn inherit(&mut self, mut table: Table, parent: &Name) -> Result<()> {
        let parent = self.relative(parent)?;
        require_plain_inheritance(&table).and_then(|()| require_plain_inheritance(&parent))?;
        self.require_fit_to_inherit(&table, &parent)?;
        let columns = table
            .live_columns()
            .filter(|(_, own)| self.catalog().column_inheritance(&table, &own.name) == 0)
            .map(|(_, own)| own.id);
        let checks = table
            .checks
            .iter()
            .filter(|own| self.catalog().check_inheritance(&table, &own.name) == 0)
            .map(|own| own.oid);
        let own: Vec<Oid> = columns.chain(checks).collect();
        table.inheritance.local.extend(own);
        table.inheritance.parents.push(parent.oid);
        let table = self.editor.put_table(table)?;
        self.inherit_parts(table.oid, parent.oid, None)
    }

    pub(super) fn disinherit(&mut self, mut table: Table, parent: &Name) -> Result<()> {
        let parent = self.relative(parent)?;
        require_plain_inheritance(&table)?;
        if table.inheritance.parents.extract_if(.., |known| *known == parent.oid).next().is_none() {
            bail!(UNDEFINED_TABLE, "relation \"{}\" is not a parent of relation \"{}\"", parent.name, table.name);
        }
        self.editor.put_table(table).map(drop)
    }
}

fn part_oids(table: &Table) -> impl Iterator<Item = Oid> {
    let keys = table.indexes.iter().map(|index| index.oid).chain(table.foreign_keys.iter().map(|key| key.oid));
    keys.chain(table.checks.iter().map(|check| check.oid))
}

pub(super) fn require_same_type(own: &Column, inherited: &Column, table: &str) -> Result<()> {
    if (own.ty, own.domain) != (inherited.ty, inherited.domain) {
        bail!(DATATYPE_MISMATCH, "child table \"{table}\" has different type for column \"{}\"", own.name);
    }
    Ok(())
}

pub(super) fn require_plain_inheritance(table: &Table) -> Result<()> {
    if table.is_partitioned() || table.partition_of().is_some() {
        bail!(
            WRONG_OBJECT_TYPE,
            "\"{}\" is partitioned or a partition, and cannot take part in inheritance",
            table.name
        );
    }
    Ok(())
}
