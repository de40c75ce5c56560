//! Indexes and constraints.

use minuet_catalog::{Deferral, IndexMethod, Name, OperatorClass, Parameters, ReferentialAction};
use minuet_types::{Error, Result, bail};
use sqlparser::tokenizer::Token;

use super::{Constraint, ConstraintKind, Ddl, ForeignKeySpec, IndexSpec, KeySpec, KeyText};
use crate::syntax::reader::Reader;
use crate::syntax::{ast, check_collation, relation_name};

impl Reader<'_, '_> {
    pub(super) fn create_index(&mut self, unique: bool) -> Result<Ddl> {
        let (concurrently, if_not_exists) = (self.take("concurrently"), self.take("if not exists"));
        let name = (!self.sees("on")).then(|| self.identifier()).transpose()?;
        self.expect("on")?;
        let table = self.table_and_only()?;
        let mut spec = self.method_and_keys(Self::index_key)?;
        spec.included = self.included()?;
        spec.nulls_clash = self.nulls_clash();
        spec.parameters = self.storage_parameters(spec.method.name())?;
        spec.predicate = self.take("where").then(|| self.bare_expression()).transpose()?;
        Ok(Ddl::CreateIndex { name, if_not_exists, concurrently, table, unique, spec })
    }

    fn method_and_keys(&mut self, key: fn(&mut Self) -> Result<KeySpec>) -> Result<IndexSpec> {
        let name = if self.take("using") { self.word()? } else { "btree".to_owned() };
        let Some(method) = IndexMethod::named(if name == "rtree" { "gist" } else { &name }) else {
            bail!(UNDEFINED_OBJECT, "access method \"{name}\" does not exist")
        };
        Ok(IndexSpec { method, keys: self.parenthesized(|reader| reader.list(key))?, ..IndexSpec::default() })
    }

    fn index_key(&mut self) -> Result<KeySpec> {
        let (key, descending) = (self.unordered_key()?, self.is_descending());
        Ok(KeySpec { descending, nulls_first: self.has_nulls_first(descending), ..key })
    }

    fn exclusion(&mut self) -> Result<ConstraintKind> {
        let mut spec = self.method_and_keys(|reader| {
            let key = reader.index_key()?;
            Ok(KeySpec { operator: Some(reader.expect("with").and_then(|()| reader.operator())?), ..key })
        })?;
        (spec.included, spec.parameters) = (self.included()?, self.storage_parameters(spec.method.name())?);
        spec.predicate = self.take("where").then(|| self.condition_text()).transpose()?;
        Ok(ConstraintKind::Exclusion(spec, Deferral::Never))
    }

    /// A part of a partition key. Its values are compared as its type does, and text by code point.
    pub(super) fn key_text(&mut self) -> Result<KeyText> {
        let key = self.unordered_key()?;
        key.collation.iter().try_for_each(|name| check_collation(std::slice::from_ref(&name.name)))?;
        match key.class {
            Some((class, _)) if OperatorClass::named(IndexMethod::Btree, &class.name).is_none() => {
                bail!(UNDEFINED_OBJECT, "operator class \"{class}\" does not exist")
            }
            _ => Ok(key.source),
        }
    }

    fn unordered_key(&mut self) -> Result<KeySpec> {
        let mut collation = None;
        let is_call = *self.peek(1) == Token::LParen || *self.peek(1) == Token::Period;
        let source = if self.sees_parenthesis() || is_call {
            let (key, tokens) = self.with_tokens(Self::primary)?;
            let text = self.text_at(tokens);
            let key = match key {
                ast::Expr::Collate(key, name) if matches!(*key, ast::Expr::Column(_)) => {
                    collation = Some(relation_name(name.parts, &self.context.database)?);
                    *key
                }
                key => key,
            };
            match key {
                ast::Expr::Column(path) if path.parts.len() == 1 => KeyText::Column(path.last().to_owned()),
                ast::Expr::Call(call) => KeyText::Expression(text, call.name.last().to_owned()),
                _ => KeyText::Expression(text, "expr".to_owned()),
            }
        } else {
            KeyText::Column(self.identifier()?)
        };
        Ok(KeySpec { collation: self.collation()?.or(collation), class: self.operator_class()?, ..KeySpec::of(source) })
    }

    /// Reads one, if it comes next.
    pub(in crate::syntax) fn operator_class(&mut self) -> Result<Option<(Name, Parameters)>> {
        if !self.sees_identifier() || self.sees("nulls") {
            return Ok(None);
        }
        let name = self.name()?;
        Ok(Some((name, if self.sees_parenthesis() { self.parameters_of("class")? } else { Vec::new() })))
    }

    fn included(&mut self) -> Result<Vec<String>> {
        if self.take("include") { self.identifier_list() } else { Ok(Vec::new()) }
    }

    fn nulls_clash(&mut self) -> bool {
        self.choose([("nulls not distinct", true), ("nulls distinct", false)]).unwrap_or(false)
    }

    /// An expression's text without parentheses around the whole, so that dumping and restoring adds none.
    pub(super) fn bare_expression(&mut self) -> Result<String> {
        Ok(match self.with_tokens(Self::expr)? {
            // The parentheses are part of these.
            (ast::Expr::Subquery(_) | ast::Expr::Row { .. }, tokens) => self.text_at(tokens),
            (_, tokens) => self.text_at(self.within_parentheses(tokens)),
        })
    }

    pub(super) fn condition_text(&mut self) -> Result<String> {
        self.parenthesized(Self::bare_expression)
    }

    /// A constraint of the table, or of `column`.
    pub(super) fn constraint(&mut self, column: Option<&str>) -> Result<Option<Constraint>> {
        let name = self.take("constraint").then(|| self.identifier()).transpose()?;
        let columns =
            |reader: &mut Self| column.map_or_else(|| reader.identifier_list(), |name| Ok(vec![name.to_owned()]));
        let mut kind = if let Some(is_primary) = self.choose([("primary key", true), ("unique", false)]) {
            if !self.sees("using index tablespace") && self.take("using index") {
                ConstraintKind::KeyUsingIndex { is_primary, index: self.identifier()? }
            } else {
                let nulls_clash = !is_primary && self.nulls_clash();
                let key = |name| KeySpec::of(KeyText::Column(name));
                let keys = columns(self)?.into_iter().map(key).collect();
                let (included, parameters) = (self.included()?, self.storage_parameters("btree")?);
                let spec = IndexSpec { keys, included, nulls_clash, parameters, ..IndexSpec::default() };
                ConstraintKind::Key { is_primary, spec, deferral: Deferral::Never }
            }
        } else if self.take("check") {
            ConstraintKind::Check { condition: self.condition_text()?, is_private: self.take("no inherit") }
        } else if column.is_some() && self.sees("references") || column.is_none() && self.take("foreign key") {
            let columns = columns(self)?;
            ConstraintKind::ForeignKey(self.references(columns)?)
        } else if column.is_none() && self.sees_exclusion() {
            self.expect("exclude").and_then(|()| self.exclusion())?
        } else if column.is_none() && name.is_some() {
            return Err(self.unexpected());
        } else {
            return Ok(None);
        };
        let (deferral, is_unproven) = (self.deferral()?, self.take("not valid"));
        match &mut kind {
            ConstraintKind::ForeignKey(spec) => spec.deferral = deferral,
            ConstraintKind::Check { .. } if deferral != Deferral::Never => {
                bail!(FEATURE_NOT_SUPPORTED, "CHECK constraints cannot be marked DEFERRABLE")
            }
            ConstraintKind::Check { is_private, .. } => *is_private |= self.take("no inherit"),
            _ if is_unproven => bail!(FEATURE_NOT_SUPPORTED, "keys cannot be marked NOT VALID"),
            ConstraintKind::Key { deferral: own, .. } | ConstraintKind::Exclusion(_, own) => *own = deferral,
            _ if deferral != Deferral::Never => return Err(Error::unsupported("a deferrable key USING INDEX")),
            ConstraintKind::KeyUsingIndex { .. } => {}
        }
        Ok(Some(Constraint { name, kind, is_unproven }))
    }

    /// EXCLUDE can also be a column's name.
    fn sees_exclusion(&self) -> bool {
        self.sees("exclude using") || self.sees("exclude") && *self.peek(1) == Token::LParen
    }

    pub(super) fn deferral(&mut self) -> Result<Deferral> {
        let (mut is_deferrable, mut is_deferred) = (None, None);
        for _ in 0..2 {
            is_deferrable = is_deferrable.or_else(|| self.choose([("deferrable", true), ("not deferrable", false)]));
            is_deferred =
                is_deferred.or_else(|| self.choose([("initially deferred", true), ("initially immediate", false)]));
        }
        Ok(match (is_deferrable, is_deferred) {
            (Some(false), Some(true)) => {
                bail!(SYNTAX_ERROR, "constraint declared INITIALLY DEFERRED must be DEFERRABLE")
            }
            (_, Some(true)) => Deferral::Initially,
            (Some(true), _) => Deferral::OnRequest,
            _ => Deferral::Never,
        })
    }

    fn references(&mut self, columns: Vec<String>) -> Result<ForeignKeySpec> {
        self.expect("references")?;
        let (parent, parent_columns) = (self.name()?, self.optional_list(Self::identifier)?);
        let (is_match_full, mut set_on_delete) =
            (self.choose([("match full", true), ("match simple", false)]).unwrap_or(false), Vec::new());
        self.refuse("", &["match partial"])?;
        let (mut on_delete, mut on_update) = (ReferentialAction::NoAction, ReferentialAction::NoAction);
        while let Some((action, is_delete)) =
            self.choose([("on delete", (&mut on_delete, true)), ("on update", (&mut on_update, false))])
        {
            let chosen = self.choose([
                ("no action", ReferentialAction::NoAction),
                ("restrict", ReferentialAction::Restrict),
                ("cascade", ReferentialAction::Cascade),
                ("set null", ReferentialAction::SetNull),
                ("set default", ReferentialAction::SetDefault),
            ]);
            *action = chosen.ok_or_else(|| self.unexpected())?;
            if self.sees_parenthesis() && matches!(action, ReferentialAction::SetNull | ReferentialAction::SetDefault) {
                if !is_delete {
                    bail!(
                        FEATURE_NOT_SUPPORTED,
                        "a column list with SET NULL or SET DEFAULT is only supported for ON DELETE actions"
                    );
                }
                set_on_delete = self.identifier_list()?;
            }
        }
        Ok(ForeignKeySpec {
            columns,
            parent,
            parent_columns,
            on_delete,
            on_update,
            deferral: Deferral::Never,
            is_match_full,
            set_on_delete,
        })
    }
}
