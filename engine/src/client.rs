//! The other end of a session.

use minuet_planner::Field;
use minuet_types::{Env, Error, Result, Value};

/// Takes a session's results. An error from any method ends the statement.
pub trait Client {
    /// Announces a result's columns, before its rows.
    fn start_rows(&mut self, fields: &[Field]) -> Result<()>;
    fn row(&mut self, values: &mut dyn Iterator<Item = &Value>, env: &Env) -> Result<()>;
    fn complete(&mut self, tag: Tag) -> Result<()>;
    fn notice(&mut self, severity: Severity, notice: &Error) -> Result<()>;

    /// Sends what it has been given so far, while the statement goes on.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }
    /// None for a client that cannot take part in COPY.
    fn copier(&mut self) -> Option<&mut dyn Copier> {
        None
    }
}

pub trait Copier {
    fn start_copy_in(&mut self, columns: usize, is_binary: bool) -> Result<()>;
    /// Appends the next piece of data; false at its end.
    fn read_copy_data(&mut self, buffer: &mut Vec<u8>) -> Result<bool>;
    fn start_copy_out(&mut self, columns: usize, is_binary: bool) -> Result<()>;
    /// One row of data.
    fn write_copy_data(&mut self, data: &[u8]) -> Result<()>;
    fn end_copy_out(&mut self) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Debug,
    Log,
    Notice,
    Warning,
    /// It is sent whatever `client_min_messages` says.
    Info,
}

/// What a statement did. It displays as PostgreSQL's command tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    /// The query held no statement.
    Empty,
    Command(&'static str),
    Rows(&'static str, u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Idle,
    InTransaction,
    Failed,
}

pub(crate) fn copier(client: &mut dyn Client) -> Result<&mut dyn Copier> {
    client.copier().ok_or_else(|| Error::unsupported("COPY with this client"))
}
