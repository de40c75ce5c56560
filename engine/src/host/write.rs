//! What a write asks of its session.

use std::sync::Arc;

use minuet_catalog::{Catalog, Table, Version};
use minuet_executor::WriteHost;
use minuet_planner::{RowExprs, Target};
use minuet_storage::BranchId;
use minuet_types::Result;

use crate::context::Context;

impl WriteHost for Context<'_> {
    fn is_replica(&self) -> bool {
        self.settings.get("session_replication_role").is_ok_and(|(_, role)| role == "replica")
    }

    fn current_catalog(&self, branch: BranchId) -> Result<Arc<Catalog>> {
        self.connection.shared.catalogs.get(self.transaction, &Version::Branch(branch))
    }

    fn bind_table(&self, branch: BranchId, catalog: &Arc<Catalog>, table: &Arc<Table>) -> Result<(Target, RowExprs)> {
        let mut binder = self.binder("");
        Ok((binder.target(branch, catalog, table)?, binder.defaults(branch, catalog, table)?))
    }
}
