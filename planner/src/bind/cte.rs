//! WITH queries. Each reference gets a plan of its own, so the optimiser can fit it to its use.

use std::rc::Rc;

use minuet_types::{Error, Result, bail};
use sqlparser::ast::{self, CteAsMaterialized, SetExpr, SetOperator};

use super::from::renamed;
use super::query::keeps_duplicates;
use super::scope::NamedColumns;
use super::{Binder, Rows, refuse};
use crate::limits::MAX_DEPTH;
use crate::syntax::identifier;
use crate::{ColumnId, Node, Plan, SetOperation};

pub(super) struct Cte {
    name: String,
    state: State,
}

enum State {
    Defined(Definition, Option<Box<(Plan, NamedColumns)>>),
    /// Seen from inside its own recursive term.
    Recursing {
        id: ColumnId,
        columns: NamedColumns,
        references: usize,
    },
    /// A write, with the id of its rows. It has columns if it has RETURNING.
    Written(ColumnId, Option<NamedColumns>),
    /// Seen from anywhere else inside itself.
    Unfinished,
}

#[derive(Clone)]
struct Definition {
    syntax: Rc<ast::Cte>,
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
        let enclosing = self.ctes.len();
        for syntax in &with.cte_tables {
            let name = identifier(&syntax.alias.name);
            if self.ctes[enclosing..].iter().any(|cte| cte.name == name) {
                bail!(DUPLICATE_ALIAS, "WITH query name \"{name}\" specified more than once");
            }
            let id = self.new_column(&name, minuet_types::Type::VOID)?;
            if super::write::carried_by(&syntax.query).is_some() {
                let state = self.write_in_with(syntax, id, enclosing == 0)?;
                self.ctes.push(Cte { name, state });
                continue;
            }
            let definition = Definition {
                syntax: Rc::new(syntax.clone()),
                may_recurse: with.recursive,
                id,
                levels: self.levels.len(),
            };
            let bound = self.bind_cte(&definition)?;
            self.ctes.push(Cte { name, state: State::Defined(definition, Some(Box::new(bound))) });
        }
        let result = bind(self);
        self.ctes.truncate(enclosing);
        result
    }

    pub(super) fn cte_reference(&mut self, name: &str) -> Result<Option<(Plan, NamedColumns)>> {
        let Some(index) = self.ctes.iter().rposition(|cte| cte.name == name) else { return Ok(None) };
        match &mut self.ctes[index].state {
            State::Defined(_, unused @ Some(_)) => Ok(unused.take().map(|bound| *bound)),
            State::Defined(definition, None) => {
                let definition = definition.clone();
                let (levels, ctes) = (self.levels.split_off(definition.levels), self.ctes.split_off(index));
                let bound = self.nested(|binder| binder.bind_cte(&definition));
                self.levels.extend(levels);
                self.ctes.truncate(index);
                self.ctes.extend(ctes);
                bound.map(Some)
            }
            State::Recursing { id, columns, references: references @ 0 } => {
                *references = 1;
                let (id, columns) = (*id, columns.clone());
                self.held_rows(id, &columns).map(Some)
            }
            State::Written(id, Some(columns)) => {
                let (id, columns) = (*id, columns.clone());
                self.held_rows(id, &columns).map(Some)
            }
            State::Written(..) => {
                bail!(FEATURE_NOT_SUPPORTED, "WITH query \"{name}\" does not have a RETURNING clause")
            }
            State::Recursing { .. } => {
                bail!(INVALID_RECURSION, "recursive reference to query \"{name}\" must not appear more than once")
            }
            State::Unfinished => {
                bail!(
                    INVALID_RECURSION,
                    "recursive query \"{name}\" does not have the form non-recursive-term UNION [ALL] recursive-term"
                )
            }
        }
    }

    fn held_rows(&mut self, id: ColumnId, columns: &NamedColumns) -> Result<(Plan, NamedColumns)> {
        let named = self.copies_of(columns)?;
        let columns = named.iter().map(|(_, column)| *column).collect();
        Ok((Plan::new(Node::WorkTable { id, columns }, Vec::new()), named))
    }

    fn write_in_with(&mut self, syntax: &ast::Cte, id: ColumnId, is_outermost: bool) -> Result<State> {
        if !is_outermost || self.depth > 0 || !self.levels.is_empty() {
            bail!(FEATURE_NOT_SUPPORTED, "WITH clause containing a data-modifying statement must be at the top level");
        }
        let (plan, returning) = self.nested(|binder| binder.write(&ast::Statement::Query(syntax.query.clone())))?;
        let has_returning = returning.is_some();
        let (plan, columns) = self.settle(Rows { plan, outputs: returning.unwrap_or_default() })?;
        self.writes.push((plan, (id, columns.iter().map(|(_, column)| *column).collect())));
        Ok(State::Written(id, has_returning.then(|| renamed(columns, &syntax.alias)).transpose()?))
    }

    fn copies_of(&mut self, columns: &NamedColumns) -> Result<NamedColumns> {
        columns
            .iter()
            .map(|(name, column)| Ok((name.clone(), self.new_column(name, self.columns[column.0].ty)?)))
            .collect()
    }

    fn bind_cte(&mut self, definition: &Definition) -> Result<(Plan, NamedColumns)> {
        let syntax = &definition.syntax;
        refuse(&[(syntax.from.is_some(), "FROM after a WITH query")])?;
        let rows = if definition.may_recurse {
            self.ctes.push(Cte { name: identifier(&syntax.alias.name), state: State::Unfinished });
            let rows = self.recursive_query(definition)?;
            self.ctes.pop();
            rows
        } else {
            self.query(&syntax.query)?
        };
        let (plan, columns) = self.settle(rows)?;
        // Each can build on the one before it, without any nesting in the text.
        if plan.height() > MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "statement is more than {MAX_DEPTH} levels deep");
        }
        let named = renamed(columns, &syntax.alias)?;
        if !plan.is_volatile() {
            // All that can show of MATERIALIZED is that no condition is moved in, and none moves through a limit.
            let is_fenced = syntax.materialized == Some(CteAsMaterialized::Materialized);
            return Ok((if is_fenced { plan.then(Node::Limit { offset: None, count: None }) } else { plan }, named));
        }
        if !plan.outer_columns().is_empty() {
            return Err(Error::unsupported("a volatile WITH query that reads an outer query"));
        }
        let shared = self.copies_of(&named)?;
        let ids = |columns: &NamedColumns| columns.iter().map(|(_, column)| *column).collect();
        let node = Node::Combine {
            operation: SetOperation::Shared(definition.id),
            all: true,
            columns: ids(&shared),
            sources: vec![ids(&named)],
        };
        Ok((plan.then(node), shared))
    }

    fn recursive_query(&mut self, definition: &Definition) -> Result<Rows> {
        let query = &definition.syntax.query;
        let is_bare = query.with.is_none()
            && query.order_by.is_none()
            && query.limit_clause.is_none()
            && query.fetch.is_none()
            && query.locks.is_empty();
        let (SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right }, true) =
            (&*query.body, is_bare)
        else {
            return self.query(query);
        };
        let own = self.ctes.len() - 1;
        let first = self.set_expr(left)?;
        let (plan, columns) = self.settle(first)?;
        let first = Rows {
            plan,
            outputs: columns.iter().map(|(name, column)| (name.clone(), self.column_expr(*column))).collect(),
        };
        let types: Vec<_> = first.outputs.iter().map(|(_, expr)| expr.ty).collect();
        let id = self.new_column("work table", minuet_types::Type::VOID)?;
        self.ctes[own].state =
            State::Recursing { id, columns: renamed(columns, &definition.syntax.alias)?, references: 0 };
        let second = self.set_expr(right)?;
        let recurses = matches!(self.ctes[own].state, State::Recursing { references: 1, .. });
        let mut rows =
            self.combine(SetOperation::Union, "UNION", keeps_duplicates(set_quantifier)?, [first, second])?;
        if let (true, Node::Combine { operation, .. }) = (recurses, &mut rows.plan.node) {
            *operation = SetOperation::Recursive(id);
            for (number, (first, (_, overall))) in (1..).zip(types.iter().zip(&rows.outputs)) {
                if *first != overall.ty {
                    let (name, first, overall) = (&self.ctes[own].name, first.format(), overall.ty.format());
                    bail!(
                        DATATYPE_MISMATCH,
                        "recursive query \"{name}\" column {number} has type {first} in non-recursive term but type {overall} overall"
                    );
                }
            }
        }
        Ok(rows)
    }
}
