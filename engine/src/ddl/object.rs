//! What any object can be given: a new name, schema, owner or comment.

use std::sync::Arc;

use minuet_catalog::access::{Privileges, RightsChange};
use minuet_catalog::{AUXILIARY_KINDS, Name, Object, Oid, Relation, Table, Trigger, Version, constraint_comment_key};
use minuet_planner::syntax::{
    ColumnChange, ObjectChange, ObjectName, Part, ROUTINE_KINDS, RoleSpec, TableChange, TuningChange,
};
use minuet_types::{Enumeration, Error, Result, RetryReason, SqlState, bail, error};

use super::{
    Change, Need, find_routine, for_relation, for_schema_of, missing_column, open_change, position_of, wrong_kind,
};
use crate::context::Context;
use crate::ownership::{assumable_role, give_ownership, warn_if_on_main};
use crate::sandbox::amend;

/// What a name and a kind lead to: an object, or one of a table's indexes.
pub(super) struct Named {
    pub object: Object,
    pub index: Option<Oid>,
}

/// The state of the error for a missing object of this kind.
pub(super) fn missing_state(kind: &str) -> SqlState {
    match kind {
        "schema" => SqlState::INVALID_SCHEMA_NAME,
        "type" | "domain" | "cast" => SqlState::UNDEFINED_OBJECT,
        _ if AUXILIARY_KINDS.contains(&kind) => SqlState::UNDEFINED_OBJECT,
        _ if ROUTINE_KINDS.contains(&kind) => SqlState::UNDEFINED_FUNCTION,
        _ => SqlState::UNDEFINED_TABLE,
    }
}

/// With `is_loose`, "table" stands for any relation.
pub(super) fn for_named<'a>(
    context: &'a Context<'a>,
    kind: &str,
    name: &ObjectName,
    need: Need,
    is_loose: bool,
) -> Result<(Change<'a>, Named)> {
    let is_routine = ROUTINE_KINDS.contains(&kind);
    if !matches!(kind, "schema" | "type" | "domain") && !is_routine && !AUXILIARY_KINDS.contains(&kind) {
        let (change, relation) = for_relation(context, &name.name, need)?;
        if relation.kind() != kind && !(is_loose && kind == "table") {
            return Err(wrong_kind(relation.name(), kind));
        }
        let index = matches!(relation, Relation::Index(..)).then(|| relation.oid());
        return Ok((change, Named { object: relation.object(), index }));
    }
    let (version, object) = match is_routine {
        true => find_routine(context, kind, name).map(|(version, routine)| (version, Object::Routine(routine)))?,
        false => find_object(context, kind, &name.name)?,
    };
    if object.schema() == Some(minuet_catalog::SYSTEM_SCHEMA) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied: {kind} {} is built in", object.name());
    }
    need.require(context.guard(), &version, &object)?;
    let change = open_change(context, context.guard().writable(&version)?)?;
    if change.catalog().object(object.oid()) != Some(&object) {
        return Err(RetryReason::SchemaChanged.into());
    }
    Ok((change, Named { object, index: None }))
}

/// Anything but a relation or a routine.
pub(crate) fn find_object(context: &Context, kind: &str, name: &Name) -> Result<(Version, Object)> {
    context.names.forget_catalogs();
    let missing = || Error::new(missing_state(kind), format!("{kind} \"{name}\" does not exist"));
    if AUXILIARY_KINDS.contains(&kind) {
        return super::auxiliary::find_auxiliary(context, kind, name);
    } else if kind != "schema" {
        let (place, found) = context.names.find_type(name, None)?.ok_or_else(missing)?;
        if let Some(relation) =
            found.ty.relation().filter(|_| found.domain.is_none()).and_then(|oid| place.catalog.object(Oid(oid)))
        {
            return if relation.kind() == kind {
                Ok((place.version.clone(), relation.clone()))
            } else {
                Err(wrong_kind(&found.name, if kind == "type" { "composite type" } else { kind }))
            };
        }
        let is_right = kind == "type" || found.domain.is_some();
        return if is_right { Ok((place.version, Object::Type(found))) } else { Err(wrong_kind(&found.name, kind)) };
    }
    if minuet_catalog::system::is_schema(&name.name) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{name}\" is a system schema");
    }
    let place = context.names.place(&name.name, None)?.filter(|_| name.schema.is_none()).ok_or_else(missing)?;
    Ok((place.version, Object::Schema(place.schema)))
}

/// `b` stands for that branch's `public` in a qualifier, but dropping or renaming it would be a surprise.
pub(super) fn require_plain_schema(context: &Context, kind: &str, name: &Name) -> Result<()> {
    if kind == "schema"
        && context.names.version_named(&name.name).is_some()
        && context.names.peek_home()?.schema_named(&name.name).is_none()
    {
        return Err(error!(WRONG_OBJECT_TYPE, "\"{name}\" is a branch or a snapshot")
            .with_hint("Use DROP BRANCH, DROP SNAPSHOT or ALTER BRANCH."));
    }
    Ok(())
}

pub(super) fn run_alter<'a>(
    context: &'a Context<'a>,
    kind: &str,
    named: &ObjectName,
    if_exists: bool,
    how: &ObjectChange,
) -> Result<()> {
    let name = &named.name;
    require_plain_schema(context, kind, name)?;
    let (mut change, Named { object, index }) = match for_named(context, kind, named, Need::Ownership, true) {
        Ok((_, Named { object, .. })) if object.kind() == "type" && !matches!(kind, "type" | "domain") => {
            return Err(wrong_kind(&name.name, kind));
        }
        Err(error) => return context.excuse(Err(error), if_exists.then(|| missing_state(kind))),
        Ok(found) => found,
    };
    let oid = object.oid();
    match (how, &object, index) {
        (ObjectChange::Rename(to), Object::Table(table), Some(index)) => change.rename_index(table, index, to),
        (ObjectChange::AttachIndex(part), Object::Table(table), Some(index)) => change.attach_index(table, index, part),
        (ObjectChange::AttachIndex(_), ..) => Err(wrong_kind(&name.name, "index")),
        (ObjectChange::Table(changes), Object::Table(table), Some(index)) => {
            changes.iter().try_for_each(|each| match each {
                TableChange::Tune(TuningChange::Parameters(changes)) => change.tune_index(table.oid, index, changes),
                // Old dumps do this. An index has its table's owner.
                TableChange::SetOwner(_) => {
                    context.notice(error!(WARNING, "cannot change owner of index \"{}\"", name.name));
                    Ok(())
                }
                _ => Err(wrong_kind(&name.name, "table")),
            })
        }
        (_, _, Some(_)) => Err(wrong_kind(&name.name, "table")),
        (ObjectChange::Auxiliary(how), ..) => change.alter_auxiliary(oid, how),
        (ObjectChange::Rename(to), ..) => change.rename(object, to).and_then(|()| change.spread_row_type(oid)),
        (ObjectChange::Routine(options), Object::Routine(routine), _) => change.alter_routine(routine, options),
        (ObjectChange::Routine(_), ..) => Err(wrong_kind(&name.name, "function")),
        (ObjectChange::Type(_), Object::Table(_), _) => Err(wrong_kind(&name.name, "enum")),
        (ObjectChange::SetSchema(to), ..) => change.move_to(object, to),
        (ObjectChange::SetOwner(owner), ..) => change.set_owner(&object, owner),
        (ObjectChange::Sequence(options), ..) => change.alter_sequence(object.oid(), options),
        (ObjectChange::Type(how), ..) => change.alter_type(object.oid(), how),
        (ObjectChange::Table(changes), ..) => changes.iter().try_for_each(|each| {
            change.alter_relation(oid, each, named.only).and_then(|()| change.spread_row_type(oid))
        }),
    }
}

pub(super) fn set_comment<'a>(
    context: &'a Context<'a>,
    kind: &str,
    named: &ObjectName,
    part: Option<&Part>,
    text: Option<&str>,
) -> Result<()> {
    let name = &named.name;
    let (mut change, Named { mut object, index }) = for_named(context, kind, named, Need::Ownership, part.is_some())?;
    let key = match (part, &object) {
        (None, _) => index.unwrap_or(object.oid()).0,
        (Some(Part::Column(column)), Object::Table(table)) if index.is_none() => {
            table.columns[position_of(table, column)?].id.0
        }
        (Some(Part::Column(column)), Object::View(view)) => {
            let position = view.columns.iter().position(|(each, _)| each == column);
            position.ok_or_else(|| missing_column(&view.name, column))? as u32
        }
        (Some(Part::Policy(policy)), _) => return change.comment_on_policy(&object, policy, text),
        (Some(Part::Trigger(trigger)), _) => trigger_named(&object, "trigger", trigger)?.oid.0,
        (Some(Part::Rule(rule)), _) => trigger_named(&object, "rule", rule)?.oid.0,
        (Some(Part::Column(_)), _) => return Err(wrong_kind(&name.name, "table")),
        (Some(Part::Constraint(constraint)), _) => {
            let found = match &object {
                Object::Table(table) => table.constraint_named(constraint),
                Object::Type(ty) => ty
                    .domain
                    .iter()
                    .flat_map(|domain| &domain.checks)
                    .find(|check| check.name == *constraint)
                    .map(|check| check.oid),
                _ => None,
            };
            let missing =
                || error!(UNDEFINED_OBJECT, "constraint \"{constraint}\" for {kind} \"{}\" does not exist", name.name);
            constraint_comment_key(found.ok_or_else(missing)?)
        }
    };
    match text {
        Some(text) => object.comments_mut().insert(key, text.to_owned()),
        None => object.comments_mut().remove(&key),
    };
    change.editor.put(object)
}

impl Change<'_> {
    fn alter_relation(&mut self, oid: Oid, change: &TableChange, only: bool) -> Result<()> {
        let Some(object) = self.catalog().object(oid).cloned() else { return Ok(()) };
        match (change, &object) {
            (TableChange::SetOwner(owner), _) => self.set_owner(&object, owner),
            (TableChange::Trigger(change), _) => self.change_trigger(object, "trigger", change, only),
            (TableChange::Rule(change), _) => self.change_trigger(object, "rule", change, true),
            (TableChange::SetRowType(name), Object::Table(table)) => self.set_row_type(table, name.as_ref()),
            (TableChange::Tune(change), Object::Table(table)) => self.tune(table, change),
            (TableChange::Column(name, ColumnChange::SetDefault(sql)), Object::View(view)) => {
                self.set_view_default(view, name, sql.as_deref())
            }
            (TableChange::Policy(change), _) => self.change_policy(&object, change),
            (
                TableChange::ViewOptions(changes) | TableChange::Tune(TuningChange::Parameters(changes)),
                Object::View(view),
            ) => self.set_view_options(view, changes),
            (TableChange::ViewOptions(_), _) => Err(wrong_kind(object.name(), "view")),
            (TableChange::Column(name, ColumnChange::Rename(to)), _) if object.view().is_some() => {
                self.rename_view_column(object.clone(), name, to)?;
                if let Object::Table(_) = object { self.alter_table(oid, change) } else { Ok(()) }
            }
            (_, Object::Table(table)) => {
                super::require_ordinary(table).and_then(|()| self.alter_with_typed_tables(table, change, only))
            }
            _ => Err(wrong_kind(object.name(), "table")),
        }
    }

    pub(super) fn rename_index(&mut self, table: &Table, index: Oid, to: &str) -> Result<()> {
        self.require_free(table.schema, to)?;
        let mut table = table.clone();
        table
            .indexes
            .iter_mut()
            .filter(|each| each.oid == index)
            .for_each(|index| to.clone_into(&mut Arc::make_mut(index).name));
        self.editor.put_table(table).map(drop)
    }

    fn rename(&mut self, mut object: Object, to: &str) -> Result<()> {
        to.clone_into(object.name_mut());
        let Some(schema) = object.schema() else {
            self.context.guard().require_on_database(Privileges::CREATE)?;
            self.require_free_schema(to)?;
            return self.editor.put(object);
        };
        self.relocate(object, schema)
    }

    pub(super) fn move_to(&mut self, object: Object, to: &str) -> Result<()> {
        let (holder, schema) =
            for_schema_of(self.context, &Name { schema: Some(to.to_owned()), name: object.name().to_owned() })?;
        if holder.editor.branch() != self.editor.branch() || object.schema().is_none() {
            return Err(Error::unsupported(
                "moving an object to another branch, or into or out of the temporary schema,",
            ));
        }
        if matches!(&object, Object::Sequence(sequence) if sequence.owner.is_some()) {
            bail!(FEATURE_NOT_SUPPORTED, "cannot move an owned sequence into another schema");
        }
        if object.schema() == Some(schema) {
            return Ok(());
        }
        if let Object::Table(table) = &object {
            table.indexes.iter().try_for_each(|index| self.require_free(schema, &index.name))?;
        }
        self.owned_sequences(object.oid()).into_iter().chain([object]).try_for_each(|each| self.relocate(each, schema))
    }

    /// Stores an object under its new name or in a new schema.
    fn relocate(&mut self, mut object: Object, schema: Oid) -> Result<()> {
        object.move_to(schema);
        match &object {
            Object::Routine(routine) => self.require_free_routine(routine)?,
            Object::Auxiliary(own) => self.require_free_auxiliary(own)?,
            _ => self.require_free(schema, object.name())?,
        }
        self.editor.put(object.clone())?;
        if let Object::Type(user) = &object
            && let Some(definition) = user.ty.enumeration().filter(|_| user.domain.is_none())
        {
            self.spread_enum(Enumeration { name: user.name.clone(), ..definition.clone() })?;
        }
        Ok(())
    }

    fn owned_sequences(&self, table: Oid) -> Vec<Object> {
        self.catalog().owned_sequences(table).cloned().map(Object::Sequence).collect()
    }

    fn set_owner(&mut self, object: &Object, owner: &RoleSpec) -> Result<()> {
        let (guard, owner) = (self.context.guard(), assumable_role(self.context, owner)?.oid);
        if guard.owner_of(&self.version(), object.oid())? == owner {
            return Ok(());
        }
        if self.is_temporary() {
            return Err(Error::unsupported("giving away a temporary object"));
        }
        match object.schema().and_then(|schema| self.catalog().object(schema)) {
            _ if guard.is_superuser()? => {}
            Some(schema) => guard.for_role(owner).require(&self.version(), schema, Privileges::CREATE)?,
            None => guard.require_on_database(Privileges::CREATE)?,
        }
        let owned = self.owned_sequences(object.oid());
        let mut given = owned.iter().chain([object]);
        if let Some((sandbox, _)) = guard.sandbox_of(&self.version())? {
            return given.try_for_each(|each| amend(self.context, sandbox, each.oid(), RightsChange::Owner(owner)));
        }
        warn_if_on_main(self.context, self.version().branch(), object.oid(), object.name())?;
        given.try_for_each(|each| give_ownership(self.context, each.oid(), each.kind(), owner))
    }
}

/// `kind` is "trigger" or "rule".
pub(super) fn trigger_named<'o>(object: &'o Object, kind: &str, name: &str) -> Result<&'o Arc<Trigger>> {
    let missing = || error!(UNDEFINED_OBJECT, "{kind} \"{name}\" for table \"{}\" does not exist", object.name());
    object.triggers().iter().find(|trigger| trigger.name == name && trigger.kind() == kind).ok_or_else(missing)
}
