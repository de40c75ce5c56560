//! `jsonpath`: its tree and its text. A value is held as that text.
//!
//! The `sql-json-path` crate is not used, as it computes in floats and lacks `.datetime()`.

pub(crate) mod evaluate;
mod lexer;
mod method;
mod parser;

use std::fmt::{self, Display};
use std::rc::Rc;

use crate::binary::{read_versioned_text, write_versioned_text};
use crate::datatype::operations::{DEFAULT, Operations};
use crate::json::quote;
use crate::{Json, Result, Value, memo};

pub(crate) const JSONPATH: Operations = Operations {
    // Printing adds parentheses, so the text is read again to be sure that it is within the limit of nesting.
    parse_text: |text, _, _| {
        parser::parse(text).map(|path| path.to_string().into()).and_then(|value| Path::of(&value).map(|_| value))
    },
    parse_binary: read_versioned_text,
    write_binary: write_versioned_text,
    order: None,
    ..DEFAULT
};

pub(crate) struct Path {
    is_strict: bool,
    root: Node,
}

enum Node {
    Literal(Json),
    /// `$`
    Root,
    /// `@`
    Current,
    Last,
    Variable(String),
    Steps(Box<Node>, Vec<Step>),
    /// By its symbol.
    Binary(&'static str, Box<[Node; 2]>),
    Sign(&'static str, Box<Node>),
    Not(Box<Node>),
    IsUnknown(Box<Node>),
    Exists(Box<Node>),
    LikeRegex {
        text: Box<Node>,
        pattern: String,
        flags: String,
    },
}

enum Step {
    Key(String),
    AnyKey,
    AnyItem,
    /// Each an index, or the first and the last of a run.
    Items(Vec<(Node, Option<Node>)>),
    /// `.**`, from one level to another. `u32::MAX` stands for the last.
    Descendants(u32, u32),
    Filter(Node),
    Method(&'static str),
    Datetime(Option<String>),
}

impl Path {
    pub fn of(value: &Value) -> Result<Rc<Path>> {
        memo::parsed(value.str()?, parser::parse)
    }
}

fn precedence_of(symbol: &str) -> u8 {
    match symbol {
        "||" => 0,
        "&&" => 1,
        "+" | "-" => 3,
        "*" | "/" | "%" => 4,
        _ => 2,
    }
}

impl Node {
    fn precedence(&self) -> u8 {
        match self {
            Node::Binary(symbol, _) => precedence_of(symbol),
            Node::Sign(..) => 5,
            _ => 6,
        }
    }

    fn is_predicate(&self) -> bool {
        self.precedence() < 3
            || matches!(self, Node::Not(_) | Node::IsUnknown(_) | Node::Exists(_) | Node::LikeRegex { .. })
    }

    /// In parentheses, if it is an operation that binds no tighter than this.
    fn within(&self, precedence: u8) -> String {
        let is_operation = matches!(self, Node::Binary(..) | Node::Sign(..) | Node::LikeRegex { .. });
        if is_operation && self.precedence() <= precedence { format!("({self})") } else { self.to_string() }
    }
}

impl Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_strict { "strict " } else { "" }, self.root.within(u8::MAX))
    }
}

impl Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Node::Literal(json) => json.fmt(f),
            Node::Root => f.write_str("$"),
            Node::Current => f.write_str("@"),
            Node::Last => f.write_str("last"),
            Node::Variable(name) => write!(f, "${}", quote(name)),
            Node::Steps(start, steps) => {
                let is_enclosed =
                    start.precedence() < 6 || start.is_predicate() || matches!(**start, Node::Literal(Json::Number(_)));
                if is_enclosed {
                    write!(f, "({start})")?
                } else {
                    start.fmt(f)?
                }
                steps.iter().try_for_each(|step| step.fmt(f))
            }
            Node::Binary(symbol, sides) => {
                write!(f, "{} {symbol} {}", sides[0].within(self.precedence()), sides[1].within(self.precedence()))
            }
            Node::Sign(symbol, operand) => write!(f, "{symbol}{}", operand.within(self.precedence())),
            Node::Not(inner) => write!(f, "!({inner})"),
            Node::IsUnknown(inner) => write!(f, "({inner}) is unknown"),
            Node::Exists(inner) => write!(f, "exists ({inner})"),
            Node::LikeRegex { text, pattern, flags } => {
                write!(f, "{} like_regex {}", text.within(u8::MAX), quote(pattern))?;
                if flags.is_empty() { Ok(()) } else { write!(f, " flag \"{flags}\"") }
            }
        }
    }
}

impl Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = |level: &u32| if *level == u32::MAX { "last".to_owned() } else { level.to_string() };
        match self {
            Step::Key(key) => write!(f, ".{}", quote(key)),
            Step::AnyKey => f.write_str(".*"),
            Step::AnyItem => f.write_str("[*]"),
            Step::Items(runs) => {
                let run = |(first, last): &(Node, Option<Node>)| {
                    last.as_ref().map_or(first.to_string(), |last| format!("{first} to {last}"))
                };
                write!(f, "[{}]", Vec::from_iter(runs.iter().map(run)).join(","))
            }
            Step::Descendants(0, u32::MAX) => f.write_str(".**"),
            Step::Descendants(first, last) if first == last => write!(f, ".**{{{}}}", level(first)),
            Step::Descendants(first, last) => write!(f, ".**{{{} to {}}}", level(first), level(last)),
            Step::Filter(predicate) => write!(f, "?({predicate})"),
            Step::Method(name) => write!(f, ".{name}()"),
            Step::Datetime(template) => write!(f, ".datetime({})", template.as_deref().map(quote).unwrap_or_default()),
        }
    }
}
