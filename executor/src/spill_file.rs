//! One temporary file for many holders, such as all portals, so that no number of them can use up the descriptors.
//! It has no name, so not even a crash leaves it behind.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use minuet_types::{Error, Result, error};
use parking_lot::Mutex;

pub const BLOCK_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct SpillFile(Mutex<Blocks>);

#[derive(Default)]
struct Blocks {
    /// None while no block is in use, which gives the room back.
    file: Option<Arc<File>>,
    count: u32,
    free: Vec<u32>,
}

/// Bytes that are only appended to. Dropping it frees their blocks.
pub struct Spilled {
    home: Arc<SpillFile>,
    file: Option<Arc<File>>,
    blocks: Vec<u32>,
    length: u64,
}

impl Spilled {
    pub fn new(home: Arc<SpillFile>) -> Spilled {
        Spilled { home, file: None, blocks: Vec::new(), length: 0 }
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    pub fn append(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if self.length == (self.blocks.len() * BLOCK_BYTES) as u64 {
                self.grow().map_err(spill_failure)?;
            }
            let (file, place, room) = self.locate(self.length)?;
            let (part, rest) = bytes.split_at(room.min(bytes.len()));
            file.write_all_at(part, place).map_err(spill_failure)?;
            (self.length, bytes) = (self.length + part.len() as u64, rest);
        }
        Ok(())
    }

    pub fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let (file, place, room) = self.locate(offset)?;
            let (part, rest) = buffer.split_at_mut(room.min(buffer.len()));
            file.read_exact_at(part, place).map_err(spill_failure)?;
            (offset, buffer) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    pub fn clear(&mut self) {
        if self.file.take().is_some() {
            let mut all = self.home.0.lock();
            all.free.append(&mut self.blocks);
            if all.free.len() == all.count as usize {
                *all = Blocks::default();
            }
        }
        self.length = 0;
    }

    fn grow(&mut self) -> io::Result<()> {
        let mut all = self.home.0.lock();
        let file = all.file.clone().map_or_else(|| tempfile::tempfile().map(Arc::new), Ok)?;
        (all.file, self.file) = (Some(file.clone()), Some(file));
        let block = all.free.pop().unwrap_or(all.count);
        all.count = all.count.max(block + 1);
        self.blocks.push(block);
        Ok(())
    }

    /// Where a byte lies in the file, and how many its block has from there on.
    fn locate(&self, offset: u64) -> Result<(&File, u64, usize)> {
        let (index, within) = (offset / BLOCK_BYTES as u64, offset % BLOCK_BYTES as u64);
        let found = self.file.as_deref().zip(self.blocks.get(index as usize));
        let (file, block) = found.ok_or_else(|| Error::internal("spilled bytes are no longer held"))?;
        Ok((file, u64::from(*block) * BLOCK_BYTES as u64 + within, BLOCK_BYTES - within as usize))
    }
}

impl Drop for Spilled {
    fn drop(&mut self) {
        self.clear();
    }
}

fn spill_failure(cause: io::Error) -> Error {
    let message = format!("could not use a temporary file in {}: {cause}", std::env::temp_dir().display());
    match cause.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => error!(DISK_FULL, "{message}"),
        _ => error!(IO_ERROR, "{message}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holders_share_the_file_and_the_last_one_closes_it() {
        let (home, mut random) = (Arc::<SpillFile>::default(), fastrand::Rng::with_seed(1));
        let mut holders: Vec<(Spilled, Vec<u8>)> = (0..3).map(|_| (Spilled::new(home.clone()), Vec::new())).collect();
        for _ in 0..200 {
            let (spilled, model) = &mut holders[random.usize(..3)];
            if random.u8(..10) == 0 {
                spilled.clear();
                model.clear();
            }
            let mut bytes = vec![0; random.usize(..2 * BLOCK_BYTES)];
            random.fill(&mut bytes);
            spilled.append(&bytes).unwrap();
            model.extend(bytes);
            let start = random.usize(..=model.len());
            let mut read = vec![0; model.len() - start];
            spilled.read(start as u64, &mut read).unwrap();
            assert!(read == model[start..]);
        }
        drop(holders);
        assert!(home.0.lock().file.is_none());
    }
}
