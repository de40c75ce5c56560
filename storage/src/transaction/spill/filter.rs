//! A Bloom filter that sets all of a key's bits in one word, and can be halved when memory is short.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

const BITS_PER_KEY: usize = 10;

/// Its length is a power of two.
pub(super) struct Filter(Vec<u64>);

impl Filter {
    pub fn new(keys: usize, max_bytes: usize) -> Filter {
        let wanted = (keys * BITS_PER_KEY / 64).next_power_of_two();
        Filter(vec![0; wanted.min(1 << (max_bytes / size_of::<u64>()).max(1).ilog2())])
    }

    pub fn hash(key: &[u8]) -> u64 {
        FixedState::default().hash_one(key)
    }

    pub fn size_bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }

    pub fn add(&mut self, hash: u64) {
        let (word, bits) = self.locate(hash);
        self.0[word] |= bits;
    }

    pub fn may_hold(&self, hash: u64) -> bool {
        let (word, bits) = self.locate(hash);
        self.0[word] & bits == bits
    }

    /// Returns false if it cannot shrink.
    pub fn halve(&mut self) -> bool {
        let (low, high) = self.0.split_at(self.0.len() / 2);
        let can_shrink = !low.is_empty();
        if can_shrink {
            self.0 = low.iter().zip(high).map(|(low, high)| low | high).collect();
        }
        can_shrink
    }

    fn locate(&self, hash: u64) -> (usize, u64) {
        let bits = [46, 52, 58].into_iter().fold(0, |bits, shift| bits | 1 << (hash >> shift & 63));
        (hash as usize & (self.0.len() - 1), bits)
    }
}
