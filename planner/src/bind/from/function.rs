//! Functions in FROM.

use minuet_types::{Error, Result, Type, bail, is_set_returning};

use super::derived;
use super::file::reads_files;
use super::json_record::json_record_function;
use crate::bind::builder::resolve;
use crate::bind::call::{function_name, plain_arguments};
use crate::bind::naming::column_name;
use crate::bind::scope::Source;
use crate::bind::table_function::is_table_function;
use crate::bind::{Binder, refuse};
use crate::syntax::ast::{self, Alias, RangeFunction};
use crate::{ColumnId, Expr, Node, Plan, SetCall};

impl Binder<'_> {
    pub(super) fn table_functions(
        &mut self,
        functions: &[RangeFunction],
        with_ordinality: bool,
        alias: Option<&Alias>,
    ) -> Result<(Plan, Source)> {
        if let [RangeFunction { call: ast::Expr::Call(call), definitions }] = functions {
            let name = function_name(&call.name)?;
            if let Some(function) = json_record_function(name) {
                refuse(&[(with_ordinality, "WITH ORDINALITY on a function that returns records")])?;
                return self.json_records(name, function, plain_arguments(call)?, definitions);
            }
            if reads_files(name) {
                refuse(&[(with_ordinality, "WITH ORDINALITY on a file")])?;
                return self.files(name, call, definitions);
            }
            if is_table_function(name) && definitions.is_empty() {
                refuse(&[(with_ordinality, "WITH ORDINALITY on a comparison of versions")])?;
                return self.table_function(name, plain_arguments(call)?);
            }
        }
        let (mut calls, mut computed, mut columns) = (Vec::new(), Vec::new(), Vec::new());
        for function in functions {
            match self.set_calls(function)? {
                Some(sets) => {
                    columns.extend(sets.iter().flat_map(|call| &call.columns));
                    calls.extend(sets);
                }
                None => {
                    let value = self.expr(&function.call)?;
                    let column = self.columns.add(&column_name(&function.call), value.ty)?;
                    columns.push(column);
                    computed.push((column, value));
                }
            }
            if !function.definitions.is_empty() {
                bail!(SYNTAX_ERROR, "a column definition list is only allowed for functions returning \"record\"");
            }
        }
        let name = functions.first().map_or(String::new(), |function| column_name(&function.call));
        if let ([only], Some(alias)) = (&columns[..], alias)
            && self.columns[*only].name == name
        {
            self.columns.rename(*only, &alias.name);
        }
        let ordinality = with_ordinality.then(|| self.columns.add("ordinality", Type::INT8)).transpose()?;
        columns.extend(ordinality);
        if let [only] = columns[..] {
            self.scopes.level().lone_values.push(only);
        }
        let columns = self.columns.named(&columns);
        Ok((side_by_side(calls, computed, ordinality)?, derived(name, columns)))
    }

    /// None if the function returns one value. `unnest` is one call for each of its arrays.
    fn set_calls(&mut self, function: &RangeFunction) -> Result<Option<Vec<SetCall>>> {
        let ast::Expr::Call(call) = &function.call else { return Ok(None) };
        let name = function_name(&call.name)?;
        refuse(&[(
            json_record_function(name).is_some() || is_table_function(name) || reads_files(name),
            "this function among others in ROWS FROM",
        )])?;
        if !is_set_returning(name) {
            return Ok(None);
        }
        let args = self.exprs(plain_arguments(call)?)?;
        let is_several = name == "unnest" && args.len() > 1;
        let arg_lists = if is_several { args.into_iter().map(|array| vec![array]).collect() } else { vec![args] };
        arg_lists
            .into_iter()
            .map(|args| self.build().set_call(resolve(name, &args)?, args))
            .collect::<Result<_>>()
            .map(Some)
    }
}

fn side_by_side(calls: Vec<SetCall>, mut values: Vec<(ColumnId, Expr)>, ordinality: Option<ColumnId>) -> Result<Plan> {
    if calls.is_empty() {
        values.extend(ordinality.map(|column| (column, Expr::constant(1, Type::INT8))));
        Ok(Plan::unit().computing(values))
    } else if values.is_empty() {
        Ok(Plan::unit().then(Node::Expand { calls, ordinality }))
    } else {
        Err(Error::unsupported("ROWS FROM with both scalar and set-returning functions"))
    }
}
