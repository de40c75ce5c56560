//! The trigrams of `pg_trgm`: each three characters in a row of a word in lower case, which has two spaces before it and
//! one after it.

use std::collections::HashSet;

use crate::hashing::legacy_crc;
use crate::like::lower_case;
use crate::{Result, interrupt};

/// Its characters, or a hash of them unless each is one byte.
pub(crate) type Trigram = [u8; 3];

fn add_word(word: &str, [is_start, is_end]: [bool; 2], out: &mut Vec<Trigram>) {
    let mut last = if is_start { [Some(' '); 2] } else { [None; 2] };
    for letter in word.chars().map(lower_case).chain(is_end.then_some(' ')) {
        if let [Some(first), Some(second)] = last {
            let letters = [first, second, letter];
            out.push(match letters.iter().all(char::is_ascii) {
                true => letters.map(|letter| letter as u8),
                false => std::array::from_fn(|at| legacy_crc(String::from_iter(letters).as_bytes()).to_le_bytes()[at]),
            });
        }
        last = [last[1], Some(letter)];
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty())
}

fn as_set(mut trigrams: Vec<Trigram>) -> Vec<Trigram> {
    trigrams.sort_unstable_by_key(|&[a, b, c]| u32::from_be_bytes([0, a, b, c]));
    trigrams.dedup();
    trigrams
}

/// In order, without repeats.
pub(crate) fn trigrams(text: &str) -> Vec<Trigram> {
    let mut all = Vec::with_capacity(text.len() + 8);
    words(text).for_each(|word| add_word(word, [true; 2], &mut all));
    as_set(all)
}

/// Those of every text that matches a pattern of LIKE.
pub(crate) fn required_by_like(pattern: &str) -> Vec<Trigram> {
    let (mut all, mut word, mut is_start, mut letters) = (Vec::new(), String::new(), true, pattern.chars());
    loop {
        let (letter, is_wildcard) = match letters.next() {
            Some('\\') => (letters.next(), false),
            letter => (letter, matches!(letter, Some('%' | '_'))),
        };
        if let Some(letter) = letter.filter(|letter| letter.is_alphanumeric()) {
            word.push(letter);
            continue;
        } else if !word.is_empty() {
            add_word(&std::mem::take(&mut word), [is_start, !is_wildcard], &mut all);
        }
        is_start = !is_wildcard;
        if letter.is_none() {
            return as_set(all);
        }
    }
}

fn ratio(shared: usize, own: usize, other: usize) -> f32 {
    if shared == 0 { 0.0 } else { shared as f32 / (own + other - shared) as f32 }
}

pub(crate) fn similarity(left: &[Trigram], right: &[Trigram]) -> f32 {
    ratio(left.iter().filter(|trigram| right.binary_search(trigram).is_ok()).count(), left.len(), right.len())
}

/// The greatest similarity to a stretch of the text, or with `is_strict` to one of whole words. As in PostgreSQL, the
/// search is greedy: the stretch's start never moves back.
pub(crate) fn word_similarity(sought: &[Trigram], text: &str, is_strict: bool) -> Result<f32> {
    let (mut all, mut starts) = (Vec::new(), vec![0]);
    for word in words(text) {
        add_word(word, [true; 2], &mut all);
        starts.push(all.len());
    }
    let is_sought = |at: usize| sought.binary_search(&all[at]).is_ok();
    let is_start = |at: usize| starts.binary_search(&at).is_ok();
    let (mut best, mut start) = (0.0_f32, None);
    for end in (0..all.len()).filter(|at| if is_strict { is_start(at + 1) } else { is_sought(*at) }) {
        interrupt::poll()?;
        let (mut seen, mut shared, mut own_best) = (HashSet::new(), 0, -1.0);
        for at in (start.unwrap_or(if is_strict { 0 } else { end })..=end).rev() {
            shared += usize::from(seen.insert(all[at]) && is_sought(at));
            let similarity = ratio(shared, sought.len(), seen.len());
            if (!is_strict || is_start(at)) && similarity >= own_best {
                (own_best, start) = (similarity, Some(at));
            }
        }
        best = best.max(own_best);
    }
    Ok(best)
}
