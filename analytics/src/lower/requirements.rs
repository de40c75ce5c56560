//! What an operator asks of its input.

use std::sync::Arc;

use minuet_planner::{ColumnId, Comparison, Expr, Join, JoinKind, Op};

use crate::runtime_filter::RuntimeFilter;

#[derive(Clone, Default)]
pub struct Requirements {
    /// Whether rows should come in the order of their table, as they do from a simple scan in PostgreSQL.
    pub table_order: bool,
    /// Whether the first rows are wanted before the last are read, and perhaps no others.
    pub is_streamed: bool,
    /// Rows whose column is not in the set will be dropped, so the input need not make them.
    pub runtime_filters: Vec<(ColumnId, Arc<RuntimeFilter>)>,
    /// The same for the rows whose column is greater than this.
    pub at_most: Option<(ColumnId, usize)>,
}

impl Requirements {
    pub const TABLE_ORDER: Requirements =
        Requirements { table_order: true, is_streamed: false, runtime_filters: Vec::new(), at_most: None };
    pub const STREAMED: Requirements =
        Requirements { table_order: true, is_streamed: true, runtime_filters: Vec::new(), at_most: None };

    /// For an input of which each `(column, expr)` is made.
    pub fn through<'e>(&self, definitions: impl Iterator<Item = (ColumnId, &'e Expr)>) -> Requirements {
        let renamed = definitions.flat_map(|(column, expr)| {
            self.runtime_filters
                .iter()
                .filter(move |(wanted, _)| *wanted == column)
                .filter_map(|(_, set)| Some((expr.as_column()?, set.clone())))
        });
        Requirements { runtime_filters: renamed.collect(), ..Requirements::default() }
    }

    pub fn below_filter(&self, conditions: &[Expr]) -> Requirements {
        let limit = |condition: &Expr| match (&condition.op, &condition.args[..]) {
            (Op::Compare(Comparison::Equal | Comparison::Less | Comparison::LessOrEqual), [column, limit]) => {
                Some((column.as_column()?, limit.as_constant()?.as_int()?.try_into().ok()?))
            }
            _ => None,
        };
        Requirements { at_most: conditions.iter().find_map(limit), ..self.clone() }
    }

    /// For one input of a join. A set on one side of an equality holds for the other side too.
    pub fn of_join_input(&self, join: &Join, is_left: bool) -> Requirements {
        if join.kind == JoinKind::Full {
            return Requirements::default();
        }
        let pairs = join.keys.iter().map(|(left, right)| if is_left { (right, left) } else { (left, right) });
        let implied = pairs
            .filter(|_| !is_left || join.kind == JoinKind::Inner)
            .filter_map(|(other, own)| Some((other.as_column()?, own)));
        let mut wants = self.through(implied);
        if is_left || join.kind == JoinKind::Inner {
            wants.runtime_filters.extend_from_slice(&self.runtime_filters);
        }
        wants
    }
}
