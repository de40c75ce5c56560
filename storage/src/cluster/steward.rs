//! The steward: the one process that creates snapshots (§4.3), changes names, grants locks and collects garbage.
//!
//! It is an ordinary store over the remote memnodes, run by the leader of the home memnode, so it needs no election of
//! its own. Its epoch is in the home's log, and the home refuses an earlier steward's minitransactions.
//!
//! A member that is not heard from is struck from the charter *before* its locks are freed. So the length of a lease
//! decides how long others wait, and never whether a commit is right. A new steward grants no lock and frees no page
//! until each member of the charter has resumed or been struck.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::call::{Call, Change, Claim, Errand, Outline, Patience, Response, Shipment, ShippedDescent};
use super::charter::{Charter, Notice};
use super::relocation;
use super::remote::Remote;
use super::sessions::Session;
use super::transport::Transport;
use crate::background::Worker;
use crate::error::{Error, Result};
use crate::ids::{BranchId, Lsn, TreeId};
use crate::limits::{LEASE_TIME, LOCK_POLL_INTERVAL, MAX_LOCK_WAITERS, MAX_MEMBERS, WAIVER_QUIET_TIME};
use crate::minitransaction::Minitransaction;
use crate::options::Options;
use crate::store::Store;
use crate::transaction::{Durability, Wait};
use crate::versions::{Descent, Freshness, Snapshot, take_inventory};

/// Dropping it resigns.
pub struct Steward {
    office: Arc<Office>,
    _workers: Vec<Worker>,
}

pub(super) struct Office {
    pub store: Store,
    pub remote: Arc<Remote>,
    sessions: RwLock<BTreeMap<u64, Arc<Session>>>,
    /// Held while the charter is changed.
    pub amending: Mutex<()>,
    /// The members that had not resumed when this was last looked at.
    awaited: Mutex<Vec<u64>>,
    is_recovering: AtomicBool,
    /// False only while the charter is known to hold no waiver.
    may_be_waived: AtomicBool,
    last_strict_lock: Mutex<Instant>,
    last_round: Mutex<Instant>,
    waiters: AtomicUsize,
}

/// Returns how long to rest.
type Task = fn(&Office) -> Result<Duration>;
type Answered = (Outline, Vec<Snapshot>);

impl Steward {
    /// `epoch` is the position of its [`super::Command::TakeOffice`].
    pub fn take_office(transport: Arc<dyn Transport>, epoch: u64, options: &Options) -> Result<Steward> {
        let remote = Arc::new(Remote::new(transport, Some(epoch), options));
        let store = Store::for_steward(remote.clone(), options)?;
        let members = remote.charter().members.clone();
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
        Ok(Steward { office, _workers: workers })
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

    /// Moves a few slots, for a steward without [`Options::background`] threads.
    pub fn relocate(&self) -> Result<()> {
        relocation::settle(&self.office).map(drop)
    }

    /// Blocks for as long as the call waits for a lock.
    pub fn handle(&self, call: Call) -> Response {
        let result = self.office.handle(call).map_err(|error| match error {
            Error::Io { .. } => Error::Unavailable(error.to_string()),
            error => error,
        });
        let result = result.map(|(outline, snapshots)| (outline, snapshots.iter().map(Snapshot::frozen).collect()));
        Response { generation: self.office.remote.heard(), result }
    }
}

impl Drop for Steward {
    fn drop(&mut self) {
        self.resign();
    }
}

fn plain(outline: Outline) -> Answered {
    (outline, Vec::new())
}

fn done(_: ()) -> Answered {
    plain(Outline::Done)
}

fn freshness(max_age: Option<Duration>) -> Freshness {
    max_age.map_or(Freshness::Latest, |max_age| Freshness::Stale { max_age, includes: Lsn::default() })
}

impl Office {
    fn handle(&self, Call { member, incarnation, serial, generation, errand }: Call) -> Result<Answered> {
        if self.remote.is_deposed() {
            return Err(Error::Closed);
        }
        self.remote.hear(generation);
        let session = self.sessions.read().get(&member).cloned().filter(|session| !session.has_ended());
        session.as_ref().inspect(|session| *session.last_heard.lock() = Instant::now());
        match (errand, session) {
            (Errand::Join, _) => self.admit(incarnation).map(Outline::Number).map(plain),
            (Errand::Reform(reform), _) => relocation::reform(self, &reform).map(done),
            (Errand::Resume { holders, pins, retention }, Some(session)) => {
                let service = self.store.service();
                let pins: Vec<_> = pins.into_iter().map(|frozen| service.pins.pin(&service.proxy, frozen)).collect();
                session.pin(&pins, serial);
                retention.inspect(|retention| self.store.set_retention(*retention));
                session.resume(incarnation, holders)?;
                self.stop_awaiting(member);
                Ok(plain(Outline::Number(member)))
            }
            // A deposed steward does not know the latest members.
            (Errand::Resume { .. }, None) => self.remote.read_charter().and(Err(Error::LeaseLost)),
            (errand, Some(session)) if session.is_at(incarnation) => {
                self.run(&session, incarnation, errand).inspect(|(_, snapshots)| session.pin(snapshots, serial))
            }
            _ => Err(Error::Closed),
        }
    }

    fn run(&self, session: &Session, incarnation: u64, errand: Errand) -> Result<Answered> {
        let (store, pinning) = (&self.store, |snapshots| (Outline::Done, snapshots));
        Ok(match errand {
            Errand::Renew { pins, settled_below, retention } => {
                retention.inspect(|retention| store.set_retention(*retention));
                session.retain_pins(pins, settled_below);
                done(())
            }
            Errand::Leave => {
                session.end();
                done(())
            }
            Errand::Names { announcements } => store.service().catalog.at_rest(|names| {
                let (charter, generation) = self.remote.read_charter()?;
                let (names, snapshots) = (announcements != Some(generation.announcements)).then(names).unzip();
                Ok((
                    Outline::Charter(Charter::clone(&charter).into(), generation, names),
                    snapshots.unwrap_or_default(),
                ))
            })?,
            Errand::Snapshot { branches, max_age } => pinning(store.snapshot(&branches, freshness(max_age))?),
            Errand::Cut { tree, max_age } => pinning(self.cut(tree, freshness(max_age))?),
            Errand::Lock { holder, party, claims, patience, is_waivable } => {
                done(self.lock(session, incarnation, (holder, party), &claims, patience, is_waivable)?)
            }
            Errand::Unlock { holder, keep } => done(session.unlock(incarnation, holder, keep)?),
            Errand::MergeBase(left, right) => {
                pinning(store.merge_base(&session.pinned(left)?, &session.pinned(right)?)?.into_iter().collect())
            }
            Errand::Keep(id) => done(store.keep_automatically(&session.pinned(id)?)?),
            Errand::Automatic => pinning(store.automatic_snapshots()?),
            Errand::History(branch) => {
                let (times, snapshots) =
                    store.history(branch)?.into_iter().map(|each| (each.time, each.snapshot)).unzip();
                (Outline::Times(times), snapshots)
            }
            Errand::Find(tree, id) => pinning(store.snapshot_by_id(tree, id)?.into_iter().collect()),
            Errand::List(tree) => plain(Outline::Infos(store.snapshots(tree)?)),
            Errand::Collect => plain(Outline::Number(self.await_members().and_then(|()| store.collect_garbage())?)),
            Errand::Check => plain(Outline::Number(store.check()?)),
            Errand::Stats => {
                plain(Outline::Stats(store.own_stats().into_iter().map(|(name, value)| (name.into(), value)).collect()))
            }
            Errand::Inventory => {
                take_inventory(store.service()).map(|(contents, versions)| (Outline::Contents(contents), versions))?
            }
            Errand::Change(change) => plain(self.change(session, change)?),
            Errand::Join | Errand::Resume { .. } | Errand::Reform(_) => return Err(Outline::unexpected()),
        })
    }

    fn change(&self, session: &Session, change: Change) -> Result<Outline> {
        let (store, number) = (&self.store, |branch: BranchId| Outline::Number(branch.0));
        match change {
            Change::CreateTree(name) => return store.create_tree(&name).map(Outline::Tree),
            Change::CreateBranch(name, origin) => {
                return store.create_branch(&name, &session.pinned(origin)?).map(number);
            }
            Change::Fork(name, parent) => return store.fork(&name, parent).map(number),
            Change::DropAutomatic(id) => {
                return Ok(Outline::Number(store.drop_automatic(&session.pinned(id)?)?.into()));
            }
            Change::DropTree(tree) => store.drop_tree(tree)?,
            Change::DropBranch(branch) => store.drop_branch(branch)?,
            Change::NameSnapshot(id, name) => store.name_snapshot(&session.pinned(id)?, &name)?,
            Change::DropSnapshot(tree, name) => store.drop_snapshot(tree, &name)?,
            Change::Commit(shipment) => self.commit(session, &shipment)?,
        }
        Ok(Outline::Done)
    }

    fn commit(&self, session: &Session, shipment: &Shipment) -> Result<()> {
        let mut transaction = self.store.begin();
        transaction.unpack(shipment)?;
        for (id, range) in &shipment.on_snapshots {
            transaction.note_snapshot_read(&session.pinned(*id)?, range.clone());
        }
        transaction.set_descent(match shipment.descent {
            ShippedDescent::Merge { target, source } => {
                Descent::Merge { target: session.pinned(target)?, source: session.pinned(source)? }
            }
            ShippedDescent::Reset { branch, origin } => Descent::Reset { branch, origin: session.pinned(origin)? },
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
        patience: Patience,
        is_waivable: bool,
    ) -> Result<()> {
        self.await_members()?;
        let holder = session.holder(incarnation, id, party)?;
        if !is_waivable && !holder.is_strict.swap(true, SeqCst) {
            *self.last_strict_lock.lock() = Instant::now();
        }
        if !is_waivable && self.may_be_waived.load(SeqCst) {
            let _amending = self.amending.lock();
            self.amend(|charter| charter.waiver = None).or(Err(Error::Closed))?;
            self.may_be_waived.store(false, SeqCst);
        }
        let interrupted = &|| self.remote.is_deposed() || !session.is_at(incarnation);
        let wait = match patience {
            Patience::None => Wait::No,
            _ if self.waiters.load(SeqCst) >= MAX_LOCK_WAITERS => Wait::No,
            Patience::For(time) => Wait::Until { deadline: Instant::now().checked_add(time), interrupted },
            Patience::Endless => Wait::Until { deadline: None, interrupted },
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
    pub fn amend<T>(&self, change: impl FnOnce(&mut Charter) -> T) -> Result<T> {
        let before = self.remote.read_charter()?.0;
        let mut charter = Charter::clone(&before);
        let result = change(&mut charter);
        if charter != *before {
            let minitransaction = Minitransaction { notice: Some(Notice::Amend(charter.into())), ..Default::default() };
            self.store.service().proxy.run(|pass| pass.execute(&minitransaction))?;
        }
        Ok(result)
    }

    fn admit(&self, incarnation: u64) -> Result<u64> {
        let _amending = self.amending.lock();
        if self.sessions.read().len() >= MAX_MEMBERS {
            return Err(Error::Refused(format!("a cluster can have at most {MAX_MEMBERS} proxies")));
        }
        let member = self.amend(|charter| {
            let member = charter.next_number();
            charter.members.insert(member);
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
            self.amend(|charter| charter.members.retain(|member| !ended.contains(member)))?;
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
        if (was_withdrawn || self.remote.charter().waiver.is_none()) && is_quiet() {
            self.amend(|charter| charter.waiver = charter.waiver.or_else(|| Some(charter.next_number())))?;
        }
        Ok(())
    }
}
