//! Dictionaries, which turn a word into its lexeme, and configurations, which choose them by the kind of token.
//!
//! A function is given either by a text that needs no catalog: the name of a built-in one, or its definition as JSON.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::sync::LazyLock;

use rust_stemmers::{Algorithm, Stemmer};
use serde::{Deserialize, Serialize};

use super::parser::{Kind, tokens};
use super::{MAX_LEXEME_BYTES, MAX_POSITION};
use crate::like::lower_case;
use crate::text::parse_bool;
use crate::{Error, Result, memo, split_name, unaccent};

/// Each with the oid that PostgreSQL 15 gives its configuration, and whether it has stop words.
const LANGUAGES: [(&str, u32, Algorithm, bool); 18] = [
    ("arabic", 13_152, Algorithm::Arabic, false),
    ("danish", 13_160, Algorithm::Danish, true),
    ("dutch", 13_162, Algorithm::Dutch, true),
    ("english", 13_164, Algorithm::English, true),
    ("finnish", 13_166, Algorithm::Finnish, true),
    ("french", 13_168, Algorithm::French, true),
    ("german", 13_170, Algorithm::German, true),
    ("greek", 13_172, Algorithm::Greek, false),
    ("hungarian", 13_176, Algorithm::Hungarian, true),
    ("italian", 13_182, Algorithm::Italian, true),
    ("norwegian", 13_188, Algorithm::Norwegian, true),
    ("portuguese", 13_190, Algorithm::Portuguese, true),
    ("romanian", 13_192, Algorithm::Romanian, false),
    ("russian", 13_194, Algorithm::Russian, true),
    ("spanish", 13_198, Algorithm::Spanish, true),
    ("swedish", 13_200, Algorithm::Swedish, true),
    ("tamil", 13_202, Algorithm::Tamil, false),
    ("turkish", 13_204, Algorithm::Turkish, true),
];

/// The library's lists have these words, which PostgreSQL's lack.
const NOT_STOP_WORDS: [(&str, &str); 4] = [
    (
        "english",
        "ain aren couldn d didn doesn hadn hasn haven isn ll m ma mightn mustn needn o re shan shouldn ve wasn weren won wouldn y",
    ),
    ("french", "ils les"),
    ("german", "dass unsere unserem unseren unseres"),
    ("portuguese", "estar haver ser é"),
];

/// A longer word is not stemmed.
const MAX_STEMMED_BYTES: usize = 1000;

/// By language.
static STOP_WORDS: LazyLock<BTreeMap<&str, HashSet<String>>> = LazyLock::new(|| {
    let list = |language: &str| {
        let extra = NOT_STOP_WORDS.iter().find(|(known, _)| *known == language).map_or("", |(_, words)| words);
        let code = match language {
            "dutch" => "nl",
            "german" => "de",
            "portuguese" => "pt",
            "spanish" => "es",
            "swedish" => "sv",
            "turkish" => "tr",
            _ => &language[..2],
        };
        let words = stop_words::lookup(code).unwrap_or_default().iter();
        let words = words.filter(|word| !word.contains('\'') && extra.split(' ').all(|extra| extra != **word));
        words.map(|word| if language == "hungarian" { word.replace('õ', "ő") } else { word.to_string() }).collect()
    };
    LANGUAGES.iter().filter(|language| language.3).map(|(language, ..)| (*language, list(language))).collect()
});

/// A configuration that every database has, and the dictionary of its language.
pub struct BuiltIn {
    pub oid: u32,
    pub name: &'static str,
    pub dictionary_oid: u32,
    pub dictionary_name: String,
    pub dictionary: Dictionary,
}

/// `simple` comes first.
pub fn built_in() -> &'static [BuiltIn] {
    static ALL: LazyLock<Vec<BuiltIn>> = LazyLock::new(|| {
        let dictionary = Dictionary::Simple { stop_words: None, accepts: true };
        let simple = BuiltIn {
            oid: 3748,
            name: "simple",
            dictionary_oid: 3765,
            dictionary_name: "simple".to_owned(),
            dictionary,
        };
        let stemming = LANGUAGES.map(|(name, oid, _, has_stop_words)| BuiltIn {
            oid,
            name,
            dictionary_oid: oid - 1,
            dictionary_name: format!("{name}_stem"),
            dictionary: Dictionary::Snowball {
                language: name.to_owned(),
                stop_words: has_stop_words.then(|| name.to_owned()),
            },
        });
        [simple].into_iter().chain(stemming).collect()
    });
    &ALL
}

impl BuiltIn {
    /// For each kind of token that it indexes, the one whose dictionary that goes to.
    pub fn mappings(&'static self) -> impl Iterator<Item = (u8, &'static BuiltIn)> {
        let english = built_in().iter().find(|each| each.name == "english").filter(|_| self.name == "russian");
        let is_in = |kinds: &[Kind], number: u8| kinds.iter().any(|kind| *kind as u8 == number);
        let indexed = (1..=Kind::Entity as u8)
            .filter(move |kind| !is_in(&[Kind::Blank, Kind::Tag, Kind::Protocol, Kind::Entity], *kind));
        indexed.map(move |kind| match kind {
            _ if is_in(&[Kind::AsciiWord, Kind::AsciiPart, Kind::AsciiCompound], kind) => {
                (kind, english.unwrap_or(self))
            }
            _ if is_in(&[Kind::Word, Kind::Part, Kind::Compound], kind) => (kind, self),
            _ => (kind, &built_in()[0]),
        })
    }

    /// By a name, with or without `pg_catalog`, or by an oid.
    fn find(text: &str, identity: fn(&BuiltIn) -> (u32, &str), kind: &str) -> Result<&'static BuiltIn> {
        let name = split_name(text).unwrap_or_default();
        let is_meant = |each: &&BuiltIn| match &name[..] {
            [name] => identity(each).1 == name || text.parse() == Ok(identity(each).0),
            [schema, name] => schema == "pg_catalog" && identity(each).1 == name,
            _ => text.parse() == Ok(identity(each).0),
        };
        built_in()
            .iter()
            .find(is_meant)
            .ok_or_else(|| error!(UNDEFINED_OBJECT, "text search {kind} \"{text}\" does not exist"))
    }

    pub fn with_configuration(name: &str) -> Result<&'static BuiltIn> {
        BuiltIn::find(name, |each| (each.oid, each.name), "configuration")
    }

    pub fn with_dictionary(name: &str) -> Result<&'static BuiltIn> {
        BuiltIn::find(name, |each| (each.dictionary_oid, &each.dictionary_name), "dictionary")
    }
}

/// `stop_words` names the language whose list is used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dictionary {
    /// Unless it `accepts` them, it leaves all but its stop words to the next dictionary.
    Simple {
        stop_words: Option<String>,
        accepts: bool,
    },
    Snowball {
        language: String,
        stop_words: Option<String>,
    },
    /// It changes the word for the next dictionary.
    Unaccent,
}

/// What a dictionary makes of a word.
pub(crate) enum Verdict {
    Lexeme(String),
    StopWord,
    Changed(String),
    Unknown,
}

impl Dictionary {
    pub fn new(template: &str, options: &[(String, String)]) -> Result<Dictionary> {
        let known: &[&str] = match template {
            "simple" => &["stopwords", "accept"],
            "snowball" => &["stopwords", "language"],
            "unaccent" => &["rules"],
            "ispell" | "synonym" | "thesaurus" => {
                return Err(Error::unsupported(format_args!(
                    "a dictionary of the template {template}, which reads files,"
                )));
            }
            _ => bail!(UNDEFINED_OBJECT, "text search template \"{template}\" does not exist"),
        };
        if let Some((name, _)) = options.iter().find(|(name, _)| !known.contains(&name.as_str())) {
            bail!(INVALID_PARAMETER_VALUE, "unrecognized {template} dictionary parameter: \"{name}\"");
        }
        let option =
            |wanted: &str| options.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.to_lowercase());
        let stop_words = option("stopwords");
        if let Some(list) = stop_words.as_ref().filter(|list| !STOP_WORDS.contains_key(list.as_str())) {
            bail!(CONFIG_FILE_ERROR, "there is no list of stop words named \"{list}\"");
        }
        Ok(match (template, option("language")) {
            ("simple", _) => match option("accept").map_or(Some(true), |accepts| parse_bool(&accepts)) {
                Some(accepts) => Dictionary::Simple { stop_words, accepts },
                None => bail!(SYNTAX_ERROR, "accept requires a Boolean value"),
            },
            ("unaccent", _) if option("rules").is_some_and(|rules| rules == "unaccent") => Dictionary::Unaccent,
            ("unaccent", _) => bail!(CONFIG_FILE_ERROR, "the only rules are those named \"unaccent\""),
            (_, None) => bail!(INVALID_PARAMETER_VALUE, "missing Language parameter"),
            (_, Some(language)) if LANGUAGES.iter().any(|known| known.0 == language) => {
                Dictionary::Snowball { language, stop_words }
            }
            (_, Some(language)) => bail!(UNDEFINED_OBJECT, "no Snowball stemmer available for language \"{language}\""),
        })
    }

    /// The template and the options that [`Self::new`] makes it from.
    pub fn declaration(&self) -> (&'static str, Vec<(String, String)>) {
        let (template, options) = match self {
            Dictionary::Simple { stop_words, accepts } => {
                ("simple", [("stopwords", stop_words.as_deref()), ("accept", (!accepts).then_some("false"))])
            }
            Dictionary::Snowball { language, stop_words } => {
                ("snowball", [("language", Some(&**language)), ("stopwords", stop_words.as_deref())])
            }
            Dictionary::Unaccent => ("unaccent", [("rules", Some("unaccent")), ("", None)]),
        };
        (template, options.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?.to_owned()))).collect())
    }

    pub fn to_text(&self) -> String {
        serde_json::json!({ "dictionary": self }).to_string()
    }

    pub(crate) fn of(text: &str) -> Result<Rc<Dictionary>> {
        memo::parsed(text, |text| {
            match serde_json::from_str::<BTreeMap<&str, Dictionary>>(text).map(|mut all| all.remove("dictionary")) {
                Ok(Some(dictionary)) => Ok(dictionary),
                _ => Ok(BuiltIn::with_dictionary(text)?.dictionary.clone()),
            }
        })
    }

    pub(crate) fn lexize(&self, word: &str) -> Verdict {
        let (Dictionary::Simple { stop_words, .. } | Dictionary::Snowball { stop_words, .. }) = self else {
            return Some(unaccent::unaccent(word))
                .filter(|plain| plain != word)
                .map_or(Verdict::Unknown, Verdict::Changed);
        };
        let word: String =
            if word.is_ascii() { word.to_ascii_lowercase() } else { word.chars().map(lower_case).collect() };
        let stop_words = stop_words.as_ref().and_then(|list| STOP_WORDS.get(list.as_str()));
        match self {
            _ if word.is_empty() || stop_words.is_some_and(|words| words.contains(&word)) => Verdict::StopWord,
            Dictionary::Simple { accepts: false, .. } => Verdict::Unknown,
            Dictionary::Snowball { language, .. }
                if word.len() <= MAX_STEMMED_BYTES
                    && let Some(known) = LANGUAGES.iter().find(|known| known.0 == language) =>
            {
                Verdict::Lexeme(Stemmer::create(known.2).stem(&word).into_owned())
            }
            _ => Verdict::Lexeme(word),
        }
    }
}

/// The dictionaries for each kind of token, by its number, in the order in which they are asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Configuration(pub BTreeMap<u8, Vec<Dictionary>>);

/// A token, and what the configuration makes of it.
pub(crate) struct Word<'t> {
    pub kind: Kind,
    pub text: &'t str,
    pub lexeme: Option<String>,
    /// Stop words count too.
    pub position: u16,
}

impl Configuration {
    pub fn to_text(&self) -> String {
        serde_json::json!(self).to_string()
    }

    pub(crate) fn of(text: &str) -> Result<Rc<Configuration>> {
        memo::parsed(text, |text| {
            serde_json::from_str(text).or_else(|_| {
                let mappings = BuiltIn::with_configuration(text)?.mappings();
                Ok(Configuration(mappings.map(|(kind, source)| (kind, vec![source.dictionary.clone()])).collect()))
            })
        })
    }

    pub(crate) fn words<'t>(&self, text: &'t str) -> impl Iterator<Item = Word<'t>> {
        let mut position = 0;
        tokens(text).filter(|(_, text)| text.len() <= MAX_LEXEME_BYTES).map(move |(kind, text)| {
            let (mut changed, mut verdict) = (None, None);
            for dictionary in self.0.get(&(kind as u8)).into_iter().flatten() {
                match dictionary.lexize(changed.as_deref().unwrap_or(text)) {
                    Verdict::Unknown => continue,
                    Verdict::Changed(word) => changed = Some(word),
                    Verdict::StopWord => verdict = Some(None),
                    Verdict::Lexeme(lexeme) => {
                        verdict = Some(Some(lexeme).filter(|it| (1..=MAX_LEXEME_BYTES).contains(&it.len())))
                    }
                }
                if verdict.is_some() {
                    position = MAX_POSITION.min(position + 1);
                    break;
                }
            }
            Word { kind, text, lexeme: verdict.flatten(), position }
        })
    }
}

/// Reads `name = value, …`, where a value may be in single or double quotes.
pub fn options(text: &str) -> Result<Vec<(String, String)>> {
    let invalid = || error!(SYNTAX_ERROR, "invalid parameter list format: \"{text}\"");
    let is_separator = |letter: char| letter == ',' || letter.is_whitespace();
    let (mut options, mut rest) = (Vec::new(), text.trim_start_matches(is_separator));
    while !rest.is_empty() {
        let (name, after) = rest.split_once('=').ok_or_else(invalid)?;
        let (mut value, mut letters) = (String::new(), after.trim_start().chars());
        match letters.next().ok_or_else(invalid)? {
            quote @ ('"' | '\'') => loop {
                match letters.next().ok_or_else(invalid)? {
                    letter if letter != quote => value.push(letter),
                    _ if letters.as_str().starts_with(quote) => value.extend(letters.next()),
                    _ => break,
                }
            },
            first => {
                value.extend([first].into_iter().chain(letters.by_ref().take_while(|letter| !is_separator(*letter))))
            }
        }
        options.push((name.trim().trim_matches('"').to_lowercase(), value));
        rest = letters.as_str().trim_start_matches(is_separator);
    }
    Ok(options)
}
