//! `json_to_record` and its kin, whose columns the query defines.

use minuet_types::{Base, Coercion, Error, Result, Type, bail};

use super::derived;
use crate::bind::Binder;
use crate::bind::builder::resolve;
use crate::bind::scope::Source;
use crate::syntax::{ast, type_of};
use crate::{Expr, Node, Plan};

/// The type of the function's document, and whether that is an array of records.
pub(super) fn json_record_function(name: &str) -> Option<(Type, bool)> {
    match name {
        "json_to_record" | "json_to_recordset" => Some((Type::JSON, name.ends_with("set"))),
        "jsonb_to_record" | "jsonb_to_recordset" => Some((Type::JSONB, name.ends_with("set"))),
        _ => None,
    }
}

impl Binder<'_> {
    pub(super) fn json_records(
        &mut self,
        name: &str,
        (ty, is_set): (Type, bool),
        args: &[ast::Expr],
        definitions: &[(String, ast::DataType)],
    ) -> Result<(Plan, Source)> {
        if definitions.is_empty() {
            bail!(SYNTAX_ERROR, "a column definition list is required for functions returning \"record\"");
        }
        let [document] = args else { bail!(UNDEFINED_FUNCTION, "function {name} takes one argument") };
        let mut record = self.expr(document)?;
        record = self.coercer.coerce(record, ty, Coercion::Implicit)?;
        let mut plan = Plan::unit();
        if is_set {
            let function = resolve(&format!("{ty}_array_elements"), std::slice::from_ref(&record))?;
            let call = self.build().set_call(function, vec![record])?;
            record = self.columns.expr(call.columns[0]);
            plan = plan.then(Node::Expand { calls: vec![call], ordinality: None });
        } else {
            let column = self.columns.add(name, ty)?;
            plan = plan.computing(vec![(column, std::mem::replace(&mut record, self.columns.expr(column)))]);
        }
        let (mut computed, mut columns) = (Vec::new(), Vec::new());
        for (name, data_type) in definitions {
            let ty = type_of(data_type)?;
            if ty.is_array {
                return Err(Error::unsupported("an array column of a JSON record"));
            }
            let keeps_json = Expr::boolean(matches!(ty.base, Base::Json | Base::Jsonb));
            let text = self.build().call(
                "json_record_member",
                vec![record.clone(), Expr::constant(name.as_str(), Type::TEXT), keeps_json],
            )?;
            let value = self.coercer.coerce(text, ty.unmodified(), Coercion::Explicit)?;
            let column = self.columns.add(name, ty)?;
            computed.push((column, self.coercer.coerce(value, ty, Coercion::Assignment)?));
            columns.push((name.clone(), column));
        }
        Ok((plan.computing(computed), derived(name.to_owned(), columns)))
    }
}
