//! How much of a server's certificate is verified, by libpq's rules.
//!
//! Whenever a file of root certificates exists, the chain is verified against it, in any mode. `verify-ca` insists that
//! one exists, and `verify-full` also checks the host's name.

use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use minuet_types::{Error, Result, bail, error};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, PeerMisbehaved, SignatureScheme};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::certificate::{Certificate, Roots};

const DEFAULT_ROOT_FILE: &str = ".postgresql/root.crt";
/// The value of `sslrootcert` that stands for the operating system's authorities.
const SYSTEM: &str = "system";

#[derive(Clone, Copy, PartialEq)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

pub struct Tls {
    pub mode: SslMode,
    root_file: Option<PathBuf>,
    has_seen_server: Arc<AtomicBool>,
}

impl Tls {
    pub fn new(mode: Option<&str>, root_file: Option<&str>) -> Result<Tls> {
        let is_system = root_file == Some(SYSTEM);
        let mode = match mode {
            None if is_system => SslMode::VerifyFull,
            Some("verify-full") => SslMode::VerifyFull,
            Some(_) if is_system => bail!(INVALID_PARAMETER_VALUE, "sslrootcert=system needs sslmode=verify-full"),
            Some("disable") => SslMode::Disable,
            Some("allow") => SslMode::Allow,
            Some("prefer") | None => SslMode::Prefer,
            Some("require") => SslMode::Require,
            Some("verify-ca") => SslMode::VerifyCa,
            Some(other) => {
                return Err(error!(INVALID_PARAMETER_VALUE, "there is no sslmode \"{other}\"")
                    .with_hint("The modes are disable, allow, prefer, require, verify-ca and verify-full."));
            }
        };
        let root_file = root_file.filter(|name| !name.is_empty()).map(PathBuf::from);
        Ok(Tls { mode, root_file, has_seen_server: Arc::default() })
    }

    /// Whether a handshake has got as far as the server's certificate.
    pub fn has_seen_server(&self) -> bool {
        self.has_seen_server.load(SeqCst)
    }

    pub fn connector(&self) -> Result<MakeRustlsConnect> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = Verifier {
            roots: self.roots()?,
            checks_name: self.mode == SslMode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
            has_seen_server: self.has_seen_server.clone(),
        };
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(Error::internal)?.dangerous();
        Ok(MakeRustlsConnect::new(builder.with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth()))
    }

    /// `None` if the chain is not to be verified.
    fn roots(&self) -> Result<Option<Roots>> {
        let system = || Ok(Some(Roots(rustls_native_certs::load_native_certs().certs)));
        let default = || env::home_dir().unwrap_or_else(|| "~".into()).join(DEFAULT_ROOT_FILE);
        let file = self.root_file.clone().unwrap_or_else(default);
        match self.mode {
            _ if file == Path::new(SYSTEM) => system(),
            _ if file.exists() => read_roots(&file).map(Some),
            // libpq would refuse. With the name checked, the system's authorities are safe, and URLs rely on them.
            SslMode::VerifyFull if self.root_file.is_none() => system(),
            SslMode::VerifyCa | SslMode::VerifyFull => {
                Err(error!(UNDEFINED_FILE, "the file of root certificates {} does not exist", file.display())
                    .with_hint("Name one with ?sslrootcert=FILE, or skip the verification with ?sslmode=require."))
            }
            _ => Ok(None),
        }
    }

    pub fn explain(&self, cause: &rustls::Error) -> Error {
        let rustls::Error::InvalidCertificate(fault) = cause else {
            return error!(CONNECTION_FAILURE, "the TLS handshake failed: {cause}");
        };
        let refused = |reason: &dyn std::fmt::Display| {
            error!(CONNECTION_FAILURE, "the server's certificate is refused: {reason}")
        };
        match fault {
            CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                refused(&"no trusted root has signed it").with_hint(
                    "Name the authority's certificate, or the server's if it is self-signed, with ?sslrootcert=FILE.",
                )
            }
            CertificateError::NotValidForName => refused(&"it does not match the host name")
                .with_hint("Connect by a name that it has, or use ?sslmode=verify-ca."),
            CertificateError::Expired => refused(&"it has expired, or one that signs it has"),
            CertificateError::NotValidYet => refused(&"it is not valid yet, or one that signs it is not"),
            other => refused(other),
        }
    }
}

fn read_roots(file: &Path) -> Result<Roots> {
    let unreadable = |cause: &dyn std::fmt::Display| {
        error!(IO_ERROR, "could not read the certificates in {}: {cause}", file.display())
    };
    let certificates: Vec<_> =
        CertificateDer::pem_file_iter(file).and_then(Iterator::collect).map_err(|cause| unreadable(&cause))?;
    if certificates.is_empty() { Err(unreadable(&"it holds none in PEM form")) } else { Ok(Roots(certificates)) }
}

#[derive(Debug)]
struct Verifier {
    roots: Option<Roots>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
    has_seen_server: Arc<AtomicBool>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> std::result::Result<ServerCertVerified, rustls::Error> {
        self.has_seen_server.store(true, SeqCst);
        if let Some(roots) = &self.roots {
            let own = Certificate::parse(own)?;
            roots.verify(&own, intermediates, now, self.algorithms.all)?;
            if self.checks_name && !own.names(&host.to_str()) {
                return Err(CertificateError::NotValidForName.into());
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    /// rustls's own function reads only version 3 of X.509.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> std::result::Result<HandshakeSignatureValid, rustls::Error> {
        let offered = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        let (_, algorithms) = offered.ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        let certificate = Certificate::parse(certificate)?;
        if !algorithms.iter().any(|algorithm| certificate.has_signed(*algorithm, message, signed.signature())) {
            return Err(CertificateError::BadSignature.into());
        }
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> std::result::Result<HandshakeSignatureValid, rustls::Error> {
        let key = Certificate::parse(certificate)?.public_key()?;
        rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
