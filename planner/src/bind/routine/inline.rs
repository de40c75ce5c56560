//! Putting a simple SQL function's body in place of its call, so that the optimiser and DataFusion see through it.
//!
//! Whatever goes wrong, the call stays a call, and running it reports the error.

use std::sync::Arc;

use minuet_catalog::{Language, Routine};
use minuet_types::{Coercion, Result, Type, Volatility, interrupt};

use super::BoundCall;
use crate::bind::columns::NamedColumns;
use crate::bind::definition::is_immutable;
use crate::bind::scope::{Clause, Scope};
use crate::bind::whole_row::field;
use crate::bind::{Binder, BoundQuery};
use crate::syntax::{ast, parse_query};
use crate::{Expr, Op, Plan};

/// Functions that call one another several times each would grow exponentially.
const MAX_INLINED_DEPTH: usize = 4;
const MAX_INLINED_BYTES: usize = 8 << 10;

/// A function whose body is being bound.
pub(in crate::bind) struct Inlined {
    routine: Arc<Routine>,
    args: Vec<Expr>,
    depth: usize,
}

impl Binder<'_> {
    /// `$number` in an inlined body.
    pub(in crate::bind) fn inlined_number(&self, number: usize) -> Option<Result<Expr>> {
        let arg = self.inlined.as_ref()?.args.get(number.wrapping_sub(1)).cloned();
        Some(arg.ok_or_else(|| minuet_types::error!(UNDEFINED_PARAMETER, "there is no parameter ${number}")))
    }

    /// A parameter's name in an inlined body. A column of that name hides it.
    pub(in crate::bind) fn inlined_name(&self, path: &ast::Path) -> Option<Result<Expr>> {
        let Inlined { routine, args, .. } = self.inlined.as_ref()?;
        let is_unknown = self.scopes.column(&path.parts).is_err_and(|error| error.state.is_undefined_name());
        let find = |name: &String| routine.inputs().position(|each| each.name.as_ref() == Some(name));
        let (place, fields) = match &path.parts[..] {
            _ if !is_unknown || self.scopes.source(&path.parts[..1]).is_ok() => return None,
            [own, name, fields @ ..]
                if *own == routine.name
                    && let Some(place) = find(name) =>
            {
                (place, fields)
            }
            [name, fields @ ..] => (find(name)?, fields),
            [] => return None,
        };
        Some(fields.iter().try_fold(args[place].clone(), |value, name| field(value, name)))
    }

    /// The query that is all of its body, if it may be bound in the caller's place.
    fn inlinable(&self, bound: &BoundCall) -> Option<Box<ast::Query>> {
        let routine = &bound.call.routine;
        let means_the_same = !routine.is_security_definer
            && routine.settings.is_empty()
            && (bound.call.version == self.names.home || self.names.guard.is_temporary(&bound.call.version))
            && routine.standard_body.as_ref().is_none_or(|(_, path)| *path == self.names.search_path_text());
        let is_small = routine.source.len() <= MAX_INLINED_BYTES
            && self.inlined.as_ref().is_none_or(|outer| outer.depth < MAX_INLINED_DEPTH);
        // A new definition refers to the function, and not to what its body does.
        let may_inline = routine.language == Language::Sql && means_the_same && is_small && self.reads_rows;
        let source = routine.source.trim_end().trim_end_matches(';');
        // A semicolon may be in a string, but then the body is merely called.
        (may_inline && !source.contains(';')).then(|| parse_query(source).ok()).flatten()
    }

    fn in_body<T>(
        &mut self,
        routine: &Arc<Routine>,
        args: Vec<Expr>,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        let depth = self.inlined.as_ref().map_or(1, |outer| outer.depth + 1);
        let (was_stored, owner) = (self.coercer.set_reads_stored_text(false), self.permissions.leave_views());
        let was_settled = std::mem::take(&mut self.is_settled);
        let bound = self.apart(self.resolver.for_statement(), |binder| {
            let outer = binder.inlined.replace(Inlined { routine: routine.clone(), args, depth });
            let bound = bind(binder);
            binder.inlined = outer;
            bound
        });
        self.coercer.set_reads_stored_text(was_stored);
        self.is_settled = was_settled;
        self.permissions.leave_view(owner);
        interrupt::poll().map(|()| bound.ok())
    }

    /// For a body that is `SELECT expression`.
    pub(super) fn inlined_value(&mut self, bound: &BoundCall) -> Result<Option<Expr>> {
        let (routine, ty) = (&bound.call.routine, bound.call.result);
        let Some(query) = self.inlinable(bound).filter(|_| !ty.is_record() && ty != Type::VOID) else {
            return Ok(None);
        };
        let Some(ast::Body::Select(select)) = query.bare_body() else { return Ok(None) };
        let ast::Select { distinct: None, items, into: None, from, condition: None, group_by, having: None, .. } =
            &**select
        else {
            return Ok(None);
        };
        let ([ast::SelectItem::Expr(body, ..)], [], []) = (&items[..], &from[..], &group_by.items[..]) else {
            return Ok(None);
        };
        let (mut args, mut all_lets) = (Vec::new(), Vec::new());
        for arg in &bound.args {
            let (arg, lets) = self.build().repeatable(arg.clone())?;
            args.push(arg);
            all_lets.push(lets);
        }
        let clause = Clause { subqueries: false, ..Clause::plain("an inlined function") };
        let value = self.in_body(routine, args.clone(), |binder| {
            let value = binder.in_level(Scope::default(), clause, |binder| binder.expr(body))?;
            binder.coercer.assigned(value, &routine.name, ty)
        })?;
        // A body may be less steady than it is declared to be, and the declaration is what counts.
        let is_as_declared = |value: &Expr| match routine.volatility {
            Volatility::Immutable => {
                is_immutable(value) || args.iter().any(|arg| !is_immutable(arg)) && !value.is_volatile()
            }
            Volatility::Stable => !value.is_volatile(),
            Volatility::Volatile => true,
        };
        let Some(mut value) = value.filter(is_as_declared) else { return Ok(None) };
        if routine.is_strict && !args.is_empty() {
            let has_null = Expr::any(args.into_iter().map(Expr::null_test).collect());
            value = Expr::new(Op::Case, vec![has_null, Expr::null(ty), value], ty);
        }
        Ok(Some(all_lets.into_iter().rfold(value, |value, lets| lets.around(value))))
    }

    /// For a set-returning function in FROM whose body is one query that changes nothing. `fields` are its columns.
    pub(in crate::bind) fn inlined_rows(
        &mut self,
        bound: &BoundCall,
        fields: &[(String, Type)],
    ) -> Result<Option<(Plan, NamedColumns)>> {
        let routine = &bound.call.routine;
        let is_plain = routine.returns_set
            && !routine.is_strict
            && routine.volatility != Volatility::Volatile
            && routine.declared_types().all(|ty| ty.domain().is_none())
            && bound.args.iter().all(|arg| !arg.is_volatile() && !arg.has_subquery());
        let only_reads = |query: &ast::Query| {
            let mut ctes = query.with.iter().flat_map(|with| &with.ctes);
            query.locks.is_empty() && ctes.all(|cte| matches!(cte.statement, ast::Statement::Query(_)))
        };
        let Some(query) = self.inlinable(bound).filter(|query| is_plain && only_reads(query)) else { return Ok(None) };
        let rows = self.in_body(routine, bound.args.clone(), |binder| {
            let BoundQuery { plan, outputs } = binder.query(&query)?;
            let fits = |((_, value), (_, ty)): (&(String, Expr), &(String, Type))| {
                binder.coercer.can_cast(value.ty, *ty, Coercion::Implicit)
            };
            if outputs.len() != fields.len() || !outputs.iter().zip(fields).all(fits) {
                return Ok(None);
            }
            let convert = |((_, value), (name, ty)): ((String, Expr), &(String, Type))| {
                Ok((name.clone(), binder.coercer.coerce(value, *ty, Coercion::Assignment)?))
            };
            let outputs = outputs.into_iter().zip(fields).map(convert).collect::<Result<_>>()?;
            binder.settle(BoundQuery { plan, outputs }).map(Some)
        })?;
        Ok(rows.flatten())
    }
}
