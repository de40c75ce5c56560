//! A mutation fuzzer for the decoding of logs, manifests and pages. It repairs the checksums, which would otherwise stop
//! every mutant at the door. `MINUET_FUZZ_CASES` sets how many it tries.

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use minuet_storage::{Direction, Durability, Error, KeyRange, Result};

use crate::fixture::{Fixture, key, keys, setting};
use crate::simulator::Disk;

const HEADER_BYTES: usize = 12;
const FIRST_BATCH: usize = 25;
const BATCH_HEADER_BYTES: usize = 20;

/// A checkpoint, and after it records of every kind.
fn sample() -> BTreeMap<String, Vec<u8>> {
    let disk = Disk::new(0);
    let fixture = Fixture::open("/simulated".as_ref(), disk.options());
    fixture.fill(0..40, b"old");
    fixture.store.name_snapshot(&fixture.snapshot(), "loaded").unwrap();
    fixture.store.checkpoint().unwrap();
    let branch = fixture.store.fork("pruned", fixture.main).unwrap();
    (0..12).for_each(|number| fixture.put(number, b"a longer value"));
    let mut transaction = fixture.store.begin();
    transaction.delete_range(branch, &keys(5..35)).unwrap();
    transaction.commit(Durability::Synced).unwrap();
    disk.files()
}

/// The stretches of a file that one checksum each covers.
fn sealed_parts(name: &str, file: &[u8]) -> Vec<Range<usize>> {
    let mut parts = Vec::new();
    if name.starts_with("log-") {
        let mut start = FIRST_BATCH + BATCH_HEADER_BYTES;
        while let length @ 1.. = u64::from_le_bytes(file[start - 16..start - 8].try_into().unwrap()) as usize {
            parts.push(start..start + length);
            start += length + BATCH_HEADER_BYTES;
        }
    } else {
        let mut start = HEADER_BYTES;
        let is_sealed = |start, end| crc32fast::hash(&file[start..end]).to_le_bytes() == file[end..end + 4];
        while let Some(end) = (start + 1..=file.len() - 4).find(|end| is_sealed(start, *end)) {
            parts.push(start..end);
            start = end + 4;
        }
    }
    parts
}

fn reseal(name: &str, file: &mut [u8], part: Range<usize>) {
    let sum = crc32fast::hash(&file[part.clone()]).to_le_bytes();
    if !name.starts_with("log-") {
        return file[part.end..][..4].copy_from_slice(&sum);
    }
    let offset = part.start - BATCH_HEADER_BYTES;
    file[offset + 12..][..4].copy_from_slice(&sum);
    let covered = [&file[offset..][..16], &(offset as u64).to_le_bytes()].concat();
    file[offset + 16..][..4].copy_from_slice(&crc32fast::hash(&covered).to_le_bytes());
}

fn mutate(rng: &mut Rng, bytes: &mut [u8]) {
    let at = rng.usize(..bytes.len());
    let run = at..bytes.len().min(at + rng.usize(1..10));
    match rng.u8(..6) {
        0 => bytes[at] ^= 1 << rng.u8(..8),
        1 => bytes[at] = bytes[at].wrapping_add_signed(rng.i8(-2..=2)),
        2 => bytes[at] = rng.u8(..),
        // The largest varints, and the smallest.
        3 => bytes[run].fill(if rng.bool() { 0xff } else { 0 }),
        4 => bytes.copy_within(run.clone(), rng.usize(..=bytes.len() - run.len())),
        _ => bytes[at..].rotate_left(1),
    }
}

fn open_and_use(disk: &Disk, page_bytes: usize) -> Result<()> {
    let store = disk.open_store(page_bytes)?;
    store.check()?;
    for branch in store.trees().iter().flat_map(|tree| store.branches(tree.id)) {
        let mut transaction = store.begin();
        transaction.scan(branch.id, &KeyRange::all(), Direction::Forward, usize::MAX)?;
        transaction.put(branch.id, &key(7), b"new")?;
        transaction.commit(Durability::Synced)?;
    }
    store.close()
}

#[test]
fn mutated_files_are_read_or_refused_without_a_panic() {
    let original = sample();
    let parts: Vec<_> = original.iter().map(|(name, file)| (name, sealed_parts(name, file))).collect();
    let (mut accepted, mut undecodable) = (0, 0);
    for case in 0..setting("MINUET_FUZZ_CASES").unwrap_or(1500) {
        let (mut rng, mut files) = (Rng::with_seed(case), original.clone());
        let (name, parts) = rng.choice(&parts).unwrap();
        let (file, part) = (files.get_mut(*name).unwrap(), rng.choice(parts).unwrap());
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut rng, &mut file[part.clone()]));
        reseal(name, file, part.clone());
        let (disk, page_bytes) = (Disk::with_files(0, files), if rng.bool() { 2 << 10 } else { usize::MAX });
        match catch_unwind(AssertUnwindSafe(|| open_and_use(&disk, page_bytes))) {
            Ok(Ok(())) => accepted += 1,
            Ok(Err(Error::Corrupt { reason, .. })) => undecodable += u32::from(!reason.contains("checksum")),
            Ok(Err(Error::BranchGone)) => {}
            Ok(Err(error)) => panic!("case {case}, in {name}: {error}"),
            Err(_) => panic!("case {case}, in {name}, panicked"),
        }
    }
    assert!(accepted > 0 && undecodable > 0, "the mutants must get past the checksums");
}
