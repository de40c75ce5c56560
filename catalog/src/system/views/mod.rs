//! The system views, with PostgreSQL 15's columns.
//!
//! A view is declared as its oid, its name, what it has a row for, and each column's type and value. A column without a
//! value is null, and a view without `for` has no rows. Where Minuet lacks a column's type, it has the nearest: `text`
//! for `pg_node_tree`, `oid` for `xid`, and the base type for a domain.

use minuet_types::Value;

use super::SystemView;

macro_rules! views {
    ($($oid:literal $schema:ident.$name:ident $(($context:pat) for $row:pat in $source:expr)? => $columns:tt)*) => {
        pub(super) static VIEWS: &[super::SystemView] = &[$(super::SystemView {
            oid: $oid,
            schema: stringify!($schema),
            name: stringify!($name),
            columns: views!(@columns $columns),
            rows: views!(@rows $columns $($context, $row, $source)?),
        }),*];
    };
    (@columns { $($column:ident: $ty:tt $(= $value:expr)?,)* }) => { &[$((stringify!($column), views!(@type $ty))),*] };
    (@type [$element:ident]) => { minuet_types::Type::$element.array() };
    (@type $ty:ident) => { minuet_types::Type::$ty };
    (@rows $columns:tt) => { |_| Ok(Vec::new()) };
    (@rows { $($column:ident: $ty:tt $(= $value:expr)?,)* } $context:pat, $row:pat, $source:expr) => {
        |$context| $source.into_iter().map(|$row| Ok(vec![$(views!(@value $($value)?)),*])).collect()
    };
    (@value) => { minuet_types::Value::Null };
    (@value $value:expr) => { minuet_types::Value::from($value) };
}

mod access;
mod constraints;
mod information_schema;
mod minuet;
mod relations;
mod server;
mod types;
mod vacant;

pub(super) use server::shared_descriptions;

pub(super) fn all() -> impl Iterator<Item = &'static SystemView> {
    let postgres = [relations::VIEWS, constraints::VIEWS, types::VIEWS, access::VIEWS, server::VIEWS, vacant::VIEWS];
    postgres.into_iter().chain([information_schema::VIEWS, minuet::VIEWS]).flatten()
}

/// An `int2vector` or an `oidvector`.
fn vector(values: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    minuet_types::Array::vector(values.into_iter().map(Into::into).collect())
}
