//! Decoding the client's messages.
//!
//! pgwire's decoders replace bytes that are not UTF-8, and pass over some malformed fields. Neither may go unnoticed, so
//! each body is checked first, and SQL, which may be in another encoding, is taken from it as bytes.

use bytes::BytesMut;
use minuet_types::{Result, bail, error};
use pgwire::messages::copy::CopyFail;
use pgwire::messages::extendedquery::{self, Bind, Close, Describe, Execute, Parse};
use pgwire::messages::startup::{SASLInitialResponse, Startup};
use pgwire::messages::{DecodeContext, Message, ProtocolVersion};

use super::Body;

pub trait Frontend: Message {
    /// Fails for what pgwire would let through.
    fn check(body: Body) -> Result<()>;

    /// Empties the body.
    fn read(body: &mut BytesMut) -> Result<Self> {
        Self::check(Body(body))?;
        let (length, context) = (body.len() + size_of::<u32>(), DecodeContext::new(ProtocolVersion::PROTOCOL3_0));
        match Self::decode_body(body, length, &context) {
            Ok(message) => Body(body).end().map(|()| message),
            Err(_) => Err(error!(PROTOCOL_VIOLATION, "insufficient data left in message")),
        }
    }
}

/// What Describe or Close is about.
pub enum Target<'m> {
    Statement(&'m str),
    Portal(&'m str),
}

impl<'m> Target<'m> {
    /// Of a message that has been [read](Frontend::read).
    pub fn of(kind: u8, name: &'m Option<String>) -> Target<'m> {
        let name = name.as_deref().unwrap_or_default();
        if kind == extendedquery::TARGET_TYPE_BYTE_STATEMENT { Target::Statement(name) } else { Target::Portal(name) }
    }
}

fn check_target(mut body: Body) -> Result<()> {
    match (body.byte()?, body.string()?) {
        (extendedquery::TARGET_TYPE_BYTE_STATEMENT | extendedquery::TARGET_TYPE_BYTE_PORTAL, _) => body.end(),
        (other, _) => bail!(PROTOCOL_VIOLATION, "invalid message subtype {other}"),
    }
}

impl Frontend for Describe {
    fn check(body: Body) -> Result<()> {
        check_target(body)
    }
}

impl Frontend for Close {
    fn check(body: Body) -> Result<()> {
        check_target(body)
    }
}

impl Frontend for Parse {
    fn check(mut body: Body) -> Result<()> {
        body.string().and_then(|_| body.terminated()).map(drop)
    }
}

/// The bytes of a Parse message's SQL, unless they are all ASCII and so come through decoding as they are.
pub fn foreign_sql_of_parse(body: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut body = Body(body);
    let sql = body.terminated().and_then(|_| body.terminated())?;
    Ok((!sql.is_ascii()).then(|| sql.to_vec()))
}

impl Frontend for Bind {
    /// pgwire takes any negative length for a null.
    fn check(mut body: Body) -> Result<()> {
        body.string().and_then(|_| body.string())?;
        (0..body.u16()?).try_for_each(|_| body.u16().map(drop))?;
        (0..body.u16()?).try_for_each(|_| body.value().map(drop))
    }
}

impl Frontend for Execute {
    fn check(mut body: Body) -> Result<()> {
        body.string().map(drop)
    }
}

impl Frontend for CopyFail {
    fn check(mut body: Body) -> Result<()> {
        body.string().map(drop)
    }
}

impl Frontend for SASLInitialResponse {
    fn check(mut body: Body) -> Result<()> {
        body.string().and_then(|_| body.value()).map(drop)
    }
}

impl Frontend for Startup {
    fn check(mut body: Body) -> Result<()> {
        body.i32()?;
        while !body.string()?.is_empty() {
            body.string()?;
        }
        Ok(())
    }
}
