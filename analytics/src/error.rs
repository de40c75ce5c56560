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
        self.map_err(|error| sql_error(&error.into()))
    }
}

pub fn sql_error(error: &DataFusionError) -> Error {
    match error.find_root() {
        DataFusionError::External(cause) if let Some(error) = cause.downcast_ref::<Error>() => error.clone(),
        DataFusionError::ResourcesExhausted(detail) => out_of_memory(detail),
        // A worker's own error, as it crosses the network.
        DataFusionError::Substrait(serialised) if let Ok(error) = serde_json::from_str(serialised) => error,
        DataFusionError::IoError(cause) if let Some(error) = carried_by(cause) => error,
        DataFusionError::ArrowError(cause, _) => match &**cause {
            ArrowError::IoError(_, cause) if let Some(error) = carried_by(cause) => error,
            ArrowError::OffsetOverflowError(_) => batch_too_large(),
            _ => Error::internal(error.find_root()),
        },
        other => Error::internal(other),
    }
}

/// Arrow's offsets are 32 bits. Like any lack of memory, this sends the work to the row executor.
pub fn batch_too_large() -> Error {
    out_of_memory("A batch of values exceeds 2 GB.")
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
