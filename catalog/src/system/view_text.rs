//! A view's query as text that means the same today, under the session's search path.
//!
//! The query names columns as they were called when it was written. So a table whose columns have changed since is
//! wrapped in a subquery that has the old ones.

use std::collections::VecDeque;

use minuet_types::{Result, quote_ident};

use super::Context;
use super::class::Class;
use super::origin::Origin;
use crate::{Piece, SqlNames, ViewSource};

/// None unless it is a view that a query defines.
pub(super) fn definition(context: &Context, class: &Class) -> Result<Option<String>> {
    let Class::Stored(origin, relation) = class else { return Ok(None) };
    let Some(view) = relation.object().view().filter(|_| class.kind() != "i").cloned() else { return Ok(None) };
    let home = origin.home_of_temporary()?;
    let names = SqlNames { home: home.as_deref(), view: Some(&view), ..SqlNames::of(&origin.catalog, None) };
    let (written, mut sources) = (view.query.print(names).to_lowercase(), VecDeque::new());
    for piece in view.query.pieces() {
        if let Piece::Source { index, has_alias } = piece {
            let text = |source| source_text(context, origin, &written, source, *has_alias);
            sources.push_back(view.sources.get(*index).map(text).transpose()?);
        }
    }
    let next_source = |piece: &Piece| if let Piece::Source { .. } = piece { sources.pop_front()? } else { None };
    let mut sql = view.query.print_with(names, next_source);
    if view.query_names.is_some() {
        let names: Vec<_> = view.columns.iter().map(|(name, _)| quote_ident(name)).collect();
        sql = format!("SELECT * FROM ({sql}\n) {}({})", quote_ident(class.name()), names.join(", "));
    }
    Ok(Some(format!(" {sql};")))
}

/// `query` is the view's, in lower case.
fn source_text(
    context: &Context,
    origin: &Origin,
    query: &str,
    source: &ViewSource,
    has_alias: bool,
) -> Result<String> {
    let alias = if has_alias { String::new() } else { format!(" {}", quote_ident(&source.written_name)) };
    let Some((class, name)) = source_class(context, origin, source)? else {
        let parts = source.written_schema.iter().filter(|_| source.outside.is_some()).chain([&source.written_name]);
        return Ok(parts.map(|part| quote_ident(part)).collect::<Vec<_>>().join("."));
    };
    let columns = class.columns();
    let live = || columns.iter().enumerate().filter(|(_, column)| !column.dropped);
    let now = |old: usize| {
        if let Class::Stored(_, relation) = &class { source.position_in(relation, old) } else { Some(old) }
    };
    let old_name =
        |position: usize| source.columns.iter().find(|(old, _)| now(*old) == Some(position)).map(|(_, name)| name);
    let would_show = |name: &str| {
        query.contains(&name.to_lowercase()) || query.replace("(*)", "").contains('*') || query.contains("natural")
    };
    let has_changed =
        live().any(|(at, column)| old_name(at).map_or_else(|| would_show(&column.name), |old| *old != column.name));
    if !has_changed {
        return Ok(if class.name() == source.written_name { name } else { name + &alias });
    }
    let output = |(at, column): (usize, &crate::Column)| {
        let (old, own) = (quote_ident(old_name(at)?), quote_ident(&column.name));
        Some(if old == own { own } else { format!("{own} AS {old}") })
    };
    Ok(format!("(SELECT {} FROM {name}){alias}", live().filter_map(output).collect::<Vec<_>>().join(", ")))
}

/// With the name that leads to it. None if it is gone, or in a version that is closed to the role.
fn source_class<'c>(
    context: &'c Context,
    origin: &Origin<'c>,
    source: &ViewSource,
) -> Result<Option<(Class<'c>, String)>> {
    if let Some(outside) = &source.outside {
        let find = || {
            let version = context.names.referred_version(&outside.version).ok()?;
            let catalog = context.names.catalog(&version).ok()?;
            let relation = catalog.relation(source.relation)?.clone();
            let qualifier = context.names.qualifier(&outside.version, &catalog.schema(relation.schema())?.name)?;
            let name = format!("{}.{}", quote_ident(&qualifier), quote_ident(relation.name()));
            Some((Class::Stored(Origin::of_catalog(context, &version, &catalog), relation), name))
        };
        return Ok(find());
    }
    let class = match origin.catalog.relation(source.relation) {
        Some(relation) => Some(Class::Stored(origin.clone(), relation.clone())),
        // A temporary view reads the session's version too.
        None => Class::with_oid(context, source.relation.0)?,
    };
    let Some(class) = class else { return Ok(None) };
    // A bare name could mean one of the query's own WITH clauses.
    let is_bare = source.written_schema.is_none() && class.name() == source.written_name;
    let name = if is_bare { class.shortest_name(context)? } else { class.qualified_name() };
    Ok(Some((class, name)))
}
