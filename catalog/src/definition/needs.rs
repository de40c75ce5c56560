//! What a definition refers to.

use super::{ColumnDefault, DeclaredType, Object, Oid, StoredSql, collation_object, type_object};

impl Object {
    /// The objects that it refers to, and any indexes that its SQL names.
    pub(crate) fn needs(&self) -> Vec<Oid> {
        let mut needs: Vec<Oid> = self.schema().into_iter().collect();
        match self {
            Object::Table(table) => {
                for (_, column) in table.live_columns() {
                    needs.extend(column.domain);
                    needs.extend(column.default.as_ref().and_then(ColumnDefault::sequence));
                }

                needs.extend(table.foreign_keys.iter().map(|key| key.parent));
                needs.extend(table.inheritance.parents.iter().chain(&table.of_type));
            }
            Object::Sequence(sequence) => needs.extend(sequence.owner.map(|(table, _)| table)),
            Object::Type(user) => {
                needs.extend(user.domain.iter().filter_map(|domain| domain.parent));
            }
            Object::Routine(routine) => {
                needs.extend(routine.declared_types().filter_map(DeclaredType::domain).chain(routine.callees()))
            }
            Object::Auxiliary(each) => needs.extend(each.uses()),
            Object::Schema(_) | Object::View(_) => {}
        }
        if let Some(view) = self.view() {
            needs.extend(view.own_sources().map(|source| source.relation));
        }
        needs.extend(self.types().into_iter().flat_map(|ty| [type_object(ty), collation_object(ty)]).flatten());
        needs.extend(self.triggers().iter().map(|trigger| trigger.function));
        needs.extend(self.sql().into_iter().flat_map(StoredSql::references));
        needs.retain(|need| *need != self.oid() && (need.is_users() || *need == crate::PUBLIC_SCHEMA));
        needs.sort_unstable();
        needs.dedup();
        needs
    }

    /// The names that it takes, each with its schema. Relations and types share a schema's names.
    pub(crate) fn names(&self) -> Vec<(Option<Oid>, &str)> {
        let mut names = vec![(self.schema(), self.name())];
        if let Object::Table(table) = self {
            names.extend(table.indexes.iter().map(|index| (Some(table.schema), index.name.as_str())));
        }
        names
    }

    /// Like `==`, but quick if both are one allocation.
    pub fn is_same_as(&self, other: &Object) -> bool {
        let is_shared = match (self, other) {
            (Object::Table(own), Object::Table(other)) => std::sync::Arc::ptr_eq(own, other),
            (Object::View(own), Object::View(other)) => std::sync::Arc::ptr_eq(own, other),
            (Object::Routine(own), Object::Routine(other)) => std::sync::Arc::ptr_eq(own, other),
            _ => false,
        };
        is_shared || self == other
    }
}
