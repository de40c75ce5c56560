//! Reasons to run a statement again.
//!
//! A reason travels up the stack in an [`Error`], so that `?` unwinds the attempt. Whoever can retry looks at
//! [`ErrorFields::retry`](crate::ErrorFields::retry), never at the SQLSTATE or the text. Those are only what the client
//! is told when no retry is possible.

use serde::{Deserialize, Serialize};

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RetryReason {
    /// Something that the transaction read has changed.
    StaleRead,
    /// A definition that the statement relies on has changed.
    SchemaChanged,
    /// The transaction was chosen to break a cycle of lock waits.
    Deadlock,
    /// In a cluster, the proxy has lost its locks.
    LeaseLost,
    /// In a cluster, a memnode failed while it ran part of a query.
    WorkerLost,
}

impl RetryReason {
    /// Whether another transaction got in the way, rather than a machine failing.
    pub fn is_conflict(self) -> bool {
        self != RetryReason::WorkerLost
    }
}

impl From<RetryReason> for Error {
    #[cold]
    fn from(reason: RetryReason) -> Error {
        const MIGHT_SUCCEED: &str = "The transaction might succeed if retried.";
        const IF_NOT_RETRIED: &str =
            "For an application that does not retry, set default_transaction_isolation to 'read committed'.";
        let mut error = match reason {
            RetryReason::StaleRead => {
                error!(SERIALIZATION_FAILURE, "could not serialize access due to concurrent update")
                    .with_hint(format!("{MIGHT_SUCCEED} {IF_NOT_RETRIED}"))
            }
            RetryReason::SchemaChanged => {
                error!(SERIALIZATION_FAILURE, "could not serialize access due to a concurrent schema change")
            }
            RetryReason::Deadlock => error!(DEADLOCK_DETECTED, "deadlock detected"),
            RetryReason::LeaseLost => error!(SERIALIZATION_FAILURE, "the proxy lost its lease on locks and snapshots")
                .with_hint(MIGHT_SUCCEED),
            RetryReason::WorkerLost => error!(CANNOT_CONNECT_NOW, "a memnode could not finish its part of the query")
                .with_hint("Run the query again."),
        };
        error.retry = Some(reason);
        error
    }
}
