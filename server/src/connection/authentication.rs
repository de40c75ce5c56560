//! What a client must show to log in, and checking it.

use std::sync::Arc;

use bytes::BytesMut;
use minuet_engine::{Credentials, SUPERUSER_NAME};
use minuet_types::{Error, Result, bail, error};
use pgwire::messages::startup::{Authentication, SASLInitialResponse};

use super::tls::common_name;
use super::{Server, Wire};
use crate::hba::{Applicant, Method, Policy, Verification};
use crate::protocol::{Frontend, Socket, kind, lost, utf8};
use crate::scram::{Channel, MECHANISM, MECHANISM_WITH_BINDING, Verifier};

pub(super) async fn authenticate(wire: &mut Wire, server: &Arc<Server>, user: &str, database: &str) -> Result<()> {
    if !wire.socket.is_encrypted() && server.tls.as_ref().is_some_and(|tls| tls.is_required) {
        return Err(error!(INVALID_AUTHORIZATION_SPECIFICATION, "this server requires TLS")
            .with_hint("Connect with sslmode=verify-full or sslmode=require."));
    }
    let (shared, socket, names) = (server.clone(), wire.socket.clone(), (user.to_owned(), database.to_owned()));
    // Reading a role may wait for the disk or a memnode.
    let verifier = tokio::task::spawn_blocking(move || admit(&shared, &socket, &names.0, &names.1));
    if let Some(verifier) = verifier.await.map_err(Error::internal)?? {
        verify_password(wire, server, &verifier, user).await?;
    }
    wire.outbox.send(Authentication::Ok);
    Ok(())
}

/// Applies the access rules. Returns what the client's password must match, if it needs one.
fn admit(server: &Server, socket: &Socket, user: &str, database: &str) -> Result<Option<Verifier>> {
    let Some(hba) = &server.hba else {
        let has_authority = server.tls.as_ref().is_some_and(|tls| tls.verifies_clients);
        has_authority.then(|| verify_certificate(socket, Verification::Authority, user)).transpose()?;
        return verifier_for(server, user);
    };
    let (address, is_encrypted) = (socket.tcp.peer_addr().map_err(lost)?.ip(), socket.is_encrypted());
    let (database, roles) =
        (database.split_once('/').map_or(database, |(name, _)| name), &server.engine.roles_of(user)?);
    let policy = hba.policy_for(&Applicant { address, is_encrypted, database, user, roles });
    let Some(Policy { method: method @ (Method::Trust | Method::Password), certificate }) = policy else {
        let verdict = if policy.is_some() { "pg_hba.conf rejects connection" } else { "no pg_hba.conf entry" };
        let encryption = if is_encrypted { "SSL encryption" } else { "no encryption" };
        bail!(
            INVALID_AUTHORIZATION_SPECIFICATION,
            "{verdict} for host \"{address}\", user \"{user}\", database \"{database}\", {encryption}"
        );
    };
    certificate.map_or(Ok(()), |verification| verify_certificate(socket, verification, user))?;
    if method == Method::Trust {
        return Ok(None);
    }
    verifier_for(server, user)?.map_or_else(|| Verifier::decoy(user), Ok).map(Some)
}

/// The handshake has refused any that the authority has not signed.
fn verify_certificate(socket: &Socket, verification: Verification, user: &str) -> Result<()> {
    let Some(certificate) = socket.client_certificate() else {
        bail!(INVALID_AUTHORIZATION_SPECIFICATION, "connection requires a valid client certificate");
    };
    if verification == Verification::Full && common_name(&certificate).as_deref() != Some(user) {
        bail!(INVALID_AUTHORIZATION_SPECIFICATION, "certificate authentication failed for user \"{user}\"");
    }
    Ok(())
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

async fn verify_password(wire: &mut Wire, server: &Server, verifier: &Verifier, user: &str) -> Result<()> {
    let end_point = server.tls.as_ref().filter(|_| wire.socket.is_encrypted()).and_then(|tls| tls.end_point.as_deref());
    let mechanisms = end_point.map(|_| MECHANISM_WITH_BINDING).into_iter().chain([MECHANISM]).map(str::to_owned);
    let first = SASLInitialResponse::read(&mut ask(wire, Authentication::SASL(mechanisms.collect())).await?)?;
    let channel = match (first.auth_method.as_str(), end_point) {
        (MECHANISM, None) => Channel::Unbindable,
        (MECHANISM, Some(_)) => Channel::Declined,
        (MECHANISM_WITH_BINDING, Some(end_point)) => Channel::Bound(end_point),
        _ => bail!(PROTOCOL_VIOLATION, "client selected an invalid SASL authentication mechanism"),
    };
    let exchange = verifier.start(utf8(first.data.as_deref().unwrap_or_default())?, channel)?;
    let last = ask(wire, Authentication::SASLContinue(exchange.challenge.clone().into())).await?;
    let Some(signature) = exchange.finish(utf8(&last)?)? else {
        bail!(INVALID_PASSWORD, "password authentication failed for user \"{user}\"");
    };
    wire.outbox.send(Authentication::SASLFinal(signature.into()));
    Ok(())
}

async fn ask(wire: &mut Wire, question: Authentication) -> Result<BytesMut> {
    wire.outbox.send(question);
    wire.outbox.flush_async().await?;
    match wire.inbox.read_small().await? {
        (kind::PASSWORD, answer) => Ok(answer),
        (other, _) => bail!(PROTOCOL_VIOLATION, "expected SASL response, got message type {other}"),
    }
}
