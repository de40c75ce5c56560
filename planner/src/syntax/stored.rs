//! The SQL text that the catalog keeps: reading it, and finding and replacing the names in it.

use std::ops::{ControlFlow, Range};

use minuet_catalog::Name;
use minuet_types::{Result, SqlState, Type, quote_ident};
use sqlparser::ast::{self, ArrayElemTypeDef, DataType, Visit, Visitor};
use sqlparser::tokenizer::Span;

use super::reader::Reader;
use super::source::byte_offset;
use super::{identifier, name_parts, relation_name, type_of};

/// A type as a statement names it.
#[derive(Clone, Debug)]
pub enum TypeName {
    Known(Type),
    /// It can only be an enum or a domain.
    User {
        name: Name,
        is_array: bool,
    },
}

impl TypeName {
    pub fn of(data_type: &DataType) -> Result<TypeName> {
        let known = type_of(data_type);
        match custom_name(data_type) {
            // The name of a type that Minuet lacks is free for users.
            Some(name) if known.as_ref().is_err_and(|error| error.state != SqlState::INVALID_PARAMETER_VALUE) => {
                let is_array = matches!(data_type, DataType::Array(_));
                Ok(TypeName::User { name: relation_name(name_parts(name), "")?, is_array })
            }
            _ => known.map(TypeName::Known),
        }
    }
}

fn custom_name(data_type: &DataType) -> Option<&ast::ObjectName> {
    match data_type {
        DataType::Custom(name, modifiers) if modifiers.is_empty() => Some(name),
        DataType::Array(ArrayElemTypeDef::SquareBracket(element, _)) => custom_name(element),
        _ => None,
    }
}

pub fn parse_expr(sql: &str) -> Result<ast::Expr> {
    Reader::new(sql)?.expr()
}

pub(crate) fn parse_query(sql: &str) -> Result<Box<ast::Query>> {
    Reader::new(sql)?.query()
}

/// The bytes of the text that a name takes.
pub(crate) fn bytes_of(sql: &str, name: &ast::ObjectName) -> Option<Range<usize>> {
    let (first, last) = (name.0.first()?.as_ident()?.span, name.0.last()?.as_ident()?.span);
    (first.start.line > 0).then(|| byte_offset(sql, first.start)..byte_offset(sql, last.end))
}

/// The bytes of the text that a string takes, with its quotes. None if the span holds anything else.
pub(crate) fn bytes_of_string(sql: &str, span: Span, string: &str) -> Option<Range<usize>> {
    let at = byte_offset(sql, span.start)..byte_offset(sql, span.end);
    (string_literal(sql.get(at.clone())?)? == string).then_some(at)
}

/// The string that an expression consists of, if it is nothing more.
pub fn string_literal(sql: &str) -> Option<String> {
    let mut expr = parse_expr(sql).ok()?;
    while let ast::Expr::Nested(inner) = expr {
        expr = *inner;
    }
    if let ast::Expr::Value(value) = expr { value.into_string() } else { None }
}

/// The names of users' types in an expression or a query, each with its bytes, in order.
pub fn type_mentions(sql: &str, is_query: bool) -> Result<Vec<(Range<usize>, Name)>> {
    let mut mentions = Vec::new();
    let visit = |expr: &ast::Expr| {
        if let ast::Expr::Cast { data_type, .. } | ast::Expr::TypedString(ast::TypedString { data_type, .. }) = expr
            && let Ok(TypeName::User { name, .. }) = TypeName::of(data_type)
        {
            mentions.extend(custom_name(data_type).and_then(|written| bytes_of(sql, written)).map(|at| (at, name)));
        }
        ControlFlow::<()>::Continue(())
    };
    let _ = if is_query {
        ast::visit_expressions(&parse_query(sql)?, visit)
    } else {
        ast::visit_expressions(&parse_expr(sql)?, visit)
    };
    mentions.sort_by_key(|(at, _)| at.start);
    mentions.dedup();
    Ok(mentions)
}

/// Replaces each name of a user's type for which `respell` gives another.
pub fn respell_types(
    sql: &mut String,
    is_query: bool,
    mut respell: impl FnMut(&Name) -> Result<Option<Name>>,
) -> Result<()> {
    for (at, name) in type_mentions(sql, is_query)?.into_iter().rev() {
        if let Some(Name { schema, name }) = respell(&name)? {
            sql.replace_range(
                at,
                &schema.iter().chain([&name]).map(|part| quote_ident(part)).collect::<Vec<_>>().join("."),
            );
        }
    }
    Ok(())
}

/// Where the names of the relations that have aliases start.
pub(crate) fn aliased_relations(sql: &str, query: &ast::Query) -> Vec<usize> {
    struct Aliased<'s>(&'s str, Vec<usize>);
    impl Visitor for Aliased<'_> {
        type Break = ();
        fn pre_visit_table_factor(&mut self, factor: &ast::TableFactor) -> ControlFlow<()> {
            if let ast::TableFactor::Table { name, alias: Some(_), .. } = factor {
                self.1.extend(bytes_of(self.0, name).map(|at| at.start));
            }
            ControlFlow::Continue(())
        }
    }
    let mut found = Aliased(sql, Vec::new());
    let _ = query.visit(&mut found);
    found.1
}

/// The name that an expression passes to `nextval`, if that call is all of it.
pub fn sequence_called(sql: &str) -> Option<Name> {
    let ast::Expr::Function(call) = parse_expr(sql).ok()? else { return None };
    let ast::FunctionArguments::List(list) = &call.args else { return None };
    let [ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(argument))] = &list.args[..] else { return None };
    let mut argument = argument;
    while let ast::Expr::Cast { expr, .. } | ast::Expr::Nested(expr) = argument {
        argument = expr;
    }
    let ast::Expr::Value(value) = argument else { return None };
    super::parse_name(&value.clone().into_string()?)
        .ok()
        .filter(|_| name_parts(&call.name).last().is_some_and(|name| name == "nextval"))
}

/// Rewrites an expression so that each column has its new name, and no qualifier.
pub fn rename_columns(sql: &mut String, rename: impl Fn(String) -> String) -> Result<()> {
    let mut changes = Vec::new();
    let _ = ast::visit_expressions(&parse_expr(sql)?, |part| {
        let idents = match part {
            ast::Expr::Identifier(ident) => std::slice::from_ref(ident),
            ast::Expr::CompoundIdentifier(idents) => idents,
            _ => &[],
        };
        if let Some((old, new)) = idents.last().map(|last| (identifier(last), rename(identifier(last))))
            && (old != new || idents.len() > 1)
        {
            changes.extend(bytes_of(sql, &idents.to_vec().into()).map(|at| (at, quote_ident(&new))));
        }
        ControlFlow::<()>::Continue(())
    });
    changes.sort_by_key(|(at, _)| std::cmp::Reverse(at.start));
    changes.dedup();
    changes.into_iter().for_each(|(at, name)| sql.replace_range(at, &name));
    Ok(())
}
