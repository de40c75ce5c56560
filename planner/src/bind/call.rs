//! Calls of scalar, set-returning and aggregate functions.

use std::sync::Arc;

use minuet_types::{Body, Coercion, Error, Resolved, Result, Type, bail, error, is_aggregate, resolve_function};
use sqlparser::ast::{
    self, DuplicateTreatment, FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArguments,
};

use super::operator::after_keyword;
use super::scope::Clause;
use super::whole_row::named_row;
use super::{Binder, refuse};
use crate::syntax::{identifier, name_parts};
use crate::{AggregateCall, ColumnId, Comparison, Expr, Op, SetCall, SortKey};

const ORDERED_SET_AGGREGATES: [&str; 3] = ["percentile_cont", "percentile_disc", "mode"];

/// What stands between a call's parentheses.
#[derive(Default)]
pub(super) struct Arguments<'q> {
    values: Vec<&'q ast::Expr>,
    is_star: bool,
    distinct: bool,
    order: &'q [ast::OrderByExpr],
}

impl<'q> Arguments<'q> {
    fn of(function: &'q ast::Function) -> Result<Arguments<'q>> {
        let FunctionArguments::List(list) = &function.args else { return Ok(Arguments::default()) };
        let is_star = matches!(list.args[..], [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)]);
        let order = match &list.clauses[..] {
            [] => &[][..],
            [FunctionArgumentClause::OrderBy(order)] => order,
            [clause, ..] => return Err(Error::unsupported(format_args!("{clause} in a call"))),
        };
        let values = if is_star { Vec::new() } else { plain_arguments(&list.args)? };
        Ok(Arguments {
            values,
            is_star,
            distinct: list.duplicate_treatment == Some(DuplicateTreatment::Distinct),
            order,
        })
    }
}

pub(super) fn plain_arguments(args: &[FunctionArg]) -> Result<Vec<&ast::Expr>> {
    args.iter()
        .map(|arg| match arg {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Ok(expr),
            FunctionArg::Unnamed(_) => Err(Error::unsupported("a whole-row reference")),
            _ => Err(Error::unsupported("a named argument")),
        })
        .collect()
}

/// The array of `ANY (array)` or `ALL (array)` after LIKE, which the parser takes for a call, and whether it is ALL.
pub(super) fn as_quantifier(expr: &ast::Expr) -> Option<(&ast::Expr, bool)> {
    let ast::Expr::Function(function) = expr else { return None };
    let name = name_parts(&function.name).join(".");
    let [array] = Arguments::of(function).ok()?.values[..] else { return None };
    matches!(name.as_str(), "any" | "some" | "all").then_some((array, name == "all"))
}

pub(super) fn function_name(name: &ast::ObjectName) -> Result<String> {
    let mut parts = name_parts(name);
    let function = parts.pop().unwrap_or_default();
    match parts.last().map(String::as_str) {
        None | Some("pg_catalog" | "minuet" | "information_schema") => Ok(function),
        Some(schema) => bail!(UNDEFINED_FUNCTION, "function {schema}.{function} does not exist"),
    }
}

impl Binder<'_> {
    pub(super) fn function(&mut self, function: &ast::Function) -> Result<Expr> {
        let span = function.name.0.first().and_then(|part| part.as_ident()).map(|ident| ident.span);
        self.function_by_kind(function).map_err(|error| match span {
            Some(span) => self.located(error, span),
            None => error,
        })
    }

    fn function_by_kind(&mut self, function: &ast::Function) -> Result<Expr> {
        refuse(&[
            (function.null_treatment.is_some(), "IGNORE NULLS or RESPECT NULLS"),
            (function.uses_odbc_syntax || function.parameters != FunctionArguments::None, "this form of call"),
        ])?;
        let name = function_name(&function.name)?;
        if let FunctionArguments::Subquery(query) = &function.args {
            return if name == "array" {
                self.array_subquery(query)
            } else {
                Err(error!(SYNTAX_ERROR, "a subquery needs its own parentheses"))
            };
        }
        if let (FunctionArguments::List(list), "make_interval", None, None) =
            (&function.args, name.as_str(), &function.over, &function.filter)
        {
            return self.make_interval(&list.args);
        }
        let arguments = Arguments::of(function)?;
        if let Some(over) = &function.over {
            return self.window_call(&name, function, &arguments, over);
        }
        if is_aggregate(&name) {
            return self.aggregate(&name, function, &arguments);
        }
        let modifiers = [
            (arguments.is_star, "*"),
            (arguments.distinct, "DISTINCT"),
            (!arguments.order.is_empty(), "ORDER BY"),
            (!function.within_group.is_empty(), "WITHIN GROUP"),
            (function.filter.is_some(), "FILTER"),
        ];
        if let Some((_, modifier)) = modifiers.iter().find(|(present, _)| *present) {
            bail!(WRONG_OBJECT_TYPE, "{modifier} specified, but {name} is not an aggregate function");
        }
        if name == "row" {
            return self.row_constructor(arguments.values);
        }
        if let [rest @ .., last] = &arguments.values[..]
            && let Some(array) = after_keyword(last, "variadic")
        {
            return self.variadic_call(&name, rest, array);
        }
        let args = self.exprs(arguments.values)?;
        self.call(&name, args)
    }

    fn variadic_call(&mut self, name: &str, fixed: &[&ast::Expr], array: &ast::Expr) -> Result<Expr> {
        let (mut args, array) = (self.exprs(fixed.iter().copied())?, self.expr(array)?);
        if array.op != Op::Array || array.args.iter().any(|element| element.ty.is_array) {
            return Err(Error::unsupported("VARIADIC before anything but a flat ARRAY[...]"));
        }
        args.extend(array.args);
        match resolve(name, &args)? {
            resolved if resolved.function.is_variadic() => self.apply(resolved, args),
            _ => bail!(UNDEFINED_FUNCTION, "function {name} takes no variadic argument"),
        }
    }

    /// `make_interval(days => 3)`. It is the one function whose parameters are commonly given by name.
    fn make_interval(&mut self, given: &[FunctionArg]) -> Result<Expr> {
        const PARAMETERS: [&str; 7] = ["years", "months", "weeks", "days", "hours", "mins", "secs"];
        let mut args: [Option<Expr>; 7] = Default::default();
        for (position, arg) in given.iter().enumerate() {
            let (position, value) = match arg {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => (Some(position), value),
                FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. } => {
                    (PARAMETERS.iter().position(|known| *known == identifier(name)), value)
                }
                _ => bail!(SYNTAX_ERROR, "syntax error at or near \"{arg}\""),
            };
            match position.and_then(|position| args.get_mut(position)) {
                Some(slot @ None) => *slot = Some(self.expr(value)?),
                _ => bail!(UNDEFINED_FUNCTION, "function make_interval has no parameter left for {arg}"),
            }
        }
        self.call("make_interval", args.map(|arg| arg.unwrap_or(Expr::constant(0, Type::INT4))).into())
    }

    /// The functions that are written without parentheses.
    pub(super) fn keyword_function(&mut self, ident: &ast::Ident) -> Result<Option<Expr>> {
        let name = ident.value.to_ascii_lowercase();
        match name.as_str() {
            _ if ident.quote_style.is_some() => Ok(None),
            "current_schema" | "current_catalog" | "current_role" | "current_user" | "session_user" | "user" => {
                self.call(&name, Vec::new()).map(Some)
            }
            "default" => bail!(SYNTAX_ERROR, "DEFAULT is not allowed in this context"),
            _ => Ok(None),
        }
    }

    pub(super) fn call(&mut self, name: &str, mut args: Vec<Expr>) -> Result<Expr> {
        let unified = |binder: &mut Self, op, args| {
            let (args, ty) = binder.unify(args, &name.to_uppercase())?;
            Ok(Expr::new(op, args, ty))
        };
        match (name, args.len()) {
            ("coalesce", 1..) => return unified(self, Op::Coalesce, args),
            ("greatest" | "least", 1..) => {
                let extreme = unified(self, if name == "least" { Op::Least } else { Op::Greatest }, args)?;
                return self.sortable(extreme, "ordering");
            }
            ("nullif", 2) => return self.null_if(args.remove(0), args.remove(0)),
            ("grouping", 1..) => return self.grouping_call(args),
            ("pg_typeof", 1) => return Ok(Expr::constant(args[0].ty.oid(), Type::REGTYPE)),
            ("current_timestamp", 0 | 1) => return self.now_as("timestamptz", &args),
            ("localtimestamp", 0 | 1) => return self.now_as("timestamp", &args),
            ("localtime", 0 | 1) => return self.now_as("time", &args),
            ("current_date", 0) => return self.now_as("date", &args),
            ("current_time", 0 | 1) => return self.now_as("timetz", &args),
            ("current_catalog", 0) => return self.call("current_database", args),
            ("current_role" | "user", 0) => return self.call("current_user", args),
            _ => {}
        }
        let resolved = match (resolve(name, &args), Type::named(name, &[])) {
            (Err(_), Ok(ty)) if args.len() == 1 => return self.coerce(args.remove(0), ty, Coercion::Explicit),
            (resolved, _) => resolved?,
        };
        match resolved.function.body {
            Body::Window => bail!(WRONG_OBJECT_TYPE, "window function {name} requires an OVER clause"),
            Body::Set { .. } => self.set_in_select_list(resolved, args),
            _ => self.apply(resolved, args),
        }
    }

    fn now_as(&mut self, type_name: &str, precision: &[Expr]) -> Result<Expr> {
        let precision: Option<Vec<i64>> = precision.iter().map(|digits| digits.as_constant()?.as_int()).collect();
        let precision = precision.ok_or_else(|| error!(SYNTAX_ERROR, "precision must be an integer constant"))?;
        let now = self.call("now", Vec::new())?;
        self.coerce(now, Type::named(type_name, &precision)?, Coercion::Explicit)
    }

    fn null_if(&mut self, value: Expr, other: Expr) -> Result<Expr> {
        let value = if value.ty == Type::UNKNOWN { self.convert(value, other.ty.unmodified())? } else { value };
        let value = self.typed(value)?;
        self.evaluating_once(value, |binder, value| {
            let equal = binder.compare(value.clone(), Comparison::Equal, other)?;
            // PostgreSQL compares these with their wider kin directly, so the result keeps its type.
            let is_widened_to_kin = |compared: &Expr| match value.ty.unmodified() {
                Type::FLOAT4 | Type::NAME | Type::DATE | Type::TIMESTAMP => true,
                ty => ty.is_integer() && compared.ty.is_integer(),
            };
            let value = if equal.args.first().is_none_or(is_widened_to_kin) {
                value
            } else {
                equal.args.first().filter(|_| value.op != Op::Row).cloned().unwrap_or(value)
            };
            let ty = value.ty;
            Ok(Expr::new(Op::Case, vec![equal, Expr::null(ty), value], ty))
        })
    }

    pub(super) fn set_call(&mut self, mut resolved: Resolved, args: Vec<Expr>) -> Result<SetCall> {
        let columns = match resolved.function.body {
            Body::Set { columns, .. } if !columns.is_empty() => {
                let element = resolved.args.first().and_then(|array| array.element());
                let settled = |ty: Type| element.filter(|_| ty == Type::UNKNOWN).unwrap_or(ty);
                columns.iter().map(|(name, ty)| self.new_column(name, settled(*ty))).collect::<Result<_>>()?
            }
            _ => vec![self.new_column(resolved.function.name, resolved.result)?],
        };
        Ok(SetCall { args: self.arguments(&mut resolved, args)?, function: Arc::new(resolved), columns })
    }

    fn set_in_select_list(&mut self, resolved: Resolved, args: Vec<Expr>) -> Result<Expr> {
        let level = self.level();
        if !level.clause.sets {
            bail!(FEATURE_NOT_SUPPORTED, "set-returning functions are not allowed in {}", level.clause.name);
        }
        if level.set_calls.iter().any(|inner| args.iter().any(|arg| arg.reads_any(&inner.columns))) {
            return Err(Error::unsupported("a set-returning function inside another"));
        }
        let call = self.set_call(resolved, args)?;
        let mut values: Vec<_> = call
            .columns
            .iter()
            .map(|column| (self.columns[column.0].name.clone(), self.column_expr(*column)))
            .collect();
        self.level().set_calls.push(call);
        if values.len() == 1 { Ok(values.remove(0).1) } else { named_row(values) }
    }

    fn aggregate(&mut self, name: &str, function: &ast::Function, arguments: &Arguments) -> Result<Expr> {
        let mut call = self.in_clause(Clause::plain("an aggregate's arguments"), |binder| {
            binder.aggregate_call(name, function, arguments)
        })?;
        let read = call.args.iter().chain(&call.filter).chain(call.order.iter().map(|key| &key.expr));
        let used: Vec<ColumnId> = read.flat_map(Expr::columns).collect();
        // It belongs to the innermost query whose columns it reads, and is a constant to any query within that one.
        let owner = self.levels.iter().rposition(|level| level.provides_any(&used)).unwrap_or(self.levels.len() - 1);
        let level = &mut self.levels[owner];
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
        Ok(self.column_expr(fresh))
    }

    /// An aggregate or a window function, without its OVER clause.
    pub(super) fn aggregate_call(
        &mut self,
        name: &str,
        function: &ast::Function,
        arguments: &Arguments,
    ) -> Result<AggregateCall> {
        match (ORDERED_SET_AGGREGATES.contains(&name), function.within_group.len()) {
            (true, 1) | (false, 0) => {}
            (true, _) => bail!(WRONG_OBJECT_TYPE, "WITHIN GROUP is required for ordered-set aggregate {name}"),
            (false, _) => {
                bail!(WRONG_OBJECT_TYPE, "{name} is not an ordered-set aggregate, so it cannot have WITHIN GROUP")
            }
        }
        if name == "count" && arguments.values.is_empty() && !arguments.is_star {
            bail!(WRONG_OBJECT_TYPE, "count(*) must be used to call a parameterless aggregate function");
        }
        let values = function.within_group.iter().map(|key| &key.expr).chain(arguments.values.iter().copied());
        let args: Vec<Expr> = values.map(|value| self.expr(value)).collect::<Result<_>>()?;
        let mut resolved = resolve(name, &args)?;
        let mut args = self.arguments(&mut resolved, args)?;
        if arguments.distinct {
            args = args.into_iter().map(|arg| self.sortable(arg, "equality")).collect::<Result<_>>()?;
        }
        let order =
            self.sort_keys(if function.within_group.is_empty() { arguments.order } else { &function.within_group })?;
        let filter = function.filter.as_ref().map(|filter| self.condition("FILTER", filter)).transpose()?;
        let column = self.new_column(name, resolved.result)?;
        Ok(AggregateCall { column, function: Arc::new(resolved), args, distinct: arguments.distinct, filter, order })
    }

    pub(super) fn sort_keys(&mut self, keys: &[ast::OrderByExpr]) -> Result<Vec<SortKey>> {
        keys.iter().map(|key| self.expr(&key.expr).and_then(|expr| self.sort_key(expr, key))).collect()
    }

    pub(super) fn sort_key(&mut self, expr: Expr, key: &ast::OrderByExpr) -> Result<SortKey> {
        refuse(&[(key.with_fill.is_some(), "WITH FILL")])?;
        let descending = key.options.asc == Some(false);
        Ok(SortKey {
            expr: self.sortable(expr, "ordering")?,
            descending,
            nulls_first: key.options.nulls_first.unwrap_or(descending),
        })
    }
}

pub(super) fn resolve(name: &str, args: &[Expr]) -> Result<Resolved> {
    resolve_function(name, &args.iter().map(|arg| arg.ty).collect::<Vec<_>>())
}
