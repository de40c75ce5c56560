//! GROUP BY.
//!
//! With grouping sets, each row is paired with the number of each set, and grouped by that number and by the keys, of
//! which those outside the set are null. Where the aggregates allow it, the rows are [grouped once](super::rollup) first.

use minuet_catalog::Oid;
use minuet_types::{Result, Type, bail};

use super::Binder;
use super::columns::{Columns, Outputs};
use super::rollup::{Rollup, can_merge};
use super::scope::{Clause, Level};
use crate::syntax::ast::{self, GroupItem};
use crate::{AggregateCall, ColumnId, Expr, JoinKind, Node, Op, Plan};

/// As in PostgreSQL.
const MAX_SETS: usize = 4096;
const MAX_GROUPING_ARGUMENTS: usize = 31;

/// Indexes among the keys.
type Set = Vec<usize>;

pub(super) struct Grouping {
    keys: Vec<Key>,
    sets: Vec<Set>,
}

struct Key {
    expr: Expr,
    /// Its position in the select list, if it is there.
    output: Option<usize>,
}

impl Grouping {
    pub fn reads_any(&self, columns: &[ColumnId]) -> bool {
        self.keys.iter().any(|key| key.expr.reads_any(columns))
    }

    pub fn is_present(&self) -> bool {
        !self.keys.is_empty() || self.sets.len() > 1
    }
}

impl Binder<'_> {
    pub(super) fn group_by(&mut self, group_by: &ast::GroupBy, outputs: &mut Outputs) -> Result<Grouping> {
        let mut grouping = Grouping { keys: Vec::new(), sets: vec![Set::new()] };
        for item in &group_by.items {
            let choices = self.grouping_sets(item, outputs, &mut grouping.keys)?;
            grouping.sets = product(&grouping.sets, &choices)?;
        }
        if group_by.distinct {
            grouping.sets = distinct_sets(grouping.sets);
        }
        tell_twins_apart(&mut grouping.keys, outputs);
        if grouping.keys.is_empty() && !group_by.items.is_empty() {
            self.scopes.level().is_grouped = true;
        }
        Ok(grouping)
    }

    fn grouping_sets(&mut self, item: &GroupItem, outputs: &mut Outputs, keys: &mut Vec<Key>) -> Result<Vec<Set>> {
        let mut bind = |lists: &[Vec<ast::Expr>]| -> Result<Vec<Set>> {
            lists.iter().map(|list| list.iter().map(|key| self.group_key(key, outputs, keys)).collect()).collect()
        };
        match item {
            GroupItem::Sets(items) => {
                let sets = items.iter().map(|item| self.grouping_sets(item, outputs, keys));
                Ok(sets.collect::<Result<Vec<_>>>()?.concat())
            }
            GroupItem::Rollup(lists) => {
                bind(lists).map(|parts| (0..=parts.len()).rev().map(|count| parts[..count].concat()).collect())
            }
            GroupItem::Cube(lists) => {
                bind(lists)?.into_iter().try_fold(vec![Set::new()], |sets, part| product(&sets, &[part, Set::new()]))
            }
            GroupItem::Keys(keys) => bind(std::slice::from_ref(keys)),
        }
    }

    fn group_key(&mut self, item: &ast::Expr, outputs: &mut Outputs, keys: &mut Vec<Key>) -> Result<usize> {
        let position = self.list_position("GROUP BY", item, outputs)?;
        let key = match position {
            Some(position) => self.typed_output(position, outputs)?,
            None => self.in_clause(Clause::plain("GROUP BY"), |binder| binder.expr(item))?,
        };
        let level = self.scopes.level();
        let calls =
            level.aggregates.iter().chain(level.windows.iter().flat_map(|window| &window.calls).map(|(call, _)| call));
        let later: Vec<ColumnId> =
            calls.map(|call| call.column).chain(level.groupings.iter().map(|(column, _)| *column)).collect();
        if key.reads_any(&later) {
            bail!(GROUPING_ERROR, "aggregate functions are not allowed in GROUP BY");
        }

        let expr = self.coercer.sortable(key, "equality")?;
        let output = position.or_else(|| outputs.iter().position(|(_, output)| *output == expr));
        let is_same = |known: &Key| known.output == output && (output.is_some() || known.expr == expr);
        Ok(keys.iter().position(is_same).unwrap_or_else(|| {
            keys.push(Key { expr, output });
            keys.len() - 1
        }))
    }

    /// `GROUPING(…)`: a bit for each argument that the row's set leaves out.
    pub(super) fn grouping_call(&mut self, args: Vec<Expr>) -> Result<Expr> {
        let clause = self.scopes.level().clause;
        if !clause.aggregates {
            bail!(GROUPING_ERROR, "grouping operations are not allowed in {}", clause.name);
        }
        if args.len() > MAX_GROUPING_ARGUMENTS {
            bail!(TOO_MANY_ARGUMENTS, "GROUPING must have fewer than 32 arguments");
        }
        let column = self.columns.add("grouping", Type::INT4)?;
        self.scopes.level().is_grouped = true;
        self.scopes.level().groupings.push((column, args));
        Ok(self.columns.expr(column))
    }
}

/// Plans one query's aggregation, once all its clauses are bound.
pub(super) struct Aggregation<'b> {
    pub level: &'b mut Level,
    pub columns: &'b mut Columns,
    /// Gets each table whose columns are read outside aggregates because its primary key is grouped.
    pub grouped_by_key: &'b mut Vec<Oid>,
}

impl Aggregation<'_> {
    /// Adds the aggregation, and makes `readers` read its columns.
    pub fn apply(&mut self, input: Plan, grouping: Grouping, mut readers: Vec<&mut Expr>) -> Result<Plan> {
        let (keys, sets): (Vec<_>, _) = (grouping.keys.into_iter().map(|key| key.expr).collect(), grouping.sets);
        let mut groups: Vec<(ColumnId, Expr)> = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            let is_always = sets.iter().all(|set| set.contains(&index));
            let column = if is_always {
                self.columns.holding("group", key.clone(), &input, &mut Vec::new())?
            } else {
                self.columns.add("group", key.ty)?
            };
            groups.push((column, key.clone()));
        }
        readers.iter_mut().for_each(|reader| use_groups(reader, &groups));
        for column in readers.iter().flat_map(|reader| reader.columns()).filter(|column| input.output.contains(column))
        {
            self.require_grouped(column, &mut groups)?;
        }
        let mut calls = std::mem::take(&mut self.level.aggregates);
        let number = Expr::column(self.columns.add("grouping set", Type::INT4)?, Type::INT4);
        let mut bits = Vec::new();
        for (column, args) in std::mem::take(&mut self.level.groupings) {
            let Some(indexes) = args.iter().map(|arg| keys.iter().position(|key| key == arg)).collect::<Option<Set>>()
            else {
                bail!(
                    GROUPING_ERROR,
                    "arguments to GROUPING must be grouping expressions of the associated query level"
                );
            };
            let masks = sets
                .iter()
                .map(|set| indexes.iter().fold(0, |mask, index| mask << 1 | i32::from(!set.contains(index))));
            let masks =
                Expr::new(Op::Array, masks.map(|mask| Expr::constant(mask, Type::INT4)).collect(), Type::INT4.array());
            let set = if sets.len() == 1 { Expr::constant(1, Type::INT4) } else { number.clone() };
            bits.push((column, Expr::new(Op::Subscript, vec![masks, set], Type::INT4)));
        }
        let mut input = input;
        if sets.len() > 1 && !groups.is_empty() && calls.iter().all(can_merge) {
            let results;
            (input, results) = Rollup::split(self.columns, input, &mut groups, &mut calls)?;
            bits.extend(results);
        }
        if sets.len() > 1 {
            input = self.repeated_by_set(input, &sets, &number, &mut groups, &mut calls)?;
        }
        Ok(input.then(Node::Aggregate { groups, calls }).computing(bits))
    }

    fn repeated_by_set(
        &mut self,
        input: Plan,
        sets: &[Set],
        number: &Expr,
        groups: &mut Vec<(ColumnId, Expr)>,
        calls: &mut [AggregateCall],
    ) -> Result<Plan> {
        let numbers = |test: &dyn Fn(&Set) -> bool| -> Vec<Expr> {
            (1..).zip(sets).filter(|(_, set)| test(set)).map(|(number, _)| Expr::constant(number, Type::INT4)).collect()
        };
        let is_among = |numbers: Vec<Expr>| Expr::new(Op::InList, [vec![number.clone()], numbers].concat(), Type::BOOL);
        for (index, (_, key)) in groups.iter_mut().enumerate() {
            let users = numbers(&|set| set.contains(&index));
            if (1..sets.len()).contains(&users.len()) {
                *key = Expr::new(Op::Case, vec![is_among(users), key.clone(), Expr::null(key.ty)], key.ty);
            }
        }
        let columns: Vec<ColumnId> = number.as_column().into_iter().collect();
        groups.push((columns[0], number.clone()));
        let rows = numbers(&|_| true).into_iter().map(|number| vec![number]).collect();
        let (all_sets, totals) =
            (Plan::new(Node::Values { columns, rows }, Vec::new()), numbers(&|set| set.is_empty()));
        if totals.is_empty() {
            return Ok(input.join(JoinKind::Inner, all_sets, Vec::new()));
        }
        // A grand total has a row even when there is no input, so it gets a padded one that no aggregate counts.
        let marker = self.columns.add("is a row", Type::BOOL)?;
        let is_row = self.columns.expr(marker).null_test().negated();
        for call in calls {
            call.filter = Some(Expr::all([is_row.clone()].into_iter().chain(call.filter.take()).collect()));
        }
        let padded = all_sets.join(JoinKind::Left, input.computing(vec![(marker, Expr::boolean(true))]), Vec::new());
        Ok(padded.filtered(vec![Expr::any(vec![is_row, is_among(totals)])]))
    }

    /// A column that is no key is allowed if its table's primary key is, and then becomes one.
    fn require_grouped(&mut self, column: ColumnId, groups: &mut Vec<(ColumnId, Expr)>) -> Result<()> {
        let is_group = |column: ColumnId| groups.iter().any(|(group, _)| *group == column);
        if is_group(column) {
            return Ok(());
        }
        let sources = &self.level.scope.sources;
        let source = sources.iter().find(|source| source.columns.iter().any(|(_, id)| *id == column));
        let by_key = source.and_then(|source| source.stored.as_ref()).filter(|stored| {
            stored
                .table
                .primary_key()
                .is_some_and(|key| key.columns().all(|position| is_group(stored.columns[position])))
        });
        let Some(table) = by_key.map(|stored| stored.table.oid) else {
            let table = source.map_or(String::new(), |source| format!("{}.", source.name));
            let name = &self.columns[column].name;
            bail!(
                GROUPING_ERROR,
                "column \"{table}{name}\" must appear in the GROUP BY clause or be used in an aggregate function"
            );
        };
        self.grouped_by_key.push(table);
        groups.push((column, self.columns.expr(column)));
        Ok(())
    }
}

/// Two equal outputs that are both named as keys are two keys, and a grouping set can hold one without the other. Keys
/// are matched by their expressions, so each later twin is wrapped in a cast that changes nothing.
fn tell_twins_apart(keys: &mut [Key], outputs: &mut Outputs) {
    let mut listed: Vec<(usize, &mut Expr)> =
        keys.iter_mut().filter_map(|key| Some((key.output?, &mut key.expr))).collect();
    listed.sort_by_key(|(position, _)| *position);
    for index in 1..listed.len() {
        let (earlier, [(position, expr), ..]) = listed.split_at_mut(index) else { break };
        while earlier.iter().any(|(_, other)| other == expr) {
            **expr = Expr::new(Op::Relabel, vec![expr.clone()], expr.ty);
            outputs[*position].1 = expr.clone();
        }
    }
}

fn distinct_sets(mut sets: Vec<Set>) -> Vec<Set> {
    for set in &mut sets {
        set.sort_unstable();
        set.dedup();
    }
    sets.sort_unstable();
    sets.dedup();
    sets
}

fn use_groups(expr: &mut Expr, groups: &[(ColumnId, Expr)]) {
    match groups.iter().find(|(_, group)| group == expr) {
        Some((column, _)) => *expr = Expr::column(*column, expr.ty),
        None => expr.args.iter_mut().for_each(|arg| use_groups(arg, groups)),
    }
}

fn product(left: &[Set], right: &[Set]) -> Result<Vec<Set>> {
    if left.len() * right.len() > MAX_SETS {
        bail!(STATEMENT_TOO_COMPLEX, "too many grouping sets present (maximum {MAX_SETS})");
    }
    Ok(left.iter().flat_map(|left| right.iter().map(move |right| [&left[..], right].concat())).collect())
}
