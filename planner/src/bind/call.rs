//! Calls of scalar, set-returning and aggregate functions.

use std::sync::Arc;

use minuet_types::{Result, SqlState, Type, bail, is_aggregate, is_function, is_set_returning};

use super::builder::{in_parameter_order, is_session_set, operator_function, resolve};
use super::hypothetical::{as_counts, is_hypothetical};
use super::routine::Callee;
use super::scope::Clause;
use super::whole_row::{field, named_row};
use super::{Binder, refuse};
use crate::syntax::ast;
use crate::{AggregateCall, ColumnId, Expr, SetCall, SortKey};

const ORDERED_SET_AGGREGATES: [&str; 3] = ["percentile_cont", "percentile_disc", "mode"];

/// Whether a call of this bare name needs no routine of a user's.
pub(super) fn is_built_in(name: &str) -> bool {
    const FORMS: [&str; 16] = [
        "pg_collation_for",
        "get_current_ts_config",
        "coalesce",
        "greatest",
        "least",
        "nullif",
        "grouping",
        "position",
        "current_timestamp",
        "localtimestamp",
        "localtime",
        "current_date",
        "current_time",
        "current_catalog",
        "current_role",
        "user",
    ];
    is_function(name)
        || FORMS.contains(&name)
        || is_session_set(name)
        || Type::named(name, &[]).is_ok()
        || operator_function(name).is_some()
        || super::from::is_built_in_source(name)
}

/// The arguments of a call that is not of an aggregate or a window function.
pub(super) fn plain_arguments(call: &ast::Call) -> Result<&[ast::Expr]> {
    refuse_modifiers(call).and_then(|()| positional_arguments(call))
}

fn positional_arguments(call: &ast::Call) -> Result<&[ast::Expr]> {
    refuse(&[(!call.named_args.is_empty(), "a named argument"), (call.is_variadic, "VARIADIC in this call")])?;
    Ok(&call.args)
}

pub(super) fn refuse_modifiers(call: &ast::Call) -> Result<()> {
    let modifiers = [
        (call.is_star, "*"),
        (call.distinct, "DISTINCT"),
        (!call.order.is_empty(), "ORDER BY"),
        (!call.within_group.is_empty(), "WITHIN GROUP"),
        (call.filter.is_some(), "FILTER"),
        (call.over.is_some(), "OVER"),
    ];
    if let Some((_, modifier)) = modifiers.iter().find(|(present, _)| *present) {
        bail!(WRONG_OBJECT_TYPE, "{modifier} specified, but {} is not an aggregate function", call.name.last());
    }
    Ok(())
}

impl Binder<'_> {
    pub(super) fn function(&mut self, call: &ast::Call) -> Result<Expr> {
        let given = match self.callee(call) {
            Ok(Callee::User(bound)) => return self.user_call(bound, call),
            Ok(Callee::BuiltIn(given)) => given,
            Err(error) if error.state == SqlState::UNDEFINED_FUNCTION => {
                return self.field_by_call(call).map_or_else(|| self.cast_by_call(call, error), Ok);
            }
            Err(error) => return Err(error),
        };
        self.built_in_call(call, given)
    }

    /// `field(row)` means `(row).field`, if there is no such function.
    fn field_by_call(&mut self, call: &ast::Call) -> Option<Expr> {
        // Any other argument could be what failed, and binding it twice at each level would take exponential time.
        let (Ok([row @ (ast::Expr::Column(_) | ast::Expr::WholeRow(_))]), [name]) =
            (plain_arguments(call), &call.name.parts[..])
        else {
            return None;
        };
        self.expr(row).and_then(|row| field(row, name)).ok()
    }

    /// `given` has the arguments if they are bound already.
    pub(super) fn built_in_call(&mut self, call: &ast::Call, given: Option<Vec<Expr>>) -> Result<Expr> {
        let name = call.name.last();
        if is_hypothetical(call) {
            return self.expr(&as_counts(call)?);
        }
        if let Some(over) = &call.over {
            return self.window_call(name, call, given, over);
        }
        if is_aggregate(name) {
            return self.aggregate(name, call, given);
        }
        refuse_modifiers(call)?;
        let args = match &call.args[..] {
            [fixed @ .., array] if call.is_variadic && call.named_args.is_empty() => {
                let (fixed, array) = (self.exprs(fixed)?, self.expr(array)?);
                return self.build().variadic_call(name, fixed, array);
            }
            _ => given.map_or_else(|| self.built_in_arguments(call), Ok)?,
        };
        if name == "grouping" && !args.is_empty() {
            self.grouping_call(args)
        } else if is_set_returning(name) || is_session_set(name) {
            let calls = self.build().set_calls(name, args)?;
            self.sets_in_select_list(calls)
        } else if matches!(name, "json_populate_record" | "jsonb_populate_record") {
            let row = self.build().call(name, args)?;
            self.within_field_domains(row)
        } else {
            self.build().call(name, args)
        }
    }

    /// In the order of the parameters, also those that are given by name.
    pub(super) fn built_in_arguments(&mut self, call: &ast::Call) -> Result<Vec<Expr>> {
        refuse(&[(call.is_variadic, "VARIADIC in this call")])?;
        let positional = self.exprs(&call.args)?;
        let named = call.named_args.iter().map(|(name, value)| Ok((name.as_str(), self.expr(value)?)));
        in_parameter_order(call.name.last(), positional, named.collect::<Result<_>>()?)
    }

    pub(super) fn set_in_select_list(&mut self, call: SetCall) -> Result<Expr> {
        self.sets_in_select_list(vec![call])
    }

    fn sets_in_select_list(&mut self, calls: Vec<SetCall>) -> Result<Expr> {
        let level = self.scopes.level();
        if !level.clause.sets {
            bail!(FEATURE_NOT_SUPPORTED, "set-returning functions are not allowed in {}", level.clause.name);
        }

        let columns: Vec<ColumnId> = calls.iter().flat_map(|call| call.columns.clone()).collect();
        let mut values = self.columns.outputs(&self.columns.named(&columns));
        self.scopes.level().set_calls.extend(calls);
        if values.len() == 1 { Ok(values.remove(0).1) } else { named_row(values) }
    }

    pub(super) fn aggregate(&mut self, name: &str, syntax: &ast::Call, given: Option<Vec<Expr>>) -> Result<Expr> {
        let mut call = self.in_clause(Clause::plain("an aggregate's arguments"), |binder| {
            binder.aggregate_call(name, syntax, given)
        })?;
        let read = call.args.iter().chain(&call.filter).chain(call.order.iter().map(|key| &key.expr));
        let used: Vec<ColumnId> = read.flat_map(Expr::columns).collect();
        // It belongs to the innermost query whose columns it reads, and is a constant to any query within that one.
        let level = self.scopes.level_providing(&used);
        if !level.clause.aggregates {
            bail!(GROUPING_ERROR, "aggregate functions are not allowed in {}", level.clause.name);
        } else if level.aggregates.iter().any(|inner| used.contains(&inner.column)) {
            bail!(GROUPING_ERROR, "aggregate function calls cannot be nested");
        }
        let fresh = call.column;
        let is_volatile = call.args.iter().any(Expr::is_volatile);
        for known in level.aggregates.iter().filter(|_| !is_volatile) {
            call.column = known.column;
            if call == *known {
                return Ok(Expr::column(call.column, call.function.result));
            }
        }
        level.aggregates.push(AggregateCall { column: fresh, ..call });
        Ok(self.columns.expr(fresh))
    }

    /// An aggregate or a window function, without its OVER clause.
    pub(super) fn aggregate_call(
        &mut self,
        name: &str,
        call: &ast::Call,
        given: Option<Vec<Expr>>,
    ) -> Result<AggregateCall> {
        let arguments = if given.is_some() { &[] } else { positional_arguments(call)? };
        match (ORDERED_SET_AGGREGATES.contains(&name), call.within_group.len()) {
            (true, 1) | (false, 0) => {}
            (true, _) => bail!(WRONG_OBJECT_TYPE, "WITHIN GROUP is required for ordered-set aggregate {name}"),
            (false, _) => {
                bail!(WRONG_OBJECT_TYPE, "{name} is not an ordered-set aggregate, so it cannot have WITHIN GROUP")
            }
        }
        if name == "count" && call.args.is_empty() && !call.is_star {
            bail!(WRONG_OBJECT_TYPE, "count(*) must be used to call a parameterless aggregate function");
        }
        let values = call.within_group.iter().map(|key| &key.expr).chain(arguments);
        let args = [self.exprs(values)?, given.unwrap_or_default()].concat();
        let mut resolved = resolve(name, &args)?;
        let mut args = self.build().arguments(&mut resolved, args)?;
        if call.distinct {
            args = args.into_iter().map(|arg| self.coercer.sortable(arg, "equality")).collect::<Result<_>>()?;
        }
        let order = self.sort_keys(if call.within_group.is_empty() { &call.order } else { &call.within_group })?;
        let filter = call.filter.as_ref().map(|filter| self.condition("FILTER", filter)).transpose()?;
        let column = self.columns.add(name, resolved.result)?;
        Ok(AggregateCall { column, function: Arc::new(resolved), args, distinct: call.distinct, filter, order })
    }

    pub(super) fn sort_keys(&mut self, keys: &[ast::SortKey]) -> Result<Vec<SortKey>> {
        keys.iter().map(|key| self.expr(&key.expr).and_then(|expr| self.sort_key(expr, key))).collect()
    }

    pub(super) fn sort_key(&mut self, expr: Expr, key: &ast::SortKey) -> Result<SortKey> {
        Ok(SortKey {
            expr: self.coercer.sortable(expr, "ordering")?,
            descending: key.descending,
            nulls_first: key.nulls_first,
        })
    }
}
