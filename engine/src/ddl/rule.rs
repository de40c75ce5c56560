//! Making rules. They are kept and changed as triggers are.

use std::sync::Arc;

use minuet_catalog::{Oid, Relation, Rule, Trigger, TriggerEnabled, TriggerTiming};
use minuet_planner::syntax::{RuleSpec, Statement, ast, parse};
use minuet_types::{Result, bail};

use super::{Need, for_relation};
use crate::context::Context;

pub(super) fn create_rule<'a>(context: &'a Context<'a>, spec: &RuleSpec) -> Result<()> {
    let (mut change, relation) = for_relation(context, &spec.relation, Need::Ownership)?;
    let table = match &relation {
        Relation::View(view) => Arc::new(view.as_table()),
        Relation::Table(table) if table.kind() == "table" => table.clone(),
        _ => bail!(WRONG_OBJECT_TYPE, "relation \"{}\" cannot have rules", relation.name()),
    };
    change.editor.lock_table(table.oid)?;
    let returns = |sql: &&String| matches!(parse(sql, "").as_deref(), Ok([Statement::Data(ast::Statement::Write(write))]) if write.returning.is_some());
    if spec.actions.iter().filter(returns).count() > usize::from(spec.is_instead && spec.condition.is_none()) {
        bail!(FEATURE_NOT_SUPPORTED, "only one action of an unconditional INSTEAD rule can have a RETURNING list");
    }
    let place = change.place(table.schema)?;
    let store = |sql: &String, is_action| change.binder().store_rule_part(&place, &table, spec.event, sql, is_action);
    let rule = Rule {
        is_instead: spec.is_instead,
        condition: spec.condition.as_ref().map(|sql| store(sql, false)).transpose()?,
        actions: spec.actions.iter().map(|sql| store(sql, true)).collect::<Result<_>>()?,
    };
    let rule = Trigger {
        oid: change.editor.new_oid()?,
        name: spec.name.clone(),
        function: Oid(0),
        arguments: Vec::new(),
        timing: TriggerTiming::InsteadOf,
        events: vec![spec.event],
        columns: Vec::new(),
        is_for_each_row: false,
        condition: None,
        old_table: None,
        new_table: None,
        deferral: None,
        enabled: TriggerEnabled::Origin,
        rule: Some(rule),
    };
    change.put_trigger(table.oid, rule, spec.or_replace)
}
