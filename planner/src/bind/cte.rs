//! WITH queries. Each reference gets a plan of its own, so the optimiser can fit it to its use.

use std::sync::Arc;

use minuet_types::{Coercion, Error, Result, Type, bail};

use super::columns::{Columns, NamedColumns, Outputs};
use super::from::renamed;
use super::{Binder, BoundQuery, Depth};
use crate::limits::MAX_DEPTH;
use crate::syntax::ast::{self, Body};
use crate::{ColumnId, Expr, Node, Plan, SetOperation};

/// The WITH queries that are in scope, outermost first.
#[derive(Default)]
pub(super) struct Ctes(Vec<Cte>);

/// The writes in a statement's WITH, each with the id and the columns of its result.
#[derive(Default)]
pub(super) struct Writes(Vec<(Plan, (ColumnId, Vec<ColumnId>))>);

impl Writes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Runs them, and then the statement's own plan.
    pub fn before(self, plan: Plan) -> Plan {
        if self.is_empty() {
            return plan;
        }
        let (mut inputs, results): (Vec<_>, Vec<_>) = self.0.into_iter().unzip();
        inputs.push(plan);
        Plan::new(Node::AfterWrites(results), inputs)
    }
}

struct Cte {
    name: String,
    state: CteState,
}

enum CteState {
    Defined(Definition, Option<Box<(Plan, NamedColumns)>>),
    /// Seen from inside its own recursive term.
    Recursing {
        id: ColumnId,
        columns: NamedColumns,
        /// Those of SEARCH and CYCLE, which the term itself cannot name.
        added: NamedColumns,
    },
    /// After its one reference there, which has these ids for the added columns.
    Recursed(Vec<ColumnId>),
    /// A write, with the id of its rows. It has columns if it has RETURNING.
    Written(ColumnId, Option<NamedColumns>),
    /// Seen from anywhere else inside itself.
    Unfinished,
}

#[derive(Clone)]
struct Definition {
    syntax: Arc<ast::Cte>,
    may_recurse: bool,
    id: ColumnId,
    /// How many queries enclose it.
    levels: usize,
}

impl Binder<'_> {
    pub(super) fn with_ctes<T>(
        &mut self,
        with: Option<&ast::With>,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let Some(with) = with else { return bind(self) };
        let enclosing = self.ctes.0.len();
        for syntax in &with.ctes {
            let name = syntax.alias.name.clone();
            if self.ctes.0[enclosing..].iter().any(|cte| cte.name == name) {
                bail!(DUPLICATE_ALIAS, "WITH query name \"{name}\" specified more than once");
            }
            let id = self.columns.add(&name, Type::VOID)?;
            if !with.is_recursive || matches!(syntax.statement, ast::Statement::Write(_)) {
                refuse_traversal(syntax)?;
            }
            if let ast::Statement::Write(write) = &syntax.statement {
                let state = self.write_in_with(write, &syntax.alias, id, enclosing == 0)?;
                self.ctes.0.push(Cte { name, state });
                continue;
            }
            let definition =
                Definition { syntax: syntax.clone(), may_recurse: with.is_recursive, id, levels: self.scopes.depth() };
            let bound = self.bind_cte(&definition)?;
            self.ctes.0.push(Cte { name, state: CteState::Defined(definition, Some(Box::new(bound))) });
        }
        let result = bind(self);
        self.ctes.0.truncate(enclosing);
        result
    }

    pub(super) fn cte_reference(&mut self, name: &str) -> Result<Option<(Plan, NamedColumns)>> {
        let Some(index) = self.ctes.0.iter().rposition(|cte| cte.name == name) else { return Ok(None) };
        match &mut self.ctes.0[index].state {
            CteState::Defined(_, unused @ Some(_)) => Ok(unused.take().map(|bound| *bound)),
            CteState::Defined(definition, None) => {
                let definition = definition.clone();
                let (levels, ctes) = (self.scopes.hide_below(definition.levels), self.ctes.0.split_off(index));
                let bound = self.nested(|binder| binder.bind_cte(&definition));
                self.scopes.restore(levels);
                self.ctes.0.truncate(index);
                self.ctes.0.extend(ctes);
                bound.map(Some)
            }
            CteState::Recursing { id, columns, added } => {
                let (id, width, all) = (*id, columns.len(), [&columns[..], added].concat());
                let (plan, mut columns) = held_rows(&mut self.columns, id, &all)?;
                self.ctes.0[index].state =
                    CteState::Recursed(columns.drain(width..).map(|(_, column)| column).collect());
                Ok(Some((plan, columns)))
            }
            CteState::Written(id, Some(columns)) => {
                let (id, columns) = (*id, columns.clone());
                held_rows(&mut self.columns, id, &columns).map(Some)
            }
            CteState::Written(..) => {
                bail!(FEATURE_NOT_SUPPORTED, "WITH query \"{name}\" does not have a RETURNING clause")
            }
            CteState::Recursed(_) => {
                bail!(INVALID_RECURSION, "recursive reference to query \"{name}\" must not appear more than once")
            }
            CteState::Unfinished => {
                bail!(
                    INVALID_RECURSION,
                    "recursive query \"{name}\" does not have the form non-recursive-term UNION [ALL] recursive-term"
                )
            }
        }
    }

    fn write_in_with(
        &mut self,
        write: &ast::Write,
        alias: &ast::Alias,
        id: ColumnId,
        is_outermost: bool,
    ) -> Result<CteState> {
        if !is_outermost || self.depth != Depth::default() || self.scopes.depth() > 0 {
            bail!(FEATURE_NOT_SUPPORTED, "WITH clause containing a data-modifying statement must be at the top level");
        }
        let (plan, returning) = self.nested(|binder| binder.write(write))?;
        let has_returning = returning.is_some();
        let (plan, columns) = self.settle(BoundQuery { plan, outputs: returning.unwrap_or_default() })?;
        self.writes.0.push((plan, (id, columns.iter().map(|(_, column)| *column).collect())));
        Ok(CteState::Written(id, has_returning.then(|| renamed(columns, alias)).transpose()?))
    }

    fn bind_cte(&mut self, definition: &Definition) -> Result<(Plan, NamedColumns)> {
        let syntax = &definition.syntax;
        let ast::Statement::Query(query) = &syntax.statement else {
            return Err(Error::internal("a write was bound again"));
        };
        let rows = if definition.may_recurse {
            self.ctes.0.push(Cte { name: syntax.alias.name.clone(), state: CteState::Unfinished });
            let rows = self.recursive_query(syntax, query)?;
            self.ctes.0.pop();
            rows
        } else {
            self.query(query)?
        };
        let (plan, columns) = self.settle(rows)?;
        // Each can build on the one before it, without any nesting in the text.
        if plan.height() > MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "statement is more than {MAX_DEPTH} levels deep");
        }
        let named = renamed(columns, &syntax.alias)?;
        let ids = |columns: &NamedColumns| columns.iter().map(|(_, column)| *column).collect::<Vec<_>>();
        // The rows of a write in WITH are the same for the whole statement.
        let is_written = |column: &ColumnId| self.writes.0.iter().any(|(_, (id, _))| id == column);
        let is_correlated = !plan.outer_columns().iter().all(is_written);
        // A query that locks reads the latest rows, so a second run could choose others.
        let mut locks = false;
        plan.walk(&mut |part| locks |= matches!(part.node, Node::Lock { .. }));
        if !plan.is_volatile() && (!locks || is_correlated) {
            // All that can show of MATERIALIZED is that no condition is moved in, and none moves through a limit.
            let plan = if syntax.is_materialized { plan.then(Node::Limit { offset: None, count: None }) } else { plan };
            if !is_worth_keeping(&plan) || !plan.outer_columns().is_empty() {
                return Ok((plan, named));
            }
            let (operation, columns) = (SetOperation::Reusable(definition.id), ids(&named));
            return Ok((
                plan.then(Node::Combine { operation, all: true, sources: vec![columns.clone()], columns }),
                named,
            ));
        }
        if is_correlated {
            return Err(Error::unsupported("a volatile WITH query that reads an outer query"));
        }
        let shared = self.columns.add_copies(&named)?;
        let node = Node::Combine {
            operation: SetOperation::Shared(definition.id),
            all: true,
            columns: ids(&shared),
            sources: vec![ids(&named)],
        };
        Ok((plan.then(node), shared))
    }

    fn recursive_query(&mut self, syntax: &ast::Cte, query: &ast::Query) -> Result<BoundQuery> {
        let Some(Body::SetOperation { operation: SetOperation::Union, all, left, right }) = query.bare_body() else {
            return self.query(query).and_then(|rows| refuse_traversal(syntax).map(|()| rows));
        };
        let own = self.ctes.0.len() - 1;
        let (plan, columns) = self.body(left).and_then(|first| self.settle(first))?;
        let columns = renamed(columns, &syntax.alias)?;
        let row = self.columns.outputs(&columns);
        let added = self.traversal(syntax, &row, &[])?.columns;
        let (plan, added) = self.settle(BoundQuery { plan, outputs: added })?;
        let first = BoundQuery { plan, outputs: [row.clone(), self.columns.outputs(&added)].concat() };
        let id = self.columns.add("work table", Type::VOID)?;
        self.ctes.0[own].state = CteState::Recursing { id, columns, added };
        let mut second = self.body(right)?;
        let CteState::Recursed(parent) = std::mem::replace(&mut self.ctes.0[own].state, CteState::Unfinished) else {
            refuse_traversal(syntax)?;
            return self.combine(SetOperation::Union, *all, [first, second]);
        };
        if !parent.is_empty() {
            second = self.continued(syntax, &row, second, &parent)?;
        }
        let types: Vec<_> = first.outputs.iter().map(|(_, expr)| expr.ty).collect();
        let mut rows = self.combine(SetOperation::Union, *all, [first, second])?;
        for (number, (first, (_, overall))) in (1..).zip(types.iter().zip(&rows.outputs)) {
            if *first != overall.ty {
                let (name, first, overall) = (&syntax.alias.name, first.format(), overall.ty.format());
                bail!(
                    DATATYPE_MISMATCH,
                    "recursive query \"{name}\" column {number} has type {first} in non-recursive term but type {overall} overall"
                );
            }
        }
        if let Node::Combine { operation, .. } = &mut rows.plan.node {
            *operation = SetOperation::Recursive(id);
        }
        Ok(rows)
    }

    /// Adds the columns of SEARCH and CYCLE to the recursive term. `first` has the names and types of the others.
    fn continued(
        &mut self,
        syntax: &ast::Cte,
        first: &Outputs,
        mut term: BoundQuery,
        parent: &[ColumnId],
    ) -> Result<BoundQuery> {
        if term.outputs.len() != first.len() {
            bail!(SYNTAX_ERROR, "each UNION query must have the same number of columns");
        } else if !parent.iter().all(|column| term.plan.output.contains(column)) {
            return Err(Error::unsupported("SEARCH or CYCLE where the recursive term is grouped or a set operation"));
        }
        let mut row = Vec::new();
        for ((name, like), (_, value)) in first.iter().zip(&term.outputs) {
            row.push((name.clone(), self.coercer.coerce(value.clone(), like.ty, Coercion::Explicit)?));
        }
        let parent: Vec<Expr> = parent.iter().map(|column| self.columns.expr(*column)).collect();
        let added = self.traversal(syntax, &row, &parent)?;
        term.outputs.extend(added.columns);
        Ok(BoundQuery { plan: term.plan.filtered(added.conditions), outputs: term.outputs })
    }
}

/// Whether computing its rows again would cost more than holding them. A mere scan would not.
fn is_worth_keeping(plan: &Plan) -> bool {
    let (mut is_costly, mut recurses) = (false, false);
    plan.walk(&mut |part| match &part.node {
        Node::Aggregate { .. } | Node::Window(_) | Node::DistinctOn(_) => is_costly = true,
        // It may have no end but its reader's.
        Node::Combine { operation: SetOperation::Recursive(_), .. } => recurses = true,
        Node::Combine { operation, all, .. } => is_costly |= !all || *operation != SetOperation::Union,
        _ => {}
    });
    is_costly && !recurses
}

/// For a WITH query that is not recursive.
fn refuse_traversal(syntax: &ast::Cte) -> Result<()> {
    if syntax.search.is_some() || syntax.cycle.is_some() {
        bail!(SYNTAX_ERROR, "WITH query is not recursive");
    }
    Ok(())
}

fn held_rows(plan_columns: &mut Columns, id: ColumnId, columns: &NamedColumns) -> Result<(Plan, NamedColumns)> {
    let named = plan_columns.add_copies(columns)?;
    let columns = named.iter().map(|(_, column)| *column).collect();
    Ok((Plan::new(Node::WorkTable { id, columns }, Vec::new()), named))
}
