//! Plans changes to one branch's tip, from the leaves up.
//!
//! A page meets one of three fates. A small change is sent as a delta, to the page itself if the tip owns it, else to a
//! copy; neither needs the page to be read, and neither conflicts with other deltas. A large change reads the page and
//! *rebuilds* it as full new pages, which is how bulk loads work. Whenever a page gets a new address, that is in turn a
//! change to its parent.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::plan::Plan;
use super::view::View;
use crate::coordinator::Coordinator;
use crate::entries::Entries;
use crate::error::{Attempt, Result};
use crate::ids::{BranchId, SnapshotId};
use crate::minitransaction::{Condition, Delta, KeyWrite, Misfit, Stored, Tip, Write};
use crate::page::{Capacity, EncodedPointer, Page, Pointer};
use crate::range::{KeyRange, Span, successor};

pub(super) type Row<'a> = (&'a [u8], &'a [u8]);
/// The pages that take over a range, each with its low fence. Empty if the page there has kept its address.
pub(super) type Replacement = Vec<(Vec<u8>, Pointer)>;

/// How rows are shared among new pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fill {
    Even,
    /// For ascending inserts, which will never come back to the earlier pages.
    LeftFirst,
}

/// Changes to an inner page.
#[derive(Default)]
pub(super) struct Relink(BTreeMap<Vec<u8>, Option<EncodedPointer>>);

impl Relink {
    pub fn replace(&mut self, parent: &Page, children: Range<usize>, replacement: Replacement) {
        if !replacement.is_empty() {
            self.0.extend(children.skip(1).map(|index| (parent.entries.key(index).to_vec(), None)));
            self.0.extend(replacement.into_iter().map(|(key, pointer)| (key, Some(pointer.encode()))));
        }
    }
}

pub(super) struct Editor<'p, 'a> {
    plan: &'p mut Plan<'a>,
    pub view: View<'a>,
    branch: BranchId,
    version: SnapshotId,
}

/// The writes that give a new branch an empty tree.
pub(crate) fn plant(coordinator: &Coordinator, branch: BranchId, version: SnapshotId) -> Vec<Write> {
    let [leaf, root] = [(); 2].map(|()| Pointer { addr: coordinator.allocate(), created: version });
    let page = |height, entries| Arc::new(Page { fences: KeyRange::all(), height, created: version, entries });
    vec![
        Write::Create { addr: leaf.addr, page: page(0, Entries::default()) },
        Write::Create { addr: root.addr, page: page(1, Entries::from_rows(&[(&[], &leaf.encode())])) },
        Write::SetTip { branch, tip: Some(Tip { version, root }) },
    ]
}

impl<'p, 'a> Editor<'p, 'a> {
    pub fn new(plan: &'p mut Plan<'a>, branch: BranchId) -> Result<Editor<'p, 'a>> {
        Ok(Editor { view: plan.view(branch)?, version: plan.version(branch)?, plan, branch })
    }

    /// Hands the writes and cleared ranges, which all touch this inner page, to its children.
    pub fn update(
        &mut self,
        pointer: Pointer,
        page: &Page,
        mut writes: &[KeyWrite<'_>],
        mut cleared: &[KeyRange],
    ) -> Attempt<Replacement> {
        let mut relink = Relink::default();
        let mut unvisited = 0;
        while let Some(key) = first_key(writes, cleared) {
            let first = page.child_at(key).max(unvisited);
            let is_cleared = |index| cleared.first().is_some_and(|range| range.span().covers(page.child_span(index)));
            let wiped = (first..page.entries.len()).take_while(|index| is_cleared(*index)).count();
            let children = first..first + wiped.max(1);
            let span = page.span_of(children.clone());
            let (own_writes, later_writes) = writes.split_at(writes.partition_point(|(key, _)| span.ends_after(key)));
            let own_cleared = &cleared[..cleared.partition_point(|range| span.ends_after(&range.start))];

            let replacement = if wiped > 0 {
                self.wipe(page, children.clone(), own_writes)?
            } else if page.height == 1 {
                self.edit(page.child(first), 0, span, own_writes, own_cleared)?
            } else {
                let child = self.view.descend(page, first)?;
                self.update(page.child(first), &child, own_writes, own_cleared)?
            };
            unvisited = children.end;
            relink.replace(page, children, replacement);
            if unvisited == page.entries.len() {
                break;
            }
            writes = later_writes;
            cleared = &cleared[cleared.partition_point(|range| span.outlasts(range.span()))..];
        }
        self.relink(pointer, page, &relink)
    }

    pub fn relink(&mut self, pointer: Pointer, page: &Page, relink: &Relink) -> Attempt<Replacement> {
        if relink.0.is_empty() {
            return Ok(Replacement::new());
        }
        let writes: Vec<KeyWrite<'_>> =
            relink.0.iter().map(|(key, child)| (&key[..], child.as_ref().map(|child| &child[..]))).collect();
        self.edit(pointer, page.height, page.fences.span(), &writes, &[])
    }

    /// Adds levels until one page holds the replacement, and makes that the root.
    pub fn replace_root(&mut self, mut height: u8, mut replacement: Replacement) {
        while replacement.len() > 1 {
            height += 1;
            replacement = self.build_parents(height, Span::ALL, &replacement);
        }
        if let Some((_, root)) = replacement.pop() {
            self.push(Write::SetTip { branch: self.branch, tip: Some(Tip { version: self.version, root }) });
        }
    }

    fn edit(
        &mut self,
        pointer: Pointer,
        height: u8,
        span: Span<'_>,
        writes: &[KeyWrite<'_>],
        cleared: &[KeyRange],
    ) -> Attempt<Replacement> {
        let load: usize = puts(writes).map(|(key, value)| Capacity::entry_load(height, key, value)).sum();
        if !cleared.is_empty() || load > self.view.proxy.capacity.limit(height) {
            let stored = self.view.current(pointer)?;
            self.consume(pointer, &stored);
            return Ok(self.build(height, span, &merge(&stored.page.entries, writes, cleared), Fill::Even));
        }
        let (branch, addr, delta) = (self.branch, pointer.addr, Delta::of(writes));
        self.plan.require(branch, addr, Condition::Current);
        if self.owns(pointer) {
            self.push(Write::Edit { branch, addr, delta });
            return Ok(Replacement::new());
        }
        let to = Pointer { addr: self.view.proxy.coordinator.allocate_beside(addr), created: self.version };
        self.push(Write::Copy { branch, from: addr, to, delta });
        Ok(vec![(span.start.to_vec(), to)])
    }

    /// Replaces whole subtrees by new ones that hold only `writes`. The old leaves are not read.
    fn wipe(&mut self, parent: &Page, children: Range<usize>, writes: &[KeyWrite<'_>]) -> Attempt<Replacement> {
        let span = parent.span_of(children.clone());
        self.retire_children(parent, children)?;
        let leaves = self.build(0, span, &puts(writes).collect::<Vec<_>>(), Fill::Even);
        Ok((1..parent.height).fold(leaves, |below, height| self.build_parents(height, span, &below)))
    }

    /// A stale parent cannot hide a page from this: the pages that it does list tile the range, and must all be
    /// current.
    fn retire_children(&mut self, parent: &Page, children: Range<usize>) -> Attempt<()> {
        for index in children {
            if parent.height > 1 {
                let child = self.view.descend(parent, index)?;
                if child.height == 1 && !self.owns(parent.child(index)) && self.view.proxy.coordinator.remote.is_none()
                {
                    self.supersede_leaves(&child);
                } else {
                    self.retire_children(&child, 0..child.entries.len())?;
                }
            }
            self.retire(parent.child(index), Condition::Current);
        }
        Ok(())
    }

    /// For a parent that the tip shares. While that is current so are its leaves, which therefore need no compares.
    fn supersede_leaves(&mut self, parent: &Page) {
        let mut leaves: Vec<_> = parent.children().map(|leaf| leaf.addr).collect();
        leaves.sort_by_key(|addr| addr.memnode());
        for addrs in leaves.chunk_by(|left, right| left.memnode() == right.memnode()) {
            self.push(Write::SupersedeAll { branch: self.branch, addrs: addrs.to_vec() });
        }
    }

    /// Retires a page whose entries, as read, go into new pages.
    pub fn consume(&mut self, pointer: Pointer, stored: &Stored) {
        self.retire(pointer, Condition::UnchangedSince(stored.seq));
    }

    fn retire(&mut self, pointer: Pointer, condition: Condition<'a>) {
        let (branch, addr) = (self.branch, pointer.addr);
        self.plan.require(branch, addr, condition);
        self.push(if self.owns(pointer) { Write::Free { addr } } else { Write::Supersede { branch, addr } });
    }

    fn build_parents(&mut self, height: u8, span: Span<'_>, children: &Replacement) -> Replacement {
        let pointers: Vec<_> = children.iter().map(|(_, pointer)| pointer.encode()).collect();
        let rows: Vec<_> = children.iter().zip(&pointers).map(|((key, _), pointer)| (&key[..], &pointer[..])).collect();
        self.build(height, span, &rows, Fill::Even)
    }

    /// Creates as few pages as will hold the rows, and at least one.
    pub fn build(&mut self, height: u8, span: Span<'_>, mut rows: &[Row<'_>], fill: Fill) -> Replacement {
        let limit = self.view.proxy.capacity.limit(height);
        let load = |(key, value): &Row<'_>| Capacity::entry_load(height, key, value);
        let total: usize = rows.iter().map(load).sum();
        let target = if fill == Fill::Even { total.div_ceil(total.div_ceil(limit).max(1)) } else { limit };
        let (mut starts, mut groups) = (vec![span.start.to_vec()], Vec::new());
        loop {
            let mut filled = 0;
            let fitting = rows.iter().map(load).take_while(|load| {
                let fits = filled == 0 || (filled < target && filled + load <= limit);
                filled += load;
                fits
            });
            let (own, rest) = rows.split_at(fitting.count());
            groups.push(own);
            // A tight fence keeps later inserts out of a large value's leaf.
            let tight = if let [large] = own { (load(large) > limit).then(|| successor(large.0)) } else { None };
            starts.push(match (tight, rest.first()) {
                (Some(fence), Some(_)) => fence,
                (Some(fence), None) if fill == Fill::LeftFirst && span.ends_after(&fence) => fence,
                (None, Some((next, _))) => next.to_vec(),
                (_, None) => break,
            });
            rows = rest;
        }
        let create = |(index, entries): (usize, Entries)| {
            let end = starts.get(index + 1).map(Vec::as_slice).or(span.end);
            self.create(height, Span { start: &starts[index], end }, entries)
        };
        let pointers: Vec<Pointer> = Entries::from_groups(&groups).into_iter().enumerate().map(create).collect();
        starts.into_iter().zip(pointers).collect()
    }

    fn create(&mut self, height: u8, fences: Span<'_>, entries: Entries) -> Pointer {
        let page = Page { fences: fences.to_range(), height, created: self.version, entries };
        if self.view.proxy.capacity.is_underfull(&page) {
            self.plan.misfits.push(Misfit { branch: self.branch, key: fences.start.to_vec() });
        }
        let addr = self.view.proxy.coordinator.allocate();
        self.push(Write::Create { addr, page: Arc::new(page) });
        Pointer { addr, created: self.version }
    }

    /// Whether the page may be changed in place.
    fn owns(&self, pointer: Pointer) -> bool {
        pointer.created == self.version
    }

    fn push(&mut self, write: Write) {
        self.plan.minitransaction.writes.push(write);
    }
}

fn first_key<'k>(writes: &[KeyWrite<'k>], cleared: &'k [KeyRange]) -> Option<&'k [u8]> {
    writes.first().map(|(key, _)| *key).into_iter().chain(cleared.first().map(|range| &range.start[..])).min()
}

fn puts<'k>(writes: &[KeyWrite<'k>]) -> impl Iterator<Item = Row<'k>> {
    writes.iter().filter_map(|(key, value)| Some((*key, (*value)?)))
}

/// What a page holds after the changes.
fn merge<'k>(old: &'k Entries, writes: &[KeyWrite<'k>], cleared: &[KeyRange]) -> Vec<Row<'k>> {
    let mut kept = old.iter().filter(|(key, _)| !cleared.iter().any(|range| range.contains(key))).peekable();
    let mut rows = Vec::with_capacity(old.len() + writes.len());
    for (key, value) in writes {
        rows.extend(std::iter::from_fn(|| kept.next_if(|(old, _)| old < key)));
        kept.next_if(|(old, _)| old == key);
        rows.extend(value.map(|value| (*key, value)));
    }
    rows.extend(kept);
    rows
}

impl Plan<'_> {
    /// Empties the `cleared` ranges and then applies the writes. Both are in key order, without overlaps.
    pub fn write(&mut self, branch: BranchId, writes: &[KeyWrite<'_>], cleared: &[KeyRange]) -> Attempt<()> {
        let mut editor = Editor::new(self, branch)?;
        let root = editor.view.inner(editor.view.root)?;
        let replacement = editor.update(editor.view.root, &root, writes, cleared)?;
        editor.replace_root(root.height, replacement);
        Ok(())
    }
}
