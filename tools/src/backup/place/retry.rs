//! Which of a bucket's failures are tried again, and for how long.
//!
//! A transfer has no deadline and no limit on its retries. It fails only when it has stopped making progress.

use std::error::Error as StdError;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use minuet_types::{Error, Result, error};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use tokio::time::{sleep, timeout};

const FIRST_DELAY: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(5);
/// A request is given up once it has failed this often in a row, over this many timeouts.
const MIN_TRIES: u32 = 4;
const PATIENCE_TIMEOUTS: u32 = 4;
/// It is given up sooner if the store has never answered, since the settings may be wrong, or has been given up before.
const MIN_DOUBTFUL_TRIES: u32 = 2;
const DOUBTFUL_PATIENCE_DIVISOR: u32 = 4;

pub struct Retries {
    /// How long the store may stay silent.
    pub timeout: Duration,
    is_reachable: AtomicBool,
}

/// The tries at one step of a transfer.
pub struct Attempts<'r> {
    retries: &'r Retries,
    /// It doubles each time that it is missed, since a slow link cannot be told from a silent store.
    pub deadline: Duration,
    failures: u32,
    first_failure: Option<Instant>,
}

impl Retries {
    pub fn new(timeout: Duration) -> Retries {
        Retries { timeout, is_reachable: false.into() }
    }

    pub fn attempts(&self) -> Attempts<'_> {
        Attempts { retries: self, deadline: self.timeout, failures: 0, first_failure: None }
    }
}

impl Attempts<'_> {
    pub async fn run<T, F>(&mut self, request: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        loop {
            if let Some(answer) = self.once(request()).await? {
                return Ok(answer);
            }
        }
    }

    /// `None`, after a pause, if it failed and should be tried again.
    pub async fn once<T>(&mut self, request: impl Future<Output = object_store::Result<T>>) -> Result<Option<T>> {
        let reason = match timeout(self.deadline, request).await {
            Ok(Ok(answer)) => {
                self.retries.is_reachable.store(true, Relaxed);
                return Ok(Some(answer));
            }
            Ok(Err(cause)) if causes(&cause).any(|cause| cause.is::<HttpError>()) => root_cause(&cause),
            Ok(Err(cause)) => return Err(refusal(&cause)),
            Err(_) => {
                let missed = humantime::format_duration(self.deadline);
                self.deadline *= 2;
                format!("the request timed out after {missed}")
            }
        };
        self.pause_after(&reason).await.map(|()| None)
    }

    pub async fn pause_after(&mut self, reason: &str) -> Result<()> {
        let (retries, failing_for) = (self.retries, self.first_failure.get_or_insert_with(Instant::now).elapsed());
        let (min_tries, patience) = match retries.is_reachable.load(Relaxed) {
            true => (MIN_TRIES, retries.timeout * PATIENCE_TIMEOUTS),
            false => (MIN_DOUBTFUL_TRIES, retries.timeout / DOUBTFUL_PATIENCE_DIVISOR),
        };
        self.failures += 1;
        if self.failures >= min_tries && failing_for >= patience {
            retries.is_reachable.store(false, Relaxed);
            let tries = self.failures;
            return Err(error!(CONNECTION_FAILURE, "the transfer failed {tries} times in a row: {reason}")
                .with_hint("Check the network, AWS_ENDPOINT, AWS_REGION and AWS_ACCESS_KEY_ID."));
        } else if self.failures == MIN_TRIES {
            eprintln!("The store is failing, and is tried again: {reason}");
        }
        sleep(FIRST_DELAY.saturating_mul(2u32.saturating_pow(self.failures - 1)).min(MAX_DELAY)).await;
        Ok(())
    }
}

fn causes<'e>(error: &'e (dyn StdError + 'static)) -> impl Iterator<Item = &'e (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

/// The innermost cause, which is the one that says what to do.
fn root_cause(error: &object_store::Error) -> String {
    causes(error).last().map(ToString::to_string).unwrap_or_default()
}

/// For an answer that another try would not change.
pub fn refusal(cause: &object_store::Error) -> Error {
    use object_store::Error::*;
    let reason = root_cause(cause);
    match cause {
        NotFound { .. } => error!(UNDEFINED_FILE, "it does not exist: {reason}"),
        AlreadyExists { .. } => error!(DUPLICATE_FILE, "it exists already"),
        Precondition { .. } => error!(IO_ERROR, "it was replaced during the transfer"),
        PermissionDenied { .. } | Unauthenticated { .. } => {
            error!(INSUFFICIENT_PRIVILEGE, "access is denied: {reason}")
                .with_hint("Check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and the bucket's policy.")
        }
        _ => error!(IO_ERROR, "{reason}"),
    }
}

/// Turns the answers that mean "try again" into transport errors. object_store does not reveal an answer's status.
#[derive(Debug)]
pub struct Connector;

#[derive(Debug)]
struct Service(HttpClient);

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        ReqwestConnector::default().connect(options).map(|client| HttpClient::new(Service(client)))
    }
}

#[async_trait::async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> std::result::Result<HttpResponse, HttpError> {
        let completes_upload =
            request.method() == "POST" && request.uri().query().is_some_and(|query| query.contains("uploadId="));
        let response = self.0.execute(request).await?;
        let status = response.status();
        let is_transient = matches!(status.as_u16(), 408 | 429 | 500 | 502..=504);
        if !(is_transient || completes_upload && status.is_success()) {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let body = body.bytes().await?;
        let text = String::from_utf8_lossy(&body);
        // S3 sends its status before it joins an upload's parts, and reports a failure of that in the body.
        if is_transient || text.contains("<Error>") {
            let answer = io::Error::other(format!("the store answered {status}: {text}"));
            return Err(HttpError::new(HttpErrorKind::Unknown, answer));
        }
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}
