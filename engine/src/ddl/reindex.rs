//! Building an index's entries again.

use std::sync::Arc;

use minuet_catalog::{Index, IndexRole, IndexState, Name, Object, Oid, Relation, Table};
use minuet_executor::{Purpose, TableWriter, Violation};
use minuet_planner::{RowRules, Target};
use minuet_storage::BranchId;
use minuet_types::{Error, Result, bail, to_text};

use super::object::{Named, find_object, for_named};
use super::{Change, Need, open_change, wrong_kind};
use crate::context::Context;

/// No more of one index's duplicates are reported.
const MAX_REPORTED_KEYS: usize = 100;

pub(crate) struct Rebuilt {
    /// With its schema.
    pub table: String,
    pub index: String,
    /// Why it is invalid, if it is.
    pub faults: Vec<String>,
}

pub(super) fn run_reindex<'a>(context: &'a Context<'a>, kind: &str, name: &Name) -> Result<()> {
    if matches!(kind, "schema" | "database") {
        return reindex_all(context, kind, name);
    }
    let (mut change, Named { object, index }) = for_named(context, kind, &name.clone().into(), Need::Ownership, true)?;
    let (Object::Table(table), true) = (object, index.is_some() == (kind == "index")) else {
        return Err(wrong_kind(&name.name, kind));
    };
    change.editor.lock_table(table.oid)?;
    // The primary key's entries are the rows themselves.
    if table.primary_key().is_some_and(|primary| primary.has_other_collator()) {
        return change.rewrite(&table, Table::clone(&table), None);
    }
    let secondary = table.indexes.iter().filter(|each| each.role != IndexRole::PrimaryKey);
    for each in secondary.filter(|each| index.is_none_or(|index| index == each.oid)) {
        let (index, rules) = change.prepare_rebuild(&table, each)?;
        change.rows().build_index(&with_index(Table::clone(&table), index.clone()), rules, index.oid)?;
        change.put_index(table.oid, index)?;
    }
    Ok(())
}

fn reindex_all<'a>(context: &'a Context<'a>, kind: &str, name: &Name) -> Result<()> {
    let (version, schema) = match kind {
        "schema" => find_object(context, kind, name).map(|(version, schema)| (version, Some(schema.oid())))?,
        _ if name.name == context.connection.database.name => (context.names.home.clone(), None),
        _ => bail!(FEATURE_NOT_SUPPORTED, "can only reindex the currently open database"),
    };
    if !context.attempt.is_autocommit() {
        bail!(ACTIVE_SQL_TRANSACTION, "REINDEX {} cannot run inside a transaction block", kind.to_uppercase());
    }
    let catalog = context.names.catalog(&version)?;
    for table in
        catalog.tables().filter(|table| !table.indexes.is_empty() && schema.is_none_or(|schema| schema == table.schema))
    {
        let qualifier = if schema.is_some() {
            Some(name.name.clone())
        } else {
            catalog.schema(table.schema).map(|own| own.name.clone())
        };
        run_reindex(context, "table", &Name { schema: qualifier, name: table.name.clone() })?;
    }
    Ok(())
}

/// Builds an index that is [`IndexState::Unbuilt`], whatever the rows hold, and whoever may write to the branch.
/// After a `failure` to do so, it only leaves the index empty and invalid. None if another server came first.
pub(crate) fn build_unbuilt_index<'a>(
    context: &'a Context<'a>,
    branch: BranchId,
    index: Oid,
    failure: Option<&Error>,
) -> Result<Option<Rebuilt>> {
    context.leave_snapshot();
    let mut change = open_change(context, branch)?;
    let (table, old) = match change.catalog().relation(index) {
        Some(Relation::Index(table, old)) if old.state == IndexState::Unbuilt => (table.clone(), old.clone()),
        _ => return Ok(None),
    };
    change.editor.lock_table(table.oid)?;
    let (mut index, faults) = match failure {
        Some(error) => change.free_storage(old.storage).map(|()| (Index::clone(&old), vec![error.to_string()]))?,
        None => {
            let (index, rules) = change.prepare_rebuild(&table, &old)?;
            let duplicates = change.build_despite_duplicates(&table, &index, rules)?;
            (index, duplicates)
        }
    };
    if !faults.is_empty() {
        index.state = IndexState::Invalid;
    }
    change.put_index(table.oid, index)?;
    let schema = change.catalog().schema(table.schema).map_or("", |schema| &schema.name);
    Ok(Some(Rebuilt { table: format!("{schema}.{}", table.name), index: old.name.clone(), faults }))
}

impl Change<'_> {
    /// Empties the index. Returns its definition once it is filled, and what computes its entries.
    fn prepare_rebuild(&self, table: &Table, old: &Index) -> Result<(Index, RowRules)> {
        self.free_storage(old.storage)?;
        // This also fixes the time of any 'now' that format 1 left in it.
        let index = Index { state: IndexState::Valid, ..self.rebound_index(table, table, old)? };
        let mut rules = RowRules::default();
        if !index.is_plain() {
            rules.indexes.push((index.oid, self.binder().index_definition(self.catalog(), table, &index)?));
        }
        rules
            .exclusions
            .extend(index.is_exclusion().then(|| self.binder().exclusion(self.catalog(), table, &index)).transpose()?);
        Ok((index, rules))
    }

    /// Of the rows that share a unique key, one gets the entry. Returns a sentence for each such key.
    fn build_despite_duplicates(&self, table: &Table, index: &Index, rules: RowRules) -> Result<Vec<String>> {
        let (catalog, table) = (self.catalog().clone(), Arc::new(with_index(table.clone(), index.clone())));
        let target = Target { branch: self.editor.branch(), catalog, table, rules: Arc::new(rules), shows_rows: true };
        let mut writer = TableWriter::new(&target, Purpose::Merge).with_unbuilt(|each| each.oid == index.oid);
        writer.build_indexes(&mut self.rows().executor)?;
        let (names, types): (Vec<_>, Vec<_>) = index.key_names(&target.catalog, &target.table).unzip();
        let mut duplicates = Vec::new();
        for (violation, _) in writer.take_violations() {
            let Violation::Unique(_, values) = violation else { continue };
            if duplicates.len() == MAX_REPORTED_KEYS {
                duplicates.push("More keys are duplicated.".to_owned());
                break;
            }
            let shown = values.iter().zip(&types).map(|(value, ty)| match value.is_null() {
                true => "null".to_owned(),
                false => to_text(value, *ty, &self.context.env),
            });
            let sentence = format!("Key ({})=({}) is duplicated.", names.join(", "), Vec::from_iter(shown).join(", "));
            if !duplicates.contains(&sentence) {
                duplicates.push(sentence);
            }
        }
        Ok(duplicates)
    }

    fn put_index(&mut self, table: Oid, index: Index) -> Result<()> {
        let table = self.table(table)?;
        if table.indexes.iter().any(|old| **old == index) {
            return Ok(());
        }
        self.editor.put_table(with_index(table, index)).map(drop)
    }
}

fn with_index(mut table: Table, index: Index) -> Table {
    if let Some(old) = table.indexes.iter_mut().find(|old| old.oid == index.oid) {
        *old = Arc::new(index);
    }
    table
}
