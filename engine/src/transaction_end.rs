//! The work that a transaction does last, before it commits.

use minuet_catalog::Transaction;
use minuet_storage::{BranchId, KeyRange};
use minuet_types::Result;

use crate::context::Context;
use crate::ddl::end_temporary_tables;
use crate::deferred::run_pending_checks;
use crate::session_state::SessionState;

pub(crate) fn has_final_work(transaction: &Transaction, state: &SessionState) -> bool {
    written_temporary(transaction, state).is_some() || !transaction.deferred().is_empty()
}

/// Deferred checks and triggers, and then the ON COMMIT of temporary tables.
pub(crate) fn finish_transaction(context: &Context) -> Result<()> {
    run_pending_checks(context, true)?;
    written_temporary(context.transaction, context.state).map_or(Ok(()), |branch| end_temporary_tables(context, branch))
}

fn written_temporary(transaction: &Transaction, state: &SessionState) -> Option<BranchId> {
    state.temporary_branch().filter(|branch| transaction.storage().has_writes_in(*branch, &KeyRange::all()))
}
