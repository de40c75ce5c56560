//! Dropping the branches whose time is up.

use std::sync::Arc;
use std::time::SystemTime;

use minuet_catalog::Counters;
use minuet_types::{Result, timestamp_of};

use super::unattended::{NoClient, own_session};
use crate::client::Tag;
use crate::database::Shared;
use crate::version::expire_branch;

pub(crate) fn drop_expired_branches(shared: &Arc<Shared>) -> Result<()> {
    let now = timestamp_of(SystemTime::now());
    for database in shared.store.trees().into_iter().filter(|tree| Counters::is_database(&tree.name)) {
        for (branch, rights) in shared.auth.records(&shared.reader()).all_branch_rights(database.id)? {
            if rights.expires_at.is_some_and(|expiry| expiry <= now) {
                own_session(shared, &database)?.attempt("", true, &mut NoClient, |context, _| {
                    expire_branch(context, branch, now).map(|()| Tag::Empty)
                })?;
            }
        }
    }
    Ok(())
}
