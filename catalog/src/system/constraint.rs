//! Keys, foreign keys and checks under one heading, as `pg_constraint` sees them.

use std::sync::Arc;

use minuet_types::{Result, interrupt};

use super::Context;
use super::datatype::user_types;
use super::origin::Origin;
use crate::{Check, Deferral, ForeignKey, Index, Object, Oid, Table, UserType};

#[derive(Clone)]
pub(super) enum Rule {
    /// It is listed under its index's oid.
    Key(Arc<Index>),
    Foreign {
        key: ForeignKey,
        parent: Arc<Table>,
    },
    Check(Check),
}

#[derive(Clone)]
pub(super) struct Constraint<'a> {
    pub origin: Origin<'a>,
    pub table: Arc<Table>,
    pub rule: Rule,
}

impl Rule {
    fn oid(&self) -> Oid {
        match self {
            Rule::Key(index) => index.oid,
            Rule::Foreign { key, .. } => key.oid,
            Rule::Check(check) => check.oid,
        }
    }
}

impl<'a> Constraint<'a> {
    pub fn all(context: &'a Context<'a>) -> Result<Vec<Constraint<'a>>> {
        let mut all = Vec::new();
        for origin in Origin::all(context)? {
            interrupt::poll()?;
            for table in origin.tables() {
                all.extend(Constraint::of_table(&origin, table)?);
            }
        }
        Ok(all)
    }

    pub fn with_oid(context: &'a Context<'a>, oid: u32) -> Result<Option<Constraint<'a>>> {
        let Some((origin, oid)) = Origin::of_listed(context, oid)? else { return Ok(None) };
        let Some(Object::Table(table)) = origin.catalog.owner_of(oid) else { return Ok(None) };
        Ok(Constraint::of_table(&origin, table)?.into_iter().find(|constraint| constraint.rule.oid() == oid))
    }

    pub fn of_table(origin: &Origin<'a>, table: &Arc<Table>) -> Result<Vec<Constraint<'a>>> {
        let keys = table.indexes.iter().filter(|index| index.is_constraint()).cloned().map(Rule::Key);
        let mut rules: Vec<_> = keys.chain(table.checks.iter().cloned().map(Rule::Check)).collect();
        for key in &table.foreign_keys {
            rules.push(Rule::Foreign { key: key.clone(), parent: origin.catalog.table(key.parent)?.clone() });
        }
        Ok(rules.into_iter().map(|rule| Constraint { origin: origin.clone(), table: table.clone(), rule }).collect())
    }

    pub fn oid(&self) -> Result<u32> {
        self.origin.listed(self.rule.oid())
    }

    pub fn name(&self) -> &str {
        match &self.rule {
            Rule::Key(index) => &index.name,
            Rule::Foreign { key, .. } => &key.name,
            Rule::Check(check) => &check.name,
        }
    }

    pub fn schema_name(&self) -> String {
        self.origin.schema_name(self.table.schema)
    }

    /// `contype`, and the keyword that declares it.
    pub fn kind(&self) -> (&'static str, &'static str) {
        match &self.rule {
            Rule::Key(index) if index.is_primary() => ("p", "PRIMARY KEY"),
            Rule::Key(index) if index.is_exclusion() => ("x", "EXCLUDE"),
            Rule::Key(_) => ("u", "UNIQUE"),
            Rule::Foreign { .. } => ("f", "FOREIGN KEY"),
            Rule::Check(_) => ("c", "CHECK"),
        }
    }

    pub fn columns(&self) -> Vec<usize> {
        match &self.rule {
            Rule::Key(index) => index.columns().collect(),
            Rule::Foreign { key, .. } => key.columns.clone(),
            Rule::Check(check) => check.columns.clone(),
        }
    }

    pub fn deferral(&self) -> Deferral {
        match &self.rule {
            Rule::Key(index) => index.deferral(),
            Rule::Foreign { key, .. } => key.deferral,
            Rule::Check(_) => Deferral::Never,
        }
    }

    /// The key of the partitioned table that it is a part of.
    pub fn parent(&self) -> Option<Oid> {
        let whole = *self.table.inheritance.links.get(&self.rule.oid())?;
        Some(whole).filter(|_| !matches!(self.origin.catalog.relation(whole), Some(crate::Relation::Index(_, index)) if !index.is_constraint()))
    }

    pub fn inheritance_count(&self) -> usize {
        if let Rule::Check(check) = &self.rule {
            self.origin.catalog.check_inheritance(&self.table, &check.name)
        } else {
            usize::from(self.parent().is_some())
        }
    }

    pub fn is_local(&self) -> bool {
        self.inheritance_count() == 0 || self.table.inheritance.local.contains(&self.rule.oid())
    }

    /// Whether a child would not get it.
    pub fn is_private(&self) -> bool {
        if let Rule::Check(check) = &self.rule {
            self.table.inheritance.private.contains(&check.oid)
        } else {
            !self.table.is_partitioned() && self.parent().is_none()
        }
    }

    pub fn is_unproven(&self) -> bool {
        matches!(
            self.rule,
            Rule::Check(Check { is_unproven: true, .. })
                | Rule::Foreign { key: ForeignKey { is_unproven: true, .. }, .. }
        )
    }

    pub fn foreign_key(&self) -> Option<&ForeignKey> {
        if let Rule::Foreign { key, .. } = &self.rule { Some(key) } else { None }
    }

    /// The index that enforces it; a foreign key's is on the parent.
    pub fn index(&self) -> Option<&Arc<Index>> {
        match &self.rule {
            Rule::Key(index) => Some(index),
            Rule::Foreign { key, parent } => parent.unique_index_on(&key.parent_columns),
            Rule::Check(_) => None,
        }
    }
}

/// The checks of domains. Like their domains, they are listed once and under their own oids.
pub(super) fn domain_checks<'a>(context: &'a Context<'a>) -> Result<Vec<(Origin<'a>, Arc<UserType>, Check)>> {
    let mut all = Vec::new();
    for (origin, user) in user_types(context)? {
        all.extend(
            user.domain
                .iter()
                .flat_map(|domain| &domain.checks)
                .map(|check| (origin.clone(), user.clone(), check.clone())),
        );
    }
    Ok(all)
}
