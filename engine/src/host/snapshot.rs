//! `pg_export_snapshot` and SET TRANSACTION SNAPSHOT, by which several sessions read one moment.

use minuet_storage::TreeCut;
use minuet_types::{Result, bail};

use crate::context::Context;

pub(super) fn export_snapshot(context: &Context) -> Result<String> {
    let (shared, cut) = (&context.connection.shared, context.attempt.export_cut()?);
    // No other proxy of a cluster has the same id, for another moment.
    let id = format!("{:032X}", u128::from_be_bytes(shared.counters.next_commit_id().0));
    shared.exports.insert(&id, context.connection.database.id, &cut);
    Ok(id)
}

pub(crate) fn import_snapshot(context: &Context, id: &str) -> Result<()> {
    if !context.attempt.is_first_use() {
        bail!(ACTIVE_SQL_TRANSACTION, "SET TRANSACTION SNAPSHOT must be called before any query");
    }
    if context.settings.modes().read_committed {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "a snapshot-importing transaction must have isolation level SERIALIZABLE or REPEATABLE READ"
        );
    }
    let Some((database, cut)) = context.connection.shared.exports.find(id) else {
        bail!(INVALID_PARAMETER_VALUE, "invalid snapshot identifier: \"{id}\"");
    };
    if database != context.connection.database.id {
        bail!(FEATURE_NOT_SUPPORTED, "cannot import a snapshot from a different database");
    }
    context.attempt.pin_cut(TreeCut::clone(&cut));
    Ok(())
}
