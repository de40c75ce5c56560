//! The metadata leader: the one process that creates snapshots (§4.3), changes names, grants locks and collects garbage.
//!
//! It is an ordinary store over the remote memnodes, run by the leader of the home memnode, so it needs no election of
//! its own. Its epoch is in the home's log, and the home refuses an earlier metadata leader's minitransactions.
//!
//! A member that is not heard from is struck from the config *before* its locks are freed. So the length of a lease
//! decides how long others wait, and never whether a commit is right. A new metadata leader grants no lock and frees no page
//! until each member of the config has resumed or been struck.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::office::Office;
use super::relocation;
use super::sessions::Session;
use crate::background::Worker;
use crate::cluster_config::{ClusterConfig, Notice};
use crate::error::{Error, Result};
use crate::ids::{BranchId, Lsn, TreeId};
use crate::limits::{LEASE_TIME, LOCK_POLL_INTERVAL, MAX_LOCK_WAITERS, MAX_MEMBERS, WAIVER_QUIET_TIME};
use crate::locks::Wait;
use crate::minitransaction::Minitransaction;
use crate::options::Options;
use crate::remote::Remote;
use crate::remote::call::{
    Call, Change, Claim, ForwardedCommit, ForwardedDescent, LeaderRequest, LeaderResponse, LockTimeout, Recyclable,
    Response,
};
use crate::remote::transport::Transport;
use crate::store::Store;
use crate::transaction::Durability;
use crate::versions::{Descent, Freshness, Snapshot, take_inventory};

/// Dropping it resigns.
pub struct MetadataLeader {
    office: Arc<Office>,
    _workers: Vec<Worker>,
}

/// Returns how long to rest.
type Task = fn(&Office) -> Result<Duration>;
type Answered = (LeaderResponse, Vec<Snapshot>);

impl MetadataLeader {
    /// `epoch` is the position of its [`super::Command::TakeOffice`].
    pub fn take_office(transport: Arc<dyn Transport>, epoch: u64, options: &Options) -> Result<MetadataLeader> {
        let remote = Arc::new(Remote::new(transport, Some(epoch), options));
        let store = Store::for_metadata_leader(remote.clone(), options)?;
        let members = remote.config().members.clone();
        let session = |member: &u64| (*member, Arc::new(Session::new(*member, store.lock_table(), 0)));
        let office = Arc::new(Office {
            sessions: RwLock::new(members.iter().map(session).collect()),
            store,
            remote,
            amending: Mutex::default(),
            is_recovering: (!members.is_empty()).into(),
            awaited: Mutex::new(members.into_iter().collect()),
            may_be_waived: true.into(),
            last_strict_lock: Mutex::new(Instant::now()),
            last_round: Mutex::new(Instant::now()),
            waiters: 0.into(),
        });
        let start = |(name, task, needs_pins): (_, Task, bool)| {
            let office = office.clone();
            let is_due = move |office: &Office| !(needs_pins && office.is_recovering.load(SeqCst));
            Worker::spawn(name, move || match if is_due(&office) { task(&office) } else { Ok(Duration::ZERO) } {
                Err(Error::Closed | Error::Unavailable(_) | Error::OutcomeUnknown) => Ok(Duration::ZERO),
                rest => rest,
            })
        };
        let tasks: [(_, Task, _); 4] = [
            ("minuet-leases", Office::watch_leases, false),
            ("minuet-history", |office| office.store.record_history(), true),
            ("minuet-collect", |office| office.store.collect_when_due(), true),
            ("minuet-relocate", relocation::settle, false),
        ];
        let workers = tasks.into_iter().filter(|_| options.background).map(start).collect::<Result<_, _>>();
        let workers = workers.map_err(|error| Error::Unavailable(format!("could not start a thread: {error}")))?;
        Ok(MetadataLeader { office, _workers: workers })
    }

    /// Once it is, a new one must take office.
    pub fn is_deposed(&self) -> bool {
        self.office.remote.is_deposed()
    }

    /// Ends the calls that wait, and fails all later ones.
    pub fn resign(&self) {
        self.office.remote.depose();
    }

    pub fn store(&self) -> &Store {
        &self.office.store
    }

    /// Moves a few slots, for a metadata leader without [`Options::background`] threads.
    pub fn relocate(&self) -> Result<()> {
        relocation::settle(&self.office).map(drop)
    }

    /// Blocks for as long as the call waits for a lock.
    pub fn handle(&self, call: Call) -> Response {
        let result = self.office.handle(call).map_err(|error| match error {
            Error::Io { .. } => Error::Unavailable(error.to_string()),
            error => error,
        });
        let result = result.map(|(response, snapshots)| (response, snapshots.iter().map(Snapshot::frozen).collect()));
        Response { generation: self.office.remote.heard(), result }
    }
}

impl Drop for MetadataLeader {
    fn drop(&mut self) {
        self.resign();
    }
}

fn plain(response: LeaderResponse) -> Answered {
    (response, Vec::new())
}

fn done(_: ()) -> Answered {
    plain(LeaderResponse::Done)
}

fn freshness(max_age: Option<Duration>) -> Freshness {
    max_age.map_or(Freshness::Latest, |max_age| Freshness::Stale { max_age, includes: Lsn::default() })
}

impl Office {
    fn handle(&self, Call { member, incarnation, serial, generation, request }: Call) -> Result<Answered> {
        if self.remote.is_deposed() {
            return Err(Error::Closed);
        }
        self.remote.hear(generation);
        let session = self.sessions.read().get(&member).cloned().filter(|session| !session.has_ended());
        session.as_ref().inspect(|session| *session.last_heard.lock() = Instant::now());
        match (request, session) {
            (LeaderRequest::Join, _) => self.admit(incarnation).map(LeaderResponse::Number).map(plain),
            (LeaderRequest::Reform(reform), _) => relocation::reform(self, &reform).map(done),
            (LeaderRequest::Resume { holders, pins, retention }, Some(session)) => {
                let service = self.store.service();
                let pins: Vec<_> = pins.into_iter().map(|frozen| service.pins.pin(&service.proxy, frozen)).collect();
                session.pin(&pins, serial);
                retention.inspect(|retention| self.store.set_retention(*retention));
                session.resume(incarnation, holders)?;
                self.stop_awaiting(member);
                Ok(plain(LeaderResponse::Number(member)))
            }
            // A deposed metadata leader does not know the latest members.
            (LeaderRequest::Resume { .. }, None) => self.remote.read_config().and(Err(Error::LeaseLost)),
            (request, Some(session)) if session.is_at(incarnation) => {
                self.run(&session, incarnation, request).inspect(|(_, snapshots)| session.pin(snapshots, serial))
            }
            _ => Err(Error::Closed),
        }
    }

    fn run(&self, session: &Session, incarnation: u64, request: LeaderRequest) -> Result<Answered> {
        let (store, pinning) = (&self.store, |snapshots| (LeaderResponse::Done, snapshots));
        Ok(match request {
            LeaderRequest::Renew { pins, settled_below, retention } => {
                retention.inspect(|retention| store.set_retention(*retention));
                session.retain_pins(pins, settled_below);
                done(())
            }
            LeaderRequest::Leave => {
                session.end();
                done(())
            }
            LeaderRequest::Names { announcements } => store.service().catalog.at_rest(|names| {
                let (config, generation) = self.remote.read_config()?;
                let (names, snapshots) = (announcements != Some(generation.announcements)).then(names).unzip();
                Ok((
                    LeaderResponse::ClusterConfig(ClusterConfig::clone(&config).into(), generation, names),
                    snapshots.unwrap_or_default(),
                ))
            })?,
            LeaderRequest::Snapshot { branches, max_age } => pinning(store.snapshot(&branches, freshness(max_age))?),
            LeaderRequest::Cut { tree, max_age } => pinning(self.cut(tree, freshness(max_age))?),
            LeaderRequest::Lock { holder, party, claims, timeout, is_waivable } => {
                done(self.lock(session, incarnation, (holder, party), &claims, timeout, is_waivable)?)
            }
            LeaderRequest::Unlock { holder, keep } => done(session.unlock(incarnation, holder, keep)?),
            LeaderRequest::MergeBase(left, right) => {
                pinning(store.merge_base(&session.pinned(left)?, &session.pinned(right)?)?.into_iter().collect())
            }
            LeaderRequest::MergeBases(left, right) => {
                let left: Vec<_> = left.into_iter().map(|id| session.pinned(id)).collect::<Result<_>>()?;
                pinning(store.merge_bases(&left, &session.pinned(right)?)?)
            }
            LeaderRequest::Recycled => plain(LeaderResponse::Recycled(store.recycled()?)),
            LeaderRequest::Keep(id) => done(store.keep_automatically(&session.pinned(id)?)?),
            LeaderRequest::Automatic => pinning(store.automatic_snapshots()?),
            LeaderRequest::History(branch) => {
                let (times, snapshots) =
                    store.history(branch)?.into_iter().map(|each| (each.time, each.snapshot)).unzip();
                (LeaderResponse::Times(times), snapshots)
            }
            LeaderRequest::Find(tree, id) => pinning(store.snapshot_by_id(tree, id)?.into_iter().collect()),
            LeaderRequest::List(tree) => plain(LeaderResponse::Infos(store.snapshots(tree)?)),
            LeaderRequest::Collect => {
                plain(LeaderResponse::Number(self.await_members().and_then(|()| store.collect_garbage())?))
            }
            LeaderRequest::Check => plain(LeaderResponse::Number(store.check()?)),
            LeaderRequest::Stats => plain(LeaderResponse::Stats(
                store.own_stats().into_iter().map(|(name, value)| (name.into(), value)).collect(),
            )),
            LeaderRequest::Inventory => take_inventory(store.service())
                .map(|(contents, versions)| (LeaderResponse::Contents(contents), versions))?,
            LeaderRequest::Change(change) => plain(self.change(session, change)?),
            LeaderRequest::Join | LeaderRequest::Resume { .. } | LeaderRequest::Reform(_) => {
                return Err(LeaderResponse::unexpected());
            }
        })
    }

    fn change(&self, session: &Session, change: Change) -> Result<LeaderResponse> {
        let (store, number) = (&self.store, |branch: BranchId| LeaderResponse::Number(branch.0));
        match change {
            Change::CreateTree(name) => return store.create_tree(&name).map(LeaderResponse::Tree),
            Change::CreateBranch(name, origin) => {
                return store.create_branch(&name, &session.pinned(origin)?).map(number);
            }
            Change::Fork(name, parent) => return store.fork(&name, parent).map(number),
            Change::DropAutomatic(id) => {
                return Ok(LeaderResponse::Number(store.drop_automatic(&session.pinned(id)?)?.into()));
            }
            Change::CloneTree(name, contents) => {
                return store.clone_tree(&name, &session.pinned(contents)?).map(LeaderResponse::Tree);
            }
            Change::CreateBranchWithoutPast { name, origin, contents } => {
                return store
                    .create_branch_without_past(&name, &session.pinned(origin)?, &session.pinned(contents)?)
                    .map(number);
            }
            Change::RenameBranch(branch, name) => store.rename_branch(branch, &name)?,
            Change::Recycle(what, budget_bytes) => {
                store.set_recycle_budget(budget_bytes);
                match what {
                    Recyclable::Keys(id) => store.recycle_keys(&session.pinned(id)?),
                    Recyclable::Branch(branch) => store.recycle_branch(branch),
                    Recyclable::Tree(tree) => store.recycle_tree(tree),
                }?
            }
            Change::Restore(entry, name) => store.restore_recycled(entry, &name)?,
            Change::ForgetBefore(tree, time) => store.forget_before(tree, time)?,
            Change::DropTree(tree) => store.drop_tree(tree)?,
            Change::DropBranch(branch) => store.drop_branch(branch)?,
            Change::NameSnapshot(id, name) => store.name_snapshot(&session.pinned(id)?, &name)?,
            Change::DropSnapshot(tree, name) => store.drop_snapshot(tree, &name)?,
            Change::Commit(forwarded) => self.commit(session, &forwarded)?,
        }
        Ok(LeaderResponse::Done)
    }

    fn commit(&self, session: &Session, forwarded: &ForwardedCommit) -> Result<()> {
        let mut transaction = self.store.begin();
        transaction.unpack(forwarded)?;
        for (id, range) in &forwarded.on_snapshots {
            transaction.note_snapshot_read(&session.pinned(*id)?, range.clone());
        }
        transaction.set_descent(match forwarded.descent {
            ForwardedDescent::Merge { target, source } => {
                Descent::Merge { target: session.pinned(target)?, source: session.pinned(source)? }
            }
            ForwardedDescent::Reset { branch, origin } => Descent::Reset { branch, origin: session.pinned(origin)? },
        });
        transaction.commit(Durability::Synced).map(drop)
    }

    /// No branch comes or goes meanwhile.
    fn cut(&self, tree: TreeId, freshness: Freshness) -> Result<Vec<Snapshot>> {
        self.store.service().catalog.at_rest(|_| {
            let branches: Vec<_> = self.store.branches(tree).iter().map(|branch| branch.id).collect();
            self.store.snapshot(&branches, freshness)
        })
    }

    fn lock(
        &self,
        session: &Session,
        incarnation: u64,
        (id, party): (u64, u64),
        claims: &[Claim],
        timeout: LockTimeout,
        is_waivable: bool,
    ) -> Result<()> {
        self.await_members()?;
        let holder = session.holder(incarnation, id, party)?;
        if !is_waivable && !holder.is_strict.swap(true, SeqCst) {
            *self.last_strict_lock.lock() = Instant::now();
        }
        if !is_waivable && self.may_be_waived.load(SeqCst) {
            let _amending = self.amending.lock();
            self.amend(|config| config.waiver = None).or(Err(Error::Closed))?;
            self.may_be_waived.store(false, SeqCst);
        }
        let interrupted = &|| self.remote.is_deposed() || !session.is_at(incarnation);
        let wait = match timeout {
            LockTimeout::None => Wait::No,
            _ if self.waiters.load(SeqCst) >= MAX_LOCK_WAITERS => Wait::No,
            LockTimeout::For(time) => Wait::Until { deadline: Instant::now().checked_add(time), interrupted },
            LockTimeout::Endless => Wait::Until { deadline: None, interrupted },
        };
        self.waiters.fetch_add(1, SeqCst);
        let locked = session.lock(incarnation, id, &holder, claims, wait);
        self.waiters.fetch_sub(1, SeqCst);
        locked
    }

    fn await_members(&self) -> Result<()> {
        while self.is_recovering.load(SeqCst) {
            if self.remote.is_deposed() {
                return Err(Error::Closed);
            }
            self.remote.transport.sleep(LOCK_POLL_INTERVAL);
        }
        Ok(())
    }

    fn stop_awaiting(&self, member: u64) {
        let mut awaited = self.awaited.lock();
        awaited.retain(|other| *other != member);
        self.is_recovering.store(!awaited.is_empty(), SeqCst);
    }

    /// For the holder of `amending`.
    pub fn amend<T>(&self, change: impl FnOnce(&mut ClusterConfig) -> T) -> Result<T> {
        let before = self.remote.read_config()?.0;
        let mut config = ClusterConfig::clone(&before);
        let result = change(&mut config);
        if config != *before {
            let minitransaction = Minitransaction { notice: Some(Notice::Amend(config.into())), ..Default::default() };
            self.store.service().proxy.run(|pass| pass.execute(&minitransaction))?;
        }
        Ok(result)
    }

    fn admit(&self, incarnation: u64) -> Result<u64> {
        let _amending = self.amending.lock();
        if self.sessions.read().len() >= MAX_MEMBERS {
            return Err(Error::Refused(format!("a cluster can have at most {MAX_MEMBERS} proxies")));
        }
        let member = self.amend(|config| {
            let member = config.next_number();
            config.members.insert(member);
            member
        })?;
        self.sessions.write().insert(member, Arc::new(Session::new(member, self.store.lock_table(), incarnation)));
        Ok(member)
    }

    fn watch_leases(&self) -> Result<Duration> {
        let sessions = self.sessions.read().clone();
        // If this process has itself stood still, the silence says nothing about the members.
        let has_stood_still =
            std::mem::replace(&mut *self.last_round.lock(), Instant::now()).elapsed() > LEASE_TIME / 3;
        for session in sessions.values() {
            let mut last_heard = session.last_heard.lock();
            if has_stood_still {
                *last_heard = Instant::now();
            } else if last_heard.elapsed() > LEASE_TIME {
                session.end();
            }
        }
        let ended: Vec<u64> = sessions.iter().filter(|(_, each)| each.has_ended()).map(|(member, _)| *member).collect();
        let Some(_amending) = self.amending.try_lock() else { return Ok(Duration::ZERO) };
        if !ended.is_empty() {
            self.amend(|config| config.members.retain(|member| !ended.contains(member)))?;
            tracing::info!(?ended, "proxies have left");
            drop(sessions);
            self.sessions.write().retain(|member, _| !ended.contains(member));
            ended.into_iter().for_each(|member| self.stop_awaiting(member));
        }
        self.offer_waiver().map(|()| Duration::ZERO)
    }

    /// A strict holder is marked before it looks at `may_be_waived`, and here that is set before the holders are looked
    /// at. So either it is seen here, or it withdraws the waiver.
    fn offer_waiver(&self) -> Result<()> {
        let is_quiet = || {
            self.last_strict_lock.lock().elapsed() > WAIVER_QUIET_TIME
                && !self.sessions.read().values().any(|session| session.has_strict_holder())
        };
        if self.is_recovering.load(SeqCst) || !is_quiet() {
            return Ok(());
        }
        let was_withdrawn = !self.may_be_waived.swap(true, SeqCst);
        if (was_withdrawn || self.remote.config().waiver.is_none()) && is_quiet() {
            self.amend(|config| config.waiver = config.waiver.or_else(|| Some(config.next_number())))?;
        }
        Ok(())
    }
}
