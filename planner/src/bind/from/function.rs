//! Functions in FROM.

use minuet_catalog::{RoutineKind, system};
use minuet_types::{Coercion, Field, Result, Type, bail, is_set_returning};

use super::derived;
use super::file::reads_files;

use crate::bind::builder::{is_session_set, resolve};
use crate::bind::call::{plain_arguments, refuse_modifiers};
use crate::bind::columns::NamedColumns;
use crate::bind::naming::column_name;
use crate::bind::routine::{BoundCall, Callee};
use crate::bind::scope::Source;
use crate::bind::table_function::is_table_function;
use crate::bind::whole_row::fields_of;
use crate::bind::{Binder, refuse};
use crate::syntax::TypeName;
use crate::syntax::ast::{self, Alias, RangeFunction};
use crate::{ColumnId, Expr, Node, Plan, SetCall};

/// Whether it is the name of a built-in function that can stand only in FROM.
pub(in crate::bind) fn is_built_in_source(name: &str) -> bool {
    reads_files(name) || is_table_function(name)
}

/// What one function gives.
enum Yield {
    Sets(Vec<SetCall>),
    Value(Expr),
    /// The rows of an inlined function.
    Rows(Plan, NamedColumns),
}

/// What a function's results are called and made of, besides their types.
#[derive(Default)]
struct Shape {
    /// That of a lone output parameter.
    output_name: Option<String>,
    row_type: Option<Type>,
}

impl Binder<'_> {
    pub(super) fn table_functions(
        &mut self,
        functions: &[RangeFunction],
        with_ordinality: bool,
        alias: Option<&Alias>,
    ) -> Result<(Plan, Source)> {
        if let [RangeFunction { call: ast::Expr::Call(call), definitions }] = functions
            && let [.., name] = &call.name.parts[..]
            && is_built_in_source(name)
            && (call.name.parts.len() > 1 && system::is_schema(&call.name.parts[call.name.parts.len() - 2])
                || !self.names.has_routine_named(name))
        {
            if reads_files(name) {
                refuse(&[(with_ordinality, "WITH ORDINALITY on a file")])?;
                return self.files(name, call, definitions);
            }
            if definitions.is_empty() {
                refuse(&[(with_ordinality, "WITH ORDINALITY on a comparison of versions")])?;
                return self.table_function(name, plain_arguments(call)?);
            }
        }
        let is_alone = functions.len() == 1 && !with_ordinality;
        let (mut plan, mut calls, mut computed, mut columns, mut shape) =
            (Plan::unit(), Vec::new(), Vec::new(), Vec::new(), Shape::default());
        for function in functions {
            shape = Shape::default();
            let name = column_name(&function.call);
            let sets = match self.function_in_from(function, is_alone, &mut shape)? {
                Yield::Rows(rows, named) => {
                    (plan, columns) = (rows, named);
                    continue;
                }
                Yield::Value(value) if is_alone => {
                    let value = self.coercer.typed(value)?;
                    let column = self.columns.add(&name, value.ty)?;
                    plan = plan.computing(vec![(column, value)]);
                    self.add_result(column, &name, function, &mut shape, (&mut computed, &mut columns))?;
                    continue;
                }
                Yield::Value(value) => {
                    let value = self.coercer.typed(value)?;
                    vec![self.build().set_call(resolve("single_row", std::slice::from_ref(&value))?, vec![value])?]
                }
                Yield::Sets(sets) => sets,
            };
            for set in &sets {
                match set.columns[..] {
                    [only] => {
                        let own = Some(self.columns[only].name.clone()).filter(|own| own != set.function.name());
                        // Several calls can make up one function, each with a column of its own name.
                        shape.output_name = own.or(shape.output_name.take());
                        self.add_result(only, &name, function, &mut shape, (&mut computed, &mut columns))?;
                    }
                    _ if !function.definitions.is_empty() => {
                        bail!(SYNTAX_ERROR, "a column definition list is redundant for a function with OUT parameters")
                    }
                    _ => columns.extend(self.columns.named(&set.columns)),
                }
            }
            calls.extend(sets);
        }
        let is_scalar = functions.len() == 1 && columns.len() == 1 && shape.row_type.is_none();
        if let Some(alias) = alias.filter(|_| is_scalar && shape.output_name.is_none()) {
            columns[0].0.clone_from(&alias.name);
        }
        if is_scalar && is_alone {
            self.scopes.level().lone_values.push(columns[0].1);
        }
        let ordinality = with_ordinality.then(|| self.columns.add("ordinality", Type::INT8)).transpose()?;
        columns.extend(ordinality.map(|column| ("ordinality".to_owned(), column)));
        if !calls.is_empty() {
            plan = plan.then(Node::Expand { calls, ordinality });
        }
        let name = functions.first().map_or(String::new(), |function| column_name(&function.call));
        let row_type = shape.row_type.filter(|ty| is_alone && ty.relation().is_some());
        Ok((plan.computing(computed), Source { row_type, ..derived(name, columns) }))
    }

    /// Adds a function's value to the columns: as it is, or field by field.
    fn add_result(
        &mut self,
        value: ColumnId,
        name: &str,
        function: &RangeFunction,
        shape: &mut Shape,
        (computed, columns): (&mut Vec<(ColumnId, Expr)>, &mut NamedColumns),
    ) -> Result<()> {
        let mut record = self.columns.expr(value);
        match (self.defined_fields(function, record.ty)?, record.ty) {
            (Some(fields), _) => {
                record = Expr::new(crate::Op::Cast(Coercion::Assignment), vec![record], Type::row(fields)?)
            }
            (None, ty) if ty.fields().is_some() && !ty.is_array => {}
            (None, _) => {
                columns.push((shape.output_name.clone().unwrap_or_else(|| name.to_owned()), value));
                return Ok(());
            }
        }
        shape.row_type = Some(record.ty);
        for (name, field) in fields_of(&record)? {
            let column = self.columns.add(&name, field.ty)?;
            computed.push((column, field));
            columns.push((name, column));
        }
        Ok(())
    }

    /// The column definition list, which a function has exactly if the fields of its result are unknown.
    fn defined_fields(&mut self, function: &RangeFunction, result: Type) -> Result<Option<Vec<Field>>> {
        let mut fields: Vec<Field> = Vec::new();
        for (name, data_type) in &function.definitions {
            if fields.iter().any(|(known, _)| known == name) {
                bail!(DUPLICATE_COLUMN, "column name \"{name}\" specified more than once");
            }
            fields.push((name.clone(), self.resolver.resolve_type(&TypeName::of(data_type)?)?.0));
        }
        match (fields.is_empty(), result == Type::RECORD) {
            (true, true) => {
                bail!(SYNTAX_ERROR, "a column definition list is required for functions returning \"record\"")
            }
            (false, false) if result.fields() != Some(&fields) || result.relation().is_some() => {
                bail!(SYNTAX_ERROR, "a column definition list is only allowed for functions returning \"record\"")
            }
            (is_absent, is_unknown) => Ok((!is_absent && is_unknown).then_some(fields)),
        }
    }

    /// `unnest` is one call for each of its arrays.
    fn function_in_from(&mut self, function: &RangeFunction, is_alone: bool, shape: &mut Shape) -> Result<Yield> {
        let ast::Expr::Call(call) = &function.call else { return self.expr(&function.call).map(Yield::Value) };
        let given = match self.callee(call).map_err(|error| self.located(error, call.name.span))? {
            Callee::User(bound) if matches!(bound.call.routine.kind, RoutineKind::Aggregate(_)) => {
                return self.user_call(bound, call).map(Yield::Value);
            }
            Callee::User(bound) => {
                return refuse_modifiers(call)
                    .and_then(|()| self.user_function_in_from(bound, function, is_alone, shape));
            }
            Callee::BuiltIn(given) => given,
        };
        let name = call.name.last();
        refuse(&[(is_built_in_source(name), "this function among others in ROWS FROM")])?;
        // These make rows of whatever type the column definition list asks for.
        if name.starts_with("json") && name.contains("_record") {
            refuse_modifiers(call)?;
            let args = given.map_or_else(|| self.built_in_arguments(call), Ok)?;
            let mut resolved = resolve(name, &args)?;
            if let Some(fields) = self.defined_fields(function, resolved.result)? {
                resolved.result = Type::row(fields)?;
            }
            return Ok(match is_set_returning(name) {
                true => Yield::Sets(vec![self.build().set_call(resolved, args)?]),
                false => {
                    let row = self.build().apply(resolved, args)?;
                    Yield::Value(self.within_field_domains(row)?)
                }
            });
        }
        if !is_set_returning(name) && !is_session_set(name) {
            return self
                .built_in_call(call, given)
                .map(Yield::Value)
                .map_err(|error| self.located(error, call.name.span));
        }
        refuse_modifiers(call)?;
        let args = given.map_or_else(|| self.built_in_arguments(call), Ok)?;
        let is_several = name == "unnest" && args.len() > 1;
        let arg_lists = if is_several { args.into_iter().map(|array| vec![array]).collect() } else { vec![args] };
        let calls = arg_lists.into_iter().map(|args| self.build().set_calls(name, args));
        Ok(Yield::Sets(calls.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect()))
    }

    fn user_function_in_from(
        &mut self,
        mut bound: BoundCall,
        function: &RangeFunction,
        is_alone: bool,
        shape: &mut Shape,
    ) -> Result<Yield> {
        let routine = bound.call.routine.clone();
        if routine.outputs().count() > 1 && !function.definitions.is_empty() {
            bail!(SYNTAX_ERROR, "a column definition list is redundant for a function with OUT parameters");
        }
        if let Some(fields) = self.defined_fields(function, bound.call.result)? {
            bound.call.result = Type::row(fields)?;
        }
        shape.output_name = routine.outputs().next().and_then(|only| only.name.clone());
        if !routine.returns_set {
            return self.user_value(bound).map(Yield::Value);
        }
        let (result, name) = (bound.call.result, shape.output_name.clone().unwrap_or_else(|| routine.name.clone()));
        let row_fields = result.fields().filter(|_| !result.is_array);
        if is_alone && let Some((plan, columns)) = self.inlined_rows(&bound, row_fields.unwrap_or(&[(name, result)]))? {
            shape.row_type = row_fields.map(|_| result);
            return Ok(Yield::Rows(plan, columns));
        }
        Ok(Yield::Sets(vec![self.user_set(bound)?]))
    }
}
