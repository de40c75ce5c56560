//! How nodes reach and recognise each other: by mutual TLS, or in the clear on loopback only.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures::TryFutureExt;
use futures::future::BoxFuture;
use hyper_util::rt::TokioIo;
use minuet_storage::{Error, Result};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity, ServerTlsConfig, Uri};
use tower::util::BoxService;

use crate::limits::{PING_INTERVAL, PING_TIMEOUT};
use crate::meter::Metered;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub type Dial = dyn Fn(String) -> BoxFuture<'static, io::Result<Box<dyn Socket>>> + Send + Sync;

/// A node is whoever holds a certificate from the cluster's own authority.
#[derive(Clone)]
pub struct Credentials {
    authority: Certificate,
    identity: Identity,
}

#[derive(Clone)]
pub struct Network {
    dial: Arc<Dial>,
    pub(crate) credentials: Option<Credentials>,
    /// In both directions, on the connections that this process has opened.
    pub(crate) bytes: Arc<AtomicU64>,
}

impl Credentials {
    /// From PEM files.
    pub fn load(authority: &Path, certificate: &Path, key: &Path) -> Result<Credentials> {
        let read =
            |path: &Path| std::fs::read(path).map_err(|error| Error::Io { path: path.into(), source: error.into() });
        let authority = Certificate::from_pem(read(authority)?);
        let credentials = Credentials { authority, identity: Identity::from_pem(read(certificate)?, read(key)?) };
        let unusable = |error| Error::Refused(format!("the cluster's certificates cannot be used: {}", causes(&error)));
        tonic::transport::Server::builder().tls_config(credentials.for_server()).map_err(unusable)?;
        Ok(credentials)
    }

    pub(crate) fn for_server(&self) -> ServerTlsConfig {
        ServerTlsConfig::new().identity(self.identity.clone()).client_ca_root(self.authority.clone())
    }

    fn for_client(&self) -> ClientTlsConfig {
        ClientTlsConfig::new().identity(self.identity.clone()).ca_certificate(self.authority.clone())
    }
}

impl Network {
    pub fn tcp(credentials: Option<Credentials>) -> Network {
        let is_secure = credentials.is_some();
        let dial = move |address: String| -> BoxFuture<'static, io::Result<Box<dyn Socket>>> {
            Box::pin(async move {
                let stream = TcpStream::connect(&resolve(&address, is_secure).await?[..]).await?;
                stream.set_nodelay(true)?;
                Ok(Box::new(stream) as Box<dyn Socket>)
            })
        };
        Network { credentials, ..Network::over(Arc::new(dial)) }
    }

    /// For a simulated network.
    pub fn over(dial: Arc<Dial>) -> Network {
        Network { dial, credentials: None, bytes: Arc::default() }
    }

    pub(crate) fn endpoint(&self, address: &str) -> Result<Endpoint, String> {
        let scheme = if self.credentials.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}")).map_err(|error| causes(&error))?;
        if let Some(credentials) = &self.credentials {
            endpoint = endpoint.tls_config(credentials.for_client()).map_err(|error| causes(&error))?;
        }
        Ok(endpoint.http2_keep_alive_interval(PING_INTERVAL).keep_alive_timeout(PING_TIMEOUT))
    }

    pub(crate) fn connector(&self, address: &str) -> BoxService<Uri, TokioIo<Metered>, io::Error> {
        let (Network { dial, bytes, .. }, address) = (self.clone(), address.to_owned());
        BoxService::new(tower::service_fn(move |_| {
            let bytes = bytes.clone();
            dial(address.clone()).map_ok(|socket| TokioIo::new(Metered { socket, bytes }))
        }))
    }

    pub async fn listen(&self, address: &str) -> Result<TcpListener> {
        let listening = async { TcpListener::bind(&resolve(address, self.credentials.is_some()).await?[..]).await };
        listening.await.map_err(|error| Error::Refused(format!("could not listen on {address}: {error}")))
    }
}

async fn resolve(address: &str, is_secure: bool) -> io::Result<Vec<SocketAddr>> {
    let found: Vec<_> = lookup_host(address).await?.collect();
    if !is_secure && found.iter().any(|found| !found.ip().to_canonical().is_loopback()) {
        return Err(io::Error::other("any address but loopback needs --cluster-ca, --cluster-cert and --cluster-key"));
    }
    Ok(found)
}

/// The innermost cause, which is the one that says what to do.
pub(crate) fn causes(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), causes)
}
