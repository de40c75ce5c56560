//! BACKUP: the server's side of `minuet backup`.
//!
//! An incremental backup is a difference from the versions in the one before, so the server keeps those, as snapshots
//! named `backup/<place>/<label>/<id>`. Finding any under a label also proves that the backup was made of this store.
//!
//! They get their names only at BACKUP KEEP, once the client has stored the backup. Until then the session pins them,
//! so a backup that fails leaves nothing behind, however it ends.

use minuet_catalog::OrSqlError;
use minuet_planner::syntax::BackupCommand;
use minuet_storage::{Snapshot, SnapshotId, Store, TreeId};
use minuet_types::{Result, bail};

use super::Session;
use crate::client::{Client, Tag, copier};

const MESSAGE_BYTES: usize = 1 << 20;

/// A backup that has been sent, and that its client has not yet confirmed.
pub(crate) struct PendingBackup {
    /// How the names of its snapshots will begin.
    prefix: String,
    heads: Vec<Snapshot>,
}

impl Session {
    pub(crate) fn backup(&mut self, command: &BackupCommand, client: &mut dyn Client) -> Result<Tag> {
        if !self.inspect(|context| context.guard().is_superuser())? {
            bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to do BACKUP");
        }
        // Its snapshot would keep old pages for as long as the backup takes.
        self.commit()?;
        match command {
            BackupCommand::Start { place, label, since } => {
                let heads = self.send_backup(&format!("backup/{place}/"), since.as_ref(), client)?;
                self.pending_backup = Some(PendingBackup { prefix: format!("backup/{place}/{label}/"), heads });
            }
            BackupCommand::Keep { place, label } => self.keep_backup(place, label)?,
        }
        Ok(Tag::Command("BACKUP"))
    }

    fn keep_backup(&mut self, place: &str, label: &str) -> Result<()> {
        let (all, kept) = (format!("backup/{place}/"), format!("backup/{place}/{label}/"));
        let store = &self.connection.shared.store;
        let pending = self.pending_backup.take_if(|pending| pending.prefix == kept);
        for head in pending.into_iter().flat_map(|pending| pending.heads) {
            match store.name_snapshot(&head, &format!("{kept}{}", head.id().0)) {
                // Its database has been dropped since.
                Err(minuet_storage::Error::NotFound(_)) => {}
                named => named.sql()?,
            }
        }
        let mut others = holds(store, &all).into_iter().filter(|(_, name)| !name.starts_with(&kept));
        others.try_for_each(|(tree, name)| store.drop_snapshot(tree, &name).sql())
    }

    /// Returns the versions that the next backup will build on.
    fn send_backup(
        &self,
        prefix: &str,
        since: Option<&(String, Vec<u64>)>,
        client: &mut dyn Client,
    ) -> Result<Vec<Snapshot>> {
        let store = &self.connection.shared.store;
        let names = since.map(|(before, _)| holds(store, &format!("{prefix}{before}/"))).unwrap_or_default();
        let held: Vec<_> = names.iter().filter_map(|(tree, name)| store.named_snapshot(*tree, name)).collect();
        let earlier = since.filter(|_| !held.is_empty()).into_iter().flat_map(|(_, ids)| ids);
        let export = store.export(&earlier.copied().map(SnapshotId).collect::<Vec<_>>(), held).sql()?;
        let copier = copier(client)?;
        copier.start_copy_out(1, true)?;
        let send = |frame: &[u8]| {
            minuet_catalog::Interrupt::check(&*self.canceller)?;
            frame.chunks(MESSAGE_BYTES).try_for_each(|piece| copier.write_copy_data(piece))
        };
        export.write(send, minuet_catalog::sql_error)?;
        copier.end_copy_out().map(|()| export.heads().to_vec())
    }
}

fn holds(store: &Store, prefix: &str) -> Vec<(TreeId, String)> {
    let names =
        store.trees().into_iter().flat_map(|tree| store.names(tree.id).into_iter().map(move |name| (tree.id, name)));
    names.filter(|(_, name)| name.starts_with(prefix)).collect()
}
