//! The expressions that have no kernel: by a function's column form, or else as the row executor would.

use datafusion::arrow::array::{ArrayRef, AsArray, BinaryArray};
use datafusion::arrow::compute::take;
use minuet_executor::RowReservation;
use minuet_planner::{ColumnId, Expr, Op, PureScope};
use minuet_storage::MemoryPool;
use minuet_types::{Env, Result, Type};

use super::column_form::ColumnForm;
use super::kernel::{Physical, alone, evaluate};
use super::repeats::{Distinct, Repeats};
use super::{Compiler, VectorExpr, calendar, decimal};
use crate::builder::ColumnBuilder;
use crate::error::OrSqlError;
use crate::format::{ColumnFormat, Layout};

const MAX_REPEATED_BYTES: usize = 256;

struct RowProgram {
    expr: Expr,
    /// The slot and format of each input array.
    inputs: Vec<(usize, ColumnFormat)>,
    slots: usize,
    env: Env,
    /// A batch of results counts against it while it grows.
    memory: MemoryPool,
}

/// What may spare an operation the work of making values for each row.
#[derive(Default)]
struct Shortcuts {
    column_form: Option<ColumnForm>,
    /// For an operation on one array: a function of that array, which decides the result.
    key: Option<Physical>,
    /// For a numeric result that fits an integer's layout.
    decimal: Option<ColumnFormat>,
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

    fn into_vector(self, inputs: &[VectorExpr], shortcuts: Shortcuts) -> VectorExpr {
        let Shortcuts { column_form, key, decimal } = shortcuts;
        let (format, width, repeats) =
            (decimal.unwrap_or(ColumnFormat::of(self.expr.ty)), inputs.len(), Repeats::default());
        let compute = move |arrays: &[ArrayRef], rows: usize| {
            let by_column = column_form.as_ref().map(|form| form.run(arrays, rows, &self.env, &self.memory));
            let results = by_column.transpose()?.flatten().map_or_else(|| self.run(arrays, rows), Ok)?;
            decimal.map_or(Ok(results.clone()), |format| decimal::in_format(&results, format))
        };
        let vector = VectorExpr::lazy(inputs, format, move |args, batch| {
            let arrays: Vec<ArrayRef> = args.iter().map(|arg| evaluate(arg, batch)).collect::<Result<_>>()?;
            let keys = key.as_ref().filter(|_| width == 1).map(|key| evaluate(key, &alone(arrays[0].clone())?));
            let Some(Distinct { firsts, numbers }) = keys.transpose()?.and_then(|keys| repeats.find(&keys)) else {
                return compute(&arrays, batch.num_rows());
            };
            let results = compute(&[take(&arrays[0], &firsts, None).sql()?], firsts.len())?;
            // Text is shared among the rows. Other long values would be copied, with nothing to count or interrupt that.
            let is_long = |bytes: &BinaryArray| bytes.offsets().lengths().any(|length| length > MAX_REPEATED_BYTES);
            match results.as_binary_opt().is_some_and(is_long) {
                true => compute(&arrays, batch.num_rows()),
                false => take(&results, &numbers, None).sql(),
            }
        });
        VectorExpr { is_guarded: true, ..vector }
    }
}

impl Compiler<'_, '_> {
    /// The top operation alone, on arguments that are compiled.
    pub(super) fn by_row(&mut self, expr: &Expr, args: &[VectorExpr]) -> VectorExpr {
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
        let (column_form, decimal) = (ColumnForm::of(expr, args), decimal::format_of(expr, args));
        if column_form.is_none() {
            self.note_step_by_row(expr);
        }
        let key = if let [input] = &inputs[..] { self.deciding_key(expr, args, input.format) } else { None };
        self.program(top, formats, inputs.len()).into_vector(&inputs, Shortcuts { column_form, key, decimal })
    }

    /// Over a batch of the one array that the operation reads. None where a search for repeats would cost more.
    fn deciding_key(&self, expr: &Expr, args: &[VectorExpr], format: ColumnFormat) -> Option<Physical> {
        let input = VectorExpr::column(0, format);
        if let Op::Call(call) = &expr.op {
            let own = args.iter().map(|arg| if arg.constant.is_some() { arg } else { &input }.clone());
            if let Some(key) =
                calendar::deciding_key(call.function.name, &own.collect::<Vec<_>>(), &self.site.env().time_zone)
            {
                return Some(key.expr);
            }
        }
        let is_simple = |layout| matches!(layout, Layout::Bool | Layout::Int | Layout::Float);
        let is_cheap =
            is_simple(format.layout) && is_simple(ColumnFormat::of(expr.ty).layout) && format.ty != Type::DATE;
        (!is_cheap).then_some(input.expr)
    }

    /// With values in place of all that needs the session: parameters, subqueries and outer queries' columns.
    pub fn settled(&mut self, expr: &Expr) -> Result<Expr> {
        let (mut expr, free) = (expr.clone(), expr.columns());
        self.list_subqueries(&mut expr)?;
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

    fn list_subqueries(&mut self, expr: &mut Expr) -> Result<()> {
        if let Some(listed) = self.listed(expr) {
            *expr = listed?;
        }
        expr.args.iter_mut().try_for_each(|arg| self.list_subqueries(arg))
    }

    /// For the operations that bind columns of their own.
    pub(super) fn whole_by_row(&mut self, expr: &Expr) -> Result<VectorExpr> {
        self.note_step_by_row(expr);
        let expr = self.settled(expr)?;
        let indexes: Vec<usize> = expr.columns().into_iter().filter_map(|column| self.index_of(column)).collect();
        let vectors: Vec<VectorExpr> =
            indexes.iter().map(|index| VectorExpr::column(*index, self.columns[*index].1)).collect();
        let inputs = indexes.iter().map(|index| (self.columns[*index].0.0, self.columns[*index].1)).collect();
        Ok(self.program(expr, inputs, self.site.slots()).into_vector(&vectors, Shortcuts::default()))
    }

    fn note_step_by_row(&mut self, expr: &Expr) {
        if let Some(steps) = self.steps_by_row.as_mut().filter(|steps| !steps.contains(expr)) {
            steps.push(expr.clone());
        }
    }

    fn program(&self, expr: Expr, inputs: Vec<(usize, ColumnFormat)>, slots: usize) -> RowProgram {
        RowProgram { expr, inputs, slots, env: self.site.env().clone(), memory: self.site.memory().clone() }
    }
}
