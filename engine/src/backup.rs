//! BACKUP: the server's side of `minuet backup`.
//!
//! An incremental backup is a difference from the versions in the one before, so the server keeps those, as snapshots
//! named `backup/<place>/<label>/<id>`. Finding any under a label also proves that the backup was made of this store.

use minuet_catalog::OrSqlError;
use minuet_planner::syntax::BackupCommand;
use minuet_storage::{SnapshotId, Store, TreeId};
use minuet_types::{Result, bail};

use crate::copy::copier;
use crate::{Client, Session, Tag};

const MESSAGE_BYTES: usize = 1 << 20;

impl Session {
    pub(crate) fn backup(&mut self, command: &BackupCommand, client: &mut dyn Client) -> Result<Tag> {
        if !self.inspect(|context| context.guard().is_superuser())? {
            bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to do BACKUP");
        }
        // Its snapshot would keep old pages for as long as the backup takes.
        self.commit()?;
        let store = &self.connection.shared.store;
        match command {
            BackupCommand::Start { place, label, since } => {
                self.send_backup(&format!("backup/{place}/"), label, since.as_ref(), client)
            }
            BackupCommand::Keep { place, label } => {
                let (all, kept) = (format!("backup/{place}/"), format!("backup/{place}/{label}/"));
                for (tree, name) in holds(store, &all).into_iter().filter(|(_, name)| !name.starts_with(&kept)) {
                    store.drop_snapshot(tree, &name).sql()?;
                }
                Ok(Tag::Command("BACKUP"))
            }
        }
    }

    fn send_backup(
        &self,
        prefix: &str,
        label: &str,
        since: Option<&(String, Vec<u64>)>,
        client: &mut dyn Client,
    ) -> Result<Tag> {
        let store = &self.connection.shared.store;
        let names = since.map(|(before, _)| holds(store, &format!("{prefix}{before}/"))).unwrap_or_default();
        let held: Vec<_> = names.iter().filter_map(|(tree, name)| store.named_snapshot(*tree, name)).collect();
        let earlier = since.filter(|_| !held.is_empty()).into_iter().flat_map(|(_, ids)| ids);
        let export = store.export(&earlier.copied().map(SnapshotId).collect::<Vec<_>>(), held).sql()?;
        for head in export.heads() {
            match store.name_snapshot(head, &format!("{prefix}{label}/{}", head.id().0)) {
                // Its database has just been dropped.
                Err(minuet_storage::Error::NotFound(_)) => {}
                named => named.sql()?,
            }
        }
        let copier = copier(client)?;
        copier.start_copy_out(1, true)?;
        let send = |frame: &[u8]| {
            minuet_catalog::Interrupt::check(&*self.canceller)?;
            frame.chunks(MESSAGE_BYTES).try_for_each(|piece| copier.write_copy_data(piece))
        };
        export.write(send, minuet_catalog::sql_error)?;
        copier.end_copy_out().map(|()| Tag::Command("BACKUP"))
    }
}

fn holds(store: &Store, prefix: &str) -> Vec<(TreeId, String)> {
    let names =
        store.trees().into_iter().flat_map(|tree| store.names(tree.id).into_iter().map(move |name| (tree.id, name)));
    names.filter(|(_, name)| name.starts_with(prefix)).collect()
}
