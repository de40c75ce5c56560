//! Filling a new store from archives.
//!
//! Each version is built on a scratch branch, whose tip is given that version's own id and its base's root. So every id
//! is what it was, pages are shared as they were, and the catalog's records need only their new roots.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use crate::error::{Error, Result};
use crate::ids::{BranchId, SnapshotId};
use crate::metadata::{Contents, Frozen};
use crate::minitransaction::{Delta, Tip, Write};
use crate::options::Options;
use crate::page::Pointer;
use crate::store::Store;
use crate::transaction::Durability;
use crate::tree::plant;
use crate::versions::Snapshot;
use crate::versions::archive::{Frame, lacking, out_of_order, read_record};

/// No real branch has this id.
const SCRATCH: BranchId = BranchId(0);

pub struct Rebuild {
    store: Store,
    built: BTreeMap<SnapshotId, Snapshot>,
    contents: Option<Contents>,
}

impl Rebuild {
    /// The directory must hold no store yet.
    pub fn start(directory: &Path, options: Options) -> Result<Rebuild> {
        let store = Store::open(directory, options)?;
        match store.trees().first() {
            Some(tree) => Err(Error::NameTaken(tree.name.clone())),
            None => Ok(Rebuild { store, built: BTreeMap::new(), contents: None }),
        }
    }

    /// Takes a full archive, and then each incremental one in turn.
    pub fn apply(&mut self, archive: &mut dyn Read) -> Result<()> {
        let contents = Contents::read(archive)?;
        self.store.service().proxy.coordinator.skip_ids_to(contents.next_id);
        let mut frame = Frame::read(archive)?;
        while let Frame::Version { frozen, base } = frame {
            self.begin(frozen.id, base)?;
            frame = Frame::read(archive)?;
            while let Frame::Changes(delta) = &frame {
                self.change(delta)?;
                frame = Frame::read(archive)?;
            }
            self.freeze(frozen)?;
        }
        if !matches!(frame, Frame::End) {
            return Err(out_of_order());
        }
        self.built.retain(|id, _| contents.versions.binary_search(id).is_ok());
        self.contents = Some(contents);
        Ok(())
    }

    fn root_of(&self, version: SnapshotId) -> Result<Pointer> {
        self.built.get(&version).map(|snapshot| snapshot.view().root).ok_or_else(|| lacking(version))
    }

    fn begin(&self, version: SnapshotId, base: Option<SnapshotId>) -> Result<()> {
        let proxy = &self.store.service().proxy;
        let writes = match base {
            Some(base) if base >= version => return Err(out_of_order()),
            Some(base) => {
                vec![Write::SetTip { branch: SCRATCH, tip: Some(Tip { version, root: self.root_of(base)? }) }]
            }
            None => plant(&proxy.coordinator, SCRATCH, version),
        };
        proxy.write(writes).map(drop)
    }

    fn change(&self, delta: &Delta) -> Result<()> {
        let mut transaction = self.store.begin();
        delta.deletes.iter().try_for_each(|(key, _)| transaction.delete(SCRATCH, key))?;
        delta.puts.iter().try_for_each(|(key, value)| transaction.put(SCRATCH, key, value))?;
        transaction.commit(Durability::Deferred).map(drop)
    }

    fn freeze(&mut self, frozen: Frozen) -> Result<()> {
        let service = self.store.service();
        service.between_cuts(|| {
            let root = service.proxy.coordinator.tip(SCRATCH)?.ok_or(Error::BranchGone)?.root;
            self.built.insert(frozen.id, service.pins.pin(&service.proxy, Frozen { root, ..frozen }));
            service.proxy.write(vec![Write::SetTip { branch: SCRATCH, tip: None }]).map(drop)
        })
    }

    /// Makes the store what the last archive describes, and closes it.
    pub fn finish(self) -> Result<()> {
        let (contents, proxy) = (self.contents.as_ref().ok_or_else(out_of_order)?, &self.store.service().proxy);
        self.store.collect_garbage()?;
        let mut writes = Vec::new();
        for (branch, head) in &contents.heads {
            let tip = Tip { version: SnapshotId(proxy.coordinator.next_id()), root: self.root_of(*head)? };
            writes.push(Write::SetTip { branch: *branch, tip: Some(tip) });
        }
        for (id, bytes) in &contents.records {
            let mut record = read_record(bytes)?;
            for frozen in record.versions_mut() {
                frozen.root = self.root_of(frozen.id)?;
            }
            writes.push(record.put(*id)?);
        }
        proxy.write(writes)?;
        self.store.close()
    }
}
