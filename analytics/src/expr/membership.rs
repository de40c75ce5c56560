//! Whether a value is one of a list of constants.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::physical_expr::expressions::InListExpr;
use minuet_types::{Result, Type, Value};

use super::kernel::alone;
use super::{Physical, VectorExpr, comparable, evaluate, text};
use crate::builder::ColumnBuilder;
use crate::error::OrSqlError;
use crate::format::ColumnFormat;

/// From `value, item…`.
pub fn in_list(args: &[VectorExpr]) -> Result<Option<VectorExpr>> {
    let Some(items) = args[1..].iter().map(|item| item.constant.clone()).collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    text::is_one_of(&comparable(args)?).map_or_else(|| hashed(&args[0], &items), Ok).map(Some)
}

/// An empty array is left out: with it the answer is false even for a null.
pub fn in_array(value: &VectorExpr, array: &VectorExpr) -> Result<Option<VectorExpr>> {
    let array = array.constant.as_ref().and_then(Value::as_array).filter(|array| !array.values().is_empty());
    array.map(|array| hashed(value, array.values())).transpose()
}

fn hashed(value: &VectorExpr, items: &[Value]) -> Result<VectorExpr> {
    let mut builder =
        ColumnBuilder::tight(value.format.ty.unmodified().collated(value.format.ty.collation), items.len());
    items.iter().try_for_each(|item| builder.push(item))?;
    let items = builder.finish();
    let keys = comparable(&[value.clone(), VectorExpr::column(0, items.format)])?;
    let item_keys = evaluate(&keys[1].expr, &alone(items.array)?)?;
    let schema = Schema::new(vec![Field::new("c0", item_keys.data_type().clone(), true)]);
    // The list is built against a schema, so it tests a batch of the value alone.
    let column = VectorExpr::column(0, keys[0].format).expr;
    let test: Physical = Arc::new(InListExpr::try_new_from_array(column, item_keys, false, &schema).sql()?);
    Ok(keys[0].map(ColumnFormat::of(Type::BOOL), move |array| evaluate(&test, &alone(array)?)))
}
