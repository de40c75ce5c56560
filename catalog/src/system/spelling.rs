//! Definitions as SQL text, spelled as PostgreSQL spells them, since clients parse it.
//!
//! PostgreSQL prints expressions from their parse trees. Minuet keeps their text, so checks, views and defaults other
//! than constants come back as they were written.

use std::sync::Arc;

use minuet_types::{Base, Result, Type, quote_ident, quote_literal};

use super::class::{Attribute, Class};
use super::constraint::{Constraint, Rule};
use super::origin::Origin;
use super::{Context, builtin};
use crate::{ColumnDefault, Index, IndexKey, ReferentialAction, Relation, Table};

/// The `pretty` argument of the `pg_get_*` functions.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    Exact,
    /// Without needless qualifiers and parentheses.
    Pretty,
}

/// `format_type`. No modifier at all differs from -1 for `character`, where the bare word means a length of 1.
pub(super) fn type_name(oid: u32, modifier: Option<i32>) -> Option<String> {
    let pseudo = || builtin::PSEUDO_TYPES.iter().find(|(known, _)| *known == oid).map(|(_, name)| (*name).to_owned());
    match (Type::from_oid(oid), modifier) {
        (Some(ty), Some(modifier)) => Some(Type { modifier: modifier.max(-1), ..ty }.format()),
        (Some(ty), None) => Some(ty.to_string()),
        (None, _) => pseudo(),
    }
}

/// An identity column has no default.
pub(super) fn default(context: &Context, attribute: &Attribute) -> Result<Option<String>> {
    match (&attribute.column.default, attribute.sequence()) {
        _ if attribute.column.dropped => Ok(None),
        (Some(ColumnDefault::Expression(sql)), _) => Ok(Some(default_expression(sql, attribute.column.ty))),
        (Some(ColumnDefault::Sequence(_)), Some(sequence)) => {
            Ok(Some(format!("nextval({}::regclass)", quote_literal(&sequence.shortest_name(context)?))))
        }
        _ => Ok(None),
    }
}

fn default_expression(sql: &str, ty: Type) -> String {
    const CLOCKS: [&str; 5] = ["CURRENT_DATE", "CURRENT_TIME", "CURRENT_TIMESTAMP", "LOCALTIME", "LOCALTIMESTAMP"];
    let quoted = sql.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
    let is_negative = sql.strip_prefix('-').is_some_and(|rest| rest.bytes().all(|b| b.is_ascii_digit() || b == b'.'));
    let mut keywords = CLOCKS.into_iter().chain(["CURRENT_USER", "true", "false", "now()"]);
    if let Some(text) = quoted.filter(|text| !text.replace("''", "").contains('\'')) {
        let is_bare = ty.scalar() == Some(Base::Int4) && text.bytes().all(|byte| byte.is_ascii_digit());
        if is_bare { text.to_owned() } else { format!("{sql}::{}", ty.unmodified().format()) }
    } else if is_negative {
        let narrowest = sql.parse::<i32>().map(|_| Type::INT4).or(sql.parse::<i64>().map(|_| Type::INT8));
        format!("'{sql}'::{}", narrowest.unwrap_or(Type::NUMERIC))
    } else {
        keywords.find(|keyword| keyword.eq_ignore_ascii_case(sql)).unwrap_or(sql).to_owned()
    }
}

pub(super) fn index(
    context: &Context,
    origin: &Origin,
    table: &Arc<Table>,
    index: &Index,
    style: Style,
) -> Result<String> {
    let class = Class::table(origin, table);
    let target = if style == Style::Pretty { class.shortest_name(context)? } else { class.qualified_name() };
    let keys: Vec<_> = index.keys.iter().map(|key| index_key(table, key)).collect();
    let unique = if index.is_unique() { "UNIQUE " } else { "" };
    Ok(format!("CREATE {unique}INDEX {} ON {target} USING btree ({})", quote_ident(&index.name), keys.join(", ")))
}

fn index_key(table: &Table, key: &IndexKey) -> String {
    let order = match (key.descending, key.nulls_first) {
        (false, false) => "",
        (false, true) => " NULLS FIRST",
        (true, true) => " DESC",
        (true, false) => " DESC NULLS LAST",
    };
    quote_ident(&table.columns[key.column].name) + order
}

pub(super) fn constraint(context: &Context, constraint: &Constraint, style: Style) -> Result<String> {
    let (keyword, columns) = (constraint.kind().1, column_list(&constraint.table, &constraint.columns()));
    Ok(match &constraint.rule {
        Rule::Key(_) => format!("{keyword} ({columns})"),
        Rule::Check(check) if style == Style::Pretty => format!("{keyword} ({})", check.expression),
        Rule::Check(check) => format!("{keyword} (({}))", check.expression),
        Rule::Foreign { key, parent } => {
            let target = Class::table(&constraint.origin, parent).shortest_name(context)?;
            let mut text =
                format!("{keyword} ({columns}) REFERENCES {target}({})", column_list(parent, &key.parent_columns));
            for (event, action) in [("UPDATE", key.on_update), ("DELETE", key.on_delete)] {
                if action != ReferentialAction::NoAction {
                    text += &format!(" ON {event} {}", referential_action(action).1);
                }
            }
            text
        }
    })
}

fn column_list(table: &Table, positions: &[usize]) -> String {
    table.column_names(positions.iter().copied()).into_iter().map(quote_ident).collect::<Vec<_>>().join(", ")
}

/// Its letter in `pg_constraint`, and its keywords.
pub(super) fn referential_action(action: ReferentialAction) -> (&'static str, &'static str) {
    match action {
        ReferentialAction::NoAction => ("a", "NO ACTION"),
        ReferentialAction::Restrict => ("r", "RESTRICT"),
        ReferentialAction::Cascade => ("c", "CASCADE"),
        ReferentialAction::SetNull => ("n", "SET NULL"),
        ReferentialAction::SetDefault => ("d", "SET DEFAULT"),
    }
}

/// None unless it is a view that a query defines.
pub(super) fn view(class: &Class) -> Option<String> {
    if let Class::Stored(_, Relation::View(view)) = class { Some(format!(" {};", view.query)) } else { None }
}
