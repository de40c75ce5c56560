//! From a new socket to a session: negotiation, authentication and the client's settings.

use minuet_engine::{Credentials, SUPERUSER_NAME, Session};
use minuet_types::{Error, Result, bail, error};

use super::{Server, Tls, Wire};
use crate::protocol::{Authentication, Body, kind, utf8};
use crate::registry::{CancelKey, Ticket};
use crate::scram::{Channel, MECHANISM, MECHANISM_WITH_BINDING, Verifier};

const VERSION: i32 = 3 << 16;
const CANCEL_REQUEST: i32 = 1234 << 16 | 5678;
const SSL_REQUEST: i32 = 1234 << 16 | 5679;
const GSS_REQUEST: i32 = 1234 << 16 | 5680;

#[derive(Default)]
struct Request<'m> {
    user: &'m str,
    database: &'m str,
    settings: Vec<(String, String)>,
    protocol_options: Vec<&'m str>,
}

/// None if the client came only to cancel a statement.
pub(super) fn run(wire: &mut Wire, server: &Server, ticket: &Ticket) -> Result<Option<Session>> {
    let mut asked = Vec::new();
    loop {
        let message = wire.inbox.read_startup()?;
        let mut body = Body(&message);
        match body.i32()? {
            code @ (SSL_REQUEST | GSS_REQUEST) if !asked.contains(&code) && !wire.socket.is_encrypted() => {
                asked.push(code);
                let tls = server.tls.as_ref().filter(|_| code == SSL_REQUEST).map(Tls::accept).transpose()?;
                // Anyone on the way could have added those bytes, and they would pass as encrypted.
                if tls.is_some() && wire.inbox.peek().is_some() {
                    bail!(PROTOCOL_VIOLATION, "received unencrypted data after SSL request");
                }
                wire.outbox.answer_encryption(tls.is_some())?;
                if let Some(tls) = tls {
                    wire.socket.encrypt(tls);
                }
            }
            CANCEL_REQUEST => {
                server.registry.cancel(CancelKey { session: body.i32()?, secret: body.i32()? });
                return Ok(None);
            }
            version if version >> 16 == VERSION >> 16 => {
                let request = Request::read(body)?;
                if version != VERSION || !request.protocol_options.is_empty() {
                    wire.outbox.negotiate_version(VERSION, &request.protocol_options);
                }
                return open_session(wire, server, ticket, &request).map(Some);
            }
            version => {
                let (major, minor) = (version >> 16, version & 0xffff);
                bail!(FEATURE_NOT_SUPPORTED, "unsupported frontend protocol {major}.{minor}: server supports 3.0");
            }
        }
    }
}

fn open_session(wire: &mut Wire, server: &Server, ticket: &Ticket, request: &Request) -> Result<Session> {
    if !wire.socket.is_encrypted() && server.tls.as_ref().is_some_and(|tls| tls.is_required) {
        return Err(error!(INVALID_AUTHORIZATION_SPECIFICATION, "this server requires TLS")
            .with_hint("Connect with sslmode=verify-full or sslmode=require."));
    }
    if let Some(verifier) = verifier_for(server, request.user)? {
        authenticate(wire, server, &verifier, request.user)?;
    }
    wire.outbox.authentication(Authentication::Ok, "");
    wire.inbox.finish_startup()?;
    let mut session = server.engine.connect(request.database, request.user, &request.settings)?;
    let key = ticket.start_session(&session)?;
    for (name, value) in session.take_changed_parameters() {
        wire.outbox.parameter_status(name, &value);
    }
    wire.outbox.backend_key(key.session, key.secret);
    Ok(session)
}

/// None if the role is trusted. One that cannot log in is asked all the same, so that the client learns nothing.
fn verifier_for(server: &Server, user: &str) -> Result<Option<Verifier>> {
    Ok(match (&server.verifier, server.engine.credentials(user)?) {
        (Some(given), _) if user == SUPERUSER_NAME => Some(given.clone()),
        (None, Credentials::None) => None,
        (_, Credentials::Password(stored)) => Some(Verifier::parse(&stored).map_or_else(|| Verifier::decoy(user), Ok)?),
        (_, Credentials::None | Credentials::Expired) => Some(Verifier::decoy(user)?),
    })
}

fn authenticate(wire: &mut Wire, server: &Server, verifier: &Verifier, user: &str) -> Result<()> {
    let end_point = server.tls.as_ref().filter(|_| wire.socket.is_encrypted()).and_then(|tls| tls.end_point.as_deref());
    let preferred = end_point.map_or(String::new(), |_| format!("{MECHANISM_WITH_BINDING}\0"));
    let first = ask(wire, Authentication::Sasl, &format!("{preferred}{MECHANISM}\0\0"))?;
    let mut body = Body(&first);
    let channel = match (body.string()?, end_point) {
        (MECHANISM, None) => Channel::Unbindable,
        (MECHANISM, Some(_)) => Channel::Declined,
        (MECHANISM_WITH_BINDING, Some(end_point)) => Channel::Bound(end_point),
        _ => bail!(PROTOCOL_VIOLATION, "client selected an invalid SASL authentication mechanism"),
    };
    let exchange = verifier.start(utf8(body.value()?.unwrap_or_default())?, channel)?;
    let last = ask(wire, Authentication::SaslContinue, &exchange.challenge)?;
    let Some(signature) = exchange.finish(utf8(&last)?)? else {
        bail!(INVALID_PASSWORD, "password authentication failed for user \"{user}\"");
    };
    wire.outbox.authentication(Authentication::SaslFinal, &signature);
    Ok(())
}

fn ask(wire: &mut Wire, step: Authentication, data: &str) -> Result<Vec<u8>> {
    wire.outbox.authentication(step, data);
    wire.outbox.flush()?;
    let mut answer = Vec::new();
    match wire.inbox.read(&mut answer)? {
        kind::PASSWORD => Ok(answer),
        other => bail!(PROTOCOL_VIOLATION, "expected SASL response, got message type {other}"),
    }
}

impl<'m> Request<'m> {
    fn read(mut body: Body<'m>) -> Result<Request<'m>> {
        let mut request = Request::default();
        loop {
            let name = body.string()?;
            if name.is_empty() {
                break body.end()?;
            }
            match (name, body.string()?) {
                ("user", user) => request.user = user,
                ("database", database) => request.database = database,
                // They go first, so that a parameter of the same name wins.
                ("options", options) => drop(request.settings.splice(..0, settings_in(options)?)),
                ("replication", "false" | "off" | "no" | "0") => {}
                ("replication", _) => return Err(Error::unsupported("replication")),
                _ if name.starts_with("_pq_.") => request.protocol_options.push(name),
                (_, value) => request.settings.push((name.to_owned(), value.to_owned())),
            }
        }
        if request.user.is_empty() {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "no user name specified in startup packet");
        }
        if request.database.is_empty() {
            request.database = request.user;
        }
        Ok(request)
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
