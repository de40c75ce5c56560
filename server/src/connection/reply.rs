//! The session's view of the client: results become messages, and COPY data flows either way.

use minuet_engine::{Client, Copier, Field, Severity, Tag};
use minuet_types::{Env, Error, Result, Type, Value, bail};
use smallvec::SmallVec;

use super::Wire;
use crate::protocol::{Body, Format, Formats, Signal, kind};

pub(super) struct Reply<'r, 's> {
    wire: &'r mut Wire<'s>,
    /// None in the simple protocol. A portal's rows are described only on request.
    portal_formats: Option<&'r Formats>,
    columns: SmallVec<[(Type, Format); 16]>,
}

impl<'r, 's> Reply<'r, 's> {
    pub fn simple(wire: &'r mut Wire<'s>) -> Reply<'r, 's> {
        Reply { wire, portal_formats: None, columns: SmallVec::new() }
    }

    pub fn of_portal(wire: &'r mut Wire<'s>, formats: &'r Formats) -> Reply<'r, 's> {
        Reply { portal_formats: Some(formats), ..Reply::simple(wire) }
    }
}

impl Client for Reply<'_, '_> {
    fn start_rows(&mut self, fields: &[Field]) -> Result<()> {
        let text = Formats::default();
        let formats = self.portal_formats.unwrap_or(&text);
        self.columns.clear();
        self.columns.extend(fields.iter().enumerate().map(|(position, field)| (field.ty, formats.get(position))));
        if self.portal_formats.is_none() {
            self.wire.outbox.row_description(Some(fields), formats);
        }
        Ok(())
    }

    fn row(&mut self, values: &mut dyn Iterator<Item = &Value>, env: &Env) -> Result<()> {
        self.wire.outbox.data_row(&self.columns, values, env)?;
        self.wire.outbox.flush_if_full()
    }

    fn complete(&mut self, tag: Tag) -> Result<()> {
        self.wire.outbox.complete(tag);
        self.wire.outbox.flush_if_full()
    }

    fn notice(&mut self, severity: Severity, notice: &Error) -> Result<()> {
        self.wire.outbox.notice(severity, notice);
        self.wire.outbox.flush_if_full()
    }

    fn copier(&mut self) -> Option<&mut dyn Copier> {
        Some(self)
    }
}

impl Copier for Reply<'_, '_> {
    fn start_copy_in(&mut self, columns: usize, is_binary: bool) -> Result<()> {
        self.wire.outbox.copy_in_response(columns, is_binary);
        self.wire.outbox.flush()
    }

    fn read_copy_data(&mut self, buffer: &mut Vec<u8>) -> Result<bool> {
        let start = buffer.len();
        loop {
            let kind = self.wire.inbox.read(buffer)?;
            if kind == kind::COPY_DATA {
                return Ok(true);
            }
            let body = buffer.split_off(start);
            match kind {
                kind::COPY_DONE => return Ok(false),
                kind::COPY_FAIL => bail!(QUERY_CANCELED, "COPY from stdin failed: {}", Body(&body).string()?),
                // Drivers send these after every Execute, not knowing that it starts a COPY.
                kind::FLUSH | kind::SYNC => {}
                _ => bail!(PROTOCOL_VIOLATION, "unexpected message type {kind:#04x} during COPY from stdin"),
            }
        }
    }

    fn start_copy_out(&mut self, columns: usize, is_binary: bool) -> Result<()> {
        self.wire.outbox.copy_out_response(columns, is_binary);
        Ok(())
    }

    fn write_copy_data(&mut self, data: &[u8]) -> Result<()> {
        self.wire.outbox.copy_data(data)?;
        self.wire.outbox.flush_if_full()
    }

    fn end_copy_out(&mut self) -> Result<()> {
        self.wire.outbox.signal(Signal::CopyDone);
        Ok(())
    }
}
