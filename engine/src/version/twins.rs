//! What both sides of a merge have made under one name, as when each has run the same migration.
//!
//! A merge matches things by id, and such *twins* have two. So the base and theirs are first given ours' ids. The merge
//! keeps each pair as an *alias* in the target, since the names may differ by the next one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Catalog, ForeignKey, Index, Object, Oid, OrSqlError, StoredSql, Table, layout};
use minuet_storage::{BranchId, Direction};
use minuet_types::Result;

use super::compare::{FrozenVersion, require_on};
use crate::context::Context;

type NewIds = BTreeMap<Oid, Oid>;

/// A merge's base and source, with the target's ids.
pub(super) struct Unified {
    pub base: FrozenVersion,
    pub theirs: FrozenVersion,
    pub new_ids: NewIds,
    /// Those that the target lacks.
    aliases: BTreeSet<[Oid; 2]>,
}

impl Unified {
    pub fn of(context: &Context, base: FrozenVersion, ours: &FrozenVersion, theirs: FrozenVersion) -> Result<Unified> {
        let own = aliases_in(ours)?;
        let mut aliases = &(&aliases_in(&base)? | &aliases_in(&theirs)?) | &own;
        let mut new_ids = by_aliases(&aliases, [&ours.catalog, &theirs.catalog, &base.catalog]);
        let twins =
            by_names(&*renumber(&base.catalog, &new_ids)?, &ours.catalog, &renumber(&theirs.catalog, &new_ids)?)?;
        aliases.extend(twins.iter().map(|(old, new)| [*old.min(new), *old.max(new)]));
        new_ids.values_mut().for_each(|id| *id = twins.get(id).copied().unwrap_or(*id));
        new_ids.extend(twins);
        // From here on their rows pass for those of ours' table, which has rights of its own.
        for rows in
            [&base, &theirs].into_iter().flat_map(|side| new_ids.keys().filter_map(|table| side.rows_of(*table)))
        {
            require_on(context, rows, Privileges::SELECT)?;
        }
        let [base, theirs] = [base, theirs].map(|side| renumber_version(side, &new_ids));
        Ok(Unified { base: base?, theirs: theirs?, new_ids, aliases: &aliases - &own })
    }

    pub fn record_aliases(&self, context: &Context, target: BranchId) -> Result<()> {
        self.aliases.iter().try_for_each(|pair| context.transaction.put(target, &layout::alias_key(*pair), &[]))
    }
}

fn aliases_in(version: &FrozenVersion) -> Result<BTreeSet<[Oid; 2]>> {
    let entries = version.snapshot.scan(&layout::aliases(), Direction::Forward, usize::MAX).sql()?;
    Ok(entries.iter().filter_map(|(key, _)| layout::alias_of(key)).collect())
}

fn renumber(catalog: &Arc<Catalog>, new_ids: &NewIds) -> Result<Arc<Catalog>> {
    if new_ids.is_empty() {
        return Ok(catalog.clone());
    }
    Ok(Catalog::of(catalog.objects().map(|object| object.renumbered(new_ids)).collect::<Result<Vec<_>>>()?).into())
}

fn renumber_version(version: FrozenVersion, new_ids: &NewIds) -> Result<FrozenVersion> {
    let renumbered = |(table, rows)| (new_ids.get(&table).copied().unwrap_or(table), rows);
    let excerpt = version.excerpt.map(|tables| tables.into_iter().map(renumbered).collect());
    Ok(FrozenVersion { catalog: renumber(&version.catalog, new_ids)?, excerpt, snapshot: version.snapshot })
}

/// Ids that aliases join get the one that the first of the sides has.
fn by_aliases(aliases: &BTreeSet<[Oid; 2]>, sides: [&Catalog; 3]) -> NewIds {
    let (mut neighbours, mut new_ids) = (BTreeMap::<Oid, Vec<Oid>>::new(), NewIds::new());
    for [one, other] in aliases.iter().flat_map(|&[one, other]| [[one, other], [other, one]]) {
        neighbours.entry(one).or_default().push(other);
    }
    let concerned = |side: &Catalog| -> BTreeSet<Oid> {
        let objects = side.objects().take_while(|_| !aliases.is_empty());
        objects.flat_map(Object::ids).filter(|id| neighbours.contains_key(id)).collect()
    };
    let sides = sides.map(concerned);
    while let Some((first, mut unvisited)) = neighbours.pop_first() {
        let mut class = BTreeSet::from([first]);
        while let Some(id) = unvisited.pop() {
            class.insert(id);
            unvisited.extend(neighbours.remove(&id).unwrap_or_default());
        }
        let members = sides.each_ref().map(|side| side & &class);
        // A restore can put two of them side by side.
        if let Some(chosen) = members.iter().flatten().next().filter(|_| members.iter().all(|own| own.len() < 2)) {
            new_ids.extend(members.iter().flatten().filter(|id| *id != chosen).map(|id| (*id, *chosen)));
        }
    }
    new_ids
}

fn by_names(base: &Catalog, ours: &Catalog, theirs: &Arc<Catalog>) -> Result<NewIds> {
    let mut new_ids = NewIds::new();
    let is_only_in = |id: Oid, other: &Catalog| base.object(id).is_none() && other.object(id).is_none();
    let mut new: Vec<&Object> = theirs.objects().filter(|object| is_only_in(object.oid(), ours)).collect();
    // Routines come last, since they are told apart by their types.
    new.sort_by_key(|object| (object.schema().is_some(), matches!(object, Object::Routine(_))));
    for object in new {
        let object = &if let Object::Routine(_) = object { object.renumbered(&new_ids)? } else { object.clone() };
        let schema = object.schema().map(|schema| new_ids.get(&schema).copied().unwrap_or(schema));
        let twin = namesake(ours, schema, object).filter(|twin| is_only_in(twin.oid(), theirs));
        new_ids.extend(twin.map(|twin| (object.oid(), twin.oid())));
    }
    // Columns and labels come first, as what an index or a constraint means is told by those.
    for by_meaning in [false, true] {
        let theirs = renumber(theirs, &new_ids)?;
        for (object, own) in theirs.objects().filter_map(|object| Some((object, ours.object(object.oid())?))) {
            if object.is_same_as(own) {
                continue;
            }
            let old = base.object(object.oid()).map_or(Vec::new(), Object::ids);
            let new_parts = |catalog: &Catalog, object: &Object, other: &Object| {
                let (mut all, known) = (if by_meaning { rules(catalog, object) } else { parts(object) }, other.ids());
                all.retain(|(id, _)| !old.contains(id) && !known.contains(id));
                all
            };
            let mut unmatched = new_parts(ours, own, object);
            for (id, description) in new_parts(&theirs, object, own) {
                let twin = unmatched.iter().position(|(_, own)| *own == description);
                new_ids.extend(twin.map(|at| (id, unmatched.remove(at).0)));
            }
        }
    }
    Ok(new_ids)
}

fn namesake(catalog: &Catalog, schema: Option<Oid>, object: &Object) -> Option<Object> {
    let found = match (object, schema) {
        (_, None) => Object::Schema(catalog.schema_named(object.name())?.clone()),
        (Object::Type(user), Some(schema)) => Object::Type(
            catalog.type_named(schema, &user.name).filter(|it| it.domain.is_some() == user.domain.is_some())?.clone(),
        ),
        (Object::Routine(routine), Some(schema)) => Object::Routine(catalog.namesake_of(schema, routine)?.clone()),
        (Object::Auxiliary(own), Some(schema)) => {
            Object::Auxiliary(catalog.auxiliary_named(own.kind(), schema, &own.name)?.clone())
        }
        (_, Some(schema)) => catalog.object(catalog.relation_named(schema, object.name())?.oid())?.clone(),
    };
    Some(found).filter(|found| found.kind() == object.kind())
}

/// What a part's twin must have in common with it.
#[derive(PartialEq)]
enum Likeness {
    Column {
        name: String,
        is_dropped: bool,
    },
    Label(String),
    ArrayType,
    Trigger(&'static str, String),
    Extension(String),
    /// An index or a constraint, without its own ids, and with the ids of the columns that it has by position.
    Index(Box<Index>, Vec<Oid>),
    ForeignKey(ForeignKey, Vec<Oid>),
    Check(String, StoredSql),
}

fn parts(object: &Object) -> Vec<(Oid, Likeness)> {
    let mut parts = match object {
        Object::Table(table) => table
            .columns
            .iter()
            .map(|it| (it.id, Likeness::Column { name: it.name.clone(), is_dropped: it.dropped }))
            .collect(),
        Object::Type(user) if let (None, Some(own)) = (&user.domain, user.ty.enumeration()) => {
            let labels = own.labels.iter().map(|label| (Oid(label.oid), Likeness::Label(label.text.clone())));
            labels.chain([(Oid(own.array_oid), Likeness::ArrayType)]).collect()
        }
        Object::Type(user) if user.domain.is_none() && user.ty.range_definition().is_some() => {
            vec![(Oid(user.ty.array().oid()), Likeness::ArrayType)]
        }
        Object::Schema(schema) => {
            schema.extensions.iter().map(|it| (it.oid, Likeness::Extension(it.name.clone()))).collect()
        }
        _ => Vec::new(),
    };
    parts.extend(
        object.triggers().iter().map(|trigger| (trigger.oid, Likeness::Trigger(trigger.kind(), trigger.name.clone()))),
    );
    parts
}

fn rules(catalog: &Catalog, object: &Object) -> Vec<(Oid, Likeness)> {
    let (checks, table) = match object {
        Object::Table(table) => (&table.checks[..], Some(table)),
        Object::Type(user) => (user.domain.as_ref().map_or(&[][..], |domain| &domain.checks), None),
        _ => return Vec::new(),
    };
    let mut rules: Vec<_> =
        checks.iter().map(|it| (it.oid, Likeness::Check(it.name.clone(), it.expression.clone()))).collect();
    let Some(table) = table else { return rules };
    let ids = |table: &Table, positions: &[usize]| Vec::from_iter(positions.iter().map(|at| table.columns[*at].id));
    for index in &table.indexes {
        let (mut bare, columns) =
            (Index::clone(index), ids(table, &Vec::from_iter(index.columns().chain(index.included.clone()))));
        (bare.oid.0, bare.storage.0, bare.reads, bare.included, bare.state) = Default::default();
        bare.keys.iter_mut().flat_map(|key| &mut key.column).for_each(|position| *position = 0);
        rules.push((index.oid, Likeness::Index(bare.into(), columns)));
    }
    for (key, parent) in table.foreign_keys.iter().filter_map(|key| Some((key, catalog.table(key.parent).ok()?))) {
        let (mut bare, columns) = (key.clone(), [ids(table, &key.columns), ids(parent, &key.parent_columns)].concat());
        (bare.oid.0, bare.columns, bare.parent_columns, bare.is_unproven) = Default::default();
        rules.push((key.oid, Likeness::ForeignKey(bare, columns)));
    }
    rules
}
