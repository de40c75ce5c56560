//! Merging an enum, label by label.
//!
//! Stored values hold their label's rank. Ours' labels keep theirs, so ours' rows stay as they are. A label that theirs has
//! added may get another, and theirs' values are then cast as they come in.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_catalog::{Object, Oid, Table, UserType, row};
use minuet_types::{Coercion, Enumeration, Env, Label, Result, Type, cast, stored};

use super::Merge;
use crate::ddl::{is_stored_alike, types_used_by};

impl Merge<'_> {
    /// Ours' object with the merged labels, if it is an enum that the two sides define differently.
    pub(super) fn merge_enum(&mut self, oid: Oid) -> Result<Option<Object>> {
        let users = self.sides.map(|side| side.catalog.user_type(oid).filter(|user| user.domain.is_none()));
        let sides = users.map(|user| user?.ty.enumeration());
        let (Some(user), Some(ours), Some(theirs)) = (users.ours, sides.ours, sides.theirs) else { return Ok(None) };
        if ours == theirs {
            return Ok(None);
        }
        let name = sides.map(|side| Some(&side?.name)).pick(self.policy).unwrap_or(&ours.name).clone();
        let mut merged = Enumeration { name, labels: Vec::new(), ..*ours };
        for label in &ours.labels {
            let texts = sides.map(|side| Some(&find(side?, label)?.text));
            if texts.clash() {
                let detail = format!("both sides changed label \"{}\"", label.text);
                self.contest(|this| this.schema_conflict(user.schema, &user.name, detail));
            }
            merged.labels.extend(texts.pick(self.policy).map(|text| Label { text: text.clone(), ..*label }));
        }
        let is_new =
            |label: &Label| [sides.base, sides.ours].into_iter().flatten().all(|side| find(side, label).is_none());
        let mut new = theirs.labels.iter().enumerate().filter(|(_, label)| is_new(label));
        let ty = new.try_for_each(|(at, _)| insert(&mut merged, theirs, at)).and_then(|()| Type::enumerated(merged));
        let ty = ty.unwrap_or_else(|error| {
            self.report.conflicts.push(self.schema_conflict(user.schema, &user.name, error.message.clone()));
            user.ty
        });
        Ok(Some(Object::Type(Arc::new(UserType { ty, ..UserType::clone(user) }))))
    }
}

fn find<'e>(definition: &'e Enumeration, label: &Label) -> Option<&'e Label> {
    definition.labels.iter().find(|own| own.oid == label.oid)
}

/// Puts one of theirs' labels between its neighbours, and after those that ours has added there.
fn insert(merged: &mut Enumeration, theirs: &Enumeration, at: usize) -> Result<()> {
    let index_of = |label: &Label| merged.labels.iter().position(|own| own.oid == label.oid);
    let next = theirs.labels[at + 1..].iter().find_map(index_of).unwrap_or(merged.labels.len());
    let label = &theirs.labels[at];
    let fits = merged.labels[..next].last().is_none_or(|previous| previous.rank < label.rank)
        && merged.labels.get(next).is_none_or(|next| label.rank < next.rank);
    let rank = if fits { label.rank } else { merged.rank_at(next)? };
    merged.labels.insert(next, Label { rank, ..label.clone() });
    Ok(())
}

/// The object with the merged definition of each enum that it carries.
pub(super) fn with_enums(object: Object, merged: &BTreeMap<Oid, Object>) -> Object {
    let own = matches!(object, Object::Type(_)).then(|| object.oid());
    types_used_by(&object).into_iter().chain(own).fold(object, |object, oid| match merged.get(&oid) {
        Some(Object::Type(user)) if user.domain.is_none() => object.with_enum(user.ty),
        // A table's rows would have to be rewritten, so a difference there is left to be a conflict.
        Some(relation) if let Some(Ok(row)) = relation.row_type() => {
            let new = object.with_row_type(row);
            let keeps_rows = !matches!(&object, Object::Table(table) if !table.is_type)
                || object.types().into_iter().zip(new.types()).all(|(old, new)| is_stored_alike(old, new));
            if keeps_rows { new } else { object }
        }
        _ => object,
    })
}

/// Like [`with_enums`], and with the values that older rows have in added columns cast too.
pub(super) fn adopt_enums(old: Arc<Table>, merged: &BTreeMap<Oid, Object>, env: &Env) -> Result<Arc<Table>> {
    let Object::Table(mut table) = with_enums(Object::Table(old.clone()), merged) else { return Ok(old) };
    for (position, was) in old.live_columns().filter(|(_, was)| was.backfill.is_some()) {
        let ty = table.columns[position].ty;
        if ty != was.ty {
            let value = cast(row::backfill(was)?, was.ty, ty, Coercion::Assignment, env)?;
            stored::encode(&value, Arc::make_mut(&mut table).columns[position].backfill.insert(Vec::new()));
        }
    }
    Ok(table)
}
