//! Decoding the client's messages.
//!
//! pgwire's decoders replace bytes that are not UTF-8, and pass over some malformed fields. Neither may go unnoticed, so
//! each body is checked first, and SQL, which may be in another encoding, is taken from it as bytes.
//!
//! The messages that come with every execution are read in place. Checking them and then having pgwire copy their fields
//! took a tenth of the instructions of a point read.

use bytes::BytesMut;
use minuet_types::{Result, bail, error};
use pgwire::messages::copy::CopyFail;
use pgwire::messages::extendedquery::{Parse, TARGET_TYPE_BYTE_PORTAL, TARGET_TYPE_BYTE_STATEMENT};
use pgwire::messages::startup::{SASLInitialResponse, Startup};
use pgwire::messages::{DecodeContext, Message, ProtocolVersion};
use smallvec::SmallVec;

use super::{Body, Format, Formats};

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

pub struct Bind<'m> {
    pub portal: &'m str,
    pub statement: &'m str,
    pub parameter_formats: Formats,
    /// None for a null.
    pub parameters: SmallVec<[Option<&'m [u8]>; 6]>,
    pub result_formats: Formats,
}

pub struct Execute<'m> {
    pub portal: &'m str,
    pub max_rows: i32,
}

impl<'m> Target<'m> {
    #[inline]
    pub fn read(mut body: Body<'m>) -> Result<Target<'m>> {
        match (body.byte()?, body.string()?) {
            (TARGET_TYPE_BYTE_STATEMENT, name) => body.end().map(|()| Target::Statement(name)),
            (TARGET_TYPE_BYTE_PORTAL, name) => body.end().map(|()| Target::Portal(name)),
            (other, _) => bail!(PROTOCOL_VIOLATION, "invalid message subtype {other}"),
        }
    }
}

impl<'m> Bind<'m> {
    #[inline]
    pub fn read(mut body: Body<'m>) -> Result<Bind<'m>> {
        let (portal, statement, parameter_formats) = (body.string()?, body.string()?, read_formats(&mut body)?);
        let mut parameters = SmallVec::new();
        for _ in 0..body.u16()? {
            parameters.push(body.value()?);
        }
        let result_formats = read_formats(&mut body)?;
        body.end().map(|()| Bind { portal, statement, parameter_formats, parameters, result_formats })
    }
}

fn read_formats(body: &mut Body) -> Result<Formats> {
    let formats = (0..body.u16()?).map(|_| match body.u16()? as i16 {
        0 => Ok(Format::Text),
        1 => Ok(Format::Binary),
        code => bail!(INVALID_PARAMETER_VALUE, "unsupported format code: {code}"),
    });
    formats.collect()
}

impl<'m> Execute<'m> {
    #[inline]
    pub fn read(mut body: Body<'m>) -> Result<Execute<'m>> {
        let (portal, max_rows) = (body.string()?, body.i32()?);
        body.end().map(|()| Execute { portal, max_rows })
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
