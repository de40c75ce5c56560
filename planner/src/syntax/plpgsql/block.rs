//! Blocks, with their declarations and their exception handlers.

use minuet_types::{Result, SqlState, Type, bail, error};

use super::conditions::conditions_named;
use super::parser::Parser;
use super::tree::*;
use crate::syntax::reader::read;
use crate::syntax::{TypeName, check_collation, relation_name};

impl Parser<'_> {
    pub fn label(&mut self) -> Result<Option<String>> {
        if !self.take("<<") {
            return Ok(None);
        }
        let label = self.name()?;
        self.expect(">>").map(|()| Some(label))
    }

    /// After END or END LOOP.
    pub fn end_label(&mut self, label: Option<&str>) -> Result<()> {
        if self.peek(0).name().is_none() {
            return Ok(());
        }
        match (self.name()?, label) {
            (end, None) => bail!(SYNTAX_ERROR, "end label \"{end}\" specified for unlabeled block"),
            (end, Some(label)) if end != label => {
                bail!(SYNTAX_ERROR, "end label \"{end}\" differs from block's label \"{label}\"")
            }
            _ => Ok(()),
        }
    }

    pub fn block(&mut self, label: Option<String>) -> Result<Instruction> {
        let (outer, mut variables) = (self.scope, Vec::new());
        self.add_label(label.clone());
        if self.sees("declare") {
            while !self.sees("begin") {
                if self.sees("<<") {
                    bail!(SYNTAX_ERROR, "block label must be placed before DECLARE, not after");
                } else if !self.take("declare") {
                    variables.extend(self.declaration()?);
                }
            }
        }
        let line = self.peek(0).line;
        self.expect("begin")?;
        self.enclosing.push((label.clone(), false));
        let (body, mut handlers, error_slot) = (self.instructions()?, Vec::new(), self.program.variables.len());
        if self.take("exception") {
            for name in ["sqlstate", "sqlerrm"] {
                let slot = self.add_variable(name, VariableType::Known(Type::TEXT));
                self.program.variables[slot].is_constant = true;
            }
            self.expect("when")?;
            while handlers.is_empty() || self.take("when") {
                handlers.push(self.handler()?);
            }
        }
        self.enclosing.pop();
        self.expect("end")?;
        self.end_label(label.as_deref())?;
        self.scope = outer;
        let action = Action::Block(Block { label, variables, body, handlers, error_slot });
        Ok(Instruction { line, title: "statement block", action })
    }

    fn handler(&mut self) -> Result<Handler> {
        let mut conditions = Vec::new();
        while conditions.is_empty() || self.take("or") {
            if self.take("others") {
                conditions.push(None);
            } else {
                conditions.extend(self.condition()?.1.into_iter().map(Some));
            }
        }
        self.expect("then")?;
        Ok(Handler { conditions, body: self.instructions()? })
    }

    /// A condition's name or `SQLSTATE 'code'`: that text, and the codes that it stands for.
    pub fn condition(&mut self) -> Result<(String, Vec<SqlState>)> {
        if self.take("sqlstate") {
            let code = self.string()?;
            let state = SqlState::parse(&code).ok_or_else(|| error!(SYNTAX_ERROR, "invalid SQLSTATE code"))?;
            return Ok((code, vec![state]));
        }
        let name = self.name()?;
        let states: Vec<_> = conditions_named(&name).collect();
        if states.is_empty() {
            bail!(UNDEFINED_OBJECT, "unrecognized exception condition \"{name}\"");
        }
        Ok((name, states))
    }

    /// None for an alias.
    fn declaration(&mut self) -> Result<Option<Slot>> {
        let (line, name) = (self.peek(0).line, self.new_name()?);
        if self.take("alias for") {
            let parts = self.dotted();
            let found = self.find(&parts).filter(|(_, used)| *used == parts.len());
            let missing = || error!(UNDEFINED_OBJECT, "variable \"{}\" does not exist", parts.join("."));
            self.add_name(name, found.ok_or_else(missing)?.0);
            self.skip(2 * parts.len() - 1);
            return self.expect(";").map(|()| None);
        }
        let scrolls = self.choose([("scroll cursor", true), ("no scroll cursor", false), ("cursor", true)]);
        let slot = match scrolls {
            Some(scrolls) => self.cursor_declaration(&name, scrolls)?,
            None => self.variable_declaration(&name)?,
        };
        self.program.variables[slot].line = line;
        self.add_name(name, slot);
        self.expect(";").map(|()| Some(slot))
    }

    /// One that the innermost block does not have yet.
    fn new_name(&mut self) -> Result<String> {
        let (duplicate, name) = (self.complaint("duplicate declaration"), self.name()?);
        let entry = |scope: NameScope| scope.map(|at| &self.program.names[at]);
        let entries = std::iter::successors(entry(self.scope), |last| entry(last.previous));
        let is_taken = entries.take_while(|entry| entry.slot.is_some()).any(|entry| entry.name == name);
        if is_taken {
            return Err(duplicate);
        } else if self.find(std::slice::from_ref(&name)).is_some() {
            self.program.shadowing.push(name.clone());
        }
        Ok(name)
    }

    fn variable_declaration(&mut self, name: &str) -> Result<Slot> {
        let is_constant = self.take("constant");
        let ty = self.variable_type(&[";", "collate", "not", ":=", "=", "default"])?;
        if self.take("collate") {
            let collation = self.dotted();
            check_collation(&collation)?;
            self.skip(2 * collation.len() - 1);
        }
        let not_null = self.take("not null");
        let default = (self.take_assignment() || self.take("default")).then(|| self.expression(&[";"])).transpose()?;
        if not_null && default.is_none() {
            bail!(
                NULL_VALUE_NOT_ALLOWED,
                "variable \"{name}\" must have a default value, since it's declared NOT NULL"
            );
        }
        let slot = self.add_hidden(name, ty);
        let variable = &mut self.program.variables[slot];
        (variable.is_constant, variable.not_null, variable.default) = (is_constant, not_null, default);
        Ok(slot)
    }

    fn cursor_declaration(&mut self, name: &str, scrolls: bool) -> Result<Slot> {
        let (outer, mut arguments) = (self.scope, Vec::new());
        self.add_label(Some(name.to_owned()));
        if self.take("(") {
            arguments = self.list(|parser| {
                let (name, ty) = (parser.new_name()?, parser.variable_type(&[")", ","])?);
                Ok(parser.add_variable(&name, ty))
            })?;
            self.expect(")")?;
        }
        self.one_of([("for", ()), ("is", ())])?;
        let query = self.text_before(&[";"]).and_then(|text| self.add_statement(text))?;
        self.scope = outer;
        let slot = self.add_hidden(name, VariableType::Known(Type::REFCURSOR));
        self.program.variables[slot].cursor = Some(BoundCursor { query, arguments, scrolls });
        Ok(slot)
    }

    fn variable_type(&mut self, ends: &[&str]) -> Result<VariableType> {
        let mut parts = self.dotted();
        if parts.is_empty() || !self.peek(2 * parts.len() - 1).is("%") {
            let text = self.text_before(ends).map_err(|_| self.complaint("missing data type declaration"))?;
            return Ok(match read(text, self.database, |reader| reader.type_name())? {
                TypeName::Known(ty) => VariableType::Known(ty),
                name => VariableType::Named(name),
            });
        }
        self.skip(2 * parts.len());
        if self.take("rowtype") {
            return relation_name(parts, self.database).map(VariableType::RowOf);
        }
        self.expect("type")?;
        if let Some((slot, _)) = self.find(&parts).filter(|(_, used)| *used == parts.len()) {
            return Ok(VariableType::SameAs(slot));
        }
        let last = parts.pop().unwrap_or_default();
        if parts.is_empty() {
            // PostgreSQL also takes a type's own name here.
            let name = read(&minuet_types::quote_ident(&last), "", |reader| reader.type_name());
            return name.map(VariableType::Named);
        }
        Ok(VariableType::OfColumn(relation_name(parts, self.database)?, last))
    }
}
