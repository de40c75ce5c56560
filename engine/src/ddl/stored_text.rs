//! The names in the SQL text that the catalog keeps.
//!
//! Stored text names each type, and each relation in a string, with its schema. So it means the same under any search
//! path, and in a dump. Renaming such an object rewrites the text.

use minuet_catalog::{Catalog, Found, Name, Object, Oid, Relation};
use minuet_planner::bind::Definition;
use minuet_planner::syntax::{Mention, MentionKind, mentions, respell};
use minuet_types::Result;

use super::Change;

/// The objects that an expression or a query names, other than in FROM.
pub(super) fn named_in(catalog: &Catalog, sql: &str, is_query: bool) -> Vec<Oid> {
    let find = |Mention { kind, name, .. }| {
        let schema = catalog.schema_named(&name.schema?)?.oid;
        match kind {
            MentionKind::Type => catalog.type_named(schema, &name.name).map(|ty| ty.oid),
            MentionKind::Relation => catalog.relation_named(schema, &name.name).map(Relation::oid),
        }
    };
    mentions(sql, is_query).into_iter().flatten().filter_map(find).collect()
}

pub(super) fn qualified(catalog: &Catalog, schema: Oid, name: &str) -> Name {
    Name { schema: catalog.schema(schema).map(|schema| schema.name.clone()), name: name.to_owned() }
}

impl Change<'_> {
    /// An expression or a query as the catalog keeps it.
    pub(super) fn stored_text(&self, sql: &str, definition: Definition) -> Result<String> {
        let mut sql = sql.to_owned();
        respell(&mut sql, matches!(definition, Definition::View), |kind, name| match kind {
            MentionKind::Type => {
                let (catalog, found) = self.binder().find_type(name)?;
                Ok(Some(qualified(&catalog, found.schema, &found.name)))
            }
            MentionKind::Relation => self.own_relation(name),
        })?;
        self.binder().fix_constants(self.catalog(), &sql, definition)
    }

    /// None for a relation of another version or of the system, or one that this statement has yet to create.
    fn own_relation(&self, name: &Name) -> Result<Option<Name>> {
        self.context.names.follow(&self.editor);
        Ok(match self.context.names.find(name, None)? {
            Some(Found::Stored(place, relation)) if place.version == self.version() && !self.is_temporary() => {
                Some(qualified(&place.catalog, relation.schema(), relation.name()))
            }
            _ => None,
        })
    }

    /// Makes all stored text follow objects of this kind to the new names that `renamed` gives.
    pub(super) fn follow_names(&mut self, kind: MentionKind, renamed: impl Fn(&Name) -> Option<Name>) -> Result<()> {
        let catalog = self.catalog().clone();
        let readers: Vec<&Object> = match kind {
            MentionKind::Type if catalog.types().next().is_none() => return Ok(()),
            MentionKind::Type => catalog.objects().collect(),
            MentionKind::Relation => catalog.naming_relations().collect(),
        };
        let new_name = |found: MentionKind, name: &Name| Ok(renamed(name).filter(|_| found == kind));
        for old in readers {
            let mut object = old.clone();
            object.expressions_mut().into_iter().try_for_each(|sql| respell(sql, false, new_name))?;
            if let Some(view) = object.view_mut() {
                let before = mentions(&view.query, true)?;
                respell(&mut view.query, true, new_name)?;
                let moves = before.into_iter().zip(mentions(&view.query, true)?);
                let moves: Vec<_> = moves.map(|(old, new)| (old.at.end, new.at.end)).collect();
                for (at, _) in view.sources.iter_mut().flat_map(|source| &mut source.written_at) {
                    let (from, to) = moves.iter().rfind(|(end, _)| *end <= at.start).copied().unwrap_or_default();
                    *at = at.start - from + to..at.end - from + to;
                }
            }
            if object != *old {
                self.editor.put(object)?;
            }
        }
        Ok(())
    }
}
