//! Columns, in CREATE TABLE and ALTER TABLE.

use minuet_catalog::{Name, OnCommit, Persistence, Tuning};
use minuet_types::{Result, Type, bail};
use sqlparser::dialect::Precedence;
use sqlparser::tokenizer::Token;

use super::{
    ColumnChange, ColumnSpec, Constraint, Ddl, DefaultSpec, New, Placement, SequenceSpec, TableChange, TableElement,
    TuningChange,
};
use crate::syntax::TypeName;
use crate::syntax::reader::Reader;

/// What LIKE can include.
const LIKE_OPTIONS: [&str; 9] =
    ["comments", "constraints", "defaults", "generated", "identity", "indexes", "compression", "statistics", "storage"];

impl Reader<'_, '_> {
    pub(super) fn create_table(&mut self, mut new: New) -> Result<Ddl> {
        let mut placement =
            Placement { of_type: self.take("of").then(|| self.name()).transpose()?, ..Placement::default() };
        if self.take("partition of") {
            placement.parents.push(self.name()?);
        }
        let is_partition = !placement.parents.is_empty();
        let lists_only_names = matches!(self.peek(2), Token::Comma | Token::RParen) && *self.peek(1) != Token::RParen;
        let has_columns = is_partition || placement.of_type.is_some();
        if !has_columns && (!self.sees_parenthesis() || lists_only_names) {
            let columns = self.optional_list(Self::identifier)?;
            self.table_options(&mut new)?;
            self.expect("as")?;
            if self.take("execute") {
                let (statement, arguments) = (self.identifier()?, self.optional_list(Self::expr)?);
                return Ok(Ddl::CreateTableAsPrepared {
                    new,
                    columns,
                    statement,
                    arguments,
                    with_data: self.wants_data(),
                });
            }
            return Ok(Ddl::CreateTableAs { new, columns, query: self.query()?, with_data: self.wants_data() });
        }
        let (mut elements, mut constraints) = (Vec::new(), Vec::new());
        let mut element = |reader: &mut Self| {
            // PostgreSQL 18 writes some constraints this way.
            let name_length = if reader.sees("constraint") { 2 } else { 0 };
            if reader.sees_at(name_length, "not null") {
                (0..name_length + 2).for_each(|_| reader.advance());
                return reader.identifier().map(|name| elements.push(TableElement::NotNull(name)));
            }
            match reader.constraint(None)? {
                Some(constraint) => constraints.push(Constraint { is_unproven: false, ..constraint }),
                None if has_columns => {
                    let column = ColumnSpec {
                        name: reader.identifier()?,
                        ty: TypeName::Known(Type::UNKNOWN),
                        not_null: false,
                        default: None,
                        tuning: Tuning::default(),
                    };
                    reader.take("with options");
                    elements.push(TableElement::Column(reader.column_options(column, &mut constraints)?));
                }
                None if reader.take("like") => elements.push(reader.like()?),
                None => elements.push(TableElement::Column(reader.column(&mut constraints)?)),
            }
            Ok(())
        };
        if self.sees_parenthesis() {
            self.parenthesized(|reader| reader.list_or_none(&mut element))?;
        }
        if is_partition {
            placement.bound = Some(self.partition_bound()?);
        } else if self.take("inherits") {
            placement.parents = self.parenthesized(|reader| reader.list(Self::name))?;
        }
        placement.key = self.partition_key()?;
        self.table_options(&mut new)?;
        Ok(Ddl::CreateTable { new, elements, constraints, placement })
    }

    fn like(&mut self) -> Result<TableElement> {
        let (table, mut including) = (self.name()?, Vec::new());
        while let Some(includes) = self.choose([("including", true), ("excluding", false)]) {
            let is_all = self.take("all");
            let one = LIKE_OPTIONS.into_iter().find(|option| !is_all && self.take(option));
            let chosen = if is_all { LIKE_OPTIONS.to_vec() } else { vec![one.ok_or_else(|| self.unexpected())?] };
            including.retain(|option| !chosen.contains(option));
            including.extend(chosen.into_iter().filter(|_| includes));
        }
        Ok(TableElement::Like { table, including })
    }

    fn table_options(&mut self, new: &mut New) -> Result<()> {
        _ = self.take("using heap") | self.take("without oids");
        new.parameters = self.storage_parameters("table")?;
        let on_commit = self.choose([
            ("on commit preserve rows", OnCommit::PreserveRows),
            ("on commit delete rows", OnCommit::DeleteRows),
            ("on commit drop", OnCommit::Drop),
        ]);
        match (on_commit, &mut new.persistence) {
            (Some(chosen), Persistence::Temporary(on_commit)) => *on_commit = chosen,
            (Some(_), _) => bail!(INVALID_TABLE_DEFINITION, "ON COMMIT can only be used on temporary tables"),
            (None, _) => {}
        }
        self.take_default_tablespace("tablespace");
        self.refuse("CREATE TABLE with", &["using", "tablespace"])
    }

    pub(in crate::syntax) fn collation(&mut self) -> Result<Option<Name>> {
        self.take("collate").then(|| self.routine_name()).transpose()
    }

    /// The type, with any collation that comes next.
    pub(super) fn collated(&mut self, ty: TypeName) -> Result<TypeName> {
        Ok(match self.collation()? {
            Some(name) => TypeName::Collated(Box::new(ty), name),
            None => ty,
        })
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
        let ty = serial.map_or_else(|| self.type_name(), |ty| Ok(TypeName::Known(ty)))?;
        let storage = self.take("storage").then(|| self.storage_letter()).transpose()?;
        let compression = self.take("compression").then(|| self.compression_letter()).transpose()?.flatten();
        let tuning = Tuning { storage, compression, ..Tuning::default() };
        self.column_options(
            ColumnSpec { name, ty, tuning, not_null: serial.is_some(), default: serial.map(|_| DefaultSpec::Serial) },
            constraints,
        )
    }

    fn column_options(&mut self, mut column: ColumnSpec, constraints: &mut Vec<Constraint>) -> Result<ColumnSpec> {
        let mut declared_null = false;
        loop {
            column.ty = self.collated(column.ty)?;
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

    /// Stops before NOT NULL, which would otherwise read as an operator.
    pub(super) fn default_expression(&mut self) -> Result<String> {
        self.text_of(|reader| reader.expr_above(Precedence::Is))
    }

    fn default(&mut self) -> Result<Option<DefaultSpec>> {
        if self.take("default") {
            return self.default_expression().map(|text| Some(DefaultSpec::Expression(text)));
        }
        let Some(always) = self.choose([("generated always as", true), ("generated by default as", false)]) else {
            return Ok(None);
        };
        if always && self.sees_parenthesis() {
            let text = self.condition_text()?;
            return self.expect("stored").map(|()| Some(DefaultSpec::Generated(text)));
        }
        Ok(Some(DefaultSpec::Identity { always, options: Box::new(self.identity()?) }))
    }

    fn identity(&mut self) -> Result<SequenceSpec> {
        self.expect("identity")?;
        if self.sees_parenthesis() { self.parenthesized(Self::sequence_options) } else { Ok(SequenceSpec::default()) }
    }

    pub(super) fn table_change(&mut self) -> Result<TableChange> {
        let true_of_all = ["set without oids", "set access method heap"];
        Ok(if let Some(change) = self.enable_trigger()? {
            change
        } else if let Some(change) = self.hierarchy_change()? {
            TableChange::Hierarchy(change)
        } else if let Some(change) = self.row_security_change() {
            TableChange::Policy(change)
        } else if self.take("add") {
            if let Some(constraint) = self.constraint(None)? {
                return Ok(TableChange::AddConstraint(constraint));
            }
            self.take("column");
            let (if_not_exists, mut constraints) = (self.take("if not exists"), Vec::new());
            TableChange::AddColumn { column: self.column(&mut constraints)?, constraints, if_not_exists }
        } else if self.take("drop constraint") {
            let if_exists = self.take("if exists");
            TableChange::DropConstraint { if_exists, name: self.identifier()?, cascade: self.cascade() }
        } else if self.take("drop column") || self.take("drop") {
            let if_exists = self.take("if exists");
            TableChange::DropColumn { if_exists, name: self.identifier()?, cascade: self.cascade() }
        } else if self.take("rename constraint") {
            let name = self.identifier()?;
            self.expect("to")?;
            TableChange::RenameConstraint { name, to: self.identifier()? }
        } else if self.take("rename column") || self.take("rename") {
            let name = self.identifier()?;
            self.expect("to")?;
            TableChange::Column(name, ColumnChange::Rename(self.identifier()?))
        } else if self.take("validate constraint") {
            TableChange::ValidateConstraint(self.identifier()?)
        } else if self.take("alter constraint") {
            TableChange::DeferConstraint(self.identifier()?, self.deferral()?)
        } else if self.take("owner to") {
            TableChange::SetOwner(self.role_spec()?)
        } else if let Some(logged) = self.choose([("set logged", true), ("set unlogged", false)]) {
            TableChange::SetPersistence(if logged { Persistence::Permanent } else { Persistence::Unlogged })
        } else if true_of_all.into_iter().any(|words| self.take(words))
            || self.take_default_tablespace("set tablespace")
        {
            TableChange::Nothing
        } else if let Some(change) = self.tuning_change()? {
            TableChange::Tune(change)
        } else {
            if let Some(has_type) = self.choose([("of", true), ("not of", false)]) {
                return has_type.then(|| self.name()).transpose().map(TableChange::SetRowType);
            }
            self.refuse("ALTER TABLE with", &["set"])?;
            self.expect("alter")?;
            self.take("column");
            let name = self.identifier()?;
            match self.column_tuning()? {
                Some(change) => TableChange::Tune(TuningChange::Column(name, change)),
                None => TableChange::Column(name, self.column_change()?),
            }
        })
    }

    fn column_change(&mut self) -> Result<ColumnChange> {
        Ok(if let Some(not_null) = self.choose([("set not null", true), ("drop not null", false)]) {
            ColumnChange::SetNotNull(not_null)
        } else if let Some(is_set) = self.choose([("set default", true), ("drop default", false)]) {
            ColumnChange::SetDefault(is_set.then(|| self.text_of(Self::expr)).transpose()?)
        } else if self.take("type") || self.take("set data type") {
            let ty = self.type_name().and_then(|ty| self.collated(ty))?;
            ColumnChange::SetType { ty, using: self.take("using").then(|| self.text_of(Self::expr)).transpose()? }
        } else if let Some(always) =
            self.choose([("add generated always as", true), ("add generated by default as", false)])
        {
            ColumnChange::AddIdentity { always, options: self.identity()? }
        } else if self.take("set merge rule") {
            let rule = self.choose(minuet_catalog::MergeRule::ALL.map(|rule| (rule.name(), rule)));
            if rule.is_none() {
                self.expect("default")?;
            }
            ColumnChange::SetMergeRule(rule)
        } else if self.take("set mask") {
            ColumnChange::SetMask(Some(self.text_of(Self::expr)?))
        } else if self.take("drop mask") {
            ColumnChange::SetMask(None)
        } else if self.take("drop identity") {
            ColumnChange::DropIdentity { if_exists: self.take("if exists") }
        } else if self.take("drop expression") {
            ColumnChange::DropExpression { if_exists: self.take("if exists") }
        } else {
            self.refuse("ALTER COLUMN with", &["options"])?;
            self.identity_change()?
        })
    }

    fn identity_change(&mut self) -> Result<ColumnChange> {
        let (mut always, mut options) = (None, SequenceSpec::default());
        loop {
            if let Some(chosen) = self.choose([("set generated always", true), ("set generated by default", false)]) {
                always = Some(chosen);
            } else if !((self.take("set") || self.sees("restart")) && self.sequence_option(&mut options)?) {
                return Err(self.unexpected());
            }
            if !self.sees("set") && !self.sees("restart") {
                return Ok(ColumnChange::SetIdentity { always, options });
            }
        }
    }
}
