//! The store, its databases, and what all sessions share.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering};
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use minuet_analytics::Analytics;
use minuet_catalog::system::OidAliases;
use minuet_catalog::{CatalogCache, Counters, OrSqlError, Transaction};
use minuet_planner::Statistics;
use minuet_storage::{Retention, Store, TreeId, TreeInfo};
use minuet_types::{Error, Result, bail, error};
use parking_lot::{Condvar, Mutex};

use crate::{Canceller, MemoryLimit, Session};

const FIRST_DATABASE: &str = "postgres";
pub(crate) const SUPERUSER: &str = "postgres";
/// A client that has just closed its connection may not be gone yet.
const DISCONNECT_GRACE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Engine(Arc<Shared>);

pub(crate) struct Shared {
    pub store: Store,
    pub counters: Counters,
    pub catalogs: CatalogCache,
    pub aliases: OidAliases,
    pub statistics: Statistics,
    pub analytics: Analytics,
    pub started: SystemTime,
    sessions: Mutex<HashMap<TreeId, usize>>,
    session_ended: Condvar,
    last_session_id: AtomicI32,
}

/// A session's hold on its database, which cannot be dropped meanwhile.
pub(crate) struct Connection {
    pub shared: Arc<Shared>,
    pub database: TreeInfo,
    pub id: i32,
}

impl Engine {
    /// Opens the data directory, or makes it, and recovers what the log holds.
    pub fn open(directory: &Path, memory: MemoryLimit) -> Result<Engine> {
        Engine::over(Store::open(directory, memory.store_options()).sql()?, memory)
    }

    pub fn in_memory() -> Result<Engine> {
        Engine::over(Store::in_memory(MemoryLimit::NONE.store_options()), MemoryLimit::NONE)
    }

    fn over(store: Store, memory: MemoryLimit) -> Result<Engine> {
        let counters = Counters::open(&store)?;
        if !store.trees().iter().any(|tree| Counters::is_database(&tree.name)) {
            store.create_tree(FIRST_DATABASE).sql()?;
        }
        let (catalogs, aliases, statistics, sessions, session_ended, last_session_id) = Default::default();
        let (analytics, started) =
            (Analytics::new(store.work_memory(), memory.column_cache_bytes())?, SystemTime::now());
        Ok(Engine(Arc::new(Shared {
            store,
            counters,
            catalogs,
            aliases,
            statistics,
            analytics,
            started,
            sessions,
            session_ended,
            last_session_id,
        })))
    }

    /// Starts automatic snapshots.
    pub fn keep_history(&self, period: Duration, budget_bytes: u64) {
        self.0.store.set_retention(Retention { period, budget_bytes });
    }

    /// `database` may name a branch too, as in `postgres/b`. `settings` become the session's defaults.
    pub fn connect(&self, database: &str, user: &str, settings: &[(String, String)]) -> Result<Session> {
        if user != SUPERUSER {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "role \"{user}\" does not exist");
        }
        let (name, branch) = database.split_once('/').map_or((database, None), |(name, branch)| (name, Some(branch)));
        let connection = {
            let mut sessions = self.0.sessions.lock();
            let database = self.0.database(name).ok_or_else(|| missing(name))?;
            *sessions.entry(database.id).or_default() += 1;
            Connection {
                shared: self.0.clone(),
                database,
                id: self.0.last_session_id.fetch_add(1, Ordering::Relaxed).wrapping_add(1),
            }
        };
        if branch.is_some_and(|branch| self.0.store.branch(connection.database.id, branch).is_none()) {
            return Err(missing(database).with_hint("The part after the slash must name a branch."));
        }
        let settings = settings.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        Session::new(connection, settings.chain(branch.map(|branch| ("minuet.branch", branch))))
    }

    /// Writes a checkpoint, so that the next start has no log to replay. Sessions should have ended.
    pub fn close(&self) -> Result<()> {
        self.0.counters.close()?;
        self.0.store.close().sql()
    }
}

fn missing(name: &str) -> Error {
    error!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist")
}

impl Shared {
    fn database(&self, name: &str) -> Option<TreeInfo> {
        self.store.tree(name).filter(|_| Counters::is_database(name))
    }

    pub fn create_database(&self, name: &str, options: &[(String, String)]) -> Result<()> {
        for (option, value) in options {
            let plain = value.to_ascii_lowercase().replace('-', "");
            let is_ours = match option.as_str() {
                "encoding" => plain == "utf8" || plain == "unicode",
                "locale" | "lc_collate" | "lc_ctype" => matches!(plain.as_str(), "c" | "posix" | "c.utf8"),
                "template" => matches!(plain.as_str(), "template0" | "template1"),
                "owner" => value == SUPERUSER,
                "locale_provider" => plain == "libc",
                _ => false,
            };
            if !is_ours {
                return Err(Error::unsupported(format_args!("CREATE DATABASE with {option} \"{value}\"")));
            }
        }
        if name.contains('/') || !Counters::is_database(name) {
            return Err(error!(INVALID_NAME, "invalid database name \"{name}\"")
                .with_hint("A slash separates a database from its branch."));
        }
        match self.store.create_tree(name) {
            Err(minuet_storage::Error::NameTaken(_)) => bail!(DUPLICATE_DATABASE, "database \"{name}\" already exists"),
            created => created.sql().map(drop),
        }
    }

    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        self.analytics.stats()
    }
}

impl Connection {
    pub fn begin(&self, canceller: &Arc<Canceller>) -> Transaction {
        Transaction::begin(&self.shared.store, self.id.cast_unsigned().into(), canceller.clone())
    }

    pub fn drop_database(&self, name: &str) -> Result<()> {
        let shared = &self.shared;
        let database = shared.database(name).ok_or_else(|| missing(name))?;
        if database.id == self.database.id {
            bail!(OBJECT_IN_USE, "cannot drop the currently open database");
        }
        let mut sessions = shared.sessions.lock();
        let is_used =
            |sessions: &mut HashMap<TreeId, usize>| sessions.get(&database.id).is_some_and(|count| *count > 0);
        if shared.session_ended.wait_while_until(&mut sessions, is_used, Instant::now() + DISCONNECT_GRACE).timed_out()
        {
            bail!(OBJECT_IN_USE, "database \"{name}\" is being accessed by other users");
        }
        sessions.remove(&database.id);
        shared.store.drop_tree(database.id).sql()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shared.sessions.lock().entry(self.database.id).and_modify(|count| *count -= 1);
        self.shared.session_ended.notify_all();
    }
}
