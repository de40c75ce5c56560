//! Cursors, as the bodies of routines use them. No rollback undoes what they do, but a statement that runs again must
//! find the cursors as they were, so each change is logged until the client's statement ends.

use std::sync::Arc;

use minuet_planner::Field;
use minuet_planner::syntax::Movement;
use minuet_types::{Env, Error, Result, Value, bail, error};

use super::collector::Collector;
use super::{Formats, Lifetime, Origin, Portal, Progress, missing};
use crate::client::{Client, Severity, Tag};
use crate::prepared::Prepared;
use crate::routine::{CursorOptions, RowSink, Rows};
use crate::session::Session;

/// What routines have done to cursors and prepared statements during the client's statement.
#[derive(Default)]
pub(in crate::session) struct UndoLog {
    /// Each with its number, and the name concerned.
    steps: Vec<(usize, String, Change)>,
    /// The number of the next step, which serves as a mark.
    next: usize,
    /// The latest mark that a statement which is still running may go back to.
    sealed: usize,
    /// How many cursors have been given a name.
    named: u64,
}

enum Change {
    Opened,
    /// From this position.
    Moved(i64),
    Closed(Box<Portal>),
    /// A prepared statement has come or gone. This is what the name stood for.
    Prepared(Option<Arc<Prepared>>),
}

impl UndoLog {
    fn push(&mut self, name: &str, change: Change) {
        self.steps.push((self.next, name.to_owned(), change));
        self.next += 1;
    }

    pub fn note_statement(&mut self, name: &str, before: Option<Arc<Prepared>>) {
        self.push(name, Change::Prepared(before));
    }

    /// For the start of a statement. Returns its mark, and what to [resume](Self::resume) with at its end.
    pub fn seal(&mut self) -> (usize, usize) {
        (self.next, std::mem::replace(&mut self.sealed, self.next))
    }

    pub fn resume(&mut self, sealed: usize) {
        self.sealed = sealed;
    }

    pub fn mark(&self) -> usize {
        self.next
    }

    #[inline]
    pub fn clear(&mut self) {
        self.steps.clear();
        self.sealed = 0;
    }

    /// The place of the cursor's last step, if no running statement can go back to a point after that.
    fn unsealed_step(&self, name: &str, is_wanted: impl Fn(&Change) -> bool) -> Option<usize> {
        let at = self
            .steps
            .iter()
            .rposition(|(number, own, change)| *number < self.sealed || own == name && is_wanted(change))?;
        (self.steps[at].0 >= self.sealed).then_some(at)
    }
}

/// Passes a fetch's rows on.
struct Forwarder<'s>(RowSink<'s>);

impl Client for Forwarder<'_> {
    fn start_rows(&mut self, _: &[Field]) -> Result<()> {
        Ok(())
    }

    fn row(&mut self, values: &mut dyn Iterator<Item = &Value>, _: &Env) -> Result<()> {
        self.0(&values.cloned().collect::<Vec<_>>())
    }

    fn complete(&mut self, _: Tag) -> Result<()> {
        Ok(())
    }

    fn notice(&mut self, _: Severity, _: &Error) -> Result<()> {
        Ok(())
    }
}

impl Session {
    pub(in crate::session) fn open_filled_cursor(
        &self,
        name: Option<&str>,
        rows: &Rows,
        options: CursorOptions,
        env: &Env,
    ) -> Result<String> {
        let (mut portals, mut undo) = (self.portals.borrow_mut(), self.undo.borrow_mut());
        let mut made_up = std::iter::repeat_with(|| {
            undo.named += 1;
            format!("<unnamed portal {}>", undo.named)
        });
        let name =
            name.map(str::to_owned).or_else(|| made_up.find(|name| portals.get(name).is_none())).unwrap_or_default();
        if name.is_empty() {
            bail!(INVALID_CURSOR_NAME, "invalid cursor name: must not be empty");
        } else if portals.get(&name).is_some() {
            bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already exists");
        }
        let (shared, mut nobody) = (&self.connection.shared, Forwarder(&mut |_| Ok(())));
        let mut collector = Collector::new(&mut nobody, 0, &shared.spill_file);
        rows.iter().try_for_each(|row| collector.row(&mut row?.iter(), env))?;
        let progress = Progress::Fetching(Tag::Rows("SELECT", 0), collector.into_rows(None, options.scrolls));
        let savepoints = self.block.as_ref().map_or(0, |block| block.savepoint_count());
        let lifetime = Lifetime::Transaction { savepoints, holds: options.holds };
        let (fields, origin) = (rows.fields().cloned(), Some(Origin::now(options)));
        let portal = Portal { fields, formats: Formats::default(), progress, lifetime, source: None, origin };
        portals.insert(&name, portal, shared.store.work_memory())?;
        undo.push(&name, Change::Opened);
        Ok(name)
    }

    pub(in crate::session) fn cursor_columns_of(&self, name: &str) -> Result<Arc<[Field]>> {
        let fields = self.portals.borrow_mut().get(name).ok_or_else(|| missing("cursor", name))?.fields.clone();
        fields.ok_or_else(|| error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "portal \"{name}\" cannot be run"))
    }

    pub(in crate::session) fn fetch_in_routine(
        &self,
        name: &str,
        movement: Movement,
        each: Option<RowSink>,
    ) -> Result<u64> {
        if let Some(Portal { progress: Progress::Fetching(_, rows), .. }) = self.portals.borrow_mut().get(name) {
            let mut undo = self.undo.borrow_mut();
            if undo.unsealed_step(name, |change| matches!(change, Change::Opened | Change::Moved(_))).is_none() {
                undo.push(name, Change::Moved(rows.position()));
            }
        }
        let mut forwarder = each.map(Forwarder);
        self.fetch_for(name, movement, forwarder.as_mut().map(|client| client as &mut dyn Client), false)
            .map(|(_, count)| count)
    }

    /// No name means all.
    pub(in crate::session) fn close_in_routine(&self, name: Option<&str>) -> Result<()> {
        let Some(name) = name else {
            let names = self.portals.borrow().idle_cursors();
            return names.iter().try_for_each(|name| self.close_in_routine(Some(name)));
        };
        let portal = self.portals.borrow_mut().take(name).ok_or_else(|| missing("cursor", name))?;
        let mut undo = self.undo.borrow_mut();
        match undo.unsealed_step(name, |change| matches!(change, Change::Opened)) {
            // Then it may as well never have been opened.
            Some(opened) => undo
                .steps
                .extract_if(opened.., |(_, own, change)| own == name && !matches!(change, Change::Prepared(_)))
                .for_each(drop),
            None => undo.push(name, Change::Closed(Box::new(portal))),
        }
        Ok(())
    }

    pub(in crate::session) fn close_opened_since(&self, mark: usize) {
        let opened: Vec<_> = {
            let undo = self.undo.borrow();
            let later = undo.steps.iter().rev().take_while(|(number, ..)| *number >= mark);
            later.filter(|(.., change)| matches!(change, Change::Opened)).map(|(_, name, _)| name.clone()).collect()
        };
        for name in opened {
            // It may have been closed already.
            let _ = self.close_in_routine(Some(&name));
        }
    }

    pub(in crate::session) fn undo_steps_since(&self, mark: usize) {
        let (mut portals, mut undo) = (self.portals.borrow_mut(), self.undo.borrow_mut());
        while let Some((_, name, change)) = undo.steps.pop_if(|(number, ..)| *number >= mark) {
            match (change, portals.get(&name)) {
                (Change::Opened, _) => drop(portals.take(&name)),
                (Change::Moved(position), Some(Portal { progress: Progress::Fetching(_, rows), .. })) => {
                    rows.return_to(position)
                }
                (Change::Moved(_), _) => {}
                // Without memory for it, it stays closed.
                (Change::Closed(portal), _) => {
                    drop(portals.insert(&name, *portal, self.connection.shared.store.work_memory()))
                }
                (Change::Prepared(Some(prepared)), _) => drop(self.named.borrow_mut().insert(name, prepared)),
                (Change::Prepared(None), _) => drop(self.named.borrow_mut().remove(&name)),
            }
        }
    }
}
