//! Row-level security: the conditions that a table's policies put on the rows that are read and written.

use std::sync::Arc;

use minuet_catalog::access::{Policy, Privileges, denied};
use minuet_catalog::{Catalog, Piece, Place, Relation, SqlNames, StoredSql, Table, Version, View, ViewSource};
use minuet_types::{Result, bail, error};

use super::Binder;
use super::scope::{Clause, Scope, Stored};
use super::write::row_source;
use crate::syntax::parse_expr;
use crate::{CheckStage, ColumnId, Expr, Op, Plan, RowCheck};

/// The policies that bind the reader of one table.
pub(super) struct Policies {
    version: Version,
    table: Arc<Table>,
    all: Vec<Policy>,
}

/// Which of a policy's conditions is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Using,
    /// WITH CHECK, or else USING.
    Check,
}

impl Binder<'_> {
    pub(super) fn policies(&self, version: &Version, table: &Arc<Table>) -> Result<Option<Policies>> {
        let guard = self.permissions.guard();
        let all = if self.reads_rows { guard.policies(version, table)? } else { None };
        if all.is_some() && guard.refuses_policies {
            bail!(
                INSUFFICIENT_PRIVILEGE,
                "query would be affected by row-level security policy for table \"{}\"",
                table.name
            );
        }
        Ok(all.map(|all| Policies { version: version.clone(), table: table.clone(), all }))
    }

    /// The rows that pass the policies of all these commands.
    pub(super) fn visible_rows(
        &mut self,
        version: &Version,
        catalog: &Arc<Catalog>,
        table: &Arc<Table>,
        only: bool,
        commands: &[Privileges],
    ) -> Result<(Plan, Stored)> {
        let (mut plan, mut columns, row_key) = self.table_rows(version, catalog, table, only)?;
        if let Some(policies) = self.policies(version, table)? {
            let mut conditions = Vec::new();
            for command in commands {
                conditions.extend(
                    self.policy_conditions(&policies, *command, Part::Using, &columns)?
                        .into_iter()
                        .flat_map(|(_, condition)| condition.into_conjuncts()),
                );
            }
            // The statement gets other ids, so that what the policies read needs no privilege.
            let outer = self.columns.add_table(table)?;
            let copies = table.live_columns().map(|(at, _)| (outer[at], self.columns.expr(columns[at]))).collect();
            (plan, columns) = (plan.filtered(conditions).behind_barrier().computing(copies), outer);
        }
        if self.reads_rows {
            self.permissions.note_closed_columns(version, table, &columns)?;
        }
        Ok((plan, self.stored_row(version, catalog, table, columns, row_key)))
    }

    pub(super) fn stored_row(
        &self,
        version: &Version,
        catalog: &Arc<Catalog>,
        table: &Arc<Table>,
        columns: Vec<ColumnId>,
        row_key: ColumnId,
    ) -> Stored {
        let (version, catalog, table, reader) =
            (version.clone(), catalog.clone(), table.clone(), self.permissions.guard().role);
        Stored { version, catalog, table, columns, row_key, was_updated: None, reader, views: Vec::new() }
    }

    /// What a row must pass to be locked.
    pub(super) fn lockable_rows(&mut self, stored: &Stored) -> Result<Vec<Expr>> {
        self.as_role(Some(stored.reader), |binder| {
            let Some(policies) = binder.policies(&stored.version, &stored.table)? else { return Ok(Vec::new()) };
            let conditions = binder.policy_conditions(&policies, Privileges::UPDATE, Part::Using, &stored.columns)?;
            Ok(conditions.into_iter().map(|(_, condition)| condition).collect())
        })
    }

    /// The tests of a row at one stage of a write. `reads` tells whether the statement reads the table too.
    pub(super) fn policy_checks(
        &mut self,
        policies: &Policies,
        stage: CheckStage,
        reads: bool,
        is_merge: bool,
        row: &[ColumnId],
    ) -> Result<Vec<RowCheck>> {
        let own = match stage {
            CheckStage::Insert => (Privileges::INSERT, Part::Check),
            CheckStage::Update | CheckStage::Written => (Privileges::UPDATE, Part::Check),
            CheckStage::BeforeUpdate => (Privileges::UPDATE, Part::Using),
            CheckStage::BeforeDelete => (Privileges::DELETE, Part::Using),
        };
        let (subject, part) = match own.1 {
            Part::Check => ("new", ""),
            Part::Using => (if is_merge { "target" } else { "new" }, " (USING expression)"),
        };
        let mut checks = Vec::new();
        for (command, wanted) in [own].into_iter().chain(reads.then_some((Privileges::SELECT, Part::Using))) {
            for (name, condition) in self.policy_conditions(policies, command, wanted, row)? {
                let (name, table) = (name.map(|name| format!(" \"{name}\"")).unwrap_or_default(), &policies.table.name);
                let error = error!(
                    INSUFFICIENT_PRIVILEGE,
                    "{subject} row violates row-level security policy{name}{part} for table \"{table}\""
                );
                checks.push(RowCheck { stage, condition, error });
            }
        }
        Ok(checks)
    }

    /// All must hold: any one of the permissive policies, and each restrictive one, which comes with its name.
    fn policy_conditions(
        &mut self,
        policies: &Policies,
        command: Privileges,
        part: Part,
        row: &[ColumnId],
    ) -> Result<Vec<(Option<String>, Expr)>> {
        let (mut permissive, mut restrictive) = (Vec::new(), Vec::new());
        for policy in policies.all.iter().filter(|policy| policy.command.is_none_or(|own| own == command)) {
            let Some(sql) = policy.check.as_ref().filter(|_| part == Part::Check).or(policy.using.as_ref()) else {
                continue;
            };
            let condition = self.policy_condition(policies, policy, sql, row)?;
            if policy.is_permissive {
                permissive.push(condition)
            } else {
                restrictive.push((Some(policy.name.clone()), condition))
            }
        }
        if permissive.is_empty() {
            return Ok(vec![(None, Expr::boolean(false))]);
        }
        Ok([(None, Expr::any(permissive))].into_iter().chain(restrictive).collect())
    }

    /// Its functions and subqueries are those of main, so that no branch or old version can loosen it.
    fn policy_condition(
        &mut self,
        Policies { version, table, .. }: &Policies,
        policy: &Policy,
        sql: &StoredSql,
        row: &[ColumnId],
    ) -> Result<Expr> {
        let place = self.names.policy_place(version, table)?;
        let names = SqlNames::of(&place.catalog, Some(table));
        let denial = |detail: String| denied("table", &table.name).with_detail(detail);
        if sql.pieces().iter().any(|piece| names.spell(piece).is_none()) {
            return Err(denial(format!(
                "Policy \"{}\" needs a column or an object that this version does not have.",
                policy.name
            )));
        }
        let condition = parse_expr(&self.resolver.text_to_bind(sql, names, place.version.branch())?)?;
        let resolver = self.resolver.for_view(&place, &Arc::new(reading_view(&place, table, sql)));
        let (scope, earlier_tables) = (Scope::of(row_source(&table.name, table, row)), self.stored_rows.len());
        self.permissions.enter_policy(table)?;
        let bound = self.as_stored(|binder| {
            binder.apart(resolver, |binder| {
                binder.in_level(scope, Clause::plain("policy expressions"), |binder| {
                    binder.condition("POLICY", &condition)
                })
            })
        });
        self.permissions.leave_policy();
        self.stored_rows.truncate(earlier_tables);
        // Casts are looked up in the session's version.
        let is_foreign = |part: &Expr| matches!(&part.op, Op::Routine(call) if call.version != place.version);
        let mut is_loosened = false;
        Plan::unit()
            .filtered(vec![bound.clone()?])
            .walk(&mut |plan| is_loosened |= plan.node.exprs().iter().any(|expr| expr.contains(&is_foreign)));
        if is_loosened {
            Err(denial(format!("Policy \"{}\" would call a function of another branch.", policy.name)))
        } else {
            bound
        }
    }
}

/// A view whose sources are the relations that the condition names, by which they are found in the right version.
fn reading_view(place: &Place, table: &Table, sql: &StoredSql) -> View {
    let source = |piece: &Piece| {
        let Piece::Relation(oid) = piece else { return None };
        let relation = place.catalog.relation(*oid)?;
        let columns = match relation {
            Relation::Table(table) => table.live_columns().map(|(at, column)| (at, column.name.clone())).collect(),
            Relation::View(view) => view.columns.iter().map(|(name, _)| name.clone()).enumerate().collect(),
            _ => Vec::new(),
        };
        let written_schema = Some(place.catalog.schema(relation.schema())?.name.clone());
        Some(ViewSource {
            written_schema,
            written_name: relation.name().to_owned(),
            relation: *oid,
            columns,
            used_columns: Vec::new(),
            outside: None,
        })
    };
    View {
        oid: table.oid,
        schema: table.schema,
        name: table.name.clone(),
        query: sql.clone(),
        format_1_text: None,
        columns: Vec::new(),
        sources: sql.pieces().iter().filter_map(source).collect(),
        query_names: None,
        comments: Default::default(),
        author: None,
        triggers: Vec::new(),
        defaults: Default::default(),
        options: Default::default(),
    }
}
