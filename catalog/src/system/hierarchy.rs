//! Parents, partition keys and bounds, as the catalogs and their functions show them.

use std::sync::Arc;

use minuet_types::{Base, Env, Result, Type, Value, interrupt, quote_ident, quote_literal, to_text};

use super::class::Class;
use super::origin::Origin;
use super::{Context, spelling};
use crate::{Edge, Oid, PartitionBound, Relation, Table};

/// Each table or index with one of its parents, and that one's place among them.
pub(super) fn inheritances<'a>(context: &'a Context<'a>) -> Result<Vec<(Origin<'a>, Oid, Oid, usize)>> {
    let mut all = Vec::new();
    for origin in Origin::all(context)? {
        interrupt::poll()?;
        for table in origin.tables() {
            all.extend(
                table
                    .inheritance
                    .parents
                    .iter()
                    .enumerate()
                    .map(|(at, parent)| (origin.clone(), table.oid, *parent, at)),
            );
            all.extend(
                table.indexes.iter().filter_map(|index| {
                    Some((origin.clone(), index.oid, *table.inheritance.links.get(&index.oid)?, 0))
                }),
            );
        }
    }
    Ok(all)
}

/// What follows PARTITION BY.
pub(super) fn key(origin: &Origin, table: &Table) -> Result<Option<String>> {
    let Some(key) = &table.inheritance.key else { return Ok(None) };
    let part = |((sql, _), column): (&(_, _), Option<usize>)| match column {
        Some(at) => Ok(quote_ident(&table.columns[at].name)),
        None => spelling::key_expression(origin, table, sql),
    };
    let parts: Vec<String> = key.parts.iter().zip(table.partition_columns()).map(part).collect::<Result<_>>()?;
    Ok(Some(format!("{} ({})", key.strategy.keyword(), parts.join(", "))))
}

fn constant(value: &Value, ty: Type) -> String {
    let text = if value.is_null() { return "NULL".to_owned() } else { to_text(value, ty, &Env::default()) };
    match (ty.scalar(), value) {
        (_, Value::Bool(value)) => value.to_string(),
        (Some(Base::Int4), _) if !text.starts_with('-') => text,
        (Some(Base::Numeric), _) if text.contains('.') && !text.starts_with('-') => text,
        _ => quote_literal(&text),
    }
}

/// What follows ATTACH PARTITION and its name.
pub(super) fn bound(catalog: &crate::Catalog, table: &Table) -> Option<String> {
    let parts = catalog.table(table.partition_of()?).ok()?.partition_parts();
    let edges = |edges: &[Edge]| {
        let edge = |(edge, (_, ty)): (&Edge, &(_, Type))| match edge {
            Edge::Min => "MINVALUE".to_owned(),
            Edge::At(value) => constant(value, *ty),
            Edge::Max => "MAXVALUE".to_owned(),
        };
        Vec::from_iter(edges.iter().zip(parts).map(edge)).join(", ")
    };
    Some(match table.inheritance.bound.as_ref()? {
        PartitionBound::Range(from, to) => format!("FOR VALUES FROM ({}) TO ({})", edges(from), edges(to)),
        PartitionBound::List(values) => {
            let ty = parts.first()?.1;
            format!("FOR VALUES IN ({})", Vec::from_iter(values.iter().map(|value| constant(value, ty))).join(", "))
        }
        PartitionBound::Hash { modulus, remainder } => {
            format!("FOR VALUES WITH (modulus {modulus}, remainder {remainder})")
        }
        PartitionBound::Default => "DEFAULT".to_owned(),
    })
}

/// A condition that the partition's rows meet, and no others of the tables above it. None if there is no such limit.
pub(super) fn condition(origin: &Origin, table: &Arc<Table>) -> Result<Option<String>> {
    let (mut terms, mut below) = (Vec::new(), table);
    for parent in origin.catalog.partition_ancestors(table) {
        let keys = parent
            .partition_parts()
            .iter()
            .map(|(sql, ty)| Ok((spelling::in_parentheses(origin, sql, Some(parent))?, *ty)));
        let keys: Vec<(String, Type)> = keys.collect::<Result<_>>()?;
        let bounds = origin.catalog.children_of(parent.oid).filter_map(|child| child.inheritance.bound.as_ref());
        let others: Vec<String> = bounds
            .filter(|_| below.inheritance.bound == Some(PartitionBound::Default))
            .filter_map(|bound| bound_condition(parent, bound, &keys))
            .collect();
        let own = below.inheritance.bound.as_ref().and_then(|bound| bound_condition(parent, bound, &keys));
        terms.extend(own.or_else(|| (!others.is_empty()).then(|| format!("(NOT ({}))", others.join(" OR ")))));
        below = parent;
    }
    terms.reverse();
    Ok((!terms.is_empty()).then(|| terms.join(" AND ")))
}

fn bound_condition(parent: &Table, bound: &PartitionBound, keys: &[(String, Type)]) -> Option<String> {
    let names = || Vec::from_iter(keys.iter().map(|(key, _)| key.as_str())).join(", ");
    // Only the values before the first open end count.
    let side = |edges: &[Edge], [closed, below_all, above_all]: [&str; 3]| {
        let value = |(edge, (key, ty)): (&Edge, &(String, Type))| {
            if let Edge::At(value) = edge { Some((key.clone(), constant(value, *ty))) } else { None }
        };
        let (keys, values): (Vec<String>, Vec<String>) = edges.iter().zip(keys).map_while(value).unzip();
        let operator = match edges.get(keys.len()) {
            None => closed,
            Some(Edge::Min) => below_all,
            Some(_) => above_all,
        };
        let list = |items: &[String]| if let [only] = items { only.clone() } else { format!("({})", items.join(", ")) };
        (!keys.is_empty()).then(|| format!("({} {operator} {})", list(&keys), list(&values)))
    };
    Some(match bound {
        PartitionBound::Range(from, to) => {
            let present = keys.iter().map(|(key, _)| format!("({key} IS NOT NULL)"));
            format!(
                "({})",
                Vec::from_iter(present.chain(side(from, [">=", ">=", ">"])).chain(side(to, ["<", "<", "<="])))
                    .join(" AND ")
            )
        }
        PartitionBound::List(values) => {
            let (key, ty) = keys.first()?;
            let list = Vec::from_iter(values.iter().map(|value| constant(value, *ty))).join(", ");
            format!(
                "(({key} IS {} ({key} IN ({list})))",
                if values.contains(&Value::Null) { "NULL) OR" } else { "NOT NULL) AND" }
            )
        }
        PartitionBound::Hash { modulus, remainder } => {
            format!("satisfies_hash_partition('{}'::oid, {modulus}, {remainder}, {})", parent.oid.0, names())
        }
        PartitionBound::Default => return None,
    })
}

/// A partitioned relation or a partition, and the one that it is a partition of.
pub(super) struct Node<'a> {
    pub class: Class<'a>,
    pub parent: Option<Class<'a>>,
    pub level: i64,
}

fn parent_of<'a>(class: &Class<'a>) -> Option<Class<'a>> {
    let Class::Stored(origin, relation) = class else { return None };
    let parent = match relation {
        Relation::Table(table) => table.partition_of()?,
        Relation::Index(table, index) => *table.inheritance.links.get(&index.oid)?,
        _ => return None,
    };
    Some(Class::Stored(origin.clone(), origin.catalog.relation(parent)?.clone()))
}

/// The relation, and then each that it is a partition of. There are none if it has no part in partitioning.
pub(super) fn ancestors<'a>(class: Option<Class<'a>>) -> Vec<Class<'a>> {
    std::iter::successors(class.filter(|class| class.is_partition() || "pI".contains(class.kind())), parent_of)
        .collect()
}

/// The relation, and then its partitions, level by level.
pub(super) fn tree<'a>(class: Option<Class<'a>>) -> Vec<Node<'a>> {
    let above = ancestors(class);
    let Some(top @ Class::Stored(origin, relation)) = above.first() else { return Vec::new() };
    let below: Vec<Oid> = match relation {
        Relation::Index(table, index) => {
            origin.catalog.parts_of(table.oid, index.oid).into_iter().map(|(_, part)| part).collect()
        }
        _ => origin.catalog.descendants_of(relation.oid()).iter().map(|table| table.oid).collect(),
    };
    let below =
        below.into_iter().filter_map(|oid| Some(Class::Stored(origin.clone(), origin.catalog.relation(oid)?.clone())));
    let node = |class: Class<'a>| Node {
        parent: parent_of(&class),
        level: (ancestors(Some(class.clone())).len() - above.len()) as i64,
        class,
    };
    [top.clone()].into_iter().chain(below).map(node).collect()
}
