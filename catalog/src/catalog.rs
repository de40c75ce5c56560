//! The definitions of one version, parsed and indexed.
//!
//! Its maps are persistent: a copy shares their nodes. So a change costs the same however many objects there are, and
//! similar catalogs share most of their memory.

use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_types::{Result, Type, error};
use rpds::{RedBlackTreeMapSync as Map, RedBlackTreeSetSync as Set};

use crate::{
    ColumnDefault, Comments, Domain, ForeignKey, IndexState, Object, Oid, Relation, Routine, RoutineKind, Schema,
    SchemaVersion, Sequence, Table, UserType,
};

/// The oid that PostgreSQL gives `public`.
pub const PUBLIC_SCHEMA: Oid = Oid(2200);
/// That of `pg_catalog`. No version stores it.
pub const SYSTEM_SCHEMA: Oid = Oid(11);

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    pub(crate) version: SchemaVersion,
    objects: Map<Oid, Object>,
    relations: Map<Oid, Relation>,
    /// The relations of each schema.
    names: Map<Oid, Map<String, Oid>>,
    schemas: Map<String, Arc<Schema>>,
    types: Map<(Oid, String), Arc<UserType>>,
    /// The routines of each name, in all schemas.
    routines: Map<String, Set<Oid>>,
    /// The relation of each foreign key, check and trigger.
    constraints: Map<Oid, Oid>,
    /// For each object, those that refer to it.
    dependents: Map<Oid, Set<Oid>>,
    /// For each table, the tables with a foreign key to it.
    children: Map<Oid, Set<Oid>>,
    /// For each table, those that inherit from it or are its partitions.
    pub(crate) heirs: Map<Oid, Set<Oid>>,
    unbuilt_indexes: Set<Oid>,
    pub(crate) auxiliaries: Set<Oid>,
    /// The views that read another version.
    reaching_out: Set<Oid>,
    /// The objects that are bound here, but that the tree still holds in format 1.
    pub(crate) stored_as_text: Arc<[Oid]>,
}

impl Catalog {
    /// Definitions that no version has yet.
    pub fn of(objects: impl IntoIterator<Item = Object>) -> Catalog {
        let mut catalog = Catalog::default();
        objects.into_iter().for_each(|object| catalog.insert(object));
        catalog
    }

    pub fn version(&self) -> SchemaVersion {
        self.version
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.objects.values()
    }

    pub fn object(&self, oid: Oid) -> Option<&Object> {
        self.objects.get(&oid)
    }

    pub fn schemas(&self) -> impl Iterator<Item = &Arc<Schema>> {
        self.schemas.values()
    }

    /// Each with the schema that it is installed in.
    pub fn extensions(&self) -> impl Iterator<Item = (&Arc<Schema>, &crate::Extension)> {
        self.schemas().flat_map(|schema| schema.extensions.iter().map(move |extension| (schema, extension)))
    }

    pub fn schema_named(&self, name: &str) -> Option<&Arc<Schema>> {
        self.schemas.get(name)
    }

    pub fn schema(&self, oid: Oid) -> Option<&Arc<Schema>> {
        if let Some(Object::Schema(schema)) = self.objects.get(&oid) { Some(schema) } else { None }
    }

    /// As a query would write it, with the default search path.
    pub fn qualified_name(&self, schema: Option<Oid>, name: &str) -> String {
        let schema = schema.filter(|schema| *schema != PUBLIC_SCHEMA).and_then(|schema| self.schema(schema));
        schema.map_or_else(|| name.to_owned(), |schema| format!("{}.{name}", schema.name))
    }

    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.relations.values()
    }

    pub fn relation(&self, oid: Oid) -> Option<&Relation> {
        self.relations.get(&oid)
    }

    pub fn relation_named(&self, schema: Oid, name: &str) -> Option<&Relation> {
        self.relation(*self.names.get(&schema)?.get(name)?)
    }

    pub fn table(&self, oid: Oid) -> Result<&Arc<Table>> {
        match self.objects.get(&oid) {
            Some(Object::Table(table)) => Ok(table),
            _ => Err(error!(UNDEFINED_TABLE, "table with OID {} does not exist", oid.0)),
        }
    }

    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.objects().filter_map(|object| if let Object::Table(table) = object { Some(table) } else { None })
    }

    pub fn types(&self) -> impl Iterator<Item = &Arc<UserType>> {
        self.types.values()
    }

    pub fn type_named(&self, schema: Oid, name: &str) -> Option<&Arc<UserType>> {
        self.types.get(&(schema, name.to_owned()))
    }

    pub fn user_type(&self, oid: Oid) -> Option<&Arc<UserType>> {
        if let Some(Object::Type(ty)) = self.objects.get(&oid) { Some(ty) } else { None }
    }

    /// A domain, and then each that it narrows.
    pub fn domains(&self, first: Option<Oid>) -> impl Iterator<Item = (&Arc<UserType>, &Domain)> {
        let find = |oid: Option<Oid>| self.user_type(oid?).and_then(|ty| Some((ty, ty.domain.as_ref()?)));
        std::iter::successors(find(first), move |(_, domain)| find(domain.parent))
    }

    /// Whether a value of this type, which is declared with this domain, is an array of the domain's values.
    pub fn is_array_of_domain(&self, ty: Type, domain: Option<Oid>) -> bool {
        ty.is_array && domain.and_then(|oid| self.user_type(oid)).is_some_and(|domain| !domain.ty.is_array)
    }

    /// The row type of a table, a view or a composite type.
    pub fn row_type(&self, relation: Oid) -> Result<Option<Arc<UserType>>> {
        let Some((object, schema)) = self.object(relation).and_then(|object| Some((object, object.schema()?))) else {
            return Ok(None);
        };
        let described = |ty: Type| {
            Arc::new(UserType {
                oid: Oid(ty.oid()),
                schema,
                name: object.name().to_owned(),
                ty,
                domain: None,
                comments: Comments::new(),
            })
        };
        Ok(object.row_type().transpose()?.map(described))
    }

    pub fn routine(&self, oid: Oid) -> Option<&Arc<Routine>> {
        if let Some(Object::Routine(routine)) = self.objects.get(&oid) {
            Some(routine)
        } else {
            crate::library::with_oid(oid)
        }
    }

    /// In all schemas.
    pub fn routines_named(&self, name: &str) -> impl Iterator<Item = &Arc<Routine>> + use<'_> {
        self.routines.get(name).into_iter().flatten().filter_map(|oid| self.routine(*oid))
    }

    /// The routine of this schema that has the other's name and inputs.
    pub fn namesake_of(&self, schema: Oid, other: &Routine) -> Option<&Arc<Routine>> {
        let is_cast = |routine: &Routine| matches!(routine.kind, RoutineKind::Cast(..));
        let is_rival = |each: &Routine| {
            if is_cast(each) { each.result.oid() == other.result.oid() } else { each.schema == schema }
        };
        self.routines_named(&other.name).find(|each| is_rival(each) && each.has_inputs_of(other))
    }

    pub fn sequence(&self, oid: Oid) -> Option<&Arc<Sequence>> {
        if let Some(Object::Sequence(sequence)) = self.objects.get(&oid) { Some(sequence) } else { None }
    }

    pub fn sequences(&self) -> impl Iterator<Item = &Arc<Sequence>> {
        self.objects().filter_map(|object| if let Object::Sequence(found) = object { Some(found) } else { None })
    }

    pub fn owned_sequences(&self, table: Oid) -> impl Iterator<Item = &Arc<Sequence>> {
        let sequences = self.dependents(table).filter_map(|object| self.sequence(object.oid()));
        sequences.filter(move |sequence| sequence.owner.is_some_and(|(owner, _)| owner == table))
    }

    /// Whether the sequence is part of an identity column.
    pub fn is_identity(&self, sequence: &Sequence) -> bool {
        let column = sequence.owner.and_then(|(table, position)| self.table(table).ok()?.columns.get(position));
        column.is_some_and(|column| matches!(column.default, Some(ColumnDefault::Identity { sequence: own, .. }) if own == sequence.oid))
    }

    /// The tables with a default that draws on the sequence, or that names it.
    pub fn tables_drawing_on(&self, sequence: Oid) -> impl Iterator<Item = &Arc<Table>> {
        let draws = move |default: &ColumnDefault| {
            let named = default.sql().into_iter().flat_map(|sql| sql.references());
            named.chain(default.sequence()).any(|oid| oid == sequence)
        };
        let tables = self.dependents(sequence).filter_map(|object| self.table(object.oid()).ok());
        tables.filter(move |table| table.columns.iter().flat_map(|column| &column.default).any(draws))
    }

    /// Those that are [`IndexState::Unbuilt`].
    pub fn unbuilt_indexes(&self) -> impl Iterator<Item = Oid> {
        self.unbuilt_indexes.iter().copied()
    }

    /// The views, materialized or not, that read another branch or a snapshot.
    pub fn reaching_out(&self) -> impl Iterator<Item = &Object> {
        self.reaching_out.iter().filter_map(|view| self.object(*view))
    }

    /// The object with this oid, or the table of the index or the constraint that has it.
    pub fn owner_of(&self, oid: Oid) -> Option<&Object> {
        match self.relations.get(&oid) {
            Some(Relation::Index(table, _)) => self.object(table.oid),
            _ => self.object(self.constraints.get(&oid).copied().unwrap_or(oid)),
        }
    }

    /// The objects that refer to this one, such as a table's views, children and sequences.
    pub fn dependents(&self, oid: Oid) -> impl Iterator<Item = &Object> {
        self.dependents.get(&oid).into_iter().flatten().filter_map(|dependent| self.object(*dependent))
    }

    /// The objects that must stay as they are while this one is defined.
    pub(crate) fn needs_of(&self, object: &Object) -> BTreeSet<Oid> {
        let owner = |need: Oid| self.owner_of(need).map_or(need, Object::oid);
        let mut needs: BTreeSet<Oid> = object.needs().into_iter().map(owner).collect();
        // A domain's values obey the domains that it narrows too.
        let narrowed: Vec<Oid> =
            needs.iter().flat_map(|need| self.domains(Some(*need))).map(|(ty, _)| ty.oid).collect();
        needs.extend(narrowed);
        needs.remove(&object.oid());
        needs
    }

    /// The foreign keys that point to `parent`, each with its own table.
    pub fn references_to(&self, parent: Oid) -> impl Iterator<Item = (&Arc<Table>, &ForeignKey)> {
        let children = self.children.get(&parent).into_iter().flatten().filter_map(|child| self.table(*child).ok());
        children.flat_map(move |child| {
            child.foreign_keys.iter().filter(move |key| key.parent == parent).map(move |key| (child, key))
        })
    }

    pub(crate) fn insert(&mut self, object: Object) {
        let oid = object.oid();
        self.remove(oid);
        for relation in relations_of(&object) {
            entry(&mut self.names, relation.schema(), |names| {
                names.insert_mut(relation.name().to_owned(), relation.oid());
            });
            self.relations.insert_mut(relation.oid(), relation);
        }
        if object.view().is_some_and(|view| view.reads_outside()) {
            self.reaching_out.insert_mut(oid);
        }
        for need in object.needs() {
            entry(&mut self.dependents, need, |dependents| dependents.insert_mut(oid));
        }
        match &object {
            Object::Schema(schema) => self.schemas.insert_mut(schema.name.clone(), schema.clone()),
            Object::Table(table) => {
                constraints_of(table).for_each(|constraint| self.constraints.insert_mut(constraint, oid));
                for index in table.indexes.iter().filter(|index| index.state == IndexState::Unbuilt) {
                    self.unbuilt_indexes.insert_mut(index.oid);
                }
                for parent in &table.inheritance.parents {
                    entry(&mut self.heirs, *parent, |heirs| heirs.insert_mut(oid));
                }
                for key in &table.foreign_keys {
                    entry(&mut self.children, key.parent, |children| children.insert_mut(oid));
                }
            }
            Object::Type(ty) => self.types.insert_mut((ty.schema, ty.name.clone()), ty.clone()),
            Object::Routine(routine) => entry(&mut self.routines, routine.name.clone(), |named| named.insert_mut(oid)),
            Object::Auxiliary(_) => self.auxiliaries.insert_mut(oid),
            Object::View(_) | Object::Sequence(_) => {}
        }
        object.triggers().iter().for_each(|trigger| self.constraints.insert_mut(trigger.oid, oid));
        self.objects.insert_mut(oid, object);
    }

    pub(crate) fn remove(&mut self, oid: Oid) {
        let Some(object) = self.objects.get(&oid).cloned() else { return };
        self.objects.remove_mut(&oid);
        self.reaching_out.remove_mut(&oid);
        for trigger in object.triggers() {
            self.constraints.remove_mut(&trigger.oid);
        }
        for relation in relations_of(&object) {
            self.relations.remove_mut(&relation.oid());
            self.unbuilt_indexes.remove_mut(&relation.oid());
            if let Some(names) = self.names.get_mut(&relation.schema()) {
                names.remove_mut(relation.name());
            }
        }
        object.needs().into_iter().for_each(|need| remove_pair(&mut self.dependents, need, oid));
        match &object {
            Object::Schema(schema) => {
                self.schemas.remove_mut(&schema.name);
            }
            Object::Table(table) => {
                for constraint in constraints_of(table) {
                    self.constraints.remove_mut(&constraint);
                }
                table.inheritance.parents.iter().for_each(|parent| remove_pair(&mut self.heirs, *parent, oid));
                table.foreign_keys.iter().for_each(|key| remove_pair(&mut self.children, key.parent, oid));
            }
            Object::Type(ty) => {
                self.types.remove_mut(&(ty.schema, ty.name.clone()));
            }
            Object::Routine(routine) => remove_pair(&mut self.routines, routine.name.clone(), oid),
            Object::Auxiliary(_) => _ = self.auxiliaries.remove_mut(&oid),
            Object::View(_) | Object::Sequence(_) => {}
        }
    }
}

/// Changes the value under a key, starting from the default if there is none.
fn entry<K: Ord + Clone, V: Clone + Default>(map: &mut Map<K, V>, key: K, change: impl FnOnce(&mut V)) {
    if let Some(value) = map.get_mut(&key) {
        return change(value);
    }
    let mut value = V::default();
    change(&mut value);
    map.insert_mut(key, value);
}

fn remove_pair<K: Ord + Clone>(map: &mut Map<K, Set<Oid>>, key: K, member: Oid) {
    let Some(members) = map.get_mut(&key) else { return };
    members.remove_mut(&member);
    if members.is_empty() {
        map.remove_mut(&key);
    }
}

fn constraints_of(table: &Table) -> impl Iterator<Item = Oid> {
    table.foreign_keys.iter().map(|key| key.oid).chain(table.checks.iter().map(|check| check.oid))
}

pub(crate) fn relations_of(object: &Object) -> Vec<Relation> {
    match object {
        Object::Schema(_) | Object::Type(_) | Object::Routine(_) | Object::Auxiliary(_) => Vec::new(),
        Object::Table(table) => {
            let indexes = table.indexes.iter().map(|index| Relation::Index(table.clone(), index.clone()));
            [Relation::Table(table.clone())].into_iter().chain(indexes).collect()
        }
        Object::View(view) => vec![Relation::View(view.clone())],
        Object::Sequence(sequence) => vec![Relation::Sequence(sequence.clone())],
    }
}
