//! OpenPGP messages under a password, and their ASCII armor (RFC 4880).

use std::io::Read;

use flate2::read::{DeflateDecoder, ZlibDecoder};
use sha1::{Digest, Sha1};

use super::cipher::Cipher;
use super::failure;
use crate::functions::digest::{algorithm, random_bytes};
use crate::limits::{MAX_VALUE_BYTES, check_value_bytes};
use crate::{Error, Result, bytea};

const SESSION_KEY: u8 = 3;
const COMPRESSED: u8 = 8;
const LITERAL: u8 = 11;
const PROTECTED: u8 = 18;
/// The header of the packet that holds the checksum.
const CHECKSUM_HEADER: [u8; 2] = [0xD3, 20];
const SHA1: u8 = 2;
/// Stands for hashing 253,952 bytes, the most that PostgreSQL chooses.
const ITERATIONS: u8 = 0x7F;

/// Each cipher's number, its name in the options, its algorithm and the bytes of its key.
const CIPHERS: [(u8, &str, &str, usize); 4] =
    [(7, "aes128", "aes", 16), (8, "aes192", "aes", 24), (9, "aes256", "aes", 32), (4, "bf", "bf", 16)];

fn corrupt() -> Error {
    failure("Wrong key or corrupt data")
}

/// The number of the cipher that the options choose. Messages are never compressed, which any reader accepts.
fn chosen_cipher(options: Option<&str>) -> Result<u8> {
    let mut chosen = CIPHERS[0].0;
    for (name, value) in
        crate::search::options(options.unwrap_or("")).map_err(|_| failure("Illegal argument to function"))?
    {
        match (name.as_str(), value.to_ascii_lowercase().as_str()) {
            ("cipher-algo", value) => {
                chosen = CIPHERS
                    .iter()
                    .find(|known| known.1.starts_with(value))
                    .ok_or_else(|| failure("Unsupported cipher algorithm"))?
                    .0
            }
            ("compress-algo" | "compress-level", _) | ("s2k-mode", "3") | ("s2k-digest-algo", "sha1") => {}
            ("convert-crlf" | "disable-mdc" | "sess-key" | "unicode-mode", "0") => {}
            _ => return Err(Error::unsupported(format_args!("the PGP option {name}={value}"))),
        }
    }
    Ok(chosen)
}

/// From the body of a session key packet, after its version.
fn derive_cipher(packet: &[u8], password: &str) -> Option<Cipher> {
    let (number, digest, salt, count, sealed_key) = match packet {
        [number, 0, digest, rest @ ..] => (number, digest, &[][..], 0, rest),
        [number, 1, digest, rest @ ..] => (number, digest, rest.get(..8)?, 0, &rest[8..]),
        [number, 3, digest, rest @ ..] => (
            number,
            digest,
            rest.get(..8)?,
            rest.get(8).map(|code| (16 + usize::from(code & 15)) << ((code >> 4) + 6))?,
            &rest[9..],
        ),
        _ => return None,
    };
    let digest = [(1, "md5"), (SHA1, "sha1"), (8, "sha256"), (9, "sha384"), (10, "sha512")]
        .into_iter()
        .find(|known| known.0 == *digest)?;
    let (digest, seed) = (algorithm(digest.1).ok()?.digest, [salt, password.as_bytes()].concat());
    let round = |zeros| {
        digest(&Vec::from_iter(
            std::iter::repeat_n(0, zeros).chain(seed.iter().copied().cycle().take(count.max(seed.len()))),
        ))
    };
    let known = |number: u8| CIPHERS.into_iter().find(|known| known.0 == number);
    let (.., name, length) = known(*number)?;
    let cipher = Cipher::new(name, &Vec::from_iter((0..).flat_map(round).take(length)))?;
    let mut session = sealed_key.to_vec();
    cipher.apply_with_feedback(&mut session, false);
    session.split_first().map_or(Some(cipher), |(number, key)| Cipher::new(known(*number)?.2, key))
}

fn packet(tag: u8, body: &[u8]) -> Vec<u8> {
    let length = match body.len() {
        short @ ..192 => vec![short as u8],
        long => [255].into_iter().chain((long as u32).to_be_bytes()).collect(),
    };
    [&[0xC0 | tag], &length[..], body].concat()
}

/// Takes a packet's tag and its body.
fn take_packet(rest: &mut &[u8]) -> Option<(u8, Vec<u8>)> {
    let number = |rest: &mut &[u8], bytes| {
        Some(rest.split_off(..bytes)?.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte)))
    };
    let header = *rest.split_off_first().filter(|header| **header >= 0x80)?;
    if header < 0xC0 {
        let length = if header & 3 == 3 { rest.len() } else { number(rest, 1 << (header & 3))? };
        return Some((header >> 2 & 15, rest.split_off(..length)?.to_vec()));
    }
    let mut body = Vec::new();
    loop {
        let first = number(rest, 1)?;
        let length = match first {
            ..192 => first,
            192..224 => ((first - 192) << 8) + number(rest, 1)? + 192,
            255 => number(rest, 4)?,
            _ => 1 << (first & 31),
        };
        body.extend_from_slice(rest.split_off(..length)?);
        if !(224..255).contains(&first) {
            return Some((header & 63, body));
        }
    }
}

/// `format` is `t` for text and `b` for bytes.
pub fn encrypt(data: &[u8], format: u8, password: &str, options: Option<&str>) -> Result<Vec<u8>> {
    check_value_bytes(data.len())?;
    let key = [&[4, chosen_cipher(options)?, 3, SHA1], &random_bytes(8)[..], &[ITERATIONS]].concat();
    let cipher = derive_cipher(&key[1..], password).ok_or_else(corrupt)?;
    let prefix = random_bytes(cipher.block_bytes());
    let literal = packet(LITERAL, &[&[format, 0, 0, 0, 0, 0], data].concat());
    let mut sealed = [&prefix, &prefix[prefix.len() - 2..], &literal, &CHECKSUM_HEADER].concat();
    sealed.extend(Sha1::digest(&sealed));
    cipher.apply_with_feedback(&mut sealed, true);
    Ok([packet(SESSION_KEY, &key), packet(PROTECTED, &[&[1], &sealed[..]].concat())].concat())
}

/// Returns the format and the data.
pub fn decrypt(mut message: &[u8], password: &str, options: Option<&str>) -> Result<(u8, Vec<u8>)> {
    chosen_cipher(options)?;
    let mut read = || {
        let ((SESSION_KEY, key), (PROTECTED, mut sealed)) = (take_packet(&mut message)?, take_packet(&mut message)?)
        else {
            return None;
        };
        let (cipher, sealed) = (derive_cipher(key.strip_prefix(&[4])?, password)?, sealed.get_mut(1..)?);
        cipher.apply_with_feedback(sealed, false);
        let (checked, _) =
            sealed.split_last_chunk::<20>().filter(|(checked, checksum)| Sha1::digest(checked)[..] == checksum[..])?;
        let mut content = take_packet(&mut checked.strip_suffix(&CHECKSUM_HEADER)?.get(cipher.block_bytes() + 2..)?)?;
        if let (COMPRESSED, [method, packed @ ..]) = (content.0, &content.1[..]) {
            let reader: Box<dyn Read> =
                if *method == 1 { Box::new(DeflateDecoder::new(packed)) } else { Box::new(ZlibDecoder::new(packed)) };
            let mut plain = Vec::new();
            reader.take(MAX_VALUE_BYTES as u64).read_to_end(&mut plain).ok()?;
            content = take_packet(&mut &plain[..])?;
        }
        let (LITERAL, [format, name_length, rest @ ..]) = (content.0, &content.1[..]) else { return None };
        Some((*format, rest.get(usize::from(*name_length) + 4..)?.to_vec()))
    };
    read().ok_or_else(corrupt)
}

fn base64(bytes: &[u8]) -> String {
    let mut text = Vec::new();
    bytea::write_base64(bytes, &mut text);
    String::from_utf8_lossy(&text).trim_end().to_owned()
}

fn checksum(data: &[u8]) -> String {
    let step = |crc: u32, _| if crc & 0x80_0000 != 0 { crc << 1 ^ 0x186_4CFB } else { crc << 1 };
    base64(&data.iter().fold(0xB7_04CE, |crc, byte| (0..8).fold(crc ^ u32::from(*byte) << 16, step)).to_be_bytes()[1..])
}

pub fn armor(data: &[u8]) -> String {
    let lines = if data.is_empty() { String::new() } else { base64(data) + "\n" };
    format!("-----BEGIN PGP MESSAGE-----\n\n{lines}={}\n-----END PGP MESSAGE-----\n", checksum(data))
}

pub fn dearmor(text: &str) -> Result<Vec<u8>> {
    let mut lines = text
        .lines()
        .map(str::trim)
        .skip_while(|line| !line.starts_with("-----BEGIN"))
        .skip_while(|line| !line.is_empty());
    let mut body = Vec::from_iter(lines.by_ref().take_while(|line| !line.starts_with("-----END")));
    let stated = body.pop().and_then(|line| line.strip_prefix('='));
    bytea::parse_base64(&body.concat())
        .ok()
        .filter(|data| stated == Some(&checksum(data)))
        .ok_or_else(|| failure("Corrupt ascii-armor"))
}
