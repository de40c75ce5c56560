//! A proxy's standing with the metadata leader.
//!
//! The metadata leader keeps locks and pins in memory only. The member's own list is the truth: after any call that goes
//! unanswered, and so with each new metadata leader, it *resumes* by restating that list. One mechanism thus covers lost
//! messages, late messages and failover, and none of them aborts a transaction.

mod leased;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};

pub(crate) use self::leased::LeasedLocks;
use crate::cluster_config::Generation;
use crate::error::{Error, Result};
use crate::ids::{BranchId, Lsn, SnapshotId};
use crate::limits::{LEADER_RETRY_DELAY, LEADER_TIMEOUT, MAX_CACHED_DEFINITIONS, RENEWAL_INTERVAL};
use crate::locks::Wait;
use crate::metadata::{Frozen, Retention};
use crate::remote::Remote;
use crate::remote::call::{Call, Change, Claim, Holding, LeaderRequest, LeaderResponse, LockTimeout, Response};
use crate::remote::transport::Undelivered;
use crate::versions::{Cut, Freshness, Snapshot, SnapshotService, SnapshotSource, WeakSnapshot};

pub(crate) struct Member {
    pub remote: Arc<Remote>,
    service: Arc<SnapshotService>,
    standing: Mutex<Standing>,
    attaching: Mutex<()>,
    /// What the local catalog shows. Held while it is brought up to date.
    mirrored: Mutex<Option<Generation>>,
    /// The same, plus one, for a look without the lock.
    mirrored_notices: AtomicU64,
    /// The last fresh snapshots, with the tick at which they were asked for.
    last_cut: Mutex<Option<(Vec<Snapshot>, Lsn)>>,
    /// Announced entries, each with the generation heard before it was read.
    definitions: RwLock<Definitions>,
    next_holder: AtomicU64,
}

#[derive(Default)]
struct Standing {
    /// 0 until it has joined.
    member: u64,
    incarnation: u64,
    is_attached: bool,
    last_serial: u64,
    in_flight: BTreeSet<u64>,
    holders: HashMap<u64, Holding>,
    pins: BTreeMap<SnapshotId, WeakSnapshot>,
    retention: Option<Retention>,
}

type Definitions = HashMap<(BranchId, Vec<u8>), (u64, Option<Vec<u8>>)>;
type Answered = (LeaderResponse, Vec<Snapshot>);

enum Try<T> {
    Done(T),
    Again,
}

impl Member {
    pub fn new(remote: Arc<Remote>, service: Arc<SnapshotService>) -> Member {
        let (standing, attaching, mirrored, mirrored_notices, last_cut, definitions, next_holder) = Default::default();
        Member { remote, service, standing, attaching, mirrored, mirrored_notices, last_cut, definitions, next_holder }
    }

    /// 0 if it is not a member now.
    pub fn id(&self) -> u64 {
        self.standing.lock().member
    }

    pub fn call(&self, request: LeaderRequest) -> Result<Answered> {
        self.call_as(None, &|| false, |_| request.clone(), |_, answered| Ok(answered))
    }

    /// The local catalog shows the change on return, or else at the next statement.
    pub fn change(&self, change: Change) -> Result<LeaderResponse> {
        let (response, _) = self.call(LeaderRequest::Change(change))?;
        if let Err(error) = minuet_wait::shielded(|| self.mirror()) {
            tracing::debug!(%error, "could not read the catalog");
        }
        Ok(response)
    }

    /// Tries until the metadata leader answers. With `member`, fails rather than go on under another id. `accept` runs only if
    /// no resumption has passed the answer over.
    fn call_as<T>(
        &self,
        member: Option<u64>,
        is_interrupted: &dyn Fn() -> bool,
        request: impl Fn(&mut Standing) -> LeaderRequest,
        mut accept: impl FnMut(&mut Standing, Answered) -> Result<T>,
    ) -> Result<T> {
        let mut waited = Duration::ZERO;
        loop {
            let began = Instant::now();
            let is_attached = self.attach()?;
            // The time that a call waits for a lock does not count.
            waited += began.elapsed() + LEADER_RETRY_DELAY;
            if is_attached && let Try::Done(done) = self.try_call(member, is_interrupted, &request, &mut accept)? {
                return Ok(done);
            } else if is_interrupted() {
                return Err(Error::Interrupted);
            } else if waited > LEADER_TIMEOUT {
                return Err(Error::Unavailable("the metadata leader, on memnode 0, does not answer".into()));
            }
            self.remote.transport.sleep(LEADER_RETRY_DELAY);
        }
    }

    fn try_call<T>(
        &self,
        member: Option<u64>,
        is_interrupted: &dyn Fn() -> bool,
        request: impl Fn(&mut Standing) -> LeaderRequest,
        mut accept: impl FnMut(&mut Standing, Answered) -> Result<T>,
    ) -> Result<Try<T>> {
        let mut standing = self.standing.lock();
        if member.is_some_and(|member| member != standing.member) {
            return Err(Error::LeaseLost);
        } else if !standing.is_attached {
            return Ok(Try::Again);
        }
        let request = request(&mut standing);
        let call = self.envelope(&mut standing, request);
        let (incarnation, serial, is_change) =
            (call.incarnation, call.serial, matches!(call.request, LeaderRequest::Change(_)));
        standing.in_flight.insert(serial);
        drop(standing);

        let response = self.send(call, is_interrupted);
        let mut standing = self.standing.lock();
        standing.in_flight.remove(&serial);
        let is_current = standing.incarnation == incarnation;
        match response {
            Ok(Ok((response, frozen))) if is_current || is_change => {
                let pin = |frozen| self.service.pins.pin(&self.service.proxy, frozen);
                let snapshots: Vec<Snapshot> = frozen.into_iter().map(pin).collect();
                standing.pins.extend(snapshots.iter().map(|snapshot| (snapshot.id(), snapshot.downgrade())));
                return accept(&mut standing, (response, snapshots)).map(Try::Done);
            }
            Ok(Err(error)) if !matches!(error, Error::Closed) => return Err(error),
            _ => standing.is_attached &= !is_current,
        }
        drop(standing);
        match response {
            // Resuming takes it out of the lock's queue.
            Err(Undelivered::Interrupted) => self.attach().and(Err(Error::Interrupted)),
            Err(Undelivered::Unanswered) if is_change => Err(Error::OutcomeUnknown),
            _ => Ok(Try::Again),
        }
    }

    fn envelope(&self, standing: &mut Standing, request: LeaderRequest) -> Call {
        standing.last_serial += 1;
        let Standing { member, incarnation, last_serial: serial, .. } = *standing;
        Call { member, incarnation, serial, generation: self.remote.heard(), request }
    }

    fn send(
        &self,
        call: Call,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<Result<(LeaderResponse, Vec<Frozen>)>, Undelivered> {
        let Response { generation, result } = self.remote.transport.call(call, is_interrupted)?;
        self.remote.hear(generation);
        Ok(result)
    }

    /// Makes one try to join or resume, if that is needed. Returns whether it is attached.
    fn attach(&self) -> Result<bool> {
        if self.standing.lock().is_attached {
            return Ok(true);
        }
        let _attaching = self.attaching.lock();
        let mut standing = self.standing.lock();
        if standing.is_attached {
            return Ok(true);
        }
        standing.incarnation += 1;
        let request = if standing.member == 0 {
            LeaderRequest::Join
        } else {
            let holders = standing.holders.iter().map(|(holder, holding)| (*holder, holding.clone())).collect();
            let pins = standing.live_pins().iter().map(Snapshot::frozen).collect();
            LeaderRequest::Resume { holders, pins, retention: standing.retention }
        };
        let call = self.envelope(&mut standing, request);
        let (member, incarnation) = (call.member, call.incarnation);
        drop(standing);
        match self.send(call, &|| false) {
            Ok(Ok((response, _))) => {
                let (id, mut standing) = (response.number()?, self.standing.lock());
                if standing.incarnation == incarnation {
                    (standing.member, standing.is_attached) = (id, true);
                }
                Ok(standing.is_attached)
            }
            Ok(Err(Error::LeaseLost)) => {
                self.abandon(member);
                Ok(false)
            }
            _ => Ok(false),
        }
    }

    /// Gives up a membership and all that it holds. The metadata leader frees the locks only once no commit can rest on them.
    pub fn abandon(&self, member: u64) {
        let mut standing = self.standing.lock();
        if standing.member == member {
            tracing::warn!("this proxy's lease has ended; transactions that hold locks will fail");
            (standing.member, standing.is_attached) = (0, false);
            standing.incarnation += 1;
            standing.holders.clear();
            standing.pins.clear();
            self.remote.has_lost_pins.store(true, SeqCst);
            self.mirrored_notices.store(0, SeqCst);
        }
    }

    pub fn set_retention(&self, retention: Retention) {
        self.standing.lock().retention = Some(retention);
        if let Err(error) = self.renew() {
            tracing::warn!(%error, "could not tell the metadata leader what history to keep");
        }
    }

    /// Keeps the lease alive, and lets go of the snapshots that are no longer held.
    pub fn renew(&self) -> Result<()> {
        let request = |standing: &mut Standing| LeaderRequest::Renew {
            pins: standing.live_pins().iter().map(Snapshot::id).collect(),
            settled_below: standing.in_flight.first().copied().unwrap_or(standing.last_serial + 1),
            retention: standing.retention,
        };
        if let Some(mut last_cut) = self.last_cut.try_lock() {
            last_cut.take();
        }
        self.call_as(None, &|| false, request, |_, _| Ok(()))
    }

    /// The background work. Returns how long to rest.
    pub fn tend(&self) -> Duration {
        if let Err(error) = self.renew() {
            tracing::warn!(%error, "could not renew the lease");
        }
        RENEWAL_INTERVAL
    }

    /// Spares the others from waiting for the lease to end.
    pub fn leave(&self) {
        let call = self.envelope(&mut self.standing.lock(), LeaderRequest::Leave);
        // If this is lost, the lease ends by itself.
        let _ = self.send(call, &|| false);
    }

    /// Brings the local catalog and config up to the generation heard.
    pub fn mirror(&self) -> Result<()> {
        let wanted = self.remote.heard();
        if self.mirrored_notices.load(SeqCst) > wanted {
            return Ok(());
        }
        let mut mirrored = self.mirrored.lock();
        match self.mirrored_notices.load(SeqCst) {
            notices if notices > wanted => return Ok(()),
            0 => *mirrored = None,
            _ => {}
        }
        let announcements = mirrored.map(|generation| generation.announcements);
        let (LeaderResponse::ClusterConfig(config, generation, names), snapshots) =
            self.call(LeaderRequest::Names { announcements })?
        else {
            return Err(LeaderResponse::unexpected());
        };
        self.remote.learn(config.into(), generation);
        if let Some(names) = names {
            self.service.catalog.mirror(names, snapshots);
        }
        *mirrored = Some(generation);
        self.mirrored_notices.store(generation.notices + 1, SeqCst);
        Ok(())
    }

    /// `read` runs only if a notice has been heard since it last did.
    pub fn definition(
        &self,
        branch: BranchId,
        key: &[u8],
        read: impl FnOnce() -> Result<Option<Vec<u8>>>,
    ) -> Result<Option<Vec<u8>>> {
        let (name, heard) = ((branch, key.to_vec()), self.remote.heard());
        if let Some((_, value)) = self.definitions.read().get(&name).filter(|(generation, _)| *generation >= heard) {
            return Ok(value.clone());
        }
        let (value, mut definitions) = (read()?, self.definitions.write());
        if definitions.len() >= MAX_CACHED_DEFINITIONS {
            definitions.clear();
        }
        definitions.insert(name, (heard, value.clone()));
        Ok(value)
    }

    /// The metadata leader cannot read this proxy's ticks, but a cut that is younger than a commit includes it.
    pub fn max_age(&self, freshness: Freshness) -> Option<Duration> {
        match freshness {
            Freshness::Latest => None,
            Freshness::Stale { max_age, includes: Lsn(0) } => Some(max_age),
            Freshness::Stale { max_age, includes } => Some(max_age.min(self.remote.age(includes))),
        }
    }

    pub fn new_holder(&self) -> u64 {
        self.next_holder.fetch_add(1, SeqCst)
    }

    /// Returns the membership that the lock rests on. `member` is that of the holder's earlier locks.
    pub fn lock(
        &self,
        member: Option<u64>,
        (holder, party): (u64, u64),
        claims: &[Claim],
        wait: Wait<'_>,
        is_waivable: bool,
    ) -> Result<u64> {
        let request = |_: &mut Standing| {
            let timeout = match wait {
                Wait::No => LockTimeout::None,
                Wait::Until { deadline: None, .. } => LockTimeout::Endless,
                Wait::Until { deadline: Some(at), .. } => {
                    LockTimeout::For(at.saturating_duration_since(Instant::now()))
                }
            };
            LeaderRequest::Lock { holder, party, claims: claims.into(), timeout, is_waivable }
        };
        let is_interrupted = || matches!(wait, Wait::Until { interrupted, .. } if interrupted());
        self.call_as(member, &is_interrupted, request, |standing, _| {
            let holding = standing.holders.entry(holder).or_insert(Holding { party, claims: Vec::new() });
            holding.claims.extend_from_slice(claims);
            Ok(standing.member)
        })
    }

    /// Frees all but the holder's first `keep` locks, and returns those. If the metadata leader is not told now, it is at the
    /// next resumption.
    pub fn unlock(&self, member: u64, holder: u64, keep: usize) -> Vec<Claim> {
        let mut standing = self.standing.lock();
        let Some(mut holding) = standing.holders.remove(&holder) else { return Vec::new() };
        holding.claims.truncate(keep);
        let kept = holding.claims.clone();
        standing.holders.extend((keep > 0).then_some((holder, holding)));
        // A resumption that is under way has listed the locks, so it must be done again.
        standing.incarnation += u64::from(!standing.is_attached);
        drop(standing);
        if self.try_call(Some(member), &|| false, |_| LeaderRequest::Unlock { holder, keep }, |_, _| Ok(())).is_err() {
            self.standing.lock().is_attached = false;
        }
        kept
    }
}

impl Standing {
    fn live_pins(&mut self) -> Vec<Snapshot> {
        let mut live = Vec::new();
        self.pins.retain(|_, pin| pin.upgrade().map(|snapshot| live.push(snapshot)).is_some());
        live
    }
}

impl SnapshotSource for Member {
    /// Requests that arrive while one is under way share the next (§4.3).
    fn snapshot(&self, branches: &[BranchId], freshness: Freshness) -> Result<Cut> {
        let (arrived, max_age) = (self.remote.now(), self.max_age(freshness));
        let request = LeaderRequest::Snapshot { branches: branches.to_vec(), max_age };
        if max_age.is_some() {
            return Ok(Cut { snapshots: self.call(request)?.1, lsn: Lsn::default() });
        }
        let mut last_cut = self.last_cut.lock();
        if let Some((snapshots, began)) = &*last_cut
            && *began > arrived
            && snapshots.iter().map(Snapshot::branch).eq(branches.iter().copied())
        {
            self.service.proxy.counters.snapshots_borrowed.fetch_add(branches.len() as u64, SeqCst);
            return Ok(Cut { snapshots: snapshots.clone(), lsn: *began });
        }
        let (lsn, snapshots) = (self.remote.now(), self.call(request)?.1);
        *last_cut = Some((snapshots.clone(), lsn));
        Ok(Cut { snapshots, lsn })
    }
}
