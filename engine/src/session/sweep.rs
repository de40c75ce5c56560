//! Dropping the branches whose time is up, and the rights of what is gone for good.

use std::sync::Arc;
use std::time::SystemTime;

use foldhash::HashSet;
use minuet_catalog::access::Securable;
use minuet_catalog::{Counters, OrSqlError};
use minuet_storage::{Dropped, Store, TreeInfo};
use minuet_types::{Result, timestamp_of};

use super::unattended::{NoClient, own_session};
use crate::client::Tag;
use crate::context::Context;
use crate::database::Shared;
use crate::sandbox::forget_amendments;
use crate::version::expire_branch;

/// Between sweeps, unless rights change or a branch expires.
const MAX_PAUSE_MICROS: i64 = 60_000_000;

/// When the next sweep is due.
#[derive(Default)]
pub struct Sweeper {
    /// That of the rights, at the last.
    generation: u64,
    due_at: i64,
}

impl Sweeper {
    pub(crate) fn sweep_if_due(&mut self, shared: &Arc<Shared>) -> Result<()> {
        let (now, generation) = (timestamp_of(SystemTime::now()), shared.auth.generation());
        if generation != self.generation || now >= self.due_at {
            *self = Sweeper { generation, due_at: sweep(shared, now)? };
        }
        Ok(())
    }
}

/// Returns when the next is due.
fn sweep(shared: &Arc<Shared>, now: i64) -> Result<i64> {
    let (reader, mut due_at) = (shared.reader(), now + MAX_PAUSE_MICROS);
    let (records, mut recorded) = (shared.auth.records(&reader), Vec::new());
    for tree in records.databases()? {
        recorded.push((tree, records.all_branch_rights(tree)?));
    }
    // After the records, each of which is written only once its subject exists.
    shared.store.catch_up(shared.store.now()).sql()?;
    let (kept, mut databases) = (kept_ids(&shared.store)?, shared.store.trees());
    databases.retain(|tree| Counters::is_database(&tree.name));
    for (tree, branches) in recorded {
        let Some(database) = databases.iter().find(|database| database.id == tree) else {
            if let Some(any) = databases.first().filter(|_| !kept.contains(&tree.0)) {
                run(shared, any, |context| context.records().remove_database(tree))?;
            }
            continue;
        };
        for (branch, rights) in branches {
            match rights.expires_at {
                Some(expiry) if expiry <= now => run(shared, database, |context| expire_branch(context, branch, now))?,
                Some(expiry) => due_at = due_at.min(expiry),
                None if rights.grants.is_none() && !kept.contains(&branch.0) => run(shared, database, |context| {
                    forget_amendments(context, branch)?;
                    context.records().remove_rights(tree, Securable::Branch(branch))
                })?,
                None => {}
            }
        }
    }
    Ok(due_at)
}

/// Those of the trees and branches that exist or can be restored.
fn kept_ids(store: &Store) -> Result<HashSet<u64>> {
    let existing = || {
        let with_branches =
            |tree: TreeInfo| store.branches(tree.id).into_iter().map(|branch| branch.id.0).chain([tree.id.0]);
        store.trees().into_iter().flat_map(with_branches)
    };
    let mut kept: HashSet<u64> = existing().collect();
    kept.extend(store.recycled().sql()?.into_iter().filter_map(|entry| match entry.dropped {
        Dropped::Branch(branch) => Some(branch.id.0),
        Dropped::Tree(tree) => Some(tree.id.0),
        _ => None,
    }));
    // One may have been restored meanwhile.
    store.catch_up(store.now()).sql()?;
    kept.extend(existing());
    Ok(kept)
}

fn run(shared: &Arc<Shared>, database: &TreeInfo, work: impl Fn(&Context) -> Result<()>) -> Result<()> {
    own_session(shared, database)?
        .attempt("", true, &mut NoClient, |context, _| work(context).map(|()| Tag::Empty))
        .map(drop)
}
