//! The server's certificate, whether clients must use it, and their own certificates.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use minuet_types::{Error, Result, error};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{InconsistentKeys, RootCertStore, ServerConfig, ServerConnection};
use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_cert::Certificate;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::{Decode, Encode};

#[derive(clap::Args)]
pub struct TlsOptions {
    /// Offer TLS with the certificate in this PEM file, followed by any intermediate ones
    #[arg(long, value_name = "FILE", env = "MINUET_TLS_CERT", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM, not encrypted
    #[arg(long, value_name = "FILE", env = "MINUET_TLS_KEY", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Refuse sessions without TLS
    #[arg(long, env = "MINUET_REQUIRE_TLS", requires = "tls_cert")]
    require_tls: bool,
    /// Ask clients for a certificate signed by an authority in this PEM file; without --hba-file, all need one
    #[arg(long, value_name = "FILE", env = "MINUET_TLS_CLIENT_CA", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Refuse the client certificates that the lists in this PEM file revoke
    #[arg(long, value_name = "FILE", env = "MINUET_TLS_CLIENT_CRL", requires = "tls_client_ca")]
    tls_client_crl: Option<PathBuf>,
}

pub struct Tls {
    config: Arc<ServerConfig>,
    pub is_required: bool,
    pub verifies_clients: bool,
    /// What SCRAM binds a login to. None if the certificate's signature names no hash.
    pub end_point: Option<Vec<u8>>,
}

impl Tls {
    pub fn load(options: &TlsOptions) -> Result<Option<Tls>> {
        let (Some(chain_path), Some(key_path)) = (&options.tls_cert, &options.tls_key) else { return Ok(None) };
        let chain: Vec<CertificateDer> = read_all("certificate", chain_path)?;
        let end_point = end_point_of(&chain[0]);
        let key = PrivateKeyDer::from_pem_file(key_path).map_err(|cause| unreadable("private key", key_path, cause))?;
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let certified = certified_key(chain, key, &provider).map_err(|cause| {
            let (chain, key) = (chain_path.display(), key_path.display());
            let cause: &dyn Display =
                if matches!(cause, rustls::Error::InconsistentKeys(_)) { &"they do not match" } else { &cause };
            error!(INVALID_PARAMETER_VALUE, "could not use certificate {chain} with private key {key}: {cause}")
        })?;
        let builder = ServerConfig::builder_with_provider(provider.clone());
        let builder = builder.with_safe_default_protocol_versions().map_err(Error::internal)?;
        let builder = match &options.tls_client_ca {
            Some(path) => {
                builder.with_client_cert_verifier(client_verifier(path, options.tls_client_crl.as_deref(), provider)?)
            }
            None => builder.with_no_client_auth(),
        };
        let config = Arc::new(builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(certified))));
        let (is_required, verifies_clients) = (options.require_tls, options.tls_client_ca.is_some());
        Ok(Some(Tls { config, is_required, verifies_clients, end_point }))
    }

    pub fn accept(&self) -> Result<ServerConnection> {
        ServerConnection::new(self.config.clone()).map_err(Error::internal)
    }
}

/// It lets a client go on without a certificate, since whether one is needed depends on who it says it is.
fn client_verifier(
    authorities: &Path,
    revocations: Option<&Path>,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>> {
    let unusable = |cause: &dyn Display| {
        error!(INVALID_PARAMETER_VALUE, "could not verify clients by {}: {cause}", authorities.display())
    };
    let mut roots = RootCertStore::empty();
    for certificate in read_all("certificate", authorities)? {
        roots.add(certificate).map_err(|cause| unusable(&cause))?;
    }
    let lists = revocations.map(|path| read_all("revocation list", path)).transpose()?.unwrap_or_default();
    let builder = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider).with_crls(lists);
    builder.allow_unauthenticated().build().map_err(|cause| unusable(&cause))
}

/// None unless the subject has exactly one.
pub(super) fn common_name(certificate: &[u8]) -> Option<String> {
    const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");
    let subject = Certificate::from_der(certificate).ok()?.tbs_certificate.subject;
    let mut names = subject.0.iter().flat_map(|part| part.0.iter()).filter(|part| part.oid == COMMON_NAME);
    let name = names.next().filter(|_| names.next().is_none())?;
    String::from_utf8(name.value.value().to_vec()).ok()
}

/// At least one.
fn read_all<T: PemObject>(what: &str, path: &Path) -> Result<Vec<T>> {
    let all = T::pem_file_iter(path).and_then(Iterator::collect::<std::result::Result<Vec<_>, _>>);
    let all = all.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) });
    all.map_err(|cause| unreadable(what, path, cause))
}

/// rustls reads only version 3 of X.509, and PostgreSQL's manual has `openssl x509 -req` make version 1. The server
/// needs nothing from its certificate but the public key, to check that it belongs to the private one.
fn certified_key(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    provider: &CryptoProvider,
) -> std::result::Result<CertifiedKey, rustls::Error> {
    let certified = CertifiedKey::new(chain, provider.key_provider.load_private_key(key)?);
    let Err(refusal) = certified.keys_match() else { return Ok(certified) };
    let certificate = Certificate::from_der(certified.end_entity_cert()?);
    let public_key = certificate.and_then(|parsed| parsed.tbs_certificate.subject_public_key_info.to_der());
    if certified.key.public_key().as_deref() != Some(&public_key.or(Err(refusal))?[..]) {
        return Err(InconsistentKeys::KeyMismatch.into());
    }
    Ok(certified)
}

fn unreadable(what: &str, path: &Path, cause: pem::Error) -> Error {
    let cause = match cause {
        pem::Error::Io(cause) => cause.to_string(),
        pem::Error::NoItemsFound => format!("it holds no unencrypted {what} in PEM form"),
        _ => "its PEM form is damaged".to_owned(),
    };
    error!(IO_ERROR, "could not read TLS {what} {}: {cause}", path.display())
}

/// The certificate's hash by the function of its own signature, or SHA-256 for a weaker one (RFC 5929, section 4.1).
fn end_point_of(certificate: &[u8]) -> Option<Vec<u8>> {
    const RSA: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 0x01, 0x01];
    const ECDSA: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 0x04, 0x03];
    let (_signed, rest) = der_value(der_value(certificate)?.0)?;
    let (algorithm, _parameters) = der_value(der_value(rest)?.0)?;
    match algorithm.split_last()? {
        (4 | 5 | 11, RSA) | (2, ECDSA) => Some(Sha256::digest(certificate).to_vec()),
        (12, RSA) | (3, ECDSA) => Some(Sha384::digest(certificate).to_vec()),
        (13, RSA) | (4, ECDSA) => Some(Sha512::digest(certificate).to_vec()),
        _ => None,
    }
}

/// The contents of the first value, and what follows it.
fn der_value(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let ([_tag, length], rest) = bytes.split_first_chunk()?;
    let Some(size) = length.checked_sub(0x80) else { return rest.split_at_checked((*length).into()) };
    let (length, rest) = rest.split_at_checked(size.into())?;
    rest.split_at_checked(length.iter().fold(0, |length, &byte| length << 8 | usize::from(byte)))
}
