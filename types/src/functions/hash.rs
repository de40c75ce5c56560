//! The hash functions that applications call by name.

use super::registry::Registry;
use crate::hashing::{hash_bytes, hash_integer};

pub(super) fn declare(r: &mut Registry) {
    r.scalar("hashtext", |text: &str| hash_bytes(text.as_bytes(), 0) as i32);
    r.scalar("hashtextextended", |text: &str, seed: i64| hash_bytes(text.as_bytes(), seed as u64) as i64);
    r.scalar("hashint2", |int: i16| hash_integer(int.into(), 0) as i32);
    r.scalar("hashint4", |int: i32| hash_integer(int.into(), 0) as i32);
    r.scalar("hashint8", |int: i64| hash_integer(int, 0) as i32);
    r.scalar("hashint2extended", |int: i16, seed: i64| hash_integer(int.into(), seed as u64) as i64);
    r.scalar("hashint4extended", |int: i32, seed: i64| hash_integer(int.into(), seed as u64) as i64);
    r.scalar("hashint8extended", |int: i64, seed: i64| hash_integer(int, seed as u64) as i64);
}
