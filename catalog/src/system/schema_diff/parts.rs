//! The DDL of a table's columns, constraints and indexes.

use crate::system::auxiliary::collation_of;
use crate::system::trigger::ListedTrigger;
use std::sync::Arc;

use minuet_types::{Base, Result, quote_ident, quote_literal};

use super::objects::{sequence_options, type_name};
use super::{Item, Items, Phase, quoted, tuning};
use crate::system::Context;
use crate::system::constraint::Constraint;
use crate::system::origin::Origin;
use crate::system::spelling::{self, Style};
use crate::{
    Catalog, Column, ColumnDefault, Deferral, Index, Object, Oid, Sequence, Table, TriggerEnabled, Tuning,
    constraint_comment_key,
};

/// `clauses` follow the columns.
pub(super) fn table_body(origin: &Origin, table: &Table, clauses: &str) -> Result<String> {
    let is_own = |column: &Column| {
        origin.catalog.column_inheritance(table, &column.name) == 0 || table.inheritance.local.contains(&column.id)
    };
    let columns = table
        .live_columns()
        .filter(|(_, column)| is_own(column))
        .map(|(_, column)| column_definition(origin, table, column));
    let name = quoted(&origin.catalog, Some(table.schema), &table.name);
    let mut body = format!("({}){clauses}", columns.collect::<Result<Vec<_>>>()?.join(", "))
        + &spelling::with_clause(&table.tuning.parameters);
    for (_, column) in table.live_columns() {
        for clause in settings(origin, table, column)? {
            body += &format!(";\nALTER TABLE {name} ALTER {} {clause}", quote_ident(&column.name));
        }
    }
    if let Some(ty) = table.of_type.and_then(|oid| origin.catalog.object(oid)) {
        body += &format!(";\nALTER TABLE {name} OF {}", quoted(&origin.catalog, ty.schema(), ty.name()));
    }
    for clause in tuning::clauses(&Tuning::of(&table.tuning.parameters), &table.tuning) {
        body += &format!(";\nALTER TABLE {name} {clause}");
    }
    Ok(body)
}

/// A constraint has the key of its comment, since it may share its id with an index.
pub(super) fn add_items(context: &Context, origin: &Origin, table: &Arc<Table>, items: &mut Items) -> Result<()> {
    let (catalog, schema) = (&origin.catalog, Some(table.schema));
    let name = quoted(catalog, schema, &table.name);
    let mut add = |key: u32, kind, own: &str, phase, [create, drop, target]: [String; 3]| {
        let (is_inline, comment) = (kind == "column", (target, table.comments.get(&key).cloned()));
        let name = catalog
            .qualified_name(schema, &if kind == "index" { own.to_owned() } else { format!("{}.{own}", table.name) });
        items.insert(key, Item { kind, name, phase, owner: Some(table.oid), is_inline, create, drop, comment });
    };
    for (_, column) in table.live_columns() {
        let own = quote_ident(&column.name);
        let rest: String = settings(origin, table, column)?.map(|clause| format!(", ALTER {own} {clause}")).collect();
        let (keyword, part) = if table.is_type { ("TYPE", " ATTRIBUTE") } else { ("TABLE", "") };
        let create = format!("ALTER {keyword} {name} ADD{part} {}{rest}", column_definition(origin, table, column)?);
        let texts = [create, format!("ALTER {keyword} {name} DROP{part} {own}"), format!("COLUMN {name}.{own}")];
        add(column.id.0, "column", &column.name, Phase::Column, texts);
    }
    let roles = |index: &Index| -> String {
        let clauses = tuning::index_roles(&quote_ident(&index.name), &Tuning::default(), &index.tuning);
        clauses.iter().map(|clause| format!(";\nALTER TABLE {name} {clause}")).collect()
    };
    for constraint in Constraint::of_table(origin, table)? {
        let own = quote_ident(constraint.name());
        let definition = spelling::constraint(context, &constraint, Style::Pretty)?;
        let create = format!("ALTER TABLE {name} ADD CONSTRAINT {own} {definition}")
            + &constraint
                .index()
                .filter(|_| constraint.foreign_key().is_none())
                .map_or(String::new(), |index| roles(index));
        let texts =
            [create, format!("ALTER TABLE {name} DROP CONSTRAINT {own}"), format!("CONSTRAINT {own} ON {name}")];
        let phase = constraint.foreign_key().map_or(Phase::Index, |_| Phase::ForeignKey);
        add(constraint_comment_key(Oid(constraint.oid()?)), "constraint", constraint.name(), phase, texts);
    }
    for index in table.indexes.iter().filter(|index| !index.is_constraint()) {
        let (own, create) =
            (quoted(catalog, schema, &index.name), spelling::index(context, origin, table, index, Style::Exact)?);
        // The partitions' own are left out, so it must reach them.
        let create = if table.is_partitioned() { create.replacen(" ON ONLY ", " ON ", 1) } else { create };
        let phase = if table.materializes.is_some() { Phase::Last } else { Phase::Index };
        add(
            index.oid.0,
            "index",
            &index.name,
            phase,
            [create + &roles(index), format!("DROP INDEX {own}"), format!("INDEX {own}")],
        );
    }
    Ok(())
}

pub(super) fn add_triggers(context: &Context, origin: &Origin, object: &Object, items: &mut Items) -> Result<()> {
    let relation = quoted(&origin.catalog, object.schema(), object.name());
    for each in ListedTrigger::of(origin, object).into_iter().filter(|each| each.parent().is_none()) {
        let keyword = each.trigger.kind().to_uppercase();
        let (oid, target) = (each.trigger.oid, format!("{keyword} {} ON {relation}", quote_ident(&each.trigger.name)));
        let mut create = each.definition(context, Style::Exact)?;
        let name = quote_ident(&each.trigger.name);
        create.extend(
            (each.trigger.enabled != TriggerEnabled::Origin)
                .then(|| spelling::enabling(each.trigger.enabled))
                .map(|verb| format!(";\nALTER TABLE {relation} {verb} {keyword} {name}")),
        );
        let item = Item {
            kind: each.trigger.kind(),
            name: origin.catalog.qualified_name(object.schema(), &format!("{}.{}", object.name(), each.trigger.name)),
            phase: Phase::Last,
            owner: Some(object.oid()),
            is_inline: false,
            create,
            drop: format!("DROP {target}"),
            comment: (target, object.comments().get(&oid.0).cloned()),
        };
        items.insert(oid.0, item);
    }
    Ok(())
}

/// A trigger that has changed is made anew.
pub(super) fn trigger_alterations(
    context: &Context,
    origin: &Origin,
    [old, new]: [&Object; 2],
    item: u32,
) -> Result<Vec<String>> {
    let [was, now] = [old, new].map(|object| object.triggers().iter().find(|trigger| trigger.oid.0 == item));
    let (mut items, relation) = (Items::new(), quoted(&origin.catalog, new.schema(), new.name()));
    add_triggers(context, origin, new, &mut items)?;
    Ok(match (was.filter(|_| was != now), items.remove(&item)) {
        (Some(was), Some(item)) => {
            vec![format!("DROP {} {} ON {relation}", was.kind().to_uppercase(), quote_ident(&was.name)), item.create]
        }
        _ => Vec::new(),
    })
}

/// For a part that both have.
pub(super) fn alterations(origin: &Origin, old: &Table, new: &Table, item: u32) -> Result<Vec<String>> {
    let column = |table: &Table| table.columns.iter().find(|column| column.id.0 == item).cloned();
    let index = |table: &Table| table.indexes.iter().find(|index| index.oid.0 == item).map(|index| index.name.clone());
    let mut clauses = Vec::new();
    if let Some((was, now)) = column(old).zip(column(new)) {
        let own = quote_ident(&now.name);
        clauses.extend((was.name != now.name).then(|| format!("RENAME {} TO {own}", quote_ident(&was.name))));
        clauses
            .extend(column_clauses(origin, new, &was, &now)?.into_iter().map(|clause| format!("ALTER {own} {clause}")));
    } else if let Some((was, now)) = index(old).zip(index(new)).filter(|(was, now)| was != now) {
        let was = quoted(&origin.catalog, Some(new.schema), &was);
        return Ok(vec![format!("ALTER INDEX {was} RENAME TO {}", quote_ident(&now))]);
    } else if let Some((was, now)) = standing(old, item).zip(standing(new, item)) {
        let own = quote_ident(now.0);
        clauses.extend((was.0 != now.0).then(|| format!("RENAME CONSTRAINT {} TO {own}", quote_ident(was.0))));
        clauses.extend((was.1 && !now.1).then(|| format!("VALIDATE CONSTRAINT {own}")));
        clauses.extend((was.2 != now.2).then(|| match now.2 {
            Deferral::Never => format!("ALTER CONSTRAINT {own} NOT DEFERRABLE"),
            deferral => format!("ALTER CONSTRAINT {own}{}", spelling::deferral(deferral)),
        }));
    }
    let is_meant = |index: &&Arc<Index>| {
        item == if index.is_constraint() { constraint_comment_key(index.oid) } else { index.oid.0 }
    };
    if let Some((was, now)) = old.indexes.iter().find(is_meant).zip(new.indexes.iter().find(is_meant)) {
        clauses.extend(tuning::index_roles(&quote_ident(&now.name), &was.tuning, &now.tuning));
    }
    let name = quoted(&origin.catalog, Some(new.schema), &new.name);
    Ok(clauses.into_iter().map(|clause| format!("ALTER TABLE {name} {clause}")).collect())
}

/// What can change about a constraint: its name, whether it is unproven, and its deferral.
fn standing(table: &Table, item: u32) -> Option<(&str, bool, Deferral)> {
    let keys = table.indexes.iter().map(|index| (index.oid, (&index.name[..], false, Deferral::Never)));
    let checks = table.checks.iter().map(|check| (check.oid, (&check.name[..], check.is_unproven, Deferral::Never)));
    let foreign = table.foreign_keys.iter().map(|key| (key.oid, (&key.name[..], key.is_unproven, key.deferral)));
    keys.chain(checks)
        .chain(foreign)
        .find(|(oid, _)| constraint_comment_key(*oid) == item)
        .map(|(_, standing)| standing)
}

fn column_clauses(origin: &Origin, table: &Table, was: &Column, now: &Column) -> Result<Vec<String>> {
    let (mut clauses, is_redefaulted) = (Vec::new(), was.default != now.default);
    let is_identity = |column: &Column| matches!(column.default, Some(ColumnDefault::Identity { .. }));
    let ty = type_name(&origin.catalog, now.ty, now.domain);
    let collation = collation_of(&origin.catalog, now.ty);
    let using = now.conversions.iter().skip(was.conversions.len());
    let mut retyped: Vec<_> = using.map(|using| format!("TYPE {ty}{collation} USING {using}")).collect();
    if retyped.is_empty()
        && (type_name(&origin.catalog, was.ty, was.domain) != ty || was.ty.collation != now.ty.collation)
    {
        retyped.push(format!("TYPE {ty}{collation} USING {}::{ty}", quote_ident(&now.name)));
    }
    clauses.extend(match &was.default {
        Some(ColumnDefault::Identity { .. }) if is_redefaulted => Some("DROP IDENTITY".to_owned()),
        Some(ColumnDefault::Generated(_)) if now.generation().is_none() => Some("DROP EXPRESSION".to_owned()),
        Some(ColumnDefault::Expression(_) | ColumnDefault::Sequence(_))
            if is_redefaulted && (now.default.is_none() || is_identity(now) || !retyped.is_empty()) =>
        {
            Some("DROP DEFAULT".to_owned())
        }
        _ => None,
    });
    clauses.extend(retyped.into_iter().chain((was.not_null != now.not_null).then(|| nullability(now.not_null))));
    if let Some(default) = default(origin, table, now)?.filter(|_| is_redefaulted && now.generation().is_none()) {
        clauses.push(format!("{} {default}", if is_identity(now) { "ADD" } else { "SET" }));
    }
    clauses.extend(tuning::clauses(&was.tuning, &now.tuning));
    clauses.extend((was.merge_rule != now.merge_rule).then(|| merge_rule(now)));
    clauses.extend((was.mask != now.mask).then(|| mask(origin, table, now)).transpose()?);
    Ok(clauses)
}

pub(super) fn nullability(not_null: bool) -> String {
    if not_null { "SET NOT NULL" } else { "DROP NOT NULL" }.to_owned()
}

/// The clauses of ALTER COLUMN for what a column's definition has no place for.
fn settings(origin: &Origin, table: &Table, column: &Column) -> Result<impl Iterator<Item = String>> {
    let mask = column.mask.is_some().then(|| mask(origin, table, column)).transpose()?;
    Ok(column
        .merge_rule
        .map(|_| merge_rule(column))
        .into_iter()
        .chain(mask)
        .chain(tuning::clauses(&Tuning::default(), &column.tuning)))
}

fn mask(origin: &Origin, table: &Table, column: &Column) -> Result<String> {
    let set = |sql| Ok(format!("SET MASK {}", origin.print(sql, Some(table))?));
    column.mask.as_ref().map_or(Ok("DROP MASK".to_owned()), set)
}

fn merge_rule(column: &Column) -> String {
    format!("SET MERGE RULE {}", column.merge_rule.map_or("default", |rule| rule.name()).to_uppercase())
}

/// The id of the serial or identity column that the sequence comes and goes with, if it is one's.
pub(super) fn column_that_declares(catalog: &Catalog, sequence: &Sequence) -> Option<Oid> {
    let (table, position) = sequence.owner?;
    let column = catalog.table(table).ok()?.columns.get(position)?;
    let is_declared =
        matches!(column.default, Some(ColumnDefault::Identity { .. })) || serial(catalog, column).is_some();
    is_declared.then_some(column.id)
}

/// The type `serial` or its like, for a column that draws from a sequence which it owns.
fn serial(catalog: &Catalog, column: &Column) -> Option<&'static str> {
    let Some(ColumnDefault::Sequence(sequence)) = column.default else { return None };
    let (table, position) = catalog.sequence(sequence)?.owner?;
    catalog
        .table(table)
        .ok()?
        .columns
        .get(position)
        .filter(|owner| owner.id == column.id && column.domain.is_none())?;
    match column.ty.scalar()? {
        Base::Int2 => Some("smallserial"),
        Base::Int4 => Some("serial"),
        Base::Int8 => Some("bigserial"),
        _ => None,
    }
}

fn column_definition(origin: &Origin, table: &Table, column: &Column) -> Result<String> {
    let name = quote_ident(&column.name);
    if let Some(serial) = serial(&origin.catalog, column) {
        return Ok(format!("{name} {serial}"));
    }
    let words =
        [name, type_name(&origin.catalog, column.ty, column.domain) + &collation_of(&origin.catalog, column.ty)]
            .into_iter();
    let words = words.chain(default(origin, table, column)?).chain(column.not_null.then(|| "NOT NULL".to_owned()));
    Ok(words.collect::<Vec<_>>().join(" "))
}

fn default(origin: &Origin, table: &Table, column: &Column) -> Result<Option<String>> {
    let sequence =
        column.default.as_ref().and_then(ColumnDefault::sequence).and_then(|oid| origin.catalog.sequence(oid));
    Ok(match (&column.default, sequence) {
        (Some(ColumnDefault::Expression(sql)), _) => Some(spelling::default_clause(&origin.print(sql, Some(table))?)),
        (Some(ColumnDefault::Generated(sql)), _) => {
            Some(format!("GENERATED ALWAYS AS ({}) STORED", origin.print(sql, Some(table))?))
        }
        (Some(ColumnDefault::Identity { always, .. }), Some(sequence)) => {
            let when = if *always { "ALWAYS" } else { "BY DEFAULT" };
            Some(format!("GENERATED {when} AS IDENTITY ({})", sequence_options(sequence)))
        }
        (_, sequence) => sequence.map(|sequence| {
            format!(
                "DEFAULT nextval({})",
                quote_literal(&quoted(&origin.catalog, Some(sequence.schema), &sequence.name))
            )
        }),
    })
}
