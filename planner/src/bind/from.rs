//! The FROM clause: joins, subqueries and functions.

mod json_record;

use minuet_types::{Error, Result, Type, bail, error, is_set_returning};
use sqlparser::ast::{self, JoinConstraint, JoinOperator, TableAlias, TableFactor, TableWithJoins};

use self::json_record::json_record_function;
use super::call::{function_name, plain_arguments, resolve};
use super::inquiry::is_inquiry;
use super::scope::{Clause, NamedColumns, Scope, Source, find_column};
use super::{Binder, refuse};
use crate::limits::MAX_JOINED;
use crate::syntax::{identifier, name_parts};
use crate::{ColumnId, Comparison, Expr, JoinKind, Node, Op, Plan};

impl Binder<'_> {
    /// Joins the items to `first`, and brings their names into scope.
    pub(super) fn join_all(&mut self, first: Option<Plan>, items: &[TableWithJoins]) -> Result<Plan> {
        let mut joined = first;
        for item in items {
            let (plan, scope) = self.table_with_joins(item)?;
            self.level().scope.add(scope)?;
            check_size(&self.level().scope)?;
            joined = Some(match joined {
                Some(left) => left.join(JoinKind::Inner, plan, Vec::new()),
                None => plan,
            });
        }
        Ok(joined.unwrap_or_else(Plan::unit))
    }

    fn table_with_joins(&mut self, item: &TableWithJoins) -> Result<(Plan, Scope)> {
        let first = self.nested(|binder| binder.factor(&item.relation))?;
        item.joins.iter().try_fold(first, |left, join| self.join(left, join))
    }

    fn join(&mut self, (left, left_scope): (Plan, Scope), join: &ast::Join) -> Result<(Plan, Scope)> {
        let (kind, is_right, constraint) = kind_of(&join.join_operator)?;
        let mut lateral = self.level().scope.clone();
        lateral.add(left_scope.clone())?;
        let (mut right, right_scope) =
            self.in_scope(lateral, |binder| binder.nested(|binder| binder.factor(&join.relation)))?;
        if (is_right || kind == JoinKind::Full)
            && right.outer_columns().iter().any(|column| left.output.contains(column))
        {
            bail!(INVALID_COLUMN_REFERENCE, "the combining JOIN type must be INNER or LEFT for a LATERAL reference");
        }
        if kind == JoinKind::Left && !is_right && matches!(join.relation, TableFactor::Derived { .. }) {
            let marker = self.new_column("is a row", Type::BOOL)?;
            right = right.computing(vec![(marker, Expr::boolean(true))]);
            self.level().paddings.push((right_scope.columns.iter().map(|(_, column)| *column).collect(), marker));
        }
        let mut scope = left_scope.clone();
        scope.add(right_scope.clone())?;
        check_size(&scope)?;
        let mut conditions = Vec::new();
        let shared: Vec<String> = match constraint {
            JoinConstraint::Using(names) => names.iter().map(|name| name_parts(name).join(".")).collect(),
            JoinConstraint::Natural => {
                let names = left_scope.columns.iter().map(|(name, _)| name.clone());
                names.filter(|name| right_scope.columns.iter().any(|(other, _)| other == name)).collect()
            }
            JoinConstraint::On(condition) => {
                let bind = |binder: &mut Self| {
                    binder.in_clause(Clause::plain("JOIN conditions"), |binder| binder.condition("JOIN/ON", condition))
                };
                conditions = self.in_scope(scope.clone(), bind)?.into_conjuncts();
                Vec::new()
            }
            JoinConstraint::None => Vec::new(),
        };
        let mut merged = Vec::new();
        for name in &shared {
            let side = |scope: &Scope, side: &str| {
                let missing = || {
                    error!(
                        UNDEFINED_COLUMN,
                        "column \"{name}\" specified in USING clause does not exist in {side} table"
                    )
                };
                Ok::<_, Error>(self.column_expr(find_column(&scope.columns, name)?.ok_or_else(missing)?))
            };
            let sides = vec![side(&left_scope, "left")?, side(&right_scope, "right")?];
            conditions.push(self.compare(sides[0].clone(), Comparison::Equal, sides[1].clone())?);
            let given = [sides[0].ty, sides[1].ty];
            let (mut sides, ty) = self.unify(sides, "JOIN/USING")?;
            // Equal values can look different, and in an inner join PostgreSQL shows the side that needs no cast.
            let prefers_right = kind == JoinKind::Inner && given[0] != ty && given[1] == ty;
            merged.push(if kind == JoinKind::Full {
                Expr::new(Op::Coalesce, sides, ty)
            } else {
                sides.remove(usize::from(is_right || prefers_right))
            });
        }
        let plan = if is_right { right.join(kind, left, conditions) } else { left.join(kind, right, conditions) };
        for (position, source) in scope.sources.iter_mut().enumerate() {
            let is_padded_side = (position < left_scope.sources.len()) == is_right;
            source.may_be_padded |= kind == JoinKind::Full || kind == JoinKind::Left && is_padded_side;
        }
        let mut computed = Vec::new();
        scope.columns.retain(|(name, _)| !shared.contains(name));
        for (position, (name, expr)) in shared.into_iter().zip(merged).enumerate() {
            let column = self.column_for(&name, expr, &plan, &mut computed)?;
            scope.columns.insert(position, (name, column));
        }
        Ok((plan.computing(computed), scope))
    }

    fn factor(&mut self, factor: &TableFactor) -> Result<(Plan, Scope)> {
        if let TableFactor::Table {
            name,
            args: Some(ast::TableFunctionArgs { args, .. }),
            alias,
            with_ordinality: false,
            sample: None,
            ..
        }
        | TableFactor::Function { name, args, alias, with_ordinality: false, .. } = factor
            && let Ok(name) = function_name(name)
            && let Some(function) = json_record_function(&name)
        {
            let (plan, source) = self.json_records(&name, function, args, alias.as_ref())?;
            return Ok((plan, Scope::of(source)));
        }
        let (plan, source, alias) = match factor {
            TableFactor::Table {
                name,
                alias,
                args,
                with_hints,
                version,
                with_ordinality,
                partitions,
                json_path,
                sample,
                index_hints,
            } => {
                refuse(&[
                    (sample.is_some(), "TABLESAMPLE"),
                    (!(with_hints.is_empty() && partitions.is_empty() && index_hints.is_empty()), "a table hint"),
                    (version.is_some() || json_path.is_some(), "this form of table reference"),
                ])?;
                let args = args.as_ref().map(|args| plain_arguments(&args.args)).transpose()?;
                let as_of = args.as_deref().map(|args| self.as_of(name, args)).transpose()?.flatten();
                let (plan, source) = match (args, as_of) {
                    (Some(args), None) => {
                        self.table_function(&function_name(name)?, &args, *with_ordinality, alias.as_ref())?
                    }
                    (_, as_of) => self.relation(name, as_of.as_ref())?,
                };
                (plan, source, alias)
            }
            TableFactor::Function { name, args, with_ordinality, alias, .. } => {
                let (plan, source) = self.table_function(
                    &function_name(name)?,
                    &plain_arguments(args)?,
                    *with_ordinality,
                    alias.as_ref(),
                )?;
                (plan, source, alias)
            }
            TableFactor::UNNEST { alias, array_exprs, with_offset: false, with_ordinality, .. } => {
                let (plan, source) = self.table_function(
                    "unnest",
                    &array_exprs.iter().collect::<Vec<_>>(),
                    *with_ordinality,
                    alias.as_ref(),
                )?;
                (plan, source, alias)
            }
            TableFactor::Derived { alias: None, .. } => {
                return Err(error!(SYNTAX_ERROR, "subquery in FROM must have an alias")
                    .with_hint("For example, FROM (SELECT ...) [AS] foo."));
            }
            TableFactor::Derived { lateral, subquery, alias, sample: None } => {
                let rows = if *lateral {
                    self.query(subquery)?
                } else {
                    self.in_scope(Scope::default(), |binder| binder.query(subquery))?
                };
                let (plan, columns) = self.settle(rows)?;
                (plan, derived(String::new(), columns), alias)
            }
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                return self.table_with_joins(table_with_joins);
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let (plan, scope) = self.table_with_joins(table_with_joins)?;
                (plan, derived(String::new(), scope.columns), alias)
            }
            _ => return Err(Error::unsupported(format_args!("the FROM item {factor:.80}"))),
        };
        Ok((plan, Scope::of(aliased(source, alias.as_ref())?)))
    }

    fn table_function(
        &mut self,
        name: &str,
        args: &[&ast::Expr],
        with_ordinality: bool,
        alias: Option<&TableAlias>,
    ) -> Result<(Plan, Source)> {
        if is_inquiry(name) {
            refuse(&[(with_ordinality, "WITH ORDINALITY on a comparison of versions")])?;
            return self.inquiry(name, args);
        }
        let (plan, mut columns) = self.in_clause(Clause::plain("functions in FROM"), |binder| {
            let args = binder.exprs(args.iter().copied())?;
            if !is_set_returning(name) {
                refuse(&[(with_ordinality, "WITH ORDINALITY on a scalar function")])?;
                let value = binder.call(name, args)?;
                let column = binder.new_column(name, value.ty)?;
                return Ok((Plan::unit().computing(vec![(column, value)]), vec![column]));
            }
            let arg_lists =
                if name == "unnest" { args.into_iter().map(|array| vec![array]).collect() } else { vec![args] };
            let calls = arg_lists.into_iter().map(|args| binder.set_call(resolve(name, &args)?, args));
            let calls: Vec<_> = calls.collect::<Result<_>>()?;
            let columns: Vec<ColumnId> = calls.iter().flat_map(|call| call.columns.clone()).collect();
            let ordinality = with_ordinality.then(|| binder.new_column("ordinality", Type::INT8)).transpose()?;
            Ok((Plan::unit().then(Node::Expand { calls, ordinality }), columns))
        })?;
        if let ([only], Some(alias)) = (&columns[..], alias)
            && self.columns[only.0].name == name
        {
            self.columns[only.0].name = identifier(&alias.name);
        }
        if let Node::Expand { ordinality, .. } = &plan.node {
            columns.extend(ordinality);
        }
        if let [only] = columns[..] {
            self.level().lone_values.push(only);
        }
        let columns = columns.into_iter().map(|column| (self.columns[column.0].name.clone(), column)).collect();
        Ok((plan, derived(name.to_owned(), columns)))
    }
}

fn check_size(scope: &Scope) -> Result<()> {
    if scope.sources.len() > MAX_JOINED {
        bail!(STATEMENT_TOO_COMPLEX, "FROM joins more than {MAX_JOINED} relations");
    }
    Ok(())
}

pub(super) fn derived(name: String, columns: NamedColumns) -> Source {
    Source { name, schema: None, columns, stored: None, table_oid: None, may_be_padded: false }
}

pub(super) fn aliased(source: Source, alias: Option<&TableAlias>) -> Result<Source> {
    let Some(alias) = alias else { return Ok(source) };
    Ok(Source { name: identifier(&alias.name), schema: None, columns: renamed(source.columns, alias)?, ..source })
}

pub(super) fn renamed(mut columns: NamedColumns, alias: &TableAlias) -> Result<NamedColumns> {
    refuse(&[(
        alias.at.is_some() || alias.columns.iter().any(|column| column.data_type.is_some()),
        "a column definition list",
    )])?;
    if alias.columns.len() > columns.len() {
        let (name, available, specified) = (identifier(&alias.name), columns.len(), alias.columns.len());
        bail!(
            INVALID_COLUMN_REFERENCE,
            "table \"{name}\" has {available} columns available but {specified} columns specified"
        );
    }
    columns.iter_mut().zip(&alias.columns).for_each(|((name, _), column)| *name = identifier(&column.name));
    Ok(columns)
}

/// A right join is a left one, and says that its sides are to be swapped.
fn kind_of(operator: &JoinOperator) -> Result<(JoinKind, bool, &JoinConstraint)> {
    use JoinOperator::*;
    Ok(match operator {
        CrossJoin(constraint @ JoinConstraint::None) => (JoinKind::Inner, false, constraint),
        Join(JoinConstraint::None)
        | Inner(JoinConstraint::None)
        | Left(JoinConstraint::None)
        | LeftOuter(JoinConstraint::None)
        | Right(JoinConstraint::None)
        | RightOuter(JoinConstraint::None)
        | FullOuter(JoinConstraint::None) => {
            bail!(SYNTAX_ERROR, "JOIN needs ON or USING");
        }
        Join(constraint) | Inner(constraint) => (JoinKind::Inner, false, constraint),
        Left(constraint) | LeftOuter(constraint) => (JoinKind::Left, false, constraint),
        Right(constraint) | RightOuter(constraint) => (JoinKind::Left, true, constraint),
        FullOuter(constraint) => (JoinKind::Full, false, constraint),
        _ => return Err(Error::unsupported("this kind of join")),
    })
}
