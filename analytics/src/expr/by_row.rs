//! The expressions that have no kernel: by a function's column form, or else as the row executor would.

use datafusion::arrow::array::ArrayRef;
use minuet_executor::RowReservation;
use minuet_planner::{ColumnId, Expr, Op, PureScope};
use minuet_storage::MemoryPool;
use minuet_types::{Env, Result};

use super::column_form::ColumnForm;
use super::kernel::evaluate;
use super::{Compiler, VectorExpr};
use crate::builder::ColumnBuilder;
use crate::format::ColumnFormat;

struct RowProgram {
    expr: Expr,
    /// The slot and format of each input array.
    inputs: Vec<(usize, ColumnFormat)>,
    slots: usize,
    env: Env,
    /// A batch of results counts against it while it grows.
    memory: MemoryPool,
}

impl RowProgram {
    fn run(&self, arrays: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let readers: Vec<_> =
            self.inputs.iter().zip(arrays).map(|((slot, format), array)| (*slot, format.reader(array))).collect();
        let (mut scope, mut builder) =
            (PureScope::new(&self.env, self.slots), ColumnBuilder::general(self.expr.ty, rows));
        let mut reservation = RowReservation::new(&self.memory);
        for row in 0..rows {
            for (slot, read) in &readers {
                scope.slots[*slot] = read(row)?;
            }
            let value = self.expr.eval(&mut scope)?;
            reservation.add_bytes(value.footprint())?;
            builder.push(&value)?;
        }
        Ok(builder.finish().array)
    }

    fn into_vector(self, inputs: &[VectorExpr], column_form: Option<ColumnForm>) -> VectorExpr {
        let vector = VectorExpr::lazy(inputs, ColumnFormat::of(self.expr.ty), move |args, batch| {
            let arrays: Vec<ArrayRef> = args.iter().map(|arg| evaluate(arg, batch)).collect::<Result<_>>()?;
            if let Some(column_form) = &column_form
                && let Some(array) = column_form.run(&arrays, batch.num_rows(), &self.env, &self.memory)?
            {
                return Ok(array);
            }
            self.run(&arrays, batch.num_rows())
        });
        VectorExpr { is_guarded: true, ..vector }
    }
}

impl Compiler<'_, '_> {
    /// The top operation alone, on arguments that are compiled.
    pub(super) fn by_row(&self, expr: &Expr, args: &[VectorExpr]) -> VectorExpr {
        let mut inputs: Vec<VectorExpr> = Vec::new();
        let stand_in = |(arg, written): (&VectorExpr, &Expr)| match &arg.constant {
            Some(value) => Expr::constant(value.clone(), written.ty),
            None => {
                inputs.push(arg.clone());
                Expr::column(ColumnId(inputs.len() - 1), written.ty)
            }
        };
        let top = Expr::new(expr.op.clone(), args.iter().zip(&expr.args).map(stand_in).collect(), expr.ty);
        let formats = inputs.iter().map(|input| input.format).enumerate().collect();
        self.program(top, formats, inputs.len()).into_vector(&inputs, ColumnForm::of(expr, args))
    }

    /// With values in place of all that needs the session: parameters, subqueries and outer queries' columns.
    pub fn settled(&mut self, expr: &Expr) -> Result<Expr> {
        let (mut expr, free) = (expr.clone(), expr.columns());
        expr.rewrite(&mut |part| {
            let is_outer =
                matches!(part.op, Op::Column(column) if free.contains(&column) && self.index_of(column).is_none());
            if part.is_external() || is_outer {
                *part = Expr::constant(self.site.eval(part)?, part.ty);
            }
            Ok(())
        })?;
        Ok(expr)
    }

    /// For the operations that bind columns of their own.
    pub(super) fn whole_by_row(&mut self, expr: &Expr) -> Result<VectorExpr> {
        let expr = self.settled(expr)?;
        let indexes: Vec<usize> = expr.columns().into_iter().filter_map(|column| self.index_of(column)).collect();
        let vectors: Vec<VectorExpr> =
            indexes.iter().map(|index| VectorExpr::column(*index, self.columns[*index].1)).collect();
        let inputs = indexes.iter().map(|index| (self.columns[*index].0.0, self.columns[*index].1)).collect();
        Ok(self.program(expr, inputs, self.site.slots()).into_vector(&vectors, None))
    }

    fn program(&self, expr: Expr, inputs: Vec<(usize, ColumnFormat)>, slots: usize) -> RowProgram {
        RowProgram { expr, inputs, slots, env: self.site.env().clone(), memory: self.site.memory().clone() }
    }
}
