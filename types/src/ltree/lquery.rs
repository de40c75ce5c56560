//! `lquery`: a pattern for a whole path.

use std::fmt;

use super::{MAX_LABELS, Word};
use crate::{Result, interrupt};

pub(crate) struct Lquery(Vec<Level>);

struct Level {
    /// None for `*`.
    alternatives: Vec<Word>,
    is_negated: bool,
    /// The fewest and the most labels that it matches, if those are written.
    count: Option<[usize; 2]>,
}

impl Level {
    fn parse(text: &str) -> Result<Level> {
        let invalid = || error!(SYNTAX_ERROR, "lquery syntax error at \"{text}\"");
        let (words, count) = match text.split_once('{') {
            None => (text, None),
            Some((words, bounds)) => {
                let bounds = bounds.strip_suffix('}').filter(|bounds| !bounds.is_empty()).ok_or_else(invalid)?;
                let (least, most) = bounds.split_once(',').unwrap_or((bounds, bounds));
                let number =
                    |digits: &str, default| if digits.is_empty() { Some(default) } else { digits.parse().ok() };
                let count = number(least, 0)
                    .zip(number(most, MAX_LABELS))
                    .filter(|(least, most)| least <= most && *most <= MAX_LABELS);
                (words, Some(count.ok_or_else(invalid)?.into()))
            }
        };
        let alternatives = words.strip_prefix('!').unwrap_or(words).split('|').filter(|_| words != "*");
        Ok(Level {
            alternatives: alternatives.map(|word| Word::parse(word, "lquery")).collect::<Result<_>>()?,
            is_negated: words.starts_with('!'),
            count,
        })
    }

    fn bounds(&self) -> [usize; 2] {
        self.count.unwrap_or(if self.alternatives.is_empty() { [0, MAX_LABELS] } else { [1, 1] })
    }
}

impl Lquery {
    pub fn parse(text: &str) -> Result<Lquery> {
        text.split('.').map(Level::parse).collect::<Result<_>>().map(Lquery)
    }

    /// It keeps the set of places that the levels so far can reach, so no pattern takes exponential time.
    pub fn matches(&self, labels: &[&str]) -> Result<bool> {
        let mut reached = Vec::from_iter((0..=labels.len()).map(|at| at == 0));
        for level in &self.0 {
            let ([least, most], mut next) = (level.bounds(), vec![false; reached.len()]);
            let fits = |label: &&&str| {
                level.alternatives.is_empty()
                    || level.alternatives.iter().any(|word| word.matches(label)) != level.is_negated
            };
            for start in (0..reached.len()).filter(|start| reached[*start]) {
                interrupt::poll()?;
                let longest = labels[start..].iter().take(most).take_while(fits).count();
                (least..=longest).for_each(|length| next[start + length] = true);
            }
            reached = next;
        }
        Ok(reached[labels.len()])
    }
}

impl fmt::Display for Lquery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spell = |level: &Level| {
            let count = match level.count {
                None => String::new(),
                Some([0, MAX_LABELS]) if level.alternatives.is_empty() => String::new(),
                Some([least, most]) if least == most => format!("{{{least}}}"),
                Some([least, most]) => {
                    let unless =
                        |number: usize, default| if number == default { String::new() } else { number.to_string() };
                    format!("{{{},{}}}", unless(least, 0), unless(most, MAX_LABELS))
                }
            };
            let words = Vec::from_iter(level.alternatives.iter().map(Word::to_string)).join("|");
            format!("{}{}{count}", if level.is_negated { "!" } else { "" }, if words.is_empty() { "*" } else { &words })
        };
        f.write_str(&Vec::from_iter(self.0.iter().map(spell)).join("."))
    }
}
