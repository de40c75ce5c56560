//! Enums, ranges, domains and composite types.

use minuet_catalog::Name;
use minuet_types::{Error, Result, bail};
use sqlparser::tokenizer::Token;

use super::{ColumnChange, ColumnSpec, Ddl, TableChange, TypeChange};
use crate::syntax::TypeName;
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
        if self.take("as range") {
            return self.range(name);
        } else if self.take("as internal") {
            return Ok(Ddl::CreateInternalType(name));
        } else if !self.take("as enum") {
            return Err(Error::unsupported("CREATE TYPE, other than of an enum, a range or a composite type,"));
        }
        Ok(Ddl::CreateEnum { name, labels: self.parenthesized(|reader| reader.list_or_none(Self::string))? })
    }

    fn range(&mut self, name: Name) -> Result<Ddl> {
        let (mut subtype, mut collation, mut multirange) = (None, None, None);
        let mut attribute = |reader: &mut Self| {
            let attribute = reader.word()?;
            reader.expect_token(Token::Eq)?;
            match attribute.as_str() {
                "subtype" => subtype = Some(reader.type_name()?),
                "collation" => collation = Some(reader.routine_name()?),
                "multirange_type_name" => multirange = Some(reader.name()?),
                // It only helps PostgreSQL to shape its indexes.
                "subtype_diff" => drop(reader.routine_name()?),
                "canonical" | "subtype_opclass" => {
                    return Err(Error::unsupported(format_args!("a range type with {attribute}")));
                }
                _ => bail!(SYNTAX_ERROR, "type attribute \"{attribute}\" not recognized"),
            }
            Ok(())
        };
        self.parenthesized(|reader| reader.list(&mut attribute))?;
        let Some(subtype) = subtype else { bail!(SYNTAX_ERROR, "type attribute \"subtype\" is required") };
        let subtype = collation.into_iter().fold(subtype, |ty, name| TypeName::Collated(Box::new(ty), name));
        Ok(Ddl::CreateRange { name, subtype, multirange })
    }

    fn attribute(&mut self) -> Result<ColumnSpec> {
        let (name, ty) = (self.identifier()?, self.type_name()?);
        Ok(ColumnSpec { name, ty: self.collated(ty)?, not_null: false, default: None, tuning: Default::default() })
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
            let ty = self.type_name().and_then(|ty| self.collated(ty))?;
            TableChange::Column(name, ColumnChange::SetType { ty, using: None })
        };
        let cascades = self.cascade() || matches!(change, TableChange::DropColumn { cascade: true, .. });
        Ok(if cascades { TableChange::Cascading(Box::new(change)) } else { change })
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
        let (mut base, mut changes) = (self.type_name()?, Vec::new());
        while {
            base = self.collated(base)?;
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
            Ok(TypeChange::AddCheck { name, condition: self.condition_text()?, is_unproven: self.take("not valid") })
        }
    }

    pub(super) fn domain_change(&mut self) -> Result<TypeChange> {
        if self.take("validate constraint") {
            self.identifier().map(TypeChange::ValidateCheck)
        } else if self.take("rename constraint") {
            let name = self.identifier()?;
            Ok(TypeChange::RenameCheck { name, to: self.expect("to").and_then(|()| self.identifier())? })
        } else if let Some(not_null) = self.choose([("set not null", true), ("drop not null", false)]) {
            Ok(TypeChange::SetNotNull(not_null))
        } else if let Some(is_set) = self.choose([("set default", true), ("drop default", false)]) {
            Ok(TypeChange::SetDefault(is_set.then(|| self.default_expression()).transpose()?))
        } else if self.take("drop constraint") {
            let change = TypeChange::DropCheck { if_exists: self.take("if exists"), name: self.identifier()? };
            self.cascade();
            Ok(change)
        } else {
            self.expect("add")?;
            self.domain_constraint()
        }
    }
}
