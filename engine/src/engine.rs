//! Opening a store, and connecting to its databases.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use minuet_analytics::Analytics;
use minuet_catalog::access::AuthCatalog;
use minuet_catalog::change_log::LogIndex;
use minuet_catalog::{Counters, OrSqlError};
use minuet_cluster::{Bridge, Channels};
use minuet_files::FileRoot;
use minuet_storage::{Options, Retention, Store};
use minuet_types::{Result, timestamp_of};

use crate::access::Credentials;
use crate::database::{Connection, Persona, Shared, missing};
use crate::exports::SnapshotExports;
use crate::memory::MemoryLimit;
use crate::notify::Notifier;
use crate::session::{Session, Sweeper, upgrade};
use crate::usage::Statements;
use crate::{old_definitions, temporary};

const FIRST_DATABASE: &str = "postgres";

#[derive(Clone)]
pub struct Engine(pub(crate) Arc<Shared>);

impl Engine {
    /// Opens the data directory, or makes it, and recovers what the log holds.
    pub fn open(directory: &Path, memory: MemoryLimit) -> Result<Engine> {
        Engine::over(Store::open(directory, memory.store_options()).sql()?, memory, None)
    }

    /// A proxy of a cluster. See [`Options::validates_paths`].
    pub fn join(bridge: Arc<Bridge>, memory: MemoryLimit, validates_paths: bool) -> Result<Engine> {
        let store = Store::join(bridge.clone(), Options { validates_paths, ..memory.store_options() }).sql()?;
        store.catch_up(store.now()).sql()?;
        Engine::over(store, memory, Some(bridge.channels()))
    }

    pub fn in_memory() -> Result<Engine> {
        Engine::over(Store::in_memory(MemoryLimit::NONE.store_options()), MemoryLimit::NONE, None)
    }

    fn over(store: Store, memory: MemoryLimit, channels: Option<Channels>) -> Result<Engine> {
        let counters = Counters::open(&store)?;
        if !store.trees().iter().any(|tree| Counters::is_database(&tree.name)) {
            store.ensure_tree(FIRST_DATABASE).sql()?;
        }
        temporary::drop_abandoned(&store)?;
        store.start_change_log().sql()?;
        let (catalogs, (aliases, statistics, sessions)) =
            (old_definitions::catalog_cache(&store, &counters), Default::default());
        let (analytics, started) =
            (Analytics::new(store.work_memory(), memory.column_cache_bytes(), channels)?, SystemTime::now());
        let auth = AuthCatalog::new(&counters);
        let engine = Engine(Arc::new(Shared {
            notifier: Arc::new(Notifier::new(&store)),
            store,
            counters,
            auth,
            catalogs,
            aliases,
            log_index: LogIndex::with_budget(memory.log_index_bytes()),
            statistics,
            analytics,
            started,
            sessions,
            statements: Statements::default(),
            exports: SnapshotExports::default(),
            spill_file: Arc::default(),
            file_root: OnceLock::new(),
            slow_query: OnceLock::new(),
            extension_dir: OnceLock::new(),
            default_isolation: OnceLock::new(),
            last_transaction_number: 0.into(),
        }));
        upgrade(&engine.0).map(|()| engine)
    }

    /// Starts automatic snapshots.
    pub fn keep_history(&self, period: Duration, budget_bytes: u64) {
        self.0.store.set_retention(Retention { period, budget_bytes });
    }

    /// Keeps dropped tables, branches and databases for the period of the history, within this much disk space. A cluster
    /// holds all its pages in memory, so there both bounds apply.
    pub fn keep_dropped(&self, disk_bytes: u64, memory_bytes: u64) {
        let store = &self.0.store;
        store.set_recycle_budget(if store.is_clustered() { disk_bytes.min(memory_bytes) } else { disk_bytes });
    }

    /// Indexes the change log, and drops the branches that have expired. Returns how soon to call it again.
    pub fn tend(&self, sweeper: &mut Sweeper) -> Duration {
        if let Err(error) = self.0.log_index.follow(&self.0.store) {
            tracing::warn!("could not index the change log: {error}");
        }
        if let Err(error) = sweeper.sweep_if_due(&self.0) {
            tracing::warn!("could not drop the branches that have expired: {error}");
        }
        // In a cluster a sweep takes round trips.
        Duration::from_secs(if self.0.store.is_clustered() { 60 } else { 1 })
    }

    /// For a user whose [credentials](Self::credentials) have been checked. `database` may name a branch too, as in
    /// `postgres/b`. `settings` become the session's defaults.
    pub fn connect(&self, database: &str, user: &str, settings: &[(String, String)]) -> Result<Session> {
        let (name, branch) = database.split_once('/').map_or((database, None), |(name, branch)| (name, Some(branch)));
        self.0.store.catch_up(self.0.store.now()).sql()?;
        let (shared, tree) = (self.0.clone(), self.0.database(name)?);
        let (role, defaults) = shared.admit(&tree, user)?;
        let still_there = || shared.database(name).ok().filter(|now| now.id == tree.id).ok_or_else(|| missing(name));
        let activity = shared.sessions.open(&role, still_there)?;
        let connection = Connection {
            shared,
            database: tree,
            given_name: database.to_owned(),
            id: activity.id,
            user: Persona::of(&role),
            activity,
        };
        if branch.is_some_and(|branch| self.0.store.branch(connection.database.id, branch).is_none()) {
            return Err(missing(database).with_hint("The part after the slash must name a branch."));
        }
        let isolation = self.0.default_isolation.get().map(|level| ("default_transaction_isolation", level.as_str()));
        let [defaults, settings] =
            [&defaults[..], settings].map(|all| all.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        Session::new(
            connection,
            isolation.into_iter().chain(defaults),
            settings.chain(branch.map(|branch| ("minuet.branch", branch))),
        )
    }

    /// Writes a checkpoint, so that the next start has no log to replay. Sessions should have ended.
    pub fn close(&self) -> Result<()> {
        self.0.counters.close()?;
        self.0.store.close().sql()
    }
}

impl Engine {
    /// Lets queries read the files under it. Only the first call counts.
    pub fn allow_files(&self, root: FileRoot) {
        self.0.file_root.get_or_init(|| root);
    }

    /// Lets CREATE EXTENSION run the scripts in it. Only the first call counts.
    pub fn allow_extensions(&self, directory: PathBuf) {
        self.0.extension_dir.get_or_init(|| directory);
    }

    /// Sets `default_transaction_isolation` for the sessions that are given no other. Only the first call counts.
    pub fn set_default_isolation(&self, level: &str) {
        self.0.default_isolation.get_or_init(|| level.to_owned());
    }

    /// From now on, logs each statement that takes at least this long. Only the first call counts.
    pub fn log_slow_queries(&self, threshold: Duration) {
        self.0.slow_query.get_or_init(|| threshold);
    }
}

impl Engine {
    pub fn credentials(&self, user: &str) -> Result<Credentials> {
        let role = self.0.auth.records(&self.0.reader()).find_role(user)?;
        let now = timestamp_of(SystemTime::now());
        Ok(match role.and_then(|role| Some((role.password?, role.valid_until))) {
            None => Credentials::None,
            Some((_, Some(expiry))) if expiry < now => Credentials::Expired,
            Some((verifier, _)) => Credentials::Password(verifier),
        })
    }

    /// The user, and all the roles that it belongs to.
    pub fn roles_of(&self, user: &str) -> Result<Vec<String>> {
        let reader = self.0.reader();
        let records = self.0.auth.records(&reader);
        let Some(role) = records.find_role(user)? else { return Ok(Vec::new()) };
        records.groups_of(role.oid, false)?.into_iter().map(|group| records.role_name(group)).collect()
    }
}
