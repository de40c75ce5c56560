//! The extended query protocol: Parse makes a statement, Bind makes a portal of it, and Execute runs that.

use bytes::BytesMut;
use minuet_engine::{Parameters, Prepared};
use minuet_types::{Result, Value, bail};
use pgwire::messages::data::ParameterDescription;
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, Parse, ParseComplete, PortalSuspended};

use super::reply::Reply;
use super::{Connection, lookahead};
use crate::protocol::{Bind, Body, Execute, Formats, Frontend, Target, foreign_sql_of_parse};

impl Connection {
    pub(super) fn parse(&mut self, body: &mut BytesMut) -> Result<()> {
        let foreign = foreign_sql_of_parse(body)?;
        let Parse { name, query, type_oids, .. } = Parse::read(body)?;
        let sql = foreign.as_deref().map_or(Ok(query.into()), |bytes| self.decode(bytes))?;
        self.session.prepare(name.as_deref().unwrap_or_default(), &sql, &type_oids)?;
        self.wire.outbox.send(ParseComplete::new());
        Ok(())
    }

    pub(super) fn bind(&mut self, body: Body) -> Result<()> {
        let bind = Bind::read(body)?;
        let (portal, statement) = (bind.portal, self.session.prepared(bind.statement)?);
        let parameters = self.read_parameters(&statement, &bind)?;
        self.session.bind(portal, statement, parameters, bind.result_formats)?;
        if !lookahead::is_executed_next(&self.wire.inbox, portal) {
            self.session.take_portal_snapshot(portal, &mut Reply::simple(&mut self.wire))?;
        }
        self.wire.outbox.send(BindComplete::new());
        Ok(())
    }

    fn read_parameters(&mut self, statement: &Prepared, bind: &Bind) -> Result<Parameters> {
        let (name, formats, count) = (bind.statement, &bind.parameter_formats, bind.parameters.len());
        formats.check_count(count, "parameter")?;
        let required = statement.parameters().len();
        if count != required {
            bail!(
                PROTOCOL_VIOLATION,
                "bind message supplies {count} parameters, but prepared statement \"{name}\" requires {required}"
            );
        }
        if count == 0 {
            return Ok(Parameters::new());
        }
        let (mut parameters, env) = (Parameters::with_capacity(count), self.session.env());
        for (position, bytes) in bind.parameters.iter().enumerate() {
            let value = self.session.read_parameter(statement, position, |_, ty| {
                bytes.map_or(Ok(Value::Null), |bytes| formats.get(position).parse(bytes, ty, &env))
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

    pub(super) fn execute(&mut self, body: Body) -> Result<()> {
        let Execute { portal: name, max_rows } = Execute::read(body)?;
        let max_rows = u64::try_from(max_rows).ok().filter(|rows| *rows > 0).unwrap_or(u64::MAX);
        let formats = self.session.describe_portal(name)?.1.clone();
        let is_last = lookahead::is_synced_next(&mut self.wire.inbox, self.session.is_transaction_unused())?;
        match self.session.execute_portal(name, max_rows, is_last, &mut Reply::of_portal(&mut self.wire, &formats))? {
            Some(tag) => self.wire.outbox.complete(tag),
            None => self.wire.outbox.send(PortalSuspended::new()),
        }
        Ok(())
    }

    pub(super) fn close(&mut self, body: Body) -> Result<()> {
        match Target::read(body)? {
            Target::Statement(name) => self.session.deallocate(name),
            Target::Portal(name) => _ = self.session.close_portal(name),
        }
        self.wire.outbox.send(CloseComplete::new());
        Ok(())
    }
}
