//! Cursors. The query runs to its end at DECLARE, and the rows are held until the cursor closes.

use std::rc::Rc;

use minuet_catalog::OrSqlError;
use minuet_planner::Field;
use minuet_planner::syntax::{CursorCommand, Movement};
use minuet_storage::{MemoryPool, Reservation};
use minuet_types::{Env, Error, Result, Value, bail, error};

use crate::{Client, Prepared, Session, Severity, Status, Tag};

pub(crate) struct Cursor {
    rows: Rc<Rows>,
    /// From 0, before the first row, to one past the last.
    position: i64,
    scrolls: bool,
    holds: bool,
    /// Whether the transaction that declared it has committed.
    is_committed: bool,
}

#[derive(Default)]
struct Rows {
    fields: Vec<Field>,
    rows: Vec<Vec<Value>>,
    bytes: usize,
    reservation: Reservation,
}

impl Session {
    pub(crate) fn cursor_command(
        &mut self,
        prepared: &Prepared,
        command: &CursorCommand,
        parameters: &[Value],
        is_last: bool,
        client: &mut dyn Client,
    ) -> Result<Tag> {
        match command {
            CursorCommand::Declare { name, scrolls, holds, .. } => {
                if !holds && is_last && self.status() == Status::Idle {
                    bail!(NO_ACTIVE_SQL_TRANSACTION, "DECLARE CURSOR can only be used in transaction blocks");
                }
                if self.cursors.contains_key(name) {
                    bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already exists");
                }
                let mut keeper = Keeper {
                    rows: Rows::default(),
                    memory: self.connection.shared.store.work_memory().clone(),
                    client,
                };
                self.attempt(false, &mut keeper, |context, output| {
                    match context.data(prepared, parameters, output)? {
                        tag @ Tag::Rows("SELECT", _) => Ok(tag),
                        _ => bail!(SYNTAX_ERROR, "a cursor's query must be a SELECT"),
                    }
                })?;
                let cursor = Cursor {
                    rows: Rc::new(keeper.rows),
                    position: 0,
                    scrolls: *scrolls,
                    holds: *holds,
                    is_committed: false,
                };
                self.cursors.insert(name.clone(), cursor);
                Ok(Tag::Command("DECLARE CURSOR"))
            }
            CursorCommand::Fetch { name, movement, returns_rows } => {
                let env = self.env();
                let cursor = self.cursors.get_mut(name).ok_or_else(|| missing(name))?;
                let passed = cursor.advance(*movement)?;
                if !returns_rows {
                    return Ok(Tag::Rows("MOVE", passed.len() as u64));
                }
                client.start_rows(&cursor.rows.fields)?;
                passed.iter().try_for_each(|row| client.row(&mut cursor.rows.rows[*row].iter(), &env))?;
                Ok(Tag::Rows("FETCH", passed.len() as u64))
            }
            CursorCommand::Close(Some(name)) => {
                self.cursors.remove(name).map(|_| Tag::Command("CLOSE CURSOR")).ok_or_else(|| missing(name))
            }
            CursorCommand::Close(None) => {
                self.cursors.clear();
                Ok(Tag::Command("CLOSE CURSOR ALL"))
            }
        }
    }

    /// The columns of the cursor of this name, which the protocol takes for a portal.
    pub fn cursor_fields(&self, name: &str) -> Option<&[Field]> {
        self.cursors.get(name).map(|cursor| &cursor.rows.fields[..])
    }

    pub(crate) fn end_cursors(&mut self, committed: bool) {
        self.cursors.retain(|_, cursor| {
            cursor.is_committed |= committed;
            cursor.holds && cursor.is_committed
        });
    }
}

fn missing(name: &str) -> Error {
    error!(INVALID_CURSOR_NAME, "cursor \"{name}\" does not exist")
}

impl Cursor {
    /// Returns the indexes of the rows to fetch.
    fn advance(&mut self, movement: Movement) -> Result<Vec<usize>> {
        let (from, end) = (self.position, self.rows.rows.len() as i64 + 1);
        let to = match movement {
            Movement::Scan(count) | Movement::Relative(count) => from.saturating_add(count),
            Movement::Absolute(row) => row + if row < 0 { end } else { 0 },
        }
        .clamp(0, end);
        if !self.scrolls && (to < from || to == from && (1..end).contains(&to)) {
            return Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cursor can only scan forward")
                .with_hint("Declare it with SCROLL option to enable backward scan."));
        }
        self.position = to;
        let positions: Vec<i64> = match movement {
            Movement::Scan(1..) => (from + 1..=to).collect(),
            Movement::Scan(_) => (to..from).rev().collect(),
            _ => vec![to],
        };
        Ok(positions
            .into_iter()
            .filter(|position| (1..end).contains(position))
            .map(|position| position as usize - 1)
            .collect())
    }
}

/// Takes the query's rows in the client's place.
struct Keeper<'c> {
    rows: Rows,
    memory: MemoryPool,
    client: &'c mut dyn Client,
}

impl Client for Keeper<'_> {
    fn start_rows(&mut self, fields: &[Field]) -> Result<()> {
        self.rows.fields = fields.to_vec();
        Ok(())
    }

    fn row(&mut self, values: &mut dyn Iterator<Item = &Value>, _: &Env) -> Result<()> {
        let (row, held): (Vec<Value>, _) = (values.cloned().collect(), &mut self.rows);
        held.bytes += 2 * size_of_val(&row) + row.iter().map(Value::footprint).sum::<usize>();
        held.rows.push(row);
        held.reservation.resize(&self.memory, held.bytes).sql()
    }

    fn complete(&mut self, tag: Tag) -> Result<()> {
        self.client.complete(tag)
    }

    fn notice(&mut self, severity: Severity, notice: &Error) -> Result<()> {
        self.client.notice(severity, notice)
    }
}
