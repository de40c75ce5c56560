//! The expressions that have no kernel: by a function's column form, or else as the row executor would.

use datafusion::arrow::array::ArrayRef;
use minuet_executor::Tally;
use minuet_planner::{ColumnId, Expr, Op, PureScope};
use minuet_storage::MemoryPool;
use minuet_types::{Env, Result};

use super::column_form::ColumnForm;
use super::kernel::evaluate;
use super::{Compiler, Vector};
use crate::builder::Builder;
use crate::form::Form;

struct RowProgram {
    expr: Expr,
    /// The slot and form of each input array.
    inputs: Vec<(usize, Form)>,
    slots: usize,
    env: Env,
    /// A batch of results counts against it while it grows.
    memory: MemoryPool,
}

impl RowProgram {
    fn run(&self, arrays: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let readers: Vec<_> =
            self.inputs.iter().zip(arrays).map(|((slot, form), array)| (*slot, form.reader(array))).collect();
        let (mut scope, mut builder) = (PureScope::new(&self.env, self.slots), Builder::general(self.expr.ty, rows));
        let mut tally = Tally::new(&self.memory);
        for row in 0..rows {
            for (slot, read) in &readers {
                scope.slots[*slot] = read(row)?;
            }
            let value = self.expr.eval(&mut scope)?;
            tally.add_bytes(value.footprint())?;
            builder.push(&value)?;
        }
        Ok(builder.finish().array)
    }

    fn into_vector(self, inputs: &[Vector], column_form: Option<ColumnForm>) -> Vector {
        let vector = Vector::lazy(inputs, Form::of(self.expr.ty), move |args, batch| {
            let arrays: Vec<ArrayRef> = args.iter().map(|arg| evaluate(arg, batch)).collect::<Result<_>>()?;
            if let Some(column_form) = &column_form
                && let Some(array) = column_form.run(&arrays, batch.num_rows(), &self.env, &self.memory)?
            {
                return Ok(array);
            }
            self.run(&arrays, batch.num_rows())
        });
        Vector { is_delicate: true, ..vector }
    }
}

impl Compiler<'_, '_> {
    /// The top operation alone, on arguments that are compiled.
    pub(super) fn by_row(&self, expr: &Expr, args: &[Vector]) -> Vector {
        let mut inputs: Vec<Vector> = Vec::new();
        let stand_in = |(arg, written): (&Vector, &Expr)| match &arg.constant {
            Some(value) => Expr::constant(value.clone(), written.ty),
            None => {
                inputs.push(arg.clone());
                Expr::column(ColumnId(inputs.len() - 1), written.ty)
            }
        };
        let top = Expr::new(expr.op.clone(), args.iter().zip(&expr.args).map(stand_in).collect(), expr.ty);
        let forms = inputs.iter().map(|input| input.form).enumerate().collect();
        self.program(top, forms, inputs.len()).into_vector(&inputs, ColumnForm::of(expr, args))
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
    pub(super) fn whole_by_row(&mut self, expr: &Expr) -> Result<Vector> {
        let expr = self.settled(expr)?;
        let indexes: Vec<usize> = expr.columns().into_iter().filter_map(|column| self.index_of(column)).collect();
        let vectors: Vec<Vector> = indexes.iter().map(|index| Vector::column(*index, self.columns[*index].1)).collect();
        let inputs = indexes.iter().map(|index| (self.columns[*index].0.0, self.columns[*index].1)).collect();
        Ok(self.program(expr, inputs, self.site.slots()).into_vector(&vectors, None))
    }

    fn program(&self, expr: Expr, inputs: Vec<(usize, Form)>, slots: usize) -> RowProgram {
        RowProgram { expr, inputs, slots, env: self.site.env().clone(), memory: self.site.memory().clone() }
    }
}
