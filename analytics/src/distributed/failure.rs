//! Tells a query's own errors, which cross the network with their SQLSTATE, from the loss of a worker.

use std::fmt::Display;

use datafusion::error::DataFusionError;
use minuet_types::{Error, RetryReason};

use crate::external;

/// datafusion-distributed keeps only the text of an error that is not DataFusion's.
const MARK: &str = "minuet:";

pub fn lost(cause: impl Display) -> Error {
    Error::from(RetryReason::WorkerLost).with_detail(cause.to_string())
}

/// For an error that leaves a stage, having arisen there or come from another.
pub fn sealed(error: DataFusionError) -> DataFusionError {
    DataFusionError::Execution(format!("{MARK}{}", serde_json::to_string(&interpret(error)).unwrap_or_default()))
}

/// For an error that reaches the proxy.
pub fn opened(error: DataFusionError) -> DataFusionError {
    external(interpret(error))
}

fn interpret(error: DataFusionError) -> Error {
    match error.find_root() {
        DataFusionError::Execution(text) if let Some(sealed) = text.strip_prefix(MARK) => {
            serde_json::from_str(sealed).unwrap_or_else(lost)
        }
        DataFusionError::External(cause) if let Some(own) = cause.downcast_ref::<Error>() => own.clone(),
        DataFusionError::ResourcesExhausted(detail) => crate::out_of_memory(detail),
        other => lost(other),
    }
}
