//! The name of a result column that has no alias.

use sqlparser::ast::{self, AccessExpr, Expr, SelectItem, SetExpr, TrimWhereField};

use super::whole_row::is_star;
use crate::syntax::{TypeName, identifier, name_parts};

pub(super) fn column_name(expr: &Expr) -> String {
    own_name(expr).or_else(|| fallback_name(expr)).unwrap_or_else(|| "?column?".to_owned())
}

/// A name that shows through a cast.
fn own_name(expr: &Expr) -> Option<String> {
    let fixed = match expr {
        Expr::Identifier(ident) => return Some(identifier(ident)),
        Expr::CompoundIdentifier(idents) => return idents.iter().rfind(|ident| !is_star(ident)).map(identifier),
        Expr::Function(function) => return name_parts(&function.name).pop(),
        Expr::Nested(inner) | Expr::Cast { expr: inner, .. } | Expr::Collate { expr: inner, .. } => {
            return own_name(inner);
        }
        Expr::Case { else_result, .. } => return own_name(else_result.as_ref()?),
        Expr::Subquery(query) => return first_name(&query.body),
        Expr::CompoundFieldAccess { root, access_chain } => {
            let field = access_chain
                .iter()
                .rev()
                .find_map(|access| if let AccessExpr::Dot(field) = access { Some(field) } else { None });
            return own_name(field.unwrap_or(root));
        }
        Expr::Exists { negated: false, .. } => "exists",
        Expr::BinaryOp { op: ast::BinaryOperator::Overlaps, .. } => "overlaps",
        Expr::Array(_) => "array",
        Expr::Tuple(_) => "row",
        Expr::Extract { .. } => "extract",
        Expr::Ceil { .. } => "ceil",
        Expr::Floor { .. } => "floor",
        Expr::Position { .. } => "position",
        Expr::Overlay { .. } => "overlay",
        Expr::AtTimeZone { .. } => "timezone",
        Expr::Substring { shorthand: true, .. } => "substr",
        Expr::Substring { .. } => "substring",
        Expr::Trim { trim_where, .. } => trim_function(trim_where.as_ref()),
        _ => return None,
    };
    Some(fixed.to_owned())
}

fn fallback_name(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Nested(inner) | Expr::Collate { expr: inner, .. } => fallback_name(inner),
        Expr::Cast { data_type, .. } | Expr::TypedString(ast::TypedString { data_type, .. }) => {
            Some(match TypeName::of(data_type).ok()? {
                TypeName::Known(ty) => minuet_types::Type::of(ty.base).typname().to_owned(),
                TypeName::User { name, .. } => name.name,
            })
        }
        Expr::Value(ast::ValueWithSpan { value: ast::Value::NationalStringLiteral(_), .. }) => {
            Some("bpchar".to_owned())
        }
        Expr::Case { .. } => Some("case".to_owned()),
        Expr::Interval(_) => Some("interval".to_owned()),
        _ => None,
    }
}

fn first_name(body: &SetExpr) -> Option<String> {
    match body {
        SetExpr::Select(select) => match select.projection.first()? {
            SelectItem::UnnamedExpr(expr) => Some(column_name(expr)),
            SelectItem::ExprWithAlias { alias, .. } => Some(identifier(alias)),
            _ => None,
        },
        SetExpr::Query(query) => first_name(&query.body),
        SetExpr::SetOperation { left, .. } => first_name(left),
        _ => Some("column1".to_owned()),
    }
}

pub(super) fn trim_function(side: Option<&TrimWhereField>) -> &'static str {
    match side {
        Some(TrimWhereField::Leading) => "ltrim",
        Some(TrimWhereField::Trailing) => "rtrim",
        Some(TrimWhereField::Both) | None => "btrim",
    }
}
