//! Giving an object, its parts and what it refers to other ids.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_types::{Collation, CollationDefinition, Result, Type};

use super::{
    Auxiliary, AuxiliaryBody, ColumnDefault, Inheritance, Object, Oid, Piece, Schema, StoredSql, collation_object,
    constraint_comment_key,
};

impl Object {
    /// Its own, and those of its parts.
    pub fn ids(&self) -> Vec<Oid> {
        let mut ids = vec![self.oid()];
        match self {
            Object::Table(table) => {
                ids.extend(table.columns.iter().map(|column| column.id));
                ids.extend(table.indexes.iter().map(|index| index.oid));
                ids.extend(table.foreign_keys.iter().map(|key| key.oid));
                ids.extend(table.checks.iter().map(|check| check.oid));
            }
            Object::Type(user) => match (&user.domain, user.ty.enumeration()) {
                (Some(domain), _) => ids.extend(domain.checks.iter().map(|check| check.oid)),
                (None, Some(own)) => {
                    ids.extend(own.labels.iter().map(|label| label.oid).chain([own.array_oid]).map(Oid))
                }
                (None, None) => ids.extend(user.ty.range_definition().map(|_| Oid(user.ty.array().oid()))),
            },
            Object::Schema(schema) => ids.extend(schema.extensions.iter().map(|each| each.oid)),
            Object::View(_) | Object::Sequence(_) | Object::Routine(_) | Object::Auxiliary(_) => {}
        }
        ids.extend(self.triggers().iter().map(|trigger| trigger.oid));
        ids
    }

    /// Its rows and its counter stay where they are.
    pub fn renumbered(&self, new_ids: &BTreeMap<Oid, Oid>) -> Result<Object> {
        let new = |id: Oid| new_ids.get(&id).copied().unwrap_or(id);
        let (mut object, renumber) = (self.clone(), |id: &mut Oid| *id = new(*id));
        object.ids_mut().into_iter().for_each(renumber);
        if let Some(view) = object.view_mut() {
            let sources = view.sources.iter_mut().filter(|source| source.outside.is_none());
            sources.map(|source| &mut source.relation).chain([&mut view.oid, &mut view.schema]).for_each(renumber);
        }
        object.sql_mut().into_iter().for_each(|sql| *sql = sql.renumbered(new));
        if let Object::Table(table) = &mut object {
            let masks = Arc::make_mut(table).columns.iter_mut().filter_map(|column| column.mask.as_mut());
            masks.for_each(|sql| *sql = sql.renumbered(new));
            let Inheritance { parents, local, private, links, .. } = &mut Arc::make_mut(table).inheritance;
            parents.iter_mut().for_each(renumber);
            [local, private].into_iter().for_each(|ids| *ids = ids.iter().copied().map(new).collect());
            *links = links.iter().map(|(own, parent)| (new(*own), new(*parent))).collect();
        }
        for trigger in object.triggers_mut().into_iter().flatten().map(Arc::make_mut) {
            trigger.columns.iter_mut().chain([&mut trigger.oid, &mut trigger.function]).for_each(renumber);
        }
        match &mut object {
            Object::Auxiliary(each) if let AuxiliaryBody::Collation(old) = each.body => {
                Arc::make_mut(each).body = AuxiliaryBody::Collation(renumbered_collation(old, &new)?)
            }
            Object::Table(table) => {
                let options =
                    Arc::make_mut(table).indexes.iter_mut().flat_map(|index| &mut Arc::make_mut(index).key_options);
                for collation in options.flat_map(|options| &mut options.collation) {
                    *collation = renumbered_collation(*collation, &new)?;
                }
            }
            _ => {}
        }
        for ty in object.types_mut() {
            *ty = renumbered_type(*ty, &new)?;
        }
        let flag = constraint_comment_key(Oid(0));
        let comments = std::mem::take(object.comments_mut()).into_iter();
        *object.comments_mut() = comments.map(|(key, text)| (new(Oid(key & !flag)).0 | key & flag, text)).collect();
        Ok(object)
    }

    /// Apart from those in its view, its SQL, its types and its comments.
    fn ids_mut(&mut self) -> Vec<&mut Oid> {
        match self {
            Object::Schema(schema) => {
                let Schema { oid, extensions, .. } = Arc::make_mut(schema);
                extensions
                    .iter_mut()
                    .flat_map(|each| each.members.iter_mut().chain([&mut each.oid]))
                    .chain([oid])
                    .collect()
            }
            Object::View(_) => Vec::new(),
            Object::Auxiliary(each) => {
                let Auxiliary { oid, schema, body, .. } = Arc::make_mut(each);
                [oid, schema].into_iter().chain(body.uses_mut()).collect()
            }
            Object::Routine(routine) => Arc::make_mut(routine).references_mut().1,
            Object::Sequence(sequence) => {
                let sequence = Arc::make_mut(sequence);
                let owner = sequence.owner.iter_mut().map(|(table, _)| table);
                owner.chain([&mut sequence.oid, &mut sequence.schema]).collect()
            }
            Object::Type(user) => {
                let user = Arc::make_mut(user);
                let mut ids = vec![&mut user.oid, &mut user.schema];
                if let Some(domain) = &mut user.domain {
                    ids.extend(domain.checks.iter_mut().map(|check| &mut check.oid).chain(&mut domain.parent));
                }
                ids
            }
            Object::Table(table) => {
                let table = Arc::make_mut(table);
                let mut ids = vec![&mut table.oid, &mut table.schema];
                ids.extend(&mut table.of_type);
                for column in &mut table.columns {
                    ids.extend([&mut column.id].into_iter().chain(&mut column.domain));
                    if let Some(ColumnDefault::Sequence(sequence) | ColumnDefault::Identity { sequence, .. }) =
                        &mut column.default
                    {
                        ids.push(sequence);
                    }
                }
                ids.extend(table.indexes.iter_mut().map(|index| &mut Arc::make_mut(index).oid));
                ids.extend(table.foreign_keys.iter_mut().flat_map(|key| [&mut key.oid, &mut key.parent]));
                ids.extend(table.checks.iter_mut().map(|check| &mut check.oid));
                ids
            }
        }
    }
}

fn renumbered_collation(collation: Collation, new: &impl Fn(Oid) -> Oid) -> Result<Collation> {
    collation
        .definition()
        .map_or(Ok(collation), |old| Collation::new(CollationDefinition { oid: new(Oid(old.oid)).0, ..old.clone() }))
}

fn renumbered_type(ty: Type, new: &impl Fn(Oid) -> Oid) -> Result<Type> {
    let element = if let Some(mut definition) = ty.enumeration().cloned() {
        let labels = definition.labels.iter_mut().map(|label| &mut label.oid);
        labels.chain([&mut definition.oid, &mut definition.array_oid]).for_each(|id| *id = new(Oid(*id)).0);
        Type::enumerated(definition)?
    } else if let Some((relation, fields)) = ty.relation().zip(ty.fields()) {
        let fields = fields.iter().map(|(name, ty)| Ok((name.clone(), renumbered_type(*ty, new)?)));
        Type::composite(new(Oid(relation)).0, Type::of(ty.base).typname(), fields.collect::<Result<_>>()?)?
    } else if let Some(mut definition) = ty.range_definition().cloned() {
        for own in [&mut definition.range, &mut definition.multirange] {
            (own.oid, own.array_oid) = (new(Oid(own.oid)).0, new(Oid(own.array_oid)).0);
        }
        let range = Type::range(definition)?;
        range.multirange_type().filter(|_| Type::of(ty.base).is_multirange()).unwrap_or(range)
    } else if collation_object(ty).is_some() {
        return Ok(ty.collated(renumbered_collation(ty.collation, new)?));
    } else {
        return Ok(ty);
    };
    Ok(if ty.is_array { element.array() } else { element })
}

impl StoredSql {
    fn renumbered(&self, new: impl Fn(Oid) -> Oid) -> StoredSql {
        let renumbered = |piece: &Piece| match piece.clone() {
            Piece::Column(id) => Piece::Column(new(id)),
            Piece::Type(id) => Piece::Type(new(id)),
            Piece::Routine(id) => Piece::Routine(new(id)),
            Piece::Uses(id) => Piece::Uses(new(id)),
            Piece::Collation(id) => Piece::Collation(new(id)),
            Piece::Relation(id) => Piece::Relation(new(id)),
            Piece::ObjectName(id) => Piece::ObjectName(new(id)),
            Piece::Label { ty, label } => Piece::Label { ty: new(ty), label: new(label) },
            Piece::Labels { ty, dimensions, labels } => {
                Piece::Labels { ty: new(ty), dimensions, labels: labels.iter().map(|label| label.map(&new)).collect() }
            }
            same
            @ (Piece::Text(_) | Piece::Row | Piece::Source { .. } | Piece::Constant { .. } | Piece::Unbound(_)) => same,
        };
        self.pieces().iter().map(renumbered).collect()
    }
}
