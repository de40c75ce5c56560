//! What a session does for the bodies of routines: it lends them its cursors and prepared statements, and its COMMIT.

use std::sync::Arc;
use std::time::SystemTime;

use minuet_catalog::system;
use minuet_planner::Field;
use minuet_planner::syntax::Movement;
use minuet_types::{Error, Result, timestamp_of};

use super::Session;
use crate::context::Context;
use crate::prepared::Prepared;
use crate::routine::{CursorOptions, Owner, RoutineCache, RowSink, Rows};

impl Owner for Session {
    fn cache(&self) -> &RoutineCache {
        &self.routines
    }

    fn transaction_start(&self) -> i64 {
        self.block.as_ref().map_or(0, |block| block.started.get())
    }

    fn restart_transaction(&self, commits: bool) -> Result<()> {
        let block = self.block.as_deref().ok_or_else(|| Error::internal("no transaction is open"))?;
        let mut outcome = Ok(());
        if commits {
            outcome = self.commit_block(block);
        } else {
            self.connection.activity.usage.lock().database.rollbacks += 1;
            self.portals.borrow_mut().keep_held();
            self.undo_block(block);
        }
        block.transaction.restart(self.connection.party());
        block.started.set(timestamp_of(SystemTime::now()));
        block.settings_before.replace(self.state.settings.borrow().clone());
        outcome
    }

    fn mark(&self) -> usize {
        self.undo.borrow().mark()
    }

    fn begin_statement(&self) -> (usize, usize) {
        self.undo.borrow_mut().seal()
    }

    fn end_statement(&self, outer: usize) {
        self.undo.borrow_mut().resume(outer);
    }

    fn undo_since(&self, mark: usize) {
        self.undo_steps_since(mark);
    }

    fn close_cursors_since(&self, mark: usize) {
        self.close_opened_since(mark);
    }

    fn open_cursor(
        &self,
        name: Option<&str>,
        rows: &Rows,
        options: CursorOptions,
        context: &Context,
    ) -> Result<String> {
        self.open_filled_cursor(name, rows, options, &context.env)
    }

    fn cursors(&self) -> Vec<system::Cursor> {
        self.portals.borrow().list()
    }

    fn cursor_columns(&self, name: &str) -> Result<Arc<[Field]>> {
        self.cursor_columns_of(name)
    }

    fn fetch(&self, name: &str, movement: Movement, each: Option<RowSink>) -> Result<u64> {
        self.fetch_in_routine(name, movement, each)
    }

    fn close_cursor(&self, name: Option<&str>) -> Result<()> {
        self.close_in_routine(name)
    }

    fn prepared_statements(&self) -> Vec<system::PreparedStatement> {
        let named = self.named.borrow();
        named.iter().filter(|(name, _)| !name.is_empty()).map(|(name, prepared)| prepared.listed_as(name)).collect()
    }

    fn prepared_statement(&self, name: &str) -> Result<Arc<Prepared>> {
        self.prepared(name)
    }

    fn keep_statement(&self, name: &str, prepared: Arc<Prepared>) -> Result<()> {
        self.require_room_for_statement(name)?;
        self.named.borrow_mut().insert(name.to_owned(), prepared);
        self.undo.borrow_mut().note_statement(name, None);
        Ok(())
    }

    fn drop_statement(&self, name: Option<&str>) -> Result<()> {
        name.map(|name| self.prepared(name)).transpose()?;
        for (name, prepared) in self.named.borrow_mut().extract_if(|own, _| name.is_none_or(|name| name == own)) {
            self.undo.borrow_mut().note_statement(&name, Some(prepared));
        }
        Ok(())
    }
}
