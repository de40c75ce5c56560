//! What a session keeps of a body between calls: its parse, the types of its variables, and its plans.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::{Dependencies, Oid, Routine, Version};
use minuet_planner::bind::ValueType;
use minuet_planner::syntax::plpgsql::{Program, Slot, parse_body};
use minuet_planner::{RoutineCall, RowExprs};
use minuet_types::{Env, Result, Type};

use super::activation::Activation;
use super::overrides::Overrides;
use super::simple::Code;
use super::statement::Planned;
use crate::context::Context;
use crate::prepared::{generations, require_room_for_another};
use crate::settings::Binding;

const MAX_CACHED_ROUTINES: usize = 1024;
/// A routine has one for each set of types that it is called with, and for each level of recursion.
const MAX_COPIES: usize = 64;

#[derive(Default)]
pub(crate) struct RoutineCache {
    #[allow(clippy::vec_box, reason = "each call takes one out and puts it back")]
    routines: RefCell<HashMap<Oid, Vec<Box<Compiled>>>>,
    /// Whether any of them keeps a snapshot from being collected.
    holds_snapshots: Cell<bool>,
}

/// What a body's plans depend on, besides the catalogs and the settings.
struct Key {
    routine: Arc<Routine>,
    version: Version,
    parameters: Vec<Type>,
    result: Type,
    /// For a trigger: its oid, and its table's row type.
    trigger: Option<(Oid, Type)>,
}

/// A call has it to itself, and puts it back when it ends.
pub(super) struct Compiled {
    key: Option<Key>,
    pub program: Arc<Program>,
    /// By slot. None until they have been looked up under today's definitions.
    pub declared: Option<Arc<[ValueType]>>,
    /// By the id of the expression or statement.
    pub plans: Vec<Option<CachedPlan>>,
    pub conversions: Vec<Conversion>,
    pub overrides: Option<Overrides>,
    pub env: Env,
    /// See [`crate::session_state::SessionState::epoch`].
    pub checked_at: u64,
    /// What all of the above was made under.
    basis: Option<Basis>,
}

struct Basis {
    binding: Arc<Binding>,
    generations: [u64; 2],
    catalogs: Vec<Dependencies>,
    /// Whether something was bound that holds only for the moment.
    is_fleeting: bool,
}

pub(super) struct CachedPlan {
    /// The types that it takes its record variables to have.
    pub assumed: Vec<(Slot, Type)>,
    pub kind: PlanKind,
}

pub(super) enum PlanKind {
    /// Over the variables as columns, and up to so many columns in all.
    Simple {
        code: Code,
        ty: Type,
        columns: usize,
    },
    Statement(Arc<Planned>),
}

impl CachedPlan {
    /// `types` are those of the variables now.
    #[inline]
    pub fn fits(&self, types: &[Type]) -> bool {
        self.assumed.iter().all(|(slot, ty)| types[*slot] == *ty)
    }
}

pub(super) struct Conversion {
    pub from: Type,
    pub to: (Type, Option<Oid>),
    pub rule: RowExprs,
}

impl RoutineCache {
    pub(super) fn take(
        &self,
        call: &RoutineCall,
        trigger: Option<(Oid, Type)>,
        context: &Context,
    ) -> Result<Box<Compiled>> {
        let mut routines = self.routines.borrow_mut();
        let mut program = None;
        if let Some(copies) = routines.get_mut(&call.routine.oid) {
            let is_same_body = |key: &Key| Arc::ptr_eq(&key.routine, &call.routine) || key.routine == call.routine;
            let is_wanted = |key: &Key| {
                (&key.version, &key.parameters, key.result, key.trigger)
                    == (&call.version, &call.parameters, call.result, trigger)
                    && is_same_body(key)
            };
            if let Some(at) = copies.iter().rposition(|copy| copy.key.as_ref().is_some_and(is_wanted)) {
                return Ok(copies.remove(at));
            }
            program =
                copies.iter().find(|copy| copy.key.as_ref().is_some_and(is_same_body)).map(|copy| copy.program.clone());
        } else if routines.len() >= MAX_CACHED_ROUTINES || require_room_for_another(routines.len()).is_err() {
            routines.clear();
        }
        let program = program.map_or_else(
            || {
                parse_body(
                    &call.routine,
                    &context.connection.given_name,
                    context.state.settings.borrow().current.plpgsql.options,
                )
                .map(Arc::new)
            },
            Ok,
        )?;
        let RoutineCall { routine, version, parameters, result, .. } = call.clone();
        Ok(Box::new(Compiled {
            key: Some(Key { routine, version, parameters, result, trigger }),
            ..Compiled::new(program)
        }))
    }

    pub(super) fn put_back(&self, compiled: Box<Compiled>) {
        let Some(key) = &compiled.key else { return };
        self.holds_snapshots.update(|holds| holds || compiled.holds_snapshot());
        let mut routines = self.routines.borrow_mut();
        let copies = routines.entry(key.routine.oid).or_default();
        if copies.len() >= MAX_COPIES {
            copies.remove(0);
        }
        copies.push(compiled);
    }

    /// For the end of the client's statement.
    #[inline]
    pub fn release_snapshots(&self) {
        if self.holds_snapshots.take() {
            self.routines.borrow_mut().values_mut().for_each(|copies| copies.retain(|copy| !copy.holds_snapshot()));
        }
    }

    pub fn clear(&self) {
        self.routines.take();
    }
}

impl Compiled {
    pub fn new(program: Arc<Program>) -> Compiled {
        let plans = program.sql.iter().map(|_| None).collect();
        let (key, declared, conversions, overrides, env, checked_at, basis) = Default::default();
        Compiled { key, program, declared, plans, conversions, overrides, env, checked_at, basis }
    }

    fn holds_snapshot(&self) -> bool {
        self.key.as_ref().is_some_and(|key| key.version.branch().is_none())
            || self.basis.as_ref().is_some_and(|basis| basis.binding.as_of.is_some())
            || self.overrides.as_ref().is_some_and(Overrides::holds_snapshot)
    }

    /// For the start of a call, whose caller may have other settings than the last one had.
    pub fn enter(&mut self, activation: &Activation, context: &Context) -> Result<()> {
        let is_same = |basis: &Basis| Arc::ptr_eq(&basis.binding, &context.state.settings.borrow().current.binding);
        if self.checked_at == context.state.epoch() && self.basis.as_ref().is_some_and(is_same) {
            return Ok(());
        }
        self.refresh(activation, context)
    }

    /// Forgets all that was bound, unless it would be bound just so again.
    pub fn refresh(&mut self, activation: &Activation, context: &Context) -> Result<()> {
        let (settings, generations) = (activation.settings(context), generations(context));
        (self.env, self.checked_at) = (activation.env(context, &settings), context.state.epoch());
        if let Some(basis) = &mut self.basis
            && !basis.is_fleeting
            && basis.generations == generations
            && Binding::agree(&basis.binding, &settings.binding)
            && basis.catalogs.iter().all(|catalog| catalog.are_current(context.transaction).unwrap_or(false))
        {
            return Ok(());
        }
        (self.basis, self.declared) = (None, None);
        self.plans.fill_with(|| None);
        self.conversions.clear();
        let versions =
            [settings.binding.home()].into_iter().chain(context.state.temporary_branch().map(Version::Branch));
        let catalogs = versions.map(|version| Dependencies::on(context.transaction, version)).collect::<Result<_>>()?;
        self.basis = Some(Basis { binding: settings.binding.clone(), generations, catalogs, is_fleeting: false });
        Ok(())
    }

    /// For what is kept here and is not checked each time that it is used.
    pub fn rely_on(&mut self, dependencies: &Dependencies, is_reusable: bool) {
        if let Some(basis) = &mut self.basis {
            let is_watched = |version| basis.catalogs.iter().flat_map(Dependencies::versions).any(|own| own == version);
            basis.is_fleeting |= !is_reusable || !dependencies.versions().all(is_watched);
        }
    }
}
