//! What each object needs, as `pg_depend` sees it. A dump orders its objects by these.

use super::auxiliary::catalog_of_auxiliary;
use super::policy::{ListedPolicy, PG_POLICY};
use super::user_routine::{ListedRoutine, catalog_of};
use std::collections::BTreeSet;

use minuet_types::{Result, Type, interrupt};

use super::aliases::Part;
use super::builtin::{
    self, PG_AM, PG_ATTRDEF, PG_CLASS, PG_CONSTRAINT, PG_EXTENSION, PG_NAMESPACE, PG_OPCLASS, PG_REWRITE, PG_TRIGGER,
    PG_TS_TEMPLATE, PG_TYPE,
};
use super::class::attribute_number;
use super::datatype::user_types;
use super::origin::Origin;
use super::{Context, views};
use crate::{
    Auxiliary, ColumnDefault, DeclaredType, Extension, IndexMethod, Object, Oid, OperatorClass, Routine, StoredSql,
    Table, UserType, View, collation_object, type_object,
};

/// The catalog that lists an object, its oid there, and a column's number or 0.
pub(super) type Address = (u32, u32, i64);

pub(super) struct Dependency {
    pub object: Address,
    pub on: Address,
    /// `deptype`: normal, automatic, internal, or membership of an extension.
    pub kind: &'static str,
}

struct Listing<'l, 'a> {
    origin: &'l Origin<'a>,
    all: &'l mut Vec<Dependency>,
}

impl Dependency {
    pub fn all(context: &Context) -> Result<Vec<Dependency>> {
        let own_views = views::all().filter(|view| view.schema == "minuet").map(|view| (PG_CLASS, view.oid, 0));
        let members = own_views.chain([(PG_NAMESPACE, builtin::MINUET_SCHEMA, 0)]);
        let on = (PG_EXTENSION, builtin::MINUET_EXTENSION, 0);
        let mut all: Vec<_> = members.map(|object| Dependency { object, on, kind: "e" }).collect();
        for origin in Origin::all(context)? {
            interrupt::poll()?;
            let mut listing = Listing { origin: &origin, all: &mut all };
            origin.objects().into_iter().try_for_each(|object| listing.relation(object))?;
        }
        for origin in Origin::all_whole(context)? {
            origin.catalog.extensions().try_for_each(|(schema, each)| {
                Listing { origin: &origin, all: &mut all }.extension(schema.oid, each)
            })?;
        }
        for ListedPolicy { origin, table, policy } in ListedPolicy::all(context)? {
            let (own, mut listing) =
                ((PG_POLICY, origin.listed(policy.oid)?, 0), Listing { origin: &origin, all: &mut all });
            listing.add(own, listing.class(table.oid, None)?, "a");
            listing.on_names_in(own, policy.conditions())?;
        }
        for (origin, user) in user_types(context)? {
            Listing { origin: &origin, all: &mut all }.user_type(&user)?;
        }
        Ok(all)
    }
}

impl Listing<'_, '_> {
    fn add(&mut self, object: Address, on: Address, kind: &'static str) {
        self.all.push(Dependency { object, on, kind });
    }

    fn class(&self, relation: Oid, position: Option<usize>) -> Result<Address> {
        Ok((PG_CLASS, self.origin.listed(relation)?, position.map_or(0, attribute_number)))
    }

    fn on_type(&mut self, object: Address, ty: Type, domain: Option<Oid>) -> Result<()> {
        if let Some(user) = domain.or(type_object(ty).map(|_| Oid(Type::of(ty.base).oid()))) {
            self.add(object, (PG_TYPE, user.0, 0), "n");
        }
        if let Some(collation) = collation_object(ty) {
            self.add(object, (builtin::PG_COLLATION, self.origin.listed(collation)?, 0), "n");
        }
        Ok(())
    }

    /// None if it has been dropped.
    fn address(&self, oid: Oid) -> Result<Option<Address>> {
        let home = self.origin.home_of_temporary()?;
        Ok(Some(match self.origin.catalog.owner_of(oid).or_else(|| home.as_ref()?.owner_of(oid)) {
            Some(Object::Type(_)) => (PG_TYPE, oid.0, 0),
            Some(Object::Schema(_)) => (PG_NAMESPACE, self.origin.listed(oid)?, 0),
            Some(Object::Routine(_)) => self.routine_address(oid)?,
            Some(Object::Auxiliary(each)) => (catalog_of_auxiliary(each), self.origin.listed(oid)?, 0),
            Some(Object::Table(table)) if table.is_type => (PG_TYPE, table.row_type()?.oid(), 0),
            Some(_) => self.class(oid, None)?,
            None => return Ok(None),
        }))
    }

    fn on_names_in<'s>(&mut self, object: Address, sql: impl IntoIterator<Item = &'s StoredSql>) -> Result<()> {
        for oid in sql.into_iter().flat_map(StoredSql::references).collect::<BTreeSet<_>>() {
            if let Some(on) = self.address(oid)?.filter(|on| *on != object) {
                self.add(object, on, "n");
            }
        }
        Ok(())
    }

    fn extension(&mut self, schema: Oid, extension: &Extension) -> Result<()> {
        let own = (PG_EXTENSION, self.origin.listed(extension.oid)?, 0);
        self.add(own, (PG_NAMESPACE, self.origin.listed(schema)?, 0), "n");
        for (_, required) in
            self.origin.catalog.extensions().filter(|(_, other)| extension.requires.contains(&other.name))
        {
            self.add(own, (PG_EXTENSION, self.origin.listed(required.oid)?, 0), "n");
        }
        for member in &extension.members {
            self.address(*member)?.into_iter().for_each(|member| self.add(member, own, "e"));
        }
        // The rest are built in, and have one oid in all versions.
        if own.1 != extension.oid.0 {
            return Ok(());
        }
        for class in OperatorClass::all().iter().filter(|class| class.extension == Some(&extension.name)) {
            self.add((PG_OPCLASS, class.oid, 0), own, "e");
        }
        for (_, oid, _) in
            IndexMethod::ALL.into_iter().filter(|(method, ..)| method.extension() == Some(&extension.name))
        {
            self.add((PG_AM, oid, 0), own, "e");
        }
        if extension.name == builtin::UNACCENT_TEMPLATE.1 {
            self.add((PG_TS_TEMPLATE, builtin::UNACCENT_TEMPLATE.0, 0), own, "e");
        }
        Ok(())
    }

    fn relation(&mut self, object: &Object) -> Result<()> {
        let Some(schema) = object.schema().filter(|_| !matches!(object, Object::Type(_))) else { return Ok(()) };
        if let Object::Routine(routine) = object {
            return self.routine(routine);
        } else if let Object::Auxiliary(each) = object {
            return self.auxiliary(object, each);
        }
        let own = self.class(object.oid(), None)?;
        let in_schema = (PG_NAMESPACE, self.origin.listed(schema)?, 0);
        match object.row_type().transpose()?.map(|row| [row.oid(), row.array().oid()].map(|oid| (PG_TYPE, oid, 0))) {
            Some([row, array]) => {
                let (part, whole) = if object.kind() == "type" { (own, row) } else { (row, own) };
                self.add(whole, in_schema, "n");
                self.add(part, whole, "i");
                self.add(array, row, "i");
            }
            None => self.add(own, in_schema, "n"),
        }
        for trigger in object.triggers() {
            let address =
                (if trigger.rule.is_some() { PG_REWRITE } else { PG_TRIGGER }, self.origin.listed(trigger.oid)?, 0);
            self.add(address, own, "a");
            if trigger.function.is_users() {
                self.add(address, self.routine_address(trigger.function)?, "n");
            }
            self.on_names_in(address, trigger.sql())?;
        }
        match object {
            Object::Table(table) => self.columns(table).and_then(|()| self.constraints(table))?,
            Object::Sequence(sequence) => {
                if let Some((table, position)) = sequence.owner {
                    let kind = if self.origin.catalog.is_identity(sequence) { "i" } else { "a" };
                    self.add(own, self.class(table, Some(position))?, kind);
                }
            }
            _ => {}
        }
        object.view().map_or(Ok(()), |view| self.view(object.oid(), view))
    }

    fn auxiliary(&mut self, object: &Object, each: &Auxiliary) -> Result<()> {
        let Some(own) = self.address(each.oid)?.filter(|_| each.oid.is_users()) else { return Ok(()) };
        for oid in each.uses().into_iter().chain([each.schema]) {
            self.address(oid)?.into_iter().for_each(|on| self.add(own, on, "n"));
        }
        self.on_names_in(own, object.sql())
    }

    fn columns(&mut self, table: &Table) -> Result<()> {
        let own = self.class(table.oid, None)?;
        table
            .of_type
            .map(|ty| self.address(ty))
            .transpose()?
            .flatten()
            .into_iter()
            .for_each(|ty| self.add(own, ty, "n"));
        for parent in &table.inheritance.parents {
            self.add(own, self.class(*parent, None)?, if table.partition_of().is_some() { "a" } else { "n" });
        }
        self.on_names_in(own, table.partition_parts().iter().map(|(sql, _)| sql))?;
        for (position, column) in table.live_columns() {
            let own = self.class(table.oid, Some(position))?;
            self.on_type(own, column.ty, column.domain)?;
            let default =
                || self.origin.listed_part(table.oid, Part::Default(position)).map(|oid| (PG_ATTRDEF, oid, 0));
            match &column.default {
                None | Some(ColumnDefault::Identity { .. }) => {}
                Some(ColumnDefault::Sequence(sequence)) => {
                    let default = default()?;
                    self.add(default, own, "a");
                    self.add(default, self.class(*sequence, None)?, "n");
                }
                Some(ColumnDefault::Expression(sql) | ColumnDefault::Generated(sql)) => {
                    let default = default()?;
                    self.add(default, own, if column.generation().is_some() { "i" } else { "a" });
                    self.on_names_in(default, [sql])?;
                }
            }
        }
        Ok(())
    }

    fn constraints(&mut self, table: &Table) -> Result<()> {
        let origin = self.origin;
        let constraint = |oid: Oid| origin.listed(oid).map(|oid| (PG_CONSTRAINT, oid, 0));
        for index in &table.indexes {
            let mut holder = self.class(index.oid, None)?;
            if index.is_constraint() {
                self.add(holder, constraint(index.oid)?, "i");
                holder = constraint(index.oid)?;
            }
            self.on_columns(holder, table.oid, index.needs(), "a")?;
            self.on_names_in(holder, index.sql())?;
            let classes = index
                .key_sources(table)
                .enumerate()
                .filter_map(|(key, (_, ty))| index.operator_class(key, ty)?.extension);
            for name in classes.collect::<BTreeSet<_>>() {
                for (_, extension) in origin.catalog.extensions().filter(|(_, each)| each.name == name) {
                    self.add(holder, (PG_EXTENSION, origin.listed(extension.oid)?, 0), "n");
                }
            }
        }
        for key in &table.foreign_keys {
            let own = constraint(key.oid)?;
            self.on_columns(own, table.oid, key.columns.iter().copied(), "a")?;
            self.on_columns(own, key.parent, key.parent_columns.iter().copied(), "n")?;
            if let Some(index) = origin.catalog.table(key.parent)?.unique_index_on(&key.parent_columns) {
                self.add(own, self.class(index.oid, None)?, "n");
            }
        }
        for check in &table.checks {
            self.on_columns(constraint(check.oid)?, table.oid, check.columns.iter().copied(), "a")?;
            self.on_names_in(constraint(check.oid)?, [&check.expression])?;
        }
        Ok(())
    }

    /// On the whole relation if there are no columns.
    fn on_columns(
        &mut self,
        object: Address,
        relation: Oid,
        columns: impl Iterator<Item = usize>,
        kind: &'static str,
    ) -> Result<()> {
        let mut columns: Vec<_> = columns.map(Some).collect();
        columns.sort_unstable();
        columns.dedup();
        columns.extend(columns.is_empty().then_some(None));
        for position in columns {
            self.add(object, self.class(relation, position)?, kind);
        }
        Ok(())
    }

    fn view(&mut self, oid: Oid, view: &View) -> Result<()> {
        let rule = (PG_REWRITE, self.origin.listed_part(oid, Part::Rule)?, 0);
        self.add(rule, self.class(oid, None)?, "i");
        self.on_names_in(rule, [&view.query])?;
        view.own_sources()
            .try_for_each(|source| self.on_columns(rule, source.relation, source.used_columns.iter().copied(), "n"))
    }

    fn routine_address(&self, oid: Oid) -> Result<Address> {
        ListedRoutine::used_by(self.origin, oid)?
            .map_or(Ok((0, 0, 0)), |each| Ok((catalog_of(&each.routine), each.oid()?, 0)))
    }

    fn routine(&mut self, routine: &Routine) -> Result<()> {
        let own = self.routine_address(routine.oid)?;
        self.add(own, (PG_NAMESPACE, self.origin.listed(routine.schema)?, 0), "n");
        for declared in routine.declared_types() {
            if let DeclaredType::Value { ty, domain } = declared {
                self.on_type(own, ty, domain)?;
            }
        }
        for callee in routine.callees() {
            self.add(own, self.routine_address(callee)?, "n");
        }
        self.on_names_in(own, routine.parameters.iter().flat_map(|each| &each.default))
    }

    fn user_type(&mut self, user: &UserType) -> Result<()> {
        let own = (PG_TYPE, user.oid.0, 0);
        self.add(own, (PG_NAMESPACE, self.origin.listed(user.schema)?, 0), "n");
        if !user.ty.is_array {
            let array =
                super::declared_oid(&self.origin.catalog, user.ty.array(), user.domain.as_ref().map(|_| user.oid));
            self.add((PG_TYPE, array, 0), own, "i");
        }
        let Some(domain) = &user.domain else {
            match user.ty.range_family() {
                Some([range, ..]) if user.ty.is_multirange() => self.add(own, (PG_TYPE, range.oid(), 0), "i"),
                Some([.., subtype]) => self.on_type(own, subtype, None)?,
                None => {}
            }
            return Ok(());
        };
        self.on_type(own, user.ty, domain.parent)?;
        self.on_names_in(own, &domain.default)?;
        for check in &domain.checks {
            self.add((PG_CONSTRAINT, check.oid.0, 0), own, "a");
            self.on_names_in((PG_CONSTRAINT, check.oid.0, 0), [&check.expression])?;
        }
        Ok(())
    }
}
