//! Turns logical reads and writes into the one minitransaction that commits a dynamic transaction (§2.2).
//!
//! A plan is made against the tips as they seem now, and thrown away if they prove stale. So a snapshot or a split
//! between a transaction's read and its commit costs a second plan, never an abort.

use super::proxy::Pass;
use super::view::{Located, Seek, View};
use crate::cluster_config::{Fence, Notice};
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::{BranchId, Lsn, PageAddr, SnapshotId};
use crate::minitransaction::{Compare, Condition, Minitransaction, Misfit, Outcome, Tip, Write, appended_key};
use crate::page::Pointer;
use crate::range::Span;
use crate::read_set::ReadSet;

pub(crate) struct Plan<'a> {
    pub(super) pass: Pass<'a>,
    pub(super) minitransaction: Minitransaction<'a>,
    /// Among the pages that the plan creates.
    pub(super) misfits: Vec<Misfit>,
    /// The branches that it writes in a version other than their tip's.
    versions: Vec<(BranchId, SnapshotId)>,
}

impl<'a> Plan<'a> {
    pub fn new(pass: Pass<'a>) -> Plan<'a> {
        Plan { pass, minitransaction: Minitransaction::default(), misfits: Vec::new(), versions: Vec::new() }
    }

    /// The branch's tip, on which the plan then depends.
    pub fn tip(&mut self, branch: BranchId) -> Result<Tip> {
        if let Some((_, tip)) = self.minitransaction.tips.iter().find(|(known, _)| *known == branch) {
            return Ok(*tip);
        }
        let tip = self.pass.tip(branch)?;
        self.minitransaction.tips.push((branch, tip));
        Ok(tip)
    }

    /// Leaves all the tip's pages as they are, for a snapshot: the branch's writes go to copies, in a new version.
    pub fn write_in_version(&mut self, branch: BranchId, version: SnapshotId) {
        self.versions.push((branch, version));
    }

    /// The version that the branch's writes go to.
    pub fn version(&mut self, branch: BranchId) -> Result<SnapshotId> {
        match self.versions.iter().find(|(known, _)| *known == branch) {
            Some((_, version)) => Ok(*version),
            None => Ok(self.tip(branch)?.version),
        }
    }

    /// The root that the writes so far give the branch, if they replace its own.
    pub fn new_root(&self, branch: BranchId) -> Option<Pointer> {
        self.minitransaction.writes.iter().rev().find_map(|write| match write {
            Write::SetTip { branch: own, tip } if *own == branch => tip.map(|tip| tip.root),
            _ => None,
        })
    }

    pub fn view(&mut self, branch: BranchId) -> Result<View<'a>> {
        Ok(View::of_tip(self.pass, branch, self.tip(branch)?))
    }

    pub fn require(&mut self, branch: BranchId, addr: PageAddr, condition: Condition<'a>) {
        self.minitransaction.compares.push(Compare { branch, addr, condition });
    }

    /// Requires that observations, which were true at `as_of`, still are.
    pub fn validate(&mut self, observations: &'a ReadSet, as_of: Lsn) -> Attempt<()> {
        if self.pass.proxy.validates_paths {
            (0..observations.len())
                .map(|index| observations.get(index))
                .try_for_each(|(branch, span)| self.require_path(branch, span.start))?;
        }
        let mut next = 0;
        while next < observations.len() {
            let (branch, span) = observations.get(next);
            let version = self.tip(branch)?.version;
            // A transaction validates after each statement, and finding the leaves again would be most of the work.
            if let Some(addr) = observations.known_leaf(next, version).filter(|_| !self.pass.refresh) {
                self.require(branch, addr, Condition::Shows { observations, items: next..next + 1, as_of });
                next += 1;
                continue;
            }
            let mut leaf = self.view(branch)?.locate(Seek::At(span.start))?;
            while let Some(end) = leaf.span().end.filter(|end| span.ends_after(end)) {
                self.require(
                    branch,
                    leaf.pointer().addr,
                    Condition::Shows { observations, items: next..next + 1, as_of },
                );
                leaf = self.view(branch)?.locate(Seek::At(end))?;
            }
            // One item serves a run of reads in one leaf, such as a bulk insert's checks for duplicates.
            let items = next..end_of_run(observations, next + 1, branch, &leaf);
            for index in items.clone() {
                let is_inside = index > next || leaf.span().covers(span);
                observations.note_leaf(index, version, is_inside.then(|| leaf.pointer().addr));
            }
            next = items.end;
            self.require(branch, leaf.pointer().addr, Condition::Shows { observations, items, as_of });
        }
        Ok(())
    }

    /// Requires that the inner pages above the key are as cached. Those that the tip does not own cannot change.
    fn require_path(&mut self, branch: BranchId, key: &[u8]) -> Attempt<()> {
        let view = self.view(branch)?;
        let mut next = Some(view.root);
        while let Some(pointer) = next.filter(|pointer| view.owns(*pointer)) {
            let page = view.inner(pointer)?;
            let seq = view.proxy.cache.seq(pointer.addr).ok_or(Fault::Stale)?;
            self.require(branch, pointer.addr, Condition::UnchangedSince(seq));
            next = (page.height > 1).then(|| page.child(page.child_at(key)));
        }
        Ok(())
    }

    /// Reads a leaf in the same instant as the rest.
    pub fn read_leaf(&mut self, branch: BranchId, seek: Seek<'_>) -> Attempt<()> {
        let addr = self.view(branch)?.locate(seek)?.pointer().addr;
        self.require(branch, addr, Condition::Current);
        self.minitransaction.read = Some(addr);
        Ok(())
    }

    /// Adds an entry after all that have been appended under the prefix: see [`Write::Append`].
    pub fn append(&mut self, branch: BranchId, prefix: BranchId, value: Vec<u8>) -> Attempt<()> {
        let last_key = appended_key(prefix, Lsn(u64::MAX));
        let view = self.view(branch)?;
        let leaf = view.locate(Seek::At(&last_key))?.pointer();
        if !view.owns(leaf) {
            return Err(Error::corrupt(leaf.addr, "it is to be appended to, but a snapshot shares it").into());
        }
        self.require(branch, leaf.addr, Condition::Current);
        self.also(Write::Append { branch, addr: leaf.addr, prefix, value });
        Ok(())
    }

    /// Adds a write that needs no planning.
    pub fn also(&mut self, write: Write) {
        self.minitransaction.writes.push(write);
    }

    /// For a cluster: what the commit's locks rest on, and whether it changes definitions.
    pub fn declare(&mut self, fence: Option<Fence>, announces: bool) {
        (self.minitransaction.fence, self.minitransaction.notice) = (fence, announces.then_some(Notice::Announce));
    }

    pub fn execute(mut self) -> Attempt<Outcome> {
        let mut outcome = self.pass.execute(&self.minitransaction)?;
        outcome.misfits.append(&mut self.misfits);
        Ok(outcome)
    }
}

/// The first observation from `start` on that is not wholly within the leaf.
fn end_of_run(observations: &ReadSet, start: usize, branch: BranchId, leaf: &Located) -> usize {
    let fences = leaf.span();
    let is_inside = |(other, span): (BranchId, Span<'_>)| other == branch && fences.covers(span);
    (start..observations.len()).find(|index| !is_inside(observations.get(*index))).unwrap_or(observations.len())
}
