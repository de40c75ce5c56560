//! One SELECT: its list, order and locks.

use minuet_types::{Error, Result, Type, bail, error};

use super::columns::{Columns, Outputs};
use super::grouping::Aggregation;
use super::naming::{column_name, is_named_by_user_type};
use super::scope::{Clause, Scope, find_column};
use super::{Binder, BoundQuery};
use crate::syntax::ast::{self, Distinct, SelectItem};
use crate::{ColumnId, Expr, Node, Op, Plan, SetCall, SortKey};

impl Binder<'_> {
    pub(super) fn select(
        &mut self,
        select: &ast::Select,
        order: &[ast::SortKey],
        locks: &[ast::Lock],
    ) -> Result<BoundQuery> {
        if select.into.is_some() {
            bail!(SYNTAX_ERROR, "SELECT ... INTO is not allowed here");
        }
        self.in_level(Scope::default(), Clause::SELECT, |binder| binder.select_in_level(select, order, locks))
    }

    fn select_in_level(
        &mut self,
        select: &ast::Select,
        order: &[ast::SortKey],
        locks: &[ast::Lock],
    ) -> Result<BoundQuery> {
        let from = Clause::plain("FROM clause of their own query level");
        let plan = self.in_clause(from, |binder| binder.join_all(None, &select.from))?;
        let mut plan = self.filter(plan, select.condition.as_ref())?;
        self.scopes.level().named_windows.declare(&select.windows)?;
        let mut outputs = self.select_list(&select.items)?;
        let having = Clause { aggregates: true, ..Clause::plain("HAVING") };
        let having =
            select.having.as_ref().map(|expr| self.in_clause(having, |binder| binder.condition("HAVING", expr)));
        let having = having.transpose()?;
        let groups = self.group_by(&select.group_by, &mut outputs)?;
        let mut order = self.order_by(order, &mut outputs)?;
        let mut distinct = self.distinct_keys(select.distinct.as_ref(), &mut outputs, &order)?;

        let level = self.scopes.level();
        let mut later: Vec<Node> = having.map(|having| Node::Filter(vec![having])).into_iter().collect();
        let is_grouped = groups.is_present() || level.is_grouped || !level.aggregates.is_empty() || !later.is_empty();
        later.extend(level.windows.drain(..).map(Node::Window));
        if !locks.is_empty() && (is_grouped || distinct.is_some() || !later.is_empty()) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "FOR UPDATE is not allowed with DISTINCT, GROUP BY, aggregate or window functions"
            );
        }
        // The sets that are grouped by are made first, with those in their arguments.

        let mut grouped: Vec<SetCall> = Vec::new();
        for at in (0..level.set_calls.len()).rev() {
            let own = &level.set_calls[at].columns;
            if groups.reads_any(own) || grouped.iter().flat_map(|call| &call.args).any(|arg| arg.reads_any(own)) {
                grouped.insert(0, level.set_calls.remove(at));
            }
        }
        plan = expansions(grouped).fold(plan, Plan::then);
        later.extend(expansions(std::mem::take(&mut level.set_calls)));
        let (width, is_sorted) = (outputs.len(), !order.is_empty());
        if is_grouped {
            let keys = order.iter_mut().map(|key| &mut key.expr).chain(distinct.iter_mut().flatten());
            let readers = outputs.iter_mut().map(|(_, expr)| expr).chain(keys);
            let mut aggregation =
                Aggregation { level, columns: &mut self.columns, grouped_by_key: &mut self.grouped_by_key };
            plan =
                aggregation.apply(plan, groups, readers.chain(later.iter_mut().flat_map(Node::exprs_mut)).collect())?;
        }
        plan = later.into_iter().fold(plan, Plan::then);
        // As in PostgreSQL, an output such as `nextval(…)` is computed in the order of the result, unless it is a key.
        let mut keys: Vec<&mut Expr> =
            order.iter_mut().map(|key| &mut key.expr).chain(distinct.iter_mut().flatten()).collect();
        let is_postponed = |expr: &&mut Expr| is_sorted && expr.is_volatile() && keys.iter().all(|key| key != expr);
        let (postponed, listed): (Vec<_>, Vec<_>) = outputs.iter_mut().map(|(_, expr)| expr).partition(is_postponed);
        let count = listed.len();
        keys.splice(..0, listed);
        plan = project(&mut self.columns, plan, keys, count)?;
        let mut last = [(!order.is_empty()).then_some(Node::Sort(order)), distinct.map(Node::DistinctOn)];
        // Only DISTINCT ON needs the order to choose its rows.
        if !matches!(select.distinct, Some(Distinct::On(_))) {
            last.reverse();
        }
        plan = last.into_iter().flatten().fold(plan, Plan::then);
        plan = project(&mut self.columns, plan, postponed, width)?;
        Ok(BoundQuery { plan: locks.iter().try_fold(plan, |plan, lock| self.locked(plan, lock))?, outputs })
    }

    pub(super) fn filter(&mut self, plan: Plan, condition: Option<&ast::Expr>) -> Result<Plan> {
        let Some(condition) = condition else { return Ok(plan) };
        let condition = self.in_clause(Clause::plain("WHERE"), |binder| binder.condition("WHERE", condition))?;
        Ok(plan.filtered(condition.into_conjuncts()))
    }

    pub(super) fn select_list(&mut self, items: &[SelectItem]) -> Result<Outputs> {
        let mut outputs = Vec::new();
        for item in items {
            match item {
                SelectItem::Expr(expr, alias, end) => match self.expansion(expr)? {
                    Some(fields) => outputs.extend(fields),
                    None => {
                        let name = alias.clone().unwrap_or_else(|| column_name(expr));
                        if let Some(recorder) =
                            self.recorder.as_mut().filter(|_| alias.is_none() && is_named_by_user_type(expr))
                        {
                            recorder.alias(*end, &name);
                        }
                        outputs.push((name, self.expr(expr)?));
                    }
                },
                SelectItem::Star if self.scopes.level().scope.sources.is_empty() => {
                    bail!(SYNTAX_ERROR, "SELECT * with no tables specified is not valid");
                }
                SelectItem::Star => outputs.extend(self.columns.outputs(&self.scopes.level().scope.columns)),
            }
        }
        Ok(outputs)
    }

    /// An item of ORDER BY, GROUP BY or DISTINCT ON: a position in the list, an output's name, or an expression.
    pub(super) fn list_reference(&mut self, clause: &str, expr: &ast::Expr, outputs: &mut Outputs) -> Result<Expr> {
        let Some(position) = self.list_position(clause, expr, outputs)? else { return self.expr(expr) };
        self.typed_output(position, outputs)
    }

    pub(super) fn typed_output(&mut self, position: usize, outputs: &mut Outputs) -> Result<Expr> {
        let output = &mut outputs[position].1;
        *output = self.coercer.typed(output.take())?;
        Ok(output.clone())
    }

    /// The output that such an item names, if it is a position or a name.
    pub(super) fn list_position(&mut self, clause: &str, expr: &ast::Expr, outputs: &Outputs) -> Result<Option<usize>> {
        Ok(match expr {
            ast::Expr::Parameter(..) if self.coercer.parameters.are_lifted_literals() => {
                return Err(Error::internal("a position was lifted"));
            }
            ast::Expr::Literal(ast::Literal::Boolean(_), _) => None,
            ast::Expr::Literal(ast::Literal::Number(digits), _) if !digits.contains(['.', 'e', 'E']) => {
                let position = digits.parse().ok().filter(|position| (1..=outputs.len()).contains(position));
                let missing = || error!(INVALID_COLUMN_REFERENCE, "{clause} position {digits} is not in select list");
                Some(position.ok_or_else(missing)? - 1)
            }
            ast::Expr::Literal(..) => bail!(SYNTAX_ERROR, "non-integer constant in {clause}"),
            ast::Expr::Column(path) if let [name] = &path.parts[..] => {
                let is_input = clause == "GROUP BY" && find_column(&self.scopes.level().scope.columns, name)?.is_some();
                let first = outputs.iter().position(|(output, _)| output == name).filter(|_| !is_input);
                if first.is_some_and(|first| {
                    outputs.iter().any(|(output, expr)| output == name && *expr != outputs[first].1)
                }) {
                    bail!(AMBIGUOUS_COLUMN, "{clause} \"{name}\" is ambiguous");
                }
                first
            }
            _ => None,
        })
    }

    pub(super) fn order_by(&mut self, keys: &[ast::SortKey], outputs: &mut Outputs) -> Result<Vec<SortKey>> {
        keys.iter()
            .map(|key| self.list_reference("ORDER BY", &key.expr, outputs).and_then(|expr| self.sort_key(expr, key)))
            .collect()
    }

    fn distinct_keys(
        &mut self,
        distinct: Option<&Distinct>,
        outputs: &mut Outputs,
        order: &[SortKey],
    ) -> Result<Option<Vec<Expr>>> {
        let mut keys = Vec::new();
        match distinct {
            None => return Ok(None),
            Some(Distinct::Rows) => {
                for (_, output) in outputs {
                    *output = self.coercer.sortable(output.take(), "equality")?;
                    keys.push(output.clone());
                }
                if order.iter().any(|key| !keys.contains(&key.expr)) {
                    bail!(
                        INVALID_COLUMN_REFERENCE,
                        "for SELECT DISTINCT, ORDER BY expressions must appear in select list"
                    );
                }
            }
            Some(Distinct::On(items)) => {
                for item in items {
                    let key = self.list_reference("DISTINCT ON", item, outputs)?;
                    keys.push(self.coercer.sortable(key, "equality")?);
                }
                let leading: Vec<&Expr> =
                    order.iter().map(|key| &key.expr).take_while(|expr| keys.contains(expr)).collect();
                if leading.len() < order.len() && !keys.iter().all(|key| leading.contains(&key)) {
                    bail!(
                        INVALID_COLUMN_REFERENCE,
                        "SELECT DISTINCT ON expressions must match initial ORDER BY expressions"
                    );
                }
            }
        }
        Ok(Some(keys))
    }
}

/// A set-returning function runs for each row of those in its arguments, and beside those that are nested as deeply.
fn expansions(calls: Vec<SetCall>) -> impl Iterator<Item = Node> {
    let mut layers: Vec<Vec<SetCall>> = Vec::new();
    for call in calls {
        let is_read =
            |layer: &Vec<SetCall>| layer.iter().any(|inner| call.args.iter().any(|arg| arg.reads_any(&inner.columns)));
        let depth = layers.iter().rposition(is_read).map_or(0, |inner| inner + 1);
        layers.resize_with(layers.len().max(depth + 1), Vec::new);
        layers[depth].push(call);
    }
    layers.into_iter().map(|calls| Node::Expand { calls, ordinality: None })
}

/// Computes each expression once, and puts its column in its place. The first `listed` are the select list, where
/// two calls of `random()` differ; the keys after them repeat what it holds.
fn project(plan_columns: &mut Columns, input: Plan, exprs: Vec<&mut Expr>, listed: usize) -> Result<Plan> {
    let mut computed: Vec<(ColumnId, Expr)> = Vec::new();
    let is_untyped = |expr: &Expr| expr.ty == Type::UNKNOWN && matches!(expr.op, Op::Constant(_) | Op::Parameter(_));
    for (position, expr) in exprs.into_iter().enumerate().filter(|(_, expr)| !is_untyped(expr)) {
        let known = computed.iter().find(|(_, known)| known == expr && (position >= listed || !expr.is_volatile()));
        let column = match known {
            Some((column, _)) => *column,
            None => plan_columns.holding("?column?", expr.clone(), &input, &mut computed)?,
        };
        *expr = plan_columns.expr(column);
    }
    Ok(input.computing(computed))
}

impl Binder<'_> {
    fn locked(&mut self, mut plan: Plan, lock: &ast::Lock) -> Result<Plan> {
        let sources = match &lock.tables[..] {
            [] => self.scopes.level().scope.sources.clone(),
            names => names.iter().map(|name| self.scopes.source(&name.parts).cloned()).collect::<Result<_>>()?,
        };
        let mut rows = Vec::new();
        for stored in sources.iter().flat_map(|source| &source.lockable) {
            if !plan.output.contains(&stored.row_key) {
                return Err(Error::unsupported("FOR UPDATE through a grouping or a set operation"));
            }
            if self.reads_rows {
                self.permissions.permit_lock(stored)?;
            }
            plan = plan.filtered(self.lockable_rows(stored)?);
            rows.push((stored.version.writable()?, stored.row_key));
        }
        if rows.is_empty() {
            return Ok(plan);
        }
        Ok(plan.then(Node::Lock { rows, strength: lock.strength, wait: lock.wait }))
    }
}
