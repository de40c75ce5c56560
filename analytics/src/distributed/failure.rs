//! Tells a query's own errors, which cross the network with their SQLSTATE, from the loss of a worker.
//!
//! datafusion-distributed keeps the variant of a `DataFusionError`, but reduces a foreign error in it to its message.
//! So ours travels serialised, in the `Substrait` variant. Nothing else raises that: no plan here is in Substrait.

use datafusion::error::DataFusionError;
use minuet_types::Error;

use crate::error::{external, out_of_memory, worker_lost};

/// For an error that leaves a stage, having arisen there or come from another.
pub fn for_transport(error: DataFusionError) -> DataFusionError {
    DataFusionError::Substrait(serde_json::to_string(&interpret(error)).unwrap_or_default())
}

/// For an error that reaches the proxy.
pub fn from_transport(error: DataFusionError) -> DataFusionError {
    external(interpret(error))
}

fn interpret(error: DataFusionError) -> Error {
    match error.find_root() {
        DataFusionError::Substrait(serialised) => serde_json::from_str(serialised).unwrap_or_else(worker_lost),
        DataFusionError::External(cause) if let Some(own) = cause.downcast_ref::<Error>() => own.clone(),
        DataFusionError::ResourcesExhausted(detail) => out_of_memory(detail),
        other => worker_lost(other),
    }
}

#[cfg(test)]
mod tests {
    use minuet_types::{RetryReason, error};

    use super::*;

    #[test]
    fn a_querys_error_keeps_its_fields_through_two_stages() {
        let error = error!(DIVISION_BY_ZERO, "division by zero").with_hint("a hint");
        let relayed = for_transport(for_transport(external(error.clone())).context("in a shuffle"));
        assert_eq!(interpret(from_transport(relayed)), error);
    }

    #[test]
    fn any_other_failure_is_a_lost_worker_whatever_it_says() {
        let text = serde_json::to_string(&error!(DIVISION_BY_ZERO, "division by zero")).unwrap();
        assert_eq!(interpret(DataFusionError::Execution(text)).retry, Some(RetryReason::WorkerLost));
    }
}
