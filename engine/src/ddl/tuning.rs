//! Keeping the settings that only tune PostgreSQL.

use std::sync::Arc;

use minuet_catalog::{Index, Oid, Table};
use minuet_planner::syntax::{ColumnTuning, ParameterChanges, TuningChange, check_parameter};
use minuet_types::{Result, bail, error};

use super::{Change, position_of};

fn check_all(holder: &str, changes: &ParameterChanges) -> Result<()> {
    changes.iter().try_for_each(|(name, value)| value.iter().try_for_each(|value| check_parameter(holder, name, value)))
}

fn index_named<'t>(table: &'t Table, name: &str) -> Result<&'t Arc<Index>> {
    let missing = || error!(UNDEFINED_OBJECT, "index \"{name}\" for table \"{}\" does not exist", table.name);
    table.indexes.iter().find(|index| index.name == name).ok_or_else(missing)
}

impl Change<'_> {
    pub(super) fn tune(&mut self, old: &Table, change: &TuningChange) -> Result<()> {
        self.editor.lock_table(old.oid)?;
        let mut table = old.clone();
        match change {
            TuningChange::Parameters(changes) => check_all("table", changes).map(|()| table.tuning.set(changes))?,
            TuningChange::ReplicaIdentity(letter, name) => {
                let chosen = name.as_ref().map(|name| index_named(old, name)).transpose()?;
                if let Some(index) = chosen.filter(|index| {
                    !(index.is_unique() && index.is_plain() && index.columns().all(|at| old.columns[at].not_null))
                }) {
                    bail!(
                        WRONG_OBJECT_TYPE,
                        "index \"{}\" must be unique, on all rows, and on columns that are not null",
                        index.name
                    );
                }
                table.tuning.replica_identity = *letter;
                for index in table.indexes.iter_mut().map(Arc::make_mut) {
                    index.tuning.replica_identity = letter.filter(|_| name.as_ref() == Some(&index.name));
                }
            }
            TuningChange::ClusterOn(name) => {
                name.iter().try_for_each(|name| index_named(old, name).map(drop))?;
                table
                    .indexes
                    .iter_mut()
                    .map(Arc::make_mut)
                    .for_each(|index| index.tuning.is_clustered = name.as_ref() == Some(&index.name));
            }
            TuningChange::Column(name, change) => {
                let column = &mut table.columns[position_of(old, name)?];
                match change {
                    ColumnTuning::Storage('e' | 'x' | 'm') | ColumnTuning::Compression(Some(_))
                        if column.ty.size() > 0 =>
                    {
                        bail!(FEATURE_NOT_SUPPORTED, "column data type {} can only have storage PLAIN", column.ty)
                    }
                    ColumnTuning::Parameters(changes) => column.tuning.set(changes),
                    ColumnTuning::Statistics(target) => column.tuning.statistics = *target,
                    ColumnTuning::Storage(letter) => column.tuning.storage = Some(*letter),
                    ColumnTuning::Compression(letter) => column.tuning.compression = *letter,
                }
            }
        }
        self.editor.put_table(table).map(drop)
    }

    pub(super) fn tune_index(&mut self, table: Oid, index: Oid, changes: &ParameterChanges) -> Result<()> {
        let mut table = self.table(table)?;
        for own in table.indexes.iter_mut().filter(|each| each.oid == index).map(Arc::make_mut) {
            check_all(own.method.name(), changes)?;
            own.tuning.set(changes);
        }
        self.editor.put_table(table).map(drop)
    }
}
