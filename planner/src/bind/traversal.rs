//! SEARCH and CYCLE: the columns that they add to a recursive query.
//!
//! Each is computed from a row's keys, and in the recursive term also from its value in the row that led there.

use minuet_types::{Coercion, Result, Type, bail, error};

use super::Binder;
use super::builder::ExprBuilder;
use super::columns::Outputs;
use super::scope::{Clause, Scope};
use super::whole_row::{fields_of, named_row};
use crate::syntax::ast::{Cte, Cycle, Search};
use crate::{Comparison, Expr, Op};

/// The added columns for one term of the union.
#[derive(Default)]
pub(super) struct Traversal {
    pub columns: Outputs,
    /// What a row of the recursive term must meet: the one that led to it closed no cycle.
    pub conditions: Vec<Expr>,
}

impl Binder<'_> {
    /// `parent` has the added columns of the row that led to this one. It is empty in the first term.
    pub(super) fn traversal(&mut self, cte: &Cte, row: &Outputs, mut parent: &[Expr]) -> Result<Traversal> {
        let mut added = Traversal::default();
        if let Some(search) = &cte.search {
            let sequence = search_sequence(&mut self.build(), search, row, parent.split_off_first())?;
            added.columns.push((search.sequence.clone(), sequence));
        }
        if let Some(cycle) = &cte.cycle {
            self.add_cycle(cycle, row, parent, &mut added)?;
        }
        for (position, (name, _)) in added.columns.iter().enumerate() {
            if row.iter().chain(&added.columns[..position]).any(|(other, _)| other == name) {
                bail!(SYNTAX_ERROR, "column name \"{name}\" of SEARCH or CYCLE is already used in the WITH query");
            }
        }
        Ok(added)
    }

    fn add_cycle(&mut self, cycle: &Cycle, row: &Outputs, parent: &[Expr], added: &mut Traversal) -> Result<()> {
        let keys = keys_of(row, &cycle.columns, "cycle")?;
        keys.iter().try_for_each(|(_, key)| self.coercer.sortable(key.clone(), "equality").map(drop))?;
        let clause = Clause { subqueries: false, ..Clause::plain("CYCLE") };
        let marks =
            self.in_level(Scope::default(), clause, |binder| binder.exprs([&cycle.in_cycle, &cycle.otherwise]))?;
        let ((mut marks, ty), node) = (self.coercer.unify(marks, "CYCLE")?, named_row(keys)?);
        let (in_cycle, mut mark) = (marks.remove(0), marks.remove(0));
        if let [parent_mark, path] = parent {
            added.conditions.push(self.build().compare(parent_mark.clone(), Comparison::NotEqual, in_cycle.clone())?);
            let is_repeat =
                self.build().call("array_position", vec![path.clone(), node.clone()])?.null_test().negated();
            mark = Expr::new(Op::Case, vec![is_repeat, in_cycle, mark], ty);
        }
        added.columns.extend([
            (cycle.mark.clone(), mark),
            (cycle.path.clone(), path_to(&mut self.build(), node, parent.get(1))?),
        ]);
        Ok(())
    }
}

fn keys_of(row: &Outputs, names: &[String], clause: &str) -> Result<Outputs> {
    let key = |(position, name): (usize, &String)| {
        if names[..position].contains(name) {
            bail!(DUPLICATE_COLUMN, "{clause} column \"{name}\" specified more than once");
        }
        let found = row.iter().find(|(column, _)| column == name).cloned();
        found.ok_or_else(|| error!(SYNTAX_ERROR, "{clause} column \"{name}\" not in WITH query column list"))
    };
    names.iter().enumerate().map(key).collect()
}

/// Depth first, rows sort by the path to them. Breadth first, they sort by their depth and then their keys.
fn search_sequence(build: &mut ExprBuilder, search: &Search, row: &Outputs, parent: Option<&Expr>) -> Result<Expr> {
    let mut keys = keys_of(row, &search.columns, "search")?;
    if search.is_depth_first {
        return path_to(build, named_row(keys)?, parent);
    }
    let depth = match parent.map(fields_of).transpose()?.and_then(|fields| fields.into_iter().next()) {
        Some((_, depth)) => build.operator(Some(depth), "+", Expr::constant(1, Type::INT8))?,
        None => Expr::constant(0, Type::INT8),
    };
    keys.insert(0, ("*DEPTH*".to_owned(), depth));
    named_row(keys)
}

fn path_to(build: &mut ExprBuilder, node: Expr, parent: Option<&Expr>) -> Result<Expr> {
    let ty = node.ty.array();
    let Some(parent) = parent else { return Ok(Expr::new(Op::Array, vec![node], ty)) };
    let path = build.call("array_append", vec![parent.clone(), node])?;
    build.coercer.coerce(path, ty, Coercion::Implicit)
}
