//! Enums and domains.

use minuet_types::{Error, Result};

use super::{Ddl, TypeChange};
use crate::syntax::reader::Reader;

impl Reader<'_, '_> {
    pub(super) fn create_type(&mut self) -> Result<Ddl> {
        let name = self.name()?;
        if !self.take("as enum") {
            return Err(Error::unsupported("CREATE TYPE, other than AS ENUM,"));
        }
        Ok(Ddl::CreateEnum { name, labels: self.parenthesized(|reader| reader.list_or_none(Self::string))? })
    }

    pub(super) fn enum_change(&mut self) -> Result<TypeChange> {
        self.refuse(
            "ALTER TYPE with",
            &["add attribute", "alter attribute", "drop attribute", "rename attribute", "set"],
        )?;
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
