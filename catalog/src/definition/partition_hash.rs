//! The hash that places a row in a hash partition. It is part of the storage format.
//!
//! A dump loads rows straight into partitions, so for the usual key types it is PostgreSQL's: Bob Jenkins's lookup3,
//! seeded, with 64 bits of its state. Other types hash their index key.

use std::num::Wrapping;

use minuet_types::{Type, Value, stored};

const SEED: u64 = 0x7A5B_2236_7996_DCFD;

type State = [Wrapping<u32>; 3];

pub(super) fn hash_key(key: &[Value]) -> u64 {
    key.iter().filter(|value| !value.is_null()).map(hash_value).fold(0, |all: u64, next| {
        all ^ next.wrapping_add(0x49a0_f4dd_15e5_a8e3).wrapping_add(all << 54).wrapping_add(all >> 7)
    })
}

fn hash_value(value: &Value) -> u64 {
    // Folding the halves this way gives equal integers of all widths one hash.
    let folded = |int: i64| int as u32 ^ if int < 0 { !(int >> 32) } else { int >> 32 } as u32;
    match value {
        Value::Int(int) | Value::Timestamp(int) | Value::Time(int) => hash_bytes(&folded(*int).to_le_bytes()),
        Value::Date(days) => hash_bytes(&days.to_le_bytes()),
        Value::Bool(bool) => hash_bytes(&u32::from(*bool).to_le_bytes()),
        Value::Text(text) => hash_bytes(text.as_bytes()),
        Value::Bpchar(text) => hash_bytes(text.trim_end_matches(' ').as_bytes()),
        Value::Bytes(bytes) => hash_bytes(bytes),
        Value::Uuid(bytes) => hash_bytes(bytes),
        Value::Enum(_, label) => hash_bytes(label.as_bytes()),
        _ => {
            let mut key = Vec::new();
            stored::encode_key(value, Type::UNKNOWN, false, false, &mut key);
            hash_bytes(&key)
        }
    }
}

fn hash_bytes(bytes: &[u8]) -> u64 {
    let mut state = [Wrapping(0x9e37_79b9_u32) + Wrapping(bytes.len() as u32) + Wrapping(3_923_095); 3];
    add(&mut state, [(SEED >> 32) as u32, SEED as u32, 0]);
    mix(&mut state);
    let (blocks, rest) = bytes.as_chunks::<12>();
    for block in blocks {
        add(&mut state, words(block));
        mix(&mut state);
    }
    let mut last = [0; 12];
    last[..rest.len()].copy_from_slice(rest);
    let [a, b, c] = words(&last);
    add(&mut state, [a, b, c << 8]);
    for (step, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let (own, other) = ((step + 2) % 3, state[(step + 1) % 3]);
        state[own] = (state[own] ^ other) - Wrapping(other.0.rotate_left(bits));
    }
    u64::from(state[1].0) << 32 | u64::from(state[2].0)
}

fn words(block: &[u8; 12]) -> [u32; 3] {
    [0, 4, 8].map(|at| u32::from_le_bytes([block[at], block[at + 1], block[at + 2], block[at + 3]]))
}

fn add(state: &mut State, words: [u32; 3]) {
    state.iter_mut().zip(words).for_each(|(own, word)| *own += word);
}

fn mix(state: &mut State) {
    for (step, bits) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let (own, next, last) = (step % 3, (step + 1) % 3, (step + 2) % 3);
        state[own] = (state[own] - state[last]) ^ Wrapping(state[last].0.rotate_left(bits));
        state[last] += state[next];
    }
}
