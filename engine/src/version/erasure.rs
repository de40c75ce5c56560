//! DROP HISTORY.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use minuet_catalog::OrSqlError;
use minuet_planner::syntax::ast::Expr;
use minuet_storage::TreeInfo;
use minuet_types::{Result, Type, Value, bail, error, timestamp_of};

use crate::access::{dropped_databases, require_database_owner};
use crate::context::Context;

/// A name also stands for the dropped databases that had it.
pub(super) fn drop_history(context: &Context, database: Option<&str>, before: &Expr) -> Result<()> {
    let Value::Timestamp(micros) = context.binder("").constant(before, Type::TIMESTAMPTZ, "TIMESTAMP")? else {
        bail!(NULL_VALUE_NOT_ALLOWED, "the time must not be null");
    };
    let since_epoch = u64::try_from(micros.saturating_sub(timestamp_of(UNIX_EPOCH))).unwrap_or_default();
    let time = (UNIX_EPOCH + Duration::from_micros(since_epoch)).min(SystemTime::now());
    let dropped = database.map_or(Ok(Vec::new()), |name| dropped_databases(context, name))?;
    let live = match context.connection.shared.database(database.unwrap_or(&context.connection.database.name)) {
        Err(_) if !dropped.is_empty() => None,
        live => Some(live?),
    };
    let all: Vec<&TreeInfo> = live.iter().chain(dropped.iter().map(|(_, database)| database)).collect();
    all.iter().try_for_each(|database| require_database_owner(context, database))?;
    all.iter().try_for_each(|database| context.names.store().forget_before(database.id, time).sql())?;
    live.iter().for_each(|database| note_holders(context, database, time));
    Ok(())
}

/// A branch holds what its parent had when it was made, and a snapshot what its branch had.
fn note_holders(context: &Context, database: &TreeInfo, time: SystemTime) {
    let store = context.names.store();
    let branches = store.branches(database.id).into_iter().filter(|it| it.id != database.main && it.created_at < time);
    let is_old = |name: &String| store.named_snapshot(database.id, name).is_some_and(|it| it.created_at() < time);
    let snapshots = store.named_snapshots(database.id).into_iter().filter_map(|info| info.name).filter(is_old);
    let holders = branches
        .map(|it| format!("branch \"{}\"", it.name))
        .chain(snapshots.map(|name| format!("snapshot \"{name}\"")));
    let holders: Vec<String> = holders.collect();
    if !holders.is_empty() {
        let warning = error!(WARNING, "older data may remain in: {}", holders.join(", "));
        context.notice(warning.with_hint("Drop them, and then run DROP HISTORY again for the present time."));
    }
}
