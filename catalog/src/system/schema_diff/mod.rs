//! How two catalogs differ, object by object, with the DDL that leads from one to the other.
//!
//! Objects and their parts are matched by id, so a rename shows as one.

mod family;
mod objects;
mod parts;
mod tuning;

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_types::{Result, Value, interrupt, quote_ident, quote_literal};

use super::Context;
use super::origin::Origin;
use crate::{Catalog, Oid, Version};

/// When a statement must run, relative to the others.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Schema,
    Extension,
    /// And dictionaries.
    Collation,
    Type,
    Sequence,
    /// Those that no table's row type is among the types of. Defaults and checks may call them.
    EarlyRoutine,
    Table,
    Column,
    Routine,
    Index,
    ForeignKey,
    View,
    /// The indexes of a materialized view, and comments.
    Last,
}

/// An object, or a part of a table.
struct Item {
    kind: &'static str,
    name: String,
    phase: Phase,
    /// The table or column that it comes and goes with.
    owner: Option<Oid>,
    /// Whether its owner's `create` includes it.
    is_inline: bool,
    create: String,
    drop: String,
    /// What follows COMMENT ON, and the comment.
    comment: (String, Option<String>),
}

type Items = BTreeMap<u32, Item>;

/// Rows of `object_type`, `object_name`, `change` and `ddl`, in an order in which the DDL can run.
pub fn schema_diff(
    context: &Context,
    version: &Version,
    old: &Arc<Catalog>,
    new: &Arc<Catalog>,
) -> Result<Vec<Vec<Value>>> {
    let [old, new] = [old, new].map(|catalog| Origin::of_catalog(context, version, catalog));
    let mut lines = Vec::new();
    let mut differing = old.catalog.differences(&new.catalog);
    differing.sort_unstable();
    for &oid in &differing {
        interrupt::poll()?;
        let [before, after] = [objects::items(context, &old, oid)?, objects::items(context, &new, oid)?];
        let is_gone = |owner| !has(&new.catalog, owner);
        // What a table inherits is made, changed and dropped with its parent's.
        let inherited = [&old, &new].map(|side| family::inherited_items(&side.catalog, oid)).concat();
        let is_dropped = |(id, item): &(&u32, &Item)| {
            !after.contains_key(id) && !item.owner.is_some_and(is_gone) && !inherited.contains(id)
        };
        for (_, item) in before.iter().filter(is_dropped) {
            // What uses a type or a sequence must first be rid of it.
            let (step, phase) = (if item.phase < Phase::Table { 2 } else { 0 }, -(item.phase as i8));
            lines.push(((step, phase, -i64::from(oid.0)), item.kind, item.name.clone(), "drop", item.drop.clone()));
        }
        for (id, item) in &after {
            let mut push = |phase: Phase, kind, change, ddl| {
                lines.push(((1, phase as i8, 0), kind, item.name.clone(), change, ddl))
            };
            let is_included = item.is_inline && item.owner.is_some_and(|owner| !has(&old.catalog, owner));
            if before.contains_key(id) && !inherited.contains(id) {
                let statements = objects::alterations(context, [&old, &new], oid, *id)?;
                if !statements.is_empty() {
                    push(
                        if item.is_inline { Phase::Column } else { item.phase },
                        item.kind,
                        "alter",
                        statements.join(";\n"),
                    );
                }
            } else if !is_included && !inherited.contains(id) {
                push(item.phase, item.kind, "create", item.create.clone());
            }
            let ((target, comment), was) = (&item.comment, before.get(id).and_then(|item| item.comment.1.as_ref()));
            if comment.as_ref() != was {
                let change = if comment.is_none() { "drop" } else { was.map_or("create", |_| "alter") };
                let text = comment.as_deref().map_or("NULL".to_owned(), quote_literal);
                push(Phase::Last, "comment", change, format!("COMMENT ON {target} IS {text}"));
            }
        }
    }
    lines.sort_by_key(|line| line.0);
    let row = |(_, kind, name, change, ddl): (_, &str, String, &str, String)| {
        vec![kind.into(), name.into(), change.into(), (ddl + ";").into()]
    };
    Ok(lines.into_iter().map(row).collect())
}

/// For a table or a column.
fn has(catalog: &Catalog, id: Oid) -> bool {
    catalog.object(id).is_some()
        || catalog.tables().any(|table| table.live_columns().any(|(_, column)| column.id == id))
}

/// For DDL.
fn quoted(catalog: &Catalog, schema: Option<Oid>, name: &str) -> String {
    let schema = schema.and_then(|schema| catalog.schema(schema));
    schema.map_or_else(String::new, |schema| quote_ident(&schema.name) + ".") + &quote_ident(name)
}
