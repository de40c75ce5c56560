//! The extended query protocol: Parse makes a statement, Bind makes a portal of it, and Execute runs that.

use bytes::BytesMut;
use minuet_engine::{Parameters, Prepared};
use minuet_types::{Result, Value, bail};
use pgwire::messages::data::ParameterDescription;
use pgwire::messages::extendedquery::{
    Bind, BindComplete, Close, CloseComplete, Describe, Execute, Parse, ParseComplete, PortalSuspended,
};

use super::reply::Reply;
use super::{Connection, lookahead};
use crate::protocol::{Format, Formats, Frontend, Target, foreign_sql_of_parse};

impl Connection {
    pub(super) fn parse(&mut self, body: &mut BytesMut) -> Result<()> {
        let foreign = foreign_sql_of_parse(body)?;
        let Parse { name, query, type_oids, .. } = Parse::read(body)?;
        let sql = foreign.as_deref().map_or(Ok(query.into()), |bytes| self.decode(bytes))?;
        self.session.prepare(name.as_deref().unwrap_or_default(), &sql, &type_oids)?;
        self.wire.outbox.send(ParseComplete::new());
        Ok(())
    }

    pub(super) fn bind(&mut self, body: &mut BytesMut) -> Result<()> {
        let bind = Bind::read(body)?;
        let [portal, name] = [&bind.portal_name, &bind.statement_name].map(|name| name.as_deref().unwrap_or_default());
        let statement = self.session.prepared(name)?;
        let parameters = self.read_parameters(&statement, name, &bind)?;
        self.session.bind(portal, statement, parameters, formats_of(&bind.result_column_format_codes)?)?;
        if !lookahead::is_executed_next(&self.wire.inbox, portal) {
            self.session.take_portal_snapshot(portal, &mut Reply::simple(&mut self.wire))?;
        }
        self.wire.outbox.send(BindComplete::new());
        Ok(())
    }

    fn read_parameters(&mut self, statement: &Prepared, name: &str, bind: &Bind) -> Result<Parameters> {
        let (formats, count) = (formats_of(&bind.parameter_format_codes)?, bind.parameters.len());
        formats.check_count(count, "parameter")?;
        let required = statement.parameters().len();
        if count != required {
            bail!(
                PROTOCOL_VIOLATION,
                "bind message supplies {count} parameters, but prepared statement \"{name}\" requires {required}"
            );
        }
        let (mut parameters, env) = (Parameters::with_capacity(count), self.session.env());
        for (position, bytes) in bind.parameters.iter().enumerate() {
            let value = self.session.read_parameter(statement, position, |_, ty| {
                bytes.as_ref().map_or(Ok(Value::Null), |bytes| formats.get(position).parse(bytes, ty, &env))
            });
            parameters.push(value.map_err(|error| error.with_context(format!("parameter ${}", position + 1)))?);
        }
        Ok(parameters)
    }

    pub(super) fn describe(&mut self, body: &mut BytesMut) -> Result<()> {
        let (outbox, Describe { target_type, name, .. }) = (&mut self.wire.outbox, Describe::read(body)?);
        match Target::of(target_type, &name) {
            Target::Statement(name) => {
                let statement = self.session.prepared(name)?;
                outbox.send(ParameterDescription::new(statement.parameter_oids()));
                outbox.row_description(statement.fields().as_deref(), &Formats::default());
            }
            Target::Portal(name) => {
                let (fields, formats) = self.session.describe_portal(name)?;
                outbox.row_description(fields, formats);
            }
        }
        Ok(())
    }

    pub(super) fn execute(&mut self, body: &mut BytesMut) -> Result<()> {
        let Execute { name, max_rows, .. } = Execute::read(body)?;
        let name = name.as_deref().unwrap_or_default();
        let max_rows = u64::try_from(max_rows).ok().filter(|rows| *rows > 0).unwrap_or(u64::MAX);
        let formats = self.session.describe_portal(name)?.1.clone();
        let is_last = lookahead::is_synced_next(&mut self.wire.inbox, self.session.is_transaction_unused())?;
        match self.session.execute_portal(name, max_rows, is_last, &mut Reply::of_portal(&mut self.wire, &formats))? {
            Some(tag) => self.wire.outbox.complete(tag),
            None => self.wire.outbox.send(PortalSuspended::new()),
        }
        Ok(())
    }

    pub(super) fn close(&mut self, body: &mut BytesMut) -> Result<()> {
        let Close { target_type, name, .. } = Close::read(body)?;
        match Target::of(target_type, &name) {
            Target::Statement(name) => self.session.deallocate(name),
            Target::Portal(name) => _ = self.session.close_portal(name),
        }
        self.wire.outbox.send(CloseComplete::new());
        Ok(())
    }
}

fn formats_of(codes: &[i16]) -> Result<Formats> {
    let formats = codes.iter().map(|code| match code {
        0 => Ok(Format::Text),
        1 => Ok(Format::Binary),
        code => bail!(INVALID_PARAMETER_VALUE, "unsupported format code: {code}"),
    });
    formats.collect()
}
