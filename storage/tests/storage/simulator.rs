//! A disk with one directory, which keeps no more than `docs/storage-format.md` assumes. A seed decides the rest.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use minuet_storage::{File, FileSystem, Options, Result, Store};
use parking_lot::{Mutex, MutexGuard};

use crate::fixture::tiny;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Every write that needs room fails, part of the way through.
    Full,
    /// The next sync fails. As on Linux, the data still shows, but no later sync will write it.
    FailedSync,
}

#[derive(Clone, Debug)]
pub struct Disk(Arc<Mutex<State>>);

#[derive(Debug)]
pub struct State {
    rng: Rng,
    contents: Contents,
    /// It sets in once the trace is this long.
    pub fault: Option<(usize, Fault)>,
    /// The files whose sync has failed.
    pub failed_syncs: Vec<String>,
    /// Each operation that changed or synced something.
    pub trace: Vec<String>,
    /// If `Some`, gathers for each operation what a power loss during it might leave.
    pub power_losses: Option<Vec<Disk>>,
}

#[derive(Clone, Debug, Default)]
struct Contents {
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// Each of these happens entirely or not at all.
    unsynced_names: Vec<Vec<(String, Option<usize>)>>,
    inodes: Vec<Inode>,
}

#[derive(Clone, Debug, Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

#[derive(Clone, Debug)]
enum Change {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

impl Change {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Change::Truncate(size) => file.resize(*size, 0),
            Change::Write(offset, bytes) => {
                file.resize(file.len().max(offset + bytes.len()), 0);
                file[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
        }
    }
}

impl Inode {
    /// The durable bytes and any pieces of the unsynced changes, in any order.
    fn remains(&self, rng: &mut Rng) -> Vec<u8> {
        let mut pieces = Vec::new();
        for change in &self.unsynced {
            let Change::Write(offset, bytes) = change else {
                pieces.push(change.clone());
                continue;
            };
            let size = if rng.bool() { usize::MAX } else { rng.usize(1..=512) };
            let split = bytes.chunks(size).enumerate();
            pieces.extend(split.map(|(index, piece)| Change::Write(offset + index * size, piece.to_vec())));
        }
        if rng.bool() {
            rng.shuffle(&mut pieces);
        }
        let (mut file, kept_percent) = (self.durable.clone(), [0, 50, 90, 100][rng.usize(..4)]);
        pieces.iter().filter(|_| rng.u8(..100) < kept_percent).for_each(|piece| piece.apply(&mut file));
        file
    }
}

fn relink(names: &mut BTreeMap<String, usize>, links: &[(String, Option<usize>)]) {
    for (name, inode) in links {
        match inode {
            Some(inode) => names.insert(name.clone(), *inode),
            None => names.remove(name),
        };
    }
}

impl Disk {
    pub fn new(seed: u64) -> Disk {
        Disk::holding(seed, Contents::default())
    }

    fn holding(seed: u64, contents: Contents) -> Disk {
        let (rng, (fault, failed_syncs, trace, power_losses)) = (Rng::with_seed(seed), Default::default());
        Disk(Arc::new(Mutex::new(State { rng, contents, fault, failed_syncs, trace, power_losses })))
    }

    pub fn with_files(seed: u64, files: BTreeMap<String, Vec<u8>>) -> Disk {
        let names: BTreeMap<_, _> = files.keys().cloned().zip(0..).collect();
        let inode = |bytes: Vec<u8>| Inode { cached: bytes.clone(), durable: bytes, unsynced: Vec::new() };
        let inodes = files.into_values().map(inode).collect();
        Disk::holding(seed, Contents { durable_names: names.clone(), names, unsynced_names: Vec::new(), inodes })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    /// Options under which nothing depends on the time.
    pub fn options(&self) -> Options {
        let clock = || UNIX_EPOCH + Duration::from_secs(1 << 30);
        Options { file_system: Arc::new(self.clone()), clock, background: false, ..tiny() }
    }

    pub fn open_store(&self, page_bytes: usize) -> Result<Store> {
        Store::open("/simulated", Options { page_bytes, segment_bytes: 2048, ..self.options() })
    }

    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let Contents { names, inodes, .. } = &self.state().contents;
        names.iter().map(|(name, inode)| (name.clone(), inodes[*inode].cached.clone())).collect()
    }

    pub fn after_power_loss(&self) -> Disk {
        self.state().lose_power()
    }

    /// What the next process finds: everything, though no more of it is durable than before.
    pub fn after_kill(&self) -> Disk {
        let mut state = self.state();
        Disk::holding(state.rng.u64(..), state.contents.clone())
    }

    fn handle(&self, inode: usize, path: &Path) -> Box<dyn File> {
        Box::new(Handle { disk: self.clone(), inode, name: name_of(path) })
    }
}

impl State {
    fn lose_power(&mut self) -> Disk {
        let State { rng, contents, .. } = self;
        let mut names = contents.durable_names.clone();
        contents.unsynced_names.iter().filter(|_| rng.bool()).for_each(|links| relink(&mut names, links));
        let files = names.into_iter().map(|(name, inode)| (name, contents.inodes[inode].remains(rng))).collect();
        Disk::with_files(rng.u64(..), files)
    }

    fn record(&mut self, operation: String) {
        self.trace.push(operation);
        if let Some(mut disks) = self.power_losses.take() {
            disks.push(self.lose_power());
            self.power_losses = Some(disks);
        }
    }

    fn suffers(&self, fault: Fault) -> bool {
        self.fault.is_some_and(|(from, planned)| planned == fault && self.trace.len() >= from)
    }

    fn start_sync(&mut self, name: &str) -> io::Result<()> {
        let fails = self.suffers(Fault::FailedSync);
        self.record(format!("sync {name}"));
        if fails {
            self.fault = None;
            self.failed_syncs.push(name.into());
            return Err(io::Error::other("the sync failed"));
        }
        Ok(())
    }

    fn link(&mut self, links: Vec<(String, Option<usize>)>) {
        let operation = format!("link {links:?}");
        relink(&mut self.contents.names, &links);
        self.contents.unsynced_names.push(links);
        self.record(operation);
    }

    fn change(&mut self, inode: usize, change: Change, operation: String) {
        let inode = &mut self.contents.inodes[inode];
        change.apply(&mut inode.cached);
        inode.unsynced.push(change);
        self.record(operation);
    }

    fn find(&self, path: &Path) -> io::Result<usize> {
        self.contents.names.get(&name_of(path)).copied().ok_or(ErrorKind::NotFound.into())
    }
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap().to_str().unwrap().into()
}

impl FileSystem for Disk {
    fn lock(&self, _: &Path) -> io::Result<Box<dyn Send + Sync>> {
        Ok(Box::new(()))
    }

    fn list(&self, _: &Path) -> io::Result<Vec<String>> {
        Ok(self.state().contents.names.keys().cloned().collect())
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        if let Ok(file) = self.open(path) {
            return file.truncate(0).map(|()| file);
        }
        let mut state = self.state();
        if state.suffers(Fault::Full) {
            return Err(ErrorKind::StorageFull.into());
        }
        let inode = state.contents.inodes.len();
        state.contents.inodes.push(Inode::default());
        state.link(vec![(name_of(path), Some(inode))]);
        Ok(self.handle(inode, path))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(self.handle(self.state().find(path)?, path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.state();
        let inode = state.find(from)?;
        state.link(vec![(name_of(from), None), (name_of(to), Some(inode))]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.find(path)?;
        state.link(vec![(name_of(path), None)]);
        Ok(())
    }

    fn sync(&self, _: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.start_sync("the directory")?;
        state.contents.durable_names = state.contents.names.clone();
        state.contents.unsynced_names.clear();
        Ok(())
    }
}

struct Handle {
    disk: Disk,
    inode: usize,
    name: String,
}

impl File for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.state().contents.inodes[self.inode].cached.len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let state = self.disk.state();
        let found = state.contents.inodes[self.inode].cached.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(found.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let grows = offset + bytes.len() as u64 > self.size()?;
        let mut state = self.disk.state();
        let fails = grows && state.suffers(Fault::Full);
        let written = if fails { &bytes[..state.rng.usize(..=bytes.len())] } else { bytes };
        let operation = format!("write {} bytes at {offset} of {}", written.len(), self.name);
        state.change(self.inode, Change::Write(offset as usize, written.to_vec()), operation);
        if fails { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let operation = format!("truncate {} to {size}", self.name);
        self.disk.state().change(self.inode, Change::Truncate(size as usize), operation);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.state();
        let synced = state.start_sync(&self.name);
        let State { rng, contents, .. } = &mut *state;
        let inode = &mut contents.inodes[self.inode];
        match synced {
            Ok(()) => inode.unsynced.iter().for_each(|change| change.apply(&mut inode.durable)),
            Err(_) => inode.durable = inode.remains(rng),
        }
        inode.unsynced.clear();
        synced
    }
}
