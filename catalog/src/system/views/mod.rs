//! The system views, with PostgreSQL 15's columns.
//!
//! A view is declared as its oid, its name, what it has a row for, and each column's type and value. A column without a
//! value is null, and a view without `for` has no rows. Where Minuet lacks a column's type, it has the nearest: `text`
//! for `pg_node_tree`, `oid` for `xid`, and the base type for a domain.

use minuet_storage::Reservation;
use minuet_types::{Result, Value, interrupt};

use super::{Context, SystemView};
use crate::OrSqlError;

/// A listing of up to this size needs no work memory, so that a server that has run short can still be inspected.
const FREE_LISTING_BYTES: usize = 16 << 20;

macro_rules! views {
    ($($oid:literal $schema:ident.$name:ident $(($context:pat) for $row:pat in $source:expr)? => $columns:tt)*) => {
        pub(super) static VIEWS: &[super::SystemView] = &[$(super::SystemView {
            oid: $oid,
            schema: stringify!($schema),
            name: stringify!($name),
            columns: views!(@columns $columns),
            rows: views!(@rows $columns $($context, $row, $source)?),
            stream: None,
        }),*];
    };
    (@columns { $($column:ident: $ty:tt $(= $value:expr)?,)* }) => { &[$((stringify!($column), views!(@type $ty))),*] };
    (@type [$element:ident]) => { minuet_types::Type::$element.array() };
    (@type $ty:ident) => { minuet_types::Type::$ty };
    (@rows $columns:tt) => { |_| Ok(Vec::new()) };
    (@rows { $($column:ident: $ty:tt $(= $value:expr)?,)* } $context:pat, $row:pat, $source:expr) => {
        |context| {
            let $context = context;
            super::collect(context, $source.into_iter().map(|$row| Ok(vec![$(views!(@value $($value)?)),*])))
        }
    };
    (@value) => { minuet_types::Value::Null };
    (@value $value:expr) => { minuet_types::Value::from($value) };
}

mod access;
mod auxiliaries;
mod column_statistics;
mod constraints;
mod information_schema;
mod locks;
mod log;
mod minuet;
mod partitions;
mod policies;
mod relations;
mod routines;
mod server;
mod session;
mod triggers;
mod types;
mod usage;
mod vacant;

pub(super) use locks::blocking_sessions;
pub(super) use server::shared_descriptions;

pub(super) fn all() -> impl Iterator<Item = &'static SystemView> {
    let postgres = [relations::VIEWS, constraints::VIEWS, types::VIEWS, access::VIEWS, server::VIEWS, vacant::VIEWS];
    let monitoring = [locks::VIEWS, usage::VIEWS, usage::SYNONYMS, column_statistics::VIEWS];
    postgres
        .into_iter()
        .chain([routines::VIEWS, triggers::VIEWS, partitions::VIEWS, policies::VIEWS, session::VIEWS])
        .chain([auxiliaries::VIEWS])
        .chain(monitoring)
        .chain([information_schema::VIEWS, minuet::VIEWS, log::VIEWS])
        .flatten()
}

/// Fails with 53200 once the rows outgrow the work memory.
fn collect(context: &Context, rows: impl Iterator<Item = Result<Vec<Value>>>) -> Result<Vec<Vec<Value>>> {
    let (mut all, mut bytes, mut reservation) = (Vec::new(), 0, Reservation::default());
    for row in rows {
        let row = interrupt::poll().and(row)?;
        bytes += row.iter().map(Value::footprint).sum::<usize>();
        if bytes > FREE_LISTING_BYTES {
            reservation.resize(context.names.store().work_memory(), bytes).sql()?;
        }
        all.push(row);
    }
    Ok(all)
}

/// An `int2vector` or an `oidvector`.
fn vector(values: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    minuet_types::Array::vector(values.into_iter().map(Into::into).collect())
}
