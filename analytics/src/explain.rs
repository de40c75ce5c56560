//! What EXPLAIN says about the expressions of a node in DataFusion.

use minuet_planner::{Expr, Plan, Query};
use minuet_storage::MemoryPool;
use minuet_types::{Base, Env, Type};

use crate::expr::Compiler;
use crate::format::ColumnFormat;
use crate::site::{Site, WorkerScope};

/// How far from zero ordinary days and digits are.
const ORDINARY_BOUND: f64 = 1e5;

/// The operations that make a value for each row. It reads no data, and takes numerics and dates to be ordinary ones.
pub fn steps_by_row(plan: &Plan, query: &Query, env: &Env) -> Vec<Expr> {
    let read = plan.inputs.iter().flat_map(|input| input.output.clone()).chain(plan.node.defined());
    let columns: Vec<_> = read.map(|column| (column, ordinary_format(query.columns[column.0].ty))).collect();
    let scope = WorkerScope { env, slots: query.columns.len(), memory: &MemoryPool::new(usize::MAX) };
    let mut compiler = Compiler { steps_by_row: Some(Vec::new()), ..Compiler::new(Site::Worker(&scope), &columns) };
    for expr in plan.node.exprs() {
        // It fails only for what needs the session, and has noted the step by then.
        let _ = compiler.compile(expr);
    }
    compiler.steps_by_row.unwrap_or_default()
}

fn ordinary_format(ty: Type) -> ColumnFormat {
    let (general, scale) = (ColumnFormat::of(ty), ty.precision_scale().map_or(0, |(_, scale)| scale.max(0) as u32));
    match ty.scalar() {
        Some(Base::Numeric) => {
            ColumnFormat::decimal(scale, ORDINARY_BOUND).map_or(general, |format| ColumnFormat { ty, ..format })
        }
        Some(Base::Date | Base::Int4 | Base::Int8) => ColumnFormat { bound: ORDINARY_BOUND, ..general },
        _ => general,
    }
}
