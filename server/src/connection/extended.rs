//! The extended query protocol: Parse makes a statement, Bind makes a portal of it, and Execute runs that.

use minuet_engine::Status;
use minuet_types::{Error, Result, Type, bail, error};

use super::Connection;
use super::portal::Portal;
use crate::protocol::{Body, Formats, Signal};

const FIRST_USER_OID: u32 = 16_384;

enum Target<'m> {
    Statement(&'m str),
    Portal(&'m str),
}

impl Connection<'_, '_> {
    pub(super) fn parse(&mut self, mut body: Body) -> Result<()> {
        let (name, sql) = (body.string()?, self.decode(body.terminated()?)?);
        let types = (0..body.u16()?).map(|_| parameter_type(body.i32()?.cast_unsigned())).collect::<Result<_>>()?;
        body.end()?;
        // The session reuses a cached statement only if no portal holds it.
        if self.portals.get("").is_some_and(|portal| portal.is_finished()) {
            self.portals.remove("");
        }
        self.session.prepare(name, &sql, types)?;
        self.wire.outbox.signal(Signal::ParseComplete);
        Ok(())
    }

    pub(super) fn bind(&mut self, mut body: Body) -> Result<()> {
        let (name, statement) = (body.string()?, body.string()?);
        if !name.is_empty() && self.portals.get(name).is_some() {
            bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already exists");
        }
        let portal = Portal::bind(&self.session, statement, body)?;
        self.portals.insert(name, portal);
        self.wire.outbox.signal(Signal::BindComplete);
        Ok(())
    }

    pub(super) fn describe(&mut self, body: Body) -> Result<()> {
        let outbox = &mut self.wire.outbox;
        match Target::read(body)? {
            Target::Statement(name) => {
                let statement = self.session.prepared(name)?;
                outbox.parameter_description(&statement.parameters());
                outbox.row_description(statement.fields().as_deref(), &Formats::default());
            }
            Target::Portal(name) if let Some(fields) = self.session.cursor_fields(name) => {
                outbox.row_description(Some(fields), &Formats::default())
            }
            Target::Portal(name) => self.portals.get(name).ok_or_else(|| no_portal(name))?.describe(outbox),
        }
        Ok(())
    }

    pub(super) fn execute(&mut self, mut body: Body) -> Result<()> {
        let name = body.string()?;
        let max_rows = u64::try_from(body.i32()?).ok().filter(|rows| *rows > 0).unwrap_or(u64::MAX);
        body.end()?;
        let was_in_block = self.session.status() != Status::Idle;
        let portal = self.portals.get(name).ok_or_else(|| no_portal(name))?;
        let outcome = portal.execute(name, max_rows, &mut self.session, self.wire);
        if was_in_block && self.session.status() == Status::Idle {
            self.portals.clear();
        }
        outcome
    }

    pub(super) fn close(&mut self, body: Body) -> Result<()> {
        match Target::read(body)? {
            Target::Statement(name) => self.session.deallocate(name),
            Target::Portal(name) => self.portals.remove(name),
        }
        self.wire.outbox.signal(Signal::CloseComplete);
        Ok(())
    }
}

impl<'m> Target<'m> {
    fn read(mut body: Body<'m>) -> Result<Target<'m>> {
        let target = match (body.byte()?, body.string()?) {
            (b'S', name) => Target::Statement(name),
            (b'P', name) => Target::Portal(name),
            (other, _) => bail!(PROTOCOL_VIOLATION, "invalid message subtype {other}"),
        };
        body.end().map(|()| target)
    }
}

fn parameter_type(oid: u32) -> Result<Type> {
    match oid {
        // A type of the user's, such as an enum, is found from where the parameter stands.
        0 | FIRST_USER_OID.. => Ok(Type::UNKNOWN),
        _ => Type::from_oid(oid).ok_or_else(|| Error::unsupported(format_args!("the parameter type with OID {oid}"))),
    }
}

fn no_portal(name: &str) -> Error {
    error!(INVALID_CURSOR_NAME, "portal \"{name}\" does not exist")
}
