//! Scans of a table together with its children or partitions, and the routing of rows to partitions.

use std::sync::{Arc, OnceLock};

use minuet_catalog::{Catalog, Object, PartitionBound, Table, Version};
use minuet_types::{Result, Type};

use super::Binder;
use super::scope::{Clause, Scope};
use super::write::row_source;
use crate::{
    Access, ColumnId, Destination, Expr, Member, Node, PartitionTest, Plan, Router, RowExprs, RowRules, Scan,
    SetOperation,
};

/// Rows in the shape of a table: the id of the column at each position, and that of the row's key.
pub(super) type Rows = (Plan, Vec<ColumnId>, ColumnId);

impl Binder<'_> {
    /// With those of its descendants, unless `only` is set.
    pub(super) fn table_rows(
        &mut self,
        version: &Version,
        catalog: &Arc<Catalog>,
        table: &Arc<Table>,
        only: bool,
    ) -> Result<Rows> {
        let descendants = if only { Vec::new() } else { catalog.descendants_of(table.oid) };
        if descendants.iter().all(|each| each.is_partitioned()) {
            return self.scan(version, catalog, table, false);
        }
        self.names.note_read(version, Object::Table(table.clone()));
        let (ids, row_key) = (self.columns.add_table(table)?, self.columns.add("row key", Type::BYTEA)?);
        let (mut inputs, mut sources) = (Vec::new(), Vec::new());
        for member in [table].into_iter().chain(descendants).filter(|each| !each.is_partitioned()) {
            let (plan, own, key) = self.scan(version, catalog, member, true)?;
            sources.push(table.positions_in(member).into_iter().flatten().map(|at| own[at]).chain([key]).collect());
            inputs.push(plan);
        }
        let columns = table.live_columns().map(|(at, _)| ids[at]).chain([row_key]).collect();
        let union = Node::Combine { operation: SetOperation::Union, all: true, columns, sources };
        Ok((Plan::new(union, inputs), ids, row_key))
    }

    fn scan(
        &mut self,
        version: &Version,
        catalog: &Arc<Catalog>,
        table: &Arc<Table>,
        may_be_pruned: bool,
    ) -> Result<Rows> {
        self.is_reusable &= version.branch().is_some();
        self.names.note_read(version, Object::Table(table.clone()));
        let (ids, row_key) = (self.columns.add_table(table)?, self.columns.add("row key", Type::BYTEA)?);
        let scan = self.for_version(version, |binder| {
            let keys = |ancestor: &Table| {
                Ok(RowExprs { exprs: binder.partition_key(catalog, ancestor, table, &ids)?, slots: 0 })
            };
            Ok(Scan {
                partition_tests: if may_be_pruned { partition_tests(catalog, table, keys)? } else { Vec::new() },
                version: version.clone(),
                table: table.clone(),
                columns: table.live_columns().map(|(position, _)| (position, ids[position])).collect(),
                row_key: Some(row_key),
                filter: Vec::new(),
                access: Access::WHOLE_TABLE,
                locks_first: false,
                computed_indexes: binder.computed_indexes(catalog, table, &ids)?,
            })
        })?;
        Ok((Plan::new(Node::Scan(Box::new(scan)), Vec::new()), ids, row_key))
    }

    /// The key of `partitioned`, over a row of `table`, which is above it, below it or the same.
    fn partition_key(
        &mut self,
        catalog: &Arc<Catalog>,
        partitioned: &Table,
        table: &Table,
        ids: &[ColumnId],
    ) -> Result<Vec<Expr>> {
        let mut parts = Vec::new();
        for ((sql, _), column) in partitioned.partition_parts().iter().zip(partitioned.partition_columns()) {
            parts.push(match column.and_then(|at| table.position(&partitioned.columns[at].name)) {
                Some(position) => self.columns.expr(ids[position]),
                None => self.in_stored_text(
                    catalog,
                    Scope::of(row_source(&partitioned.name, table, ids)),
                    Clause::plain("partition key expressions"),
                    |binder| {
                        let part = binder.expr(&binder.resolver.stored_expr(catalog, Some(partitioned), sql)?)?;
                        binder.coercer.typed(part)
                    },
                )?,
            });
        }
        Ok(parts)
    }

    /// Like [`Self::partition_key`], over a row by itself.
    pub fn partition_key_of_row(
        &mut self,
        catalog: &Arc<Catalog>,
        partitioned: &Table,
        table: &Table,
    ) -> Result<RowExprs> {
        let ids: Vec<_> = (0..table.columns.len()).map(ColumnId).collect();
        self.over_row(catalog, table, "partition key expressions", |binder| {
            binder.partition_key(catalog, partitioned, table, &ids)
        })
    }

    pub(super) fn row_partition_tests(&mut self, catalog: &Arc<Catalog>, table: &Table) -> Result<Vec<PartitionTest>> {
        partition_tests(catalog, table, |ancestor| self.partition_key_of_row(catalog, ancestor, table))
    }

    /// Lists the descendants that a write to the table can reach.
    pub(super) fn add_members(&mut self, catalog: &Arc<Catalog>, table: &Table, rules: &mut RowRules) -> Result<()> {
        if table.is_partitioned() {
            rules.router = Some(self.router(catalog, table, table, &mut rules.members)?);
        } else {
            rules.members = catalog.descendants_of(table.oid).into_iter().map(member).collect();
        }
        Ok(())
    }

    fn router(
        &mut self,
        catalog: &Arc<Catalog>,
        partitioned: &Table,
        target: &Table,
        members: &mut Vec<Member>,
    ) -> Result<Router> {
        let (mut bounds, mut destinations) = (Vec::new(), Vec::new());
        for child in catalog.children_of(partitioned.oid) {
            bounds.extend(child.inheritance.bound.clone());
            destinations.push(if child.is_partitioned() {
                Destination::Router(self.nested(|binder| binder.router(catalog, child, target, members))?)
            } else {
                members.push(member(child));
                Destination::Member(members.len() - 1)
            });
        }
        let keys = self.partition_key_of_row(catalog, partitioned, target)?;
        Ok(Router { table_name: partitioned.name.clone(), keys, bounds, destinations })
    }
}

fn member(table: &Arc<Table>) -> Member {
    Member { table: table.clone(), target: OnceLock::new() }
}

/// `keys` binds an ancestor's key.
fn partition_tests(
    catalog: &Catalog,
    table: &Table,
    mut keys: impl FnMut(&Table) -> Result<RowExprs>,
) -> Result<Vec<PartitionTest>> {
    let (mut tests, mut below) = (Vec::new(), table);
    for ancestor in catalog.partition_ancestors(table) {
        let Some(bound) = below.inheritance.bound.clone() else { break };
        let others = catalog.children_of(ancestor.oid).filter_map(|child| child.inheritance.bound.clone());
        let siblings = if bound == PartitionBound::Default { others.collect() } else { Vec::new() };
        tests.push(PartitionTest { keys: keys(ancestor)?, bound, siblings });
        below = ancestor;
    }
    Ok(tests)
}
