//! DROP, and what depends on what.

use minuet_planner::syntax::{ObjectName, ROUTINE_KINDS};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minuet_catalog::{
    Catalog, ColumnDefault, IndexMethod, Name, Object, Oid, OperatorClass, STATISTICS, StoredSql, Table, Version,
    VersionRef, View, collation_object, constraint_comment_key, type_object,
};
use minuet_storage::BranchId;
use minuet_types::{Error, Result, SqlState, bail, error};

use super::column::{generated_from, uses_column};
use super::loss::Loss;
use super::object::{Named, for_named, missing_state, require_plain_schema};
use super::outside::{OutsideView, outside_views};
use super::user_type::types_used_by;
use super::{Change, Need, open_change};
use crate::context::Context;
use crate::ownership::note_dropped;

/// What a statement removes.
#[derive(Default)]
pub(super) struct Doomed {
    pub objects: Vec<Oid>,
    /// Indexes and constraints.
    pub parts: Vec<Oid>,
    /// Each a table and a position.
    pub columns: Vec<(Oid, usize)>,
    pub defaults: Vec<(Oid, usize)>,
    /// The names of those among them that go only with CASCADE.
    pub dependents: Vec<String>,
}

pub(super) fn drop_objects<'a>(
    context: &'a Context<'a>,
    kind: &str,
    names: &[ObjectName],
    if_exists: bool,
    cascade: bool,
) -> Result<()> {
    let mut by_branch: BTreeMap<BranchId, Doomed> = BTreeMap::new();
    for named in names {
        let name = &named.name;
        require_plain_schema(context, kind, name)?;
        let (change, Named { object, index }) = match for_named(context, kind, named, Need::OwnershipToDrop, false) {
            Err(error)
                if ROUTINE_KINDS.contains(&kind)
                    && (error.state.is_undefined_name() || error.state == missing_state(kind)) =>
            {
                context.excuse(Err(error.clone()), if_exists.then_some(error.state))?;
                continue;
            }
            Ok((_, Named { object, .. })) if (kind, object.kind()) == ("function", "aggregate") => {
                return Err(error!(WRONG_OBJECT_TYPE, "\"{}\" is an aggregate function", name.name)
                    .with_hint("Use DROP AGGREGATE to drop aggregate functions."));
            }
            Err(error) if error.state == missing_state(kind) => {
                let state = if kind == "index" { SqlState::UNDEFINED_OBJECT } else { error.state };
                let missing = Error::new(state, format!("{kind} \"{}\" does not exist", name.name));
                context.excuse(Err(missing), if_exists.then_some(state))?;
                continue;
            }
            found => found?,
        };
        let doomed = by_branch.entry(change.editor.branch()).or_default();
        match (&object, index) {
            (Object::Table(table), Some(_)) if table.constraint_named(&name.name) == index => bail!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot drop index {0} because constraint {0} on table {1} requires it",
                name.name,
                table.name
            ),
            (Object::Table(table), Some(index)) if table.inheritance.links.contains_key(&index) => {
                bail!(
                    DEPENDENT_OBJECTS_STILL_EXIST,
                    "cannot drop index {} because an index of its table's parent requires it",
                    name.name
                )
            }
            (_, None)
                if let Some((_, extension)) =
                    change.catalog().extensions().find(|(_, each)| each.members.contains(&object.oid())) =>
            {
                bail!(
                    DEPENDENT_OBJECTS_STILL_EXIST,
                    "cannot drop {kind} {} because extension {} requires it",
                    name.name,
                    extension.name
                )
            }
            (Object::Type(user), _) if user.domain.is_none() && user.ty.is_multirange() => bail!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot drop type {} because its range type requires it",
                user.name
            ),
            (Object::Sequence(sequence), _) if change.catalog().is_identity(sequence) => {
                bail!(
                    DEPENDENT_OBJECTS_STILL_EXIST,
                    "cannot drop sequence {} because an identity column requires it",
                    sequence.name
                )
            }
            (Object::Schema(_), _) if change.is_temporary() => {
                return Err(Error::unsupported("dropping the temporary schema"));
            }
            (_, Some(index)) => doomed.parts.push(index),
            (_, None) => doomed.objects.push(object.oid()),
        }
    }
    let subject =
        if let [named] = names { format!("{kind} {}", named.name.name) } else { "desired object(s)".to_owned() };
    by_branch
        .into_iter()
        .try_for_each(|(branch, doomed)| open_change(context, branch)?.remove(doomed, &subject, cascade))
}

pub(super) fn drop_absent(
    context: &Context,
    tag: &str,
    name: &Name,
    if_exists: bool,
    method: Option<&str>,
) -> Result<()> {
    let kind = tag.trim_start_matches("DROP ").to_lowercase();
    let method = method
        .map(|own| {
            IndexMethod::named(own).ok_or_else(|| error!(UNDEFINED_OBJECT, "access method \"{own}\" does not exist"))
        })
        .transpose()?;
    let is_built_in = match kind.as_str() {
        "language" => ["plpgsql", "sql", "internal"].contains(&name.name.as_str()),
        "access method" => IndexMethod::named(&name.name).is_some(),
        _ => method.and_then(|method| OperatorClass::named(method, &name.name)).is_some(),
    };
    if is_built_in {
        bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop {kind} {name} because it is required by the database system");
    }
    context.excuse(
        Err(error!(UNDEFINED_OBJECT, "{kind} \"{name}\" does not exist")),
        if_exists.then_some(SqlState::UNDEFINED_OBJECT),
    )
}

/// Drops the branch's objects that pass the test.
pub(crate) fn drop_where<'a>(
    context: &'a Context<'a>,
    branch: BranchId,
    cascade: bool,
    test: impl Fn(&Object) -> Result<bool>,
) -> Result<()> {
    let (mut change, mut doomed) = (open_change(context, branch)?, Doomed::default());
    for object in change.catalog().objects() {
        doomed.objects.extend(test(object)?.then(|| object.oid()));
    }
    change.remove(doomed, "desired object(s)", cascade)
}

/// Has `drop` drop a branch or a snapshot, and drops the views that read it.
pub(crate) fn drop_version<'a>(
    context: &'a Context<'a>,
    version: &VersionRef,
    subject: &str,
    cascade: bool,
    drop: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let mut views = outside_views(context, version, |_| true)?;
    views.retain(|view| VersionRef::Branch(view.branch) != *version);
    announce_cascade(context, &Vec::from_iter(views.iter().map(|view| view.name.clone())), subject, cascade)?;
    views.iter().try_for_each(|view| context.guard().writable(&Version::Branch(view.branch)).map(|_| ()))?;
    // First, or the cascade could lead back to the branch and write to it.
    drop()?;
    context.attempt.make_final();
    drop_views(context, views, subject)
}

fn drop_views<'a>(context: &'a Context<'a>, views: Vec<OutsideView>, subject: &str) -> Result<()> {
    for OutsideView { branch, view, .. } in views {
        let mut change = open_change(context, context.guard().writable(&Version::Branch(branch))?)?;
        // It may have gone with an earlier one.
        if change.catalog().object(view).is_some() {
            change.remove(Doomed::object(view), subject, true)?;
        }
    }
    Ok(())
}

/// Fails if there are dependents and the statement does not cascade.
fn announce_cascade(context: &Context, dependents: &[String], subject: &str, cascade: bool) -> Result<()> {
    if !dependents.is_empty() && !cascade {
        let error = error!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop {subject} because other objects depend on it");
        let detail: Vec<String> =
            dependents.iter().map(|dependent| format!("{dependent} depends on {subject}")).collect();
        return Err(error
            .with_detail(detail.join("\n"))
            .with_hint("Use DROP ... CASCADE to drop the dependent objects too."));
    }
    dependents
        .iter()
        .for_each(|dependent| context.notice(error!(SUCCESSFUL_COMPLETION, "drop cascades to {dependent}")));
    Ok(())
}

impl Change<'_> {
    /// Removes these and what belongs to them; with `cascade`, also whatever depends on them.
    pub(super) fn remove(&mut self, mut doomed: Doomed, subject: &str, cascade: bool) -> Result<()> {
        let catalog = self.catalog().clone();
        while {
            let before = doomed.count();
            doomed.affected(&catalog).try_for_each(|object| self.spread(&mut doomed, object))?;
            doomed.count() > before
        } {}
        let outside = self.outside_users(|relation, column| match column {
            None => doomed.has(relation),
            Some(position) => doomed.columns.contains(&(relation, position)),
        })?;
        doomed.dependents.extend(outside.iter().map(|view| view.name.clone()));
        let policies = self.doomed_policies(&doomed)?;
        doomed.dependents.extend(policies.iter().map(|(_, policy)| format!("policy {}", policy.name)));
        announce_cascade(self.context, &doomed.dependents, subject, cascade)?;
        policies.iter().try_for_each(|(table, policy)| self.remove_policy(*table, policy.oid))?;
        for object in doomed.affected(&catalog) {
            match object {
                Object::Table(table) => self.strip(table, &doomed)?,
                Object::View(view)
                    if view.triggers.iter().any(|trigger| doomed.parts.contains(&trigger.oid))
                        || doomed.defaults.iter().any(|(owner, _)| *owner == view.oid) =>
                {
                    let mut view = View::clone(view);
                    view.defaults.retain(|position, _| !doomed.defaults.contains(&(view.oid, *position)));
                    view.triggers.retain(|trigger| !doomed.parts.contains(&trigger.oid));
                    view.comments.retain(|key, _| !doomed.parts.contains(&Oid(*key)));
                    self.editor.put(Object::View(Arc::new(view)))?;
                }
                _ => {}
            }
        }
        if !doomed.objects.is_empty() && !self.is_temporary() {
            doomed.objects.iter().try_for_each(|object| note_dropped(self.context, *object))?;
        }
        doomed.objects.iter().try_for_each(|object| self.editor.remove(*object))?;
        doomed.columns.iter().try_for_each(|(table, _)| self.spread_row_type(*table))?;
        drop_views(self.context, outside, subject)
    }

    /// Takes from a table what is doomed of it: its rows, if it goes itself.
    fn strip(&mut self, old: &Arc<Table>, doomed: &Doomed) -> Result<()> {
        let (is_dropped, mut table) = (doomed.objects.contains(&old.oid), Table::clone(old));
        let keys = table.foreign_keys.extract_if(.., |key| is_dropped || doomed.parts.contains(&key.oid));
        keys.collect::<Vec<_>>().into_iter().try_for_each(|key| self.editor.lock_table(key.parent))?;
        table.checks.retain(|check| !doomed.parts.contains(&check.oid));
        table.inheritance.links.retain(|part, _| !doomed.parts.contains(part));
        if is_dropped {
            table.inheritance.parents.iter().try_for_each(|parent| self.editor.lock_table(*parent))?;
        }
        table.triggers.retain(|trigger| !doomed.parts.contains(&trigger.oid));
        let indexes: Vec<_> = table.indexes.extract_if(.., |index| doomed.parts.contains(&index.oid)).collect();
        for (position, column) in table.columns.iter_mut().enumerate() {
            if doomed.columns.contains(&(old.oid, position)) {
                *column = column.remains();
            } else if doomed.defaults.contains(&(old.oid, position)) {
                column.default = None;
            }
        }
        if !is_dropped && table == **old {
            return Ok(());
        }
        self.editor.lock_table(old.oid)?;
        if doomed.columns.iter().any(|(table, _)| *table == old.oid) {
            // Only a snapshot has the values that reverting this needs.
            self.context.transaction.journal().note_bulk(self.editor.branch(), old.oid);
        }
        let gone = doomed
            .parts
            .iter()
            .copied()
            .chain(table.columns.iter().filter(|column| column.dropped).map(|column| column.id));
        let gone: Vec<u32> = gone.flat_map(|part| [part.0, constraint_comment_key(part)]).collect();
        table.comments.retain(|key, _| !gone.contains(key));
        if is_dropped {
            self.free_table_for(Loss::Table, old)
        } else if table.primary_key() != old.primary_key() {
            self.rewrite(old, table, None)
        } else {
            indexes.iter().try_for_each(|index| self.free_storage(index.storage))?;
            self.editor.put_table(table).map(drop)
        }
    }

    /// Dooms the object, or the parts of it, that cannot stay.
    fn spread(&self, doomed: &mut Doomed, object: &Object) -> Result<()> {
        if doomed.objects.contains(&object.oid()) {
            return Ok(());
        }
        let loses_key = self.loses_grouping_key(doomed, object)?.then_some(true);
        if let Some(needs_cascade) = doomed.takes(self.catalog(), object).or(loses_key) {
            doomed.objects.push(object.oid());
            doomed.dependents.extend(needs_cascade.then(|| format!("{} {}", object.kind(), object.name())));
        } else if let Object::Table(table) = object {
            let lost = doomed.columns.iter().filter(|(owner, _)| *owner == table.oid);
            let generated: Vec<_> = lost.flat_map(|(_, position)| generated_from(table, *position)).collect();
            doomed.spread_from_parents(self.catalog(), table);
            doomed.spread_to_columns(self.catalog(), table, &generated);
            doomed.spread_to_parts(self.catalog(), table);
        }
        if let Object::View(view) = object
            && !doomed.has(view.oid)
        {
            doomed.spread_to_columns(self.catalog(), &view.as_table(), &[]);
        }
        if !doomed.has(object.oid()) {
            doomed.spread_to_triggers(self.catalog(), object);
        }
        Ok(())
    }

    /// Whether it is a view that groups by a doomed primary key, and so may read that table's other columns.
    fn loses_grouping_key(&self, doomed: &Doomed, object: &Object) -> Result<bool> {
        let loses_key = |table: Oid| {
            let key = self.catalog().table(table).ok().and_then(|table| table.primary_key());
            key.is_some_and(|key| doomed.parts.contains(&key.oid))
        };
        let Some(view) = object.view().filter(|view| view.own_sources().any(|source| loses_key(source.relation)))
        else {
            return Ok(false);
        };
        let place = self.place(object.schema().unwrap_or(view.schema))?;
        Ok(self.binder().verify_view(&place, view)?.into_iter().any(loses_key))
    }
}

impl Doomed {
    pub fn object(oid: Oid) -> Doomed {
        Doomed { objects: vec![oid], ..Doomed::default() }
    }

    fn count(&self) -> usize {
        self.objects.len() + self.parts.len() + self.columns.len() + self.defaults.len()
    }

    /// The objects that may lose something, or may have to go, in the order of their oids.
    fn affected<'c>(&self, catalog: &'c Catalog) -> impl Iterator<Item = &'c Object> + use<'c> {
        let tables = self.columns.iter().chain(&self.defaults).map(|(table, _)| *table);
        let owners = self.parts.iter().filter_map(|part| catalog.owner_of(*part)).map(Object::oid);
        let mut affected = BTreeSet::new();
        for oid in self.objects.iter().copied().chain(tables).chain(owners) {
            let indexes = catalog.table(oid).into_iter().flat_map(|table| &table.indexes).map(|index| index.oid);
            affected.extend(indexes.chain([oid]).flat_map(|each| catalog.dependents(each)).map(Object::oid));
            affected.insert(oid);
            let partition = catalog.table(oid).ok().filter(|_| self.has(oid));
            affected.extend(
                partition
                    .into_iter()
                    .flat_map(|table| catalog.references_through(table))
                    .map(|(_, child, _)| child.oid),
            );
        }
        affected.into_iter().filter_map(|oid| catalog.object(oid))
    }

    fn has(&self, oid: Oid) -> bool {
        self.objects.contains(&oid)
    }

    /// Whether the expression or query names something that is doomed.
    pub fn is_named_in(&self, catalog: &Catalog, sql: &StoredSql) -> bool {
        let is_doomed = |oid| self.parts.contains(&oid) || catalog.owner_of(oid).is_some_and(|it| self.has(it.oid()));
        sql.references().any(is_doomed)
    }

    /// For an object that must go too: whether that needs CASCADE.
    fn takes(&self, catalog: &Catalog, object: &Object) -> Option<bool> {
        if let Object::Sequence(sequence) = object
            && let Some(column) = sequence.owner
        {
            return (self.has(column.0) || self.columns.contains(&column)).then_some(false);
        }
        if let Object::Auxiliary(own) = object {
            let loses_column = |(table, at): &(Oid, usize)| {
                catalog
                    .table(*table)
                    .is_ok_and(|table| object.sql().iter().any(|sql| sql.reads_column(table.columns[*at].id)))
            };
            if own.uses().into_iter().any(|oid| self.has(oid)) || self.columns.iter().any(loses_column) {
                return Some(own.kind() != STATISTICS);
            }
        } else if let Object::Type(user) = object
            && user.domain.is_none()
            && user.ty.range_family().is_some_and(|[range, ..]| self.has(Oid(range.oid())))
        {
            return Some(false);
        }
        if let Object::Table(table) = object {
            let loses_key = |sql: &StoredSql| {
                self.is_named_in(catalog, sql)
                    || self
                        .columns
                        .iter()
                        .any(|(owner, at)| *owner == table.oid && sql.reads_column(table.columns[*at].id))
            };
            if table.of_type.is_some_and(|ty| self.has(ty)) {
                return Some(true);
            } else if table.inheritance.parents.iter().any(|parent| self.has(*parent)) {
                return Some(table.partition_of().is_none());
            } else if table.partition_parts().iter().any(|(sql, _)| loses_key(sql)) {
                return Some(true);
            }
        }
        let loses_source = object.view().is_some_and(|view| {
            view.own_sources().any(|source| self.has(source.relation))
                || self.columns.iter().any(|(table, position)| uses_column(view, *table, *position))
                || self.is_named_in(catalog, &view.query)
        });
        let is_whole = matches!(object, Object::Type(_) | Object::Routine(_) | Object::Auxiliary(_));
        let loses_type = (object.view().is_some() || is_whole)
            && types_used_by(object).into_iter().any(|ty| self.has(ty))
            || is_whole && object.sql().into_iter().any(|sql| self.is_named_in(catalog, sql))
            || matches!(object, Object::Routine(routine) if routine.callees().any(|callee| self.has(callee)));
        (loses_source || loses_type || object.schema().is_some_and(|schema| self.has(schema))).then_some(true)
    }

    /// What the table has only because its parents had it.
    fn spread_from_parents(&mut self, catalog: &Catalog, table: &Table) {
        let is_lost = |own: Oid, lost: Vec<bool>| {
            !table.inheritance.local.contains(&own) && !lost.is_empty() && !lost.contains(&false)
        };
        for (position, column) in table.live_columns() {
            let lost = catalog
                .parents_of(table)
                .filter_map(|parent| Some(self.columns.contains(&(parent.oid, parent.position(&column.name)?))));
            if is_lost(column.id, lost.collect()) && !self.columns.contains(&(table.oid, position)) {
                self.columns.push((table.oid, position));
            }
        }
        let checks = table.checks.iter().filter(|check| {
            let above = catalog.parents_of(table).flat_map(|parent| {
                parent
                    .checks
                    .iter()
                    .filter(|each| each.name == check.name && !parent.inheritance.private.contains(&each.oid))
            });
            is_lost(check.oid, above.map(|each| self.parts.contains(&each.oid)).collect())
        });
        let linked =
            table.inheritance.links.iter().filter(|(_, above)| self.parts.contains(above)).map(|(own, _)| *own);
        let lost: Vec<Oid> =
            checks.map(|check| check.oid).chain(linked).filter(|part| !self.parts.contains(part)).collect();
        self.parts.extend(lost);
    }

    /// `generated` are the columns that are computed from a doomed one.
    fn spread_to_columns(&mut self, catalog: &Catalog, table: &Table, generated: &[usize]) {
        for (position, column) in table.live_columns() {
            let (at, name) = ((table.oid, position), || format!("column {} of table {}", column.name, table.name));
            let loses_default = match &column.default {
                Some(ColumnDefault::Expression(sql) | ColumnDefault::Generated(sql)) => self.is_named_in(catalog, sql),
                default => {
                    default.as_ref().and_then(ColumnDefault::sequence).is_some_and(|sequence| self.has(sequence))
                }
            };
            let loses_type = column
                .domain
                .into_iter()
                .chain(type_object(column.ty))
                .chain(collation_object(column.ty))
                .any(|ty| self.has(ty));
            if self.columns.contains(&at) {
                continue;
            }
            if loses_type || generated.contains(&position) || loses_default && column.generation().is_some() {
                self.columns.push(at);
                self.dependents.push(name());
            } else if loses_default && !self.defaults.contains(&at) {
                self.defaults.push(at);
                self.dependents.push(format!("default value for {}", name()));
            }
        }
    }

    fn spread_to_triggers(&mut self, catalog: &Catalog, object: &Object) {
        let lost: Vec<Oid> = self
            .columns
            .iter()
            .filter(|(table, _)| *table == object.oid())
            .filter_map(|(table, position)| Some(catalog.table(*table).ok()?.columns[*position].id))
            .collect();
        for trigger in object.triggers() {
            let is_lost = self.has(trigger.function)
                || lost.iter().any(|id| trigger.uses_column(*id))
                || trigger.sql().any(|sql| self.is_named_in(catalog, sql));
            if is_lost && !self.parts.contains(&trigger.oid) {
                self.parts.push(trigger.oid);
                self.dependents.push(format!(
                    "{} {} on {} {}",
                    trigger.kind(),
                    trigger.name,
                    object.kind(),
                    object.name()
                ));
            }
        }
    }

    fn spread_to_parts(&mut self, catalog: &Catalog, table: &Table) {
        let loses = |position: usize| self.columns.contains(&(table.oid, position));
        // Each part with whether it loses a column of its own table, and whether it loses anything else.
        let mut parts = Vec::new();
        for index in &table.indexes {
            parts.push((
                index.oid,
                &index.name,
                index.needs().any(loses),
                index.sql().any(|sql| self.is_named_in(catalog, sql))
                    || index
                        .key_options
                        .iter()
                        .filter_map(|options| options.collation)
                        .any(|collation| self.has(Oid(collation.oid()))),
            ));
        }
        for check in &table.checks {
            parts.push((
                check.oid,
                &check.name,
                check.columns.iter().copied().any(loses),
                self.is_named_in(catalog, &check.expression),
            ));
        }
        for key in &table.foreign_keys {
            let index = catalog.table(key.parent).ok().and_then(|parent| parent.unique_index_on(&key.parent_columns));
            let loses_partition = || {
                catalog
                    .descendants_of(key.parent)
                    .iter()
                    .any(|below| below.partition_of().is_some() && self.has(below.oid))
            };
            let loses_parent =
                self.has(key.parent) || loses_partition() || index.is_some_and(|index| self.parts.contains(&index.oid));
            parts.push((key.oid, &key.name, key.columns.iter().copied().any(loses), loses_parent));
        }
        for (oid, name, loses_column, loses_other) in parts {
            if (loses_column || loses_other) && !self.parts.contains(&oid) {
                self.parts.push(oid);
                self.dependents.extend((!loses_column).then(|| format!("constraint {name} on table {}", table.name)));
            }
        }
    }
}
