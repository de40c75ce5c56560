//! In a cluster, a merge or a reset is committed by the metadata leader, since the ancestry that it keeps changes in the same
//! minitransaction.

use super::Transaction;
use crate::cluster_config::Fence;
use crate::error::{Error, Result};
use crate::limits::MAX_FORWARDED_BYTES;
use crate::member::Member;
use crate::minitransaction::{Delta, Outcome};
use crate::remote::call::{Change, ForwardedCommit, ForwardedDescent, LeaderRequest};
use crate::versions::Descent;

impl Transaction {
    pub(super) fn forward(&self, member: &Member, descent: &Descent, fence: Option<Fence>) -> Result<Outcome> {
        let observations = &self.reads.observations;
        let writes = self
            .writes
            .overlays()
            .map(|(branch, overlay)| (branch, Delta::of(&overlay.all()), overlay.cleared.to_vec()));
        let forwarded = Box::new(ForwardedCommit {
            seen: (0..observations.len()).map(|index| (observations.get(index).0, observations.seen(index))).collect(),
            on_snapshots: self.reads.on_snapshots.iter().map(|read| (read.snapshot.id(), read.range.clone())).collect(),
            writes: writes.collect(),
            descent: match descent {
                Descent::Merge { target, source } => {
                    ForwardedDescent::Merge { target: target.id(), source: source.id() }
                }
                Descent::Reset { branch, origin } => ForwardedDescent::Reset { branch: *branch, origin: origin.id() },
            },
            fence,
            announces: self.announces,
        });
        if !postcard::experimental::serialized_size(&forwarded).is_ok_and(|bytes| bytes <= MAX_FORWARDED_BYTES) {
            let limit = MAX_FORWARDED_BYTES >> 20;
            return Err(Error::Refused(format!("in a cluster, a merge or a reset can change at most {limit} MB")));
        }
        member.call(LeaderRequest::Change(Change::Commit(forwarded)))?;
        Ok(Outcome { lsn: member.remote.now(), ..Outcome::default() })
    }

    /// Takes on all but what names snapshots. The reads count as made long ago, so each is compared.
    pub(crate) fn unpack(&mut self, forwarded: &ForwardedCommit) -> Result<()> {
        (self.fence, self.announces) = (forwarded.fence, forwarded.announces);
        forwarded.seen.iter().for_each(|(branch, seen)| self.reads.observations.push_seen(*branch, seen));
        for (branch, Delta { puts, deletes }, cleared) in &forwarded.writes {
            cleared.iter().try_for_each(|range| self.delete_range(*branch, range))?;
            puts.iter().try_for_each(|(key, value)| self.put(*branch, key, value))?;
            deletes.iter().try_for_each(|(key, _)| self.delete(*branch, key))?;
        }
        Ok(())
    }
}
