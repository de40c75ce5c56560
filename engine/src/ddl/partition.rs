//! Partition keys and bounds, and attaching and detaching.

use std::sync::Arc;

use minuet_catalog::{Edge, Index, Name, Oid, PartitionBound, PartitionKey, Piece, Relation, Strategy, Table};
use minuet_planner::bind::Definition;
use minuet_planner::syntax::{BoundSpec, EdgeSpec, KeyText};
use minuet_types::{Error, Result, bail, error};

use super::remove::Doomed;
use super::{Change, Need, for_relation, wrong_kind};

const MAX_KEY_PARTS: usize = 32;

impl Change<'_> {
    pub(super) fn partition_key(&self, table: &Table, strategy: Strategy, parts: &[KeyText]) -> Result<PartitionKey> {
        if parts.len() > MAX_KEY_PARTS {
            bail!(TOO_MANY_COLUMNS, "cannot partition using more than {MAX_KEY_PARTS} columns");
        } else if strategy == Strategy::List && parts.len() > 1 {
            bail!(INVALID_OBJECT_DEFINITION, "cannot use \"list\" partition strategy with more than one column");
        }
        let part = |part: &KeyText| {
            let sql = match part {
                KeyText::Column(name) => {
                    let position = table.position(name).ok_or_else(|| {
                        error!(UNDEFINED_COLUMN, "column \"{name}\" named in partition key does not exist")
                    })?;
                    [Piece::Column(table.columns[position].id)].into_iter().collect()
                }
                KeyText::Expression(sql, _) => self.store(sql, Definition::IndexPart(table))?,
            };
            if sql.pieces().contains(&Piece::Row) {
                return Err(Error::unsupported("a whole row in a partition key"));
            }
            let ty = self.binder().partition_part_type(self.catalog(), table, &sql)?;
            // Bounds are compared by their bytes.
            if !ty.has_natural_equality() || strategy == Strategy::Range && ty.needs_collator() {
                return Err(Error::unsupported("a partition key whose text is not compared by code point")
                    .with_hint("Declare its column as text COLLATE \"C\"."));
            }
            super::require_storable("partition key", ty).map(|()| (sql, ty))
        };
        Ok(PartitionKey { strategy, parts: parts.iter().map(part).collect::<Result<_>>()? })
    }

    /// The bound of a new partition of this name, which must leave the others theirs.
    pub(super) fn partition_bound(&self, parent: &Table, name: &str, spec: &BoundSpec) -> Result<PartitionBound> {
        let Some(key) = &parent.inheritance.key else {
            bail!(INVALID_OBJECT_DEFINITION, "\"{}\" is not partitioned", parent.name)
        };
        let bound = match (key.strategy, spec) {
            (Strategy::Hash, BoundSpec::Default) => {
                bail!(INVALID_TABLE_DEFINITION, "a hash-partitioned table may not have a default partition")
            }
            (_, BoundSpec::Default) => PartitionBound::Default,
            (Strategy::List, BoundSpec::List(items)) => {
                let mut values = Vec::new();
                for item in items {
                    let value = self.binder().bound_value(item, name, key.parts[0].1)?;
                    values.extend((!values.contains(&value)).then_some(value));
                }
                PartitionBound::List(values)
            }
            (Strategy::Range, BoundSpec::Range(from, to)) => {
                match (self.edges(key, name, from)?, self.edges(key, name, to)?) {
                    (from, to) if from >= to => {
                        bail!(INVALID_OBJECT_DEFINITION, "empty range bound specified for partition \"{name}\"")
                    }
                    (from, to) => PartitionBound::Range(from, to),
                }
            }
            (Strategy::Hash, BoundSpec::Hash { modulus, remainder }) if (0..*modulus).contains(remainder) => {
                PartitionBound::Hash { modulus: modulus.cast_unsigned(), remainder: remainder.cast_unsigned() }
            }
            (Strategy::Hash, BoundSpec::Hash { .. }) => bail!(
                INVALID_TABLE_DEFINITION,
                "remainder for hash partition must be less than modulus, which must be above zero"
            ),
            (strategy, _) => bail!(
                INVALID_TABLE_DEFINITION,
                "invalid bound specification for a {} partition",
                strategy.keyword().to_lowercase()
            ),
        };
        for other in self.catalog().children_of(parent.oid) {
            match (&bound, &other.inheritance.bound) {
                (PartitionBound::Hash { modulus, .. }, Some(PartitionBound::Hash { modulus: others, .. }))
                    if modulus.max(others) % modulus.min(others) != 0 =>
                {
                    bail!(
                        INVALID_OBJECT_DEFINITION,
                        "every hash partition modulus must be a factor of the next larger modulus"
                    )
                }
                (_, Some(others)) if bound.overlaps(others) => {
                    bail!(INVALID_OBJECT_DEFINITION, "partition \"{name}\" would overlap partition \"{}\"", other.name)
                }
                _ => {}
            }
        }
        Ok(bound)
    }

    fn edges(&self, key: &PartitionKey, name: &str, specs: &[EdgeSpec]) -> Result<Vec<Edge>> {
        if specs.len() != key.parts.len() {
            bail!(INVALID_TABLE_DEFINITION, "FROM and TO must specify exactly one value per partitioning column");
        }
        let mut edges = Vec::new();
        for (spec, (_, ty)) in specs.iter().zip(&key.parts) {
            let edge = match spec {
                EdgeSpec::Min => Edge::Min,
                EdgeSpec::Max => Edge::Max,
                EdgeSpec::At(sql) => match self.binder().bound_value(sql, name, *ty)? {
                    value if value.is_null() => bail!(INVALID_OBJECT_DEFINITION, "cannot specify NULL in range bound"),
                    value => Edge::At(value),
                },
            };
            if edges.last().is_some_and(|last| !matches!(last, Edge::At(_)) && *last != edge) {
                bail!(DATATYPE_MISMATCH, "every bound following MINVALUE or MAXVALUE must be the same");
            }
            edges.push(edge);
        }
        Ok(edges)
    }

    pub(super) fn attach(&mut self, parent: &Table, name: &Name, bound: &BoundSpec) -> Result<()> {
        let mut table = Table::clone(&*self.relative(name)?);
        let bound = self.partition_bound(parent, &table.name, bound)?;
        if table.partition_of().is_some() {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is already a partition", table.name);
        } else if !table.inheritance.parents.is_empty()
            || !table.is_partitioned() && self.catalog().children_of(table.oid).next().is_some()
        {
            bail!(WRONG_OBJECT_TYPE, "cannot attach an inheritance child or parent as partition");
        }
        self.require_fit_to_inherit(&table, parent)?;
        if let Some((_, extra)) = table.live_columns().find(|(_, column)| parent.position(&column.name).is_none()) {
            bail!(
                DATATYPE_MISMATCH,
                "table \"{}\" contains column \"{}\" not found in parent \"{}\"",
                table.name,
                extra.name,
                parent.name
            );
        }
        (table.inheritance.parents, table.inheritance.bound) = (vec![parent.oid], Some(bound));
        table.inheritance.local.clear();
        let table = self.editor.put_table(table)?;
        self.verify_bounds(&table, |name| {
            format!("partition constraint of relation \"{name}\" is violated by some row")
        })?;
        self.join_parents(table.oid)
    }

    /// A new partition may take values that the default one had.
    pub(super) fn verify_default_partition(&self, table: &Table) -> Result<()> {
        let mut siblings = table.partition_of().into_iter().flat_map(|parent| self.catalog().children_of(parent));
        let default =
            siblings.find(|other| other.oid != table.oid && other.inheritance.bound == Some(PartitionBound::Default));
        let message = |name: &str| {
            format!("updated partition constraint for default partition \"{name}\" would be violated by some row")
        };
        default.map_or(Ok(()), |default| self.verify_bounds(default, message))
    }

    fn verify_bounds(&self, table: &Arc<Table>, message: fn(&str) -> String) -> Result<()> {
        for each in [table].into_iter().chain(self.catalog().descendants_of(table.oid)) {
            self.editor.lock_table(each.oid)?;
            if !self.rows().fits_partition(each, self.binder().rules(self.catalog(), each)?)? {
                bail!(CHECK_VIOLATION, "{}", message(&each.name));
            }
        }
        Ok(())
    }

    pub(super) fn detach(&mut self, parent: &Table, name: &Name) -> Result<()> {
        let old = self.relative(name)?;
        if !parent.is_partitioned() {
            bail!(INVALID_OBJECT_DEFINITION, "table \"{}\" is not partitioned", parent.name);
        } else if old.partition_of() != Some(parent.oid) {
            bail!(UNDEFINED_TABLE, "relation \"{}\" is not a partition of relation \"{}\"", old.name, parent.name);
        }
        let (before, mut table) = (self.catalog().clone(), Table::clone(&old));
        let links = std::mem::take(&mut table.inheritance.links);
        (table.inheritance.parents, table.inheritance.bound) = (Vec::new(), None);
        self.editor.put_table(table)?;
        let parts =
            old.triggers.iter().map(|trigger| trigger.oid).filter(|trigger| links.contains_key(trigger)).collect();
        self.remove(Doomed { parts, ..Doomed::default() }, "", false)?;
        before.references_through(&old).try_for_each(|(_, child, key)| self.verify_foreign_key(child, key))
    }

    /// ALTER INDEX ATTACH PARTITION.
    pub(super) fn attach_index(&mut self, parent: &Table, index: Oid, name: &Name) -> Result<()> {
        let Relation::Index(table, own) = for_relation(self.context, name, Need::Ownership)?.1 else {
            return Err(wrong_kind(&name.name, "index"));
        };
        let whole =
            parent.indexes.iter().find(|each| each.oid == index).ok_or_else(|| wrong_kind(&parent.name, "index"))?;
        let (mut table, refusal) = (
            self.table(table.oid)?,
            format!("cannot attach index \"{}\" as a partition of index \"{}\"", own.name, whole.name),
        );
        let links = &table.inheritance.links;
        if table.partition_of() != Some(parent.oid)
            || links.iter().any(|(part, above)| (*part == own.oid) != (*above == index))
        {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "{refusal}");
        } else if !self.can_stand_for((&table, &own), (parent, whole))? {
            return Err(
                error!(INVALID_OBJECT_DEFINITION, "{refusal}").with_detail("The index definitions do not match.")
            );
        }
        table.inheritance.links.insert(own.oid, index);
        self.editor.put_table(table).map(drop)
    }
}

/// Each partition can then keep its own rows unique.
pub(super) fn require_partition_key(table: &Table, index: &Index) -> Result<()> {
    let is_covered = |part: Option<usize>| part.is_some_and(|position| index.columns().any(|key| key == position));
    if (index.is_unique() || index.is_constraint()) && !table.partition_columns().all(is_covered) {
        bail!(FEATURE_NOT_SUPPORTED, "unique constraint on partitioned table must include all partitioning columns");
    }
    Ok(())
}
