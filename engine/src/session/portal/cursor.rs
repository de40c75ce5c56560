//! DECLARE, FETCH, MOVE and CLOSE.

use std::cell::RefCell;
use std::sync::Arc;

use minuet_planner::Field;
use minuet_planner::syntax::{CursorCommand, Statement};
use minuet_types::{Error, Result, Value, bail};

use super::collector::Collector;
use super::{Formats, Origin, Portal, Progress, missing};
use crate::client::{Client, Status, Tag};
use crate::data::{Demand, open_statement};
use crate::prepared::Prepared;
use crate::routine::CursorOptions;
use crate::session::Session;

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
                self.require_free_portal_name(name)?;
                let mut collector = Collector::new(client, 0, &self.connection.shared.spill_file);
                let stream = RefCell::new(None);
                let tag = self.attempt(prepared.text(), false, &mut collector, |context, output| {
                    // One that outlives its transaction must not keep a snapshot and a thread for as long as it likes.
                    let demand = if *holds { Demand::First(u64::MAX) } else { Demand::Later };
                    match open_statement(context, prepared, parameters, demand, output)? {
                        (tag @ Tag::Rows("SELECT", _), opened) => {
                            stream.replace(opened);
                            Ok(tag)
                        }
                        _ => bail!(SYNTAX_ERROR, "a cursor's query must be a SELECT"),
                    }
                })?;
                let (fields, lifetime) = (collector.fields.take(), self.portal_lifetime(*holds));
                let progress = Progress::Fetching(tag, collector.into_rows(stream.into_inner(), *scrolls));
                let options = CursorOptions { statement: prepared.text(), scrolls: *scrolls, holds: *holds };
                let origin = Some(Origin::now(options));
                let portal = Portal { fields, formats: Formats::default(), progress, lifetime, source: None, origin };
                self.portals.get_mut().insert(name, portal, self.connection.shared.store.work_memory())?;
                Ok(Tag::Command("DECLARE CURSOR"))
            }
            CursorCommand::Fetch { name, movement, returns_rows } => {
                self.start_for_fetch(name, client)?;
                let (_, count) = self.fetch(name, *movement, if *returns_rows { Some(client) } else { None })?;
                Ok(Tag::Rows(if *returns_rows { "FETCH" } else { "MOVE" }, count))
            }
            CursorCommand::Close(Some(name)) if self.close_portal(name) => Ok(Tag::Command("CLOSE CURSOR")),
            CursorCommand::Close(Some(name)) => Err(missing("cursor", name)),
            CursorCommand::Close(None) => {
                self.portals.get_mut().clear();
                Ok(Tag::Command("CLOSE CURSOR ALL"))
            }
        }
    }

    /// The columns that FETCH gives from this portal.
    pub(crate) fn cursor_fields(&mut self, name: &str) -> Option<Arc<[Field]>> {
        self.portals.get_mut().get(name)?.fields.clone()
    }

    /// A portal that Bind has made may be yet to run.
    fn start_for_fetch(&mut self, name: &str, client: &mut dyn Client) -> Result<()> {
        let Some(Portal { progress: Progress::Unstarted(statement, _), fields: Some(_), .. }) =
            self.portals.get_mut().get(name)
        else {
            return Ok(());
        };
        match statement.statement {
            Some(Statement::Data(_) | Statement::Explain { .. } | Statement::Show(_)) => self.fill_portal(name, client),
            // These could lead to another portal, and so on without bound.
            _ => Err(Error::unsupported("fetching from a portal of FETCH or EXECUTE before it has been executed")),
        }
    }
}
