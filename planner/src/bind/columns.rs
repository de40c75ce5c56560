//! The columns of a statement's plan.

use std::ops::Index;

use minuet_catalog::{Oid, Table};
use minuet_types::{Result, Type, bail};

use crate::limits::MAX_PLAN_COLUMNS;
use crate::{ColumnId, ColumnInfo, Expr, Op, Plan};

pub(super) type NamedColumns = Vec<(String, ColumnId)>;
/// A select list.
pub(super) type Outputs = Vec<(String, Expr)>;

/// Hands out their ids, and knows the name and the type of each.
#[derive(Default)]
pub(super) struct Columns(Vec<ColumnInfo>);

impl Columns {
    /// For adding to a plan that is bound already.
    pub fn continuing(columns: Vec<ColumnInfo>) -> Columns {
        Columns(columns)
    }

    pub fn all(&self) -> &[ColumnInfo] {
        &self.0
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn add(&mut self, name: &str, ty: Type) -> Result<ColumnId> {
        if self.0.len() >= MAX_PLAN_COLUMNS {
            bail!(STATEMENT_TOO_COMPLEX, "statement uses more than {MAX_PLAN_COLUMNS} columns");
        }
        self.0.push(ColumnInfo { name: name.to_owned(), ty, origin: None, domain: None });
        Ok(ColumnId(self.0.len() - 1))
    }

    /// One for each of the table's columns, by position, dropped ones too.
    pub fn add_table(&mut self, table: &Table) -> Result<Vec<ColumnId>> {
        let mut ids = Vec::new();
        for (position, column) in table.columns.iter().enumerate() {
            let id = self.add(&column.name, column.ty)?;
            (self.0[id.0].origin, self.0[id.0].domain) = (Some((table.oid, position)), column.domain);
            ids.push(id);
        }
        Ok(ids)
    }

    /// For a value of a domain, or an array of them.
    pub fn add_of_domain(&mut self, ty: Type, domain: Oid) -> Result<ColumnId> {
        let id = self.add("value", ty)?;
        self.0[id.0].domain = Some(domain);
        Ok(id)
    }

    pub fn add_copies(&mut self, columns: &NamedColumns) -> Result<NamedColumns> {
        columns.iter().map(|(name, column)| Ok((name.clone(), self.add(name, self[*column].ty)?))).collect()
    }

    /// The column of `input` that the expression is, or else a new one, added to `computed`.
    pub fn holding(
        &mut self,
        name: &str,
        expr: Expr,
        input: &Plan,
        computed: &mut Vec<(ColumnId, Expr)>,
    ) -> Result<ColumnId> {
        if let Op::Column(column) = expr.op
            && input.output.binary_search(&column).is_ok()
        {
            return Ok(column);
        }
        let column = self.add(name, expr.ty)?;
        if let Op::Column(source) | Op::Let(source) = expr.op {
            self.0[column.0].domain = self[source].domain;
        }
        computed.push((column, expr));
        Ok(column)
    }

    pub fn expr(&self, column: ColumnId) -> Expr {
        Expr::column(column, self[column].ty)
    }

    /// Each with its own name.
    pub fn named(&self, columns: &[ColumnId]) -> NamedColumns {
        columns.iter().map(|column| (self[*column].name.clone(), *column)).collect()
    }

    pub fn outputs(&self, columns: &[(String, ColumnId)]) -> Outputs {
        columns.iter().map(|(name, column)| (name.clone(), self.expr(*column))).collect()
    }
}

impl Index<ColumnId> for Columns {
    type Output = ColumnInfo;

    fn index(&self, column: ColumnId) -> &ColumnInfo {
        &self.0[column.0]
    }
}
