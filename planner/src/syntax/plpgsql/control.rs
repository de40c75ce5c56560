//! Telling statements apart, and reading those that choose what runs next.

use minuet_types::{Result, Type, bail};

use super::lexer::Kind;
use super::parser::{Parser, Returns};
use super::tree::*;
use crate::limits::MAX_NESTING;

/// No variable's name needs quotes to differ from it, as it has a space.
const CASE_VARIABLE: &str = "case subject";

impl Parser<'_> {
    /// Up to the word that ends their list.
    pub fn instructions(&mut self) -> Result<Vec<Instruction>> {
        if self.depth >= MAX_NESTING {
            bail!(STATEMENT_TOO_COMPLEX, "statements are nested more than {MAX_NESTING} levels deep");
        }
        self.depth += 1;
        let mut instructions = Vec::new();
        while self.sees_assignment()
            || !["end", "else", "elsif", "elseif", "when", "exception"].iter().any(|word| self.sees(word))
        {
            instructions.push(self.instruction()?);
            self.expect(";")?;
        }
        self.depth -= 1;
        Ok(instructions)
    }

    fn instruction(&mut self) -> Result<Instruction> {
        let label = self.label()?;
        if self.sees("declare") || self.sees("begin") {
            return self.block(label);
        }
        let line = self.peek(0).line;
        let (title, action) = if ["loop", "while", "for", "foreach"].iter().any(|word| self.sees(word)) {
            self.repetition(label)?
        } else if label.is_some() || self.peek(0).kind == Kind::End {
            return Err(self.unexpected());
        } else if self.sees_assignment() {
            ("assignment", self.assignment()?)
        } else if self.take("if") {
            ("IF", self.conditional()?)
        } else if self.take("case") {
            ("CASE", self.case()?)
        } else if let Some((title, is_exit)) =
            self.choose([("exit", ("EXIT", true)), ("continue", ("CONTINUE", false))])
        {
            (title, self.exit(title, is_exit)?)
        } else if self.take("return") {
            self.returning()?
        } else {
            self.command()?
        };
        Ok(Instruction { line, title, action })
    }

    fn branch(&mut self, test: impl Fn(&str) -> String) -> Result<(SqlId, Vec<Instruction>)> {
        let text = self.text_before(&["then"])?;
        let condition = self.add_expression(&test(text))?;
        self.expect("then")?;
        Ok((condition, self.instructions()?))
    }

    fn conditional(&mut self) -> Result<Action> {
        let mut branches = Vec::new();
        while branches.is_empty() || self.take("elsif") || self.take("elseif") {
            branches.push(self.branch(str::to_owned)?);
        }
        let otherwise = Some(if self.take("else") { self.instructions()? } else { Vec::new() });
        self.expect("end if").map(|()| Action::Choose { subject: None, branches, otherwise })
    }

    fn case(&mut self) -> Result<Action> {
        let (outer, mut branches) = (self.scope, Vec::new());
        let value = (!self.sees("when")).then(|| self.expression(&["when"])).transpose()?;
        let subject = value.map(|value| (self.add_variable(CASE_VARIABLE, VariableType::Known(Type::UNKNOWN)), value));
        self.expect("when")?;
        while branches.is_empty() || self.take("when") {
            branches.push(self.branch(|text| match subject {
                Some(_) => format!("\"{CASE_VARIABLE}\" IN ({text})"),
                None => text.to_owned(),
            })?);
        }
        let otherwise = self.take("else").then(|| self.instructions()).transpose()?;
        self.scope = outer;
        self.expect("end case").map(|()| Action::Choose { subject, branches, otherwise })
    }

    fn repetition(&mut self, label: Option<String>) -> Result<(&'static str, Action)> {
        let outer = self.scope;
        self.add_label(label.clone());
        let (title, kind) = if self.take("while") {
            ("WHILE", LoopKind::While(self.expression(&["loop"])?))
        } else if self.take("foreach") {
            ("FOREACH over array", self.elements()?)
        } else if self.take("for") {
            self.iteration()?
        } else {
            ("LOOP", LoopKind::Endless)
        };
        self.expect("loop")?;
        self.enclosing.push((label.clone(), true));
        let body = self.instructions()?;
        self.enclosing.pop();
        self.expect("end loop")?;
        self.end_label(label.as_deref())?;
        self.scope = outer;
        Ok((title, Action::Loop { label, kind, body }))
    }

    fn elements(&mut self) -> Result<LoopKind> {
        let targets = self.list(Self::target)?;
        let slice = if self.take("slice") { self.peek(0).text.parse().ok().inspect(|_| self.skip(1)) } else { Some(0) };
        let slice = slice.ok_or_else(|| self.unexpected())?;
        self.expect("in array")?;
        Ok(LoopKind::Elements { targets, slice, array: self.expression(&["loop"])? })
    }

    /// What follows FOR. Only the words after IN tell whether the name before it is a new variable's.
    fn iteration(&mut self) -> Result<(&'static str, LoopKind)> {
        let (name, length) = (self.peek(0).name().filter(|_| self.peek(1).is("in")), self.distance_to(&["in"])?);
        let resume = self.position() + length + 1;
        let targets = self.list(Self::target).and_then(|targets| self.expect("in").map(|()| targets));
        self.go_to(resume);
        if self.sees("execute") {
            return Ok(("FOR over EXECUTE statement", LoopKind::Rows(targets?, self.source(&["loop"])?)));
        }
        if self.sees_cursor() {
            let Some(name) = name else { bail!(SYNTAX_ERROR, "cursor FOR loop must have only one target variable") };
            let cursor = self.cursor()?;
            let Some(opening) = self.bound_opening(cursor)? else {
                bail!(SYNTAX_ERROR, "cursor FOR loop must use a bound cursor variable");
            };
            let record = self.add_variable(&name, VariableType::Known(Type::RECORD));
            return Ok(("FOR over cursor", LoopKind::Cursor(record, opening)));
        }
        let is_reversed = self.take("reverse");
        if !self.peek(self.distance_to(&["loop", ".."])?).is("..") {
            if is_reversed {
                bail!(SYNTAX_ERROR, "cannot specify REVERSE in query FOR loop");
            }
            return Ok(("FOR over SELECT rows", LoopKind::Rows(targets?, self.source(&["loop"])?)));
        }
        let Some(name) = name else { bail!(SYNTAX_ERROR, "integer FOR loop must have only one target variable") };
        let from = self.expression(&[".."])?;
        self.expect("..")?;
        let to = self.expression(&["loop", "by"])?;
        let step = self.take("by").then(|| self.expression(&["loop"])).transpose()?;
        let counter = self.add_variable(&name, VariableType::Known(Type::INT4));
        Ok(("FOR with integer loop variable", LoopKind::Range { counter, from, to, step, is_reversed }))
    }

    fn exit(&mut self, title: &str, is_exit: bool) -> Result<Action> {
        let label = (!self.sees(";") && !self.sees("when")).then(|| self.name()).transpose()?;
        let is_meant =
            |(own, is_loop): &&(Option<String>, bool)| if label.is_some() { *own == label } else { *is_loop };
        match (self.enclosing.iter().rfind(is_meant), &label) {
            (None, Some(label)) => {
                bail!(
                    SYNTAX_ERROR,
                    "there is no label \"{label}\" attached to any block or loop enclosing this statement"
                )
            }
            (None, None) => bail!(SYNTAX_ERROR, "{title} cannot be used outside a loop"),
            (Some((_, false)), Some(label)) if !is_exit => {
                bail!(SYNTAX_ERROR, "block label \"{label}\" cannot be used in CONTINUE")
            }
            _ => {}
        }
        Ok(Action::Exit { is_exit, label, condition: self.take("when").then(|| self.expression(&[";"])).transpose()? })
    }

    fn returning(&mut self) -> Result<(&'static str, Action)> {
        // A function that returns a set may well have a parameter named `query`.
        let is_variable = !matches!(self.returns, Returns::Set { .. }) && self.find(&self.dotted()).is_some();
        let title = if is_variable { None } else { self.choose([("next", "RETURN NEXT"), ("query", "RETURN QUERY")]) };
        let action = match (title, self.returns, self.sees(";")) {
            (Some("RETURN QUERY"), Returns::Set { .. }, _) => Action::ReturnQuery(self.source(&[";"])?),
            (Some(_), Returns::Set { has_outputs: false }, _) => Action::ReturnNext(Some(self.expression(&[";"])?)),
            (Some(_), Returns::Set { .. }, true) => Action::ReturnNext(None),
            (Some(_), Returns::Set { .. }, false) => {
                bail!(DATATYPE_MISMATCH, "RETURN NEXT cannot have a parameter in function with OUT parameters")
            }
            (Some(title), ..) => bail!(DATATYPE_MISMATCH, "cannot use {title} in a non-SETOF function"),
            (None, Returns::Value, _) => Action::Return(Some(self.expression(&[";"])?)),
            (None, _, true) => Action::Return(None),
            (None, Returns::Procedure, _) => bail!(SYNTAX_ERROR, "RETURN cannot have a parameter in a procedure"),
            (None, Returns::Void, _) => {
                bail!(DATATYPE_MISMATCH, "RETURN cannot have a parameter in function returning void")
            }
            (None, Returns::Outputs, _) => {
                bail!(DATATYPE_MISMATCH, "RETURN cannot have a parameter in function with OUT parameters")
            }
            (None, Returns::Set { .. }, _) => {
                bail!(DATATYPE_MISMATCH, "RETURN cannot have a parameter in function returning set")
            }
        };
        Ok((title.unwrap_or("RETURN"), action))
    }
}
