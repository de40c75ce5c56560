//! What a statement leaves in the statistics and in the server's log.

use std::time::{Duration, Instant};

use minuet_planner::syntax::Statement;
use minuet_types::{Error, Result, RetryReason, SqlState, clipped};

use super::Session;
use crate::client::Tag;
use crate::prepared::{Prepared, without_passwords};
use crate::usage::Run;

const MAX_KEPT_BYTES: usize = 4096;

impl Session {
    /// `is_resumed` is for the later rows of a suspended portal.
    pub(crate) fn observed(
        &mut self,
        prepared: &Prepared,
        is_resumed: bool,
        run: impl FnOnce(&mut Session) -> Result<Tag>,
    ) -> Result<Tag> {
        let (started, pages) = (Instant::now(), self.canceller.pages.get());
        let role = self.state.settings.get_mut().current.binding.identity.current.oid;
        let result = run(self);
        let (time, pages, shared) = (started.elapsed(), self.canceller.pages.since(pages), &self.connection.shared);
        {
            let usage = &mut *self.connection.activity.usage.lock();
            usage.outcomes.add_time(time);
            usage.database.active += time;
            usage.database.pages += pages;
        }
        if let Ok(tag @ (Tag::Command(_) | Tag::Rows(..))) = result {
            let named = match &prepared.statement {
                Some(Statement::Execute { name, .. }) => self.named.borrow().get(name).cloned(),
                _ => None,
            };
            let executed = named.as_deref().unwrap_or(prepared);
            let (rows, database) = (if let Tag::Rows(_, rows) = tag { rows } else { 0 }, self.connection.database.id);
            let run = Run { database, role, id: executed.id(), time, rows, pages, is_resumed };
            shared.statements.add(&run, || clipped(&executed.generic_text(), MAX_KEPT_BYTES).to_string());
        }
        if shared.slow_query.get().is_some_and(|threshold| time >= *threshold) {
            self.log_slow(&prepared.sql, time, result.as_ref().err());
        }
        result
    }

    fn log_slow(&self, sql: &str, time: Duration, error: Option<&Error>) {
        // As fields, the client's words are escaped, and cannot forge a line of the log.
        tracing::warn!(
            milliseconds = time.as_micros() as f64 / 1e3,
            session = self.id(),
            user = self.connection.user.name.as_str(),
            database = self.connection.given_name.as_str(),
            sqlstate = error.map_or("00000", |error| error.state.code()),
            statement = for_log(sql).as_str(),
            "slow query"
        );
    }

    /// For each error that the client is told of.
    pub fn note_error(&self, error: &Error) {
        *self.connection.activity.usage.lock().outcomes.errors.entry(error.state).or_default() += 1;
        self.note_incident(error);
    }

    /// Logs an error that is the operator's concern, also if a retry hides it from the client.
    pub(crate) fn note_incident(&self, error: &Error) {
        let incident = match (error.retry, error.state) {
            (Some(RetryReason::Deadlock), _) => {
                self.connection.activity.usage.lock().database.deadlocks += 1;
                "deadlock"
            }
            (_, SqlState::OUT_OF_MEMORY) => "refused for lack of memory",
            _ => return,
        };
        tracing::warn!(
            session = self.id(),
            user = self.connection.user.name.as_str(),
            database = self.connection.given_name.as_str(),
            detail = error.detail.as_deref(),
            statement = self.connection.activity.statement().as_deref().map(for_log).as_deref(),
            "{incident}"
        );
    }
}

fn for_log(sql: &str) -> String {
    without_passwords(&clipped(sql, MAX_KEPT_BYTES).to_string())
}
