//! Definitions as SQL text, spelled as PostgreSQL spells them, since clients parse it.
//!
//! PostgreSQL prints expressions from their parse trees. Minuet keeps the text between their names and constants, so
//! checks, indexes and defaults come back spaced and bracketed as they were written.

use std::sync::Arc;

use minuet_types::{Base, Result, Type, quote_ident, quote_literal};

use super::auxiliary::collate_clause;
use super::class::{Attribute, Class};
use super::constraint::{Constraint, Rule};
use super::origin::Origin;
use super::{Context, datatype};
use crate::{
    Check, ColumnDefault, Deferral, Index, IndexKey, IndexRole, KeySource, OperatorClass, Parameters,
    ReferentialAction, StoredSql, Table, TriggerEnabled,
};

/// The `pretty` argument of the `pg_get_*` functions.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    Exact,
    /// Without needless qualifiers and parentheses.
    Pretty,
}

/// An identity column has no default.
pub(super) fn default(context: &Context, attribute: &Attribute) -> Result<Option<String>> {
    match (&attribute.column.default, attribute.sequence()) {
        _ if attribute.column.dropped => Ok(None),
        (Some(ColumnDefault::Expression(sql)), _) => {
            default_expression(context, &attribute.print(sql)?, attribute.column.ty).map(Some)
        }
        (Some(ColumnDefault::Generated(sql)), _) => Ok(Some(enclosed(&attribute.print(sql)?))),
        (Some(ColumnDefault::Sequence(_)), Some(sequence)) => {
            Ok(Some(format!("nextval({}::regclass)", quote_literal(&sequence.shortest_name(context)?))))
        }
        _ => Ok(None),
    }
}

pub(super) fn default_expression(context: &Context, sql: &str, ty: Type) -> Result<String> {
    const CLOCKS: [&str; 5] = ["CURRENT_DATE", "CURRENT_TIME", "CURRENT_TIMESTAMP", "LOCALTIME", "LOCALTIMESTAMP"];
    let is_negative = sql.strip_prefix('-').is_some_and(|rest| rest.bytes().all(|b| b.is_ascii_digit() || b == b'.'));
    let mut keywords = CLOCKS.into_iter().chain(["CURRENT_USER", "true", "false", "now()"]);
    Ok(if let Some(text) = string_constant(sql) {
        let is_bare = ty.scalar() == Some(Base::Int4) && text.bytes().all(|byte| byte.is_ascii_digit());
        let name = datatype::type_name(context, ty.oid(), Some(-1))?.unwrap_or_else(|| ty.to_string());
        if is_bare { text.to_owned() } else { format!("{sql}::{name}") }
    } else if is_negative {
        let narrowest = sql.parse::<i32>().map(|_| Type::INT4).or(sql.parse::<i64>().map(|_| Type::INT8));
        format!("'{sql}'::{}", narrowest.unwrap_or(Type::NUMERIC))
    } else {
        keywords.find(|keyword| keyword.eq_ignore_ascii_case(sql)).unwrap_or(sql).to_owned()
    })
}

/// The text within the parentheses that enclose all of it, if any do.
fn inside(sql: &str) -> Option<&str> {
    let inner = sql.strip_prefix('(')?.strip_suffix(')')?;
    let (mut depth, mut quote) = (0_usize, None);
    for character in inner.chars() {
        match (quote, character) {
            (None, '\'' | '"') => quote = Some(character),
            (None, '(') => depth += 1,
            (None, ')') => depth = depth.checked_sub(1)?,
            // Escapes and comments would need a lexer. More parentheses than needed do no harm.
            (_, '\\') | (None, '$') => return None,
            (Some(open), _) if open == character => quote = None,
            _ => {}
        }
    }
    Some(inner).filter(|_| !sql.contains("--") && !sql.contains("/*"))
}

/// Without enclosing parentheses, so that they do not pile up from one dump to the next.
fn bare(mut sql: &str) -> &str {
    while let Some(inner) = inside(sql) {
        sql = inner.trim();
    }
    sql
}

/// The function's name, without its schema, if the expression is one call.
pub fn called_function(sql: &str) -> Option<&str> {
    let (name, arguments) = bare(sql).split_at(bare(sql).find('(')?);
    let is_name = !name.is_empty()
        && name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '.'))
        && !name.eq_ignore_ascii_case("not");
    inside(arguments).filter(|_| is_name).and_then(|_| name.rsplit('.').next())
}

/// In parentheses, unless it is a call or a name.
fn enclosed(sql: &str) -> String {
    let is_name = bare(sql).chars().all(|c| c.is_alphanumeric() || c == '_');
    if is_name || called_function(sql).is_some() { bare(sql).to_owned() } else { format!("({})", bare(sql)) }
}

/// For the DEFAULT of a column or a domain, where not every expression may stand bare.
pub(super) fn default_clause(sql: &str) -> String {
    let is_constant = sql.parse::<f64>().is_ok() || string_constant(sql).is_some();
    format!("DEFAULT {}", if is_constant { sql.to_owned() } else { enclosed(sql) })
}

/// What is between its quotes, if the expression is one string.
fn string_constant(sql: &str) -> Option<&str> {
    sql.strip_prefix('\'')?.strip_suffix('\'').filter(|text| !text.replace("''", "").contains('\''))
}

/// What `pg_get_expr` gives for the text that a catalog holds.
pub(super) fn expression(sql: &str, style: Style) -> String {
    if style == Style::Pretty { bare(sql) } else { sql }.to_owned()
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

    let unique = if index.role == IndexRole::Plain || index.is_exclusion() { "" } else { "UNIQUE " };
    let target = if table.is_partitioned() { format!("ONLY {target}") } else { target };
    let mut text = format!(
        "CREATE {unique}INDEX {} ON {target} {}",
        quote_ident(&index.name),
        method_and_keys(context, origin, table, index, false)?
    );
    text += &(included(table, index) + nulls(index) + &with_clause(&index.tuning.parameters));
    Ok(match &index.predicate {
        Some(predicate) => {
            format!("{text} WHERE {}", expression(&in_parentheses(origin, predicate, Some(table))?, style))
        }
        None => text,
    })
}

/// From USING to the end of the keys.
fn method_and_keys(
    context: &Context,
    origin: &Origin,
    table: &Table,
    index: &Index,
    with_operators: bool,
) -> Result<String> {
    let mut keys = index_keys(origin, table, index)?;
    for (number, (text, key)) in keys.iter_mut().zip(&index.keys).enumerate() {
        let options = index.key_options.get(number).cloned().unwrap_or_default();
        text.extend(options.collation.map(|collation| collate_clause(&origin.catalog, collation)));
        if let Some(class) = options.class.and_then(|name| OperatorClass::named(index.method, &name)) {
            let schema = origin
                .catalog
                .extensions()
                .find(|(_, each)| Some(&*each.name) == class.extension)
                .map(|(schema, _)| &*schema.name);
            let hidden = schema.filter(|schema| context.names.search_path(None).all(|entry| entry != *schema));
            *text += &format!(" {}{}", hidden.map_or_else(String::new, |schema| quote_ident(schema) + "."), class.name);
            *text += with_clause(&options.class_parameters).trim_start_matches(" WITH");
        }
        *text += order(key);
        text.extend(options.operator.filter(|_| with_operators).map(|operator| {
            if operator.contains('.') { format!(" WITH OPERATOR({operator})") } else { format!(" WITH {operator}") }
        }));
    }
    Ok(format!("USING {} ({})", index.method.name(), keys.join(", ")))
}

/// After a space, if there are any.
pub(super) fn with_clause(parameters: &Parameters) -> String {
    let assignment = |(name, value): &(String, String)| {
        format!("{name}={}", if quote_ident(value) == *value { value.clone() } else { quote_literal(value) })
    };
    if parameters.is_empty() {
        String::new()
    } else {
        format!(" WITH ({})", Vec::from_iter(parameters.iter().map(assignment)).join(", "))
    }
}

/// The words that put a trigger or a rule in this state.
pub(super) fn enabling(state: TriggerEnabled) -> &'static str {
    ["ENABLE", "ENABLE REPLICA", "ENABLE ALWAYS", "DISABLE"][state as usize]
}

pub(super) fn index_keys(origin: &Origin, table: &Table, index: &Index) -> Result<Vec<String>> {
    let key = |(source, _)| {
        Ok(match source {
            KeySource::Column(name) => quote_ident(name),
            KeySource::Expression(sql) => key_expression(origin, table, sql)?,
        })
    };
    index.key_sources(table).map(key).collect()
}

pub(super) fn key_expression(origin: &Origin, table: &Table, sql: &StoredSql) -> Result<String> {
    Ok(match origin.print(sql, Some(table))? {
        call if called_function(&call).is_some() => enclosed(&call),
        other => format!("(({}))", bare(&other)),
    })
}

/// See [`enclosed`].
pub(super) fn in_parentheses(origin: &Origin, sql: &StoredSql, table: Option<&Table>) -> Result<String> {
    origin.print(sql, table).map(|sql| enclosed(&sql))
}

fn included(table: &Table, index: &Index) -> String {
    if index.included.is_empty() {
        String::new()
    } else {
        format!(" INCLUDE ({})", column_list(table, &index.included))
    }
}

fn nulls(index: &Index) -> &'static str {
    if index.nulls_clash { " NULLS NOT DISTINCT" } else { "" }
}

fn order(key: &IndexKey) -> &'static str {
    match (key.descending, key.nulls_first) {
        (false, false) => "",
        (false, true) => " NULLS FIRST",
        (true, true) => " DESC",
        (true, false) => " DESC NULLS LAST",
    }
}

pub(super) fn check(origin: &Origin, check: &Check, table: Option<&Table>, style: Style) -> Result<String> {
    Ok(format!("CHECK ({})", expression(&in_parentheses(origin, &check.expression, table)?, style)))
}

pub(super) fn constraint(context: &Context, constraint: &Constraint, style: Style) -> Result<String> {
    let (keyword, columns) = (constraint.kind().1, column_list(&constraint.table, &constraint.columns()));
    let text = match &constraint.rule {
        Rule::Key(index) if index.is_exclusion() => {
            let (origin, table) = (&constraint.origin, &*constraint.table);
            let predicate = index.predicate.as_ref().map(|sql| in_parentheses(origin, sql, Some(table))).transpose()?;
            let predicate = predicate.map_or_else(String::new, |sql| format!(" WHERE ({})", expression(&sql, style)));
            format!(
                "{keyword} {}{}{}{predicate}",
                method_and_keys(context, origin, table, index, true)?,
                included(table, index),
                with_clause(&index.tuning.parameters)
            )
        }
        Rule::Key(index) => format!("{keyword}{} ({columns}){}", nulls(index), included(&constraint.table, index)),
        Rule::Check(own) => {
            check(&constraint.origin, own, Some(&constraint.table), style)?
                + if constraint.is_private() { " NO INHERIT" } else { "" }
        }
        Rule::Foreign { key, parent } => {
            let target = Class::table(&constraint.origin, parent).shortest_name(context)?;
            let mut text =
                format!("{keyword} ({columns}) REFERENCES {target}({})", column_list(parent, &key.parent_columns));
            text += if key.is_match_full { " MATCH FULL" } else { "" };
            for (event, action) in [("UPDATE", key.on_update), ("DELETE", key.on_delete)] {
                if action != ReferentialAction::NoAction {
                    text += &format!(" ON {event} {}", referential_action(action).1);
                }
            }
            if !key.set_on_delete.is_empty() {
                text += &format!(" ({})", column_list(&constraint.table, &key.columns_set_on_delete()));
            }
            text
        }
    };
    Ok(text + deferral(constraint.deferral()) + if constraint.is_unproven() { " NOT VALID" } else { "" })
}

pub(super) fn deferral(deferral: Deferral) -> &'static str {
    match deferral {
        Deferral::Never => "",
        Deferral::OnRequest => " DEFERRABLE",
        Deferral::Initially => " DEFERRABLE INITIALLY DEFERRED",
    }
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
