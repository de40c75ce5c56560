//! Reaching a server by its URL.

mod certificate;
mod tls;

use std::error::Error as _;
use std::{env, io};

use minuet_types::{Error, Result, SqlState, bail, error};
use percent_encoding::percent_decode_str;
use postgres::config::{Host, SslMode as Negotiation};
use postgres::error::DbError;
use postgres::{Client, Config, NoTls};

use self::tls::{SslMode, Tls};

/// The class of SQLSTATEs with which a server refuses a login.
const INVALID_AUTHORIZATION_CLASS: &str = "28";

#[derive(clap::Args)]
pub struct Url {
    /// The server, as in postgres://user@host:5433/database. The password may be in $PGPASSWORD
    #[arg(
        long,
        env = "MINUET_URL",
        hide_env_values = true,
        default_value = "postgres://postgres@127.0.0.1:5433/postgres"
    )]
    url: String,
}

impl Url {
    pub fn connect(&self) -> Result<Client> {
        connect(&self.url)
    }

    pub fn connect_with_notices(&self, on_notice: fn(DbError)) -> Result<Client> {
        let (mut config, tls) = parse(&self.url)?;
        config.notice_callback(on_notice);
        negotiate(config, &tls)
    }
}

pub fn is_url(text: &str) -> bool {
    text.starts_with("postgres://") || text.starts_with("postgresql://")
}

/// `sslmode` and `sslrootcert` mean what they do in libpq.
pub fn connect(url: &str) -> Result<Client> {
    parse(url).and_then(|(config, tls)| negotiate(config, &tls))
}

fn negotiate(mut config: Config, tls: &Tls) -> Result<Client> {
    let encrypted = |config: &mut Config, negotiation| Ok(config.ssl_mode(negotiation).connect(tls.connector()?));
    let plain = |config: &mut Config| config.ssl_mode(Negotiation::Disable).connect(NoTls);
    // libpq never uses TLS on a Unix socket.
    let is_local = config.get_hostaddrs().is_empty() && config.get_hosts().iter().all(|host| !is_tcp(host));
    let outcome = match if is_local { SslMode::Disable } else { tls.mode } {
        SslMode::Disable => plain(&mut config),
        SslMode::Allow => match plain(&mut config) {
            Err(cause) if is_login_refused(&cause) => encrypted(&mut config, Negotiation::Prefer)?,
            outcome => outcome,
        },
        SslMode::Prefer => match encrypted(&mut config, Negotiation::Prefer) {
            Ok(Err(cause)) if tls_failure(&cause).is_some() || is_login_refused(&cause) && tls.has_seen_server() => {
                // If both fail, the first failure is the one to mend.
                plain(&mut config).or(Err(cause))
            }
            Ok(outcome) => outcome,
            Err(error) => return plain(&mut config).or(Err(error)),
        },
        SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => encrypted(&mut config, Negotiation::Require)?,
    };
    outcome.map_err(|cause| match tls_failure(&cause) {
        Some(reason) => tls.explain(reason),
        None if cause.as_db_error().is_some() => failure(cause),
        None => failure(cause).with_hint("Is the server running there, and does it suit the URL's sslmode?"),
    })
}

fn parse(url: &str) -> Result<(Config, Tls)> {
    if !is_url(url) {
        bail!(INVALID_PARAMETER_VALUE, "a server's URL starts with postgres://");
    }
    let (address, query) = url.split_once('?').unwrap_or((url, ""));
    let (mut mode, mut root_file, mut others) = (env::var("PGSSLMODE").ok(), env::var("PGSSLROOTCERT").ok(), vec![]);
    let decoded = |value| Some(percent_decode_str(value).decode_utf8_lossy().into_owned());
    for option in query.split('&').filter(|option| !option.is_empty()) {
        match option.split_once('=') {
            Some(("sslmode", value)) => mode = decoded(value),
            Some(("sslrootcert", value)) => root_file = decoded(value),
            Some(("ssl", "true")) => mode = Some("require".to_owned()),
            _ => others.push(option),
        }
    }
    let tls = Tls::new(mode.as_deref(), root_file.as_deref())?;
    let mut config: Config = format!("{address}?{}", others.join("&")).parse().map_err(failure)?;
    if let (None, Some(password)) = (config.get_password(), env::var_os("PGPASSWORD")) {
        config.password(password.as_encoded_bytes());
    }
    if config.get_user().is_none() {
        config.user("postgres");
    }
    // The driver starts no handshake without a host's name, which only verify-full needs.
    if config.get_hosts().is_empty() && tls.mode != SslMode::VerifyFull {
        for address in Vec::from(config.get_hostaddrs()) {
            config.host(&address.to_string());
        }
    }
    Ok((config, tls))
}

fn is_tcp(host: &Host) -> bool {
    matches!(host, Host::Tcp(_))
}

fn is_login_refused(cause: &postgres::Error) -> bool {
    cause.code().is_some_and(|state| state.code().starts_with(INVALID_AUTHORIZATION_CLASS))
}

fn tls_failure(cause: &postgres::Error) -> Option<&rustls::Error> {
    cause.source()?.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref()
}

/// The server's own error, if it sent one.
pub fn failure(cause: postgres::Error) -> Error {
    let Some(reply) = cause.as_db_error() else {
        let reason = cause.source().map_or(String::new(), |source| format!(": {source}"));
        return error!(CONNECTION_FAILURE, "{cause}{reason}");
    };
    let mut error = Error::new(SqlState::from_code(reply.code().code()), reply.message());
    (error.detail, error.hint) =
        (reply.detail().or(reply.where_()).map(str::to_owned), reply.hint().map(str::to_owned));
    error
}

/// For streams, whose errors may be the server's or our own.
pub fn stream_failure(cause: io::Error) -> Error {
    match cause.downcast::<postgres::Error>() {
        Ok(cause) => failure(cause),
        Err(cause) => cause.downcast().unwrap_or_else(|cause| error!(IO_ERROR, "{cause}")),
    }
}
