//! The space that each of some versions holds alone.

use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::snapshot::Snapshot;
use crate::error::{Attempt, Result};
use crate::ids::PageAddr;
use crate::page::Pointer;
use crate::tree::settled;

/// For each version, the bytes in the pages that none of the others has. It reads those pages.
pub fn exclusive_bytes(versions: &[Snapshot]) -> Result<Vec<u64>> {
    let mut holders = HashMap::default();
    for (place, version) in versions.iter().enumerate() {
        settled(claim(version, place, &mut holders))?;
    }
    let mut bytes = vec![0; versions.len()];
    for (place, pointer) in holders.into_values().flatten() {
        bytes[place] += settled(versions[place].view().current(pointer))?.page.entries.size_bytes() as u64;
    }
    Ok(bytes)
}

/// A page's holder becomes none once a second version reaches it, so no page is entered more than twice.
fn claim(version: &Snapshot, place: usize, holders: &mut HashMap<PageAddr, Option<(usize, Pointer)>>) -> Attempt<()> {
    let mut pending = vec![(version.view().root, true)];
    while let Some((pointer, is_inner)) = pending.pop() {
        let is_news = match holders.entry(pointer.addr) {
            Entry::Vacant(free) => free.insert(Some((place, pointer))).is_some(),
            Entry::Occupied(mut held) => held.insert(None).is_some(),
        };
        if is_news && is_inner {
            let page = version.view().inner(pointer)?;
            pending.extend(page.children().map(|child| (child, page.height > 1)));
        }
    }
    Ok(())
}
