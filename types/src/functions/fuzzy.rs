//! What the functions of `fuzzystrmatch` are made of.

use rphonetic::{DoubleMetaphone, Encoder, Metaphone};

use super::registry::Registry;
use crate::Result;

/// As in PostgreSQL.
const MAX_LENGTH: usize = 255;

pub(super) fn declare(r: &mut Registry) {
    r.scalar("fuzzy_levenshtein", |from: &str, to: &str| levenshtein(from, to, [1; 3]));
    r.scalar("fuzzy_levenshtein", |from: &str, to: &str, insert: i32, delete: i32, change: i32| {
        levenshtein(from, to, [insert, delete, change])
    });
    r.scalar("fuzzy_soundex", soundex);
    r.scalar("fuzzy_difference", |left: &str, right: &str| {
        let [left, right] = [left, right].map(|text| format!("{:4}", soundex(text)));
        left.bytes().zip(right.bytes()).filter(|(own, other)| own == other).count() as i32
    });
    r.scalar("fuzzy_metaphone", |text: &str, length: i32| match usize::try_from(length) {
        _ if text.len() > MAX_LENGTH => {
            bail!(INVALID_PARAMETER_VALUE, "argument exceeds the maximum length of {MAX_LENGTH} bytes")
        }
        Ok(length @ 1..=MAX_LENGTH) => Ok(Metaphone::new(Some(length)).encode(&ascii_letters(text))),
        _ => bail!(INVALID_PARAMETER_VALUE, "output length must be between 1 and {MAX_LENGTH}"),
    });
    r.scalar("fuzzy_double_metaphone", |text: &str| DoubleMetaphone::new(Some(4)).encode(&ascii_letters(text)));
    r.scalar("fuzzy_alternate_metaphone", |text: &str| {
        DoubleMetaphone::new(Some(4)).encode_alternate(&ascii_letters(text))
    });
}

/// The phonetic codes know no other letters.
fn ascii_letters(text: &str) -> String {
    text.chars().filter(|letter| letter.is_ascii_alphabetic() || *letter == ' ').collect::<String>().trim().to_owned()
}

fn levenshtein(from: &str, to: &str, costs: [i32; 3]) -> Result<i32> {
    if from.chars().count().max(to.chars().count()) > MAX_LENGTH {
        bail!(INVALID_PARAMETER_VALUE, "levenshtein argument exceeds maximum length of {MAX_LENGTH} characters");
    }
    let [insert, delete, change] = costs.map(i64::from);
    let mut row = Vec::from_iter((0..=from.chars().count() as i64).map(|length| length * delete));
    for wanted in to.chars() {
        let mut diagonal = row[0];
        row[0] += insert;
        for (at, letter) in from.chars().enumerate() {
            let least =
                (row[at + 1] + insert).min(row[at] + delete).min(diagonal + if letter == wanted { 0 } else { change });
            diagonal = std::mem::replace(&mut row[at + 1], least);
        }
    }
    super::arithmetic::in_range(row.pop().and_then(|distance| i32::try_from(distance).ok()))
}

/// PostgreSQL's variant, in which an H or a W parts two letters of one class.
fn soundex(text: &str) -> String {
    let class = |byte: u8| {
        if byte.is_ascii_alphabetic() {
            b"01230120022455012623010202"[usize::from(byte.to_ascii_uppercase() - b'A')]
        } else {
            byte
        }
    };
    let text = text.trim_start_matches(|letter: char| !letter.is_ascii_alphabetic()).as_bytes();
    let Some(first) = text.first() else { return String::new() };
    let digits = text
        .windows(2)
        .filter(|pair| pair[1].is_ascii_alphabetic() && class(pair[1]) != class(pair[0]))
        .map(|pair| class(pair[1]));
    [first.to_ascii_uppercase()]
        .into_iter()
        .chain(digits.filter(|digit| *digit != b'0'))
        .chain([b'0'; 3])
        .take(4)
        .map(char::from)
        .collect()
}
