//! Enums, ranges, domains and the types of extensions.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{
    Check, Comments, DeclaredType, Domain, Name, Object, Oid, UserType, collation_object, enum_oid, type_object,
};
use minuet_planner::bind::Definition;
use minuet_planner::syntax::{TypeChange, TypeName};
use minuet_types::{
    Base, Collation, Enumeration, Error, Label, RangeDefinition, Result, SqlState, Type, TypeIdentity, bail, error,
};

use super::{Change, for_schema_of, made_up_name, wrong_kind};
use crate::context::Context;

pub(super) fn for_new_type<'a>(context: &'a Context<'a>, name: &Name) -> Result<(Change<'a>, Oid)> {
    let (change, schema) = for_schema_of(context, name)?;
    change
        .require_free(schema, &name.name)
        .map_err(|_| error!(DUPLICATE_OBJECT, "type \"{}\" already exists", name.name))?;
    Ok((change, schema))
}

pub(super) fn create_enum<'a>(context: &'a Context<'a>, name: &Name, labels: &[String]) -> Result<()> {
    let (mut change, schema) = for_new_type(context, name)?;
    let (oid, array_oid, name) = (change.editor.new_oid()?, change.editor.new_oid()?.0, name.name.clone());
    let label = |(text, rank): (&String, u32)| {
        Ok(Label { oid: change.editor.new_oid()?.0, rank: rank as f32, text: text.clone() })
    };
    let labels = labels.iter().zip(1..).map(label).collect::<Result<_>>()?;
    let ty = Type::enumerated(Enumeration { oid: oid.0, array_oid, name: name.clone(), labels })?;
    change.add(Object::Type(Arc::new(UserType { oid, schema, name, ty, domain: None, comments: Comments::new() })))
}

pub(super) fn create_range<'a>(
    context: &'a Context<'a>,
    name: &Name,
    subtype: &TypeName,
    multirange: Option<&Name>,
) -> Result<()> {
    let usual = if name.name.contains("range") {
        name.name.replacen("range", "multirange", 1)
    } else {
        format!("{}_multirange", name.name)
    };
    let multirange = multirange.cloned().unwrap_or(Name { name: usual, ..name.clone() });
    let (other_branch, other_schema) =
        for_new_type(context, &multirange).map(|(change, schema)| (change.editor.branch(), schema))?;
    let (mut change, schema) = for_new_type(context, name)?;
    let (subtype, domain) = change.column_type(&name.name, subtype)?;
    if domain.or(type_object(subtype)).is_some() || other_branch != change.editor.branch() {
        return Err(Error::unsupported("a range over a user's type, or with a multirange on another branch,"));
    }
    if !subtype.is_comparable() {
        bail!(UNDEFINED_OBJECT, "data type {subtype} has no default operator class for access method \"btree\"");
    }
    let identity = |name: &Name| {
        Ok::<_, Error>(TypeIdentity {
            oid: change.editor.new_oid()?.0,
            array_oid: change.editor.new_oid()?.0,
            name: name.name.clone(),
        })
    };
    let subtype = subtype.unmodified().collated(subtype.collation);
    let range = Type::range(RangeDefinition { range: identity(name)?, multirange: identity(&multirange)?, subtype })?;
    change.add_type(schema, range)?;
    range.multirange_type().map_or(Ok(()), |ty| change.add_type(other_schema, ty))
}

pub(super) fn create_internal_type<'a>(context: &'a Context<'a>, name: &Name) -> Result<()> {
    let (mut change, schema) = for_new_type(context, name)?;
    match Type::with_extensions().find(|ty| ty.is_of_extension() && ty.typname() == name.name) {
        None => bail!(UNDEFINED_OBJECT, "there is no internal type named \"{}\"", name.name),
        Some(ty) if change.catalog().object(Oid(ty.oid())).is_some() => {
            bail!(DUPLICATE_OBJECT, "type \"{}\" already exists in another schema", name.name)
        }
        Some(ty) => change.add_type(schema, ty),
    }
}

pub(super) fn create_domain<'a>(
    context: &'a Context<'a>,
    name: &Name,
    base: &TypeName,
    changes: &[TypeChange],
) -> Result<()> {
    let (mut change, schema) = for_new_type(context, name)?;
    let (oid, (ty, parent)) = (change.editor.new_oid()?, change.column_type(&name.name, base)?);
    let domain = Some(Domain { parent, not_null: false, default: None, checks: Vec::new() });
    change.add(Object::Type(Arc::new(UserType {
        oid,
        schema,
        name: name.name.clone(),
        ty,
        domain,
        comments: Comments::new(),
    })))?;
    changes.iter().try_for_each(|each| change.alter_type(oid, each))
}

/// The users' types and collations that the values of an object's columns, or its own, belong to, and those in its SQL.
pub(crate) fn types_used_by(object: &Object) -> Vec<Oid> {
    let mut used: Vec<Oid> = object
        .types()
        .into_iter()
        .flat_map(|ty| [type_object(ty), collation_object(ty)])
        .flatten()
        .filter(|ty| *ty != object.oid())
        .collect();
    match object {
        Object::Table(table) => used.extend(table.columns.iter().filter_map(|column| column.domain)),
        Object::Type(ty) => used.extend(ty.domain.iter().filter_map(|domain| domain.parent)),
        Object::Routine(routine) => used.extend(routine.declared_types().filter_map(DeclaredType::domain)),
        _ => {}
    }
    used.extend(object.sql().into_iter().flat_map(|sql| sql.types()));
    used
}

impl Change<'_> {
    fn add_type(&mut self, schema: Oid, ty: Type) -> Result<()> {
        let (oid, name) = (Oid(ty.oid()), ty.typname().to_owned());
        self.require_free(schema, &name)?;
        self.add(Object::Type(Arc::new(UserType { oid, schema, name, ty, domain: None, comments: Comments::new() })))
    }

    /// The type of a new column's values, and its domain.
    pub(super) fn column_type(&self, column: &str, name: &TypeName) -> Result<(Type, Option<Oid>)> {
        let (ty, domain) = self.binder().resolve_type(name)?;
        let domain = domain.map(|(_, oid)| oid);
        match domain.or(type_object(ty)).map(|oid| self.catalog().object(oid)) {
            Some(Some(used)) if used.kind() != "type" => {}
            Some(Some(used)) => self.context.guard().require(&self.version(), used, Privileges::USAGE)?,
            Some(None) if !self.is_temporary() => {
                bail!(FEATURE_NOT_SUPPORTED, "column \"{column}\" has a type of another branch")
            }
            _ => {}
        }
        // A type that is copied from another version's column may have other labels there.
        let own = enum_oid(ty).and_then(|oid| self.catalog().user_type(oid)).map(|own| own.ty);
        let ty = own.map_or(ty, |own| if ty.is_array { own.array() } else { own });
        let takes_default = ty.collation == Collation::BYTEWISE && ty.base != Base::Name;
        let ty = if takes_default { ty.collated(self.context.names.default_collation()?) } else { ty };
        super::require_storable(column, ty).map(|()| (ty, domain))
    }

    /// Gives every object that carries the enum this definition of it. Rows stay as they are.
    pub(super) fn spread_enum(&mut self, definition: Enumeration) -> Result<()> {
        let ty = Type::enumerated(definition)?;
        let catalog = self.catalog().clone();
        let changed = catalog.objects().map(|old| (old, old.with_enum(ty))).filter(|(old, new)| *old != new);
        let changed: Vec<Object> = changed.map(|(_, new)| new).collect();
        changed.iter().try_for_each(|new| self.editor.put(new.clone()))?;
        changed.iter().try_for_each(|new| self.spread_row_type(new.oid()))
    }

    pub(super) fn alter_type(&mut self, oid: Oid, change: &TypeChange) -> Result<()> {
        let Some(mut user) = self.catalog().user_type(oid).map(|found| UserType::clone(found)) else { return Ok(()) };
        let Some(domain) = &mut user.domain else { return self.alter_enum(&user, change) };
        match change {
            TypeChange::SetDefault(sql) => {
                let definition = Definition::Default(&user.name, user.ty);
                domain.default = sql.as_ref().map(|sql| self.store(sql, definition)).transpose()?
            }
            TypeChange::SetNotNull(not_null) => domain.not_null = *not_null,
            TypeChange::AddCheck { name, condition, is_unproven } => {
                let is_free = |name: &str| domain.checks.iter().all(|check| check.name != name);
                let name = name.clone().unwrap_or_else(|| made_up_name(&user.name, "", "check", is_free));
                if !is_free(&name) {
                    bail!(DUPLICATE_OBJECT, "constraint \"{name}\" for domain \"{}\" already exists", user.name);
                }
                let (oid, expression) =
                    (self.editor.new_oid()?, self.store(condition, Definition::DomainCheck(user.ty))?);
                domain.checks.push(Check { oid, name, expression, columns: Vec::new(), is_unproven: *is_unproven });
                domain.checks.sort_by(|left, right| left.name.cmp(&right.name));
            }
            TypeChange::RenameCheck { to, .. } if domain.checks.iter().any(|check| check.name == *to) => {
                bail!(DUPLICATE_OBJECT, "constraint \"{to}\" for domain {} already exists", user.name)
            }
            TypeChange::ValidateCheck(name) | TypeChange::RenameCheck { name, .. } => {
                let Some(check) = domain.checks.iter_mut().find(|check| check.name == *name) else {
                    bail!(UNDEFINED_OBJECT, "constraint \"{name}\" of domain \"{}\" does not exist", user.name)
                };
                if let TypeChange::RenameCheck { to, .. } = change {
                    check.name.clone_from(to)
                } else {
                    check.is_unproven = false
                }
                domain.checks.sort_by(|left, right| left.name.cmp(&right.name));
            }
            TypeChange::DropCheck { name, if_exists } => {
                if domain.checks.extract_if(.., |check| check.name == *name).count() == 0 {
                    let missing =
                        error!(UNDEFINED_OBJECT, "constraint \"{name}\" of domain \"{}\" does not exist", user.name);
                    return self.context.excuse(Err(missing), if_exists.then_some(SqlState::UNDEFINED_OBJECT));
                }
            }
            _ => return Err(wrong_kind(&user.name, "enum")),
        }
        self.editor.put(Object::Type(Arc::new(user.clone())))?;
        let catalog = self.catalog().clone();
        self.binder().verify_domain(&catalog, &user)?;
        let is_stricter = matches!(
            change,
            TypeChange::AddCheck { is_unproven: false, .. }
                | TypeChange::ValidateCheck(_)
                | TypeChange::SetNotNull(true)
        );
        // Rows may break the checks that are NOT VALID.
        user.domain.iter_mut().for_each(|domain| domain.checks.retain(|check| !check.is_unproven));
        let proven = Arc::new(catalog.with_changes(&[(oid, Some(Object::Type(Arc::new(user))))].into()));
        for table in catalog.tables().filter(|_| is_stricter) {
            if table.columns.iter().any(|column| catalog.domains(column.domain).any(|(each, _)| each.oid == oid)) {
                self.editor.lock_table(table.oid)?;
                self.rows().verify_columns(table, self.binder().rules(&proven, table)?)?;
            }
        }
        Ok(())
    }

    fn alter_enum(&mut self, user: &UserType, change: &TypeChange) -> Result<()> {
        let Some(mut definition) = user.ty.enumeration().cloned() else { return Err(wrong_kind(&user.name, "enum")) };
        let place_of = |wanted: &str| {
            let place = definition.labels.iter().position(|label| label.text == wanted);
            place.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "\"{wanted}\" is not an existing enum label"))
        };
        match change {
            TypeChange::AddLabel { label, if_not_exists, beside } => {
                let place = beside
                    .as_ref()
                    .map(|(other, is_after)| place_of(other).map(|place| place + usize::from(*is_after)));
                let rank = definition.rank_at(place.unwrap_or(Ok(definition.labels.len()))?)?;
                definition.labels.push(Label { oid: self.editor.new_oid()?.0, rank, text: label.clone() });
                let added = self.spread_enum(definition);
                self.context.excuse(added, if_not_exists.then_some(SqlState::DUPLICATE_OBJECT))
            }
            TypeChange::RenameLabel { label, to } => {
                let place = place_of(label)?;
                definition.labels[place].text.clone_from(to);
                self.relabel(definition)
            }
            _ => Err(wrong_kind(&user.name, "domain")),
        }
    }

    /// Rows hold their labels' text, so they are rewritten.
    fn relabel(&mut self, definition: Enumeration) -> Result<()> {
        let (old, relabelled) = (self.catalog().clone(), Oid(definition.oid));
        let mut columns = Vec::new();
        for table in old.tables() {
            for (position, column) in table.live_columns().filter(|(_, each)| enum_oid(each.ty) == Some(relabelled)) {
                self.editor.lock_table(table.oid)?;
                columns.push((table.oid, position, column.ty));
            }
        }
        self.spread_enum(definition)?;
        for (table, position, old_type) in columns {
            let (mut before, mut after) = (self.table(table)?, self.table(table)?);
            before.columns[position].ty = old_type;
            let conversion = self.binder().conversion(&old, &before, position, after.columns[position].ty, None)?;
            after.columns[position].backfill = self.converted_backfill(&before, position, &conversion);
            self.rewrite(&before, after, Some((position, &conversion, 0)))?;
        }
        Ok(())
    }
}
