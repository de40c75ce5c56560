//! The block ciphers, chosen at run time, in the modes that `pgcrypto` uses.

use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes::{Aes128, Aes192, Aes256};
use blowfish::Blowfish;

/// Encrypts one block in place, or else decrypts it.
type Transform = Box<dyn Fn(&mut [u8], bool)>;

pub struct Cipher {
    transform: Transform,
    block_bytes: usize,
}

fn keyed<C: KeyInit + BlockCipherEncrypt + BlockCipherDecrypt + 'static>(key: &[u8]) -> Option<Cipher> {
    let cipher = C::new_from_slice(key).ok()?;
    let transform = move |block: &mut [u8], encrypts| match block.try_into() {
        Ok(block) if encrypts => cipher.encrypt_block(block),
        Ok(block) => cipher.decrypt_block(block),
        Err(_) => {}
    };
    Some(Cipher { transform: Box::new(transform), block_bytes: C::block_size() })
}

fn mix(block: &mut [u8], other: &[u8]) {
    block.iter_mut().zip(other).for_each(|(byte, other)| *byte ^= other);
}

impl Cipher {
    /// A key of AES is filled up with zeros to the next size that there is.
    pub fn new(name: &str, key: &[u8]) -> Option<Cipher> {
        let filled = |length| Vec::from_iter(key.iter().copied().chain([0; 32]).take(length));
        match (name, key.len()) {
            ("aes" | "rijndael", ..=16) => keyed::<Aes128>(&filled(16)),
            ("aes" | "rijndael", ..=24) => keyed::<Aes192>(&filled(24)),
            ("aes" | "rijndael", _) => keyed::<Aes256>(&filled(32)),
            // Blowfish repeats its key anyway.
            ("bf" | "blowfish", length) => keyed::<Blowfish>(
                &key.repeat(if length < 4 { 4 } else { 1 })[..if length < 4 { 4 * length } else { length.min(56) }],
            ),
            _ => None,
        }
    }

    pub fn block_bytes(&self) -> usize {
        self.block_bytes
    }

    /// To whole blocks: in CBC mode with an initialisation vector, and in ECB mode without.
    pub fn apply(&self, data: &mut [u8], iv: Option<&[u8]>, encrypts: bool) {
        let mut last = iv.unwrap_or_default().to_vec();
        for block in data.chunks_mut(self.block_bytes) {
            let given = block.to_vec();
            mix(block, if encrypts { &last } else { &[] });
            (self.transform)(block, encrypts);
            mix(block, if encrypts { &[] } else { &last });
            if iv.is_some() {
                last = if encrypts { block.to_vec() } else { given };
            }
        }
    }

    /// In CFB mode, from a vector of zeros.
    pub fn apply_with_feedback(&self, data: &mut [u8], encrypts: bool) {
        let mut stream = vec![0; self.block_bytes];
        for block in data.chunks_mut(self.block_bytes) {
            let given = block.to_vec();
            (self.transform)(&mut stream, true);
            mix(block, &stream);
            stream = if encrypts { block.to_vec() } else { given };
        }
    }
}
