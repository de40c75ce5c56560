//! The `pg_advisory_…` functions.

use minuet_catalog::{LockWait, layout};
use minuet_storage::LockMode;
use minuet_types::{Result, SqlState, Value, bail, error};

use crate::advisory::AdvisoryLock;
use crate::context::Context;

const MAX_HELD: usize = 100_000;

/// Runs one of the `pg_…advisory_…` functions, whose names say what they do.
pub(super) fn call_advisory(context: &Context, name: &str, args: &[Value]) -> Result<Value> {
    let mode = if name.ends_with("_shared") { LockMode::Shared } else { LockMode::Exclusive };
    let lock = AdvisoryLock { key: layout::advisory_lock_key(args.iter().filter_map(Value::as_int)), mode };
    let void = Value::from("");
    if name.contains("_unlock") {
        context.attempt.make_final();
        if args.is_empty() {
            context.state.advisory.take();
            return Ok(void);
        }
        let was_held = context.state.advisory.borrow_mut().release(&lock);
        if !was_held {
            context.notice(error!(
                WARNING,
                "you don't own a lock of type {}Lock",
                if mode == LockMode::Shared { "Share" } else { "Exclusive" }
            ));
        }
        return Ok(was_held.into());
    }
    let wait = if name.contains("_try_") { LockWait::NoWait } else { LockWait::Block };
    let taken = if name.contains("_xact_") {
        context.transaction.lock(context.connection.database.main, &lock.key, mode, wait)
    } else {
        hold(context, lock, wait)
    };
    match taken {
        _ if wait == LockWait::Block => taken.map(|()| void),
        Err(error) if error.state == SqlState::LOCK_NOT_AVAILABLE => Ok(false.into()),
        taken => taken.map(|()| true.into()),
    }
}

fn hold(context: &Context, lock: AdvisoryLock, wait: LockWait) -> Result<()> {
    let held = &mut context.state.advisory.borrow_mut().0;
    if let Some((_, count)) = held.get_mut(&lock) {
        *count += 1;
    } else if held.len() >= MAX_HELD {
        bail!(OUT_OF_MEMORY, "a session can hold at most {MAX_HELD} advisory locks");
    } else {
        let holder = context.connection.begin(context.canceller);
        holder.set_lock_timeout(context.settings.lock_timeout);
        holder.lock(context.connection.database.main, &lock.key, lock.mode, wait)?;
        held.insert(lock.clone(), (holder, 1));
    }
    context.ledger.advisory_taken.borrow_mut().push(lock);
    Ok(())
}
