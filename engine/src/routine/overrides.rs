//! The settings that hold while a routine runs: those of its SET clauses, and for SECURITY DEFINER its owner's role.

use std::sync::Arc;

use minuet_planner::RoutineCall;
use minuet_types::{Result, error};

use crate::context::Context;
use crate::database::Persona;
use crate::settings::{Layers, Settings, is_of_identity};

/// Kept between calls, as plans are kept for as long as the settings stay the same.
pub(super) struct Overrides {
    base: Arc<Settings>,
    /// That of the privileges, which say who the owner is.
    generation: u64,
    settings: Arc<Settings>,
}

impl Overrides {
    pub fn holds_snapshot(&self) -> bool {
        self.base.binding.as_of.is_some() || self.settings.binding.as_of.is_some()
    }
}

/// Dropping it puts the caller's values back.
pub(super) struct Overridden<'c> {
    context: &'c Context<'c>,
    call: &'c RoutineCall,
    before: Layers,
    during: Arc<Settings>,
}

/// None for a routine that changes no setting.
pub(super) fn apply<'c>(
    context: &'c Context,
    call: &'c RoutineCall,
    kept: &mut Option<Overrides>,
) -> Result<Option<Overridden<'c>>> {
    if !call.routine.is_security_definer && call.routine.settings.is_empty() {
        return Ok(None);
    }
    let (before, generation) = (context.state.settings.borrow().clone(), context.connection.shared.auth.generation());
    let during =
        match kept.as_ref().filter(|kept| Arc::ptr_eq(&kept.base, &before.current) && kept.generation == generation) {
            Some(kept) => kept.settings.clone(),
            None => {
                let settings = Arc::new(settings_for(context, call, &before.current)?);
                kept.insert(Overrides { base: before.current.clone(), generation, settings }).settings.clone()
            }
        };
    context.state.settings.borrow_mut().current = during.clone();
    Ok(Some(Overridden { context, call, before, during }))
}

fn settings_for(context: &Context, call: &RoutineCall, base: &Settings) -> Result<Settings> {
    let (mut settings, guard, routine) = (base.clone(), context.guard(), &call.routine);
    let missing = || error!(UNDEFINED_OBJECT, "the role of {} {} does not exist", routine.kind(), routine.name);
    if routine.is_security_definer {
        let owner = guard.records.role(guard.owner_of(&call.version, routine.oid)?)?;
        settings.act_as_definer(Persona::of(&owner.ok_or_else(missing)?));
    }
    for (name, value) in &routine.settings {
        if is_of_identity(name) {
            settings.require_free_identity(name)?;
            settings.assume(crate::access::identity_after(context, &name.to_lowercase(), Some(value))?);
        } else {
            // Whoever attached the clause was allowed to.
            settings.set_permitted(context.connection, name, value)?;
        }
    }
    Ok(settings)
}

impl Drop for Overridden<'_> {
    fn drop(&mut self) {
        let Overridden { context, call, before, during } = self;
        let layers = &mut *context.state.settings.borrow_mut();
        if Arc::ptr_eq(&layers.current, during) {
            layers.current = before.current.clone();
            return;
        }
        // The body has changed settings. Those stay, except that only a plain SET outlasts a clause.
        let mut settings = Settings::clone(&layers.current);
        let has_identity = call.routine.settings.iter().any(|(name, _)| is_of_identity(name));
        if call.routine.is_security_definer || has_identity {
            settings.resume_identity(&before.current);
        }
        for (name, _) in call.routine.settings.iter().filter(|(name, _)| !is_of_identity(name)) {
            let is_set = layers.lasting.get(name).ok() != before.lasting.get(name).ok();
            // It can fail only for a branch or a snapshot that has been dropped meanwhile.
            if settings.reset(context.connection, name, if is_set { &layers.lasting } else { &before.current }).is_err()
            {
                settings = Settings::clone(&before.current);
                break;
            }
        }
        layers.current = Arc::new(settings);
        context.state.advance_epoch();
    }
}
