//! Ids that no other server gives out, not even one restored from this one's backup.
//!
//! Each process draws a random *origin* when it starts. A row's or a commit's id holds it. An object keeps its 32-bit
//! oid, and the system tree says which origin gave out each run of oids.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use minuet_storage::{Direction, Durability, Error as StorageError, KeyRange};
use minuet_types::{Result, Type, Value, error, stored};
use serde::{Deserialize, Serialize};

use super::{Counters, ROW_NUMBERS};
use crate::{Oid, OrSqlError};

/// In the system tree, followed by the first oid of a run.
const ORIGIN_PREFIX: &[u8] = b"\xFForigin";
/// Two rows' ids are the same only if their numbers are too.
const ROW_ORIGIN_BYTES: usize = 6;

pub(super) type Origin = [u8; 12];

/// Of a row without a primary key, or of a large value. One server's rise with time.
pub struct RowId {
    number: i64,
    origin: [u8; ROW_ORIGIN_BYTES],
}

/// A UUID of version 7, which starts with the time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitId(pub [u8; 16]);

impl CommitId {
    pub fn parse(text: &str) -> Option<CommitId> {
        uuid::Uuid::try_parse(text).ok().map(|id| CommitId(id.into_bytes()))
    }

    /// When it was given out, to the millisecond.
    pub fn time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis((u128::from_be_bytes(self.0) >> 80) as u64)
    }
}

impl fmt::Display for CommitId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        uuid::Uuid::from_bytes(self.0).fmt(f)
    }
}

impl RowId {
    pub fn push_to(&self, key: &mut Vec<u8>) {
        stored::encode_key(&Value::Int(self.number), Type::INT8, false, false, key);
        key.extend_from_slice(&self.origin);
    }
}

pub(super) fn random_origin() -> Origin {
    // Bytes 6 and 8 of a UUID are not wholly random.
    let bytes = uuid::Uuid::new_v4().into_bytes();
    std::array::from_fn(|index| if index < 6 { bytes[index] } else { bytes[index + 4] })
}

fn origin_key(first: Oid) -> Vec<u8> {
    [ORIGIN_PREFIX, &first.0.to_be_bytes()].concat()
}

impl Counters {
    pub fn next_row_id(&self) -> Result<RowId> {
        let number = self.next_internal(&mut self.cache.lock(), ROW_NUMBERS, 1)?;
        Ok(RowId { number, origin: std::array::from_fn(|index| self.origin[index]) })
    }

    pub fn next_commit_id(&self) -> CommitId {
        let millis = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        let serial = self.commits.fetch_add(1, std::sync::atomic::Ordering::Relaxed).to_be_bytes();
        // The serial number goes in the last bytes, which the UUID keeps whole.
        let mut unique: [u8; 10] = std::array::from_fn(|index| self.origin[index]);
        unique[6..].iter_mut().zip(serial).for_each(|(byte, serial)| *byte ^= serial);
        CommitId(uuid::Builder::from_unix_timestamp_millis(millis, &unique).into_uuid().into_bytes())
    }

    /// A UUID that stays the object's on every branch, and in every backup.
    pub fn object_id(&self, oid: Oid) -> Result<[u8; 16]> {
        let range = KeyRange { start: ORIGIN_PREFIX.to_vec(), end: KeyRange::single(&origin_key(oid)).end };
        let runs = self.store.begin().scan(self.branch, &range, Direction::Backward, 1).sql()?;
        let bytes = runs.iter().next().and_then(|(_, origin)| [origin, &oid.0.to_be_bytes()].concat().try_into().ok());
        let bytes = bytes.ok_or_else(|| error!(DATA_CORRUPTED, "oid {} has no origin", oid.0))?;
        Ok(uuid::Builder::from_custom_bytes(bytes).into_uuid().into_bytes())
    }

    /// Records that this process gives out the oids from `first` on, unless another has said so already.
    pub(super) fn claim_oids(&self, first: Oid) -> Result<()> {
        loop {
            let mut transaction = self.store.begin();
            transaction.insert(self.branch, &origin_key(first), &self.origin).sql()?;
            match transaction.commit(Durability::Deferred) {
                Err(StorageError::Conflict | StorageError::OutcomeUnknown) => {}
                committed => return committed.sql().map(drop),
            }
        }
    }
}
