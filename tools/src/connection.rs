//! Reaching a server by its URL.

use std::env;
use std::error::Error as _;
use std::sync::Arc;

use minuet_types::{Error, Result, SqlState, bail, error};
use postgres::{Client, Config};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres_rustls::MakeRustlsConnect;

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
}

pub fn is_url(text: &str) -> bool {
    text.starts_with("postgres://") || text.starts_with("postgresql://")
}

/// A server that offers TLS must have a certificate from `sslrootcert`, or from one of the system's authorities.
pub fn connect(url: &str) -> Result<Client> {
    if !is_url(url) {
        bail!(INVALID_PARAMETER_VALUE, "a server's URL starts with postgres://");
    }
    let (address, query) = url.split_once('?').unwrap_or((url, ""));
    let authority = query.split('&').find_map(|option| option.strip_prefix("sslrootcert="));
    let options = query.split('&').filter(|option| !option.is_empty() && !option.starts_with("sslrootcert="));
    let options: Vec<_> =
        options.map(|option| if option.starts_with("sslmode=verify-") { "sslmode=require" } else { option }).collect();
    let mut config: Config = format!("{address}?{}", options.join("&")).parse().map_err(failure)?;
    if let (None, Some(password)) = (config.get_password(), env::var_os("PGPASSWORD")) {
        config.password(password.as_encoded_bytes());
    }
    if config.get_user().is_none() {
        config.user("postgres");
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler to build")]
    let tls = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let tls = tls
        .with_safe_default_protocol_versions()
        .map_err(Error::internal)?
        .with_root_certificates(authorities(authority)?)
        .with_no_client_auth();
    config.connect(MakeRustlsConnect::new(tls)).map_err(|cause| match cause.as_db_error() {
        Some(_) => failure(cause),
        None => failure(cause).with_hint(
            "Is the server running there? If its certificate is refused, add ?sslrootcert=FILE or ?sslmode=disable.",
        ),
    })
}

fn authorities(file: Option<&str>) -> Result<RootCertStore> {
    let certificates = match file {
        None => rustls_native_certs::load_native_certs().certs,
        Some(file) => CertificateDer::pem_file_iter(file)
            .and_then(Iterator::collect)
            .map_err(|cause| error!(IO_ERROR, "could not read the certificates in {file}: {cause}"))?,
    };
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    Ok(store)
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

/// For the streams of COPY, whose errors may be the server's.
pub fn stream_failure(cause: std::io::Error) -> Error {
    cause.downcast::<postgres::Error>().map_or_else(|cause| error!(IO_ERROR, "{cause}"), failure)
}
