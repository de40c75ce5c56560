//! The work: proxies append to lists and read them, while the metadata leader takes snapshots, collects and moves pages.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use minuet_storage::cluster::{Call, Command, MetadataLeader, Reform, Transport};
use minuet_storage::{BranchId, Durability, Error, Freshness, Options, Result, Store};
use parking_lot::Mutex;

use crate::checker::{Element, Fate, Key, Step, Transaction};
use crate::relay::Relay;

/// So few are in use at a time that transactions meet, and each is left before it grows long.
const LIVE_KEYS: u64 = 8;
const APPENDS_PER_KEY: u64 = 12;

#[derive(Default)]
pub struct Lists(Mutex<State>);

#[derive(Default)]
struct State {
    branch: Option<BranchId>,
    clock: usize,
    elements: u64,
    history: Vec<Transaction>,
    is_draining: bool,
    is_finishing: bool,
    is_audited: bool,
}

fn parse(list: Option<Vec<u8>>) -> Vec<Element> {
    list.unwrap_or_default().as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()
}

/// Anything else would be a wrong answer.
fn assert_expected(error: &Error) {
    let is_expected = error.is_disk_full()
        || matches!(
            error,
            Error::Conflict | Error::Unavailable(_) | Error::OutcomeUnknown | Error::Closed | Error::LeaseLost
        );
    assert!(is_expected, "{error}");
}

impl Lists {
    pub fn count(&self, fate: Fate) -> usize {
        self.0.lock().history.iter().filter(|transaction| transaction.fate == fate).count()
    }

    pub fn history(&self) -> Vec<Transaction> {
        self.0.lock().history.clone()
    }

    pub fn set_draining(&self, is_draining: bool) {
        self.0.lock().is_draining = is_draining;
    }

    pub fn finish(&self) {
        self.0.lock().is_finishing = true;
    }

    pub fn is_audited(&self) -> bool {
        self.0.lock().is_audited
    }

    fn tick(&self) -> usize {
        let mut state = self.0.lock();
        state.clock += 1;
        state.clock
    }

    fn first_live_key(&self) -> Key {
        self.0.lock().elements / APPENDS_PER_KEY
    }

    pub fn run_proxy(&self, relay: Arc<Relay>, options: Options, mut rng: Rng) {
        let store = Store::join(relay.clone(), options).unwrap();
        while relay.rest(Duration::from_millis(rng.u64(1..20))) && !self.0.lock().is_finishing {
            let Some(branch) = self.0.lock().branch else { continue };
            self.transact(&store, branch, &mut rng).inspect_err(assert_expected).ok();
        }
    }

    fn transact(&self, store: &Store, branch: BranchId, rng: &mut Rng) -> Result<()> {
        let (began, mut steps, mut transaction, only_reads) = (self.tick(), Vec::new(), store.begin(), rng.bool());
        for _ in 0..rng.u8(1..5) {
            let key = self.first_live_key() + rng.u64(..LIVE_KEYS);
            let list = transaction.get(branch, &key.to_be_bytes())?;
            if only_reads || rng.bool() {
                steps.push(Step::Read(key, parse(list)));
                continue;
            }
            let mut state = self.0.lock();
            state.elements += 1;
            steps.push(Step::Append(key, state.elements));
            transaction.put(
                branch,
                &key.to_be_bytes(),
                &[&list.unwrap_or_default()[..], &state.elements.to_be_bytes()].concat(),
            )?;
        }
        // If the proxy dies now, this is what stays on record.
        let index = self.record(began, Fate::Unknown, steps);
        let outcome = transaction.commit(Durability::Synced).map(drop);
        let fate = match outcome {
            Ok(()) => Fate::Committed,
            Err(Error::OutcomeUnknown) => return outcome,
            Err(_) => Fate::Aborted,
        };
        let (ended, entry) = (self.tick(), &mut self.0.lock().history[index]);
        (entry.fate, entry.ended) = (fate, ended);
        outcome
    }

    fn record(&self, began: usize, fate: Fate, steps: Vec<Step>) -> usize {
        let (ended, history) = (self.tick(), &mut self.0.lock().history);
        history.push(Transaction { began, ended, fate, steps });
        history.len() - 1
    }

    /// Takes office anew after each error.
    pub fn run_metadata_leader(&self, relay: Arc<Relay>, options: Options) {
        while relay.rest(Duration::from_millis(10)) && !self.is_audited() {
            let epoch = relay.command(0, Command::TakeOffice).map(|reply| reply.position);
            let metadata_leader = epoch.and_then(|epoch| MetadataLeader::take_office(relay.clone(), epoch, &options));
            metadata_leader
                .and_then(|metadata_leader| self.serve(&metadata_leader, &relay))
                .inspect_err(assert_expected)
                .ok();
        }
    }

    fn serve(&self, metadata_leader: &MetadataLeader, relay: &Relay) -> Result<()> {
        let store = metadata_leader.store();
        let branch = store.tree("lists").map_or_else(|| store.create_tree("lists"), Ok)?.main;
        self.0.lock().branch = Some(branch);
        while relay.rest(Duration::from_millis(300)) {
            let (is_draining, is_last) = {
                let state = self.0.lock();
                (state.is_draining, state.is_finishing)
            };
            let (began, first) = (self.tick(), self.first_live_key());
            let snapshot = store.snapshot(&[branch], Freshness::Latest)?.remove(0);
            store.collect_garbage()?;
            let read = |key: Key| Ok(Step::Read(key, parse(snapshot.get(&key.to_be_bytes())?)));
            let steps = (if is_last { 0 } else { first }..first + LIVE_KEYS).map(read).collect::<Result<_>>()?;
            self.record(began, Fate::Committed, steps);
            if is_last {
                store.check()?;
                self.0.lock().is_audited = true;
                break;
            } else if is_draining {
                metadata_leader.handle(Call::reform(Reform::Drain(2))).outcome()?;
                metadata_leader.relocate()?;
            }
        }
        Ok(())
    }
}
