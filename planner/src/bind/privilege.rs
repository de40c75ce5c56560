//! The privileges that a statement needs. A kept plan is bound again when any role or privilege changes.

use minuet_catalog::access::{Guard, Privileges, denied_retired};
use minuet_catalog::{Object, Table, Version, View};
use minuet_types::{Error, Result};

use crate::{Action, ColumnId, ColumnSet, Expr, Field, Modify, Node, OnConflict, Op, Plan};

pub(super) struct Permissions<'a> {
    session: &'a Guard<'a>,
    /// Of the view whose query is being bound.
    view_owner: Option<Guard<'a>>,
    /// The columns that the statement must not read, each with the error for doing so.
    closed_columns: Vec<(ColumnId, Error)>,
}

impl<'a> Permissions<'a> {
    pub fn new(session: &'a Guard<'a>) -> Permissions<'a> {
        Permissions { session, view_owner: None, closed_columns: Vec::new() }
    }

    /// Within a view, its owner's.
    pub fn guard(&self) -> &Guard<'a> {
        self.view_owner.as_ref().unwrap_or(self.session)
    }

    /// Returns what [`Self::leave_view`] needs.
    pub fn enter_view(&mut self, version: &Version, view: &View) -> Result<Option<Guard<'a>>> {
        let role = view.author.map_or_else(|| self.session.owner_of(version, view.oid), Ok)?;
        Ok(self.view_owner.replace(self.session.for_role(role)))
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
            Object::Table(_) => self.guard().require_granted(version, object, Privileges::SELECT),
            _ => self.guard().require(version, object, Privileges::SELECT),
        }
    }

    /// `ids` has the id of the table's column at each position.
    pub fn note_closed_columns(&mut self, version: &Version, table: &Table, ids: &[ColumnId]) -> Result<()> {
        for position in self.guard().closed_columns(version, table)? {
            let column = format!("Column \"{}\"", table.columns[position].name);
            self.closed_columns.push((ids[position], denied_retired(table.kind(), &table.name, &column)));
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

    /// A write needs SELECT as well if it reads any column of its table.
    pub fn permit_write(&self, input: &Plan, modify: &Modify, returning: &[(String, Expr)]) -> Result<()> {
        if self.guard().is_superuser()? {
            return Ok(());
        }
        let mut read = ColumnSet::new();
        input.walk(&mut |plan| plan.node.add_used(&mut read));
        let node = Node::Modify(Box::new(modify.clone()));
        node.exprs()
            .into_iter()
            .chain(returning.iter().map(|(_, expr)| expr))
            .for_each(|expr| expr.add_columns(&mut read));
        let needed = match &modify.action {
            Action::Insert { on_conflict: Some(OnConflict { update: Some(_), .. }), .. } => {
                Privileges::INSERT | Privileges::UPDATE | Privileges::SELECT
            }
            Action::Insert { .. } => Privileges::INSERT,
            Action::Update { .. } => Privileges::UPDATE,
            Action::Delete { .. } => Privileges::DELETE,
        };
        let reads = modify.result.iter().any(|column| read.contains(column));
        let (version, table) = (Version::Branch(modify.target.branch), Object::Table(modify.target.table.clone()));
        self.guard().require_granted(&version, &table, if reads { needed | Privileges::SELECT } else { needed })
    }

    /// Locking a row takes the right to update it.
    pub fn permit_locks(&self, plan: &Plan) -> Result<()> {
        let mut locked = Vec::new();
        plan.walk(&mut |plan| {
            if let Node::Lock { rows, .. } = &plan.node {
                locked.extend(rows.iter().map(|(_, key)| Some(*key)));
            }
        });
        if locked.is_empty() {
            return Ok(());
        }
        for scan in plan.scans().into_iter().filter(|scan| locked.contains(&scan.row_key)) {
            self.guard().writable(&scan.version)?;
            self.guard().require(&scan.version, &Object::Table(scan.table.clone()), Privileges::UPDATE)?;
        }
        Ok(())
    }
}
