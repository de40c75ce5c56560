//! Rules.

use minuet_catalog::{Name, TriggerEvent, ViewOptions};
use minuet_types::{Result, bail};
use sqlparser::tokenizer::Token;

use super::{Ddl, New};
use crate::syntax::reader::Reader;

#[derive(Clone, Debug)]
pub struct RuleSpec {
    pub name: String,
    pub or_replace: bool,
    pub relation: Name,
    pub event: TriggerEvent,
    pub condition: Option<String>,
    pub is_instead: bool,
    pub actions: Vec<String>,
}

impl Reader<'_, '_> {
    pub(super) fn create_rule(&mut self, or_replace: bool) -> Result<Ddl> {
        use TriggerEvent::*;
        let name = self.identifier()?;
        self.expect("as on")?;
        let event = self.choose([
            ("select", None),
            ("insert", Some(Insert)),
            ("update", Some(Update)),
            ("delete", Some(Delete)),
        ]);
        let event = event.ok_or_else(|| self.unexpected())?;
        let relation = self.expect("to").and_then(|()| self.name())?;
        let condition = self.take("where").then(|| self.bare_expression()).transpose()?;
        self.expect("do")?;
        let (is_instead, actions) =
            (self.choose([("instead", true), ("also", false)]).unwrap_or(false), self.rule_actions()?);
        match (event, &actions[..]) {
            (Some(event), _) => Ok(Ddl::CreateRule(Box::new(RuleSpec {
                name,
                or_replace,
                relation,
                event,
                condition,
                is_instead,
                actions,
            }))),
            // Dumps give a view its query this way when it is part of a cycle.
            (None, [query]) if is_instead && condition.is_none() && name == "_RETURN" => Ok(Ddl::CreateView {
                new: New::named(relation),
                or_replace: true,
                columns: Vec::new(),
                query: query.clone(),
                options: ViewOptions::default(),
            }),
            _ => bail!(FEATURE_NOT_SUPPORTED, "a rule on SELECT must be a view's \"_RETURN\", with one INSTEAD action"),
        }
    }

    fn rule_actions(&mut self) -> Result<Vec<String>> {
        let action = |reader: &mut Self| {
            let is_allowed = reader.sees("notify") || reader.sees_data_statement() && !reader.sees("merge");
            if is_allowed { reader.text_of(|reader| reader.nested(Self::statement)) } else { Err(reader.unexpected()) }
        };
        if self.take("nothing") {
            return Ok(Vec::new());
        } else if !self.take_token(Token::LParen) {
            return Ok(vec![action(self)?]);
        }
        let mut actions = Vec::new();
        while !self.take_token(Token::RParen) {
            if !self.take_token(Token::SemiColon) {
                actions.push(action(self)?);
            }
        }
        Ok(actions)
    }
}
