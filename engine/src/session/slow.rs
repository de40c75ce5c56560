//! The slow-query log.

use std::time::Instant;

use minuet_types::{Result, clipped};

use super::Session;

const MAX_LOGGED_BYTES: usize = 4096;

impl Session {
    pub(crate) fn timed(&mut self, sql: &str, run: impl FnOnce(&mut Session) -> Result<()>) -> Result<()> {
        let timing = self.connection.shared.slow_query.get().map(|threshold| (*threshold, Instant::now()));
        let result = run(self);
        if let Some((threshold, started)) = timing
            && started.elapsed() >= threshold
        {
            // As fields, the client's words are escaped, and cannot forge a line of the log.
            tracing::warn!(
                milliseconds = started.elapsed().as_micros() as f64 / 1e3,
                session = self.id(),
                user = self.connection.user.name.as_str(),
                database = self.connection.given_name.as_str(),
                sqlstate = result.as_ref().err().map_or("00000", |error| error.state.code()),
                statement = without_passwords(sql).as_str(),
                "slow query"
            );
        }
        result
    }
}

/// Ends the text where a role's password might begin.
fn without_passwords(sql: &str) -> String {
    const KEYWORD: &str = "password";
    let text = clipped(sql, MAX_LOGGED_BYTES).to_string();
    match text.to_ascii_lowercase().find(KEYWORD) {
        Some(at) => format!("{}...", &text[..at + KEYWORD.len()]),
        None => text,
    }
}
