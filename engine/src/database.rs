//! The store, its databases, and what all sessions share.

use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use minuet_analytics::Analytics;
use minuet_catalog::access::{AuthCatalog, Role};
use minuet_catalog::change_log::LogIndex;
use minuet_catalog::system::{Backend, Monitor, OidAliases};
use minuet_catalog::usage::{DatabaseUsage, StatementUsage};
use minuet_catalog::{CatalogCache, Counters, Oid, Transaction, as_time, find_snapshot, moment_at};
use minuet_files::FileRoot;
use minuet_planner::Statistics;
use minuet_storage::{BranchId, Snapshot, Store, TreeId, TreeInfo};
use minuet_types::{Env, Error, Result, error, timestamp_of};

use crate::activity::{Activity, Sessions};
use crate::cancel::Canceller;
use crate::exports::SnapshotExports;
use crate::notify::Notifier;
use crate::usage::Statements;
use minuet_executor::SpillFile;

pub(crate) struct Shared {
    pub store: Store,
    pub counters: Counters,
    pub auth: AuthCatalog,
    pub catalogs: CatalogCache,
    pub aliases: OidAliases,
    pub log_index: LogIndex,
    pub statistics: Statistics,
    pub analytics: Analytics,
    pub started: SystemTime,
    pub sessions: Sessions,
    pub statements: Statements,
    pub exports: SnapshotExports,
    pub spill_file: Arc<SpillFile>,
    pub file_root: OnceLock<FileRoot>,
    pub slow_query: OnceLock<Duration>,
    /// Where CREATE EXTENSION finds its scripts.
    pub extension_dir: OnceLock<PathBuf>,
    /// That of sessions whose role, database and client choose none.
    pub default_isolation: OnceLock<String>,
    pub notifier: Arc<Notifier>,
    pub last_transaction_number: AtomicI64,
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

pub(crate) fn missing(name: &str) -> Error {
    error!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist")
}

impl Shared {
    /// It follows the clock, so that it rises across restarts. Its low bits tell a cluster's proxies apart.
    pub fn next_transaction_number(&self) -> i64 {
        let now = timestamp_of(SystemTime::now());
        let last = self.last_transaction_number.update(Ordering::Relaxed, Ordering::Relaxed, |last| now.max(last + 1));
        let number = now.max(last + 1);
        self.store.member().map_or(number, |member| number << 10 | (member & 1023) as i64)
    }

    pub fn database(&self, name: &str) -> Result<TreeInfo> {
        self.store.tree(name).filter(|_| Counters::is_database(name)).ok_or_else(|| missing(name))
    }
}

impl Monitor for Shared {
    fn available_extensions(&self) -> Vec<[String; 3]> {
        crate::extension_files::available_extensions(self.extension_dir.get().map(|path| path.as_path()))
    }

    fn backends(&self) -> Vec<Backend> {
        self.sessions.list()
    }

    fn stats(&self) -> Vec<(&'static str, u64)> {
        [self.analytics.stats(), self.sessions.stats()].concat()
    }

    fn usage(&self, database: TreeId) -> DatabaseUsage {
        self.sessions.usage(database)
    }

    fn statements(&self) -> Vec<StatementUsage> {
        self.statements.list()
    }
}

impl Connection {
    pub fn begin(&self, canceller: &Arc<Canceller>) -> Transaction {
        Transaction::begin(&self.shared.store, self.party(), canceller.clone())
    }

    /// See [`Transaction::begin`].
    pub fn party(&self) -> u64 {
        self.id.cast_unsigned().into()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shared.sessions.close(self.id);
    }
}

#[derive(Clone)]
pub(crate) struct Persona {
    pub oid: Oid,
    pub name: String,
    pub is_superuser: bool,
}

impl Persona {
    pub fn of(role: &Role) -> Persona {
        Persona { oid: role.oid, name: role.name.clone(), is_superuser: role.is_superuser }
    }
}

impl Connection {
    pub fn branch(&self, name: &str) -> Result<BranchId> {
        let branch = self.shared.store.branch(self.database.id, name).map(|branch| branch.id);
        branch.ok_or_else(|| {
            error!(UNDEFINED_OBJECT, "branch \"{name}\" does not exist").with_hint("minuet.branches lists them.")
        })
    }

    pub fn snapshot(&self, name: &str) -> Result<Snapshot> {
        find_snapshot(&self.shared.store, self.database.id, name)
    }

    /// A snapshot by its name, its id, or a time on the branch.
    pub fn snapshot_as_of(&self, text: &str, branch: BranchId, env: &Env) -> Result<Snapshot> {
        self.snapshot(text).or_else(|missing| {
            Ok(moment_at(&self.shared.store, branch, &as_time(text, env).ok_or(missing)?, env)?.snapshot)
        })
    }
}

impl Shared {
    /// For reading outside any session.
    pub fn reader(&self) -> Transaction {
        Transaction::begin(&self.store, 0, Arc::<Canceller>::default())
    }
}
