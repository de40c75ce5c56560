//! Calls of scalar and set-returning functions, and the forms that only look like calls.

use std::sync::Arc;

use minuet_types::{Body, Coercion, Resolved, Result, Type, bail, error};
use minuet_types::{named_parameters, resolve_function, resolve_variadic};

use super::ExprBuilder;
use crate::bind::collation::collation_name;
use crate::{Comparison, Expr, Op, SetCall, SetFunction};

impl ExprBuilder<'_, '_> {
    pub fn call(&mut self, name: &str, mut args: Vec<Expr>) -> Result<Expr> {
        let unified = |builder: &mut Self, op, args| {
            let (args, ty) = builder.coercer.unify(args, &name.to_uppercase())?;
            Ok(Expr::new(op, args, ty))
        };
        match (name, args.len()) {
            ("coalesce", 1..) => return unified(self, Op::Coalesce, args),
            ("greatest" | "least", 1..) => {
                let extreme = unified(self, if name == "least" { Op::Least } else { Op::Greatest }, args)?;
                let Expr { op, args, ty } = extreme;
                let args: Vec<Expr> =
                    args.into_iter().map(|arg| self.coercer.sortable(arg, "ordering")).collect::<Result<_>>()?;
                let ty = ty.collated(args[0].ty.collation);
                return Ok(Expr::new(op, args, ty));
            }
            ("nullif", 2) => return self.null_if(args.remove(0), args.remove(0)),
            ("pg_typeof", 1) => return Ok(Expr::constant(self.declared_type(&args[0])?, Type::REGTYPE)),
            ("pg_collation_for", 1) => return collation_name(args[0].ty),
            ("get_current_ts_config", 0) => {
                return self
                    .call("current_ts_config", args)
                    .and_then(|name| self.coercer.coerce(name, Type::REGCONFIG, Coercion::Explicit));
            }
            // Only the catalog has a user's configuration.
            _ if self.coercer.has_users_configuration() && lacks_configuration(name, &args) => {
                let default = self.call("get_current_ts_config", Vec::new())?;
                args.insert(0, default);
            }
            ("current_timestamp", 0 | 1) => return self.now_as("timestamptz", &args),
            ("localtimestamp", 0 | 1) => return self.now_as("timestamp", &args),
            ("localtime", 0 | 1) => return self.now_as("time", &args),
            ("current_date", 0) => return self.now_as("date", &args),
            ("current_time", 0 | 1) => return self.now_as("timetz", &args),
            ("position", 2) => return self.call("strpos", args),
            ("current_catalog", 0) => return self.call("current_database", args),
            ("current_role" | "user", 0) => return self.call("current_user", args),
            _ => {}
        }
        let resolved = match (resolve(name, &args), Type::named(name, &[])) {
            (Err(_), _)
                if let Some((types, symbol)) =
                    operator_function(name).filter(|(types, _)| types.len() == args.len()) =>
            {
                let mut args = args
                    .into_iter()
                    .zip(types)
                    .map(|(arg, ty)| self.coercer.convert(arg, ty))
                    .collect::<Result<Vec<_>>>()?;
                if matches!(symbol, "greatest" | "least") {
                    return self.call(symbol, args);
                }
                let right = if args.len() == 1 {
                    self.coercer.coerce(Expr::constant(1, Type::INT4), args[0].ty, Coercion::Explicit)?
                } else {
                    args.remove(1)
                };
                return self.binary(args.remove(0), symbol, right);
            }
            (Err(_), Ok(ty)) if args.len() == 1 => return self.coercer.coerce(args.remove(0), ty, Coercion::Explicit),
            (resolved, _) => resolved?,
        };
        match resolved.function.body {
            Body::Window => bail!(WRONG_OBJECT_TYPE, "window function {name} requires an OVER clause"),
            Body::Set { .. } => bail!(FEATURE_NOT_SUPPORTED, "set-returning function {name} is not allowed here"),
            _ => self.apply(resolved, args),
        }
    }

    /// The oid of the value's domain, if it comes straight from a column or a cast that has one, or else of its type.
    fn declared_type(&self, value: &Expr) -> Result<u32> {
        let (Op::Column(column) | Op::Let(column)) = value.op else { return Ok(value.ty.oid()) };
        let Some(domain) = self.columns[column].domain else { return Ok(value.ty.oid()) };
        let names = self.coercer.names();
        Ok(minuet_catalog::system::declared_oid(&*names.catalog(&names.home)?, value.ty, Some(domain)))
    }

    /// `name(fixed, VARIADIC array)`.
    pub fn variadic_call(&mut self, name: &str, mut fixed: Vec<Expr>, array: Expr) -> Result<Expr> {
        let resolved = resolve_variadic(name, &fixed.iter().map(|arg| arg.ty).collect::<Vec<_>>(), array.ty)?;
        fixed.push(array);
        self.apply(resolved, fixed)
    }

    fn now_as(&mut self, type_name: &str, precision: &[Expr]) -> Result<Expr> {
        let precision: Option<Vec<i64>> = precision.iter().map(|digits| digits.as_constant()?.as_int()).collect();
        let precision = precision.ok_or_else(|| error!(SYNTAX_ERROR, "precision must be an integer constant"))?;
        let now = self.call("now", Vec::new())?;
        self.coercer.coerce(now, Type::named(type_name, &precision)?, Coercion::Explicit)
    }

    fn null_if(&mut self, value: Expr, other: Expr) -> Result<Expr> {
        let value = if value.ty == Type::UNKNOWN { self.coercer.convert(value, other.ty.unmodified())? } else { value };
        let value = self.coercer.typed(value)?;
        self.evaluating_once(value, |builder, value| {
            let equal = builder.compare(value.clone(), Comparison::Equal, other)?;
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

    pub fn set_call(&mut self, mut resolved: Resolved, args: Vec<Expr>) -> Result<SetCall> {
        // A set-returning function cannot ask the session.
        if resolved.function.name == "pg_listening_channels" {
            let channels = vec![self.call("listening_channels", args)?];
            return self.set_call(resolve("unnest", &channels)?, channels);
        }
        let columns = match resolved.function.body {
            Body::Set { columns, .. } if !columns.is_empty() => {
                let element = resolved.args.first().and_then(|array| array.element());
                let settled = |ty: Type| element.filter(|_| ty == Type::UNKNOWN).unwrap_or(ty);
                columns.iter().map(|(name, ty)| self.columns.add(name, settled(*ty))).collect::<Result<_>>()?
            }
            _ => vec![self.columns.add(resolved.function.name, resolved.result)?],
        };
        Ok(SetCall {
            args: self.arguments(&mut resolved, args)?,
            function: SetFunction::BuiltIn(Arc::new(resolved)),
            columns,
        })
    }
}

pub(in crate::bind) fn resolve(name: &str, args: &[Expr]) -> Result<Resolved> {
    resolve_function(name, &args.iter().map(|arg| arg.ty).collect::<Vec<_>>())
}

/// Puts the named arguments of a built-in function after the positional ones, with defaults for those that are skipped.
pub(in crate::bind) fn in_parameter_order(
    function: &str,
    mut args: Vec<Expr>,
    mut named: Vec<(&str, Expr)>,
) -> Result<Vec<Expr>> {
    for (name, default) in named_parameters(function).into_iter().skip(args.len()) {
        match (named.iter().position(|(given, _)| *given == name), default) {
            (Some(at), _) => args.push(named.remove(at).1),
            (None, Some(default)) => args.push(Expr::constant(default, Type::UNKNOWN)),
            (None, None) => break,
        }
    }
    match named.first() {
        Some((name, _)) => {
            bail!(UNDEFINED_FUNCTION, "function {function} takes no argument \"{name}\" with these others")
        }
        None => Ok(args),
    }
}

/// PostgreSQL has a function behind each operator, such as `int4pl`. Returns its arguments' types and its operator.
pub(in crate::bind) fn operator_function(name: &str) -> Option<(Vec<Type>, &'static str)> {
    const ENDINGS: [(&str, &str); 16] = [
        ("pl", "+"),
        ("add", "+"),
        ("inc", "+"),
        ("mi", "-"),
        ("sub", "-"),
        ("mul", "*"),
        ("div", "/"),
        ("cat", "||"),
        ("eq", "="),
        ("ne", "<>"),
        ("lt", "<"),
        ("le", "<="),
        ("gt", ">"),
        ("ge", ">="),
        ("larger", "greatest"),
        ("smaller", "least"),
    ];
    ENDINGS.into_iter().find_map(|(ending, symbol)| {
        let prefix = name.strip_suffix(ending)?.trim_end_matches('_');
        let ty = Type::all().find(|ty| ty.typname() == prefix && !ty.is_array)?;
        Some((vec![ty; if ending == "inc" { 1 } else { 2 }], symbol))
    })
}

/// Whether it is a function of text search that is left to take the default configuration.
fn lacks_configuration(name: &str, args: &[Expr]) -> bool {
    let types = Vec::from_iter([Type::REGCONFIG].into_iter().chain(args.iter().map(|arg| arg.ty)));
    let takes_one = |resolved: Resolved| resolved.function.parameter_oids().next() == Some(Type::REGCONFIG.oid());
    resolve(name, args).is_ok_and(|own| !takes_one(own)) && resolve_function(name, &types).is_ok_and(takes_one)
}
