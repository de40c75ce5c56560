//! PostgreSQL's hashes of values, which applications turn into keys for advisory locks and shards.
//!
//! They are Bob Jenkins's lookup3, with PostgreSQL's initial state, on a little-endian machine. With a seed of zero,
//! the low half of each is the 32-bit hash.

const INITIAL: u32 = 0x9e37_79b9 + 3_923_095;
const BLOCK_BYTES: usize = 12;

struct Lookup3([u32; 3]);

impl Lookup3 {
    fn new(length: usize, seed: u64) -> Lookup3 {
        let mut state = Lookup3([INITIAL.wrapping_add(length as u32); 3]);
        if seed != 0 {
            state.add([(seed >> 32) as u32, seed as u32, 0]);
            state.mix();
        }
        state
    }

    fn add(&mut self, words: [u32; 3]) {
        self.0 = std::array::from_fn(|at| self.0[at].wrapping_add(words[at]));
    }

    fn mix(&mut self) {
        let words = &mut self.0;
        for (round, rotation) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
            let [own, next, previous] = [round % 3, (round + 1) % 3, (round + 2) % 3];
            words[own] = words[own].wrapping_sub(words[previous]) ^ words[previous].rotate_left(rotation);
            words[previous] = words[previous].wrapping_add(words[next]);
        }
    }

    fn finish(self) -> u64 {
        let mut words = self.0;
        for (round, rotation) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
            let [own, previous] = [(round + 2) % 3, (round + 1) % 3];
            words[own] = (words[own] ^ words[previous]).wrapping_sub(words[previous].rotate_left(rotation));
        }
        u64::from(words[1]) << 32 | u64::from(words[2])
    }
}

fn words_of(block: &[u8]) -> [u32; 3] {
    let mut words = [0; 3];
    block.iter().enumerate().for_each(|(at, byte)| words[at / 4] |= u32::from(*byte) << (at % 4 * 8));
    words
}

/// Of text, a `bytea` or a UUID.
pub fn hash_bytes(bytes: &[u8], seed: u64) -> u64 {
    let (mut state, blocks) = (Lookup3::new(bytes.len(), seed), bytes.chunks_exact(BLOCK_BYTES));
    let [first, second, third] = words_of(blocks.remainder());
    for block in blocks {
        state.add(words_of(block));
        state.mix();
    }
    // The last word's lowest byte stays free, where an older version had the length.
    state.add([first, second, third << 8]);
    state.finish()
}

/// Equal integers of any size have equal hashes.
pub fn hash_integer(int: i64, seed: u64) -> u64 {
    let high = (int >> 32) as u32;
    hash_bytes(&(int as u32 ^ if int < 0 { !high } else { high }).to_le_bytes(), seed)
}

/// The variant of CRC-32 that PostgreSQL keeps for text search and trigrams: the usual table, but shifting left.
pub(crate) fn legacy_crc(bytes: &[u8]) -> u32 {
    let entry = |index: u32| (0..8).fold(index, |crc, _| if crc & 1 == 1 { crc >> 1 ^ 0xEDB8_8320 } else { crc >> 1 });
    !bytes.iter().fold(u32::MAX, |crc, byte| entry(crc >> 24 ^ u32::from(*byte)) ^ crc << 8)
}
