//! A closure as a DataFusion expression.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use minuet_types::Result;

use super::VectorExpr;
use crate::error::{OrSqlError, external};
use crate::format::ColumnFormat;

pub type Physical = Arc<dyn PhysicalExpr>;
type Body = dyn Fn(&[Physical], &RecordBatch) -> Result<ArrayRef> + Send + Sync;

struct Kernel {
    args: Vec<Physical>,
    data_type: DataType,
    body: Arc<Body>,
}

pub fn evaluate(expr: &Physical, batch: &RecordBatch) -> Result<ArrayRef> {
    expr.evaluate(batch).sql()?.into_array(batch.num_rows()).sql()
}

/// A batch of one column.
pub fn alone(array: ArrayRef) -> Result<RecordBatch> {
    RecordBatch::try_from_iter_with_nullable([("c0", array, true)]).sql()
}

impl VectorExpr {
    /// A function that evaluates its arguments itself.
    pub fn lazy(
        args: &[VectorExpr],
        format: ColumnFormat,
        body: impl Fn(&[Physical], &RecordBatch) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> VectorExpr {
        let kernel = Kernel {
            args: args.iter().map(|arg| arg.expr.clone()).collect(),
            data_type: format.layout.data_type(),
            body: Arc::new(body),
        };
        VectorExpr { expr: Arc::new(kernel), format, is_guarded: args.iter().any(|arg| arg.is_guarded), constant: None }
    }

    /// A function of one array.
    pub fn map(
        &self,
        format: ColumnFormat,
        body: impl Fn(ArrayRef) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> VectorExpr {
        VectorExpr::lazy(std::slice::from_ref(self), format, move |args, batch| body(evaluate(&args[0], batch)?))
    }
}

impl PhysicalExpr for Kernel {
    fn data_type(&self, _: &Schema) -> datafusion::error::Result<DataType> {
        Ok(self.data_type.clone())
    }

    fn nullable(&self, _: &Schema) -> datafusion::error::Result<bool> {
        Ok(true)
    }

    fn evaluate(&self, batch: &RecordBatch) -> datafusion::error::Result<ColumnarValue> {
        (self.body)(&self.args, batch).map(ColumnarValue::Array).map_err(external)
    }

    fn children(&self) -> Vec<&Physical> {
        self.args.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, args: Vec<Physical>) -> datafusion::error::Result<Physical> {
        Ok(Arc::new(Kernel { args, data_type: self.data_type.clone(), body: self.body.clone() }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Kernel) -> bool {
        Arc::ptr_eq(&self.body, &other.body) && self.args == other.args
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.body).cast::<()>().hash(state);
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("kernel")
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Kernel").field(&self.args).finish()
    }
}
