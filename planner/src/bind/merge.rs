//! MERGE INTO.

use minuet_catalog::access::Privileges;
use minuet_catalog::{Found, Relation, TriggerEvent};
use minuet_types::{Result, bail};

use super::Binder;
use super::scope::{Clause, Scope};
use super::updatable::Destination;
use super::write::Change;
use crate::syntax::ast::{self, MergeAction};
use crate::{Action, JoinKind, MergeClause};

pub(super) fn check_target(found: &Found) -> Result<()> {
    match found {
        Found::Stored(_, Relation::Table(table)) if table.materializes.is_none() => Ok(()),
        Found::Stored(_, other) => {
            bail!(FEATURE_NOT_SUPPORTED, "cannot execute MERGE on relation \"{}\"", other.name())
        }
        Found::System(_) => Ok(()),
    }
}

impl Binder<'_> {
    pub(super) fn merge(
        &mut self,
        write: &ast::Write,
        destination: &Destination,
        source: &ast::FromItem,
        condition: &ast::Expr,
        clauses: &[ast::MergeClause],
    ) -> Result<Change> {
        let (source, source_scope) = self.item(source)?;
        let (rows, stored, seen) = self.changeable_rows(destination, &[Privileges::SELECT])?;
        let mut both = Scope::of(self.seen_source(destination, write, &seen, Some(stored.clone()))?);
        both.add(source_scope.clone())?;
        self.scopes.level().scope = both.clone();
        let condition =
            self.in_clause(Clause::plain("JOIN conditions"), |binder| binder.condition("JOIN/ON", condition))?;
        let kind = if clauses.iter().all(|clause| clause.is_matched) { JoinKind::Inner } else { JoinKind::Left };
        let (mut input, mut bound) = (source.join(kind, rows, condition.into_conjuncts()), Vec::new());
        for ast::MergeClause { is_matched, condition, action } in clauses {
            self.scopes.level().scope = if *is_matched { both.clone() } else { source_scope.clone() };
            let condition = condition.as_ref().map(|condition| self.condition("WHEN", condition)).transpose()?;
            let (event, values) = match action {
                MergeAction::Nothing => (None, Vec::new()),
                MergeAction::Delete => self
                    .permit_change(destination, Privileges::DELETE, &[])
                    .map(|()| (Some(TriggerEvent::Delete), Vec::new()))?,
                MergeAction::Update(assignments) => (
                    Some(TriggerEvent::Update),
                    self.changes(destination, &stored.columns, assignments, Some(&mut input))?,
                ),
                MergeAction::Insert(insert) => (
                    Some(TriggerEvent::Insert),
                    self.rows_to_insert(destination, insert)?.1.into_iter().enumerate().collect(),
                ),
            };
            bound.push(MergeClause { is_matched: *is_matched, condition, event, values });
        }
        if bound.iter().all(|clause| clause.event.is_none()) {
            self.permit_change(destination, Privileges::SELECT, &[])?;
        }
        Ok(Change {
            input,
            action: Action::Merge { row_key: stored.row_key, clauses: bound },
            row: stored.columns,
            seen,
        })
    }
}
