//! The server's side of SCRAM-SHA-256 (RFC 5802, RFC 7677), with channel binding over TLS.
//!
//! ```text
//!   client  n,,n=,r=NONCE                      ──▶
//!                                              ◀──  r=NONCE+MORE,s=SALT,i=ITERATIONS   server
//!   client  c=biws,r=NONCE+MORE,p=PROOF        ──▶
//!                                              ◀──  v=SIGNATURE                        server
//! ```

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use ctutils::CtEq;
use hmac::{Hmac, KeyInit, Mac};
use minuet_types::{Error, Result, error};
use sha2::{Digest, Sha256};

pub const MECHANISM: &str = "SCRAM-SHA-256";
pub const MECHANISM_WITH_BINDING: &str = "SCRAM-SHA-256-PLUS";
const NONCE_BYTES: usize = 18;

const SALT_BYTES: usize = 16;

type Key = [u8; 32];

/// What the server keeps of a password: enough to check a proof, but not to make one.
#[derive(Clone)]
pub struct Verifier {
    iterations: String,
    salt: String,
    stored_key: Key,
    server_key: Key,
}

/// Whether the proof also covers the server's certificate, which defeats a man in the middle.
#[derive(Clone, Copy)]
pub enum Channel<'c> {
    Unbindable,
    Declined,
    Bound(&'c [u8]),
}

/// An exchange that waits for the client's proof.
pub struct Exchange<'v> {
    verifier: &'v Verifier,
    client_first: String,
    pub challenge: String,
    /// How the client's last message must start.
    expected_echo: String,
}

impl Verifier {
    pub fn new(password: &[u8]) -> Result<Verifier> {
        let stored = postgres_protocol::password::scram_sha_256(password);
        Verifier::parse(&stored).ok_or_else(|| Error::internal("could not derive keys from the password"))
    }

    /// One that no password opens. Like a real one, it has the same salt each time it is asked for.
    pub fn decoy(user: &str) -> Result<Verifier> {
        static MODEL: LazyLock<Result<Verifier>> = LazyLock::new(|| {
            let mut password = Key::default();
            getrandom::fill(&mut password).map_err(|cause| error!(SYSTEM_ERROR, "could not make a key: {cause}"))?;
            Verifier::new(&password)
        });
        let model = MODEL.clone()?;
        Ok(Verifier {
            salt: BASE64.encode(&Sha256::digest([&model.server_key, user.as_bytes()].concat())[..SALT_BYTES]),
            ..model
        })
    }

    /// Reads the form that PostgreSQL stores.
    pub fn parse(stored: &str) -> Option<Verifier> {
        let parts: Vec<&str> = stored.split(['$', ':']).collect();
        let [MECHANISM, iterations, salt, stored_key, server_key] = parts[..] else { return None };
        let (stored_key, server_key) = (decode_key(stored_key)?, decode_key(server_key)?);
        Some(Verifier { iterations: iterations.to_owned(), salt: salt.to_owned(), stored_key, server_key })
    }

    pub fn start(&self, message: &str, channel: Channel) -> Result<Exchange<'_>> {
        let mut random = [0; NONCE_BYTES];
        getrandom::fill(&mut random).map_err(|cause| error!(SYSTEM_ERROR, "could not make a nonce: {cause}"))?;
        self.start_with_nonce(message, channel, &BASE64.encode(random)).ok_or_else(malformed)
    }

    fn start_with_nonce(&self, message: &str, channel: Channel, server_nonce: &str) -> Option<Exchange<'_>> {
        let (header, client_first) = message.split_at(message.find(",,")? + 2);
        // "y" says that the client could bind, but saw no offer. If one was made, someone removed it.
        let end_point = match (header, channel) {
            ("n,,", Channel::Unbindable | Channel::Declined) | ("y,,", Channel::Unbindable) => &[],
            ("p=tls-server-end-point,,", Channel::Bound(end_point)) => end_point,
            _ => return None,
        };
        let mut attributes = client_first.split(',');
        // The user is the one in the start-up message.
        attributes.next()?.strip_prefix("n=")?;
        let is_printable = |nonce: &&str| !nonce.is_empty() && nonce.bytes().all(|byte| byte.is_ascii_graphic());
        let nonce = attributes.next()?.strip_prefix("r=").filter(is_printable)?;
        Some(Exchange {
            verifier: self,
            client_first: client_first.to_owned(),
            challenge: format!("r={nonce}{server_nonce},s={},i={}", self.salt, self.iterations),
            expected_echo: format!(
                "c={},r={nonce}{server_nonce},",
                BASE64.encode([header.as_bytes(), end_point].concat())
            ),
        })
    }
}

impl Exchange<'_> {
    /// The server's last message, or none if the password is wrong.
    pub fn finish(self, message: &str) -> Result<Option<String>> {
        let parts = message.rsplit_once(",p=").filter(|_| message.starts_with(&self.expected_echo));
        let (echo, proof) = parts.ok_or_else(malformed)?;
        let proof = decode_key(proof).ok_or_else(malformed)?;
        let transcript = format!("{},{},{echo}", self.client_first, self.challenge);
        let signature = sign(&self.verifier.stored_key, &transcript)?;
        let client_key: Key = std::array::from_fn(|at| proof[at] ^ signature[at]);
        if !Key::from(Sha256::digest(client_key)).ct_eq(&self.verifier.stored_key).to_bool() {
            return Ok(None);
        }
        Ok(Some(format!("v={}", BASE64.encode(sign(&self.verifier.server_key, &transcript)?))))
    }
}

fn sign(key: &Key, text: &str) -> Result<Key> {
    let mac = Hmac::<Sha256>::new_from_slice(key).map_err(Error::internal)?;
    Ok(mac.chain_update(text).finalize().into_bytes().into())
}

fn decode_key(text: &str) -> Option<Key> {
    BASE64.decode(text).ok()?.try_into().ok()
}

fn malformed() -> Error {
    error!(PROTOCOL_VIOLATION, "malformed SCRAM message")
}

#[cfg(test)]
mod tests {
    use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};

    use super::*;

    fn text(client: &ScramSha256) -> String {
        String::from_utf8(client.message().to_vec()).unwrap()
    }

    #[test]
    fn a_proof_is_good_for_one_exchange_only() {
        let verifier = Verifier::new(b"pencil").unwrap();
        let mut client = ScramSha256::new(b"pencil", ChannelBinding::unsupported());
        let (first, second) = [(); 2].map(|()| verifier.start(&text(&client), Channel::Unbindable).unwrap()).into();
        client.update(first.challenge.as_bytes()).unwrap();
        let proof = text(&client);
        client.finish(first.finish(&proof).unwrap().unwrap().as_bytes()).unwrap();
        assert_eq!(second.finish(&proof), Err(malformed()));
    }

    #[test]
    fn malformed_first_messages_are_refused() {
        let verifier = Verifier::new(b"pencil").unwrap();
        for message in ["", "n,é", "n,,", "n,,n=,r=", "n,,m=x,n=,r=a", "n,a=x,n=,r=a", "p=tls-server-end-point,,n=,r=a"]
        {
            assert_eq!(verifier.start(message, Channel::Unbindable).err(), Some(malformed()), "{message}");
        }
        assert_eq!(verifier.start("y,,n=,r=a", Channel::Declined).err(), Some(malformed()));
    }
}
