//! The extended query protocol: Parse makes a statement, Bind makes a portal of it, and Execute runs that.

use minuet_engine::{Parameters, Prepared};
use minuet_types::{Result, Value, bail};

use super::reply::Reply;
use super::{Connection, lookahead};
use crate::protocol::{Body, Format, Formats, Signal};

pub(super) enum Target<'m> {
    Statement(&'m str),
    Portal(&'m str),
}

impl Connection<'_, '_> {
    pub(super) fn parse(&mut self, mut body: Body) -> Result<()> {
        let (name, sql) = (body.string()?, self.decode(body.terminated()?)?);
        let oids: Vec<u32> = (0..body.u16()?).map(|_| body.i32().map(i32::cast_unsigned)).collect::<Result<_>>()?;
        body.end()?;
        self.session.prepare(name, &sql, &oids)?;
        self.wire.outbox.signal(Signal::ParseComplete);
        Ok(())
    }

    pub(super) fn bind(&mut self, mut body: Body) -> Result<()> {
        let (portal, name) = (body.string()?, body.string()?);
        let statement = self.session.prepared(name)?;
        let parameters = self.read_parameters(&statement, name, &mut body)?;
        let formats = read_formats(&mut body)?;
        body.end()?;
        self.session.bind(portal, statement, parameters, formats)?;
        if !lookahead::is_executed_next(&self.wire.inbox, portal) {
            self.session.take_portal_snapshot(portal, &mut Reply::simple(self.wire))?;
        }
        self.wire.outbox.signal(Signal::BindComplete);
        Ok(())
    }

    fn read_parameters(&mut self, statement: &Prepared, name: &str, body: &mut Body) -> Result<Parameters> {
        let (formats, count) = (read_formats(body)?, usize::from(body.u16()?));
        formats.check_count(count, "parameter")?;
        let required = statement.parameters().len();
        if count != required {
            bail!(
                PROTOCOL_VIOLATION,
                "bind message supplies {count} parameters, but prepared statement \"{name}\" requires {required}"
            );
        }
        let (mut parameters, env) = (Parameters::with_capacity(count), self.session.env());
        for position in 0..count {
            let (format, bytes) = (formats.get(position), body.value()?);
            let value = self.session.read_parameter(statement, position, |_, ty| {
                bytes.map_or(Ok(Value::Null), |bytes| format.parse(bytes, ty, &env))
            });
            parameters.push(value.map_err(|error| error.with_context(format!("parameter ${}", position + 1)))?);
        }
        Ok(parameters)
    }

    pub(super) fn describe(&mut self, body: Body) -> Result<()> {
        let outbox = &mut self.wire.outbox;
        match Target::read(body)? {
            Target::Statement(name) => {
                let statement = self.session.prepared(name)?;
                outbox.parameter_description(&statement.parameter_oids());
                outbox.row_description(statement.fields().as_deref(), &Formats::default());
            }
            Target::Portal(name) => {
                let (fields, formats) = self.session.describe_portal(name)?;
                outbox.row_description(fields, formats);
            }
        }
        Ok(())
    }

    pub(super) fn execute(&mut self, mut body: Body) -> Result<()> {
        let name = body.string()?;
        let max_rows = u64::try_from(body.i32()?).ok().filter(|rows| *rows > 0).unwrap_or(u64::MAX);
        body.end()?;
        let formats = self.session.describe_portal(name)?.1.clone();
        let is_last = lookahead::is_synced_next(&mut self.wire.inbox, self.session.is_transaction_unused())?;
        match self.session.execute_portal(name, max_rows, is_last, &mut Reply::of_portal(self.wire, &formats))? {
            Some(tag) => self.wire.outbox.complete(tag),
            None => self.wire.outbox.signal(Signal::PortalSuspended),
        }
        Ok(())
    }

    pub(super) fn close(&mut self, body: Body) -> Result<()> {
        match Target::read(body)? {
            Target::Statement(name) => self.session.deallocate(name),
            Target::Portal(name) => _ = self.session.close_portal(name),
        }
        self.wire.outbox.signal(Signal::CloseComplete);
        Ok(())
    }
}

impl<'m> Target<'m> {
    pub fn read(mut body: Body<'m>) -> Result<Target<'m>> {
        let target = match (body.byte()?, body.string()?) {
            (b'S', name) => Target::Statement(name),
            (b'P', name) => Target::Portal(name),
            (other, _) => bail!(PROTOCOL_VIOLATION, "invalid message subtype {other}"),
        };
        body.end().map(|()| target)
    }
}

fn read_formats(body: &mut Body) -> Result<Formats> {
    let formats = (0..body.u16()?).map(|_| match body.u16()? {
        0 => Ok(Format::Text),
        1 => Ok(Format::Binary),
        code => bail!(INVALID_PARAMETER_VALUE, "unsupported format code: {code}"),
    });
    formats.collect()
}
