//! Rows as values: a table's whole row, and the fields of one.

use minuet_types::{Error, Resolved, Result, Type, bail, error, resolve_function};

use super::Binder;
use super::columns::Outputs;
use super::write::row_source;
use crate::syntax::ast::{self, Step};
use crate::{Expr, Op};

impl Binder<'_> {
    pub(super) fn row_of_source(&self, qualifier: &[String]) -> Result<Expr> {
        let source = self.scopes.source(qualifier)?;
        if let [(_, only)] = source.columns[..]
            && self.scopes.is_lone_value(only)
        {
            return Ok(self.columns.expr(only));
        }
        // A table's row has the columns that it has now, whatever an alias or an older view calls them.
        let columns = match &source.stored {
            Some(stored) => row_source("", &stored.table, &stored.columns).columns,
            None => source.columns.clone(),
        };
        let named = source.stored.as_ref().map(|stored| stored.table.row_type()).transpose()?.or(source.row_type);
        let row = match named.filter(|ty| ty.fields().is_some_and(|fields| fields.len() == columns.len())) {
            Some(ty) => typed_row(self.columns.outputs(&columns), ty),
            None => named_row(self.columns.outputs(&columns))?,
        };
        if !source.may_be_padded {
            return Ok(row);
        }
        let Some(marker) = self.scopes.padding_marker(source) else {
            return Err(Error::unsupported("a whole row of this kind of relation on the padded side of an outer join"));
        };
        let ty = row.ty;
        Ok(Expr::new(Op::Case, vec![self.columns.expr(marker).null_test(), Expr::null(ty), row], ty))
    }

    /// The values of a row constructor. `bind` is for each item that does not end in `.*`.
    pub(super) fn row_fields<T: From<Expr>>(
        &mut self,
        items: &[ast::Expr],
        bind: fn(&mut Self, &ast::Expr) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut fields = Vec::with_capacity(items.len());
        for item in items {
            match self.expansion(item)? {
                Some(expanded) => fields.extend(expanded.into_iter().map(|(_, field)| field.into())),
                None => fields.push(bind(self, item)?),
            }
        }
        Ok(fields)
    }

    /// The fields of an expression that ends in `.*`, as it stands for them in a select list or a row constructor.
    pub(super) fn expansion(&mut self, expr: &ast::Expr) -> Result<Option<Outputs>> {
        match expr {
            ast::Expr::WholeRow(path) => {
                if let Some(value) =
                    self.inlined_name(path).map_or_else(|| self.variable(path, true), |value| value.map(Some))?
                {
                    return fields_of(&value).map(Some);
                }
                if let Some(recorder) = &mut self.recorder {
                    recorder.column(path.span, None);
                }
                let source = self.scopes.source(&path.parts).map_err(|error| self.located(error, path.span))?;
                Ok(Some(self.columns.outputs(&source.columns)))
            }
            ast::Expr::Indirection(root, steps) if let [steps @ .., Step::AllFields] = &steps[..] => {
                let value = self.indirection(root, steps)?;
                match fields_of(&value)? {
                    fields if fields.is_empty() => bail!(WRONG_OBJECT_TYPE, "type {} has no known fields", value.ty),
                    fields => Ok(Some(fields)),
                }
            }
            _ => Ok(None),
        }
    }
}

/// Unlike a bare constructor, which is compared field by field, it is one value: its nulls equal each other.
pub(super) fn named_row(fields: Outputs) -> Result<Expr> {
    let ty = Type::row(fields.iter().map(|(name, field)| (name.clone(), field.ty)).collect())?;
    Ok(typed_row(fields, ty))
}

pub(super) fn typed_row(fields: Outputs, ty: Type) -> Expr {
    let constructor = Expr::new(Op::Row, fields.into_iter().map(|(_, field)| field).collect(), ty);
    Expr::new(Op::Relabel, vec![constructor], ty)
}

/// None are known of an anonymous record, unless it is made right here.
pub(super) fn fields_of(value: &Expr) -> Result<Outputs> {
    let named = value.ty.fields().filter(|_| !value.ty.is_array).unwrap_or_default();
    if let constructor @ Expr { op: Op::Row, .. } = value.peeled() {
        let name = |at: usize| named.get(at).map_or_else(|| format!("f{}", at + 1), |(name, _)| name.clone());
        return Ok(constructor.args.iter().enumerate().map(|(at, field)| (name(at), field.clone())).collect());
    }
    let selector = resolve_function("record_field", &[Type::RECORD, Type::INT4])?;
    let select = |((name, ty), at): (&(String, Type), i32)| {
        let call = Op::Call(Resolved { result: *ty, ..selector.clone() }.into());
        (name.clone(), Expr::new(call, vec![value.clone(), Expr::constant(at, Type::INT4)], *ty))
    };
    Ok(named.iter().zip(0..).map(select).collect())
}

pub(super) fn field(value: Expr, name: &str) -> Result<Expr> {
    if value.ty.is_array || !value.ty.is_record() {
        bail!(WRONG_OBJECT_TYPE, "column notation .{name} applied to type {}, which is not a composite type", value.ty);
    }
    let found = fields_of(&value)?.into_iter().find(|(known, _)| known == name);
    let missing = || error!(UNDEFINED_COLUMN, "could not identify column \"{name}\" in record data type");
    found.map(|(_, field)| field).ok_or_else(missing)
}

pub(super) fn row(fields: Vec<Expr>) -> Expr {
    Expr::new(Op::Row, fields, Type::RECORD)
}
