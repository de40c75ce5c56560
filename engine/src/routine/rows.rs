//! The result of a statement in a body. It is whole before the body goes on, so the statement can run again unseen.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use minuet_executor::{Executor, Row, Spool};
use minuet_planner::Field;
use minuet_types::{Env, Error, Result, Type, Value};

use crate::client::{Client, Severity, Tag};
use crate::context::Context;

/// How many of a statement's rows its reader wants.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    None,
    /// Only the first is kept, and a query stops after so many.
    First(u64),
    All,
    /// In the form in which a client is sent them.
    ForCursor,
}

pub(super) struct Columns {
    pub fields: Arc<[Field]>,
    row_type: OnceLock<Type>,
}

impl Columns {
    pub fn new(fields: Arc<[Field]>) -> Arc<Columns> {
        Arc::new(Columns { fields, row_type: OnceLock::new() })
    }

    pub fn row_type(&self) -> Result<Type> {
        if let Some(ty) = self.row_type.get() {
            return Ok(*ty);
        }
        let ty = Type::row(self.fields.iter().map(|field| (field.name.clone(), field.ty)).collect())?;
        Ok(*self.row_type.get_or_init(|| ty))
    }
}

#[derive(Default)]
pub(crate) struct Rows {
    /// None if the statement returns no rows.
    pub(super) columns: Option<Arc<Columns>>,
    pub(super) first: Option<Row>,
    rest: Option<Box<Spool>>,
    /// The rows that it has returned, or for a write those that it has changed.
    pub(super) count: u64,
    /// Whether it is a query or a write, which set FOUND.
    pub(super) sets_found: bool,
}

impl Rows {
    pub fn fields(&self) -> Option<&Arc<[Field]>> {
        self.columns.as_ref().map(|columns| &columns.fields)
    }

    pub fn iter(&self) -> impl Iterator<Item = Result<Cow<'_, Row>>> {
        self.first.iter().map(|row| Ok(Cow::Borrowed(row))).chain(self.rest.iter().flat_map(|rest| rest.rows()))
    }

    pub(super) fn push(&mut self, wanted: Wanted, executor: &Executor, row: impl FnOnce() -> Row) -> Result<()> {
        self.count += 1;
        match (wanted, &self.first) {
            (Wanted::None, _) | (Wanted::First(_), Some(_)) => {}
            (_, None) => self.first = Some(row()),
            (_, Some(_)) => self.rest.get_or_insert_default().push(executor, row())?,
        }
        Ok(())
    }
}

/// Takes the rows of a command that writes to a client.
pub(super) struct Collector<'c> {
    pub context: &'c Context<'c>,
    pub wanted: Wanted,
    pub rows: Rows,
}

impl Client for Collector<'_> {
    fn start_rows(&mut self, fields: &[Field]) -> Result<()> {
        self.rows.columns = Some(Columns::new(fields.into()));
        Ok(())
    }

    fn row(&mut self, values: &mut dyn Iterator<Item = &Value>, _: &Env) -> Result<()> {
        self.rows.push(self.wanted, &self.context.executor(), || values.cloned().collect())
    }

    fn complete(&mut self, _: Tag) -> Result<()> {
        Ok(())
    }

    fn notice(&mut self, severity: Severity, notice: &Error) -> Result<()> {
        self.context.report(severity, notice.clone());
        Ok(())
    }
}

/// A value from a cursor, in which a `regclass` or one of its kin comes with its name.
pub(super) fn without_name(value: &Value, ty: Type) -> Value {
    match value {
        Value::Record(both) if ty.element().unwrap_or(ty).is_reg() => both.first().map(|(_, oid)| oid.clone()).into(),
        value => value.clone(),
    }
}
