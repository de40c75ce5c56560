//! What the bundled extensions `pgcrypto` and `uuid-ossp` are made of: digests, HMAC, random bytes and UUIDs.

use md5::{Digest, Md5};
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
        // A UUID's last seven bytes come from the system's secure source, and hold no version.
        let bytes = std::iter::repeat_with(Uuid::new_v4).flat_map(|uuid| uuid.into_bytes().into_iter().skip(9));
        Ok(bytes.take(count as usize).collect::<Vec<u8>>())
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

struct Algorithm {
    digest: fn(&[u8]) -> Vec<u8>,
    block_bytes: usize,
}

fn algorithm(name: &str) -> Result<Algorithm> {
    let of = |digest, block_bytes| Algorithm { digest, block_bytes };
    Ok(match name.to_ascii_lowercase().as_str() {
        "md5" => of(|data| Md5::digest(data).to_vec(), 64),
        "sha1" => of(sha1, 64),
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

/// RFC 3174.
fn sha1(data: &[u8]) -> Vec<u8> {
    let (blocks, rest) = data.as_chunks::<64>();
    let mut tail = [rest, &[0x80]].concat();
    tail.resize((tail.len() + 8).next_multiple_of(64) - 8, 0);
    tail.extend((8 * data.len() as u64).to_be_bytes());
    let mut state: [u32; 5] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];
    for block in blocks.iter().chain(tail.as_chunks().0) {
        let (mut words, mut working) = ([0; 80], state);
        for round in 0..words.len() {
            words[round] = match block.as_chunks().0.get(round) {
                Some(bytes) => u32::from_be_bytes(*bytes),
                None => (words[round - 3] ^ words[round - 8] ^ words[round - 14] ^ words[round - 16]).rotate_left(1),
            };
            let [a, b, c, d, e] = working;
            let (mixed, constant) = match round / 20 {
                0 => (b & c | !b & d, 0x5a82_7999),
                1 => (b ^ c ^ d, 0x6ed9_eba1),
                2 => (b & c | b & d | c & d, 0x8f1b_bcdc),
                _ => (b ^ c ^ d, 0xca62_c1d6),
            };
            let next = [mixed, e, constant, words[round]].into_iter().fold(a.rotate_left(5), u32::wrapping_add);
            working = [next, a, b.rotate_left(30), c, d];
        }
        state = std::array::from_fn(|at| state[at].wrapping_add(working[at]));
    }
    state.into_iter().flat_map(u32::to_be_bytes).collect()
}
