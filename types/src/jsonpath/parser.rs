//! From the tokens of a `jsonpath` to its tree.

use super::lexer::{Token, invalid, tokens};
use super::{Node, Path, Step, evaluate, precedence_of};
use crate::limits::check_nesting;
use crate::{Error, Json, Result};

const METHODS: [&str; 7] = ["abs", "size", "type", "floor", "double", "ceiling", "keyvalue"];
const BINARY: [&str; 13] = ["||", "&&", "==", "!=", "<", "<=", ">", ">=", "+", "-", "*", "/", "%"];

struct Parser {
    /// The next is last.
    tokens: Vec<Token>,
    filters: usize,
    subscripts: usize,
}

pub(super) fn parse(text: &str) -> Result<Path> {
    let mut parser = Parser { tokens: tokens(text)?, filters: 0, subscripts: 0 };
    if parser.tokens.is_empty() {
        return Err(Error::invalid_text("jsonpath", text));
    }
    parser.tokens.reverse();
    let is_strict = !parser.eat("lax") && parser.eat("strict");
    let root = parser.operation(0, 0)?;
    if parser.tokens.is_empty() { Ok(Path { is_strict, root }) } else { Err(parser.unexpected()) }
}

fn deeper(depth: usize) -> Result<usize> {
    check_nesting(depth, "a jsonpath").map(|()| depth + 1)
}

impl Parser {
    fn unexpected(&self) -> Error {
        invalid(&match self.tokens.last() {
            Some(Token::Symbol(symbol)) => format!("at or near \"{symbol}\""),
            Some(Token::Word(text) | Token::String(text) | Token::Variable(text)) => format!("at or near \"{text}\""),
            Some(Token::Number(number)) => format!("at or near \"{number}\""),
            _ => "at end".to_owned(),
        })
    }

    /// A symbol or a keyword.
    fn eat(&mut self, wanted: &str) -> bool {
        let is_wanted = |token: &mut Token| match token {
            Token::Symbol(symbol) => *symbol == wanted,
            Token::Word(word) => word.eq_ignore_ascii_case(wanted),
            _ => false,
        };
        self.tokens.pop_if(is_wanted).is_some()
    }

    fn expect(&mut self, wanted: &str) -> Result<()> {
        if self.eat(wanted) { Ok(()) } else { Err(self.unexpected()) }
    }

    fn next(&mut self) -> Token {
        self.tokens.pop().unwrap_or(Token::End)
    }

    fn string(&mut self) -> Result<String> {
        if let Token::String(text) = self.next() { Ok(text) } else { Err(self.unexpected()) }
    }

    /// The grammar keeps predicates and values apart.
    fn required(&self, node: Node, is_predicate: bool) -> Result<Node> {
        if node.is_predicate() == is_predicate { Ok(node) } else { Err(self.unexpected()) }
    }

    fn value(&mut self, depth: usize) -> Result<Node> {
        self.operation(precedence_of("+"), depth).and_then(|node| self.required(node, false))
    }

    fn enclosed(&mut self, is_predicate: bool, depth: usize) -> Result<Node> {
        self.expect("(")?;
        let inner = self.operation(0, deeper(depth)?)?;
        self.expect(")").and_then(|()| self.required(inner, is_predicate))
    }

    /// Stops before an operator of less precedence than `floor`.
    fn operation(&mut self, floor: u8, mut depth: usize) -> Result<Node> {
        let mut left = self.operand(depth)?;
        loop {
            let compares = floor <= precedence_of("==");
            left = if let Some(symbol) =
                BINARY.into_iter().find(|symbol| precedence_of(symbol) >= floor && self.eat(symbol))
            {
                let (right, is_logical) =
                    (self.operation(precedence_of(symbol) + 1, deeper(depth)?)?, precedence_of(symbol) < 2);
                Node::Binary(symbol, Box::new([self.required(left, is_logical)?, self.required(right, is_logical)?]))
            } else if compares && self.eat("starts") {
                let initial = match self.expect("with").map(|()| self.next())? {
                    Token::String(text) => Node::Literal(Json::String(text)),
                    Token::Variable(name) => Node::Variable(name),
                    _ => return Err(self.unexpected()),
                };
                Node::Binary("starts with", Box::new([self.required(left, false)?, initial]))
            } else if compares && self.eat("like_regex") {
                self.like_regex(left)?
            } else {
                return Ok(left);
            };
            depth = deeper(depth)?;
        }
    }

    fn like_regex(&mut self, text: Node) -> Result<Node> {
        let (pattern, given) = (self.string()?, if self.eat("flag") { self.string()? } else { String::new() });
        if given.contains(|flag| !"ismxq".contains(flag)) {
            return Err(invalid("in the flags of like_regex"));
        } else if given.contains('x') && !given.contains('q') {
            return Err(Error::unsupported("the flag \"x\" of like_regex"));
        }
        let flags: String = "ismxq".chars().filter(|flag| given.contains(*flag)).collect();
        evaluate::regex(&pattern, &flags)?;
        Ok(Node::LikeRegex { text: Box::new(self.required(text, false)?), pattern, flags })
    }

    fn operand(&mut self, depth: usize) -> Result<Node> {
        if self.eat("exists") {
            return Ok(Node::Exists(Box::new(self.enclosed(false, depth)?)));
        } else if self.eat("!") {
            let inner = if self.eat("exists") {
                Node::Exists(Box::new(self.enclosed(false, depth)?))
            } else {
                self.enclosed(true, depth)?
            };
            return Ok(Node::Not(Box::new(inner)));
        }
        let start = match self.next() {
            Token::Symbol(sign @ ("+" | "-")) => {
                return Ok(match self.operand(deeper(depth)?)? {
                    Node::Literal(Json::Number(number)) => {
                        Node::Literal(Json::Number(if sign == "-" { number.negate() } else { number }))
                    }
                    operand => Node::Sign(sign, Box::new(self.required(operand, false)?)),
                });
            }
            Token::Symbol("(") => {
                let inner = self.operation(0, deeper(depth)?)?;
                self.expect(")")?;
                if self.eat("is") {
                    return self
                        .expect("unknown")
                        .and_then(|()| Ok(Node::IsUnknown(Box::new(self.required(inner, true)?))));
                }
                inner
            }
            Token::Symbol("$") => Node::Root,
            Token::Symbol("@") if self.filters == 0 => bail!(SYNTAX_ERROR, "@ is not allowed in root expressions"),
            Token::Symbol("@") => Node::Current,
            Token::Word(word) if word.eq_ignore_ascii_case("last") && self.subscripts == 0 => {
                bail!(SYNTAX_ERROR, "LAST is allowed only in array subscripts")
            }
            Token::Word(word) if word.eq_ignore_ascii_case("last") => Node::Last,
            Token::Word(word) if word == "null" => Node::Literal(Json::Null),
            Token::Word(word) if word == "true" || word == "false" => Node::Literal(Json::Bool(word == "true")),
            Token::String(text) => Node::Literal(Json::String(text)),
            Token::Number(number) => Node::Literal(Json::Number(number)),
            Token::Variable(name) => Node::Variable(name),
            other => {
                self.tokens.push(other);
                return Err(self.unexpected());
            }
        };
        let (start, mut steps) =
            if let Node::Steps(start, steps) = start { (*start, steps) } else { (start, Vec::new()) };
        while let Some(step) = self.step(deeper(depth + steps.len())?)? {
            steps.push(step);
        }
        Ok(if steps.is_empty() { start } else { Node::Steps(Box::new(start), steps) })
    }

    fn step(&mut self, depth: usize) -> Result<Option<Step>> {
        Ok(Some(if self.eat("?") {
            self.filters += 1;
            let predicate = self.enclosed(true, depth)?;
            self.filters -= 1;
            Step::Filter(predicate)
        } else if self.eat("[") {
            let step = if self.eat("*") { Step::AnyItem } else { self.subscripts(depth)? };
            self.expect("]").map(|()| step)?
        } else if self.eat(".") {
            self.member()?
        } else {
            return Ok(None);
        }))
    }

    fn subscripts(&mut self, depth: usize) -> Result<Step> {
        let mut runs = Vec::new();
        self.subscripts += 1;
        while runs.is_empty() || self.eat(",") {
            runs.push((self.value(depth)?, self.eat("to").then(|| self.value(depth)).transpose()?));
        }
        self.subscripts -= 1;
        Ok(Step::Items(runs))
    }

    fn member(&mut self) -> Result<Step> {
        match self.next() {
            Token::Symbol("*") => Ok(Step::AnyKey),
            Token::Symbol("**") if self.eat("{") => {
                let first = self.level()?;
                let last = if self.eat("to") { self.level()? } else { first };
                self.expect("}").map(|()| Step::Descendants(first, last))
            }
            Token::Symbol("**") => Ok(Step::Descendants(0, u32::MAX)),
            Token::Word(word) if self.eat("(") => {
                let step = match METHODS.into_iter().find(|method| word.eq_ignore_ascii_case(method)) {
                    Some(method) => Step::Method(method),
                    None if !word.eq_ignore_ascii_case("datetime") => return Err(self.unexpected()),
                    None => Step::Datetime(
                        matches!(self.tokens.last(), Some(Token::String(_))).then(|| self.string()).transpose()?,
                    ),
                };
                self.expect(")").map(|()| step)
            }
            Token::Word(key) | Token::String(key) => Ok(Step::Key(key)),
            _ => Err(self.unexpected()),
        }
    }

    fn level(&mut self) -> Result<u32> {
        let level = match self.next() {
            Token::Word(word) if word.eq_ignore_ascii_case("last") => Some(u32::MAX),
            Token::Number(number) if number.scale() == 0 => number.to_i64().and_then(|level| u32::try_from(level).ok()),
            _ => None,
        };
        level.ok_or_else(|| self.unexpected())
    }
}
