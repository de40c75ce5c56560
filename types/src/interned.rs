//! Definitions that a [`Type`](crate::Type) carries by number, so that it stays small and `Copy`.
//!
//! Equal definitions share a number, and none is freed before the process ends. The number means nothing outside the
//! process, so a type is serialised with the definition itself.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{LazyLock, PoisonError, RwLock};

use crate::Result;
use crate::limits::MAX_TYPE_DEFINITION_BYTES;

pub(crate) struct Interner<T: 'static>(LazyLock<RwLock<Known<T>>>);

struct Known<T: 'static> {
    definitions: Vec<&'static T>,
    numbers: HashMap<&'static T, u32>,
    bytes: usize,
}

impl<T: Eq + Hash> Interner<T> {
    pub const fn new() -> Interner<T> {
        Interner(LazyLock::new(|| RwLock::new(Known { definitions: Vec::new(), numbers: HashMap::new(), bytes: 0 })))
    }

    pub fn get(&self, number: u32) -> &'static T {
        self.0.read().unwrap_or_else(PoisonError::into_inner).definitions[number as usize]
    }

    /// For a definition that a statement makes, which takes about `bytes` of memory.
    pub fn admit(&self, definition: T, bytes: usize) -> Result<u32> {
        let known = self.0.read().unwrap_or_else(PoisonError::into_inner);
        if let Some(number) = known.numbers.get(&definition) {
            return Ok(*number);
        } else if known.bytes + bytes > MAX_TYPE_DEFINITION_BYTES {
            return Err(error!(PROGRAM_LIMIT_EXCEEDED, "too many distinct type definitions")
                .with_hint("Restart the server to forget those that are no longer used."));
        }
        drop(known);
        Ok(self.restore(definition, bytes))
    }

    /// For a stored definition, which must be readable whatever the limit.
    pub fn restore(&self, definition: T, bytes: usize) -> u32 {
        let known = &mut *self.0.write().unwrap_or_else(PoisonError::into_inner);
        known.numbers.get(&definition).copied().unwrap_or_else(|| {
            let (definition, number) = (&*Box::leak(Box::new(definition)), known.definitions.len() as u32);
            known.definitions.push(definition);
            known.numbers.insert(definition, number);
            known.bytes += bytes;
            number
        })
    }
}
