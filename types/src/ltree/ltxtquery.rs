//! `ltxtquery`: a condition on which labels a path has, wherever they stand.

use std::fmt;

use super::{Word, is_in_label};
use crate::limits::check_nesting;
use crate::{Error, Result};

pub(crate) struct Ltxtquery(Node);

enum Node {
    Word(Word),
    Not(Box<Node>),
    /// Of two or more, by `&` or `|`.
    List(char, Vec<Node>),
}

fn invalid() -> Error {
    error!(SYNTAX_ERROR, "ltxtquery syntax error")
}

fn eat(rest: &mut &str, symbol: char) -> bool {
    *rest = rest.trim_start();
    rest.strip_prefix(symbol).map(|after| *rest = after).is_some()
}

fn list(rest: &mut &str, symbol: char, depth: usize) -> Result<Node> {
    let mut parts = Vec::new();
    while parts.is_empty() || eat(rest, symbol) {
        parts.push(if symbol == '|' { list(rest, '&', depth)? } else { operand(rest, depth)? });
    }
    Ok(if parts.len() == 1 { parts.remove(0) } else { Node::List(symbol, parts) })
}

fn operand(rest: &mut &str, depth: usize) -> Result<Node> {
    check_nesting(depth, "an ltxtquery")?;
    if eat(rest, '!') {
        return Ok(Node::Not(Box::new(operand(rest, depth + 1)?)));
    } else if eat(rest, '(') {
        return list(rest, '|', depth + 1).and_then(|inner| if eat(rest, ')') { Ok(inner) } else { Err(invalid()) });
    }
    let word;
    (word, *rest) =
        rest.split_at(rest.find(|letter| !is_in_label(letter) && !"%@*".contains(letter)).unwrap_or(rest.len()));
    Word::parse(word, "ltxtquery").map(Node::Word)
}

impl Node {
    fn holds(&self, labels: &[&str]) -> bool {
        match self {
            Node::Word(word) => labels.iter().any(|label| word.matches(label)),
            Node::Not(inner) => !inner.holds(labels),
            Node::List('&', parts) => parts.iter().all(|part| part.holds(labels)),
            Node::List(_, parts) => parts.iter().any(|part| part.holds(labels)),
        }
    }

    fn spelling(&self) -> String {
        let within = |part: &Node, encloses: &str| match part {
            Node::List(symbol, _) if encloses.contains(*symbol) => format!("( {} )", part.spelling()),
            _ => part.spelling(),
        };
        match self {
            Node::Word(word) => word.to_string(),
            Node::Not(inner) => format!("!{}", within(inner, "&|")),
            Node::List(symbol, parts) => {
                Vec::from_iter(parts.iter().map(|part| within(part, "|"))).join(&format!(" {symbol} "))
            }
        }
    }
}

impl Ltxtquery {
    pub fn parse(mut text: &str) -> Result<Ltxtquery> {
        let whole = list(&mut text, '|', 0)?;
        if text.trim().is_empty() { Ok(Ltxtquery(whole)) } else { Err(invalid()) }
    }

    pub fn matches(&self, labels: &[&str]) -> bool {
        self.0.holds(labels)
    }
}

impl fmt::Display for Ltxtquery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.spelling())
    }
}
