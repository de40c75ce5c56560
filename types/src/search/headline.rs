//! `ts_headline`: an excerpt of a text, with the query's words marked.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use super::configuration::{Configuration, Word, options};
use super::matching::Occurrences;
use super::parser::Kind;
use super::query::{Query, Term};
use crate::text::parse_bool;
use crate::{Result, Type, integer, interrupt};

pub struct Options {
    min_words: i64,
    max_words: i64,
    /// An excerpt avoids ending in a word of so few bytes.
    short_word: i64,
    max_fragments: i64,
    highlights_all: bool,
    marks: [String; 2],
    delimiter: String,
}

impl Options {
    pub fn parse(text: &str) -> Result<Options> {
        let (marks, delimiter) = (["<b>", "</b>"].map(str::to_owned), " ... ".to_owned());
        let mut all = Options {
            min_words: 15,
            max_words: 35,
            short_word: 3,
            max_fragments: 0,
            highlights_all: false,
            marks,
            delimiter,
        };
        for (name, value) in options(text)? {
            let number = || integer::parse(&value, Type::INT4)?.int();
            match name.as_str() {
                "minwords" => all.min_words = number()?,
                "maxwords" => all.max_words = number()?,
                "shortword" => all.short_word = number()?,
                "maxfragments" => all.max_fragments = number()?,
                "highlightall" => all.highlights_all = parse_bool(&value) == Some(true),
                "startsel" => all.marks[0] = value,
                "stopsel" => all.marks[1] = value,
                "fragmentdelimiter" => all.delimiter = value,
                _ => bail!(INVALID_PARAMETER_VALUE, "unrecognized headline parameter: \"{name}\""),
            }
        }
        let demands = [
            (all.min_words < all.max_words, "MinWords should be less than MaxWords"),
            (all.min_words > 0, "MinWords should be positive"),
            (all.short_word >= 0, "ShortWord should be >= 0"),
            (all.max_fragments >= 0, "MaxFragments should be >= 0"),
        ];
        match demands.into_iter().find(|(holds, _)| !holds && !all.highlights_all) {
            Some((_, demand)) => bail!(INVALID_PARAMETER_VALUE, "{demand}"),
            None => Ok(all),
        }
    }
}

impl Occurrences for [Word<'_>] {
    fn places(&self, term: &Term) -> Option<BTreeSet<u32>> {
        let named = self.iter().filter(|word| word.lexeme.as_ref().is_some_and(|lexeme| term.names(lexeme.as_bytes())));
        Some(named.map(|word| word.position.into()).collect())
    }
}

/// Of tokens.
type Stretch = RangeInclusive<usize>;

struct Excerpter<'a> {
    tokens: Vec<Word<'a>>,
    /// The tokens that the query names.
    hits: Vec<usize>,
    options: &'a Options,
}

pub fn headline(configuration: &Configuration, text: &str, query: Option<&Query>, options: &Options) -> Result<String> {
    let (tokens, terms) = (Vec::from_iter(configuration.words(text)), query.map(Query::terms).unwrap_or_default());
    let is_hit = |at: &usize| {
        tokens[*at].lexeme.as_ref().is_some_and(|lexeme| terms.iter().any(|term| term.names(lexeme.as_bytes())))
    };
    let Some(last) = tokens.len().checked_sub(1) else { return Ok(String::new()) };
    let excerpter = Excerpter { hits: (0..=last).filter(is_hit).collect(), tokens, options };
    let covers = || query.map_or(Vec::new(), |query| excerpter.covers(query));
    let mut chosen = match options {
        Options { max_fragments: 1.., .. } => excerpter.fragments(covers()),
        Options { highlights_all: true, .. } => vec![0..=last],
        _ => Vec::from_iter(excerpter.best_excerpt(covers())),
    };
    if chosen.is_empty() {
        chosen.push(0..=excerpter.reach(0..=last, options.min_words).0.unwrap_or(0));
    }
    interrupt::poll().map(|()| excerpter.print(chosen))
}

impl Excerpter<'_> {
    fn is_hit(&self, at: usize) -> bool {
        self.hits.binary_search(&at).is_ok()
    }

    fn is_word(&self, at: usize) -> bool {
        !matches!(self.tokens[at].kind, Kind::Blank | Kind::Tag) && !self.tokens[at].kind.is_whole()
    }

    fn is_poor_end(&self, at: usize) -> bool {
        use Kind::*;
        let (kind, text) = (self.tokens[at].kind, self.tokens[at].text);
        let is_slight = matches!(kind, Scientific | Version | Decimal | Signed | Unsigned | Protocol | Entity)
            || text.len() as i64 <= self.options.short_word;
        (is_slight || !self.is_word(at)) && !self.is_hit(at)
    }

    fn words_in(&self, stretch: &Stretch) -> i64 {
        stretch.clone().filter(|at| self.is_word(*at)).count() as i64
    }

    fn hits_in(&self, stretch: &Stretch) -> usize {
        self.hits
            .partition_point(|hit| hit <= stretch.end())
            .saturating_sub(self.hits.partition_point(|hit| hit < stretch.start()))
    }

    /// Walks over tokens until it has passed so many words. Returns the last token passed, and the count.
    fn reach(&self, walk: impl Iterator<Item = usize>, most: i64) -> (Option<usize>, i64) {
        let (mut last, mut words) = (None, 0);
        for at in walk {
            if words >= most {
                break;
            }
            (last, words) = (Some(at), words + i64::from(self.is_word(at)));
        }
        (last, words)
    }

    /// From each hit, the shortest stretch that matches.
    fn covers(&self, query: &Query) -> Vec<Stretch> {
        let longest = ((self.options.max_words * 10).max(100) * self.options.max_fragments.max(1)) as usize;
        let cover = |(at, &first): (usize, &usize)| {
            let ends = self.hits[at..].iter().take_while(|last| *last - first < longest && interrupt::poll().is_ok());
            ends.map(|last| first..=*last).find(|stretch| query.matches(&self.tokens[stretch.clone()]))
        };
        self.hits.iter().enumerate().filter_map(cover).collect()
    }

    /// The earliest that holds its whole cover, has the most hits and ends well.
    fn best_excerpt(&self, covers: Vec<Stretch>) -> Option<Stretch> {
        let scored = covers.into_iter().rev().map(|cover| {
            let excerpt = self.excerpt_of(&cover);
            ((excerpt.end() >= cover.end(), self.hits_in(&excerpt), !self.is_poor_end(*excerpt.end())), excerpt)
        });
        scored.max_by_key(|(score, _)| *score).map(|(_, excerpt)| excerpt)
    }

    fn excerpt_of(&self, cover: &Stretch) -> Stretch {
        let Options { min_words, max_words, .. } = *self.options;
        let (mut start, (end, mut words)) = (*cover.start(), self.reach(cover.clone(), max_words));
        let mut end = end.unwrap_or(start);
        if words >= max_words {
            let mut at = (end + 1).min(*cover.end());
            while words > min_words && self.is_poor_end(at) {
                words -= i64::from(self.is_word(at));
                at -= 1;
                end = at;
            }
            return start..=end;
        }
        let is_done = |at: usize, words: i64| words >= max_words || words >= min_words && !self.is_poor_end(at);
        while !is_done(end, words) && end + 1 < self.tokens.len() {
            end += 1;
            words += i64::from(self.is_word(end));
        }
        let mut is_short = words < min_words;
        while is_short && start > 0 {
            start -= 1;
            words += i64::from(self.is_word(start));
            is_short = !is_done(start, words);
        }
        start..=end
    }

    fn fragments(&self, covers: Vec<Stretch>) -> Vec<Stretch> {
        let mut candidates = Vec::new();
        for cover in covers {
            let mut hits = &self.hits[self.hits.partition_point(|hit| hit < cover.start())..][..self.hits_in(&cover)];
            while let Some(&first) = hits.first() {
                let reached = self.reach(first..=*cover.end(), self.options.max_words).0.unwrap_or(first);
                let taken;
                (taken, hits) = hits.split_at(hits.partition_point(|hit| *hit <= reached + 1));
                candidates.push(first..=taken[taken.len() - 1]);
            }
        }
        candidates.sort_by_cached_key(|each| (std::cmp::Reverse(self.hits_in(each)), self.words_in(each)));
        let mut chosen: Vec<Stretch> = Vec::new();
        for candidate in candidates {
            let is_apart = chosen.iter().all(|each| each.end() < candidate.start() || candidate.end() < each.start());
            if is_apart && (chosen.len() as i64) < self.options.max_fragments {
                chosen.push(self.stretched(candidate, &chosen));
            }
        }
        chosen.sort_by_key(|each| *each.start());
        chosen
    }

    /// With words on both sides, up to the most that are allowed.
    fn stretched(&self, fragment: Stretch, chosen: &[Stretch]) -> Stretch {
        let is_free = |at: &usize| chosen.iter().all(|each| !each.contains(at));
        let (first, last, room) =
            (*fragment.start(), *fragment.end(), self.options.max_words - self.words_in(&fragment));
        let start = self.reach((0..first).rev().take_while(is_free), room / 2).0.unwrap_or(first);
        let start = (start..first).find(|at| !self.is_poor_end(*at)).unwrap_or(first);
        let room = self.options.max_words - self.words_in(&(start..=last));
        let end = self.reach((last + 1..self.tokens.len()).take_while(is_free), room).0.unwrap_or(last);
        start..=(last..=end).rfind(|at| !self.is_poor_end(*at)).unwrap_or(last)
    }

    fn print(&self, chosen: Vec<Stretch>) -> String {
        let (mut out, mut next) = (String::new(), None);
        for at in chosen.into_iter().flatten() {
            if next.replace(at + 1).is_some_and(|next| next != at) {
                out += &self.options.delimiter;
            }
            match &self.tokens[at] {
                Word { kind, .. } if kind.is_whole() => {}
                Word { kind: Kind::Tag, .. } if !self.options.highlights_all => out.push(' '),
                Word { text, .. } if self.is_hit(at) => {
                    out.extend([&self.options.marks[0], *text, &self.options.marks[1]])
                }
                Word { text, .. } => out += text,
            }
        }
        out
    }
}
