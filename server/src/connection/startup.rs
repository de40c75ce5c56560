//! From a new socket to a session: negotiation, and the client's settings.

use std::sync::Arc;

use minuet_engine::Session;
use minuet_types::{Error, Result, bail, error};
use pgwire::messages::response::{GssEncResponse, SslResponse};
use pgwire::messages::startup::{
    BackendKeyData, GssEncRequest, NegotiateProtocolVersion, SecretKey, SslRequest, Startup,
};

use super::authentication::authenticate;
use super::{Server, Wire};
use crate::protocol::{Body, Frontend, lost};
use crate::registry::{CancelKey, Ticket};

const VERSION: i32 = Startup::PROTOCOL_VERSION_3_0;
const CANCEL_REQUEST: i32 = 1234 << 16 | 5678;
const SSL_REQUEST: i32 = SslRequest::BODY_MAGIC_NUMBER;
const GSS_REQUEST: i32 = GssEncRequest::BODY_MAGIC_NUMBER;

/// What a client asks for.
#[derive(Default)]
pub(super) struct Login {
    user: String,
    database: String,
    settings: Vec<(String, String)>,
    protocol_options: Vec<String>,
}

/// Ends when the client has proved who it is. None if it came only to cancel a statement.
pub(super) async fn log_in(wire: &mut Wire, server: &Arc<Server>) -> Result<Option<Login>> {
    let mut asked = Vec::new();
    loop {
        let mut message = wire.inbox.read_startup().await?;
        let mut body = Body(&message);
        match body.i32()? {
            code @ (SSL_REQUEST | GSS_REQUEST) if !asked.contains(&code) && !wire.socket.is_encrypted() => {
                asked.push(code);
                answer_encryption(wire, server, code).await?;
            }
            CANCEL_REQUEST => {
                server.registry.cancel(CancelKey { session: body.i32()?, secret: body.i32()? });
                return Ok(None);
            }
            version if version >> 16 == VERSION >> 16 => {
                let login = Login::of(Startup::read(&mut message)?)?;
                if version != VERSION || !login.protocol_options.is_empty() {
                    wire.outbox.send(NegotiateProtocolVersion::new(VERSION, login.protocol_options.clone()));
                }
                return authenticate(wire, server, &login.user, &login.database).await.map(|()| Some(login));
            }
            version => {
                let (major, minor) = (version >> 16, version & 0xffff);
                bail!(FEATURE_NOT_SUPPORTED, "unsupported frontend protocol {major}.{minor}: server supports 3.0");
            }
        }
    }
}

async fn answer_encryption(wire: &mut Wire, server: &Server, request: i32) -> Result<()> {
    let Some(tls) = server.tls.as_ref().filter(|_| request == SSL_REQUEST) else {
        match request {
            SSL_REQUEST => wire.outbox.send(SslResponse::Refuse),
            _ => wire.outbox.send(GssEncResponse::Refuse),
        }
        return wire.outbox.flush_async().await;
    };
    // Anyone on the way could have added those bytes, and they would pass as encrypted.
    if wire.inbox.peek().is_some() {
        bail!(PROTOCOL_VIOLATION, "received unencrypted data after SSL request");
    }
    let tls = tls.accept()?;
    wire.outbox.send(SslResponse::Accept);
    wire.outbox.flush_async().await.map(|()| wire.socket.encrypt(tls))
}

pub(super) fn open_session(wire: &mut Wire, login: &Login, server: &Server, ticket: &Ticket) -> Result<Session> {
    wire.socket.start_blocking().map_err(lost)?;
    let mut session = server.engine.connect(&login.database, &login.user, &login.settings)?;
    session.set_client_address(wire.socket.tcp.peer_addr().map_err(lost)?);
    let key = ticket.start_session(&session)?;
    for (name, value) in session.take_changed_parameters() {
        wire.outbox.parameter_status(name, &value);
    }
    wire.outbox.send(BackendKeyData::new(key.session, SecretKey::I32(key.secret)));
    Ok(session)
}

impl Login {
    fn of(startup: Startup) -> Result<Login> {
        let mut login = Login::default();
        for (name, value) in startup.parameters {
            match (name.as_str(), value.as_str()) {
                ("user", _) => login.user = value,
                ("database", _) => login.database = value,
                // They go first, so that a parameter of the same name wins.
                ("options", options) => drop(login.settings.splice(..0, settings_in(options)?)),
                ("replication", "false" | "off" | "no" | "0") => {}
                ("replication", _) => return Err(Error::unsupported("replication")),
                _ if name.starts_with("_pq_.") => login.protocol_options.push(name),
                _ => login.settings.push((name, value)),
            }
        }
        if login.user.is_empty() {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "no user name specified in startup packet");
        }
        if login.database.is_empty() {
            login.database = login.user.clone();
        }
        Ok(login)
    }
}

/// Reads `-c name=value`, `-cname=value` and `--name=value`.
fn settings_in(options: &str) -> Result<Vec<(String, String)>> {
    let mut settings = Vec::new();
    let mut words = words_in(options).into_iter();
    while let Some(word) = words.next() {
        let assignment = match word.as_str() {
            "-c" => words.next(),
            _ => word.strip_prefix("-c").or(word.strip_prefix("--")).map(str::to_owned),
        };
        let Some((name, value)) = assignment.as_deref().and_then(|assignment| assignment.split_once('=')) else {
            return Err(error!(SYNTAX_ERROR, "invalid command-line argument for server process: {word}")
                .with_hint("Options have the form -c name=value."));
        };
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}

/// Splits at white space that no backslash protects.
fn words_in(text: &str) -> Vec<String> {
    let (mut words, mut word) = (Vec::new(), String::new());
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => word.extend(characters.next()),
            _ if character.is_ascii_whitespace() => words.push(std::mem::take(&mut word)),
            _ => word.push(character),
        }
    }
    words.push(word);
    words.retain(|word| !word.is_empty());
    words
}
