//! The session's view of the client: results become messages, and COPY data flows either way.

use minuet_engine::{Client, Copier, Field, Severity, Tag};
use minuet_types::{Env, Error, Result, Type, Value, bail};
use pgwire::messages::copy::{CopyDone, CopyFail, CopyInResponse, CopyOutResponse};
use smallvec::SmallVec;

use super::Wire;
use crate::protocol::{Format, Formats, Frontend, kind};

pub(super) struct Reply<'r> {
    wire: &'r mut Wire,
    /// None in the simple protocol. A portal's rows are described only on request.
    portal_formats: Option<&'r Formats>,
    columns: SmallVec<[(Type, Format); 16]>,
}

impl<'r> Reply<'r> {
    pub fn simple(wire: &'r mut Wire) -> Reply<'r> {
        Reply { wire, portal_formats: None, columns: SmallVec::new() }
    }

    pub fn of_portal(wire: &'r mut Wire, formats: &'r Formats) -> Reply<'r> {
        Reply { portal_formats: Some(formats), ..Reply::simple(wire) }
    }
}

impl Client for Reply<'_> {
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

    fn flush(&mut self) -> Result<()> {
        self.wire.outbox.flush()
    }

    fn copier(&mut self) -> Option<&mut dyn Copier> {
        Some(self)
    }
}

impl Copier for Reply<'_> {
    fn start_copy_in(&mut self, columns: usize, is_binary: bool) -> Result<()> {
        self.wire.outbox.send(CopyInResponse::new(is_binary.into(), columns as i16, vec![is_binary.into(); columns]));
        self.wire.outbox.flush()
    }

    fn read_copy_data(&mut self, buffer: &mut Vec<u8>) -> Result<bool> {
        let start = buffer.len();
        loop {
            let kind = self.wire.inbox.read(buffer)?;
            if kind == kind::COPY_DATA {
                return self.wire.inbox.check_kept().map(|()| true);
            }
            let body = buffer.split_off(start);
            match kind {
                kind::COPY_DONE => return Ok(false),
                kind::COPY_FAIL => {
                    let CopyFail { message, .. } = CopyFail::read(&mut body[..].into())?;
                    bail!(QUERY_CANCELED, "COPY from stdin failed: {message}");
                }
                // Drivers send these after every Execute, not knowing that it starts a COPY.
                kind::FLUSH | kind::SYNC => {}
                _ => bail!(PROTOCOL_VIOLATION, "unexpected message type {kind:#04x} during COPY from stdin"),
            }
        }
    }

    fn start_copy_out(&mut self, columns: usize, is_binary: bool) -> Result<()> {
        self.wire.outbox.send(CopyOutResponse::new(is_binary.into(), columns as i16, vec![is_binary.into(); columns]));
        Ok(())
    }

    fn write_copy_data(&mut self, data: &[u8]) -> Result<()> {
        self.wire.outbox.copy_data(data)?;
        self.wire.outbox.flush_if_full()
    }

    fn end_copy_out(&mut self) -> Result<()> {
        self.wire.outbox.send(CopyDone::new());
        Ok(())
    }
}
