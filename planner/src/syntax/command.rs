//! Tells statements apart, and reads those that are neither queries nor DDL.

use minuet_catalog::LockWait;
use minuet_storage::LockMode;
use minuet_types::{Error, Result, bail, quote_ident};
use sqlparser::tokenizer::Token;

use super::reader::Reader;
use super::{Copy, CopyDirection, ExplainOptions, Statement, TransactionCommand, TransactionMode};

const UNSUPPORTED_COMMANDS: &[&str] = &["cluster", "import", "load", "security"];

impl Reader<'_, '_> {
    pub(super) fn statement(&mut self) -> Result<Statement> {
        if self.sees_data_statement() {
            let mut statement = self.data_statement()?;
            let into = super::ddl::select_into(&mut statement, &self.context.database)?;
            return Ok(into.map_or(Statement::Data(statement), |ddl| Statement::Ddl(Box::new(ddl))));
        }
        if let Some(command) = self.transaction_command()? {
            return Ok(Statement::Transaction(command));
        }
        if let Some(command) = self.version_command()? {
            return Ok(Statement::Version(command));
        }
        if let Some(command) = self.access_command()? {
            return Ok(Statement::Access(command));
        }
        let read: Option<fn(&mut Self) -> Result<Statement>> = self.choose([
            ("explain", Self::explain as fn(&mut Self) -> _),
            ("copy", Self::copy),
            ("set constraints", Self::set_constraints),
            ("set", Self::set),
            ("reset all", |_| Ok(Statement::Reset(None))),
            ("reset", |reader| Ok(Statement::Reset(Some(reader.setting_name()?)))),
            ("show", |reader| Ok(Statement::Show(reader.setting_name()?))),
            ("discard all", |_| Ok(Statement::DiscardAll)),
            ("discard plans", |_| Ok(Statement::DiscardPlans)),
            ("discard sequences", |_| Ok(Statement::DiscardSequences)),
            ("discard temp", |_| Ok(Statement::DiscardTemporary)),
            ("discard temporary", |_| Ok(Statement::DiscardTemporary)),
            ("prepare", Self::prepare),
            ("execute", |r| Ok(Statement::Execute { name: r.identifier()?, arguments: r.optional_list(Self::expr)? })),
            ("deallocate", Self::deallocate),
            ("declare", Self::declare),
            ("fetch", |reader| reader.fetch(true)),
            ("move", |reader| reader.fetch(false)),
            ("close", Self::close),
            ("do", Self::inline_code),
            ("call", Self::procedure_call),
            ("listen", |reader| reader.identifier().map(Statement::Listen)),
            ("unlisten", Self::unlisten),
            ("notify", Self::notify),
            ("lock", Self::lock),
            ("checkpoint", |_| Ok(Statement::Checkpoint)),
            ("backup", |reader| reader.backup().map(Statement::Backup)),
            ("vacuum", |reader| reader.maintain("VACUUM")),
            ("analyze", |reader| reader.maintain("ANALYZE")),
            ("reindex", Self::reindex),
            ("create database", Self::create_database),
            ("drop database", Self::drop_database),
        ]);
        if let Some(read) = read {
            return read(self);
        }
        self.refuse("", UNSUPPORTED_COMMANDS)?;
        self.ddl().map(|ddl| Statement::Ddl(Box::new(ddl)))
    }

    fn inline_code(&mut self) -> Result<Statement> {
        let language = |reader: &mut Self| reader.take("language").then(|| reader.option_value()).transpose();
        let (before, body) = (language(self)?, self.string()?);
        match before.map_or_else(|| language(self), |name| Ok(Some(name)))?.as_deref() {
            None | Some("plpgsql") => Ok(Statement::Do(body)),
            Some(name @ ("sql" | "c" | "internal")) => {
                bail!(FEATURE_NOT_SUPPORTED, "language \"{name}\" does not support inline code execution")
            }
            Some(name) => bail!(UNDEFINED_OBJECT, "language \"{name}\" does not exist"),
        }
    }

    fn procedure_call(&mut self) -> Result<Statement> {
        match self.primary()? {
            super::ast::Expr::Call(call) => Ok(Statement::Call(call)),
            _ => Err(self.unexpected()),
        }
    }

    fn unlisten(&mut self) -> Result<Statement> {
        (!self.take_token(Token::Mul)).then(|| self.identifier()).transpose().map(Statement::Unlisten)
    }

    fn notify(&mut self) -> Result<Statement> {
        let channel = self.identifier()?;
        let payload = if self.take_token(Token::Comma) { self.string()? } else { String::new() };
        Ok(Statement::Notify { channel, payload })
    }

    fn explain(&mut self) -> Result<Statement> {
        let (mut analyze, mut buffers, mut is_json) = (self.take("analyze"), false, false);
        let (mut timing, mut summary) = (None, None);
        self.refuse("EXPLAIN", &["verbose"])?;
        if matches!(self.peek(1), Token::Word(_)) && !self.sees_query(1) {
            for (name, values) in self.optional_list(Self::option)? {
                let value = values.concat().to_lowercase();
                let is_on = !matches!(value.as_str(), "off" | "false" | "0");
                match name.as_str() {
                    "format" if matches!(value.as_str(), "text" | "json") => is_json = value == "json",
                    "format" => return Err(Error::unsupported(format!("EXPLAIN format \"{value}\""))),
                    _ if is_on && !matches!(value.as_str(), "" | "on" | "true" | "1") => {
                        bail!(SYNTAX_ERROR, "{name} requires a Boolean value")
                    }
                    "analyze" => analyze = is_on,
                    "buffers" => buffers = is_on,
                    "timing" => timing = Some(is_on),
                    "summary" => summary = Some(is_on),
                    // A plan's only costs are its estimated rows.
                    "costs" => {}
                    "settings" | "verbose" | "wal" if !is_on => {}
                    _ => return Err(Error::unsupported(format!("EXPLAIN option \"{name}\""))),
                }
            }
        }
        if timing == Some(true) && !analyze {
            bail!(INVALID_PARAMETER_VALUE, "EXPLAIN option TIMING requires ANALYZE");
        }
        self.refuse("EXPLAIN of", &["create", "declare", "execute", "refresh"])?;
        let (timing, summary) = (timing.unwrap_or(analyze), summary.unwrap_or(analyze));
        let options = ExplainOptions { analyze, buffers, timing, summary, is_json };
        Ok(Statement::Explain { options, statement: self.data_statement()? })
    }

    /// `name [value | (value, …) | *]`
    fn option(&mut self) -> Result<(String, Vec<String>)> {
        let name = self.word()?;
        let values = match self.peek(0) {
            Token::Comma | Token::RParen => Vec::new(),
            Token::LParen => self.identifier_list()?,
            _ => self.column_choice()?,
        };
        Ok((name, values))
    }

    fn column_choice(&mut self) -> Result<Vec<String>> {
        Ok(vec![if self.take_token(Token::Mul) { "*".into() } else { self.option_value()? }])
    }

    fn transaction_command(&mut self) -> Result<Option<TransactionCommand>> {
        self.refuse("", &["prepare transaction", "commit prepared", "rollback prepared"])?;
        let noise = |reader: &mut Self| reader.choose([("work", ()), ("transaction", ())]);
        Ok(Some(if let Some(tag) = self.choose([("begin", "BEGIN"), ("start transaction", "START TRANSACTION")]) {
            noise(self);
            TransactionCommand::Begin { tag, modes: self.transaction_modes()? }
        } else if let Some(commit) =
            self.choose([("commit", true), ("end", true), ("rollback", false), ("abort", false)])
        {
            noise(self);
            if self.choose([("and chain", true), ("and no chain", false)]) == Some(true) {
                TransactionCommand::Chain { commits: commit }
            } else if commit {
                TransactionCommand::Commit
            } else if self.take("to") {
                self.take("savepoint");
                TransactionCommand::RollbackTo(self.identifier()?)
            } else {
                TransactionCommand::Rollback
            }
        } else if self.take("savepoint") {
            TransactionCommand::Savepoint(self.identifier()?)
        } else if self.take("release savepoint") || self.take("release") {
            TransactionCommand::Release(self.identifier()?)
        } else if self.take("set transaction snapshot") {
            TransactionCommand::SetSnapshot(self.string()?)
        } else if self.take("set transaction") {
            TransactionCommand::SetModes(self.transaction_modes()?)
        } else if self.take("set session characteristics as transaction") {
            TransactionCommand::SetDefaultModes(self.transaction_modes()?)
        } else {
            return Ok(None);
        }))
    }

    fn transaction_modes(&mut self) -> Result<Vec<TransactionMode>> {
        let mut modes = Vec::new();
        while !self.at_end() {
            let mode = self.choose([
                ("isolation level serializable", ("transaction_isolation", "serializable")),
                ("isolation level repeatable read", ("transaction_isolation", "repeatable read")),
                ("isolation level read committed", ("transaction_isolation", "read committed")),
                ("isolation level read uncommitted", ("transaction_isolation", "read uncommitted")),
                ("read only", ("transaction_read_only", "on")),
                ("read write", ("transaction_read_only", "off")),
                ("deferrable", ("transaction_deferrable", "on")),
                ("not deferrable", ("transaction_deferrable", "off")),
            ]);
            modes.push(mode.ok_or_else(|| self.unexpected())?);
            self.take_token(Token::Comma);
        }
        Ok(modes)
    }

    pub(super) fn setting_name(&mut self) -> Result<String> {
        let spelled_out = self.choose([
            ("time zone", "timezone"),
            ("transaction isolation level", "transaction_isolation"),
            ("session authorization", "session_authorization"),
            ("all", "all"),
        ]);
        spelled_out.map_or_else(|| Ok(self.dotted()?.join(".").to_lowercase()), |name| Ok(name.to_owned()))
    }

    fn set(&mut self) -> Result<Statement> {
        let local = self.take("local");
        _ = !self.sees("session authorization") && self.take("session");
        self.assignment().map(|(name, value)| Statement::Set { name, value, local })
    }

    /// A setting's name and value. No value means the default.
    pub(super) fn assignment(&mut self) -> Result<(String, Option<String>)> {
        let is_bare_role = self.sees("role") && !self.sees("role to") && *self.peek(1) != Token::Eq;
        let spelled_out = self.choose([
            ("time zone", "timezone"),
            ("names", "client_encoding"),
            ("schema", "search_path"),
            ("session authorization", "session_authorization"),
        ]);
        let name = spelled_out.map_or_else(|| self.setting_name(), |name| Ok(name.to_owned()))?;
        if spelled_out.is_none() && !is_bare_role && !self.take("to") {
            self.expect_token(Token::Eq)?;
        }
        if self.take("default") || name == "timezone" && self.take("local") {
            return Ok((name, None));
        }
        let item = |value: &String| if name == "search_path" { quote_ident(value) } else { value.clone() };
        let value = self.list(Self::option_value)?.iter().map(item).collect::<Vec<_>>().join(", ");
        Ok((name, Some(value)))
    }

    fn set_constraints(&mut self) -> Result<Statement> {
        let names = if self.take("all") { Vec::new() } else { self.list(Self::name)? };
        let are_deferred = self.choose([("deferred", true), ("immediate", false)]).ok_or_else(|| self.unexpected())?;
        Ok(Statement::SetConstraints { names, are_deferred })
    }

    fn reindex(&mut self) -> Result<Statement> {
        if let Some((name, _)) = self.optional_list(Self::option)?.iter().find(|(name, _)| name != "concurrently") {
            return Err(Error::unsupported(format_args!("REINDEX option \"{name}\"")));
        }
        self.refuse("REINDEX", &["system"])?;
        let kind = self
            .choose([("index", "index"), ("table", "table"), ("schema", "schema"), ("database", "database")])
            .ok_or_else(|| self.unexpected())?;
        self.take("concurrently");
        Ok(Statement::Ddl(Box::new(super::Ddl::Reindex { kind, name: self.name()? })))
    }

    fn prepare(&mut self) -> Result<Statement> {
        let (name, parameters) = (self.identifier()?, self.optional_list(Self::type_name)?);
        self.expect("as")?;
        Ok(Statement::Prepare { name, parameters, statement: self.data_statement()? })
    }

    fn deallocate(&mut self) -> Result<Statement> {
        self.take("prepare");
        Ok(Statement::Deallocate((!self.take("all")).then(|| self.identifier()).transpose()?))
    }

    fn lock(&mut self) -> Result<Statement> {
        self.take("table");
        let tables = self.list(Self::table_name)?;
        let mut mode = Some(LockMode::Exclusive);
        if self.take("in access share mode") {
            mode = None;
        } else if self.take("in") {
            // Each of PostgreSQL's modes gets the weaker of ours that still keeps out the writers it would.
            let modes = [
                ("row share", LockMode::Shared),
                ("row exclusive", LockMode::Shared),
                ("share update exclusive", LockMode::Shared),
                ("share row exclusive", LockMode::Exclusive),
                ("share", LockMode::Exclusive),
                ("exclusive", LockMode::Exclusive),
                ("access exclusive", LockMode::Exclusive),
            ];
            mode = Some(self.choose(modes).ok_or_else(|| self.unexpected())?);
            self.expect("mode")?;
        }
        Ok(Statement::Lock { tables, mode, wait: if self.take("nowait") { LockWait::NoWait } else { LockWait::Block } })
    }

    fn maintain(&mut self, tag: &'static str) -> Result<Statement> {
        let mut options: Vec<String> = self.optional_list(Self::option)?.into_iter().map(|(name, _)| name).collect();
        while let Some(word) = ["full", "freeze", "verbose", "analyze"].into_iter().find(|word| self.take(word)) {
            options.push(word.to_owned());
        }
        // No dead or unfrozen rows exist, so what FULL and FREEZE ask for always holds.
        if let Some(option) = options.iter().find(|name| !matches!(name.as_str(), "full" | "freeze" | "analyze")) {
            return Err(Error::unsupported(format!("{tag} option \"{option}\"")));
        }
        let table =
            |reader: &mut Self| reader.name().and_then(|name| reader.optional_list(Self::identifier).map(|_| name));
        Ok(Statement::Maintain { tag, tables: if self.at_end() { Vec::new() } else { self.list(table)? } })
    }

    fn create_database(&mut self) -> Result<Statement> {
        let name = self.identifier()?;
        self.take("with");
        let mut options = Vec::new();
        while !self.at_end() {
            let option = if self.take("connection limit") { "connection_limit".into() } else { self.word()? };
            self.take_token(Token::Eq);
            options.push((option, self.option_value()?));
        }
        Ok(Statement::CreateDatabase { name, options })
    }

    fn drop_database(&mut self) -> Result<Statement> {
        let (if_exists, name) = (self.take("if exists"), self.identifier()?);
        self.take("with");
        let force = !self.optional_list(|reader| reader.expect("force"))?.is_empty();
        Ok(Statement::DropDatabase { name, if_exists, force })
    }

    fn copy(&mut self) -> Result<Statement> {
        let direction = if self.sees_parenthesis() {
            let query = self.parenthesized(Self::data_statement)?;
            self.expect("to")?;
            CopyDirection::OutOfQuery(query)
        } else {
            let (table, columns) = (self.name()?, self.optional_list(Self::identifier)?);
            if self.take("from") {
                CopyDirection::In { table, columns }
            } else {
                self.expect("to")?;
                CopyDirection::OutOfTable { table, columns }
            }
        };
        if self.choose([("stdin", ()), ("stdout", ())]).is_none() {
            return Err(Error::unsupported("COPY with a file or program on the server")
                .with_hint("psql's \\copy reads and writes files on the client."));
        }
        self.take("with");
        let options =
            if self.sees_parenthesis() { self.optional_list(Self::option)? } else { self.old_copy_options()? };
        self.refuse("COPY with", &["where"])?;
        Ok(Statement::Copy(Copy { direction, options }))
    }

    /// The form without parentheses: `CSV HEADER DELIMITER AS ';'`.
    fn old_copy_options(&mut self) -> Result<Vec<(String, Vec<String>)>> {
        let mut options = Vec::new();
        while !self.at_end() && !self.sees("where") {
            let forced =
                [("force quote", "force_quote"), ("force not null", "force_not_null"), ("force null", "force_null")];
            options.push(if let Some(name) = self.choose(forced) {
                (name.to_owned(), self.list(Self::column_choice)?.concat())
            } else if self.sees("csv") || self.sees("binary") {
                ("format".to_owned(), vec![self.word()?])
            } else if self.sees("header") || self.sees("freeze") {
                (self.word()?, Vec::new())
            } else {
                let name = self.word()?;
                self.take("as");
                (name, vec![self.option_value()?])
            });
        }
        Ok(options)
    }
}
