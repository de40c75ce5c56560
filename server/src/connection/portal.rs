//! A statement with its parameters, and how far it has run.
//!
//! The first Execute runs the statement to its end, whatever its row limit. Rows beyond the limit are held for later
//! Executes, so a suspended portal keeps no snapshot or executor alive.

use std::rc::Rc;

use minuet_engine::{Prepared, Session, Status, Tag};
use minuet_types::{Result, Value, bail};
use smallvec::SmallVec;

use super::Wire;
use super::held::HeldRows;
use super::reply::Reply;
use crate::protocol::{Body, Formats, Outbox, Signal, kind};

pub(super) struct Portal {
    statement: Rc<Prepared>,
    parameters: SmallVec<[Value; 6]>,
    formats: Formats,
    progress: Progress,
}

enum Progress {
    Unstarted,
    /// Executing it again gives the rows that are left, which may be none.
    Fetching(Tag, Option<Box<HeldRows>>),
    /// It failed, or it returns no rows. Either way it cannot run again.
    Spent,
}

impl Portal {
    /// Reads the rest of a Bind message.
    pub fn bind(session: &Session, name: &str, mut body: Body) -> Result<Portal> {
        let statement = session.prepared(name)?;
        let (given, count) = (Formats::read(&mut body)?, usize::from(body.u16()?));
        given.check_count(count, "parameter")?;
        let required = statement.parameters().len();
        if count != required {
            bail!(
                PROTOCOL_VIOLATION,
                "bind message supplies {count} parameters, but prepared statement \"{name}\" requires {required}"
            );
        }
        let (mut parameters, env) = (SmallVec::with_capacity(count), session.env());
        for (position, ty) in statement.parameters().iter().enumerate() {
            let value = body.value()?.map_or(Ok(Value::Null), |bytes| given.get(position).parse(bytes, *ty, &env));
            parameters.push(value.map_err(|error| error.with_context(format!("parameter ${}", position + 1)))?);
        }
        let formats = Formats::read(&mut body)?;
        body.end()?;
        if let Some(fields) = &*statement.fields() {
            formats.check_count(fields.len(), "result")?;
        }
        Ok(Portal { statement, parameters, formats, progress: Progress::Unstarted })
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.progress, Progress::Spent | Progress::Fetching(_, None))
    }

    pub fn describe(&self, outbox: &mut Outbox) {
        outbox.row_description(self.statement.fields().as_deref(), &self.formats);
    }

    pub fn execute(&mut self, name: &str, max_rows: u64, session: &mut Session, wire: &mut Wire) -> Result<()> {
        let (tag, sent, held) = match std::mem::replace(&mut self.progress, Progress::Spent) {
            Progress::Unstarted => {
                // A statement that is known to be its whole transaction can be retried unseen.
                let is_last = wire.inbox.peek() == Some(kind::SYNC);
                let mut reply = Reply::of_portal(wire, &self.formats, max_rows);
                session.execute(&self.statement, &self.parameters, is_last, &mut reply)?;
                reply.finish()?
            }
            _ if session.status() == Status::Failed => bail!(
                IN_FAILED_SQL_TRANSACTION,
                "current transaction is aborted, commands ignored until end of transaction block"
            ),
            Progress::Fetching(tag, mut held) => {
                let sent = held.as_mut().map_or(Ok(0), |held| held.send(max_rows, &mut wire.outbox))?;
                (if let Tag::Rows(command, _) = tag { Tag::Rows(command, sent) } else { tag }, sent, held)
            }
            Progress::Spent => bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "portal \"{name}\" cannot be run"),
        };
        // As in PostgreSQL, reaching the limit suspends the portal even if no row is left.
        if sent == max_rows {
            wire.outbox.signal(Signal::PortalSuspended);
            self.progress = Progress::Fetching(tag, held);
        } else {
            wire.outbox.complete(tag);
            if self.statement.fields().is_some() {
                self.progress = Progress::Fetching(tag, None);
            }
        }
        Ok(())
    }
}
