//! Columns and constraints, in CREATE TABLE and ALTER TABLE.

use minuet_catalog::ReferentialAction;
use minuet_types::{Error, Result, Type, bail};
use sqlparser::dialect::{Dialect, Precedence};
use sqlparser::tokenizer::Token;

use super::dialect::Postgres;
use super::reader::Reader;
use super::source::check_collation;
use super::{ColumnSpec, Constraint, ConstraintKind, Ddl, DefaultSpec, ForeignKeySpec, TableChange};

impl Reader<'_> {
    pub(super) fn create_table(&mut self) -> Result<Ddl> {
        let (if_not_exists, name) = (self.take("if not exists"), self.name()?);
        self.refuse("CREATE TABLE", &["of", "partition of"])?;
        let lists_only_names = matches!(self.peek(2), Token::Comma | Token::RParen) && *self.peek(1) != Token::RParen;
        if !self.sees_parenthesis() || lists_only_names {
            let columns = self.optional_list(Self::identifier)?;
            self.storage_parameters()?;
            self.expect("as")?;
            let query = self.query()?;
            let with_data = self.choose([("with data", true), ("with no data", false)]).unwrap_or(true);
            return Ok(Ddl::CreateTableAs { name, if_not_exists, columns, query, with_data });
        }
        let (mut columns, mut constraints) = (Vec::new(), Vec::new());
        self.parenthesized(|reader| {
            if *reader.peek(0) == Token::RParen {
                return Ok(Vec::new());
            }
            reader.list(|reader| {
                reader.refuse("CREATE TABLE with", &["like"])?;
                match reader.constraint(None)? {
                    Some(constraint) => constraints.push(constraint),
                    None => columns.push(reader.column(&mut constraints)?),
                }
                Ok(())
            })
        })?;
        self.storage_parameters()?;
        self.refuse("CREATE TABLE with", &["inherits", "partition by", "using", "on commit", "tablespace"])?;
        Ok(Ddl::CreateTable { name, if_not_exists, columns, constraints })
    }

    /// `fillfactor` leaves room for PostgreSQL's row versions. Ours are not in the row's page, so any value is met.
    fn storage_parameters(&mut self) -> Result<()> {
        if !self.take("with") {
            return Ok(());
        }
        let parameter = |reader: &mut Self| {
            let name = reader.dotted()?.join(".");
            if name != "fillfactor" {
                return Err(Error::unsupported(format!("storage parameter \"{name}\"")));
            }
            reader.expect_token(Token::Eq)?;
            let value = reader.option_value()?;
            if !value.parse().is_ok_and(|percent: u32| (10..=100).contains(&percent)) {
                bail!(INVALID_PARAMETER_VALUE, "value {value} out of bounds for option \"fillfactor\"");
            }
            Ok(())
        };
        self.parenthesized(|reader| reader.list(parameter)).map(drop)
    }

    pub(super) fn index_options(&mut self) -> Result<()> {
        self.refuse("an index with", &["include", "nulls not distinct"])?;
        self.storage_parameters()?;
        self.refuse("an index with", &["tablespace", "using index"])
    }

    pub(super) fn collation(&mut self) -> Result<()> {
        if self.take("collate") { check_collation(&self.dotted()?) } else { Ok(()) }
    }

    fn column(&mut self, constraints: &mut Vec<Constraint>) -> Result<ColumnSpec> {
        let name = self.identifier()?;
        let serial = self.choose([
            ("smallserial", Type::INT2),
            ("serial2", Type::INT2),
            ("serial", Type::INT4),
            ("serial4", Type::INT4),
            ("bigserial", Type::INT8),
            ("serial8", Type::INT8),
        ]);
        let ty = serial.map_or_else(|| self.data_type(), Ok)?;
        let mut column =
            ColumnSpec { name, ty, not_null: serial.is_some(), default: serial.map(|_| DefaultSpec::Serial) };
        let mut declared_null = false;
        loop {
            self.collation()?;
            if let Some(constraint) = self.constraint(Some(&column.name))? {
                constraints.push(constraint);
            } else if self.take("not null") {
                column.not_null = true;
            } else if self.take("null") {
                declared_null = true;
            } else if let Some(default) = self.default()? {
                column.not_null |= matches!(default, DefaultSpec::Identity { .. });
                if column.default.replace(default).is_some() {
                    bail!(SYNTAX_ERROR, "multiple default values specified for column \"{}\"", column.name);
                }
            } else if declared_null && column.not_null {
                bail!(SYNTAX_ERROR, "conflicting NULL/NOT NULL declarations for column \"{}\"", column.name);
            } else {
                return Ok(column);
            }
        }
    }

    fn default(&mut self) -> Result<Option<DefaultSpec>> {
        if self.take("default") {
            // Stops before NOT NULL, which would otherwise read as an operator.
            let floor = Postgres.prec_value(Precedence::Is);
            let text = self.text_of(|reader| reader.delegate(|parser| parser.parse_subexpr(floor)))?;
            return Ok(Some(DefaultSpec::Expression(text)));
        }
        let Some(always) = self.choose([("generated always as", true), ("generated by default as", false)]) else {
            return Ok(None);
        };
        if !self.take("identity") {
            return Err(Error::unsupported("a generated column"));
        }
        let options = self.sees_parenthesis().then(|| self.parenthesized(Self::sequence_options)).transpose()?;
        Ok(Some(DefaultSpec::Identity { always, options: options.unwrap_or_default() }))
    }

    /// A constraint of the table, or of `column`.
    fn constraint(&mut self, column: Option<&str>) -> Result<Option<Constraint>> {
        let name = self.take("constraint").then(|| self.identifier()).transpose()?;
        let columns =
            |reader: &mut Self| column.map_or_else(|| reader.identifier_list(), |name| Ok(vec![name.to_owned()]));
        let kind = if let Some(is_primary) = self.choose([("primary key", true), ("unique", false)]) {
            self.refuse("a constraint with", &["nulls not distinct", "using index"])?;
            let columns = columns(self)?;
            self.index_options()?;
            if is_primary { ConstraintKind::PrimaryKey(columns) } else { ConstraintKind::Unique(columns) }
        } else if self.take("check") {
            ConstraintKind::Check(self.parenthesized(|reader| reader.text_of(Self::expr))?)
        } else if if column.is_some() { self.sees("references") } else { self.take("foreign key") } {
            let columns = columns(self)?;
            ConstraintKind::ForeignKey(self.references(columns)?)
        } else if column.is_none() && name.is_some() {
            self.refuse("the constraint", &["exclude"])?;
            return Err(self.unexpected());
        } else {
            return Ok(None);
        };
        self.take("not deferrable");
        self.take("initially immediate");
        self.refuse("a constraint that is", &["deferrable", "initially deferred", "not valid"])?;
        Ok(Some(Constraint { name, kind }))
    }

    fn references(&mut self, columns: Vec<String>) -> Result<ForeignKeySpec> {
        self.expect("references")?;
        let (parent, parent_columns) = (self.name()?, self.optional_list(Self::identifier)?);
        self.take("match simple");
        self.refuse("", &["match full", "match partial"])?;
        let (mut on_delete, mut on_update) = (ReferentialAction::NoAction, ReferentialAction::NoAction);
        while let Some(action) = self.choose([("on delete", &mut on_delete), ("on update", &mut on_update)]) {
            let chosen = self.choose([
                ("no action", ReferentialAction::NoAction),
                ("restrict", ReferentialAction::Restrict),
                ("cascade", ReferentialAction::Cascade),
                ("set null", ReferentialAction::SetNull),
                ("set default", ReferentialAction::SetDefault),
            ]);
            *action = chosen.ok_or_else(|| self.unexpected())?;
        }
        Ok(ForeignKeySpec { columns, parent, parent_columns, on_delete, on_update })
    }

    pub(super) fn table_change(&mut self) -> Result<TableChange> {
        if self.take("add") {
            if let Some(constraint) = self.constraint(None)? {
                return Ok(TableChange::AddConstraint(constraint));
            }
            self.take("column");
            let (if_not_exists, mut constraints) = (self.take("if not exists"), Vec::new());
            Ok(TableChange::AddColumn { column: self.column(&mut constraints)?, constraints, if_not_exists })
        } else if self.take("drop constraint") {
            Ok(TableChange::DropConstraint {
                if_exists: self.take("if exists"),
                name: self.identifier()?,
                cascade: self.cascade(),
            })
        } else if self.take("drop column") || self.take("drop") {
            Ok(TableChange::DropColumn {
                if_exists: self.take("if exists"),
                name: self.identifier()?,
                cascade: self.cascade(),
            })
        } else {
            let unsupported = [
                "rename constraint",
                "alter constraint",
                "owner to",
                "set",
                "reset",
                "enable",
                "disable",
                "validate",
                "attach",
                "detach",
                "replica",
                "inherit",
                "cluster",
                "force",
                "no",
            ];
            self.refuse("ALTER TABLE with", &unsupported)?;
            if self.take("rename column") || self.take("rename") {
                let name = self.identifier()?;
                self.expect("to")?;
                return Ok(TableChange::RenameColumn { name, to: self.identifier()? });
            }
            self.expect("alter")?;
            self.take("column");
            self.column_change()
        }
    }

    fn column_change(&mut self) -> Result<TableChange> {
        let column = self.identifier()?;
        if let Some(not_null) = self.choose([("set not null", true), ("drop not null", false)]) {
            Ok(TableChange::SetNotNull { column, not_null })
        } else if let Some(is_set) = self.choose([("set default", true), ("drop default", false)]) {
            Ok(TableChange::SetDefault { column, default: is_set.then(|| self.text_of(Self::expr)).transpose()? })
        } else if self.take("type") || self.take("set data type") {
            let ty = self.data_type()?;
            self.collation()?;
            Ok(TableChange::SetType {
                column,
                ty,
                using: self.take("using").then(|| self.text_of(Self::expr)).transpose()?,
            })
        } else {
            self.refuse(
                "ALTER COLUMN with",
                &["add generated", "drop identity", "drop expression", "restart", "set", "reset"],
            )?;
            Err(self.unexpected())
        }
    }
}
