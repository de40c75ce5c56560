//! What stops a merge, as a row and as an error.

use minuet_catalog::{Oid, Table};
use minuet_executor::Row;
use minuet_types::{Error, SqlState, Value, to_text};

use super::Merge;

/// So many conflicts are spelled out in an error.
const MAX_LISTED: usize = 10;

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// Both changed one cell.
    Update,
    /// Both inserted one key, with different values.
    Insert,
    /// One deleted a row that the other changed.
    Delete,
    /// One dropped a column that the other wrote to.
    DroppedColumn,
    Schema,
    /// A value does not fit its column's new type.
    Type,
    Unique,
    ForeignKey,
    Check,
    NotNull,
}

impl Kind {
    fn name_and_state(self) -> (&'static str, SqlState) {
        match self {
            Kind::Update => ("update", SqlState::INTEGRITY_CONSTRAINT_VIOLATION),
            Kind::Insert => ("insert", SqlState::INTEGRITY_CONSTRAINT_VIOLATION),
            Kind::Delete => ("delete", SqlState::INTEGRITY_CONSTRAINT_VIOLATION),
            Kind::DroppedColumn => ("dropped column", SqlState::INTEGRITY_CONSTRAINT_VIOLATION),
            Kind::Schema => ("schema", SqlState::INTEGRITY_CONSTRAINT_VIOLATION),
            Kind::Type => ("type", SqlState::INTEGRITY_CONSTRAINT_VIOLATION),
            Kind::Unique => ("unique", SqlState::UNIQUE_VIOLATION),
            Kind::ForeignKey => ("foreign key", SqlState::FOREIGN_KEY_VIOLATION),
            Kind::Check => ("check", SqlState::CHECK_VIOLATION),
            Kind::NotNull => ("not null", SqlState::NOT_NULL_VIOLATION),
        }
    }
}

pub(in crate::version) struct Conflict {
    /// Or any other object.
    pub(super) table: String,
    kind: Kind,
    key: Option<String>,
    column: Option<String>,
    /// The cell in the base, in ours and in theirs.
    values: [Option<String>; 3],
    detail: String,
}

impl Conflict {
    pub(super) fn in_column(self, column: &str) -> Conflict {
        Conflict { column: Some(column.to_owned()), ..self }
    }

    pub(super) fn between(self, values: [Option<String>; 3]) -> Conflict {
        Conflict { values, ..self }
    }

    pub fn into_row(self) -> Row {
        let [base, ours, theirs] = self.values;
        let (table, kind) = (Some(self.table), Some(self.kind.name_and_state().0.to_owned()));
        [table, kind, self.key, self.column, base, ours, theirs, Some(self.detail)].map(Value::from).into()
    }

    pub(super) fn place(&self) -> String {
        let key = self.key.iter().map(|key| format!(", key {key}"));
        let column = self.column.iter().map(|column| format!(", column \"{column}\""));
        format!("\"{}\"{}", self.table, key.chain(column).collect::<String>())
    }
}

impl Merge<'_> {
    pub(super) fn schema_conflict(&self, schema: Oid, name: &str, detail: impl Into<String>) -> Conflict {
        let known = [self.sides.ours, self.sides.theirs].into_iter().find(|side| side.catalog.schema(schema).is_some());
        let table = known.unwrap_or(self.sides.base).catalog.qualified_name(Some(schema), name);
        Conflict {
            table,
            kind: Kind::Schema,
            key: None,
            column: None,
            values: Default::default(),
            detail: detail.into(),
        }
    }

    /// Without a primary key, the whole row stands for its key.
    pub(super) fn row_conflict(&self, kind: Kind, table: &Table, row: &[Value], detail: impl Into<String>) -> Conflict {
        let columns: Vec<usize> = match table.primary_key() {
            Some(primary) => primary.columns().collect(),
            None => table.live_columns().map(|(position, _)| position).collect(),
        };
        let key = Some(self.spell(table, &columns, row));
        Conflict { kind, key, ..self.schema_conflict(table.schema, &table.name, detail) }
    }

    /// As in `(a, b)=(1, 2)`.
    pub(super) fn spell(&self, table: &Table, columns: &[usize], row: &[Value]) -> String {
        let value = |position: &usize| match &row[*position] {
            Value::Null => "null".to_owned(),
            value => to_text(value, table.columns[*position].ty, &self.context.env),
        };
        let values: Vec<String> = columns.iter().map(value).collect();
        format!("({})=({})", table.column_names(columns.iter().copied()).join(", "), values.join(", "))
    }
}

/// The error for these conflicts, if there are any. It has the first one's SQLSTATE.
pub(in crate::version) fn refusal(conflicts: &[Conflict], action: &str) -> Option<Error> {
    let first = conflicts.first()?;
    let others = if conflicts.len() > 1 { format!(", and {} more", conflicts.len() - 1) } else { String::new() };
    let lines = conflicts.iter().take(MAX_LISTED).map(|each| format!("{}: {}.", each.place(), each.detail));
    let message = format!("cannot {action}: conflict in {}{others}", first.place());
    let error = Error::new(first.kind.name_and_state().1, message);
    Some(error.with_table(&first.table).with_detail(lines.collect::<Vec<_>>().join("\n")))
}
