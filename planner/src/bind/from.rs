//! The FROM clause: joins, subqueries and functions.

mod file;
mod function;

pub(super) use function::is_built_in_source;
use minuet_types::{Error, Result, Type, bail, error};

use super::Binder;
use super::columns::NamedColumns;
use super::scope::{Clause, Scope, Source, find_column};
use crate::limits::MAX_JOINED;
use crate::syntax::ast::{self, Alias, FromItem, FromSource, JoinCondition};
use crate::{Comparison, Expr, JoinKind, Op, Plan};

impl Binder<'_> {
    /// Joins the items to `first`, and brings their names into scope.
    pub(super) fn join_all(&mut self, first: Option<Plan>, items: &[FromItem]) -> Result<Plan> {
        let mut joined = first;
        for item in items {
            let (plan, scope) = self.item(item)?;
            self.scopes.level().scope.add(scope)?;
            check_size(&self.scopes.level().scope)?;
            joined = Some(match joined {
                Some(left) => left.join(JoinKind::Inner, plan, Vec::new()),
                None => plan,
            });
        }
        Ok(joined.unwrap_or_else(Plan::unit))
    }

    fn join(&mut self, (left, left_scope): (Plan, Scope), join: &ast::Join) -> Result<(Plan, Scope)> {
        let ast::Join { kind, is_right, .. } = *join;
        let mut lateral = self.scopes.level().scope.clone();
        lateral.add(left_scope.clone())?;
        let (mut right, right_scope) = self.in_scope(lateral, |binder| binder.item(&join.right))?;
        if (is_right || kind == JoinKind::Full)
            && right.outer_columns().iter().any(|column| left.output.contains(column))
        {
            bail!(INVALID_COLUMN_REFERENCE, "the combining JOIN type must be INNER or LEFT for a LATERAL reference");
        }
        if kind == JoinKind::Left && !is_right && matches!(join.right.source, FromSource::Subquery { .. }) {
            let marker = self.columns.add("is a row", Type::BOOL)?;
            right = right.computing(vec![(marker, Expr::boolean(true))]);
            self.scopes
                .level()
                .paddings
                .push((right_scope.columns.iter().map(|(_, column)| *column).collect(), marker));
        }
        let mut scope = left_scope.clone();
        scope.add(right_scope.clone())?;
        check_size(&scope)?;
        let mut conditions = Vec::new();
        let shared: Vec<String> = match &join.condition {
            JoinCondition::Using { columns, .. } => columns.clone(),
            JoinCondition::Natural => {
                let names = left_scope.columns.iter().map(|(name, _)| name.clone());
                names.filter(|name| right_scope.columns.iter().any(|(other, _)| other == name)).collect()
            }
            JoinCondition::On(condition) => {
                let bind = |binder: &mut Self| {
                    binder.in_clause(Clause::plain("JOIN conditions"), |binder| binder.condition("JOIN/ON", condition))
                };
                conditions = self.in_scope(scope.clone(), bind)?.into_conjuncts();
                Vec::new()
            }
            JoinCondition::Cross => Vec::new(),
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
                Ok::<_, Error>(self.columns.expr(find_column(&scope.columns, name)?.ok_or_else(missing)?))
            };
            let sides = vec![side(&left_scope, "left")?, side(&right_scope, "right")?];
            conditions.push(self.build().compare(sides[0].clone(), Comparison::Equal, sides[1].clone())?);
            let given = [sides[0].ty, sides[1].ty];
            let (mut sides, ty) = self.coercer.unify(sides, "JOIN/USING")?;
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
        let (mut computed, width) = (Vec::new(), shared.len());
        scope.columns.retain(|(name, _)| !shared.contains(name));
        for (position, (name, expr)) in shared.into_iter().zip(merged).enumerate() {
            let column = self.columns.holding(&name, expr, &plan, &mut computed)?;
            scope.columns.insert(position, (name, column));
        }
        if let JoinCondition::Using { alias: Some(alias), .. } = &join.condition {
            let source = derived(alias.clone(), scope.columns[..width].to_vec());
            scope.add(Scope { sources: vec![source], columns: Vec::new() })?;
        }
        Ok((plan.computing(computed), scope))
    }

    pub(super) fn item(&mut self, item: &FromItem) -> Result<(Plan, Scope)> {
        self.nested(|binder| binder.item_by_kind(&item.source, item.alias.as_ref()))
    }

    fn item_by_kind(&mut self, source: &FromSource, alias: Option<&Alias>) -> Result<(Plan, Scope)> {
        let earlier_tables = self.stored_rows.len();
        let (plan, mut source) = match source {
            FromSource::Table(table) => self.relation(table, alias.is_some())?,
            FromSource::Functions { functions, with_ordinality } => {
                let clause = Clause::plain("functions in FROM");
                self.in_clause(clause, |binder| binder.table_functions(functions, *with_ordinality, alias))?
            }
            FromSource::Subquery { .. } if alias.is_none() => {
                return Err(error!(SYNTAX_ERROR, "subquery in FROM must have an alias")
                    .with_hint("For example, FROM (SELECT ...) [AS] foo."));
            }
            FromSource::Subquery { query, is_lateral } => {
                let rows = if *is_lateral {
                    self.query(query)?
                } else {
                    self.in_scope(Scope::default(), |binder| binder.query(query))?
                };
                let (plan, columns) = self.settle(rows)?;
                (plan, derived(String::new(), columns))
            }
            FromSource::Joined(first, joins) => {
                let first = self.item(first)?;
                let (plan, scope) = joins.iter().try_fold(first, |left, join| self.join(left, join))?;
                if alias.is_none() {
                    return Ok((plan, scope));
                }
                (plan, derived(String::new(), scope.columns))
            }
        };
        source.lockable = self.stored_rows[earlier_tables..].to_vec();
        Ok((plan, Scope::of(aliased(source, alias)?)))
    }
}

fn check_size(scope: &Scope) -> Result<()> {
    if scope.sources.len() > MAX_JOINED {
        bail!(STATEMENT_TOO_COMPLEX, "FROM joins more than {MAX_JOINED} relations");
    }
    Ok(())
}

pub(super) fn derived(name: String, columns: NamedColumns) -> Source {
    Source {
        name,
        schema: None,
        columns,
        stored: None,
        lockable: Vec::new(),
        table_oid: None,
        row_type: None,
        may_be_padded: false,
    }
}

fn aliased(source: Source, alias: Option<&Alias>) -> Result<Source> {
    let Some(alias) = alias else { return Ok(source) };
    Ok(Source { name: alias.name.clone(), schema: None, columns: renamed(source.columns, alias)?, ..source })
}

pub(super) fn renamed(mut columns: NamedColumns, alias: &Alias) -> Result<NamedColumns> {
    if alias.columns.len() > columns.len() {
        let (name, available, specified) = (&alias.name, columns.len(), alias.columns.len());
        bail!(
            INVALID_COLUMN_REFERENCE,
            "table \"{name}\" has {available} columns available but {specified} columns specified"
        );
    }
    columns.iter_mut().zip(&alias.columns).for_each(|((name, _), new)| name.clone_from(new));
    Ok(columns)
}
