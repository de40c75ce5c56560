//! The steps that PL/pgSQL is read with, and the names that are in scope meanwhile.

use std::ops::Range;

use foldhash::HashSet;
use minuet_catalog::{Routine, RoutineKind};
use minuet_types::{Error, Result, SqlState, Type, bail, error, interrupt};

use super::lexer::{Kind, Token, tokenize};
use super::tree::*;
use crate::syntax::reader::read;
use crate::syntax::{Statement, ast, string_literal};

/// These can name a variable only in quotes.
const RESERVED: &str = "all begin by case declare else end execute for foreach from if in into loop not null or \
                        strict then to using when while";

pub(super) struct Parser<'s> {
    source: &'s str,
    pub database: &'s str,
    tokens: Vec<Token<'s>>,
    at: usize,
    /// Every name in the text.
    words: HashSet<String>,
    pub program: Program,
    pub scope: NameScope,
    pub returns: Returns,
    /// The blocks and loops around the next statement: the label of each, and whether it is a loop.
    pub enclosing: Vec<(Option<String>, bool)>,
    pub depth: usize,
}

/// What RETURN must be given.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Returns {
    Value,
    Void,
    Procedure,
    Outputs,
    Set { has_outputs: bool },
}

impl Returns {
    pub fn of(routine: &Routine) -> Returns {
        let has_outputs = routine.outputs().next().is_some();
        match routine.result.value_type() {
            _ if routine.kind == RoutineKind::Procedure => Returns::Procedure,
            _ if routine.returns_set => Returns::Set { has_outputs },
            _ if has_outputs => Returns::Outputs,
            Some(Type::VOID) => Returns::Void,
            _ => Returns::Value,
        }
    }
}

impl<'s> Parser<'s> {
    pub fn new(source: &'s str, database: &'s str, returns: Returns) -> Result<Parser<'s>> {
        let tokens = tokenize(source)?;
        let words = tokens.iter().filter_map(Token::name).collect();
        let (program, scope, enclosing, depth) = Default::default();
        Ok(Parser { source, database, tokens, at: 0, words, program, scope, returns, enclosing, depth })
    }

    /// Reads the whole body, once the routine's own variables have been added.
    pub fn finish(mut self) -> Result<Program> {
        self.program.found = self.add_variable("found", VariableType::Known(Type::BOOL));
        // EXIT can name the routine.
        self.enclosing.push((self.program.names.first().map(|entry| entry.name.clone()), false));
        while self.take("#") {
            self.option()?;
        }
        let label = self.label()?;
        self.program.body = Some(self.block(label)?);
        self.take(";");
        if self.peek(0).kind == Kind::End { Ok(self.program) } else { Err(self.unexpected()) }
    }

    fn option(&mut self) -> Result<()> {
        if self.take("variable_conflict") {
            use VariableConflict::*;
            self.program.options.conflict =
                self.one_of([("error", Error), ("use_variable", UseVariable), ("use_column", UseColumn)])?;
            return Ok(());
        }
        self.expect("print_strict_params")?;
        self.program.options.prints_strict_parameters = self.one_of([("on", true), ("off", false)])?;
        Ok(())
    }

    pub fn peek(&self, ahead: usize) -> Token<'s> {
        self.tokens[(self.at + ahead).min(self.tokens.len() - 1)]
    }

    pub fn advance(&mut self) -> Token<'s> {
        let token = self.peek(0);
        self.at += usize::from(token.kind != Kind::End);
        token
    }

    /// Whether these keywords or symbols, separated by spaces, come next.
    pub fn sees(&self, words: &str) -> bool {
        words.split(' ').enumerate().all(|(ahead, word)| self.peek(ahead).is(word))
    }

    pub fn take(&mut self, words: &str) -> bool {
        let is_seen = self.sees(words);
        self.at += if is_seen { words.split(' ').count() } else { 0 };
        is_seen
    }

    pub fn expect(&mut self, words: &str) -> Result<()> {
        words.split(' ').try_for_each(|word| if self.take(word) { Ok(()) } else { Err(self.unexpected()) })
    }

    pub fn choose<T, const N: usize>(&mut self, choices: [(&str, T); N]) -> Option<T> {
        choices.into_iter().find(|(words, _)| self.take(words)).map(|(_, value)| value)
    }

    pub fn one_of<T, const N: usize>(&mut self, choices: [(&str, T); N]) -> Result<T> {
        self.choose(choices).ok_or_else(|| self.unexpected())
    }

    pub fn take_assignment(&mut self) -> bool {
        self.take(":=") || self.take("=")
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn unexpected(&self) -> Error {
        self.complaint("syntax error")
    }

    pub fn complaint(&self, message: &str) -> Error {
        match self.peek(0) {
            Token { kind: Kind::End, .. } => error!(SYNTAX_ERROR, "{message} at end of input"),
            token => error!(SYNTAX_ERROR, "{message} at or near \"{}\"", token.text),
        }
        .with_context(format!("compilation of PL/pgSQL near line {}", self.peek(0).line))
    }

    pub fn name(&mut self) -> Result<String> {
        let token = self.peek(0);
        let name = token.name().filter(|_| !RESERVED.split(' ').any(|word| token.is(word)));
        name.ok_or_else(|| self.unexpected()).inspect(|_| self.at += 1)
    }

    pub fn string(&mut self) -> Result<String> {
        let start = self.peek(0).start;
        let mut end = start;
        // SQL joins strings on successive lines.
        while self.peek(0).kind == Kind::String {
            end = self.advance().end();
        }
        string_literal(&self.source[start..end]).ok_or_else(|| self.unexpected())
    }

    /// The names, joined by dots, that come next. It takes none of them.
    pub fn dotted(&self) -> Vec<String> {
        let is_joined = |part: &usize| *part == 0 || self.peek(2 * part - 1).is(".");
        (0..).take_while(is_joined).map_while(|part| self.peek(2 * part).name()).collect()
    }

    /// For [`Self::go_to`].
    pub fn position(&self) -> usize {
        self.at
    }

    pub fn go_to(&mut self, position: usize) {
        self.at = position;
    }

    pub fn skip(&mut self, tokens: usize) {
        self.at += tokens;
    }

    /// How far ahead the first of these keywords or symbols is, outside parentheses and CASE.
    pub fn distance_to(&self, ends: &[&str]) -> Result<usize> {
        let (mut depth, mut cases) = (0_usize, 0_usize);
        for ahead in 0.. {
            interrupt::poll()?;
            let token = self.peek(ahead);
            // After a dot or AS, a keyword is a name.
            let is_name =
                token.kind == Kind::Word && ahead > 0 && [".", "as"].iter().any(|w| self.peek(ahead - 1).is(w));
            match token.text {
                _ if is_name => {}
                _ if depth == 0 && (cases == 0 || token.is(";")) && ends.iter().any(|end| token.is(end)) => {
                    return Ok(ahead);
                }
                "(" | "[" => depth += 1,
                ")" | "]" if depth > 0 => depth -= 1,
                ")" | "]" | ";" | "" if depth > 0 || token.text != ";" && token.kind != Kind::End => {
                    bail!(SYNTAX_ERROR, "mismatched parentheses at or near \"{}\"", token.text)
                }
                ";" | "" => break,
                _ if token.is("case") => cases += 1,
                _ if token.is("end") => cases = cases.saturating_sub(1),
                _ => {}
            }
        }
        bail!(SYNTAX_ERROR, "missing \"{}\" at end of SQL expression", ends[0].to_uppercase())
    }

    /// Takes the text before the first of these keywords or symbols.
    pub fn text_before(&mut self, ends: &[&str]) -> Result<&'s str> {
        match self.distance_to(ends)? {
            0 => Err(self.complaint("missing expression")),
            tokens => Ok(self.take_text(tokens)),
        }
    }

    pub fn take_text(&mut self, tokens: usize) -> &'s str {
        let text = self.text(self.peek(0).start..self.peek(tokens - 1).end());
        self.at += tokens;
        text
    }

    pub fn text(&self, bytes: Range<usize>) -> &'s str {
        &self.source[bytes]
    }

    pub fn expression(&mut self, ends: &[&str]) -> Result<SqlId> {
        let text = self.text_before(ends)?;
        self.add_expression(text)
    }

    /// An expression is all that can follow SELECT.
    pub fn add_expression(&mut self, text: &str) -> Result<SqlId> {
        let statement = self.parse_sql(&format!("SELECT {text}"))?;
        if statement.as_ref().is_ok_and(|statement| !matches!(statement, Statement::Data(_))) {
            bail!(SYNTAX_ERROR, "syntax error at or near \"into\"");
        }
        self.program.sql.push(Sql { text: text.into(), scope: self.scope, statement, is_expression: true });
        Ok(self.program.sql.len() - 1)
    }

    pub fn add_statement(&mut self, text: &str) -> Result<SqlId> {
        let statement = self.parse_sql(text)?;
        self.program.sql.push(Sql { text: text.into(), scope: self.scope, statement, is_expression: false });
        Ok(self.program.sql.len() - 1)
    }

    /// Only a syntax error fails the whole body.
    fn parse_sql(&self, text: &str) -> Result<Result<Statement>> {
        let parsed = read(text, self.database, |reader| reader.statement());
        interrupt::poll()?;
        match parsed {
            Err(mut error) if error.state == SqlState::SYNTAX_ERROR => {
                error.position = None;
                Err(error.with_context(format!("compilation of PL/pgSQL near line {}", self.peek(0).line)))
            }
            parsed => Ok(parsed),
        }
    }

    pub fn add_label(&mut self, label: Option<String>) {
        self.push_name(label.unwrap_or_default(), None);
    }

    pub fn add_name(&mut self, name: String, slot: Slot) {
        self.push_name(name, Some(slot));
    }

    fn push_name(&mut self, name: String, slot: Option<Slot>) {
        self.program.names.push(NameEntry { name, slot, previous: self.scope });
        self.scope = Some(self.program.names.len() - 1);
    }

    /// A variable that no name leads to yet.
    pub fn add_hidden(&mut self, name: &str, ty: VariableType) -> Slot {
        let may_be_row = match &ty {
            VariableType::Known(ty) => ty.is_record(),
            VariableType::SameAs(slot) => self.program.variables[*slot].may_be_row,
            _ => true,
        };
        self.program.variables.push(Variable {
            name: name.to_owned(),
            ty,
            may_be_row,
            is_mentioned: self.words.contains(name),
            is_constant: false,
            not_null: false,
            default: None,
            line: self.peek(0).line,
            cursor: None,
        });
        self.program.variables.len() - 1
    }

    pub fn add_variable(&mut self, name: &str, ty: VariableType) -> Slot {
        let slot = self.add_hidden(name, ty);
        self.add_name(name.to_owned(), slot);
        slot
    }

    /// The variable that these names start with, and how many of them name it.
    pub fn find(&self, parts: &[String]) -> Option<(Slot, usize)> {
        let has_fields = |slot: Slot| self.program.variables[slot].may_be_row;
        parts.first().and_then(|_| self.program.find(self.scope, parts, has_fields))
    }

    /// A variable or a field of one, to be assigned to.
    pub fn target(&mut self) -> Result<Target> {
        let parts = self.dotted();
        let Some((slot, used)) = self.find(&parts) else {
            return Err(match parts.is_empty() {
                true => self.unexpected(),
                false => error!(SYNTAX_ERROR, "\"{}\" is not a known variable", parts.join(".")),
            });
        };
        let variable = &self.program.variables[slot];
        if variable.is_constant {
            bail!(ERROR_IN_ASSIGNMENT, "variable \"{}\" is declared CONSTANT", variable.name);
        }
        self.at += 2 * parts.len() - 1;
        let steps = parts.into_iter().skip(used).map(|field| ast::Step::Field(field, ast::Span::empty()));
        Ok(Target { slot, steps: steps.collect() })
    }
}
