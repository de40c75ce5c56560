//! The name of a result column that has no alias.

use crate::syntax::TypeName;
use crate::syntax::ast::{Body, Expr, SelectItem, Step};

pub(super) fn column_name(expr: &Expr) -> String {
    own_name(expr).or_else(|| fallback_name(expr)).unwrap_or_else(|| "?column?".to_owned())
}

/// Whether its name is that of a type which can be renamed.
pub(super) fn is_named_by_user_type(expr: &Expr) -> bool {
    match expr {
        _ if own_name(expr).is_some() => false,
        Expr::Collate(inner, _) | Expr::Indirection(inner, _) => is_named_by_user_type(inner),
        Expr::Cast(_, data_type) => matches!(TypeName::of(data_type), Ok(TypeName::User { .. })),
        _ => false,
    }
}

/// A name that shows through a cast.
fn own_name(expr: &Expr) -> Option<String> {
    let name = match expr {
        Expr::Column(path) | Expr::WholeRow(path) => path.last(),
        Expr::Call(call) => call.name.last(),
        Expr::Cast(inner, _) | Expr::Collate(inner, _) => return own_name(inner),
        Expr::Case { otherwise, .. } => return own_name(otherwise.as_ref()?),
        Expr::Subquery(query) => return first_name(&query.body),
        Expr::Indirection(root, steps) => {
            let field =
                steps.iter().rev().find_map(|step| if let Step::Field(name, _) = step { Some(name) } else { None });
            return field.cloned().or_else(|| own_name(root));
        }
        Expr::Exists(_) => "exists",
        Expr::Array(_) | Expr::ArraySubquery(_) => "array",
        Expr::Row { .. } => "row",
        _ => return None,
    };
    Some(name.to_owned())
}

fn fallback_name(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Collate(inner, _) | Expr::Indirection(inner, _) => fallback_name(inner),
        Expr::Cast(_, data_type) => Some(match TypeName::of(data_type).ok()? {
            TypeName::Known(ty) => minuet_types::Type::of(ty.base).typname().to_owned(),
            TypeName::User { name, .. } => name.name,
            TypeName::Collated(..) => return None,
        }),
        Expr::Case { .. } => Some("case".to_owned()),
        _ => None,
    }
}

fn first_name(body: &Body) -> Option<String> {
    match body {
        Body::Select(select) => match select.items.first()? {
            SelectItem::Expr(expr, alias, _) => Some(alias.clone().unwrap_or_else(|| column_name(expr))),
            SelectItem::Star => None,
        },
        Body::Query(query) => first_name(&query.body),
        Body::SetOperation { left, .. } => first_name(left),
        Body::Values(_) => Some("column1".to_owned()),
    }
}
