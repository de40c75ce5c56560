//! From the names of relations and types to their definitions.

use super::routine::FoundRoutine;
use std::sync::Arc;

use minuet_catalog::{
    Auxiliary, AuxiliaryBody, COLLATION, Catalog, Found, Name, Namespace, Oid, Piece, Place, SqlNames, StoredSql,
    TEMPORARY_SCHEMA, Table, UserType, Version, View, auxiliary_kind, built_in_auxiliary, system,
};
use minuet_storage::BranchId;
use minuet_types::{Collation, Error, Result, SqlState, Type, bail, error, quote_ident, quote_literal};

use crate::syntax::{TypeName, ast, parse_expr, parse_name, relation_name};

/// Columns by position and name.
pub(super) type PlacedNames = Vec<(usize, String)>;
/// A domain, with the catalog that has it.
pub(super) type FoundDomain = (Arc<Catalog>, Oid);

/// Looks up the names in one text: the statement's, or that of a definition which it uses.
#[derive(Clone)]
pub(super) struct Resolver<'a> {
    names: &'a Namespace<'a>,
    database: &'a str,
    /// The catalog that has the definition, if the text is one's.
    pub text_catalog: Option<Arc<Catalog>>,
    /// The view, if the text is its query.
    view: Option<(Place, Arc<View>)>,
    /// Where the names of types are sought, if not in the session's version.
    type_version: Option<Version>,
    /// The version that has the definition, if that is known.
    pub text_version: Option<Version>,
}

impl<'a> Resolver<'a> {
    pub fn new(names: &'a Namespace<'a>, database: &'a str) -> Resolver<'a> {
        Resolver { names, database, text_catalog: None, view: None, type_version: None, text_version: None }
    }

    /// One that keeps nothing of the text that this one is for.
    pub fn afresh(&self) -> Resolver<'a> {
        Resolver { text_version: self.text_version.clone(), ..self.for_statement() }
    }

    /// One for text that is no definition's.
    pub fn for_statement(&self) -> Resolver<'a> {
        Resolver::new(self.names, self.database)
    }

    pub fn with_types_of(self, version: Version) -> Resolver<'a> {
        Resolver { type_version: Some(version.clone()), text_version: Some(version), ..self }
    }

    pub fn for_definition(&self, catalog: &Arc<Catalog>) -> Resolver<'a> {
        Resolver { text_catalog: Some(catalog.clone()), ..self.clone() }
    }

    pub fn for_view(&self, place: &Place, view: &Arc<View>) -> Resolver<'a> {
        Resolver {
            view: Some((place.clone(), view.clone())),
            text_version: Some(place.version.clone()),
            ..self.for_definition(&place.catalog)
        }
    }

    pub fn name_of(&self, name: &ast::Path) -> Result<Name> {
        let mut parts = name.parts.clone();
        // In a view of format 1. It was checked when the view was made, perhaps on a connection to another branch.
        if self.view.is_some() && parts.len() == 3 {
            parts.remove(0);
        }
        relation_name(parts, self.database)
    }

    /// What the name meant when the open view was made.
    pub fn view_source(&self, name: &Name) -> Result<Option<(Found, PlacedNames)>> {
        let Some((place, view)) = &self.view else { return Ok(None) };
        let Some(source) = view.sources.iter().find(|source| source.is_written(name.schema.as_deref(), &name.name))
        else {
            // The search path of whoever made the view may have led to any of these.
            let schemas = ["pg_catalog", "information_schema", "minuet"].into_iter().filter(|_| name.schema.is_none());
            let found = schemas.filter_map(|schema| system::view(schema, &name.name)).next();
            return Ok(found.map(|view| (Found::System(view), Vec::new())));
        };
        let (version, catalog) = match &source.outside {
            None if place.catalog.relation(source.relation).is_some() => (place.version.clone(), place.catalog.clone()),
            // A temporary view may read the session's version too.
            None => (self.names.home.clone(), self.names.catalog(&self.names.home)?),
            Some(outside) => {
                let version = self.names.referred_version(&outside.version)?;
                self.names.catalog(&version).map(|catalog| (version, catalog))?
            }
        };
        let relation = catalog.relation(source.relation).ok_or_else(|| name.undefined())?.clone();
        let schema = catalog.schema(relation.schema()).ok_or_else(|| name.undefined())?.clone();
        let placed = |(old, name): &(usize, String)| Some((source.position_in(&relation, *old)?, name.clone()));
        let columns = source.columns.iter().filter_map(placed).collect();
        Ok(Some((Found::Stored(Place { version, catalog, schema }, relation), columns)))
    }

    /// The type of the values, and the domain if the name is one's.
    pub fn resolve_type(&self, name: &TypeName) -> Result<(Type, Option<FoundDomain>)> {
        let (name, is_array, modifiers) = match name {
            TypeName::Known(ty) => return Ok((*ty, None)),
            TypeName::Collated(name, collation) => {
                let (ty, domain) = self.resolve_type(name)?;
                return Ok((self.collated(ty, collation)?, domain));
            }
            TypeName::User { name, is_array, modifiers } => (name, *is_array, modifiers),
        };
        let (catalog, found) = self.find_type(name)?;
        let element = match (&found.domain, &modifiers[..]) {
            (_, []) => found.ty,
            (None, _) => found.ty.with_modifiers(modifiers)?,
            (Some(_), _) => bail!(SYNTAX_ERROR, "type modifier is not allowed for type \"{name}\""),
        };
        if is_array && element.is_array {
            return Err(Error::unsupported("an array of a domain over an array"));
        }
        Ok((if is_array { element.array() } else { element }, found.domain.as_ref().map(|_| (catalog, found.oid))))
    }

    pub fn collated(&self, ty: Type, name: &Name) -> Result<Type> {
        if !ty.is_collatable() {
            bail!(DATATYPE_MISMATCH, "collations are not supported by type {ty}");
        }
        Ok(ty.collated(match built_in_auxiliary(COLLATION, name).map(|_| Collation::named(&name.name)) {
            Some(Some(collation)) => collation?,
            Some(None) => self.names.default_collation()?,
            None => match self.find_auxiliary(COLLATION, name)?.body {
                AuxiliaryBody::Collation(collation) => collation,
                _ => return Err(Error::internal("no collation")),
            },
        }))
    }

    /// A user's. Like [`Self::find_type`].
    fn find_auxiliary(&self, kind: &str, name: &Name) -> Result<Arc<Auxiliary>> {
        let own =
            self.text_catalog.as_ref().zip(name.schema.as_ref()).and_then(|(catalog, schema)| {
                catalog.auxiliary_named(kind, catalog.schema_named(schema)?.oid, &name.name)
            });
        own.cloned().map_or_else(|| Ok(self.names.find_auxiliary(kind, name, self.type_version.as_ref())?.1), Ok)
    }

    /// A stored definition is printed with each type under its schema, which is one of its own version.
    fn find_type(&self, name: &Name) -> Result<(Arc<Catalog>, Arc<UserType>)> {
        if let (Some(catalog), Some(schema)) = (&self.text_catalog, &name.schema)
            && let Some(schema) = catalog.schema_named(schema)
        {
            let row = catalog
                .relation_named(schema.oid, &name.name)
                .map(|relation| catalog.row_type(relation.oid()))
                .transpose()?;
            if let Some(found) = row.flatten().or_else(|| catalog.type_named(schema.oid, &name.name).cloned()) {
                return Ok((catalog.clone(), found));
            }
        }
        match self.names.find_type(name, self.type_version.as_ref())? {
            Some((place, found)) => Ok((place.catalog, found)),
            None if let Some(Found::System(view)) = self.names.find(name, None)? => {
                let ty = Type::row(view.columns.iter().map(|(name, ty)| (name.to_string(), *ty)).collect())?;
                let row = UserType {
                    oid: Oid(ty.oid()),
                    schema: Oid(0),
                    name: name.name.clone(),
                    ty,
                    domain: None,
                    comments: Default::default(),
                };
                Ok((Arc::default(), Arc::new(row)))
            }
            None => Err(Type::named(&name.name, &[])
                .err()
                .filter(|_| name.schema.as_ref().is_none_or(|schema| schema == "pg_catalog"))
                .unwrap_or_else(|| error!(UNDEFINED_OBJECT, "type \"{name}\" does not exist"))),
        }
    }

    /// The functions, procedures and aggregates that a name may mean. For the name of a built-in function, the search
    /// path is followed only if the session's version has a routine of that name too.
    pub fn find_routines(&self, name: &Name, is_built_in: bool) -> Result<Vec<FoundRoutine>> {
        let own = self
            .text_catalog
            .as_ref()
            .zip(name.schema.as_ref())
            .and_then(|(catalog, schema)| Some((catalog, catalog.schema_named(schema)?.oid)));
        let mut found =
            own.map_or_else(Vec::new, |(catalog, schema)| self.own_routines(catalog, &name.name, Some(schema)));
        if found.is_empty() && (!is_built_in || self.names.has_routine_named(&name.name)) {
            let all = self.names.find_routines(name, self.type_version.as_ref())?.into_iter();
            found.extend(all.map(|(place, routine)| FoundRoutine {
                version: place.version,
                catalog: place.catalog,
                routine,
            }));
        }
        Ok(found)
    }

    /// A definition's operators are written without their schemas, and mean the same under any search path.
    pub fn find_operators(&self, name: &Name) -> Result<Vec<FoundRoutine>> {
        let own = self
            .text_catalog
            .as_ref()
            .filter(|_| name.schema.is_none())
            .map(|catalog| self.own_routines(catalog, &name.name, None));
        own.filter(|own| !own.is_empty()).map_or_else(|| self.find_routines(name, name.schema.is_none()), Ok)
    }

    fn own_routines(&self, catalog: &Arc<Catalog>, name: &str, schema: Option<Oid>) -> Vec<FoundRoutine> {
        let version = self.text_version.as_ref().unwrap_or(&self.names.home);
        let own = catalog.routines_named(name).filter(|routine| schema.is_none_or(|schema| routine.schema == schema));
        own.map(|routine| FoundRoutine { version: version.clone(), catalog: catalog.clone(), routine: routine.clone() })
            .collect()
    }

    /// Whether the stored text was made with this operator. For a table's, it is enough that some definition was.
    pub fn uses_operator(&self, found: &FoundRoutine) -> bool {
        let oid = found.routine.oid;
        match &self.view {
            Some((_, view)) => view.query.pieces().contains(&Piece::Uses(oid)),
            None => self.text_catalog.as_ref().is_none_or(|catalog| catalog.dependents(oid).next().is_some()),
        }
    }

    /// Whether a new definition can hold the routine by its id. One of another version stays a name.
    pub fn can_refer_to(&self, found: &FoundRoutine) -> bool {
        found.routine.oid.is_users()
            && (self.type_version.as_ref() == Some(&found.version)
                || self.text_catalog.as_ref().is_some_and(|own| Arc::ptr_eq(own, &found.catalog)))
    }

    pub fn catalog_of_types(&self) -> Result<Arc<Catalog>> {
        let version = self.type_version.as_ref().unwrap_or(&self.names.home);
        self.text_catalog.clone().map_or_else(|| self.names.catalog(version), Ok)
    }

    /// The catalog that has this domain. A temporary table's domains are those of the session's version.
    pub fn catalog_with(&self, catalog: &Arc<Catalog>, domain: Oid) -> Result<Arc<Catalog>> {
        if catalog.user_type(domain).is_some() { Ok(catalog.clone()) } else { self.names.catalog(&self.names.home) }
    }

    pub fn stored_expr(&self, catalog: &Catalog, table: Option<&Table>, sql: &StoredSql) -> Result<ast::Expr> {
        parse_expr(&self.text_to_bind(sql, SqlNames::of(catalog, table), None)?)
    }

    /// Text that means what the definition does under any search path. `branch` is the one that has the definition.
    pub fn text_to_bind(&self, sql: &StoredSql, names: SqlNames, branch: Option<BranchId>) -> Result<String> {
        // Only a temporary object can name what its own catalog lacks.
        let reaches_out = sql.references().any(|oid| names.catalog.owner_of(oid).is_none());
        let home = reaches_out.then(|| self.names.catalog(&self.names.home)).transpose()?;
        let is_foreign = |id: &BranchId| ![self.names.home.branch(), self.names.guard.temporary].contains(&Some(*id));
        // An oid means the session's own relation, so that of another branch goes by its name there.
        let foreign_name = |oid| {
            let (branch, relation) = (branch.filter(is_foreign)?, names.catalog.relation(oid)?);
            let (branch, schema) = (self.names.store().branch_by_id(branch)?, names.catalog.schema(relation.schema())?);
            let qualifier = quote_ident(&format!("{}/{}", branch.name, schema.name));
            Some(format!("{qualifier}.{}", quote_ident(relation.name())))
        };
        Ok(sql.print_with(SqlNames { home: home.as_deref(), ..names }, |piece| match piece {
            Piece::ObjectName(oid) => Some(quote_literal(&foreign_name(*oid).unwrap_or_else(|| oid.0.to_string()))),
            _ => None,
        }))
    }

    /// What a string means as a `regclass` or one of its kin, in stored form. None if it can stay as it is.
    pub fn object_named(&self, text: &str, ty: Type) -> Result<Option<Piece>> {
        let Some(catalog) = &self.text_catalog else { return Ok(None) };
        let name = match parse_name(text) {
            Err(error) if error.state == SqlState::INVALID_NAME => return Ok(None),
            name => name?,
        };
        let oid = if ty == Type::REGCLASS {
            match self.own_relation(catalog, &name)? {
                None => return self.future_relation(&name),
                found => found,
            }
        } else if ty == Type::REGTYPE && Type::parse_name(text).is_err() {
            Some(self.find_type(&name)?.1)
                .filter(|found| found.domain.is_some() || !found.ty.is_record())
                .map(|found| found.oid)
        } else if let Some(kind) = auxiliary_kind(ty.base).filter(|kind| built_in_auxiliary(kind, &name).is_none()) {
            Some(self.find_auxiliary(kind, &name)?.oid)
        } else if ty == Type::REGNAMESPACE {
            catalog.schema_named(&name.name).map(|schema| schema.oid)
        } else {
            None
        };
        Ok(oid.map(Piece::ObjectName))
    }

    /// A relation that does not exist yet, such as the table being created, is taken to be where it would be created.
    fn future_relation(&self, name: &Name) -> Result<Option<Piece>> {
        if name.schema.is_some() || self.names.find(name, None)?.is_some() {
            return Ok(None);
        }
        let schema = quote_ident(&self.names.place_for_new(name)?.schema.name);
        Ok(Some(Piece::Text(quote_literal(&format!("{schema}.{}", quote_ident(&name.name))))))
    }

    /// None for a relation of the system, of another version that the name asks for, or that does not exist yet.
    fn own_relation(&self, catalog: &Catalog, name: &Name) -> Result<Option<Oid>> {
        let is_own = |schema: &String| schema == TEMPORARY_SCHEMA || catalog.schema_named(schema).is_some();
        let (is_plain, version) = (name.schema.as_ref().is_none_or(is_own), self.type_version.as_ref());
        for as_of in [None, version.filter(|_| is_plain)] {
            if let Some(Found::Stored(place, relation)) = self.names.find(name, as_of)?
                && (Some(&place.version) == version || is_plain && catalog.relation(relation.oid()).is_some())
            {
                return Ok(Some(relation.oid()));
            }
        }
        Ok(None)
    }
}
