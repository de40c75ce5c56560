//! The DDL of whole objects.

use crate::system::auxiliary::{ListedAuxiliary, collation_of};
use crate::system::user_routine::ListedRoutine;
use minuet_types::search::TOKEN_TYPES;
use minuet_types::{Label, Result, Type, Volatility, quote_ident, quote_literal};
use std::sync::Arc;

use super::{Item, Items, Phase, family, parts, quoted};
use crate::system::class::Class;
use crate::system::origin::Origin;
use crate::system::spelling::{self, Style};
use crate::system::{Context, view_text};
use crate::{
    CONFIGURATION, Catalog, Check, Domain, EVENT_TRIGGER, Extension, Language, Object, Oid, Persistence, Piece,
    Routine, STATISTICS, Sequence, SqlNames, UserType, type_object,
};

/// The object and its parts. There are none if this version lacks it.
pub(super) fn items(context: &Context, origin: &Origin, oid: Oid) -> Result<Items> {
    let (catalog, mut items) = (&origin.catalog, Items::new());
    let Some(object) = catalog.object(oid) else { return Ok(items) };
    if catalog.extensions().any(|(_, each)| each.members.contains(&oid)) {
        return Ok(items);
    }
    let (name, keyword) = (reference(context, origin, object)?, keyword(object));
    let (mut owner, mut is_inline) = (None, false);
    let (phase, create) = match object {
        Object::Schema(_) => (Phase::Schema, format!("CREATE SCHEMA {name}")),
        // Its range makes it.
        Object::Type(user) if user.domain.is_none() && user.ty.is_multirange() => return Ok(items),
        Object::Auxiliary(own) => {
            let phase = match own.kind() {
                STATISTICS | EVENT_TRIGGER => Phase::Last,
                CONFIGURATION => Phase::Sequence,
                _ => Phase::Collation,
            };
            (phase, ListedAuxiliary { origin: origin.clone(), own: own.clone() }.definition(context)?)
        }
        Object::Type(user) => (Phase::Type, format!("CREATE {keyword} {name} AS {}", type_body(origin, user)?)),
        Object::Sequence(sequence) => {
            if let Some(column) = parts::column_that_declares(catalog, sequence) {
                (owner, is_inline) = (Some(column), true);
            }
            (Phase::Sequence, format!("CREATE SEQUENCE {name} AS {} {}", sequence.ty, sequence_options(sequence)))
        }
        Object::Routine(routine) => {
            let is_late = object.types().iter().any(|ty| ty.relation().is_some())
                || routine.language != Language::PlPgSql && routine.volatility == Volatility::Stable;
            (if is_late { Phase::Routine } else { Phase::EarlyRoutine }, routine_definition(context, origin, routine)?)
        }
        Object::Table(table) if table.is_type => {
            (Phase::Sequence, format!("CREATE TYPE {name} AS {}", parts::table_body(origin, table, "")?))
        }
        Object::Table(table) if table.materializes.is_none() => {
            let unlogged = if table.persistence == Persistence::Unlogged { "UNLOGGED " } else { "" };
            (Phase::Table, format!("CREATE {unlogged}TABLE {name} {}", family::table_body(origin, table)?))
        }
        Object::Table(_) | Object::View(_) => {
            (Phase::View, format!("CREATE {keyword} {name}{} AS {}", options(object), query(context, origin, oid)?))
        }
    };
    if let Object::Table(table) = object {
        parts::add_items(context, origin, table, &mut items)?;
    }
    parts::add_triggers(context, origin, object, &mut items)?;
    if let Object::Schema(schema) = object {
        items.extend(schema.extensions.iter().map(|each| (each.oid.0, extension(&name, each))));
    }
    let item = Item {
        kind: if keyword == "DOMAIN" { "domain" } else { object.kind() },
        name: match object {
            Object::Routine(_) => name.strip_prefix("public.").unwrap_or(&name).to_owned(),
            _ => catalog.qualified_name(object.schema(), object.name()),
        },
        phase,
        owner,
        is_inline,
        create,
        // DROP IDENTITY, or the drop of its parent, may have taken it already.
        drop: format!(
            "DROP {keyword} {}{name}",
            if is_inline || matches!(object, Object::Table(table) if table.partition_of().is_some()) {
                "IF EXISTS "
            } else {
                ""
            }
        ),
        comment: (format!("{keyword} {name}"), object.comments().get(&oid.0).cloned()),
    };
    items.insert(oid.0, item);
    Ok(items)
}

fn extension(schema: &str, extension: &Extension) -> Item {
    let name = quote_ident(&extension.name);
    Item {
        kind: "extension",
        name: extension.name.clone(),
        phase: Phase::Extension,
        owner: None,
        is_inline: false,
        create: format!("CREATE EXTENSION {name} SCHEMA {schema} VERSION {}", quote_literal(&extension.version)),
        drop: format!("DROP EXTENSION {name}"),
        comment: (format!("EXTENSION {name}"), None),
    }
}

/// For an item of the object `oid` that both versions have.
pub(super) fn alterations(context: &Context, [from, to]: [&Origin; 2], oid: Oid, item: u32) -> Result<Vec<String>> {
    let (Some(old), Some(new)) = (from.catalog.object(oid), to.catalog.object(oid)) else { return Ok(Vec::new()) };
    if new.triggers().iter().any(|trigger| trigger.oid.0 == item) {
        return parts::trigger_alterations(context, to, [old, new], item);
    }
    if matches!(new, Object::Schema(_)) && item != oid.0 {
        return Ok(Vec::new());
    }
    if let (Object::Routine(was), Object::Routine(now)) = (old, new) {
        return routine_alterations(context, to, was, now);
    }
    if let (Object::Table(old), Object::Table(new), true) = (old, new, item != oid.0) {
        return parts::alterations(to, old, new, item);
    }
    let (keyword, name, mut statements) = (keyword(new), quoted(&to.catalog, new.schema(), new.name()), Vec::new());
    // An owned sequence moves with its table.
    let old_schema =
        if matches!(new, Object::Sequence(sequence) if sequence.owner.is_some()) { new } else { old }.schema();
    if old.name() != new.name() {
        let was = quoted(&to.catalog, old_schema, old.name());
        statements.push(format!("ALTER {keyword} {was} RENAME TO {}", quote_ident(new.name())));
    }
    if let Some(schema) = new.schema().filter(|_| old_schema != new.schema()).and_then(|oid| to.catalog.schema(oid)) {
        let was = quoted(&to.catalog, old_schema, new.name());
        statements.push(format!("ALTER {keyword} {was} SET SCHEMA {}", quote_ident(&schema.name)));
    }
    if let (Object::Table(old), Object::Table(new)) = (old, new) {
        statements.extend(family::alterations(&to.catalog, old, new));
        let mut clauses = super::tuning::clauses(&old.tuning, &new.tuning);
        if old.of_type != new.of_type {
            let ty = new.of_type.and_then(|oid| to.catalog.object(oid));
            clauses.push(
                ty.map_or("NOT OF".to_owned(), |ty| format!("OF {}", quoted(&to.catalog, ty.schema(), ty.name()))),
            );
        }
        statements.extend(clauses.iter().map(|clause| format!("ALTER {keyword} {name} {clause}")));
    }
    let clauses = match (old, new) {
        (Object::Auxiliary(was), Object::Auxiliary(now)) if was.body != now.body => {
            let listed = ListedAuxiliary { origin: to.clone(), own: now.clone() };
            if now.kind() == CONFIGURATION {
                let tokens = Vec::from_iter(TOKEN_TYPES.iter().map(|token| token.0)).join(", ");
                statements.push(format!("ALTER {keyword} {name} DROP MAPPING IF EXISTS FOR {tokens}"));
                statements.extend(listed.mapping_statements());
            } else if let (_, Some(options)) = listed.template() {
                statements.push(format!("ALTER {keyword} {name} ({options})"));
            } else {
                statements.extend([format!("DROP {keyword} {}", listed.qualified_name()), listed.definition(context)?]);
            }
            Vec::new()
        }
        (Object::View(was), Object::View(now))
            if (&was.query, &was.columns, was.options) != (&now.query, &now.columns, now.options) =>
        {
            statements.push(format!("CREATE OR REPLACE VIEW {name}{} AS {}", options(new), query(context, to, oid)?));
            Vec::new()
        }
        (Object::Table(old), Object::Table(new)) if old.persistence != new.persistence => {
            vec![if new.persistence == Persistence::Unlogged { "SET UNLOGGED" } else { "SET LOGGED" }.to_owned()]
        }
        (Object::Sequence(old), Object::Sequence(new))
            if (old.ty, sequence_options(old)) != (new.ty, sequence_options(new)) =>
        {
            vec![format!("AS {} {}", new.ty, sequence_options(new))]
        }
        (Object::Type(old), Object::Type(new)) => match old.domain.as_ref().zip(new.domain.as_ref()) {
            Some((old, new)) => domain_clauses(to, old, new)?,
            None => label_clauses(labels(old), labels(new)),
        },
        _ => Vec::new(),
    };
    statements.extend(clauses.into_iter().map(|clause| format!("ALTER {keyword} {name} {clause}")));
    Ok(statements)
}

/// A view's WITH clause, if it has one.
fn options(object: &Object) -> String {
    let options = object.view().map_or_else(Vec::new, |view| view.options.assignments());
    if options.is_empty() { String::new() } else { format!(" WITH ({})", options.join(", ")) }
}

/// What follows its keyword in DDL.
fn reference(context: &Context, origin: &Origin, object: &Object) -> Result<String> {
    match object {
        Object::Routine(routine) => listed(origin, routine).signature(context),
        Object::Auxiliary(own) => Ok(ListedAuxiliary { origin: origin.clone(), own: own.clone() }.qualified_name()),
        _ => Ok(quoted(&origin.catalog, object.schema(), object.name())),
    }
}

fn listed<'a>(origin: &Origin<'a>, routine: &Arc<Routine>) -> ListedRoutine<'a> {
    ListedRoutine { origin: origin.clone(), routine: routine.clone(), qualifies: true }
}

fn routine_definition(context: &Context, origin: &Origin, routine: &Arc<Routine>) -> Result<String> {
    Ok(listed(origin, routine).definition(context)?.trim_end().to_owned())
}

fn routine_alterations(context: &Context, to: &Origin, was: &Arc<Routine>, now: &Arc<Routine>) -> Result<Vec<String>> {
    let (keyword, mut statements) = (now.kind().to_uppercase(), Vec::new());
    let renamed = Arc::new(Routine { name: now.name.clone(), ..Routine::clone(was) });
    if was.name != now.name {
        statements.push(format!(
            "ALTER {keyword} {} RENAME TO {}",
            listed(to, was).signature(context)?,
            quote_ident(&now.name)
        ));
    }
    if let Some(schema) = to.catalog.schema(now.schema).filter(|_| was.schema != now.schema) {
        statements.push(format!(
            "ALTER {keyword} {} SET SCHEMA {}",
            listed(to, &renamed).signature(context)?,
            quote_ident(&schema.name)
        ));
    }
    let moved = Arc::new(Routine { schema: now.schema, ..Routine::clone(&renamed) });
    let definition = routine_definition(context, to, now)?;
    statements.extend((routine_definition(context, to, &moved)? != definition).then_some(definition));
    Ok(statements)
}

fn keyword(object: &Object) -> String {
    match object {
        Object::Type(user) if user.domain.is_some() => "DOMAIN".to_owned(),
        _ => object.kind().to_uppercase(),
    }
}

fn query(context: &Context, origin: &Origin, view: Oid) -> Result<String> {
    let class = origin.catalog.relation(view).map(|relation| Class::Stored(origin.clone(), relation.clone()));
    let text = class.map(|class| view_text::definition(context, &class)).transpose()?.flatten().unwrap_or_default();
    Ok(text.trim_start().trim_end_matches(';').to_owned())
}

pub(super) fn type_name(catalog: &Catalog, ty: Type, domain: Option<Oid>) -> String {
    let named = domain.or(type_object(ty)).and_then(|oid| SqlNames::of(catalog, None).spell(&Piece::Type(oid)));
    let dimensions =
        ty.vector_dimensions().filter(|_| domain.is_none()).map_or_else(String::new, |count| format!("({count})"));
    let is_array = ty.is_array && domain.is_none() || catalog.is_array_of_domain(ty, domain);
    named.map_or_else(|| ty.format(), |name| name + &dimensions + if is_array { "[]" } else { "" })
}

pub(super) fn sequence_options(sequence: &Sequence) -> String {
    let Sequence { start, increment, min, max, cycle, cache, .. } = sequence;
    let cycle = if *cycle { "CYCLE" } else { "NO CYCLE" };
    let cache = cache.map_or_else(String::new, |cache| format!(" CACHE {cache}"));
    format!("START {start} INCREMENT {increment} MINVALUE {min} MAXVALUE {max}{cache} {cycle}")
}

fn labels(user: &UserType) -> &[Label] {
    user.ty.enumeration().map_or(&[], |enumeration| &enumeration.labels)
}

fn type_body(origin: &Origin, user: &UserType) -> Result<String> {
    if let Some([_, multirange, subtype]) = user.ty.range_family().filter(|_| user.domain.is_none()) {
        let collation = collation_of(&origin.catalog, subtype).replace(" COLLATE", ", collation =");
        return Ok(format!(
            "RANGE (subtype = {}{collation}, multirange_type_name = {})",
            subtype.format(),
            type_name(&origin.catalog, multirange, None)
        ));
    }
    let Some(domain) = &user.domain else {
        let labels: Vec<_> = labels(user).iter().map(|label| quote_literal(&label.text)).collect();
        return Ok(format!("ENUM ({})", labels.join(", ")));
    };
    let mut words = vec![type_name(&origin.catalog, user.ty, domain.parent) + &collation_of(&origin.catalog, user.ty)];
    words.extend(
        domain
            .default
            .as_ref()
            .map(|sql| origin.print(sql, None))
            .transpose()?
            .map(|sql| spelling::default_clause(&sql)),
    );
    words.extend(domain.not_null.then(|| "NOT NULL".to_owned()));
    domain.checks.iter().try_for_each(|each| check(origin, each).map(|text| words.push(text)))?;
    Ok(words.join(" "))
}

fn check(origin: &Origin, check: &Check) -> Result<String> {
    Ok(format!("CONSTRAINT {} {}", quote_ident(&check.name), spelling::check(origin, check, None, Style::Pretty)?))
}

fn domain_clauses(origin: &Origin, old: &Domain, new: &Domain) -> Result<Vec<String>> {
    let gone = old.checks.iter().filter(|check| !new.checks.contains(check));
    let mut clauses: Vec<_> = gone.map(|check| format!("DROP CONSTRAINT {}", quote_ident(&check.name))).collect();
    for added in new.checks.iter().filter(|check| !old.checks.contains(check)) {
        clauses.push(format!("ADD {}{}", check(origin, added)?, if added.is_unproven { " NOT VALID" } else { "" }));
    }
    if old.default != new.default {
        let default = new.default.as_ref().map(|sql| origin.print(sql, None)).transpose()?;
        clauses.push(default.map_or("DROP DEFAULT".to_owned(), |sql| format!("SET DEFAULT {sql}")));
    }
    clauses.extend((old.not_null != new.not_null).then(|| parts::nullability(new.not_null)));
    Ok(clauses)
}

fn label_clauses(old: &[Label], new: &[Label]) -> Vec<String> {
    let earlier = |label: &Label| old.iter().find(|old| old.oid == label.oid);
    let renamed = new.iter().filter_map(|label| Some((earlier(label).filter(|old| old.text != label.text)?, label)));
    let renamed =
        renamed.map(|(old, new)| format!("RENAME VALUE {} TO {}", quote_literal(&old.text), quote_literal(&new.text)));
    let added = new.iter().enumerate().filter(|(_, label)| earlier(label).is_none()).map(|(at, label)| {
        let next = new[at..].iter().find(|later| earlier(later).is_some());
        let place = next.map_or_else(String::new, |next| format!(" BEFORE {}", quote_literal(&next.text)));
        format!("ADD VALUE {}{place}", quote_literal(&label.text))
    });
    renamed.chain(added).collect()
}
