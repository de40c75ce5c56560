//! What a leader does about full disks, its own and its followers'.
//!
//! It refuses clients' writes while they could not reach a majority, which keeps the logs' last space for votes,
//! decisions and the snapshots that reads need. If its own disk is the only obstacle, it lets another replica lead.

use std::collections::BTreeSet;

use crate::raft::{Log, Peers, Raft, ReplicaId, is_quorum};
use crate::wire::Identity;

#[derive(Clone)]
pub struct DiskSpace {
    pub identity: Identity,
    pub raft: Raft,
    pub log: Log,
    pub peers: Peers,
}

impl DiskSpace {
    /// Whether it should stop leading, for a replica that can write.
    pub fn should_yield(&self) -> bool {
        self.log.is_stalled() || self.log.is_short_of_space() && self.has_quorum_with_space()
    }

    /// Names the replicas that are short of space, if clients' writes must be refused.
    pub fn shortage(&self) -> Option<String> {
        let short = self.voters(true);
        (!short.is_empty() && !self.has_quorum_with_space()).then(|| self.describe(&short))
    }

    pub fn own_name(&self) -> String {
        self.describe(&BTreeSet::from([self.identity.replica]))
    }

    fn has_quorum_with_space(&self) -> bool {
        let membership = self.raft.server_metrics().borrow().membership_config.clone();
        is_quorum(membership.membership(), &self.voters(false))
    }

    /// Those that are known to be short of space, or known not to be.
    fn voters(&self, is_short: bool) -> BTreeSet<ReplicaId> {
        let membership = self.raft.server_metrics().borrow().membership_config.clone();
        let state = |id| match id == self.identity.replica {
            true => Some(self.log.is_short_of_space()),
            false => self.peers.is_short_of_space(id),
        };
        membership.voter_ids().filter(|id| state(*id) == Some(is_short)).collect()
    }

    fn describe(&self, replicas: &BTreeSet<ReplicaId>) -> String {
        let membership = self.raft.server_metrics().borrow().membership_config.clone();
        let nodes = replicas.iter().filter_map(|id| membership.membership().get_node(id));
        let addresses: Vec<_> = nodes.map(|node| node.addr.as_str()).collect();
        format!("memnode {} at {}", self.identity.memnode, addresses.join(" and "))
    }
}
