//! Rules. Each runs once for each row that its statement writes, as a function in PL/pgSQL that is made from it.

use std::sync::Arc;

use minuet_catalog::{
    Catalog, DeclaredType, Language, Piece, Place, PseudoType, Routine, SqlNames, StoredSql, Table, Trigger,
    TriggerEvent, Version,
};
use minuet_storage::BranchId;
use minuet_types::{Result, SqlState, Type, bail, error, quote_ident};

use super::Binder;
use super::recorder::{Clock, Recorder};
use super::scope::{Clause, Scope};
use super::write::row_source;
use crate::syntax::{Statement, ast, parse, parse_expr};
use crate::{BoundRule, BoundTrigger, RoutineCall, Target};

fn event_of(write: &ast::Write) -> TriggerEvent {
    match write.action {
        ast::Action::Insert(_) => TriggerEvent::Insert,
        ast::Action::Delete { .. } => TriggerEvent::Delete,
        ast::Action::Update { .. } | ast::Action::Merge { .. } => TriggerEvent::Update,
    }
}

/// Refuses what cannot be done to a relation that has rules.
pub(super) fn check_rules(write: &ast::Write, target: &Target, event: TriggerEvent) -> Result<()> {
    let (all, name) = (&target.rules.rewrites, &target.table.name);
    let own = || all.iter().filter(|each| each.call.trigger.events == [event]);
    match &write.action {
        _ if all.is_empty() => Ok(()),
        ast::Action::Merge { .. } => {
            bail!(FEATURE_NOT_SUPPORTED, "cannot execute MERGE on relation \"{name}\", which has rules")
        }
        ast::Action::Insert(insert)
            if insert.on_conflict.is_some()
                && all.iter().any(|each| each.call.trigger.events != [TriggerEvent::Delete]) =>
        {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "INSERT with ON CONFLICT clause cannot be used with table that has INSERT or UPDATE rules"
            )
        }
        _ if own().any(|each| each.is_recursive) => {
            bail!(INVALID_OBJECT_DEFINITION, "infinite recursion detected in rules for relation \"{name}\"")
        }
        _ if write.returning.is_some() && own().any(|each| each.is_instead) && !own().any(|each| each.returns_rows) => {
            Err(error!(FEATURE_NOT_SUPPORTED, "cannot perform {} RETURNING on relation \"{name}\"", event.keyword())
                .with_hint("You need an unconditional DO INSTEAD rule with a RETURNING clause."))
        }
        _ => Ok(()),
    }
}

impl Binder<'_> {
    /// A rule's condition, or one of its actions, in stored form. The binder must be new.
    pub fn store_rule_part(
        mut self,
        place: &Place,
        table: &Table,
        event: TriggerEvent,
        sql: &str,
        is_action: bool,
    ) -> Result<StoredSql> {
        let mut scope = Scope::default();
        for (row, lacking) in [("old", TriggerEvent::Insert), ("new", TriggerEvent::Delete)] {
            let source = row_source(row, table, &self.columns.add_table(table)?);
            if event != lacking {
                scope.add(Scope::of(source))?;
            }
        }
        if is_action {
            scope.columns.clear();
        }
        let mut recorder = Recorder::new(Some(table), false, Clock::Fold);
        (recorder.is_policy, recorder.keeps_qualifiers) = (true, true);
        self.start_recording(recorder, &place.catalog);
        let bound = self.in_level(scope, Clause::plain("a rule's condition"), |binder| {
            match is_action.then(|| parse(sql, "")).transpose()?.as_deref() {
                None => binder.condition("WHERE", &parse_expr(sql)?).map(drop),
                Some([Statement::Data(ast::Statement::Query(query))]) => binder.query(query).map(drop),
                Some([Statement::Data(ast::Statement::Write(write))]) => match binder.write(write)?.1 {
                    Some(list)
                        if !list
                            .iter()
                            .map(|(_, value)| value.ty.oid())
                            .eq(table.live_columns().map(|(_, column)| column.ty.oid())) =>
                    {
                        bail!(
                            INVALID_OBJECT_DEFINITION,
                            "a rule's RETURNING list must have the types of its relation's columns"
                        )
                    }
                    _ => Ok(()),
                },
                Some(_) => Ok(()),
            }
        });
        let is_lacking_row = |message: &str| ["\"old\"", "\"new\""].iter().any(|row| message.ends_with(row));
        match bound {
            Err(error) if error.state == SqlState::UNDEFINED_TABLE && is_lacking_row(&error.message) => {
                bail!(INVALID_OBJECT_DEFINITION, "ON {} rule cannot use this row", event.keyword())
            }
            bound => bound.and_then(|()| self.finish_with_relations(place, sql)),
        }
    }

    /// None for a trigger. The function returns null if the statement is neither to write the row nor to count it.
    pub(super) fn bound_rule(
        &mut self,
        branch: BranchId,
        catalog: &Arc<Catalog>,
        table: &Table,
        own: &Arc<Trigger>,
    ) -> Result<Option<BoundRule>> {
        let Some(rule) = &own.rule else { return Ok(None) };
        let text = |sql: &StoredSql| self.resolver.text_to_bind(sql, SqlNames::of(catalog, Some(table)), Some(branch));
        let (event, mut body) = (own.events[0], String::new());
        let (row, mut returns_rows, mut is_recursive) =
            (if event == TriggerEvent::Delete { "old" } else { "new" }, false, false);
        for stored in &rule.actions {
            let action = text(stored)?;
            body += &match &parse(&action, "")?[..] {
                [Statement::Data(ast::Statement::Query(_))] => format!("FOR \"(row)\" IN {action}\nLOOP END LOOP;\n"),
                [Statement::Data(ast::Statement::Write(write))] => {
                    let is_alike = event_of(write) == event;
                    let first = stored.pieces().iter().find(|piece| matches!(piece, Piece::Relation(_)));
                    is_recursive |= is_alike && write.with.is_none() && first == Some(&Piece::Relation(table.oid));
                    returns_rows |= write.returning.is_some();
                    let fields = table.live_columns().map(|(_, column)| format!("{row}.{}", quote_ident(&column.name)));
                    let statement = match write.returning {
                        Some(_) => format!("FOR {} IN {action}\nLOOP END LOOP", Vec::from_iter(fields).join(", ")),
                        None => action,
                    };
                    format!(
                        "{statement}\n;{}\n",
                        if is_alike && rule.replaces_all() { "\"(counts)\" := FOUND;" } else { "" }
                    )
                }
                _ => format!("{action}\n;\n"),
            };
        }
        let condition = rule.condition.as_ref().map_or(Ok("true".to_owned()), text)?;
        let source = format!(
            "#variable_conflict use_column\nDECLARE \"(row)\" record; \"(counts)\" boolean := {};\n\
             BEGIN IF ({condition}\n) THEN\n{body}IF NOT \"(counts)\" THEN RETURN NULL; END IF; END IF; RETURN {row}; END",
            !rule.is_instead
        );
        let result = DeclaredType::Pseudo(PseudoType::Trigger);
        let routine = Arc::new(Routine::function(own.oid, table.schema, &own.name, result, Language::PlPgSql, &source));
        let (version, catalog) = (Version::Branch(branch), catalog.clone());
        let function = RoutineCall { version, catalog, routine, parameters: Vec::new(), result: Type::RECORD };
        let call = BoundTrigger {
            trigger: Arc::new(Trigger { is_for_each_row: true, ..Trigger::clone(own) }),
            function,
            condition: None,
        };
        Ok(Some(BoundRule {
            call,
            is_instead: rule.is_instead,
            replaces_all: rule.replaces_all(),
            returns_rows,
            is_recursive,
        }))
    }
}
