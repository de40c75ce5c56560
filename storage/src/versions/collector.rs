//! Frees the pages that no tip or pinned snapshot reaches.
//!
//! The paper frees only what precedes the oldest snapshot (§4.4), so one old snapshot would keep every later version.
//! This marks from the roots instead. It reads only inner pages, under one in a hundred, and each shared one once.
//!
//! The recycle bin and then automatic snapshots are marked last and youngest first, which tells what each adds.
//!
//! A page that is unreachable at the cut stays so, because every new version starts from a tip or a pinned snapshot.
//! A cluster has no one instant to cut at. There the pages are listed first, and the tips then frozen.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::{HashMap, HashSet};

use super::catalog::Catalog;
use super::service::SnapshotService;
use super::snapshot::Snapshot;
use super::timeline::Costs;
use crate::error::{Attempt, Error, Result};
use crate::ids::{Lsn, SnapshotId};
use crate::limits::FREE_BATCH_PAGES;
use crate::minitransaction::{Minitransaction, Tip, Write};
use crate::page::{Page, Pointer};
use crate::page_set::PageSet;
use crate::tree::{Pass, Proxy, View, settled};

/// Thins automatic snapshots, and returns the number of pages freed. For one thread at a time.
pub(crate) fn collect(service: &SnapshotService) -> Result<u64> {
    let Catalog { change_log, clock, lineage, recycle_bin, timeline, .. } = &service.catalog;
    service.expire()?;
    lineage.prune(&service.pins)?;
    let (freed, [recycled, costs]) = mark_and_sweep(service)?;
    // What this lets go is freed next time.
    recycle_bin.fit(&recycled)?;
    timeline.fit(&costs, change_log.bytes(), clock.now())?;
    Ok(freed)
}

/// The costs are those of the recycle bin and of the timeline.
fn mark_and_sweep(service: &SnapshotService) -> Result<(u64, [Costs; 2])> {
    let (proxy, catalog) = (&service.proxy, &service.catalog);
    proxy.has_garbage.store(false, Relaxed);
    let mut marker = Marker::default();
    let (recycled, automatic) = (catalog.recycle_bin.snapshots(), catalog.timeline.snapshots());
    let mut optional: HashSet<SnapshotId> = recycled.iter().chain(&automatic).map(Snapshot::id).collect();
    catalog.all_named().iter().chain(&catalog.lineage.bases()).for_each(|needed| _ = optional.remove(&needed.id()));
    let pinned = |marker: &mut Marker| {
        let needed = service.all_pinned().into_iter().filter(|snapshot| !optional.contains(&snapshot.id()));
        marker.frozen.extend(needed.map(|snapshot| snapshot.view().root));
    };
    let (mut listed, mut cut) = (HashMap::default(), Lsn::default());
    if let Some(remote) = &proxy.coordinator.remote {
        listed.extend(remote.pages()?);
        service.between_cuts(|| {
            pinned(&mut marker);
            marker.freeze_tips(proxy)
        })?;
    } else {
        cut = service.between_cuts(|| {
            pinned(&mut marker);
            proxy.run_alone(|pass| marker.take_tips(pass))
        })?;
    }
    settled(marker.mark_frozen(proxy, |_| Ok(())))?;
    let [mut recycled_costs, mut costs] = [Costs::default(), Costs::default()];
    for snapshot in recycled {
        let cost = recycled_costs.entry(snapshot.id()).or_default();
        marker.frozen.push(snapshot.view().root);
        // These pages are meant to stay on disk, so each counts as full and none is read.
        settled(marker.mark_frozen(proxy, |_| {
            *cost += proxy.capacity.leaf_bytes as u64;
            Ok(())
        }))?;
    }
    for snapshot in automatic {
        let (view, cost) = (snapshot.view(), costs.entry(snapshot.id()).or_default());
        marker.frozen.push(view.root);
        settled(marker.mark_frozen(proxy, |pointer| {
            *cost += match listed.get(&pointer.addr) {
                Some(bytes) => u64::from(*bytes),
                None => view.current(pointer)?.page.entries.size_bytes() as u64,
            };
            Ok(())
        }))?;
    }

    let mut freed = 0;
    let local = proxy.coordinator.memnodes().iter().map(|memnode| memnode.pages_through(cut));
    for candidates in local.chain([Ok(listed.into_keys().collect())]) {
        let mut garbage = candidates?;
        garbage.remove_all(&marker.marked);
        for batch in garbage.batches(FREE_BATCH_PAGES) {
            proxy.write(batch.into_iter().map(|addr| Write::Free { addr }).collect())?;
        }
        freed += garbage.len();
    }
    // A slow reader can put a page back in the cache after it has been freed.
    proxy.cache.retain_pages(|addr| marker.marked.contains(addr));
    proxy.counters.pages_collected.fetch_add(freed, Relaxed);
    Ok((freed, [recycled_costs, costs]))
}

#[derive(Default)]
struct Marker {
    marked: PageSet,
    /// Inner pages still to visit, which cannot change.
    frozen: Vec<Pointer>,
    /// Images of the height-1 pages that could.
    subtrees: Vec<Arc<Page>>,
}

impl Marker {
    /// While writers pause, takes images of the inner pages that they could change. Returns the log's position.
    fn take_tips(&mut self, pass: Pass<'_>) -> Attempt<Lsn> {
        let coordinator = &pass.proxy.coordinator;
        for (branch, tip) in coordinator.tips()? {
            let view = View::of_tip(pass, branch, tip);
            let mut pending = vec![tip.root];
            while let Some(pointer) = pending.pop() {
                if !view.owns(pointer) {
                    self.frozen.push(pointer);
                    continue;
                }
                self.marked.insert(pointer.addr);
                match view.current(pointer)?.page {
                    page if page.height > 1 => pending.extend(page.children()),
                    page => self.subtrees.push(page),
                }
            }
        }
        Ok(coordinator.now())
    }

    /// In a cluster, where writers cannot be paused. No snapshot results, and no further collection is set off.
    fn freeze_tips(&mut self, proxy: &Proxy) -> Result<()> {
        for (branch, tip) in proxy.coordinator.tips()? {
            let freeze = |pass: Pass<'_>| {
                let tip @ Tip { version, root } = if pass.is_first() { tip } else { pass.tip(branch)? };
                if root.created == version {
                    let frozen = Some(Tip { version: SnapshotId(proxy.coordinator.next_id()), root });
                    let (tips, writes) = (vec![(branch, tip)], vec![Write::SetTip { branch, tip: frozen }]);
                    pass.execute_unnoticed(&Minitransaction { tips, writes, ..Minitransaction::default() })?;
                }
                Ok(root)
            };
            match proxy.run(freeze) {
                Err(Error::BranchGone) => {}
                root => self.frozen.push(root?),
            }
        }
        Ok(())
    }

    /// `found` is told of each page that nothing marked earlier reaches.
    fn mark_frozen(&mut self, proxy: &Proxy, mut found: impl FnMut(Pointer) -> Attempt<()>) -> Attempt<()> {
        for page in self.subtrees.drain(..) {
            self.marked.extend(page.children().map(|leaf| leaf.addr));
        }
        while let Some(pointer) = self.frozen.pop() {
            if self.marked.insert(pointer.addr) {
                found(pointer)?;
                match View::of_snapshot(proxy, pointer).inner(pointer)? {
                    page if page.height > 1 => self.frozen.extend(page.children()),
                    page => page.children().filter(|leaf| self.marked.insert(leaf.addr)).try_for_each(&mut found)?,
                }
            }
        }
        Ok(())
    }
}
