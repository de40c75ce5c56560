//! The walk down a plan, which carries each condition as far towards the tables as it can go.

use minuet_types::{Result, Value, interrupt};

use super::Planner;
use crate::{ColumnId, Comparison, Expr, JoinKind, Node, Op, Plan, SetOperation, SubqueryKind};

impl Planner<'_> {
    /// Plans `plan` filtered by `conditions`, all of which are [`is_movable`].
    pub(super) fn push(&mut self, plan: Plan, mut conditions: Vec<Expr>) -> Result<Plan> {
        interrupt::poll()?;
        let Plan { node, mut inputs, .. } = flatten_union(self.decorrelate(plan)?);
        let below = match &node {
            Node::Scan(scan) => return self.plan_scan((**scan).clone(), conditions),
            Node::Join(_) => return self.plan_join(Plan::new(node, inputs), conditions),
            Node::Combine { operation: SetOperation::Reusable(_), .. } => {
                return self.plan_reference(Plan::new(node, inputs), conditions);
            }
            Node::Filter(own) => {
                let own = own.iter().cloned().flat_map(Expr::into_conjuncts);
                let (mut movable, fixed): (Vec<_>, Vec<_>) = own.partition(is_movable);
                movable.append(&mut conditions);
                let input = self.push(inputs.remove(0), movable)?;
                return Ok(self.filter(input, fixed));
            }
            Node::Combine {
                operation: SetOperation::Union | SetOperation::Intersect | SetOperation::Except,
                columns,
                sources,
                ..
            } => {
                let moved: Vec<Expr> = conditions.extract_if(.., |condition| !condition.has_subquery()).collect();
                for (input, source) in inputs.iter_mut().zip(sources) {
                    let renames: Vec<_> = columns
                        .iter()
                        .zip(source)
                        .map(|(column, source)| (*column, self.column_expr(*source)))
                        .collect();
                    *input = self.push(
                        input.take(),
                        moved.iter().map(|condition| substitute(condition.clone(), &renames)).collect(),
                    )?;
                }
                let largest =
                    inputs.iter().zip(sources).max_by(|(left, _), (right, _)| left.rows.total_cmp(&right.rows));
                for (column, source) in columns.iter().zip(largest.map_or(&[][..], |(_, source)| source)) {
                    self.inherit_origin(*column, &self.column_expr(*source));
                }
                let plan = self.estimated(self.without_empty_inputs(node, inputs));
                return Ok(self.filter(plan, conditions));
            }
            Node::Compute(columns) => take_substituted(&mut conditions, columns, &[]),
            Node::Aggregate { groups, calls } if !groups.is_empty() => {
                take_substituted(&mut conditions, groups, &calls.iter().map(|call| call.column).collect::<Vec<_>>())
            }
            Node::Expand { .. } => take_substituted(&mut conditions, &[], &node.defined()),
            Node::Sort(_) => std::mem::take(&mut conditions),
            Node::Limit { offset: None, count: None } => {
                let is_leakproof = |condition: &mut Expr| {
                    let mut bare = condition.clone();
                    // A parameter, or what is computed from constants alone, tells nothing of a row.
                    let mut forget = |part: &mut Expr| {
                        if part.columns().is_empty() {
                            *part = Expr::null(part.ty);
                        }
                        Ok(())
                    };
                    bare.rewrite(&mut forget).is_ok() && bare.cannot_fail()
                };
                let passed = conditions.extract_if(.., is_leakproof).collect();
                let input = self.push(inputs.remove(0), passed)?;
                let plan = self.estimated(input.behind_barrier());
                return Ok(self.filter(plan, conditions));
            }
            Node::DistinctOn(keys) => take_substituted(&mut conditions, &[], &other_than(&inputs[0].output, keys)),
            Node::Window(window) => {
                let blocked = [other_than(&inputs[0].output, &window.partition), node.defined()].concat();
                take_substituted(&mut conditions, &[], &blocked)
            }
            _ => Vec::new(),
        };
        let inputs = inputs.into_iter().map(|input| self.push(input, below.clone())).collect::<Result<_>>()?;
        let plan = self.limit_branches(self.use_index_order(Plan::new(node, inputs))?)?;
        Ok(self.filter(self.estimated(plan), conditions))
    }

    /// Leaves out the partitions that have been pruned from a UNION ALL.
    fn without_empty_inputs(&self, mut node: Node, mut inputs: Vec<Plan>) -> Plan {
        fn is_empty(plan: &Plan) -> bool {
            match &plan.node {
                Node::Values { rows, .. } => rows.is_empty(),
                Node::Compute(_) => is_empty(&plan.inputs[0]),
                _ => false,
            }
        }
        let Node::Combine { operation: SetOperation::Union, all: true, columns, sources } = &mut node else {
            return Plan::new(node, inputs);
        };
        while let Some(at) = inputs.iter().rposition(is_empty).filter(|_| inputs.len() > 1) {
            inputs.remove(at);
            sources.remove(at);
        }
        match &sources[..] {
            [only] => inputs
                .remove(0)
                .computing(columns.iter().zip(only).map(|(own, source)| (*own, self.column_expr(*source))).collect()),
            _ => Plan::new(node, inputs),
        }
    }

    pub(super) fn filter(&self, input: Plan, conditions: Vec<Expr>) -> Plan {
        if conditions.is_empty() { input } else { self.estimated(input.filtered(conditions)) }
    }
}

/// Whether a condition may be tested elsewhere, and more or less often, at no risk and little cost.
pub(super) fn is_movable(condition: &Expr) -> bool {
    let is_costly = |part: &Expr| {
        part.as_subquery()
            .is_some_and(|subquery| !subquery.outer.is_empty() || matches!(subquery.kind, SubqueryKind::Any(_)))
    };
    !condition.is_volatile() && !condition.contains(&is_costly)
}

/// Makes a chain of unions one node, so that the rows of its first input do not pass through all the others.
fn flatten_union(mut plan: Plan) -> Plan {
    let Node::Combine { operation: SetOperation::Union, all, sources, .. } = &mut plan.node else { return plan };
    while let Node::Combine { operation: SetOperation::Union, all: inner_all, columns, sources: inner } =
        &mut plan.inputs[0].node
        && (*inner_all || !*all)
        && *columns == sources[0]
    {
        sources.splice(..1, std::mem::take(inner));
        let inner_inputs = std::mem::take(&mut plan.inputs[0].inputs);
        plan.inputs.splice(..1, inner_inputs);
    }
    plan
}

fn other_than(columns: &[ColumnId], keys: &[Expr]) -> Vec<ColumnId> {
    columns.iter().copied().filter(|column| keys.iter().all(|key| key.as_column() != Some(*column))).collect()
}

/// Removes the conditions that can be put in terms of a node's input, and returns them in those terms.
fn take_substituted(conditions: &mut Vec<Expr>, definitions: &[(ColumnId, Expr)], blocked: &[ColumnId]) -> Vec<Expr> {
    // Copying only flat expressions keeps a stack of views from doubling a condition at each level.
    let is_simple = |expr: &Expr| {
        !expr.is_volatile()
            && !expr.has_subquery()
            && expr.args.iter().filter(|arg| !arg.columns().is_empty()).count() <= 1
    };
    let can_move = |condition: &mut Expr| {
        let used = condition.columns();
        !blocked.iter().any(|column| used.contains(column))
            && definitions.iter().all(|(column, expr)| !used.contains(column) || is_simple(expr))
    };
    conditions.extract_if(.., can_move).map(|condition| substitute(condition, definitions)).collect()
}

pub(super) fn substitute(mut expr: Expr, definitions: &[(ColumnId, Expr)]) -> Expr {
    if let Some((_, definition)) = definitions.iter().find(|(column, _)| expr.op == Op::Column(*column)) {
        return definition.clone();
    }
    expr.args = expr.args.into_iter().map(|arg| substitute(arg, definitions)).collect();
    expr
}

/// Whether a condition cannot be true when all these columns are null.
pub(super) fn rejects_nulls(condition: &Expr, columns: &[ColumnId]) -> bool {
    match &condition.op {
        Op::And => condition.args.iter().any(|term| rejects_nulls(term, columns)),
        Op::Or => condition.args.iter().all(|term| rejects_nulls(term, columns)),
        Op::InArray => becomes_null(&condition.args[0], columns),
        Op::Not if condition.args[0].op == Op::IsNull => becomes_null(&condition.args[0].args[0], columns),
        _ => becomes_null(condition, columns),
    }
}

fn becomes_null(expr: &Expr, columns: &[ColumnId]) -> bool {
    let any_arg = || expr.args.iter().any(|arg| becomes_null(arg, columns));
    match &expr.op {
        Op::Column(column) => columns.contains(column),
        Op::Constant(Value::Null) => true,
        Op::Call(call) => call.function.strict && any_arg(),
        Op::Compare(comparison) => *comparison != Comparison::NotDistinct && any_arg(),
        Op::Cast(_) | Op::Relabel | Op::Collate | Op::Not | Op::InList => becomes_null(&expr.args[0], columns),
        _ => false,
    }
}

/// Makes a left join an inner one if the conditions drop every row that it would pad.
pub(super) fn strengthen_join(plan: &mut Plan, conditions: &[Expr]) {
    if let Node::Join(join) = &mut plan.node
        && join.kind == JoinKind::Left
        && conditions.iter().any(|condition| rejects_nulls(condition, &plan.inputs[1].output))
    {
        join.kind = JoinKind::Inner;
    }
}
