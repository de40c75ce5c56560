//! Merging one table's definition, and choosing how its rows will be merged.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minuet_catalog::{Check, Column, ForeignKey, Index, IndexRole, IndexState, Object, Oid, Table};
use minuet_planner::syntax::OnMergeConflict;
use minuet_types::{Error, Result};

use super::definitions::Alignment;
use super::enums::adopt_enums;
use super::rivals::Rivalry;
use super::rows::{Method, TablePlan};
use super::{Aim, Merge, Sides};
use crate::version::compare::{
    FrozenVersion, TableVersion, changes, has_same_key_columns, has_same_keys, has_same_values,
};

impl Merge<'_> {
    /// `types` holds the merged enums.
    pub(super) fn merge_table(
        &mut self,
        oid: Oid,
        rivalry: Option<Rivalry>,
        alignment: &Alignment,
        types: &BTreeMap<Oid, Object>,
    ) -> Result<Option<TablePlan>> {
        let plan = match rivalry {
            Some(Rivalry::Won(winner)) => {
                let method = if std::ptr::eq(winner, self.sides.ours) { Method::Keep } else { Method::Replace };
                Some(TablePlan { table: alignment.table(&winner.catalog, winner.catalog.table(oid)?).into(), method })
            }
            _ => self.plan_table(oid, alignment, types)?,
        };
        let Some(TablePlan { table, mut method }) = plan else { return Ok(None) };
        let mut table = adopt_enums(table, types, &self.context.env)?;
        if let (Some(Rivalry::Alike), Method::Patch) = (rivalry, method) {
            method = Method::Keep;
        } else if let Aim::Copy(storage) = self.aim {
            let table = Arc::make_mut(&mut table);
            table.storage = storage;
            table
                .indexes
                .iter_mut()
                .filter(|it| it.role == IndexRole::PrimaryKey)
                .for_each(|it| Arc::make_mut(it).storage = storage);
        }
        if let Some(ours) = self.sides.ours.rows_of(oid).filter(|_| matches!(method, Method::Keep | Method::Patch)) {
            let is_stale = |(position, column): (usize, &Column)| match ours.table.columns.get(position) {
                Some(own) => {
                    !has_same_values(own, column) || column.generation().is_some() && own.generation().is_none()
                }
                None => column.generation().is_some(),
            };
            let is_derived = !self.derived_for(ours.table, &table).is_empty();
            method = if is_derived || !self.revived_columns(&table).is_empty() || table.live_columns().any(is_stale) {
                Method::Rebuild
            } else {
                method
            };
        }
        let mut others = [self.sides.base, self.sides.theirs].into_iter().filter_map(|side| side.rows_of(oid));
        let has_other_ranks =
            |side: TableVersion| has_same_key_columns(side.table, &table) && !has_same_keys(side.table, &table);
        if method == Method::Rebuild && !self.is_schema_only && others.any(has_other_ranks) {
            let detail = "it must be rewritten, and the sides store the labels in its primary key differently";
            self.report.conflicts.push(self.schema_conflict(table.schema, &table.name, detail));
        }
        if self.is_schema_only && method == Method::Replace {
            if let Some(view) = &mut Arc::make_mut(&mut table).materializes {
                view.is_populated = false;
            } else if changes(self.sides.ours.rows_of(oid), None).next().is_some() {
                let detail = "theirs rebuilt it or changed its primary key, which SCHEMA ONLY cannot do to ours' rows";
                self.report.conflicts.push(self.schema_conflict(table.schema, &table.name, detail));
            }
        }
        // An index keeps ours' entries, whatever they are worth, or else it is built anew.
        let kept = self.sides.ours.catalog.table(oid).ok().filter(|_| matches!(method, Method::Keep | Method::Patch));
        for index in &mut Arc::make_mut(&mut table).indexes {
            let own = kept.iter().flat_map(|kept| &kept.indexes).find(|own| own.oid == index.oid);
            Arc::make_mut(index).state = own.map_or(IndexState::Valid, |own| own.state);
        }
        Ok(Some(TablePlan { table, method }))
    }

    fn plan_table(
        &mut self,
        oid: Oid,
        alignment: &Alignment,
        types: &BTreeMap<Oid, Object>,
    ) -> Result<Option<TablePlan>> {
        let sides = self.sides;
        let rows = sides.map(|side| side.rows_of(oid));
        let (side, kept, method) = match (rows.ours, rows.theirs) {
            (Some(ours), Some(theirs)) => {
                return self.merge_versions(rows.base, ours, theirs, alignment, types).map(Some);
            }
            (Some(ours), None) => (sides.ours, ours, Method::Keep),
            (None, Some(theirs)) => (sides.theirs, theirs, Method::Replace),
            (None, None) => return Ok(None),
        };
        let table = alignment.table(&side.catalog, kept.table);
        if let Some(base) = rows.base {
            if base.table.is_defined_like(kept.table) && base.is_same_as(kept)? {
                return Ok(None);
            }
            self.contest(|this| {
                this.schema_conflict(table.schema, &table.name, "one side dropped it, the other changed it")
            });
            if (self.policy == OnMergeConflict::Theirs) != rows.theirs.is_some() {
                return Ok(None);
            }
        }
        Ok(Some(TablePlan { table: Arc::new(table), method }))
    }

    fn merge_versions(
        &mut self,
        base: Option<TableVersion>,
        ours: TableVersion,
        theirs: TableVersion,
        alignment: &Alignment,
        types: &BTreeMap<Oid, Object>,
    ) -> Result<TablePlan> {
        if ours.table.materializes.is_some() {
            return self.merge_materialized(base, ours, theirs, alignment);
        }
        // A new label is no change to the columns that have its enum.
        let (oid, env) = (ours.table.oid, &self.context.env);
        let adopted = |side: &FrozenVersion| {
            side.catalog.table(oid).ok().map(|it| adopt_enums(it.clone(), types, env)).transpose()
        };
        let given = Sides {
            base: adopted(self.sides.base)?,
            ours: adopted(self.sides.ours)?,
            theirs: adopted(self.sides.theirs)?,
        };
        let given = given.as_ref().map(Option::as_deref);
        let mut table = given.ours.unwrap_or(ours.table).clone();
        if given.base != given.theirs {
            table.schema =
                self.settle(ours.table, "its schema", given.map(|table| Some(table?.schema))).unwrap_or(table.schema);
            table.persistence =
                given.map(|table| Some(table?.persistence)).pick(self.policy).unwrap_or(table.persistence);
            table.tuning = given.map(|table| Some(&table?.tuning)).pick(self.policy).cloned().unwrap_or(table.tuning);
            table.of_type = given.map(|table| table?.of_type).pick(self.policy);
            let commented: BTreeSet<_> = ours.table.comments.keys().chain(theirs.table.comments.keys()).collect();
            let comment = |key: &u32| {
                Some((*key, self.settle(ours.table, "a comment", given.map(|table| table?.comments.get(key)))?.clone()))
            };
            table.comments = commented.into_iter().filter_map(comment).collect();
            table.name = self
                .settle(ours.table, "its name", given.map(|table| Some(&table?.name)))
                .cloned()
                .unwrap_or(table.name);
            let ids = alignment.0.get(&oid).into_iter().flatten();
            table.columns = ids.filter_map(|id| self.merge_column(ours.table, given, *id)).collect();
            let aligned = self
                .sides
                .map(|side: &FrozenVersion| Some(alignment.table(&side.catalog, side.catalog.table(oid).ok()?)));
            self.merge_parts(&mut table, aligned.as_ref().map(Option::as_ref));
            self.merge_inheritance(&mut table, given);
        }
        let method = self.method(&table, base, ours, theirs)?;
        if matches!(method, Method::Rebuild | Method::Replace) {
            table.storage = theirs.table.storage;
        }
        for index in table.indexes.iter_mut().filter(|index| index.role == IndexRole::PrimaryKey) {
            Arc::make_mut(index).storage = table.storage;
        }
        Ok(TablePlan { table: Arc::new(table), method })
    }

    /// Its rows are one query's result, so they are taken whole from the side that has refreshed or changed it.
    fn merge_materialized(
        &mut self,
        base: Option<TableVersion>,
        ours: TableVersion,
        theirs: TableVersion,
        alignment: &Alignment,
    ) -> Result<TablePlan> {
        let is_changed = |side: TableVersion| {
            base.map_or(Ok(true), |base| {
                Ok::<_, Error>(!base.table.is_defined_like(side.table) || !base.is_same_as(side)?)
            })
        };
        let is_refreshed_only = base.is_some_and(|base| {
            let query = |side: TableVersion| side.table.materializes.as_ref().map(|each| each.view.clone());
            let indexes = |side: TableVersion| side.table.indexes.iter().map(|index| index.oid).collect::<Vec<_>>();
            (query(base), indexes(base), &base.table.name) == (query(theirs), indexes(theirs), &theirs.table.name)
        });
        // Both have made it, and either side's result will do.
        let outline = |side: &FrozenVersion, rows: TableVersion| {
            let table = alignment.table(&side.catalog, rows.table);
            (table.materializes.map(|each| each.view), Vec::from_iter(table.indexes.iter().map(|index| index.oid)))
        };
        let is_twin = base.is_none() && outline(self.sides.ours, ours) == outline(self.sides.theirs, theirs);
        let ours_changed = is_changed(ours)?;
        let theirs_changed = !(is_twin || self.is_schema_only && is_refreshed_only) && is_changed(theirs)?;
        if ours_changed && theirs_changed {
            self.contest(|this| {
                this.schema_conflict(ours.table.schema, &ours.table.name, "both sides refreshed or changed it")
            });
        }
        Ok(if theirs_changed && (!ours_changed || self.policy == OnMergeConflict::Theirs) {
            TablePlan {
                table: Arc::new(alignment.table(&self.sides.theirs.catalog, theirs.table)),
                method: Method::Replace,
            }
        } else {
            TablePlan { table: Arc::new(ours.table.clone()), method: Method::Keep }
        })
    }

    fn method(
        &mut self,
        merged: &Table,
        base: Option<TableVersion>,
        ours: TableVersion,
        theirs: TableVersion,
    ) -> Result<Method> {
        let is_retyped =
            ours.table.live_columns().any(|(position, column)| !has_same_values(column, &merged.columns[position]));
        let is_unchanged = |side: TableVersion| base.map_or(Ok(false), |base| base.is_same_as(side));
        let has_base_keys = |side: TableVersion| base.is_none_or(|base| has_same_keys(base.table, side.table));
        let differ_by_ranks = base.iter().chain([&theirs]).all(|side| has_same_key_columns(side.table, ours.table));
        Ok(if has_same_keys(ours.table, theirs.table) && has_base_keys(ours) {
            if is_retyped { Method::Rebuild } else { Method::Patch }
        } else if !is_retyped && (differ_by_ranks || has_base_keys(theirs) && is_unchanged(theirs)?) {
            Method::Patch
        } else if has_base_keys(ours) && is_unchanged(ours)? {
            Method::Replace
        } else {
            let detail = "one side changed its primary key, so the other's changes to rows cannot be matched";
            self.report.conflicts.push(self.schema_conflict(merged.schema, &merged.name, detail));
            Method::Keep
        })
    }

    fn merge_column(&mut self, table: &Table, tables: Sides<Option<&Table>>, id: Oid) -> Option<Column> {
        let found = tables.map(|table| table?.columns.iter().find(|column| column.id == id));
        let live = found.map(|column| column.filter(|column| !column.dropped));
        let (ours, theirs) = match (live.base, live.ours, live.theirs) {
            (_, Some(ours), Some(theirs)) => (ours, theirs),
            (None, Some(added), None) | (None, None, Some(added)) => return Some(added.clone()),
            // What the other side has written to a dropped column is looked at later, row by row.
            _ => {
                return found.ours.or(found.theirs).map(Column::remains);
            }
        };
        let what = |aspect: &str| format!("the {aspect} of column \"{}\"", ours.name);
        let name = self.settle(table, &what("name"), live.map(|column| Some(&column?.name)))?.clone();
        let not_null = self.settle(table, &what("nullability"), live.map(|column| Some(column?.not_null)))?;
        // Together, since a default must suit its type.
        let typing = live.map(|column| column.map(|each| (each.ty, each.domain, &each.default, &each.conversions)));
        let (ty, domain, default, conversions) = self.settle(table, &what("type or default"), typing)?;
        let backfill =
            if (ty, conversions) == (ours.ty, &ours.conversions) { &ours.backfill } else { &theirs.backfill };
        let (default, backfill, conversions) = (default.clone(), backfill.clone(), conversions.clone());
        let merge_rule = self.settle(table, &what("merge rule"), live.map(|column| column?.merge_rule));
        let mask = self.settle(table, &what("mask"), live.map(|column| column?.mask.as_ref())).cloned();
        Some(Column {
            id,
            name,
            ty,
            not_null,
            default,
            backfill,
            dropped: false,
            domain,
            conversions,
            merge_rule,
            mask,
            tuning: live.map(|column| Some(&column?.tuning)).pick(self.policy).cloned().unwrap_or_default(),
        })
    }

    /// Indexes, foreign keys, checks and triggers. Only a trigger can change more than its name and its standing.
    fn merge_parts(&mut self, table: &mut Table, sides: Sides<Option<&Table>>) {
        let (mut keys, mut indexes, mut checks) = (Vec::new(), Vec::new(), Vec::new());
        for key in surviving(sides, |table| &table.foreign_keys, |key| key.oid) {
            let states = sides.map(|table| table?.foreign_keys.iter().find(|each| each.oid == key.oid));
            let states = states.map(|key| key.map(|key| (key.name.clone(), key.deferral, key.is_unproven)));
            let settled = self.settle(table, &format!("constraint \"{}\"", key.name), states);
            keys.push(settled.map_or(key.clone(), |(name, deferral, is_unproven)| ForeignKey {
                name,
                deferral,
                is_unproven,
                ..key.clone()
            }));
        }
        for index in surviving(sides, |table| &table.indexes, |index| index.oid) {
            let states = sides.map(|table| {
                table?.indexes.iter().find(|each| each.oid == index.oid).map(|each| (&each.name, each.role))
            });
            let settled = self.settle(table, &format!("the name of index \"{}\"", index.name), states);
            let (name, role) = settled.unwrap_or((&index.name, index.role));
            let tuning =
                sides.map(|table| table?.indexes.iter().find(|each| each.oid == index.oid).map(|each| &each.tuning));
            let tuning = tuning.pick(self.policy).unwrap_or(&index.tuning).clone();
            indexes.push(Arc::new(Index { name: name.clone(), role, tuning, ..Index::clone(index) }));
        }
        indexes.sort_by_key(|index| index.role != IndexRole::PrimaryKey);
        for check in surviving(sides, |table| &table.checks, |check| check.oid) {
            let states = sides.map(|table| {
                table?.checks.iter().find(|each| each.oid == check.oid).map(|each| (&each.name, each.is_unproven))
            });
            let settled = self.settle(table, &format!("constraint \"{}\"", check.name), states);
            let (name, is_unproven) = settled.unwrap_or((&check.name, check.is_unproven));
            checks.push(Check { name: name.clone(), is_unproven, ..check.clone() });
        }
        checks.sort_by(|left, right| left.name.cmp(&right.name));
        (table.foreign_keys, table.indexes, table.checks) = (keys, indexes, checks);
        let mut triggers = Vec::new();
        for trigger in surviving(sides, |table| &table.triggers, |trigger| trigger.oid) {
            let versions = sides.map(|table| table?.triggers.iter().find(|each| each.oid == trigger.oid));
            triggers.push(
                self.settle(table, &format!("trigger \"{}\"", trigger.name), versions).unwrap_or(trigger).clone(),
            );
        }
        triggers.sort_by(|left, right| left.name.cmp(&right.name));
        table.triggers = triggers;
    }

    pub(super) fn settle<T: PartialEq>(&mut self, table: &Table, what: &str, sides: Sides<T>) -> T {
        if sides.clash() {
            self.contest(|this| this.schema_conflict(table.schema, &table.name, format!("both sides changed {what}")));
        }
        sides.pick(self.policy)
    }
}

/// The parts that neither side has dropped. Each is ours, if that has it.
fn surviving<'t, P: 't>(
    sides: Sides<Option<&'t Table>>,
    parts: fn(&Table) -> &Vec<P>,
    oid: fn(&P) -> Oid,
) -> impl Iterator<Item = &'t P> {
    let of = move |side: Option<&'t Table>| side.into_iter().flat_map(parts);
    let has = move |side, part: &P| of(side).any(|other| oid(other) == oid(part));
    let kept = of(sides.ours).filter(move |part| has(sides.theirs, part) || !has(sides.base, part));
    kept.chain(of(sides.theirs).filter(move |part| !has(sides.ours, part) && !has(sides.base, part)))
}
