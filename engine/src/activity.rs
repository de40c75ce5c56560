//! The open sessions: what each is doing, and how to stop it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use minuet_catalog::access::Role;
use minuet_catalog::system::Backend;
use minuet_catalog::usage::DatabaseUsage;
use minuet_storage::{TreeId, TreeInfo};
use minuet_types::{Result, bail, error, interrupt, timestamp_of};
use minuet_wait::Event;
use parking_lot::{Condvar, Mutex};

use crate::cancel::Canceller;
use crate::client::Status;
use crate::usage::{Outcomes, Usage, add_database};

/// A client that has just closed its connection may not be gone yet.
const DISCONNECT_GRACE: Duration = Duration::from_secs(5);
const MAX_SHOWN_QUERY_BYTES: usize = 1023;

#[derive(Default)]
pub(crate) struct Sessions {
    open: Mutex<(i32, BTreeMap<i32, Arc<Activity>>)>,
    ended: Condvar,
    /// Those of the sessions that have ended.
    past_statements: AtomicU64,
    /// Locked after `open`.
    past_usage: Mutex<HashMap<TreeId, Usage>>,
}

pub(crate) struct Activity {
    pub id: i32,
    pub canceller: Arc<Canceller>,
    database: TreeId,
    shown: Mutex<Backend>,
    statements: AtomicU64,
    pub usage: Mutex<Usage>,
}

impl Activity {
    pub fn start(&self, sql: &str) {
        self.statements.fetch_add(1, Relaxed);
        self.resume(sql);
    }

    pub fn resume(&self, sql: &str) {
        let mut shown = self.shown.lock();
        sql[..sql.floor_char_boundary(MAX_SHOWN_QUERY_BYTES)].clone_into(&mut shown.query);
        (shown.state, shown.query_start) = ("active", Some(timestamp_of(SystemTime::now())));
    }

    pub fn rest(&self, status: Status, transaction_start: Option<i64>) {
        let mut shown = self.shown.lock();
        shown.transaction_start = transaction_start;
        shown.state = match status {
            Status::Idle => "idle",
            Status::InTransaction => "idle in transaction",
            Status::Failed => "idle in transaction (aborted)",
        };
    }

    /// The start of its text, if one is running.
    pub fn statement(&self) -> Option<String> {
        let shown = self.shown.lock();
        (shown.state == "active").then(|| shown.query.clone())
    }

    pub fn user(&self) -> minuet_catalog::Oid {
        self.shown.lock().user
    }

    pub fn set_client_address(&self, address: SocketAddr) {
        self.shown.lock().client = Some(address);
    }

    pub fn name_application(&self, name: &str) {
        name.clone_into(&mut self.shown.lock().application);
    }
}

impl Sessions {
    /// `find` runs while no database can be dropped.
    pub fn open(&self, role: &Role, find: impl FnOnce() -> Result<TreeInfo>) -> Result<Arc<Activity>> {
        let (last_id, open) = &mut *self.open.lock();
        let database = find()?;
        let own = || open.values().filter(|each| each.shown.lock().user == role.oid).count();
        if !role.is_superuser && role.connection_limit.is_some_and(|limit| own() >= limit as usize) {
            bail!(TOO_MANY_CONNECTIONS, "too many connections for role \"{}\"", role.name);
        }
        *last_id = last_id.wrapping_add(1);
        let (application, query, query_start, transaction_start) = Default::default();
        let shown = Mutex::new(Backend {
            id: *last_id,
            database: (database.id.0 as u32, database.name),
            user: role.oid,
            started: timestamp_of(SystemTime::now()),
            state: "idle",
            wait: None,
            client: None,
            application,
            query,
            query_start,
            transaction_start,
        });
        let (canceller, statements, usage) = Default::default();
        let activity = Arc::new(Activity { id: *last_id, canceller, database: database.id, shown, statements, usage });
        activity.usage.lock().database.sessions = 1;
        open.insert(activity.id, activity.clone());
        Ok(activity)
    }

    pub fn close(&self, id: i32) {
        let (_, open) = &mut *self.open.lock();
        if let Some(ended) = open.remove(&id) {
            self.past_statements.fetch_add(ended.statements.load(Relaxed), Relaxed);
            self.past_usage.lock().entry(ended.database).or_default().add(&ended.usage.lock());
        }
        self.ended.notify_all();
    }

    /// Visits the counts of each open session, and those of each database's past ones.
    fn visit_usage(&self, mut visit: impl FnMut(TreeId, &mut Usage)) {
        let (_, open) = &*self.open.lock();
        open.values().for_each(|each| visit(each.database, &mut each.usage.lock()));
        self.past_usage.lock().iter_mut().for_each(|(database, usage)| visit(*database, usage));
    }

    pub fn usage(&self, database: TreeId) -> DatabaseUsage {
        let mut total = DatabaseUsage::default();
        self.visit_usage(|own, usage| {
            if own == database {
                add_database(&mut total, &usage.database);
                total.reset_at = total.reset_at.max(usage.database.reset_at);
            }
        });
        total
    }

    pub fn reset_usage(&self, database: TreeId) {
        self.past_usage.lock().entry(database).or_default();
        let reset = DatabaseUsage { reset_at: Some(timestamp_of(SystemTime::now())), ..DatabaseUsage::default() };
        self.visit_usage(|own, usage| {
            if own == database {
                usage.database = reset.clone();
            }
        });
    }

    pub fn outcomes(&self) -> Outcomes {
        let mut total = Outcomes::default();
        self.visit_usage(|_, usage| total.add(&usage.outcomes));
        total
    }

    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        let (_, open) = &*self.open.lock();
        let statements = open.values().map(|each| &each.statements).chain([&self.past_statements]);
        vec![("sessions", open.len() as u64), ("statements", statements.map(|count| count.load(Relaxed)).sum())]
    }

    pub fn find(&self, id: i32) -> Option<Arc<Activity>> {
        self.open.lock().1.get(&id).cloned()
    }

    pub fn list(&self) -> Vec<Backend> {
        let shown = |each: &Arc<Activity>| {
            let backend = each.shown.lock().clone();
            let idle = (backend.state != "active").then_some(Event::ClientRead);
            Backend { wait: each.canceller.waiting_for().or(idle), ..backend }
        };
        self.open.lock().1.values().map(shown).collect()
    }

    /// Runs `work` once the database has no sessions, and keeps new ones out meanwhile.
    pub fn when_unused(&self, database: &TreeInfo, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let deadline = Instant::now() + DISCONNECT_GRACE;
        let _unused = interrupt::wait(Event::Disconnect, |slice| {
            let mut open = self.open.lock();
            let is_used = |open: &mut (i32, BTreeMap<i32, Arc<Activity>>)| {
                open.1.values().any(|each| each.database == database.id)
            };
            if !self.ended.wait_while_for(&mut open, is_used, slice).timed_out() {
                return Some(Ok(open));
            }
            let in_use = || error!(OBJECT_IN_USE, "database \"{}\" is being accessed by other users", database.name);
            (Instant::now() >= deadline).then(|| Err(in_use()))
        })??;
        work()
    }
}
