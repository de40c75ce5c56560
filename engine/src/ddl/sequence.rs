//! Sequences, and the identity columns that draw on them.

use std::sync::Arc;

use minuet_catalog::{ColumnDefault, Comments, Name, Object, Oid, Sequence, Table};
use minuet_planner::syntax::{SequenceSpec, TypeName};
use minuet_types::{Base, Result, Type, bail};

use super::remove::Doomed;
use super::{Change, Need, for_table, position_of};
use crate::ownership::give_ownership;

/// The options that make a sequence like this one.
pub(super) fn spec_of(model: &Sequence) -> SequenceSpec {
    SequenceSpec {
        start: Some(model.start),
        increment: Some(model.increment),
        min: Some(Some(model.min)),
        max: Some(Some(model.max)),
        cycle: Some(model.cycle),
        cache: model.cache,
        ..SequenceSpec::default()
    }
}

fn largest(ty: Type) -> Result<i64> {
    Ok(match ty.scalar() {
        Some(Base::Int2) => i16::MAX.into(),
        Some(Base::Int4) => i32::MAX.into(),
        Some(Base::Int8) => i64::MAX,
        _ => bail!(INVALID_PARAMETER_VALUE, "sequence type must be smallint, integer, or bigint"),
    })
}

impl Change<'_> {
    pub(super) fn create_sequence(
        &mut self,
        schema: Oid,
        name: String,
        spec: &SequenceSpec,
        owner: Option<(Oid, usize)>,
    ) -> Result<Oid> {
        let (oid, ty, comments) = (self.editor.new_oid()?, Type::INT8, Comments::new());
        let blank = Sequence {
            oid,
            schema,
            name,
            ty,
            start: 1,
            increment: 1,
            min: 1,
            max: 1,
            cycle: false,
            counter: oid,
            owner,
            cache: None,
            comments,
        };
        let spec = SequenceSpec { min: spec.min.or(Some(None)), max: spec.max.or(Some(None)), ..spec.clone() };
        let sequence = self.with_options(blank, &spec, true)?;
        self.add(Object::Sequence(Arc::new(sequence))).map(|()| oid)
    }

    /// A new sequence that the column owns.
    pub(super) fn column_sequence(&mut self, table: &Table, position: usize, spec: &SequenceSpec) -> Result<Oid> {
        let column = &table.columns[position];
        let name = match &spec.name {
            Some(Name { name, .. }) => self.require_free(table.schema, name).map(|()| name.clone())?,
            None => self.default_name(table, &[&column.name], "seq"),
        };
        let spec = SequenceSpec { ty: Some(TypeName::Known(column.ty)), name: None, ..spec.clone() };
        let oid = self.create_sequence(table.schema, name, &spec, Some((table.oid, position)))?;
        let guard = self.context.guard();
        if self.catalog().object(table.oid).is_some() && guard.owner_of(&self.version(), table.oid)? != guard.role {
            give_ownership(self.context, oid, "sequence", guard.owner_of(&self.version(), table.oid)?)?;
        }
        Ok(oid)
    }

    pub(super) fn alter_sequence(&mut self, oid: Oid, spec: &SequenceSpec) -> Result<()> {
        let Some(Object::Sequence(old)) = self.catalog().object(oid) else {
            bail!(DATA_CORRUPTED, "a sequence is missing")
        };
        if spec.owned_by.is_some() && self.catalog().is_identity(old) {
            bail!(FEATURE_NOT_SUPPORTED, "cannot change ownership of identity sequence");
        }
        let old = old.clone();
        if spec.start.or(spec.increment).is_some()
            || spec.min.or(spec.max).or(spec.restart.flatten().map(Some)).is_some()
        {
            self.context.guard().require_to_skip(&self.version(), &Object::Sequence(old.clone()))?;
        }
        let mut new = self.with_options(Sequence::clone(&old), spec, false)?;
        if spec.restart.is_none()
            && (old.start, old.increment, old.min, old.max, old.cycle)
                != (new.start, new.increment, new.min, new.max, new.cycle)
        {
            self.keep_position(&old, &mut new)?;
        }
        self.editor.put(Object::Sequence(Arc::new(new)))
    }

    /// A sequence whose options change goes on from where it is.
    fn keep_position(&self, old: &Sequence, new: &mut Sequence) -> Result<()> {
        let (counters, branch) = (&self.context.connection.shared.counters, self.editor.branch());
        let (position @ (value, _), Sequence { min, max, .. }) = (counters.position(Some(branch), old)?, &*new);
        if !new.admits(value) {
            bail!(
                INVALID_PARAMETER_VALUE,
                "RESTART value ({value}) must lie from MINVALUE ({min}) up to MAXVALUE ({max})"
            );
        }
        if new.runs_like(old) {
            return counters.release_reserve(branch, old);
        }
        // Turning round or cycling would move the shared counter back for other branches.
        new.counter = self.editor.new_oid()?;
        counters.set_unshared(new, position)
    }

    fn with_options(&self, old: Sequence, spec: &SequenceSpec, is_new: bool) -> Result<Sequence> {
        if spec.name.is_some() {
            bail!(SYNTAX_ERROR, "invalid sequence option SEQUENCE NAME");
        }
        let ty = spec.ty.as_ref().map_or(Ok(old.ty), |name| self.binder().resolve_type(name).map(|(ty, _)| ty))?;
        let (was_largest, largest, increment) =
            (largest(old.ty)?, largest(ty)?, spec.increment.unwrap_or(old.increment));
        let (least, most) = if increment > 0 { (1, largest) } else { (!largest, -1) };
        let min =
            spec.min.map_or(if old.min == !was_largest { !largest } else { old.min }, |given| given.unwrap_or(least));
        let max =
            spec.max.map_or(if old.max == was_largest { largest } else { old.max }, |given| given.unwrap_or(most));
        let start = spec.start.or((!is_new).then_some(old.start)).unwrap_or(if increment > 0 { min } else { max });
        let restart = spec.restart.map(|given| given.unwrap_or(start));
        if increment == 0 || spec.cache.is_some_and(|cache| cache < 1) {
            bail!(INVALID_PARAMETER_VALUE, "INCREMENT must not be zero, and CACHE must be greater than zero");
        }
        for start in restart.into_iter().chain([start]) {
            if min >= max || min < !largest || max > largest || !(min..=max).contains(&start) {
                bail!(
                    INVALID_PARAMETER_VALUE,
                    "START ({start}) must lie from MINVALUE ({min}) up to MAXVALUE ({max}), all within type {ty}"
                );
            }
        }
        let owner = match &spec.owned_by {
            Some(Some((table, column))) => Some(self.owning_column(&old, table, column)?),
            given => old.owner.filter(|_| given.is_none()),
        };
        let (cycle, cache) = (spec.cycle.unwrap_or(old.cycle), spec.cache.or(old.cache).filter(|cache| *cache > 1));
        let mut new = Sequence { ty, start, increment, min, max, cycle, cache, owner, ..old };
        if let Some(next) = restart {
            new.counter = self.editor.new_oid()?;
            self.context.connection.shared.counters.set_unshared(&new, (next, false))?;
        }
        Ok(new)
    }

    fn owning_column(&self, sequence: &Sequence, table: &Name, column: &str) -> Result<(Oid, usize)> {
        let (holder, table) = for_table(self.context, table, Need::Ownership)?;
        if holder.editor.branch() != self.editor.branch() || table.schema != sequence.schema {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "sequence must be in same schema as table it is linked to");
        }
        Ok((table.oid, position_of(&table, column)?))
    }

    pub(super) fn add_identity(
        &mut self,
        mut table: Table,
        position: usize,
        always: bool,
        spec: &SequenceSpec,
    ) -> Result<()> {
        let column = &table.columns[position];
        if !column.not_null || column.default.is_some() {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "column \"{}\" of relation \"{}\" must be NOT NULL and have no default before identity can be added",
                column.name,
                table.name
            );
        }
        let sequence = self.column_sequence(&table, position, spec)?;
        table.columns[position].default = Some(ColumnDefault::Identity { sequence, always });
        self.editor.put_table(table).map(drop)
    }

    pub(super) fn set_identity(
        &mut self,
        mut table: Table,
        position: usize,
        always: Option<bool>,
        spec: &SequenceSpec,
    ) -> Result<()> {
        let (sequence, was_always) = identity_of(&table, position)?;
        table.columns[position].default =
            Some(ColumnDefault::Identity { sequence, always: always.unwrap_or(was_always) });
        self.editor.put_table(table)?;
        self.alter_sequence(sequence, spec)
    }

    pub(super) fn drop_identity(&mut self, mut table: Table, position: usize) -> Result<()> {
        let (sequence, _) = identity_of(&table, position)?;
        table.columns[position].default = None;
        self.editor.put_table(table)?;
        self.remove(Doomed::object(sequence), "the column's sequence", false)
    }
}

fn identity_of(table: &Table, position: usize) -> Result<(Oid, bool)> {
    let column = &table.columns[position];
    match column.default {
        Some(ColumnDefault::Identity { sequence, always }) => Ok((sequence, always)),
        _ => bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "column \"{}\" of relation \"{}\" is not an identity column",
            column.name,
            table.name
        ),
    }
}
