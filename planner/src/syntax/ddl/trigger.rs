//! Triggers.

use minuet_catalog::{Deferral, Name, TriggerEnabled, TriggerEvent, TriggerTiming};
use minuet_types::{Error, Result, bail};

use super::{Ddl, ObjectChange, ObjectName, TableChange};
use crate::syntax::reader::Reader;

#[derive(Clone, Debug)]
pub struct TriggerSpec {
    pub name: String,
    pub or_replace: bool,
    pub relation: Name,
    pub timing: TriggerTiming,
    pub events: Vec<TriggerEvent>,
    pub columns: Vec<String>,
    pub deferral: Option<Deferral>,
    /// Each transition table's name, and whether it is the new one.
    pub transitions: Vec<(String, bool)>,
    pub is_for_each_row: bool,
    pub condition: Option<String>,
    pub function: Name,
    pub arguments: Vec<String>,
}

#[derive(Clone, Debug)]
pub enum TriggerChange {
    /// No name means all. With `is_all`, those that PostgreSQL has for foreign keys are meant too.
    Enable {
        name: Option<String>,
        is_all: bool,
        enabled: TriggerEnabled,
    },
    Rename {
        name: String,
        to: String,
    },
    Drop {
        name: String,
        if_exists: bool,
    },
}

impl Reader<'_, '_> {
    pub(super) fn create_trigger(&mut self, or_replace: bool, is_constraint: bool) -> Result<Ddl> {
        use {TriggerEvent::*, TriggerTiming::*};
        let name = self.identifier()?;
        let timing = self.choose([("before", Before), ("after", After), ("instead of", InsteadOf)]);
        let timing = timing.filter(|timing| !is_constraint || *timing == After).ok_or_else(|| self.unexpected())?;
        let (mut events, mut columns) = (Vec::new(), Vec::new());
        while events.is_empty() || self.take("or") {
            let event =
                self.choose([("insert", Insert), ("update", Update), ("delete", Delete), ("truncate", Truncate)]);
            match event.ok_or_else(|| self.unexpected())? {
                event if events.contains(&event) => bail!(SYNTAX_ERROR, "duplicate trigger events specified"),
                event => events.push(event),
            }
            if event == Some(Update) && self.take("of") {
                columns = self.list(Self::identifier)?;
            }
        }
        events.sort_unstable();
        self.expect("on")?;
        let relation = self.name()?;
        self.refuse("a constraint trigger with", &["from"])?;
        let deferral = is_constraint.then(|| self.deferral()).transpose()?;
        let transitions = if self.take("referencing") { self.transitions()? } else { Vec::new() };
        let levels =
            [("for each row", true), ("for row", true), ("for each statement", false), ("for statement", false)];
        let is_for_each_row = self.choose(levels).unwrap_or(false);
        if is_constraint && !is_for_each_row {
            return Err(self.unexpected());
        }
        let condition = self.take("when").then(|| self.condition_text()).transpose()?;
        self.expect(if self.sees("execute procedure") { "execute procedure" } else { "execute function" })?;
        let function = self.routine_name()?;
        let arguments = self.parenthesized(|reader| reader.list_or_none(Self::option_value))?;
        Ok(Ddl::CreateTrigger(Box::new(TriggerSpec {
            name,
            or_replace,
            relation,
            timing,
            events,
            columns,
            deferral,
            transitions,
            is_for_each_row,
            condition,
            function,
            arguments,
        })))
    }

    fn transitions(&mut self) -> Result<Vec<(String, bool)>> {
        let mut transitions = Vec::new();
        while let Some(is_new) = self.choose([("new", true), ("old", false)]) {
            if self.sees("row") {
                return Err(Error::unsupported("ROW variable naming in the REFERENCING clause"));
            }
            self.expect("table")?;
            self.take("as");
            transitions.push((self.identifier()?, is_new));
        }
        Ok(transitions)
    }

    /// ALTER or DROP of a trigger or a rule, as the change to its relation that it is.
    pub(super) fn change_trigger(&mut self, is_rule: bool, is_drop: bool) -> Result<Ddl> {
        let (if_exists, name) = (is_drop && self.take("if exists"), self.identifier()?);
        self.expect("on")?;
        let relation = ObjectName::from(self.name()?);
        let change = if is_drop {
            // Nothing can depend on a trigger.
            self.cascade();
            TriggerChange::Drop { name, if_exists }
        } else {
            self.expect("rename to")?;
            TriggerChange::Rename { name, to: self.identifier()? }
        };
        Ok(Ddl::Alter {
            kind: "table",
            name: relation,
            if_exists,
            change: ObjectChange::Table(vec![if is_rule {
                TableChange::Rule(change)
            } else {
                TableChange::Trigger(change)
            }]),
        })
    }

    /// ENABLE or DISABLE of a trigger or a rule, if one comes next.
    pub(super) fn enable_trigger(&mut self) -> Result<Option<TableChange>> {
        let enabled = self.choose([
            ("enable trigger", TriggerEnabled::Origin),
            ("enable replica trigger", TriggerEnabled::Replica),
            ("enable always trigger", TriggerEnabled::Always),
            ("disable trigger", TriggerEnabled::Never),
        ]);
        let Some(enabled) = enabled else {
            let enabled = self.choose([
                ("enable rule", TriggerEnabled::Origin),
                ("enable replica rule", TriggerEnabled::Replica),
                ("enable always rule", TriggerEnabled::Always),
                ("disable rule", TriggerEnabled::Never),
            ]);
            let change = |enabled| {
                Ok(TableChange::Rule(TriggerChange::Enable { name: Some(self.identifier()?), is_all: false, enabled }))
            };
            return enabled.map(change).transpose();
        };
        let is_all = self.take("all");
        let name = (!is_all && !self.take("user")).then(|| self.identifier()).transpose()?;
        Ok(Some(TableChange::Trigger(TriggerChange::Enable { name, is_all, enabled })))
    }
}
