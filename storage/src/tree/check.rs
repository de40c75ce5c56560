//! The structure checker: the tree's invariants, as code.

use foldhash::HashSet;

use super::view::View;
use crate::error::{Attempt, Error, Fault};
use crate::ids::{PageAddr, SnapshotId};
use crate::page::{EncodedPointer, Page, Pointer};
use crate::range::Span;

/// What a page's parent says about it.
struct Expected<'a> {
    fences: Span<'a>,
    /// `None` for a root.
    height: Option<u8>,
    newest: SnapshotId,
}

/// Checks a version that is not changing. It does not go below the pages in `seen`, and adds those that it visits.
pub(crate) fn check(view: View<'_>, version: SnapshotId, seen: &mut HashSet<PageAddr>) -> Attempt<()> {
    visit(view, view.root, &Expected { fences: Span::ALL, height: None, newest: version }, seen)
}

fn visit(view: View<'_>, pointer: Pointer, expected: &Expected<'_>, seen: &mut HashSet<PageAddr>) -> Attempt<()> {
    let page = match view.current(pointer) {
        Err(Fault::Stale) => return Err(Error::corrupt(pointer.addr, "it is missing or superseded").into()),
        stored => stored?.page,
    };
    if let Some(reason) = violation(&page, pointer, expected) {
        return Err(Error::corrupt(pointer.addr, reason).into());
    }
    if seen.insert(pointer.addr) && page.height > 0 {
        for (index, child) in page.children().enumerate() {
            let (fences, height) = (page.child_span(index), Some(page.height - 1));
            visit(view, child, &Expected { fences, height, newest: page.created }, seen)?;
        }
    }
    Ok(())
}

fn violation(page: &Page, pointer: Pointer, expected: &Expected<'_>) -> Option<&'static str> {
    let keys = || page.entries.iter().map(|(key, _)| key);
    let is_inner = page.height > 0;
    Some(if !page.is_well_formed() {
        "its entries are malformed"
    } else if expected.height.map_or(!is_inner, |height| height != page.height) {
        "its height is wrong"
    } else if page.fences.span() != expected.fences || page.fences.is_empty() {
        "its fences are not those that its parent gives it"
    } else if page.created != pointer.created || page.created > expected.newest {
        "its version does not fit its parent's"
    } else if !keys().is_sorted_by(|left, right| left < right) {
        "its keys are out of order"
    } else if !keys().all(|key| page.fences.contains(key)) {
        "it has a key outside its fences"
    } else if is_inner && page.entries.key(0) != page.fences.start {
        "its first child does not start at its low fence"
    } else if is_inner && page.entries.iter().any(|(_, value)| value.len() != size_of::<EncodedPointer>()) {
        "it has a malformed pointer"
    } else {
        return None;
    })
}
