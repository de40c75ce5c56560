//! The store, its databases, and what all sessions share.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use minuet_analytics::Analytics;
use minuet_catalog::access::{AuthCatalog, Rights, SUPERUSER, Securable};
use minuet_catalog::system::OidAliases;
use minuet_catalog::{CatalogCache, Counters, OrSqlError, Transaction};
use minuet_cluster::{Bridge, Channels};
use minuet_planner::Statistics;
use minuet_planner::syntax::RoleSpec;
use minuet_storage::{Options, Retention, Store, TreeInfo};
use minuet_types::{Error, Result, bail, error};

use crate::activity::{Activity, Sessions};
use crate::context::Context;
use crate::settings::Persona;
use crate::{Canceller, MemoryLimit, Session, temporary, upgrade};

const FIRST_DATABASE: &str = "postgres";

#[derive(Clone)]
pub struct Engine(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub store: Store,
    pub counters: Counters,
    pub auth: AuthCatalog,
    pub catalogs: CatalogCache,
    pub aliases: OidAliases,
    pub statistics: Statistics,
    pub analytics: Analytics,
    pub started: SystemTime,
    pub sessions: Sessions,
    pub slow_query: OnceLock<Duration>,
}

/// A session's hold on its database, which cannot be dropped meanwhile.
pub(crate) struct Connection {
    pub shared: Arc<Shared>,
    pub database: TreeInfo,
    /// The database as the client named it, perhaps with a branch.
    pub given_name: String,
    pub id: i32,
    /// The role that logged in.
    pub user: Persona,
    pub activity: Arc<Activity>,
}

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
            (upgrade::catalog_cache(&store, &counters), Default::default());
        let (analytics, started) =
            (Analytics::new(store.work_memory(), memory.column_cache_bytes(), channels)?, SystemTime::now());
        let auth = AuthCatalog::new(&counters);
        let engine = Engine(Arc::new(Shared {
            store,
            counters,
            auth,
            catalogs,
            aliases,
            statistics,
            analytics,
            started,
            sessions,
            slow_query: OnceLock::new(),
        }));
        engine.upgrade().map(|()| engine)
    }

    /// Starts automatic snapshots.
    pub fn keep_history(&self, period: Duration, budget_bytes: u64) {
        self.0.store.set_retention(Retention { period, budget_bytes });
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
        let settings = defaults.iter().chain(settings).map(|(name, value)| (name.as_str(), value.as_str()));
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
    pub fn database(&self, name: &str) -> Result<TreeInfo> {
        self.store.tree(name).filter(|_| Counters::is_database(name)).ok_or_else(|| missing(name))
    }

    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        [self.analytics.stats(), self.sessions.stats()].concat()
    }
}

impl Context<'_> {
    pub fn create_database(&self, name: &str, options: &[(String, String)]) -> Result<()> {
        self.start_writing("CREATE DATABASE")?;
        let mut owner = RoleSpec::Current;
        for (option, value) in options {
            let plain = value.to_ascii_lowercase().replace('-', "");
            let is_ours = match option.as_str() {
                "encoding" => plain == "utf8" || plain == "unicode",
                "locale" | "lc_collate" | "lc_ctype" => matches!(plain.as_str(), "c" | "posix" | "c.utf8"),
                "template" => matches!(plain.as_str(), "template0" | "template1"),
                "owner" => {
                    owner = RoleSpec::Named(value.clone());
                    true
                }
                "locale_provider" => plain == "libc",
                "connection_limit" => value == "-1",
                "tablespace" => value == "pg_default",
                _ => false,
            };
            if !is_ours {
                return Err(Error::unsupported(format_args!("CREATE DATABASE with {option} \"{value}\"")));
            }
        }
        let owner = self.database_owner(&owner)?;
        if !Counters::is_database(name) {
            return Err(error!(INVALID_NAME, "invalid database name \"{name}\"")
                .with_hint("A slash separates a database from its branch."));
        }
        match self.names.store().create_tree(name) {
            Err(minuet_storage::Error::NameTaken(_)) => bail!(DUPLICATE_DATABASE, "database \"{name}\" already exists"),
            Ok(tree) if owner != SUPERUSER => {
                self.guard().records.put_rights(tree.id, Securable::Database, &Rights::owned_by(owner))
            }
            created => created.sql().map(drop),
        }
    }

    pub fn drop_database(&self, name: &str, force: bool) -> Result<()> {
        self.start_writing("DROP DATABASE")?;
        let (shared, database) = (&self.connection.shared, self.connection.shared.database(name)?);
        self.guard().require_owner_of(&self.guard().in_database(&database).database_rights()?, "database", name)?;
        if database.id == self.names.tree {
            bail!(OBJECT_IN_USE, "cannot drop the currently open database");
        }
        for other in shared.sessions.list().into_iter().filter(|other| force && other.database.1 == name) {
            self.signal(other.id, true)?;
        }
        shared.sessions.when_unused(&database, || shared.store.drop_tree(database.id).sql())?;
        self.guard().records.remove_database(database.id)
    }
}

impl Connection {
    pub fn begin(&self, canceller: &Arc<Canceller>) -> Transaction {
        Transaction::begin(&self.shared.store, self.id.cast_unsigned().into(), canceller.clone())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shared.sessions.close(self.id);
    }
}
