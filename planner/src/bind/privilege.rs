//! The privileges that a statement needs. A kept plan is bound again when any role or privilege changes.

use minuet_catalog::access::{Guard, Privileges};
use minuet_catalog::{Object, Version};
use minuet_types::Result;

use super::Binder;
use crate::{Action, ColumnSet, Expr, Modify, Node, OnConflict, Plan};

impl<'a> Binder<'a> {
    /// Within a view, its owner's.
    pub(super) fn guard(&self) -> &Guard<'a> {
        self.view.as_ref().map_or(&self.names.guard, |view| &view.owner)
    }

    /// A write needs SELECT as well if it reads any column of its table.
    pub(super) fn permit_write(&self, input: &Plan, modify: &Modify, returning: &[(String, Expr)]) -> Result<()> {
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
        self.guard().require(&version, &table, if reads { needed | Privileges::SELECT } else { needed })
    }

    /// Locking a row takes the right to update it.
    pub(super) fn permit_locks(&self, plan: &Plan) -> Result<()> {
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
