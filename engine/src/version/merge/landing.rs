//! Making a merge the writes of its statement.

use minuet_catalog::{Catalog, Editor, OrSqlError, Sequence, Version};
use minuet_types::Result;

use super::online::merge_online;
use super::{Incoming, Merged, refusal, with_neighbours};
use crate::context::Context;
use crate::lockout::lock_out_writers;
use crate::version::compare::{FrozenVersion, changes, current_state};
use crate::version::sequences::{Side, reconcile_sequences, tables_using};

/// So many rows are merged under locks in about the time that the last step of an online merge takes.
const MAX_LOCKED_ROWS: usize = 1000;
/// Live writes may spoil so many online tries before writers are locked out for the whole merge.
const MAX_ONLINE_TRIES: usize = 3;

impl Incoming<'_> {
    /// Writes the rows and index entries, unless there are conflicts. The editor must be exclusive.
    pub fn apply(&self, context: &Context, editor: &Editor) -> Result<Merged> {
        let tries = if self.suits_online(context, editor)? { MAX_ONLINE_TRIES } else { 0 };
        for _ in 0..tries {
            let unlocked = context.transaction.savepoint();
            match merge_online(context, editor, self)? {
                Some(merged) => return Ok(merged),
                None => context.transaction.rollback_to(unlocked),
            }
        }
        lock_out_writers(context, editor, with_neighbours(self.changed, [editor.catalog(), &self.theirs.catalog]))?;
        self.merge_into(context, context.transaction, current_state(context, editor.branch())?)
    }

    /// The whole merge, definitions and sequences too. `action` names it in an error, and `source` is where theirs is from.
    pub fn land(&self, context: &Context, editor: &mut Editor, action: &str, source: &Version) -> Result<Merged> {
        let merged = self.apply(context, editor)?;
        if let Some(error) = refusal(&merged.report.conflicts, action) {
            return Err(error.with_hint(format!(
                "{}ON CONFLICT OURS or THEIRS settles changes to the same thing; any other conflict must be put right \
                 first.",
                if source.branch().is_some() { "minuet.merge_conflicts(source, target) lists them all. " } else { "" }
            )));
        }
        let (target, Merged { catalog, ours, report }) = (Version::Branch(editor.branch()), &merged);
        let sides = [(source, self.theirs), (&target, ours)];
        let sides = sides.map(|(version, state)| Side { version, catalog: &state.catalog });
        let is_concerned = |sequence: &Sequence| {
            let users = tables_using(catalog, sequence);
            // Where no table is known to draw from a sequence, any may hold its values.
            users.is_empty()
                || !users.is_disjoint(self.changed)
                || self.base.unwrap_or(ours).catalog.object(sequence.oid) != self.theirs.catalog.object(sequence.oid)
        };
        let catalog = reconcile_sequences(context, editor.branch(), catalog.clone(), sides, is_concerned)?;
        report.notices().for_each(|notice| context.notice(notice));
        install(context, editor, &catalog, ours).map(|()| merged)
    }

    fn suits_online(&self, context: &Context, editor: &Editor) -> Result<bool> {
        // An index that is being built gets entries that no change to a row accounts for.
        let mut indexes = editor.catalog().tables().flat_map(|table| &table.indexes);
        if context.names.store().is_clustered() || indexes.any(|index| !index.is_valid()) {
            return Ok(false);
        }
        let present = self.base.is_none().then(|| current_state(context, editor.branch())).transpose()?;
        let Some(base) = self.base.or(present.as_ref()) else { return Ok(false) };
        let mut rows = 0;
        for table in self.changed {
            let (old, new) = (base.rows_of(*table), self.theirs.rows_of(*table));
            rows += changes(old, new).take(MAX_LOCKED_ROWS + 1).count();
            // A new index, constraint or type takes a pass over all rows.
            let is_redefined = old.zip(new).is_some_and(|(old, new)| {
                old.table != new.table || super::has_other_domains(new.table, &base.catalog, &self.theirs.catalog)
            });
            if is_redefined || rows > MAX_LOCKED_ROWS {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Writes the definitions that differ, and keeps the state before them for undoing.
pub(in crate::version) fn install(
    context: &Context,
    editor: &mut Editor,
    catalog: &Catalog,
    before: &FrozenVersion,
) -> Result<()> {
    // All go before any comes, because names may have changed hands.
    for old in before.catalog.objects().filter(|old| catalog.object(old.oid()) != Some(old)) {
        editor.remove(old.oid())?;
    }
    for new in catalog.objects().filter(|new| before.catalog.object(new.oid()) != Some(new)) {
        let mut new = new.clone();
        // Its owner has now approved a view that was written in a sandbox.
        if new.view().is_some_and(|view| view.author.is_some()) && context.guard().owns_everywhere(new.oid())? {
            new.view_mut().into_iter().for_each(|view| view.author = None);
        }
        editor.put(new)?;
    }
    if before.catalog.tables().any(|table| table.materializes.is_none() && catalog.object(table.oid).is_none()) {
        context.names.store().recycle_keys(&before.snapshot).sql()?;
    }
    context.names.store().keep_automatically(&before.snapshot).sql()
}
