//! A hash table whose keys are rows, hashed and compared as their types say. Nulls equal each other.

use std::hash::{BuildHasher, Hasher};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use minuet_types::{Type, Value, compare_rows};

use crate::Row;

/// A key of one value can be an array, which needs no allocation.
pub(crate) struct KeyMap<V, K = Row> {
    types: Vec<Type>,
    hasher: RandomState,
    /// For each hash, the newest entry that has it.
    newest: HashMap<u64, usize>,
    entries: Vec<Entry<V, K>>,
}

struct Entry<V, K> {
    key: K,
    value: V,
    /// An older entry with the same hash.
    collides_with: Option<usize>,
}

impl<V, K> Default for KeyMap<V, K> {
    fn default() -> Self {
        KeyMap { types: Vec::new(), hasher: RandomState::default(), newest: HashMap::default(), entries: Vec::new() }
    }
}

impl<V, K: AsRef<[Value]>> KeyMap<V, K> {
    pub fn new(types: impl IntoIterator<Item = Type>) -> Self {
        KeyMap { types: types.into_iter().collect(), ..KeyMap::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.entries.iter().map(|entry| &entry.key)
    }

    pub fn contains(&self, key: &[Value]) -> bool {
        self.position(key, self.hash(key)).is_some()
    }

    pub fn get(&self, key: &[Value]) -> Option<&V> {
        self.position(key, self.hash(key)).map(|position| &self.entries[position].value)
    }

    pub fn get_mut(&mut self, key: &[Value]) -> Option<&mut V> {
        self.position(key, self.hash(key)).map(|position| &mut self.entries[position].value)
    }

    /// Returns whether the key is new. If it is not, it keeps the value that it had.
    pub fn insert(&mut self, key: K, value: V) -> bool {
        let count = self.entries.len();
        self.get_or_insert(key, value);
        self.entries.len() > count
    }

    pub fn get_or_insert(&mut self, key: K, value: V) -> &mut V {
        let hash = self.hash(key.as_ref());
        let position = self.position(key.as_ref(), hash).unwrap_or_else(|| {
            let collides_with = self.newest.insert(hash, self.entries.len());
            self.entries.push(Entry { key, value, collides_with });
            self.entries.len() - 1
        });
        &mut self.entries[position].value
    }

    fn hash(&self, key: &[Value]) -> u64 {
        let mut state = self.hasher.build_hasher();
        self.types.iter().zip(key).for_each(|(ty, value)| ty.hash_value(value, &mut state));
        state.finish()
    }

    fn position(&self, key: &[Value], hash: u64) -> Option<usize> {
        let mut candidates =
            std::iter::successors(self.newest.get(&hash).copied(), |at| self.entries[*at].collides_with);
        candidates.find(|at| compare_rows(self.types.iter().copied(), self.entries[*at].key.as_ref(), key).is_eq())
    }
}

#[cfg(test)]
mod tests {
    use minuet_types::{Env, parse_text};

    use super::*;

    #[test]
    fn keys_with_one_hash_stay_apart() {
        // An array's hash leaves out its bounds.
        let ty = Type::INT4.array();
        let keys = ["{1,2}", "[0:1]={1,2}", "[5:6]={1,2}"].map(|text| [parse_text(text, ty, &Env::default()).unwrap()]);
        let mut map = KeyMap::new([ty]);
        assert!(map.insert(keys[0].clone(), 0) && map.insert(keys[1].clone(), 1) && !map.insert(keys[0].clone(), 9));
        assert_eq!(map.newest.len(), 1);
        assert_eq!(keys.map(|key| map.get_mut(&key).copied()), [Some(0), Some(1), None]);
    }
}
