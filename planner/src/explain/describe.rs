//! A plan's nodes and expressions, in words.

use minuet_storage::Direction;
use minuet_types::{Env, Value, quote_literal, to_text};

use crate::{Action, AggregateCall, Expr, JoinMethod, Node, Op, Query, Scan, SetOperation, SortKey, SubqueryKind};

pub(super) struct Printer<'a> {
    pub query: &'a Query,
    pub env: &'a Env,
}

impl Printer<'_> {
    pub fn node(&self, node: &Node) -> String {
        match node {
            Node::Scan(scan) => self.scan(scan),
            Node::System { view, .. } => format!("Read {}.{}", view.schema, view.name),
            Node::TableFunction { .. } => "Compare versions".to_owned(),
            Node::Files { table, .. } => format!("Read files {}", quote_literal(&table.path)),
            Node::AutomaticIndex { keys, .. } => format!("Automatic index on {}", self.equalities(keys).join(" AND ")),
            Node::Values { .. } => "Values".to_owned(),
            Node::Filter(conditions) => format!("Filter {}", self.list(conditions, " AND ")),
            Node::Compute(columns) => format!("Compute {}", self.list(columns.iter().map(|(_, expr)| expr), ", ")),
            Node::Expand { calls, .. } => {
                format!("Expand {}", calls.iter().map(|call| call.function.name()).collect::<Vec<_>>().join(", "))
            }
            Node::Join(join) => {
                let method = match join.method {
                    JoinMethod::Nested => "nested",
                    JoinMethod::HashLeft => "hashing the first",
                    JoinMethod::HashRight => "hashing the second",
                };
                let mut conditions = self.equalities(&join.keys);
                conditions.extend(join.filter.iter().map(|condition| self.expr(condition)));
                format!("{} join, {method}{}", join.kind.name(), prefixed(", on ", conditions.join(" AND ")))
            }
            Node::Aggregate { groups, calls } => {
                let groups = self.list(groups.iter().map(|(_, expr)| expr), ", ");
                format!("Aggregate{}{}", prefixed(" ", self.calls(calls.iter())), prefixed(" by ", groups))
            }
            Node::Window(window) => format!("Window {}", self.calls(window.calls.iter().map(|(call, _)| call))),
            Node::Sort(keys) => {
                let key = |key: &SortKey| self.expr(&key.expr) + if key.descending { " DESC" } else { "" };
                format!("Sort by {}", keys.iter().map(key).collect::<Vec<_>>().join(", "))
            }
            Node::Limit { offset, count } => {
                format!("Limit{}{}", prefixed(" ", self.list(count, "")), prefixed(" after ", self.list(offset, "")))
            }
            Node::DistinctOn(keys) => format!("Distinct on {}", self.list(keys, ", ")),
            Node::Combine { operation: SetOperation::Recursive(_), .. } => "Recursive union".to_owned(),
            Node::Combine { operation: SetOperation::Shared(_) | SetOperation::Reusable(_), .. } => {
                "Run once".to_owned()
            }
            Node::Combine { operation, all, .. } => format!("{operation:?}{}", if *all { " all" } else { "" }),
            Node::WorkTable { .. } => "Held rows".to_owned(),
            Node::AfterWrites(_) => "In turn".to_owned(),
            Node::Lock { .. } => "Lock rows".to_owned(),
            Node::Modify(modify) => {
                let verb = match modify.action {
                    Action::Insert { .. } => "Insert into",
                    Action::Update { .. } => "Update",
                    Action::Delete { .. } => "Delete from",
                    Action::Merge { .. } => "Merge into",
                };
                format!("{verb} {}", modify.target.table.name)
            }
        }
    }

    fn equalities(&self, keys: &[(Expr, Expr)]) -> Vec<String> {
        keys.iter().map(|(left, right)| format!("{} = {}", self.expr(left), self.expr(right))).collect()
    }

    fn scan(&self, scan: &Scan) -> String {
        let way = match &scan.access.index {
            Some(index) if !index.is_ordered() => format!("Search {} by {}", scan.table.name, index.name),
            Some(index) if scan.access.is_point() => format!("Look up {} by {}", scan.table.name, index.name),
            Some(index) => format!("Read {} by {}", scan.table.name, index.name),
            None => format!("Scan {}", scan.table.name),
        };
        let direction = if scan.access.direction == Direction::Backward { " backward" } else { "" };
        format!("{way}{direction}{}", prefixed(" where ", self.list(&scan.filter, " AND ")))
    }

    fn calls<'c>(&self, calls: impl Iterator<Item = &'c AggregateCall>) -> String {
        calls
            .map(|call| format!("{}({})", call.function.function.name, self.list(&call.args, ", ")))
            .collect::<Vec<_>>()
            .join(", ")
    }

    fn list<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>, separator: &str) -> String {
        exprs.into_iter().map(|expr| self.expr(expr)).collect::<Vec<_>>().join(separator)
    }

    pub fn expr(&self, expr: &Expr) -> String {
        let args = &expr.args[..];
        let call = |name: &str| format!("{name}({})", self.list(args, ", "));
        let infix = |symbol: &str| format!("({})", self.list(args, &format!(" {symbol} ")));
        match &expr.op {
            Op::Column(column) => self.query.columns[column.0].name.clone(),
            Op::Constant(Value::Null) => "NULL".to_owned(),
            Op::Constant(value) if expr.ty.category() == 'N' => to_text(value, expr.ty, self.env),
            Op::Constant(value) => quote_literal(&to_text(value, expr.ty, self.env)).to_string(),
            Op::Parameter(index) => format!("${}", index + 1),
            Op::Call(resolved) if args.len() == 2 && !resolved.function.name.starts_with(char::is_alphabetic) => {
                infix(resolved.function.name)
            }
            Op::Call(resolved) => call(resolved.function.name),
            Op::Compare(comparison) => infix(comparison.symbol()),
            Op::And => infix("AND"),
            Op::Or => infix("OR"),
            Op::Not => format!("NOT {}", self.expr(&args[0])),
            Op::IsNull => format!("({} IS NULL)", self.expr(&args[0])),
            Op::Relabel | Op::Collate => self.expr(&args[0]),
            Op::Cast(_) => format!("{}::{}", self.expr(&args[0]), expr.ty),
            Op::InList => format!("({} IN ({}))", self.expr(&args[0]), self.list(&args[1..], ", ")),
            Op::Routine(called) => call(&called.routine.name),
            Op::NextValue(sequence, _) => format!("nextval({})", sequence.name),
            Op::Subquery(subquery) if matches!(subquery.kind, SubqueryKind::Any(_)) => {
                call(&format!("any of subquery {} ", subquery.id.0))
            }
            Op::Subquery(subquery) => format!("subquery {}", subquery.id.0),
            Op::InArray => format!("({} = ANY ({}))", self.expr(&args[0]), self.expr(&args[1])),
            Op::Let(_) => call("let"),
            Op::AnyElement(_) => call("any"),
            other => call(&format!("{other:?}").to_lowercase()),
        }
    }
}

fn prefixed(prefix: &str, text: String) -> String {
    if text.is_empty() { text } else { format!("{prefix}{text}") }
}
