//! Verifying a server's certificate, including the kinds that PostgreSQL's manual has people make.
//!
//! rustls follows the rules of the web, which exclude three things that libpq accepts: version 1 of X.509, a server's
//! certificate that is also an authority's, and a host's name in the subject only. Chains of such certificates are
//! verified here. All others are left to rustls.

use std::net::IpAddr;

use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, RootCertStore};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::oid::db::rfc5280::ID_KP_SERVER_AUTH;
use x509_cert::der::{Decode, Encode, Reader, SliceReader};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName};
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::{TbsCertificate, Version};

/// The most authorities between a server and a root, and the most certificates that a server may send.
const MAX_INTERMEDIATES: usize = 8;

type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];
type Verdict<T = ()> = Result<T, CertificateError>;

/// The contents of a root file. As in libpq, a chain must end at one that is self-signed; the others only link to it.
#[derive(Debug)]
pub struct Roots(pub Vec<CertificateDer<'static>>);

pub struct Certificate<'d> {
    der: &'d CertificateDer<'d>,
    parsed: x509_cert::Certificate,
}

impl Roots {
    pub fn verify(
        &self,
        own: &Certificate<'_>,
        sent: &[CertificateDer<'_>],
        now: UnixTime,
        algorithms: Algorithms,
    ) -> Result<(), rustls::Error> {
        let known = self.0.iter().filter_map(|der| Certificate::parse(der).ok());
        let (roots, mut links): (Vec<_>, Vec<_>) = known.partition(Certificate::is_self_issued);
        links.extend(sent.iter().take(MAX_INTERMEDIATES).filter_map(|der| Certificate::parse(der).ok()));
        if roots.iter().any(|root| root.der == own.der) {
            return Ok(own.check_use(now)?);
        } else if own.is_authority() || own.alternative_names().is_empty() {
            own.check_use(now)?;
            return Ok(verify_chain(own, &links, &roots, now, algorithms)?);
        }
        let mut anchors = RootCertStore::empty();
        let usable = roots.iter().filter(|root| root.check_validity(now).is_ok());
        anchors.add_parsable_certificates(usable.map(|root| root.der.clone()));
        let links: Vec<_> = links.iter().map(|link| link.der.clone()).collect();
        verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(own.der)?,
            &anchors,
            &links,
            now,
            algorithms,
        )
    }
}

/// Climbs from issuer to issuer, and prefers a root at each step.
fn verify_chain<'c>(
    mut subject: &'c Certificate<'c>,
    links: &'c [Certificate<'c>],
    roots: &'c [Certificate<'c>],
    now: UnixTime,
    algorithms: Algorithms,
) -> Verdict {
    for depth in 0..=MAX_INTERMEDIATES {
        let mut refusal = CertificateError::UnknownIssuer;
        let mut issuer_among = |candidates: &'c [Certificate<'c>], is_root| {
            for candidate in candidates.iter().filter(|candidate| candidate.has_issued(subject, algorithms)) {
                match candidate.check_use(now).and_then(|()| candidate.check_authority(depth, is_root)) {
                    Ok(()) => return Some(candidate),
                    Err(reason) => refusal = reason,
                }
            }
            None
        };
        if issuer_among(roots, true).is_some() {
            return Ok(());
        }
        subject = issuer_among(links, false).ok_or(refusal)?;
    }
    Err(CertificateError::UnknownIssuer)
}

impl<'d> Certificate<'d> {
    pub fn parse(der: &'d CertificateDer<'d>) -> Verdict<Certificate<'d>> {
        Ok(Certificate { der, parsed: x509_cert::Certificate::from_der(der).or(Err(CertificateError::BadEncoding))? })
    }

    fn fields(&self) -> &TbsCertificate {
        &self.parsed.tbs_certificate
    }

    fn extension<'c, T: Decode<'c> + AssociatedOid>(&'c self) -> Verdict<Option<T>> {
        Ok(self.fields().get().or(Err(CertificateError::BadEncoding))?.map(|(_is_critical, value)| value))
    }

    pub fn public_key(&self) -> Verdict<SubjectPublicKeyInfoDer<'static>> {
        self.fields().subject_public_key_info.to_der().map(Into::into).or(Err(CertificateError::BadEncoding))
    }

    pub fn has_signed(&self, algorithm: &dyn SignatureVerificationAlgorithm, message: &[u8], signature: &[u8]) -> bool {
        let key = &self.fields().subject_public_key_info;
        is_algorithm(&key.algorithm, &algorithm.public_key_alg_id())
            && algorithm.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok()
    }

    fn has_issued(&self, other: &Certificate<'_>, algorithms: Algorithms) -> bool {
        // The signature covers the bytes as they were sent, which encoding the fields again might not give.
        let signed = AnyRef::from_der(other.der).and_then(|whole| SliceReader::new(whole.value())?.tlv_bytes());
        let (Ok(signed), signature) = (signed, other.parsed.signature.raw_bytes()) else {
            return false;
        };
        let mut named =
            algorithms.iter().filter(|each| is_algorithm(&other.fields().signature, &each.signature_alg_id()));
        self.fields().subject == other.fields().issuer && named.any(|each| self.has_signed(*each, signed, signature))
    }

    fn is_self_issued(&self) -> bool {
        self.fields().subject == self.fields().issuer
    }

    fn is_authority(&self) -> bool {
        matches!(self.extension(), Ok(Some(BasicConstraints { ca: true, .. })))
    }

    fn check_validity(&self, now: UnixTime) -> Verdict {
        let validity = self.fields().validity;
        match now.as_secs() {
            now if now < validity.not_before.to_unix_duration().as_secs() => Err(CertificateError::NotValidYet),
            now if now > validity.not_after.to_unix_duration().as_secs() => Err(CertificateError::Expired),
            _ => Ok(()),
        }
    }

    /// What holds for each certificate of a server's chain. A restriction that is not enforced here refuses the chain.
    fn check_use(&self, now: UnixTime) -> Verdict {
        self.check_validity(now)?;
        let understood = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
        for extension in self.fields().extensions.iter().flatten() {
            let restricts = extension.critical || extension.extn_id == NameConstraints::OID;
            if restricts && !understood.contains(&extension.extn_id) {
                return Err(CertificateError::UnhandledCriticalExtension);
            }
        }
        match self.extension()? {
            Some(ExtendedKeyUsage(uses)) if !uses.contains(&ID_KP_SERVER_AUTH) => Err(CertificateError::InvalidPurpose),
            _ => Ok(()),
        }
    }

    /// Whether it may sign a chain with so many authorities below it. Of version 1, only a root may.
    fn check_authority(&self, authorities_below: usize, is_root: bool) -> Verdict {
        let may_sign = match self.extension()? {
            Some(BasicConstraints { ca, path_len_constraint }) => {
                ca && path_len_constraint.is_none_or(|most| authorities_below <= most.into())
            }
            None => is_root && self.fields().version == Version::V1,
        };
        let is_for_signing = self.extension::<KeyUsage>()?.is_none_or(|usage| usage.key_cert_sign());
        if may_sign && is_for_signing { Ok(()) } else { Err(CertificateError::UnknownIssuer) }
    }

    fn alternative_names(&self) -> Vec<GeneralName> {
        self.extension().ok().flatten().map_or(Vec::new(), |SubjectAltName(names)| names)
    }

    /// As in libpq, the common name counts only if there is no alternative name of the host's kind.
    pub fn names(&self, host: &str) -> bool {
        let address = host.parse::<IpAddr>().ok().map(|address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        });
        let mut has_name_of_its_kind = false;
        for name in self.alternative_names() {
            match name {
                GeneralName::DnsName(name) if name_matches(name.as_bytes(), host) => return true,
                GeneralName::IpAddress(own) if Some(own.as_bytes()) == address.as_deref() => {
                    return true;
                }
                GeneralName::DnsName(_) => has_name_of_its_kind |= address.is_none(),
                GeneralName::IpAddress(_) => has_name_of_its_kind |= address.is_some(),
                _ => {}
            }
        }
        let mut attributes = self.fields().subject.0.iter().flat_map(|name| name.0.iter());
        let common_name = attributes.find(|attribute| attribute.oid == COMMON_NAME);
        !has_name_of_its_kind && common_name.is_some_and(|name| name_matches(name.value.value(), host))
    }
}

/// A leading `*` stands for one label.
fn name_matches(name: &[u8], host: &str) -> bool {
    match (name.strip_prefix(b"*."), host.split_once('.')) {
        (Some(domain), Some((label, rest))) => !label.is_empty() && domain.eq_ignore_ascii_case(rest.as_bytes()),
        _ => name.eq_ignore_ascii_case(host.as_bytes()),
    }
}

/// rustls gives an algorithm's identifier without the enclosing sequence.
fn is_algorithm(identifier: &AlgorithmIdentifierOwned, contents: &[u8]) -> bool {
    identifier.to_der().is_ok_and(|der| AnyRef::from_der(&der).is_ok_and(|sequence| sequence.value() == contents))
}

#[cfg(test)]
mod tests {
    use super::name_matches;

    #[test]
    fn a_wildcard_stands_for_exactly_one_label() {
        let hosts = ["DB.example.com", "a.b.example.com", "example.com", ".example.com"];
        assert_eq!(hosts.map(|host| name_matches(b"*.example.com", host)), [true, false, false, false]);
    }
}
