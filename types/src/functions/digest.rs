//! What the bundled extensions `pgcrypto` and `uuid-ossp` are made of: digests, HMAC, random bytes and UUIDs.

use md5::{Digest, Md5};
use sha1::Sha1;
use sha2::{Sha224, Sha256, Sha384, Sha512};
use uuid::{Builder, Uuid};

use super::registry::Registry;
use super::typed::Timestamptz;
use crate::{Result, Value};

/// As in `pgcrypto`.
const MAX_RANDOM_BYTES: i32 = 1024;
/// A UUID of version 1 counts tenths of microseconds from 1582-10-15.
const TICKS_BEFORE_2000: u64 = 152_384 * 86_400 * 10_000_000;

pub(super) fn declare(r: &mut Registry) {
    r.scalar("crypto_digest", |data: &[u8], name: &str| algorithm(name).map(|found| (found.digest)(data)));
    r.scalar("crypto_hmac", |data: &[u8], key: &[u8], name: &str| algorithm(name).map(|found| found.hmac(data, key)));
    r.scalar("crypto_random_bytes", |count: i32| {
        if !(1..=MAX_RANDOM_BYTES).contains(&count) {
            bail!(INVALID_PARAMETER_VALUE, "length must be between 1 and {MAX_RANDOM_BYTES}");
        }
        Ok(random_bytes(count as usize))
    })
    .volatile();
    r.dynamic("uuid_from_name", "uuid text int4 -> uuid", |_, a| {
        let (Value::Uuid(namespace), version @ (3 | 5)) = (&a[0], a[2].int()?) else {
            bail!(INVALID_PARAMETER_VALUE, "a UUID from a name has version 3 or 5");
        };
        let digest = (algorithm(if version == 3 { "md5" } else { "sha1" })?.digest)(
            &[namespace, a[1].str()?.as_bytes()].concat(),
        );
        let bytes = std::array::from_fn(|at| digest[at]);
        let builder = if version == 3 { Builder::from_md5_bytes(bytes) } else { Builder::from_sha1_bytes(bytes) };
        Ok(Value::Uuid(builder.into_uuid().into_bytes()))
    });
    r.scalar("uuid_from_time", |Timestamptz(micros)| {
        let [.., high, low, a, b, c, d, e, f] = Uuid::new_v4().into_bytes();
        let ticks = (micros as u64).wrapping_mul(10).wrapping_add(TICKS_BEFORE_2000);
        // The multicast bit marks a node as random.
        Builder::from_gregorian_timestamp(ticks, u16::from_be_bytes([high, low]), &[a | 1, b, c, d, e, f]).into_uuid()
    })
    .volatile();
}

/// A UUID's last seven bytes come from the system's secure source, and hold no version.
pub(super) fn random_bytes(count: usize) -> Vec<u8> {
    std::iter::repeat_with(Uuid::new_v4).flat_map(|uuid| uuid.into_bytes().into_iter().skip(9)).take(count).collect()
}

pub(super) struct Algorithm {
    pub digest: fn(&[u8]) -> Vec<u8>,
    block_bytes: usize,
}

pub(super) fn algorithm(name: &str) -> Result<Algorithm> {
    let of = |digest, block_bytes| Algorithm { digest, block_bytes };
    Ok(match name.to_ascii_lowercase().as_str() {
        "md5" => of(|data| Md5::digest(data).to_vec(), 64),
        "sha1" => of(|data| Sha1::digest(data).to_vec(), 64),
        "sha224" => of(|data| Sha224::digest(data).to_vec(), 64),
        "sha256" => of(|data| Sha256::digest(data).to_vec(), 64),
        "sha384" => of(|data| Sha384::digest(data).to_vec(), 128),
        "sha512" => of(|data| Sha512::digest(data).to_vec(), 128),
        _ => bail!(INVALID_PARAMETER_VALUE, "unknown hash algorithm \"{name}\""),
    })
}

impl Algorithm {
    /// RFC 2104.
    fn hmac(&self, data: &[u8], key: &[u8]) -> Vec<u8> {
        let mut key = if key.len() > self.block_bytes { (self.digest)(key) } else { key.to_vec() };
        key.resize(self.block_bytes, 0);
        let keyed = |pad: u8, data: &[u8]| {
            (self.digest)(&key.iter().map(|byte| byte ^ pad).chain(data.iter().copied()).collect::<Vec<_>>())
        };
        keyed(0x5c, &keyed(0x36, data))
    }
}
