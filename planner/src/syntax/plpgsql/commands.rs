//! Assignment, SQL statements, RAISE and GET DIAGNOSTICS.

use minuet_types::{Result, bail};

use super::lexer::Kind;
use super::parser::Parser;
use super::tree::*;
use crate::syntax::reader::read;

impl Parser<'_> {
    /// No other statement has one of these after its first word.
    pub fn sees_assignment(&self) -> bool {
        let is_step = |text: &&str| self.peek(1).is(text);
        self.peek(0).name().is_some()
            && ([":=", "="].iter().any(is_step)
                || [".", "["].iter().any(is_step) && self.find(&self.dotted()).is_some())
    }

    pub fn assignment(&mut self) -> Result<Action> {
        let mut target = self.target()?;
        if !self.take_assignment() {
            let steps = self.text_before(&[":=", "="])?;
            target.steps.extend(read(steps, self.database, |reader| reader.steps())?);
            self.take_assignment();
        }
        Ok(Action::Assign(target, self.expression(&[";"])?))
    }

    /// Any statement that holds no others. Returns its title too.
    pub fn command(&mut self) -> Result<(&'static str, Action)> {
        Ok(if self.take("null") {
            ("NULL", Action::Nothing)
        } else if self.take("raise") {
            ("RAISE", self.raise()?)
        } else if self.take("assert") {
            let condition = self.expression(&[";", ","])?;
            let message = self.take(",").then(|| self.expression(&[";"])).transpose()?;
            ("ASSERT", Action::Assert { condition, message })
        } else if self.take("perform") {
            let text = if self.sees(";") { "" } else { self.text_before(&[";"])? };
            ("PERFORM", Action::Perform(self.add_statement(&format!("SELECT {text}"))?))
        } else if self.take("execute") {
            ("EXECUTE", self.dynamic()?)
        } else if self.take("get") {
            self.diagnostics()?
        } else if let Some((title, commits)) =
            self.choose([("commit", ("COMMIT", true)), ("rollback", ("ROLLBACK", false))])
        {
            let chains = self.choose([("and chain", true), ("and no chain", false)]).unwrap_or(false);
            (title, Action::EndTransaction { commits, chains })
        } else if let Some(command) = self.cursor_command()? {
            command
        } else {
            let title = if self.sees("call") {
                "CALL"
            } else if self.sees("do") {
                "DO"
            } else {
                "SQL statement"
            };
            (title, self.sql()?)
        })
    }

    /// A statement for the SQL parser, which is given it without its INTO clause.
    fn sql(&mut self) -> Result<Action> {
        let (start, mut end, mut text) = (self.peek(0).start, self.peek(0).start, String::new());
        let (mut copied, mut into, mut depth, mut takes_into) = (start, None, 0_usize, false);
        // In these INTO is no clause of ours, and a body in the standard's form has semicolons.
        let (is_definition, mut blocks) = (self.sees("create") || self.sees("import"), 0_usize);
        while !(self.sees(";") && depth == 0 && blocks == 0) {
            let token = self.advance();
            if token.kind == Kind::End {
                bail!(SYNTAX_ERROR, "unexpected end of function definition at end of input");
            } else if token.is("into") && takes_into && !is_definition {
                if into.replace(self.targets_after_into()?).is_some() {
                    bail!(SYNTAX_ERROR, "INTO specified more than once");
                }
                text.push_str(self.text(copied..token.start));
                (copied, end) = (self.peek(0).start, self.peek(0).start);
                continue;
            }
            let opens_block = token.is("begin") && self.sees("atomic") || blocks > 0 && token.is("case");
            blocks = (blocks + usize::from(opens_block)).saturating_sub(token.is("end").into());
            depth = (depth + usize::from(token.is("("))).saturating_sub(token.is(")").into());
            (end, takes_into) = (token.end(), !["insert", "merge", "as", "."].iter().any(|word| token.is(word)));
        }
        text.push_str(self.text(copied..end));
        Ok(Action::Run(Source::Static(self.add_statement(text.trim_end())?), into))
    }

    fn targets_after_into(&mut self) -> Result<IntoClause> {
        let is_strict = self.take("strict");
        Ok(IntoClause { is_strict, targets: self.list(Self::target)? })
    }

    /// INTO and USING come in either order.
    fn dynamic(&mut self) -> Result<Action> {
        let (text, mut into, mut parameters) = (self.expression(&[";", "into", "using"])?, None, Vec::new());
        loop {
            if into.is_none() && self.take("into") {
                into = Some(self.targets_after_into()?);
            } else if parameters.is_empty() && self.take("using") {
                parameters = self.list(|parser| parser.expression(&[";", ",", "into"]))?;
            } else {
                return Ok(Action::Run(Source::Dynamic { text, parameters }, into));
            }
        }
    }

    /// A query, or EXECUTE and its parameters, up to one of `ends`.
    pub fn source(&mut self, ends: &[&str]) -> Result<Source> {
        if !self.take("execute") {
            return self.text_before(ends).and_then(|text| self.add_statement(text)).map(Source::Static);
        }
        let text = self.expression(&[ends, &["using"]].concat())?;
        let parameters = self.take("using").then(|| self.list(|parser| parser.expression(&[ends, &[","]].concat())));
        Ok(Source::Dynamic { text, parameters: parameters.transpose()?.unwrap_or_default() })
    }

    fn raise(&mut self) -> Result<Action> {
        if self.sees(";") {
            return Ok(Action::Reraise);
        }
        let level = self.choose([
            ("exception", Level::Exception),
            ("warning", Level::Warning),
            ("notice", Level::Notice),
            ("info", Level::Info),
            ("log", Level::Log),
            ("debug", Level::Debug),
        ]);
        let (level, mut condition, mut format) = (level.unwrap_or(Level::Exception), None, None);
        let mut arguments = Vec::new();
        if self.peek(0).kind == Kind::String {
            format = Some(self.string()?);
            while self.take(",") {
                arguments.push(self.expression(&[";", ",", "using"])?);
            }
        } else if !self.sees("using") {
            condition = self.condition().map(|(name, states)| Some((name, states[0])))?;
        }
        let places = format.as_ref().map_or(0, |format| format.replace("%%", "").matches('%').count());
        if places != arguments.len() {
            let amount = if places < arguments.len() { "many" } else { "few" };
            bail!(SYNTAX_ERROR, "too {amount} parameters specified for RAISE");
        }
        let options = if self.take("using") { self.list(Self::raise_option)? } else { Vec::new() };
        Ok(Action::Raise(Box::new(Raise { level, condition, format, arguments, options })))
    }

    fn raise_option(&mut self) -> Result<(RaiseOption, SqlId)> {
        use RaiseOption::*;
        let option = self.choose([
            ("errcode", Errcode),
            ("message", Message),
            ("detail", Detail),
            ("hint", Hint),
            ("column", Column),
            ("constraint", Constraint),
            ("datatype", Datatype),
            ("table", Table),
            ("schema", Schema),
        ]);
        let option = option.ok_or_else(|| self.complaint("unrecognized RAISE statement option"))?;
        if !self.take_assignment() {
            return Err(self.unexpected());
        }
        Ok((option, self.expression(&[";", ","])?))
    }

    fn diagnostics(&mut self) -> Result<(&'static str, Action)> {
        let is_stacked = self.choose([("stacked", true), ("current", false)]).unwrap_or(false);
        self.expect("diagnostics")?;
        let items = self.list(|parser| {
            let target = parser.target()?;
            if !parser.take_assignment() {
                return Err(parser.unexpected());
            }
            parser.diagnostic(is_stacked).map(|item| (target, item))
        })?;
        let title = if is_stacked { "GET STACKED DIAGNOSTICS" } else { "GET DIAGNOSTICS" };
        Ok((title, Action::Diagnostics { is_stacked, items }))
    }

    fn diagnostic(&mut self, is_stacked: bool) -> Result<Diagnostic> {
        use Diagnostic::*;
        let name = self.peek(0).text.to_uppercase();
        let item = self.choose([
            ("row_count", RowCount),
            ("pg_context", CallStack),
            ("pg_exception_context", ErrorContext),
            ("returned_sqlstate", Field(RaiseOption::Errcode)),
            ("message_text", Field(RaiseOption::Message)),
            ("pg_exception_detail", Field(RaiseOption::Detail)),
            ("pg_exception_hint", Field(RaiseOption::Hint)),
            ("column_name", Field(RaiseOption::Column)),
            ("constraint_name", Field(RaiseOption::Constraint)),
            ("pg_datatype_name", Field(RaiseOption::Datatype)),
            ("table_name", Field(RaiseOption::Table)),
            ("schema_name", Field(RaiseOption::Schema)),
        ]);
        match (item.ok_or_else(|| self.complaint("unrecognized GET DIAGNOSTICS item"))?, is_stacked) {
            (RowCount, true) => {
                bail!(SYNTAX_ERROR, "diagnostics item {name} is not allowed in GET STACKED DIAGNOSTICS")
            }
            (ErrorContext | Field(_), false) => {
                bail!(SYNTAX_ERROR, "diagnostics item {name} is not allowed in GET CURRENT DIAGNOSTICS")
            }
            (item, _) => Ok(item),
        }
    }
}
