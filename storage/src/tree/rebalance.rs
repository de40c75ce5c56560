//! Splits and merges. Each is a minitransaction of its own that follows the commit which called for it. It changes no
//! entry, so it aborts no one, and a tree is correct without it.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::editor::{Editor, Fill, Relink, Replacement};
use super::plan::Plan;
use super::proxy::{Pass, Proxy};
use super::view::View;
use crate::error::{Attempt, Result};
use crate::limits::MAX_REBALANCE_STEPS;
use crate::minitransaction::{Misfit, Stored};
use crate::page::{Page, Pointer};
use crate::range::Span;

/// A page on the path to a key.
struct Step {
    pointer: Pointer,
    stored: Stored,
    /// Its place in its parent.
    index: usize,
}

/// Splits and merges pages on the path to the misfit's key until all fit.
pub(crate) fn rebalance(proxy: &Proxy, misfit: &Misfit) -> Result<()> {
    for _ in 0..MAX_REBALANCE_STEPS {
        if !proxy.run(|pass| fix_one(pass, misfit))? {
            break;
        }
    }
    Ok(())
}

/// Returns whether there was anything to fix.
fn fix_one(pass: Pass<'_>, Misfit { branch, key }: &Misfit) -> Attempt<bool> {
    let mut plan = Plan::new(pass);
    let mut editor = Editor::new(&mut plan, *branch)?;
    let path = read_path(editor.view, key)?;
    let Some(counter) = plan_fix(&mut editor, &path, key)? else { return Ok(false) };
    // While these images are held, a memnode would have to copy the pages to change them.
    drop(path);
    plan.execute()?;
    counter.fetch_add(1, Relaxed);
    Ok(true)
}

fn read_path(view: View<'_>, key: &[u8]) -> Attempt<Vec<Step>> {
    let mut path = vec![Step { pointer: view.root, stored: view.current(view.root)?, index: 0 }];
    while let Some(page) = path.last().map(|step| &step.stored.page).filter(|page| page.height > 0) {
        let index = page.child_at(key);
        let pointer = page.child(index);
        path.push(Step { pointer, stored: view.current(pointer)?, index });
    }
    Ok(path)
}

/// Plans a fix for the highest page that needs one. Returns the counter of its kind.
fn plan_fix<'a>(editor: &mut Editor<'_, 'a>, path: &[Step], key: &[u8]) -> Attempt<Option<&'a AtomicU64>> {
    let Proxy { capacity, counters, .. } = editor.view.proxy;
    let root = &path[0].stored.page;
    if root.height > 1 && root.entries.len() == 1 {
        editor.consume(path[0].pointer, &path[0].stored);
        editor.replace_root(root.height - 1, vec![(Vec::new(), root.child(0))]);
        return Ok(Some(&counters.merges));
    }
    for (depth, step) in path.iter().enumerate() {
        let (page, ancestors) = (&step.stored.page, &path[..depth]);
        if capacity.is_overfull(page) {
            let replacement = rebuild(editor, step, None, fill_for(page, key));
            link(editor, ancestors, page.height, step.index..step.index + 1, replacement)?;
            return Ok(Some(&counters.splits));
        }
        if let Some(parent) = ancestors.last().filter(|_| capacity.is_underfull(page))
            && let Some(sibling) = find_partner(editor.view, &parent.stored.page, step)?
        {
            let (left, right) = if sibling.index < step.index { (&sibling, step) } else { (step, &sibling) };
            let replacement = rebuild(editor, left, Some(right), Fill::Even);
            link(editor, ancestors, page.height, left.index..right.index + 1, replacement)?;
            return Ok(Some(&counters.merges));
        }
    }
    Ok(None)
}

/// A page that overflowed near its end is probably being filled in ascending order.
fn fill_for(page: &Page, key: &[u8]) -> Fill {
    let later = page.entries.len() - page.entries.rank(key);
    if later <= 1 + page.entries.len() / 16 { Fill::LeftFirst } else { Fill::Even }
}

fn find_partner(view: View<'_>, parent: &Page, step: &Step) -> Attempt<Option<Step>> {
    let neighbours = step.index.checked_sub(1).into_iter().chain([step.index + 1]);
    for index in neighbours.filter(|index| *index < parent.entries.len()) {
        let pointer = parent.child(index);
        let stored = view.current(pointer)?;
        if view.proxy.capacity.should_merge(&step.stored.page, &stored.page) {
            return Ok(Some(Step { pointer, stored, index }));
        }
    }
    Ok(None)
}

/// Moves the entries of a page, and of its right neighbour if given, to new pages.
fn rebuild(editor: &mut Editor<'_, '_>, left: &Step, right: Option<&Step>, fill: Fill) -> Replacement {
    let mut rows = Vec::new();
    for step in [left].into_iter().chain(right) {
        editor.consume(step.pointer, &step.stored);
        rows.extend(step.stored.page.entries.iter());
    }
    let (first, last) = (&left.stored.page, &right.unwrap_or(left).stored.page);
    editor.build(first.height, Span { start: &first.fences.start, end: last.fences.end.as_deref() }, &rows, fill)
}

/// Puts new pages of this height in place of some children of the last ancestor.
fn link(
    editor: &mut Editor<'_, '_>,
    ancestors: &[Step],
    mut height: u8,
    mut children: Range<usize>,
    mut replacement: Replacement,
) -> Attempt<()> {
    for Step { pointer, stored, index } in ancestors.iter().rev() {
        let mut relink = Relink::default();
        relink.replace(&stored.page, children, replacement);
        replacement = editor.relink(*pointer, &stored.page, &relink)?;
        (height, children) = (stored.page.height, *index..index + 1);
    }
    editor.replace_root(height, replacement);
    Ok(())
}
