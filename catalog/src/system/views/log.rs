//! `minuet.log`: the commits that led to the connection's version.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use foldhash::HashMap;
use minuet_storage::{BranchId, LogEntry};
use minuet_types::{Error, Result, Type, Value, timestamp_of};

use crate::change_log::{Commit, CommitKind, History, Term};
use crate::system::focus::Objects;
use crate::system::{Context, RowSink, SystemView};
use crate::{Catalog, Object, Oid, PUBLIC_SCHEMA, Version};

pub(super) static VIEWS: &[SystemView] = &[SystemView {
    oid: 15006,
    schema: "minuet",
    name: "log",
    columns: &[
        ("id", Type::TEXT),
        ("committed_at", Type::TIMESTAMPTZ),
        ("role", Type::NAME),
        ("message", Type::TEXT),
        ("kind", Type::TEXT),
        ("tables", Type::TEXT.array()),
        ("branch", Type::TEXT),
        ("parents", Type::TEXT.array()),
        ("statements", Type::TEXT.array()),
    ],
    rows: |context| super::collect(context, rows(context)?),
    stream: Some(stream),
}];

fn stream(context: &Context, each: RowSink) -> Result<ControlFlow<()>> {
    for row in rows(context)? {
        if each(&row?)?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
    }
    Ok(ControlFlow::Continue(()))
}

fn rows<'a>(context: &'a Context<'a>) -> Result<impl Iterator<Item = Result<Vec<Value>>>> {
    let (names, store) = (context.names, context.names.store());
    if store.is_clustered() {
        return Err(Error::unsupported("minuet.log in a cluster"));
    }
    names.guard.require_open(&names.home)?;
    let catalog = names.committed_catalog(&names.home)?;
    let wanted = if let Objects::Named(table) = &context.focus.objects { Some(table.as_str()) } else { None };
    let mut listing =
        Listing { context, catalog, earlier: HashMap::default(), wanted, terms: vec![Term::AnyDefinition] };
    listing.catalog.clone().objects().filter(|_| wanted.is_some()).for_each(|object| listing.note_if_wanted(object));
    // An ancestor may be closed to the role.
    let mut checked = None;
    let mut is_open = move |branch: BranchId| {
        checked == Some(branch)
            || names.guard.require_open(&Version::Branch(branch)).map(|()| checked = Some(branch)).is_ok()
    };
    let mut history = History::of(store, &names.home)?;
    let mut next = move || {
        let found =
            if wanted.is_some() { history.take_about(context.log_index, &listing.terms) } else { history.take() };
        let Some((branch, entry)) = found?.filter(|(branch, _)| is_open(*branch)) else { return Ok(None) };
        let previous = history.peek()?.filter(|(branch, _)| is_open(*branch));
        listing.row(branch, &entry, previous.map(|(_, previous)| previous)).map(Some)
    };
    Ok(std::iter::from_fn(move || next().transpose()))
}

struct Listing<'a> {
    context: &'a Context<'a>,
    catalog: Arc<Catalog>,
    /// The objects that later commits have changed, as they were before those.
    earlier: HashMap<Oid, Object>,
    /// The table whose commits are asked for, if only one's are.
    wanted: Option<&'a str>,
    /// For the tables that may have had that name, and for what renames them.
    terms: Vec<Term<'static>>,
}

impl Listing<'_> {
    fn note_if_wanted(&mut self, object: &Object) {
        let term = Term::Table(object.oid());
        let has_name = |wanted: &str| {
            wanted.strip_suffix(object.name()).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        };
        if matches!(object, Object::Table(_)) && self.wanted.is_some_and(has_name) && !self.terms.contains(&term) {
            self.terms.push(term);
        }
    }

    fn row(&mut self, branch: BranchId, entry: &LogEntry, previous: Option<&LogEntry>) -> Result<Vec<Value>> {
        let (commit, rows) = Commit::read(entry)?;
        let mut oids = rows.map(|row| Ok(row?.table)).collect::<Result<BTreeSet<Oid>>>()?;
        oids.extend(&commit.bulk_tables);
        for change in &commit.definitions {
            oids.insert(change.oid);
            self.earlier.extend(change.after()?.or(change.before()?).map(|object| (change.oid, object)));
        }
        let tables: BTreeSet<String> = oids.into_iter().filter_map(|oid| self.table_name(oid)).collect();
        for change in &commit.definitions {
            let before = change.before()?.inspect(|object| self.note_if_wanted(object));
            self.earlier.extend(before.map(|object| (change.oid, object)));
        }
        let previous = previous.filter(|_| commit.kind != CommitKind::Reset).map(Commit::read).transpose()?;
        let parents = previous.map(|(previous, _)| previous.id).into_iter().chain(commit.source);
        // As in `pg_stat_activity`, the text of a statement can hold data.
        let guard = &self.context.names.guard;
        let shows_statements =
            commit.statements.iter().try_fold(true, |all, (role, _)| guard.acts_as(*role).map(|may| all && may))?;
        let statements = commit.statements.into_iter().map(|(_, text)| Value::from(text));
        Ok(vec![
            commit.id.to_string().into(),
            Value::Timestamp(timestamp_of(entry.time)),
            commit.role.into(),
            commit.message.into(),
            commit.kind.name().into(),
            Value::array(tables.into_iter().map(Value::from).collect()),
            self.context.names.store().branch_by_id(branch).map(|branch| branch.name).into(),
            Value::array(parents.map(|parent| parent.to_string().into()).collect()),
            shows_statements.then(|| Value::array(statements.collect())).into(),
        ])
    }

    /// As it was after the commit being listed. None for any other kind of object.
    fn table_name(&self, oid: Oid) -> Option<String> {
        let object = |oid: Oid| self.earlier.get(&oid).or_else(|| self.catalog.object(oid));
        let Object::Table(table) = object(oid)? else { return None };
        Some(match object(table.schema) {
            Some(Object::Schema(schema)) if schema.oid != PUBLIC_SCHEMA => format!("{}.{}", schema.name, table.name),
            _ => table.name.clone(),
        })
    }
}
