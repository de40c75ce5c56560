//! Triggers and rules, as `pg_trigger` and `pg_rewrite` see them.

use std::sync::Arc;

use minuet_types::{Error, Result, quote_ident, quote_literal};

use super::Context;
use super::class::Class;
use super::origin::Origin;
use super::spelling::Style;
use super::user_routine::ListedRoutine;
use crate::{Deferral, Object, Oid, Relation, Rule, Table, Trigger, TriggerEvent, TriggerTiming};

#[derive(Clone)]
pub(super) struct ListedTrigger<'a> {
    pub origin: Origin<'a>,
    pub relation: Relation,
    pub trigger: Arc<Trigger>,
}

impl<'a> ListedTrigger<'a> {
    /// Without the rules.
    pub fn all(context: &'a Context<'a>) -> Result<Vec<ListedTrigger<'a>>> {
        Ok(ListedTrigger::with_rules(context)?.into_iter().filter(|each| each.trigger.rule.is_none()).collect())
    }

    pub fn rules(context: &'a Context<'a>) -> Result<Vec<ListedTrigger<'a>>> {
        Ok(ListedTrigger::with_rules(context)?.into_iter().filter(|each| each.trigger.rule.is_some()).collect())
    }

    fn with_rules(context: &'a Context<'a>) -> Result<Vec<ListedTrigger<'a>>> {
        let mut all = Vec::new();
        for origin in Origin::all(context)? {
            all.extend(origin.objects().into_iter().flat_map(|object| ListedTrigger::of(&origin, object)));
        }
        Ok(all)
    }

    pub fn of(origin: &Origin<'a>, object: &Object) -> Vec<ListedTrigger<'a>> {
        let listed = |trigger: &Arc<Trigger>| {
            let relation = origin.catalog.relation(object.oid())?.clone();
            Some(ListedTrigger { origin: origin.clone(), relation, trigger: trigger.clone() })
        };
        object.triggers().iter().filter_map(listed).collect()
    }

    pub fn with_oid(context: &'a Context<'a>, oid: u32) -> Result<Option<ListedTrigger<'a>>> {
        let Some((origin, oid)) = Origin::of_listed(context, oid)? else { return Ok(None) };
        let all = origin.catalog.owner_of(oid).into_iter().flat_map(|object| ListedTrigger::of(&origin, object));
        Ok(all.into_iter().find(|each| each.trigger.oid == oid))
    }

    pub fn class(&self) -> Class<'a> {
        Class::Stored(self.origin.clone(), self.relation.clone())
    }

    /// The trigger that it is a partition's copy of.
    pub fn parent(&self) -> Option<Oid> {
        self.class().as_table()?.inheritance.links.get(&self.trigger.oid).copied()
    }

    pub fn function(&self) -> Result<ListedRoutine<'a>> {
        let found = ListedRoutine::used_by(&self.origin, self.trigger.function)?;
        found.ok_or_else(|| Error::internal("a trigger's function is missing"))
    }

    /// `tgtype`.
    pub fn type_bits(&self) -> i32 {
        let timing = match self.trigger.timing {
            TriggerTiming::Before => 2,
            TriggerTiming::After => 0,
            TriggerTiming::InsteadOf => 64,
        };
        let events: i32 = self.trigger.events.iter().map(|event| 4 << *event as i32).sum();
        i32::from(self.trigger.is_for_each_row) + timing + events
    }

    pub fn enabled_letter(&self) -> &'static str {
        self.trigger.enabled.letter()
    }

    /// The position and the name of each column of UPDATE OF.
    pub fn columns(&self) -> Vec<(usize, &str)> {
        let Relation::Table(table) = &self.relation else { return Vec::new() };
        let find = |id: &Oid| table.live_columns().find(|(_, column)| column.id == *id);
        self.trigger.columns.iter().filter_map(find).map(|(position, column)| (position, &*column.name)).collect()
    }

    pub fn condition(&self) -> Result<Option<String>> {
        self.trigger.condition.as_ref().map(|sql| self.origin.print(sql, self.class().as_table())).transpose()
    }

    pub fn action(&self, context: &Context) -> Result<String> {
        let arguments: Vec<String> = self.trigger.arguments.iter().map(|text| quote_literal(text)).collect();
        Ok(format!("EXECUTE FUNCTION {}({})", self.function()?.shortest_name(context)?, arguments.join(", ")))
    }

    fn rule_definition(&self, context: &Context, rule: &Rule, style: Style) -> Result<String> {
        let (class, print) = (self.class(), |sql| self.origin.print(sql, Some(&self.shape())));
        let relation = if style == Style::Pretty { class.shortest_name(context)? } else { class.qualified_name() };
        let condition =
            rule.condition.as_ref().map(print).transpose()?.map_or_else(String::new, |sql| format!("\n   WHERE {sql}"));
        let actions = match &rule.actions.iter().map(print).collect::<Result<Vec<_>>>()?[..] {
            [] => "NOTHING".to_owned(),
            [only] => only.clone(),
            several => format!("({})", several.join(";\n")),
        };
        let (name, event, kind) = (
            quote_ident(&self.trigger.name),
            self.trigger.events[0].keyword(),
            if rule.is_instead { "INSTEAD " } else { "" },
        );
        Ok(format!("CREATE RULE {name} AS\n    ON {event} TO {relation}{condition} DO {kind}{actions}"))
    }

    fn shape(&self) -> Table {
        match &self.relation {
            Relation::View(view) => view.as_table(),
            _ => {
                self.class().as_table().cloned().unwrap_or_else(|| Table::new(Oid(0), Oid(0), "", crate::StorageId(0)))
            }
        }
    }

    /// `pg_get_triggerdef`, or `pg_get_ruledef` without its semicolon.
    pub fn definition(&self, context: &Context, style: Style) -> Result<String> {
        if let Some(rule) = &self.trigger.rule {
            return self.rule_definition(context, rule, style);
        }
        let (trigger, class) = (&self.trigger, self.class());
        let columns: Vec<String> = self.columns().into_iter().map(|(_, name)| quote_ident(name)).collect();
        let events = trigger.events.iter().map(|event| match event {
            TriggerEvent::Update if !columns.is_empty() => format!("UPDATE OF {}", columns.join(", ")),
            event => event.keyword().to_owned(),
        });
        let mut text = format!(
            "CREATE {}TRIGGER {} {} {} ON {}",
            trigger.deferral.map_or("", |_| "CONSTRAINT "),
            quote_ident(&trigger.name),
            trigger.timing.keyword(),
            events.collect::<Vec<_>>().join(" OR "),
            if style == Style::Pretty { class.shortest_name(context)? } else { class.qualified_name() },
        );
        text += match trigger.deferral {
            None => "",
            Some(Deferral::Never) => " NOT DEFERRABLE INITIALLY IMMEDIATE",
            Some(Deferral::OnRequest) => " DEFERRABLE INITIALLY IMMEDIATE",
            Some(Deferral::Initially) => " DEFERRABLE INITIALLY DEFERRED",
        };
        text += trigger.old_table.as_ref().or(trigger.new_table.as_ref()).map_or("", |_| " REFERENCING");
        for (age, name) in [("OLD", &trigger.old_table), ("NEW", &trigger.new_table)] {
            text.extend(name.iter().map(|name| format!(" {age} TABLE AS {}", quote_ident(name))));
        }
        text += if trigger.is_for_each_row { " FOR EACH ROW" } else { " FOR EACH STATEMENT" };
        text.extend(self.condition()?.map(|sql| match style {
            Style::Pretty => format!(" WHEN ({sql})"),
            Style::Exact => format!(" WHEN (({sql}))"),
        }));
        Ok(format!("{text} {}", self.action(context)?))
    }
}
