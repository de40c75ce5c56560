//! In a store of one process, the values of keys whose writers all announce their commits.
//!
//! Every statement reads such a key several times, and it seldom changes. A value is kept until the next announcement
//! begins, and only if none was under way while it was read.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::error::Result;
use crate::ids::{BranchId, Lsn};

#[derive(Default)]
pub(crate) struct Announced {
    begun: AtomicU64,
    ended: AtomicU64,
    /// The count of announcements, and for each branch the key last read at that count.
    known: RwLock<(u64, HashMap<BranchId, Known>)>,
}

struct Known {
    key: Vec<u8>,
    value: Option<Vec<u8>>,
    changed_by: Lsn,
}

impl Announced {
    pub fn during<T>(&self, commit: impl FnOnce() -> T) -> T {
        self.begun.fetch_add(1, SeqCst);
        let outcome = commit();
        self.ended.fetch_add(1, SeqCst);
        outcome
    }

    /// `None` while one is under way.
    #[inline]
    pub fn count(&self) -> Option<u64> {
        Some(self.ended.load(SeqCst)).filter(|ended| *ended == self.begun.load(SeqCst))
    }

    /// Also returns a place in the log by which the value was written, as `read` must.
    #[inline]
    pub fn get(
        &self,
        branch: BranchId,
        key: &[u8],
        read: impl FnOnce() -> Result<(Option<Vec<u8>>, Lsn)>,
    ) -> Result<(Option<Vec<u8>>, Lsn)> {
        if let (count, known) = &*self.known.read()
            && *count == self.begun.load(SeqCst)
            && let Some(known) = known.get(&branch).filter(|known| known.key == key)
        {
            return Ok((known.value.clone(), known.changed_by));
        }
        let ended = self.ended.load(SeqCst);
        read().inspect(|(value, changed_by)| self.keep(ended, branch, key, value.as_deref(), *changed_by))
    }

    #[cold]
    fn keep(&self, ended: u64, branch: BranchId, key: &[u8], value: Option<&[u8]>, changed_by: Lsn) {
        let (count, known) = &mut *self.known.write();
        if ended == self.begun.load(SeqCst) {
            if std::mem::replace(count, ended) != ended {
                *known = HashMap::default();
            }
            known.insert(branch, Known { key: key.to_vec(), value: value.map(<[u8]>::to_vec), changed_by });
        }
    }
}
