//! Errors on their way into DataFusion and out of it.

use std::fmt::Display;
use std::io;

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use minuet_types::{Error, Result, RetryReason, error};

/// Carries an error through DataFusion and back with its SQLSTATE.
pub fn external(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

pub trait OrSqlError<T> {
    fn sql(self) -> Result<T>;
}

impl<T, E: Into<DataFusionError>> OrSqlError<T> for std::result::Result<T, E> {
    fn sql(self) -> Result<T> {
        self.map_err(|error| match error.into().find_root() {
            DataFusionError::External(cause) if let Some(error) = cause.downcast_ref::<Error>() => error.clone(),
            DataFusionError::ResourcesExhausted(detail) => out_of_memory(detail),
            DataFusionError::IoError(cause) if let Some(error) = carried_by(cause) => error,
            DataFusionError::ArrowError(cause, _)
                if let ArrowError::IoError(_, cause) = &**cause
                    && let Some(error) = carried_by(cause) =>
            {
                error
            }
            DataFusionError::ArrowError(cause, _) if matches!(**cause, ArrowError::OffsetOverflowError(_)) => {
                error!(PROGRAM_LIMIT_EXCEEDED, "a batch of values exceeds 2 GB")
            }
            other => Error::internal(other),
        })
    }
}

/// The failure of a spill file.
fn carried_by(cause: &io::Error) -> Option<Error> {
    cause.get_ref()?.downcast_ref().cloned()
}

pub fn out_of_memory(detail: &str) -> Error {
    error!(OUT_OF_MEMORY, "out of memory")
        .with_detail(detail)
        .with_hint("Do the work in smaller parts, or raise the server's --memory-limit.")
}

/// The query can start again without the worker.
pub fn worker_lost(cause: impl Display) -> Error {
    Error::from(RetryReason::WorkerLost).with_detail(cause.to_string())
}
