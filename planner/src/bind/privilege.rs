//! The privileges that a statement needs. A kept plan is bound again when any role or privilege changes.

use minuet_catalog::access::{Guard, Privileges, denied, denied_retired};
use minuet_catalog::{Object, Oid, Table, Version, View};
use minuet_types::{Error, Result, bail};
use std::sync::Arc;

use super::Binder;
use super::scope::Stored;
use crate::{ColumnId, ColumnSet, Expr, Field, Node, Op, Plan};

pub(super) struct Permissions<'a> {
    session: &'a Guard<'a>,
    /// Of the view whose query is being bound.
    view_owner: Option<Guard<'a>>,
    /// The columns that the statement must not read, each with the error for doing so.
    closed_columns: Vec<(ColumnId, Error)>,
    /// The tables whose policies are being bound.
    open_policies: Vec<Oid>,
}

impl<'a> Permissions<'a> {
    pub fn new(session: &'a Guard<'a>) -> Permissions<'a> {
        Permissions { session, view_owner: None, closed_columns: Vec::new(), open_policies: Vec::new() }
    }

    /// Within a view, its owner's.
    pub fn guard(&self) -> &Guard<'a> {
        self.view_owner.as_ref().unwrap_or(self.session)
    }

    /// Returns what [`Self::leave_view`] needs.
    pub fn enter_view(&mut self, version: &Version, view: &View) -> Result<Option<Guard<'a>>> {
        Ok(self.enter_role(self.reader_of(version, view)?))
    }

    /// None if the view reads as the session does.
    pub fn reader_of(&self, version: &Version, view: &View) -> Result<Option<Oid>> {
        let owner = || view.author.map_or_else(|| self.session.owner_of(version, view.oid), Ok);
        (view.options.is_invoker != Some(true)).then(owner).transpose()
    }

    fn enter_role(&mut self, role: Option<Oid>) -> Option<Guard<'a>> {
        std::mem::replace(
            &mut self.view_owner,
            role.filter(|role| *role != self.session.role).map(|role| self.session.for_role(role)),
        )
    }

    pub fn enter_policy(&mut self, table: &Table) -> Result<()> {
        if self.open_policies.contains(&table.oid) {
            bail!(INVALID_OBJECT_DEFINITION, "infinite recursion detected in policy for relation \"{}\"", table.name);
        }
        self.open_policies.push(table.oid);
        Ok(())
    }

    pub fn leave_policy(&mut self) {
        self.open_policies.pop();
    }

    /// A function's body runs as its caller, even from a view. Returns what [`Self::leave_view`] needs.
    pub fn leave_views(&mut self) -> Option<Guard<'a>> {
        self.view_owner.take()
    }

    pub fn leave_view(&mut self, enclosing: Option<Guard<'a>>) {
        self.view_owner = enclosing;
    }

    /// A table's closed columns are left to [`Self::permit_columns`].
    pub fn permit_read(&self, version: &Version, object: &Object) -> Result<()> {
        match object {
            Object::Table(_) => self.guard().require_on_columns(version, object, Privileges::SELECT, &[]),
            Object::View(_) => {
                self.guard().require_on_columns(version, object, Privileges::SELECT, &[])?;
                self.guard().require_unretired(version, object)
            }
            _ => self.guard().require(version, object, Privileges::SELECT),
        }
    }

    /// `ids` has the id of the table's column at each position.
    pub fn note_closed_columns(&mut self, version: &Version, table: &Arc<Table>, ids: &[ColumnId]) -> Result<()> {
        self.note_ungranted_columns(version, &Object::Table(table.clone()), table, ids)?;
        for position in self.guard().closed_columns(version, table)? {
            let column = format!("Column \"{}\"", table.columns[position].name);
            self.closed_columns.push((ids[position], denied_retired(table.kind(), &table.name, &column)));
        }
        Ok(())
    }

    /// `shape` has the columns of the table or the view.
    pub fn note_ungranted_columns(
        &mut self,
        version: &Version,
        object: &Object,
        shape: &Table,
        ids: &[ColumnId],
    ) -> Result<()> {
        if let Some(granted) = self.guard().granted_columns(version, object, Privileges::SELECT)? {
            let closed = shape.live_columns().filter(|(_, column)| !granted.contains(&column.id));
            self.closed_columns.extend(closed.map(|(at, _)| (ids[at], denied(object.kind(), object.name()))));
        }
        Ok(())
    }

    /// Fails if the plan reads or returns a closed column.
    pub fn permit_columns(&self, plan: &Plan, result: &[(Field, ColumnId)]) -> Result<()> {
        for (closed, denial) in &self.closed_columns {
            let reads = |expr: &Expr| {
                matches!(expr.op, Op::Column(column) if column == *closed)
                    || expr.as_subquery().is_some_and(|subquery| subquery.result_columns().contains(closed))
            };
            let mut is_read = result.iter().any(|(_, column)| column == closed);
            plan.walk(&mut |plan| {
                let mut used = ColumnSet::new();
                // An update or a delete takes the whole old row, but shows none of it.
                if !matches!(plan.node, Node::Modify(_)) {
                    plan.node.add_used(&mut used);
                }
                is_read |= used.contains(closed) || plan.node.exprs().into_iter().any(|expr| expr.contains(&reads));
            });
            if is_read {
                return Err(denial.clone());
            }
        }
        Ok(())
    }

    /// Locking a row takes the right to update it.
    pub fn permit_lock(&self, stored: &Stored) -> Result<()> {
        self.session.writable(&stored.version)?;
        let own = (stored.version.clone(), Object::Table(stored.table.clone()), stored.reader);
        stored.views.iter().chain([&own]).try_for_each(|(version, object, reader)| {
            self.session.for_role(*reader).require_on_columns(version, object, Privileges::UPDATE, &[])
        })
    }
}

impl Binder<'_> {
    /// Binds with a role's privileges, or with the session's.
    pub(super) fn as_role<T>(&mut self, role: Option<Oid>, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let enclosing = self.permissions.enter_role(role);
        let result = bind(self);
        self.permissions.leave_view(enclosing);
        result
    }
}
