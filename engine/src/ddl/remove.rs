//! DROP and TRUNCATE, and what depends on what.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_catalog::{Catalog, ColumnDefault, Name, Object, Oid, Relation, Sequence, Table, View};
use minuet_storage::BranchId;
use minuet_types::{Result, SqlState, bail, error, quote_ident};

use super::{Change, wrong_kind};
use crate::context::Context;

/// What a statement removes.
#[derive(Default)]
pub(super) struct Doomed {
    pub objects: Vec<Oid>,
    /// Indexes and constraints.
    pub parts: Vec<Oid>,
    /// A table and a position.
    pub column: Option<(Oid, usize)>,
}

pub(super) fn uses_column(view: &View, table: Oid, position: usize) -> bool {
    view.sources.iter().any(|source| source.relation == table && source.used_columns.contains(&position))
}

/// The tables and positions of the defaults whose text passes this sequence's name to `nextval`.
pub(super) fn defaults_calling<'c>(
    catalog: &'c Catalog,
    sequence: &Sequence,
) -> impl Iterator<Item = (&'c Arc<Table>, usize)> {
    let name = quote_ident(&sequence.name).to_string();
    let schema = catalog.schema(sequence.schema).map_or(String::new(), |schema| quote_ident(&schema.name).to_string());
    let spellings = [format!("nextval('{name}'"), format!("nextval('{schema}.{name}'")].map(|call| call.to_lowercase());
    let calls = move |sql: &str| spellings.iter().any(|call| sql.to_lowercase().contains(call));
    let columns = catalog
        .tables()
        .flat_map(|table| table.live_columns().map(move |(position, column)| (table, position, column)));
    columns
        .filter(move |(_, _, column)| matches!(&column.default, Some(ColumnDefault::Expression(sql)) if calls(sql)))
        .map(|(table, position, _)| (table, position))
}

impl<'a> Context<'a> {
    pub(super) fn drop_relations(&'a self, kind: &str, names: &[Name], if_exists: bool, cascade: bool) -> Result<()> {
        let mut by_branch: BTreeMap<BranchId, Doomed> = BTreeMap::new();
        for name in names {
            let (change, relation) = match self.for_relation(name) {
                Err(error) if error.state == SqlState::UNDEFINED_TABLE => {
                    let state = if kind == "index" { SqlState::UNDEFINED_OBJECT } else { error.state };
                    self.excuse(
                        Err(minuet_types::Error::new(state, format!("{kind} \"{}\" does not exist", name.name))),
                        if_exists.then_some(state),
                    )?;
                    continue;
                }
                found => found?,
            };
            let doomed = by_branch.entry(change.editor.branch()).or_default();
            match &relation {
                _ if relation.kind() != kind => return Err(wrong_kind(&relation, kind)),
                Relation::Index(table, index) if index.is_constraint() => {
                    bail!(
                        DEPENDENT_OBJECTS_STILL_EXIST,
                        "cannot drop index {0} because constraint {0} on table {1} requires it",
                        index.name,
                        table.name
                    );
                }
                Relation::Index(_, index) => doomed.parts.push(index.oid),
                _ => doomed.objects.push(relation.oid()),
            }
        }
        let subject = if let [name] = names { format!("{kind} {}", name.name) } else { "desired object(s)".to_owned() };
        by_branch.into_iter().try_for_each(|(branch, doomed)| self.change(branch)?.remove(doomed, &subject, cascade))
    }

    pub(super) fn drop_schema(&'a self, name: &str, cascade: bool) -> Result<()> {
        let (branch, plain) = self.schema_branch(name)?;
        let mut change = self.change(branch)?;
        let Some(schema) = change.catalog().schema_named(plain).map(|schema| schema.oid) else {
            if self.names.version_named(name).is_some() {
                return Err(error!(WRONG_OBJECT_TYPE, "\"{name}\" is a branch or a snapshot")
                    .with_hint("Use DROP BRANCH or DROP SNAPSHOT."));
            }
            bail!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist");
        };
        change.remove(Doomed { objects: vec![schema], ..Doomed::default() }, &format!("schema {name}"), cascade)
    }

    pub(super) fn truncate(&'a self, names: &[Name], restart_identity: bool, cascade: bool) -> Result<()> {
        let mut tables = Vec::new();
        for name in names {
            let (change, table) = self.for_table(name)?;
            tables.push((change.editor.branch(), table.oid));
        }
        let mut next = 0;
        while let Some(&(branch, oid)) = tables.get(next) {
            let mut change = self.change(branch)?;
            let catalog = change.catalog().clone();
            for (child, _) in catalog.references_to(oid) {
                if tables.contains(&(branch, child.oid)) {
                    continue;
                }
                if !cascade {
                    let error =
                        error!(FEATURE_NOT_SUPPORTED, "cannot truncate a table referenced in a foreign key constraint");
                    return Err(error.with_detail(format!(
                        "Table \"{}\" references \"{}\".",
                        child.name,
                        catalog.table(oid)?.name
                    )));
                }
                self.notice(error!(SUCCESSFUL_COMPLETION, "truncate cascades to table \"{}\"", child.name));
                tables.push((branch, child.oid));
            }
            change.editor.lock_table(oid)?;
            change.free_table(catalog.table(oid)?)?;
            for sequence in catalog
                .sequences()
                .filter(|sequence| restart_identity && sequence.owner.is_some_and(|(table, _)| table == oid))
            {
                let counter = change.editor.new_oid()?;
                change.editor.put(Object::Sequence(Arc::new(Sequence { counter, ..Sequence::clone(sequence) })))?;
            }
            next += 1;
        }
        Ok(())
    }
}

impl Change<'_> {
    /// Removes these and what belongs to them; with `cascade`, also whatever depends on them.
    pub(super) fn remove(&mut self, mut doomed: Doomed, subject: &str, cascade: bool) -> Result<()> {
        let catalog = self.catalog().clone();
        let (dependents, defaults) = doomed.spread(&catalog);
        if !dependents.is_empty() && !cascade {
            let error =
                error!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop {subject} because other objects depend on it");
            let detail: Vec<String> =
                dependents.iter().map(|dependent| format!("{dependent} depends on {subject}")).collect();
            return Err(error
                .with_detail(detail.join("\n"))
                .with_hint("Use DROP ... CASCADE to drop the dependent objects too."));
        }
        dependents
            .iter()
            .for_each(|dependent| self.context.notice(error!(SUCCESSFUL_COMPLETION, "drop cascades to {dependent}")));
        for old in catalog.tables() {
            let is_dropped = doomed.objects.contains(&old.oid);
            let mut table = Table::clone(old);
            let parents = table
                .foreign_keys
                .extract_if(.., |key| is_dropped || doomed.parts.contains(&key.oid))
                .map(|key| key.parent);
            parents.collect::<Vec<_>>().into_iter().try_for_each(|parent| self.editor.lock_table(parent))?;
            table.checks.retain(|check| !doomed.parts.contains(&check.oid));
            let indexes: Vec<_> = table.indexes.extract_if(.., |index| doomed.parts.contains(&index.oid)).collect();
            defaults
                .iter()
                .filter(|(owner, _)| *owner == old.oid)
                .for_each(|(_, position)| table.columns[*position].default = None);
            if !is_dropped && table == **old {
                continue;
            }
            self.editor.lock_table(old.oid)?;
            if is_dropped {
                self.free_table(old)?;
            } else if table.primary_key() != old.primary_key() {
                self.rewrite(old, table, None)?;
            } else {
                indexes.iter().try_for_each(|index| self.free_storage(index.storage))?;
                self.editor.put_table(table)?;
            }
        }
        doomed.objects.iter().try_for_each(|object| self.editor.remove(*object))
    }
}

impl Doomed {
    /// Grows to all that must go too. Returns the names of those that need CASCADE, and the defaults among them.
    fn spread(&mut self, catalog: &Catalog) -> (Vec<String>, Vec<(Oid, usize)>) {
        let mut dependents = Vec::new();
        while let Some((relation, needs_cascade)) =
            catalog.relations().find_map(|relation| Some((relation, self.takes(relation)?)))
        {
            self.objects.push(relation.oid());
            dependents.extend(needs_cascade.then(|| format!("{} {}", relation.kind(), relation.name())));
        }
        let mut defaults = Vec::new();
        for table in catalog.tables().filter(|table| !self.objects.contains(&table.oid)) {
            for key in &table.foreign_keys {
                let index =
                    catalog.table(key.parent).ok().and_then(|parent| parent.unique_index_on(&key.parent_columns));
                if !self.parts.contains(&key.oid)
                    && (self.objects.contains(&key.parent)
                        || index.is_some_and(|index| self.parts.contains(&index.oid)))
                {
                    self.parts.push(key.oid);
                    dependents.push(format!("constraint {} on table {}", key.name, table.name));
                }
            }
            let sequences = table
                .live_columns()
                .filter_map(|(position, column)| Some((position, column.default.as_ref()?.sequence()?)));
            defaults.extend(
                sequences
                    .filter(|(_, sequence)| self.objects.contains(sequence))
                    .map(|(position, _)| (table, position)),
            );
        }
        for sequence in catalog.sequences().filter(|sequence| self.objects.contains(&sequence.oid)) {
            defaults
                .extend(defaults_calling(catalog, sequence).filter(|(table, _)| !self.objects.contains(&table.oid)));
        }
        let others = defaults.iter().filter(|(table, position)| self.column != Some((table.oid, *position)));
        dependents.extend(others.map(|(table, position)| {
            format!("default value for column {} of table {}", table.columns[*position].name, table.name)
        }));
        (dependents, defaults.into_iter().map(|(table, position)| (table.oid, position)).collect())
    }

    /// For a relation that must go too: whether that needs CASCADE.
    fn takes(&self, relation: &Relation) -> Option<bool> {
        let is_doomed = |oid: Oid| self.objects.contains(&oid);
        match relation {
            Relation::Index(..) => None,
            _ if is_doomed(relation.oid()) => None,
            Relation::Sequence(sequence) if sequence.owner.is_some() => {
                sequence.owner.filter(|(table, _)| is_doomed(*table)).map(|_| false)
            }
            Relation::View(view) if view.sources.iter().any(|source| is_doomed(source.relation)) => Some(true),
            Relation::View(view) if self.column.is_some_and(|(table, position)| uses_column(view, table, position)) => {
                Some(true)
            }
            _ => is_doomed(relation.schema()).then_some(true),
        }
    }
}
