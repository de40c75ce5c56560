//! Built-in types, enums and domains under one heading, as `pg_type` sees them.
//!
//! Results name a type by its own oid on whichever branch they come from. So a user's type has no alias: it is listed
//! once, in the first version that has it.

use std::sync::Arc;

use foldhash::HashSet;
use minuet_types::{Result, Type, array_type_oid, quote_ident, relation_of_type};

use super::focus::is_stored;
use super::origin::Origin;
use super::{Context, Focus, Objects, Versions, builtin};
use crate::access::{Rights, SUPERUSER};
use crate::{Catalog, Domain, Name, Oid, UserType};

#[derive(Clone)]
pub(super) struct ListedType<'a> {
    /// For a domain, its base type.
    pub ty: Type,
    /// For the array of an enum too.
    pub user: Option<(Origin<'a>, Arc<UserType>)>,
}

/// The enums and domains in focus.
pub(super) fn user_types<'a>(context: &'a Context<'a>) -> Result<Vec<(Origin<'a>, Arc<UserType>)>> {
    Origin::all(context).map(types_of)
}

fn types_of(origins: Vec<Origin<'_>>) -> Vec<(Origin<'_>, Arc<UserType>)> {
    let (mut all, mut seen) = (Vec::new(), HashSet::default());
    for origin in origins {
        all.extend(
            origin.catalog.types().filter(|user| seen.insert(user.oid)).map(|user| (origin.clone(), user.clone())),
        );
    }
    all
}

/// Those of the relations in focus.
fn row_types(origins: Vec<Origin<'_>>) -> Result<Vec<(Origin<'_>, Arc<UserType>)>> {
    let (mut all, mut seen) = (Vec::new(), HashSet::default());
    for origin in origins {
        for object in origin.objects().into_iter().filter(|object| seen.insert(object.oid())) {
            all.extend(origin.catalog.row_type(object.oid())?.map(|row| (origin.clone(), row)));
        }
    }
    Ok(all)
}

impl<'a> ListedType<'a> {
    pub fn all(context: &'a Context<'a>) -> Result<impl Iterator<Item = ListedType<'a>>> {
        Ok(Type::all()
            .map(ListedType::built_in)
            .chain(
                user_types(context)?
                    .into_iter()
                    .chain(row_types(Origin::all(context)?)?)
                    .flat_map(ListedType::with_array),
            )
            .filter(|each| !matches!(context.focus.objects, Objects::Owner(oid) if oid != each.oid())))
    }

    fn built_in(ty: Type) -> ListedType<'a> {
        ListedType { ty, user: None }
    }

    fn with_array((origin, user): (Origin<'a>, Arc<UserType>)) -> impl Iterator<Item = ListedType<'a>> {
        let types = [Some(user.ty), (!user.ty.is_array).then(|| user.ty.array())];
        types.into_iter().flatten().map(move |ty| ListedType { ty, user: Some((origin.clone(), user.clone())) })
    }

    pub fn with_oid(context: &'a Context<'a>, oid: u32) -> Result<Option<ListedType<'a>>> {
        if !is_stored(oid) {
            return Ok(Type::from_oid(oid).map(ListedType::built_in));
        }
        static WIDENING: [Focus; 2] = [
            Focus { versions: Versions::Own, objects: Objects::All },
            Focus { versions: Versions::All, objects: Objects::All },
        ];
        for focus in &WIDENING {
            if let Some((relation, is_array)) = relation_of_type(oid) {
                for origin in Origin::in_focus(context, focus)? {
                    if let Some(row) = origin.catalog.row_type(Oid(relation))? {
                        return Ok(ListedType::with_array((origin, row)).nth(is_array.into()));
                    } else if let Some(domain) = origin.catalog.user_type(Oid(relation)).filter(|_| is_array).cloned() {
                        return Ok(ListedType::with_array((origin, domain)).nth(1));
                    }
                }
                continue;
            }
            let mut listed = types_of(Origin::in_focus(context, focus)?).into_iter().flat_map(ListedType::with_array);
            if let Some(found) = listed.find(|each| each.oid() == oid) {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    pub fn domain(&self) -> Option<&Domain> {
        self.declared()?.domain.as_ref()
    }

    /// For the array of a domain.
    pub fn element_domain(&self) -> Option<&UserType> {
        self.user.as_ref().map(|(_, user)| &**user).filter(|user| user.domain.is_some() && user.ty != self.ty)
    }

    /// `typarray`.
    pub fn array_oid(&self) -> u32 {
        if self.ty.is_array { 0 } else { ListedType { ty: self.ty.array(), user: self.user.clone() }.oid() }
    }

    /// Its own definition, which an array lacks.
    pub fn declared(&self) -> Option<&UserType> {
        self.user.as_ref().map(|(_, user)| &**user).filter(|user| user.ty == self.ty)
    }

    pub fn oid(&self) -> u32 {
        match (self.declared(), self.element_domain()) {
            (Some(user), _) => user.oid.0,
            (_, Some(domain)) => array_type_oid(domain.oid.0),
            _ => self.ty.oid(),
        }
    }

    pub fn name(&self) -> String {
        match (&self.user, self.declared()) {
            (_, Some(user)) => user.name.clone(),
            (Some((_, user)), _) => format!("_{}", user.name),
            _ => self.ty.typname().to_owned(),
        }
    }

    pub fn schema_oid(&self) -> Result<u32> {
        self.user.as_ref().map_or(Ok(builtin::PG_CATALOG), |(origin, user)| origin.listed(user.schema))
    }

    pub fn schema_name(&self) -> String {
        self.user.as_ref().map_or_else(|| "pg_catalog".to_owned(), |(origin, user)| origin.schema_name(user.schema))
    }

    pub fn rights(&self) -> Result<Rights> {
        self.user.as_ref().map_or(Ok(Rights::owned_by(SUPERUSER)), |(origin, user)| {
            origin.rights(user.ty.relation().filter(|_| user.domain.is_none()).map_or(user.oid, Oid))
        })
    }

    /// A table's row type has none: those of the table are for its rows.
    pub fn has_grants(&self) -> bool {
        let relation = self.user.as_ref().zip(self.ty.relation()).filter(|_| self.kind() == "c");
        relation
            .is_none_or(|((origin, _), relation)| origin.catalog.table(Oid(relation)).is_ok_and(|table| table.is_type))
    }

    /// `typrelid`.
    pub fn relation(&self) -> Result<u32> {
        match (&self.user, self.ty.relation()) {
            (Some((origin, _)), Some(relation)) if self.kind() == "c" => origin.listed(Oid(relation)),
            _ => Ok(0),
        }
    }

    /// `typtype`.
    pub fn kind(&self) -> &'static str {
        match self.ty.category() {
            _ if self.domain().is_some() => "d",
            'E' => "e",
            'C' => "c",
            'R' => {
                if self.ty.is_multirange() {
                    "m"
                } else {
                    "r"
                }
            }
            'P' | 'X' => "p",
            _ => "b",
        }
    }

    /// Whether its bare name finds it.
    pub fn is_visible(&self, context: &Context) -> Result<bool> {
        let Some((_, user)) = &self.user else { return Ok(true) };
        let found = context.names.find_type(&Name::bare(&user.name), None)?;
        Ok(found.is_some_and(|(_, found)| found.oid == user.oid) && Type::named(&user.name, &[]).is_err())
    }

    /// `format_type`. No modifier at all differs from -1 for `character`, where the bare word means a length of 1.
    pub fn spelling(&self, context: &Context, modifier: Option<i32>) -> Result<String> {
        let Some((_, user)) = &self.user else {
            return Ok(modifier.map_or_else(
                || self.ty.to_string(),
                |modifier| Type { modifier: modifier.max(-1), ..self.ty }.format(),
            ));
        };
        let qualifier = if self.is_visible(context)? { String::new() } else { quote_ident(&self.schema_name()) + "." };
        let dimensions = modifier
            .and_then(|modifier| Type { modifier, ..self.ty }.vector_dimensions())
            .filter(|_| user.domain.is_none());
        let dimensions = dimensions.map_or_else(String::new, |count| format!("({count})"));
        Ok(format!(
            "{qualifier}{}{dimensions}{}",
            quote_ident(&user.name),
            if self.declared().is_some() { "" } else { "[]" }
        ))
    }
}

/// The oid that catalogs give for a type, or for the domain over it.
pub fn declared_oid(catalog: &Catalog, ty: Type, domain: Option<Oid>) -> u32 {
    domain.map_or(ty.oid(), |own| if catalog.is_array_of_domain(ty, domain) { array_type_oid(own.0) } else { own.0 })
}

/// None if the oid is no type's.
pub(super) fn type_name(context: &Context, oid: u32, modifier: Option<i32>) -> Result<Option<String>> {
    if let Some((_, name)) = builtin::PSEUDO_TYPES.iter().find(|(known, _)| *known == oid) {
        return Ok(Some((*name).to_owned()));
    }
    ListedType::with_oid(context, oid)?.map(|listed| listed.spelling(context, modifier)).transpose()
}
