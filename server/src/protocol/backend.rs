//! The server's messages that pgwire's own types do not fit: those hold text only as UTF-8, and own their rows.

use bytes::{BufMut, BytesMut};
use minuet_engine::{Field, Formats};
use minuet_types::{Encoding, Error};
use pgwire::error::{PgWireError, PgWireResult};
use pgwire::messages::{DecodeContext, Message, copy, data, response, startup};

/// A message whose body is ready. pgwire frames it.
pub(super) struct Encoded<'b, const KIND: u8>(pub &'b [u8]);

pub(super) const COMMAND_COMPLETE: u8 = response::MESSAGE_TYPE_BYTE_COMMAND_COMPLETE;
pub(super) const COPY_DATA: u8 = copy::MESSAGE_TYPE_BYTE_COPY_DATA;
pub(super) const DATA_ROW: u8 = data::MESSAGE_TYPE_BYTE_DATA_ROW;
pub(super) const ERROR: u8 = response::MESSAGE_TYPE_BYTE_ERROR_RESPONSE;
pub(super) const NOTICE: u8 = response::MESSAGE_TYPE_BYTE_NOTICE_RESPONSE;
pub(super) const NOTIFICATION: u8 = response::MESSAGE_TYPE_BYTE_NOTIFICATION_RESPONSE;
pub(super) const PARAMETER_STATUS: u8 = startup::MESSAGE_TYPE_BYTE_PARAMETER_STATUS;
pub(super) const ROW_DESCRIPTION: u8 = data::MESSAGE_TYPE_BYTE_ROW_DESCRITION;

impl<const KIND: u8> Message for Encoded<'_, KIND> {
    fn message_type() -> Option<u8> {
        Some(KIND)
    }

    fn max_message_length() -> usize {
        i32::MAX as usize
    }

    fn message_length(&self) -> usize {
        size_of::<u32>() + self.0.len()
    }

    fn encode_body(&self, out: &mut BytesMut) -> PgWireResult<()> {
        out.extend_from_slice(self.0);
        Ok(())
    }

    fn decode_body(_: &mut BytesMut, _: usize, _: &DecodeContext) -> PgWireResult<Self> {
        Err(PgWireError::InvalidMessageType(KIND))
    }
}

/// The planner's limits keep counts of columns within 16 bits.
pub(super) fn put_fields(out: &mut Vec<u8>, fields: &[Field], formats: &Formats, encoding: Encoding) {
    out.put_u16(fields.len() as u16);
    for (position, field) in fields.iter().enumerate() {
        let (table, column) = field.origin.map_or((0, 0), |(table, column)| (table.0, column + 1));
        put_string(out, &field.name, encoding);
        out.put_u32(table);
        out.put_u16(column as u16);
        out.put_u32(field.ty.oid());
        out.put_i16(field.ty.size());
        out.put_i32(field.ty.modifier);
        out.put_i16(formats.get(position) as i16);
    }
}

pub(super) fn put_tag(out: &mut Vec<u8>, name: &str, rows: Option<u64>) {
    out.extend_from_slice(name.as_bytes());
    if let Some(rows) = rows {
        // Its 0 was once the oid of the new row.
        out.extend_from_slice(if name == "INSERT" { b" 0 " } else { b" " });
        out.extend_from_slice(itoa::Buffer::new().format(rows).as_bytes());
    }
    out.push(0);
}

/// A zero byte, which an error may quote from bad input, would end the string early.
pub(super) fn put_string(out: &mut Vec<u8>, text: &str, encoding: Encoding) {
    encoding.encode_lossily(text).split(|byte| *byte == 0).for_each(|part| out.extend_from_slice(part));
    out.push(0);
}

pub(super) fn put_report(out: &mut Vec<u8>, severity: &str, report: &Error, encoding: Encoding) {
    let position = report.position.map(|position| position.to_string());
    let fields = [
        (b'S', Some(severity)),
        (b'V', Some(severity)),
        (b'C', Some(report.state.code())),
        (b'M', Some(report.message.as_str())),
        (b'D', report.detail.as_deref()),
        (b'H', report.hint.as_deref()),
        (b'P', position.as_deref()),
        (b'W', report.context.as_deref()),
        (b's', report.schema.as_deref()),
        (b't', report.table.as_deref()),
        (b'c', report.column.as_deref()),
        (b'd', report.datatype.as_deref()),
        (b'n', report.constraint.as_deref()),
        (b'R', report.routine.as_deref()),
    ];
    for (code, text) in fields {
        if let Some(text) = text {
            out.push(code);
            put_string(out, text, encoding);
        }
    }
    out.push(0);
}
