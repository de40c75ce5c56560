//! What the password hashes and the ciphers of `pgcrypto` are made of.

mod cipher;
mod pgp;

use self::cipher::Cipher;
use super::digest::random_bytes;
use super::registry::Registry;
use crate::{Error, Result, bytea, interrupt};

const ALPHABET: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
/// A hash cannot be stopped once it has begun, and each step doubles its time. This one takes some seconds.
const MAX_BCRYPT_COST: u32 = 16;

pub(super) fn declare(r: &mut Registry) {
    r.scalar("crypto_crypt", crypt);
    r.scalar("crypto_salt", salt).volatile();
    r.scalar("crypto_encrypt", |data: &[u8], key: &[u8], kind: &str| raw(data, key, &[], kind, true));
    r.scalar("crypto_decrypt", |data: &[u8], key: &[u8], kind: &str| raw(data, key, &[], kind, false));
    r.scalar("crypto_encrypt", |data: &[u8], key: &[u8], iv: &[u8], kind: &str| raw(data, key, iv, kind, true));
    r.scalar("crypto_decrypt", |data: &[u8], key: &[u8], iv: &[u8], kind: &str| raw(data, key, iv, kind, false));
    r.scalar("crypto_pgp_encrypt", |text: &str, password: &str, options: Option<&str>| {
        pgp::encrypt(text.as_bytes(), b't', password, options)
    })
    .volatile();
    r.scalar("crypto_pgp_encrypt", |data: &[u8], password: &str, options: Option<&str>| {
        pgp::encrypt(data, b'b', password, options)
    })
    .volatile();
    r.scalar("crypto_pgp_decrypt_bytes", |message: &[u8], password: &str, options: Option<&str>| {
        pgp::decrypt(message, password, options).map(|(_, data)| data)
    });
    r.scalar("crypto_pgp_decrypt", |message: &[u8], password: &str, options: Option<&str>| {
        match pgp::decrypt(message, password, options)? {
            (b'b', _) => Err(failure("Not text data")),
            (_, data) => bytea::to_str(&data).map(str::to_owned),
        }
    });
    r.scalar("crypto_armor", pgp::armor);
    r.scalar("crypto_dearmor", pgp::dearmor);
}

fn failure(message: &str) -> Error {
    error!(EXTERNAL_ROUTINE_INVOCATION_EXCEPTION, "{message}")
}

fn crypt(password: &str, setting: &str) -> Result<String> {
    let (password, mut setting) = (password.to_owned(), setting.to_owned());
    let cost = setting.get(4..6).and_then(|cost| cost.parse::<u32>().ok()).filter(|_| setting.starts_with("$2"));
    if cost > Some(MAX_BCRYPT_COST) {
        bail!(PROGRAM_LIMIT_EXCEEDED, "the cost of a bf salt may be at most {MAX_BCRYPT_COST}");
    }
    if setting.contains(char::is_control)
        || setting.starts_with('$') && !setting.starts_with("$1$") && !setting.starts_with("$2")
    {
        bail!(INVALID_PARAMETER_VALUE, "invalid salt");
    }
    setting.retain(|letter| letter.is_ascii());
    interrupt::detached(move || {
        pwhash::unix::crypt(password, &setting).map_err(|_| error!(INVALID_PARAMETER_VALUE, "invalid salt"))
    })
}

fn salt(kind: &str, rounds: Option<i32>) -> Result<String> {
    let random = |length| {
        String::from_iter(random_bytes(length).into_iter().map(|byte| char::from(ALPHABET[usize::from(byte % 64)])))
    };
    Ok(match (kind.to_ascii_lowercase().as_str(), rounds.filter(|rounds| *rounds != 0)) {
        ("des", None | Some(25)) => random(2),
        ("md5", None | Some(1000)) => format!("$1${}", random(8)),
        // The last character holds only two bits.
        ("bf", None | Some(4..=31)) => {
            format!("$2a${:02}${}.", rounds.filter(|rounds| *rounds != 0).unwrap_or(6), random(21))
        }
        ("xdes", count @ (None | Some(1..=0xFF_FFFF))) if count.is_none_or(|count| count % 2 == 1) => {
            let digits = (0..4).map(|place| char::from(ALPHABET[(count.unwrap_or(725) >> (6 * place)) as usize % 64]));
            format!("_{}{}", String::from_iter(digits), random(4))
        }
        ("des" | "md5" | "bf" | "xdes", _) => bail!(INVALID_PARAMETER_VALUE, "gen_salt: Incorrect number of rounds"),
        _ => bail!(INVALID_PARAMETER_VALUE, "gen_salt: Unknown salt algorithm"),
    })
}

/// `kind` is `algorithm[-mode][/pad:padding]`.
fn raw(data: &[u8], key: &[u8], iv: &[u8], kind: &str, encrypts: bool) -> Result<Vec<u8>> {
    let unknown = || error!(INVALID_PARAMETER_VALUE, "Cannot use \"{kind}\": No such cipher algorithm");
    let lower = kind.to_ascii_lowercase();
    let (name, padding) = lower.split_once("/pad:").unwrap_or((&lower, "pkcs"));
    let (name, mode) = name.split_once('-').unwrap_or((name, "cbc"));
    let cipher = Cipher::new(name, key)
        .filter(|_| matches!((mode, padding), ("cbc" | "ecb", "pkcs" | "none")))
        .ok_or_else(unknown)?;
    let (size, mut data) = (cipher.block_bytes(), data.to_vec());
    if encrypts && padding == "pkcs" {
        let lacking = size - data.len() % size;
        data.resize(data.len() + lacking, lacking as u8);
    }
    if data.len() % size != 0 {
        return Err(failure("Data not a multiple of block size"));
    }
    cipher.apply(&mut data, (mode == "cbc").then_some(iv), encrypts);
    if !encrypts && padding == "pkcs" {
        let added = data.last().map(|added| usize::from(*added)).filter(|added| (1..=size).contains(added));
        let added = added
            .filter(|added| data.ends_with(&vec![*added as u8; *added]))
            .ok_or_else(|| failure("decrypt error: Decryption failed"))?;
        data.truncate(data.len() - added);
    }
    Ok(data)
}
