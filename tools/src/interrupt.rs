//! Ctrl-C and SIGTERM as errors, so that a command cleans up before it ends.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use minuet_types::{Error, Result, error};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

static IS_INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on the first signal fails [`check`], and the second ends the process at once.
pub fn watch() -> Result<()> {
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, IS_INTERRUPTED.clone())
            .and_then(|_| flag::register(signal, IS_INTERRUPTED.clone()))
            .map_err(|cause| error!(SYSTEM_ERROR, "could not handle signals: {cause}"))?;
    }
    Ok(())
}

pub fn check() -> Result<()> {
    if IS_INTERRUPTED.load(SeqCst) { Err(error!(QUERY_CANCELED, "interrupted by a signal")) } else { Ok(()) }
}

/// Returns once a signal has come.
pub async fn signal() -> Error {
    loop {
        match check() {
            Ok(()) => tokio::time::sleep(POLL_INTERVAL).await,
            Err(error) => return error,
        }
    }
}
