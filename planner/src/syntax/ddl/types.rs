//! Enums, domains and composite types.

use minuet_types::{Error, Result};
use sqlparser::tokenizer::Token;

use super::{ColumnChange, ColumnSpec, Ddl, TableChange, TypeChange};
use crate::syntax::reader::Reader;

impl Reader<'_, '_> {
    pub(super) fn create_type(&mut self) -> Result<Ddl> {
        let name = self.name()?;
        if *self.peek(1) == Token::LParen && self.take("as") {
            return Ok(Ddl::CreateComposite {
                name,
                fields: self.parenthesized(|reader| reader.list_or_none(Self::attribute))?,
            });
        }
        if !self.take("as enum") {
            return Err(Error::unsupported("CREATE TYPE, other than of an enum or a composite type,"));
        }
        Ok(Ddl::CreateEnum { name, labels: self.parenthesized(|reader| reader.list_or_none(Self::string))? })
    }

    fn attribute(&mut self) -> Result<ColumnSpec> {
        let field = ColumnSpec { name: self.identifier()?, ty: self.type_name()?, not_null: false, default: None };
        self.collation().map(|()| field)
    }

    /// A composite type is changed as a table is.
    pub(super) fn attribute_change(&mut self) -> Result<TableChange> {
        let change = if self.take("add attribute") {
            TableChange::AddColumn { column: self.attribute()?, constraints: Vec::new(), if_not_exists: false }
        } else if self.take("drop attribute") {
            TableChange::DropColumn {
                if_exists: self.take("if exists"),
                name: self.identifier()?,
                cascade: self.cascade(),
            }
        } else if self.take("rename attribute") {
            let name = self.identifier()?;
            self.expect("to")?;
            TableChange::Column(name, ColumnChange::Rename(self.identifier()?))
        } else {
            self.expect("alter attribute")?;
            let name = self.identifier()?;
            self.take("set data");
            self.expect("type")?;
            let ty = self.type_name()?;
            self.collation()?;
            TableChange::Column(name, ColumnChange::SetType { ty, using: None })
        };
        // CASCADE is for typed tables, and there are none.
        self.cascade();
        Ok(change)
    }

    pub(super) fn enum_change(&mut self) -> Result<TypeChange> {
        self.refuse("ALTER TYPE with", &["set"])?;
        if self.take("add value") {
            let (if_not_exists, label) = (self.take("if not exists"), self.string()?);
            let side = self.choose([("before", false), ("after", true)]);
            let beside = side.map(|is_after| self.string().map(|other| (other, is_after))).transpose()?;
            return Ok(TypeChange::AddLabel { label, if_not_exists, beside });
        }
        self.expect("rename value")?;
        let label = self.string()?;
        self.expect("to")?;
        Ok(TypeChange::RenameLabel { label, to: self.string()? })
    }

    pub(super) fn create_domain(&mut self) -> Result<Ddl> {
        let name = self.name()?;
        self.take("as");
        let (base, mut changes) = (self.type_name()?, Vec::new());
        while {
            self.collation()?;
            !self.at_end()
        } {
            changes.push(self.domain_constraint()?);
        }
        Ok(Ddl::CreateDomain { name, base, changes })
    }

    fn domain_constraint(&mut self) -> Result<TypeChange> {
        let name = self.take("constraint").then(|| self.identifier()).transpose()?;
        if let Some(not_null) = self.choose([("not null", true), ("null", false)]) {
            Ok(TypeChange::SetNotNull(not_null))
        } else if self.take("default") {
            Ok(TypeChange::SetDefault(Some(self.default_expression()?)))
        } else {
            self.expect("check")?;
            Ok(TypeChange::AddCheck { name, condition: self.condition_text()? })
        }
    }

    pub(super) fn domain_change(&mut self) -> Result<TypeChange> {
        self.refuse("ALTER DOMAIN with", &["rename constraint", "validate"])?;
        if let Some(not_null) = self.choose([("set not null", true), ("drop not null", false)]) {
            Ok(TypeChange::SetNotNull(not_null))
        } else if let Some(is_set) = self.choose([("set default", true), ("drop default", false)]) {
            Ok(TypeChange::SetDefault(is_set.then(|| self.default_expression()).transpose()?))
        } else if self.take("drop constraint") {
            let change = TypeChange::DropCheck { if_exists: self.take("if exists"), name: self.identifier()? };
            self.cascade();
            Ok(change)
        } else {
            self.expect("add")?;
            let change = self.domain_constraint()?;
            self.refuse("a domain's constraint that is", &["not valid"]).map(|()| change)
        }
    }
}
