//! Opening a port. Any but loopback needs a password.

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::path::Path;
use std::{env, fs, io};

use minuet_types::{Error, Result, bail, error};
use socket2::SockRef;

const BACKLOG: i32 = 1024;

/// How the user chooses a port and its password, for the hints.
pub struct Door {
    pub flag: &'static str,
    pub password_flag: &'static str,
    pub password_variable: &'static str,
}

pub fn password(door: &Door, file: Option<&Path>) -> Result<Option<Vec<u8>>> {
    let password = match file {
        Some(path) => {
            let text = fs::read_to_string(path)
                .map_err(|cause| error!(IO_ERROR, "could not read password file {}: {cause}", path.display()))?;
            Some(text.lines().next().unwrap_or_default().into())
        }
        None => env::var_os(door.password_variable).map(|password| password.into_encoded_bytes()),
    };
    if password.as_ref().is_some_and(Vec::is_empty) {
        bail!(INVALID_PASSWORD, "the password is empty");
    }
    Ok(password)
}

pub fn listen(door: &Door, place: &str, has_password: bool) -> Result<(TcpListener, SocketAddr)> {
    let Door { flag, password_flag, password_variable } = door;
    let failure = |cause: io::Error| -> Error {
        let error = error!(IO_ERROR, "could not listen on {place}: {cause}");
        match cause.kind() {
            io::ErrorKind::AddrInUse => {
                error.with_hint(format!("Is a server running there? {flag} chooses another port."))
            }
            io::ErrorKind::InvalidInput => error.with_hint("An address is a host and a port, as in 127.0.0.1:5433."),
            io::ErrorKind::PermissionDenied => error.with_hint(format!("With {flag}, choose a port above 1023.")),
            _ => error,
        }
    };
    let addresses: Vec<SocketAddr> = place.to_socket_addrs().map_err(failure)?.collect();
    if !has_password && addresses.iter().any(|address| !address.ip().to_canonical().is_loopback()) {
        return Err(error!(INVALID_PASSWORD, "listening on {place} requires a password")
            .with_hint(format!("Set {password_variable} or pass {password_flag}. Only loopback is trusted.")));
    }
    let listener = TcpListener::bind(addresses.as_slice()).map_err(failure)?;
    SockRef::from(&listener).listen(BACKLOG).map_err(failure)?;
    let address = listener.local_addr().map_err(failure)?;
    Ok((listener, address))
}
