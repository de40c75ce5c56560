//! UPDATE and DELETE, and what they share with INSERT and MERGE.

use super::columns::Outputs;
use minuet_catalog::access::Privileges;
use minuet_catalog::{Found, Piece, Table, TriggerEvent, Version};
use minuet_types::{Result, Type, error};

use super::scope::{Clause, Scope, Source, Stored};
use super::updatable::Destination;
use super::{Binder, refuse};
use crate::syntax::ast;
use crate::{Action, CheckStage, ColumnId, ColumnSet, Expr, Modify, Node, OnConflict, Plan, RowChecks};

/// A write's plan and its RETURNING list.
pub(super) type Write = (Plan, Option<Vec<(String, Expr)>>);

/// A write, before its RETURNING list and its checks.
pub(super) struct Change {
    pub input: Plan,
    pub action: Action,
    /// The target's row, and the ids by which the statement sees it.
    pub row: Vec<ColumnId>,
    pub seen: Vec<ColumnId>,
}

impl Binder<'_> {
    pub(super) fn write(&mut self, write: &ast::Write) -> Result<Write> {
        let (clause, event) = match write.action {
            ast::Action::Insert(_) => ("VALUES", TriggerEvent::Insert),
            ast::Action::Update { .. } => ("UPDATE", TriggerEvent::Update),
            ast::Action::Delete { .. } => ("DELETE", TriggerEvent::Delete),
            ast::Action::Merge { .. } => ("MERGE WHEN conditions", TriggerEvent::Update),
        };
        self.with_ctes(write.with.as_ref(), |binder| {
            binder.nested(|binder| {
                let found = binder.find(&write.table.name, None)?;
                if let ast::Action::Merge { .. } = write.action {
                    super::merge::check_target(&found)?;
                }
                if let (Some(recorder), Found::Stored(_, relation)) = (&mut binder.recorder, &found) {
                    recorder.name(write.table.name.span, Piece::Relation(relation.oid()));
                }
                let destination =
                    binder.apart_from_recording(|binder| binder.destination(found, write.table.only, event))?;
                super::rule::check_rules(write, &destination.target, event)?;
                let bind = |binder: &mut Self, reads| {
                    binder.in_level(Scope::default(), Clause::plain(clause), |binder| {
                        binder.write_in_level(write, &destination, reads)
                    })
                };
                // The policies for SELECT apply only if the statement reads the table, which is known once it is bound.
                bind(binder, true)?.map_or_else(|| Ok(bind(binder, false)?.unwrap_or_else(|| (Plan::unit(), None))), Ok)
            })
        })
    }

    /// None if policies apply, and it was wrong to assume that the statement reads its table.
    fn write_in_level(
        &mut self,
        write: &ast::Write,
        destination: &Destination,
        assumes_reads: bool,
    ) -> Result<Option<Write>> {
        let Change { input, action, row, seen } = match &write.action {
            ast::Action::Insert(insert) => self.insert(write, destination, insert)?,
            ast::Action::Merge { source, condition, clauses } => {
                self.merge(write, destination, source, condition, clauses)?
            }
            ast::Action::Update { assignments, from, condition } => {
                let (mut input, stored, seen) = self.rows_to_change(
                    write,
                    destination,
                    (Privileges::UPDATE, assumes_reads),
                    from,
                    condition.as_ref(),
                )?;
                let changes = self.changes(destination, &stored.columns, assignments, Some(&mut input))?;
                Change { input, action: Action::Update { row_key: stored.row_key, changes }, row: stored.columns, seen }
            }
            ast::Action::Delete { using, condition } => {
                let (input, stored, seen) = self.rows_to_change(
                    write,
                    destination,
                    (Privileges::DELETE, assumes_reads),
                    using,
                    condition.as_ref(),
                )?;
                self.permit_change(destination, Privileges::DELETE, &[])?;
                Change { input, action: Action::Delete { row_key: stored.row_key }, row: stored.columns, seen }
            }
        };
        let mut modify = Modify::new(destination.target.clone(), action, row);
        let (steps, returning) = self.returning(write, destination, &mut modify)?;
        refuse_late_reads(&modify, returning.as_deref().unwrap_or_default())?;
        let Some(checks) = self.row_checks(destination, &modify.action, assumes_reads, || {
            reads_target(&input, &modify, &seen, &steps, returning.as_deref().unwrap_or_default())
        })?
        else {
            return Ok(None);
        };
        modify.checks = checks;
        Ok(Some((steps.into_iter().fold(input.then(Node::Modify(Box::new(modify))), Plan::then), returning)))
    }

    /// SET, by the positions of the target.
    pub(super) fn changes(
        &mut self,
        destination: &Destination,
        row: &[ColumnId],
        assignments: &[ast::Assignment],
        input: Option<&mut Plan>,
    ) -> Result<Vec<(usize, Expr)>> {
        let changes =
            self.assignments(&destination.target, row, &destination.target_assignments(assignments)?, input)?;
        let positions: Vec<usize> = changes.iter().map(|(position, _)| *position).collect();
        self.permit_change(destination, Privileges::UPDATE, &positions).map(|()| changes)
    }

    fn rows_to_change(
        &mut self,
        write: &ast::Write,
        destination: &Destination,
        (command, reads): (Privileges, bool),
        others: &[ast::FromItem],
        condition: Option<&ast::Expr>,
    ) -> Result<(Plan, Stored, Vec<ColumnId>)> {
        let (plan, stored, seen) =
            self.changeable_rows(destination, &[command, Privileges::SELECT][..1 + usize::from(reads)])?;
        self.scopes.level().scope = Scope::of(self.seen_source(destination, write, &seen, Some(stored.clone()))?);
        let plan = self.join_all(Some(plan), others)?;
        Ok((self.filter(plan, condition)?, stored, seen))
    }

    /// With the steps that come between the write and the list.
    fn returning(
        &mut self,
        write: &ast::Write,
        destination: &Destination,
        modify: &mut Modify,
    ) -> Result<(Vec<Node>, Option<Outputs>)> {
        let Some(items) = &write.returning else { return Ok((Vec::new(), None)) };
        let (target, (steps, seen)) = (&destination.target, self.returned_row(destination, &modify.result)?);
        let report = [self.columns.add("row key", Type::BYTEA)?, self.columns.add("was updated", Type::BOOL)?];
        let stored = self.stored_row(
            &Version::Branch(target.branch),
            &target.catalog,
            &target.table,
            modify.result.clone(),
            report[0],
        );
        let mut scope = Scope::of(self.seen_source(
            destination,
            write,
            &seen,
            Some(Stored { was_updated: Some(report[1]), ..stored }),
        )?);
        let earlier = std::mem::take(&mut self.scopes.level().scope);
        let width = earlier.sources.first().map_or(0, |own| own.columns.len());
        scope.sources.extend(earlier.sources.into_iter().skip(1));
        scope.columns.extend(earlier.columns.into_iter().skip(width));
        self.scopes.level().scope = scope;
        let list = self.in_clause(Clause::plain("RETURNING"), |binder| binder.select_list(items))?;
        modify.report = list.iter().any(|(_, value)| value.reads_any(&report)).then_some(report);
        Ok((steps, Some(list)))
    }

    /// What policies and views ask of the rows. None if it was wrong to assume that the statement reads its table.
    pub(super) fn row_checks(
        &mut self,
        destination: &Destination,
        action: &Action,
        assumes_reads: bool,
        reads: impl FnOnce() -> bool,
    ) -> Result<Option<RowChecks>> {
        let (target, mut checks) = (&destination.target, RowChecks::default());
        let policies =
            self.as_role(destination.writer, |binder| binder.policies(&Version::Branch(target.branch), &target.table))?;
        if policies.is_none() && destination.is_table() {
            return Ok(Some(checks));
        }
        let (reads, is_merge) = (reads(), matches!(action, Action::Merge { .. }));
        if reads {
            self.permit_change(destination, Privileges::SELECT, &[])?;
        } else if policies.is_some() && assumes_reads && matches!(action, Action::Update { .. } | Action::Delete { .. })
        {
            return Ok(None);
        }
        checks.row = self.columns.add_table(&target.table)?;
        let tests_old_rows = !matches!(action, Action::Update { .. } | Action::Delete { .. });
        let stages = action.events().iter().flat_map(|event| match event {
            TriggerEvent::Insert => [Some(CheckStage::Insert), None],
            TriggerEvent::Update => [Some(CheckStage::Update), tests_old_rows.then_some(CheckStage::BeforeUpdate)],
            _ => [tests_old_rows.then_some(CheckStage::BeforeDelete), None],
        });
        for (stage, policies) in stages.flatten().filter_map(|stage| Some((stage, policies.as_ref()?))) {
            let reads = if is_merge { stage == CheckStage::Update } else { reads };
            checks.tests.extend(self.as_role(destination.writer, |binder| {
                binder.policy_checks(policies, stage, reads, is_merge, &checks.row)
            })?);
        }
        checks.tests.extend(self.view_checks(destination, &checks.row)?);
        Ok(Some(checks))
    }
}

/// Whether the statement's own text reads a column of its target.
fn reads_target(
    input: &Plan,
    modify: &Modify,
    seen: &[ColumnId],
    steps: &[Node],
    returning: &[(String, Expr)],
) -> bool {
    let mut read = ColumnSet::new();
    input.walk(&mut |plan| plan.node.add_used(&mut read));
    let node = Node::Modify(Box::new(modify.clone()));
    node.exprs().into_iter().chain(returning.iter().map(|(_, expr)| expr)).for_each(|expr| expr.add_columns(&mut read));
    let infers_index =
        matches!(&modify.action, Action::Insert { on_conflict: Some(clause), .. } if !clause.takes_any_index);
    infers_index
        || seen.iter().chain(&steps.last().map_or_else(Vec::new, Node::defined)).any(|column| read.contains(column))
}

/// These expressions run between the writes, where PostgreSQL would still show them the table as it was.
fn refuse_late_reads(modify: &Modify, returning: &[(String, Expr)]) -> Result<()> {
    let mut late: Vec<&Expr> = returning.iter().map(|(_, expr)| expr).collect();
    if let Action::Insert { on_conflict: Some(OnConflict { update: Some(upsert), .. }), .. } = &modify.action {
        late.extend(upsert.changes.iter().map(|(_, expr)| expr).chain(&upsert.condition));
    }
    let target = &modify.target;
    let is_written = |table: &Table| {
        table.oid == target.table.oid || target.rules.members.iter().any(|member| member.table.oid == table.oid)
    };
    let reads_target = |part: &Expr| {
        let scans = part.as_subquery().map(|subquery| subquery.plan.scans()).unwrap_or_default();
        scans.iter().any(|scan| is_written(&scan.table) && scan.version.branch() == Some(target.branch))
    };
    refuse(&[(
        late.iter().any(|expr| expr.contains(&reads_target)),
        "a subquery on the changed table in RETURNING or ON CONFLICT",
    )])
}

pub(super) fn position_in(table: &Table, name: &str) -> Result<usize> {
    table
        .position(name)
        .ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name))
}

/// One row of the table, whose columns have these ids, under a name.
pub(super) fn row_source(name: &str, table: &Table, ids: &[ColumnId]) -> Source {
    let columns = table.live_columns().map(|(position, column)| (column.name.clone(), ids[position])).collect();
    Source { row_type: table.row_type().ok(), ..super::from::derived(name.to_owned(), columns) }
}
