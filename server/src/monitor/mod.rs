//! The HTTP port: `/metrics`, `/health`, and a page that draws the branches. Nothing on it changes anything.

mod reports;

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use ctutils::CtEq;
use hyper::body::Incoming;
use hyper::header::{
    AUTHORIZATION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use minuet_engine::Engine;
use minuet_types::{Result, error};
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use crate::listening::{Door, listen, password};

const DOOR: Door =
    Door { flag: "--http", password_flag: "--http-password-file", password_variable: "MINUET_HTTP_PASSWORD" };
const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// A connection serves one request, and has this long for it.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
const PLAIN: &str = "text/plain; charset=utf-8";

#[derive(clap::Args)]
pub struct MonitorOptions {
    /// Serve /metrics, /health and a status page here; any address but loopback needs a password
    #[arg(long, value_name = "ADDR", env = "MINUET_HTTP")]
    http: Option<String>,
    /// Ask on that port for the password on this file's first line [default: $MINUET_HTTP_PASSWORD, if set]
    #[arg(long, value_name = "FILE", env = "MINUET_HTTP_PASSWORD_FILE", requires = "http")]
    http_password_file: Option<PathBuf>,
}

/// A port that is bound, and not yet served.
pub struct Monitor {
    listener: TcpListener,
    address: SocketAddr,
    password: Option<Vec<u8>>,
}

struct Site {
    engine: Engine,
    password: Option<Vec<u8>>,
}

impl Monitor {
    pub fn bind(options: &MonitorOptions) -> Result<Option<Monitor>> {
        let Some(place) = &options.http else { return Ok(None) };
        let password = password(&DOOR, options.http_password_file.as_deref())?;
        let (listener, address) = listen(&DOOR, place, password.is_some())?;
        Ok(Some(Monitor { listener, address, password }))
    }

    pub fn start(self, engine: Engine) -> Result<SocketAddr> {
        let site = Arc::new(Site { engine, password: self.password });
        let start = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            self.listener.set_nonblocking(true)?;
            let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(self.listener) })?;
            thread::Builder::new().name("http".to_owned()).spawn(move || runtime.block_on(accept(listener, site)))
        };
        start().map(|_| self.address).map_err(|cause| error!(SYSTEM_ERROR, "could not serve HTTP: {cause}"))
    }
}

async fn accept(listener: tokio::net::TcpListener, site: Arc<Site>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let site = site.clone();
        let service = service_fn(move |request: Request<Incoming>| {
            let (site, head) = (site.clone(), request.into_parts().0);
            async move {
                let answer = tokio::task::spawn_blocking(move || site.answer(&head)).await;
                Ok::<_, Infallible>(
                    answer.unwrap_or_else(|_| reply(StatusCode::INTERNAL_SERVER_ERROR, PLAIN, "internal error\n")),
                )
            }
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            // A client that is slow or talks nonsense is simply dropped.
            let _ = tokio::time::timeout(CONNECTION_TIME, connection).await;
            drop(place);
        });
    }
}

impl Site {
    fn answer(&self, request: &Parts) -> Response<String> {
        let ok = |kind, body: &str| reply(StatusCode::OK, kind, body);
        match request.uri.path() {
            _ if !matches!(request.method, Method::GET | Method::HEAD) => {
                reply(StatusCode::METHOD_NOT_ALLOWED, PLAIN, "only GET is served\n")
            }
            "/health" => match self.engine.check_health() {
                Ok(()) => ok(PLAIN, "ok\n"),
                Err(error) => reply(
                    StatusCode::SERVICE_UNAVAILABLE,
                    PLAIN,
                    &format!("failing with SQLSTATE {}\n", error.state.code()),
                ),
            },
            _ if self.password.as_ref().is_some_and(|password| !shows(request, password)) => {
                reply(StatusCode::UNAUTHORIZED, PLAIN, "a password is needed\n")
            }
            // Another site's script could reach this port through a name of its own that points to loopback.
            _ if self.password.is_none() && !names_loopback(request) => {
                reply(StatusCode::FORBIDDEN, PLAIN, "use localhost or its address\n")
            }
            "/metrics" => ok("text/plain; version=0.0.4", &reports::metrics(&self.engine)),
            "/status.json" => ok("application/json", &reports::status(&self.engine)),
            "/" => ok("text/html; charset=utf-8", include_str!("page.html")),
            "/page.js" => ok("text/javascript; charset=utf-8", include_str!("page.js")),
            "/page.css" => ok("text/css; charset=utf-8", include_str!("page.css")),
            _ => reply(StatusCode::NOT_FOUND, PLAIN, "try /, /metrics or /health\n"),
        }
    }
}

/// By basic authentication, with any user name.
fn shows(request: &Parts, password: &[u8]) -> bool {
    let encoded = request.headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().strip_prefix(b"Basic "));
    let given = encoded.and_then(|encoded| BASE64.decode(encoded).ok()).unwrap_or_default();
    let digest = |bytes: &[u8]| <[u8; 32]>::from(Sha256::digest(bytes));
    given.splitn(2, |byte| *byte == b':').nth(1).is_some_and(|given| digest(given).ct_eq(&digest(password)).to_bool())
}

fn names_loopback(request: &Parts) -> bool {
    let authority =
        request.headers.get(HOST).and_then(|value| hyper::http::uri::Authority::try_from(value.as_bytes()).ok());
    authority.is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    })
}

fn reply(status: StatusCode, kind: &'static str, body: &str) -> Response<String> {
    let mut response = Response::new(body.to_owned());
    *response.status_mut() = status;
    let challenge = (status == StatusCode::UNAUTHORIZED).then_some((WWW_AUTHENTICATE, "Basic realm=\"Minuet\""));
    for (name, value) in [(CONTENT_TYPE, kind), (CONTENT_SECURITY_POLICY, POLICY), (X_CONTENT_TYPE_OPTIONS, "nosniff")]
        .into_iter()
        .chain(challenge)
    {
        response.headers_mut().insert(name, hyper::header::HeaderValue::from_static(value));
    }
    response
}
