//! System columns and TABLESAMPLE, which are both computed from a row's key.

use minuet_catalog::access::Privileges;
use minuet_catalog::{Object, Table, layout};
use minuet_types::{Result, Type, Value};

use super::Binder;
use super::scope::{Clause, Scope, Stored};
use super::whole_row::row;
use crate::syntax::ast;
use crate::{Comparison, Expr, Op};

const SYSTEM_COLUMNS: [&str; 4] = ["tableoid", "ctid", "xmin", "xmax"];

impl Binder<'_> {
    /// None if the name is not that of a table's system column.
    pub(super) fn system_column(&mut self, path: &ast::Path) -> Result<Option<Expr>> {
        let (name, qualifier) = (path.last(), &path.parts[..path.parts.len() - 1]);
        if !SYSTEM_COLUMNS.contains(&name) {
            return Ok(None);
        }
        let Some(stored) = self.scopes.stored_row(qualifier, name)?.cloned() else { return Ok(None) };
        if self.reads_rows && name != "tableoid" {
            let table = Object::Table(stored.table.clone());
            self.permissions.guard().for_role(stored.reader).require_granted(
                &stored.version,
                &table,
                Privileges::SELECT,
            )?;
        }
        let (key, xid) = (self.columns.expr(stored.row_key), Type::named("xid", &[])?);
        let unless_padded = |value: Expr| {
            let ty = value.ty;
            Expr::new(Op::Case, vec![key.clone().null_test(), Expr::null(ty), value], ty)
        };
        Ok(Some(match name {
            "tableoid" => table_oid(&stored, key),
            "ctid" => self.build().call("row_tid", vec![key])?,
            "xmin" => {
                let values = stored.table.live_columns().map(|(at, _)| self.columns.expr(stored.columns[at])).collect();
                unless_padded(self.build().call("row_version", vec![row(values)])?)
            }
            _ => {
                let was_updated = stored.was_updated.map_or(Expr::boolean(false), |column| self.columns.expr(column));
                let [updated, plain] = [1, 0].map(|id: i64| Expr::constant(id, xid));
                unless_padded(Expr::new(Op::Case, vec![was_updated, updated, plain], xid))
            }
        }))
    }

    /// Whether the sample has the row.
    pub(super) fn sampled(&mut self, sample: &ast::Sample, stored: &Stored) -> Result<Expr> {
        self.in_level(Scope::default(), Clause::plain("TABLESAMPLE"), |binder| {
            let percent = binder.argument_of("TABLESAMPLE", &sample.percent, Type::FLOAT8)?;
            let seed = match &sample.seed {
                Some(seed) => binder.argument_of("REPEATABLE", seed, Type::FLOAT8)?,
                None => binder.build().call("random", Vec::new())?,
            };
            let key = binder.columns.expr(stored.row_key);
            binder.build().call("row_is_sampled", vec![key, percent, seed])
        })
    }
}

/// A row's key starts with the id of its table's storage.
fn table_oid(stored: &Stored, key: Expr) -> Expr {
    let branch = |table: &Table| {
        let range = layout::range(table.storage);
        let edge =
            |how, edge: &[u8]| Expr::compare(key.clone(), how, Expr::constant(Value::Bytes(edge.into()), Type::BYTEA));
        let end = layout::range(minuet_catalog::StorageId(table.storage.0 + 1)).start;
        [
            Expr::all(vec![edge(Comparison::GreaterOrEqual, &range.start), edge(Comparison::Less, &end)]),
            Expr::constant(i64::from(table.oid.0), Type::OID),
        ]
    };
    let tables = [&stored.table].into_iter().chain(stored.catalog.descendants_of(stored.table.oid));
    Expr::new(Op::Case, tables.flat_map(|table| branch(table)).chain([Expr::null(Type::OID)]).collect(), Type::OID)
}
