//! The bodies of routines: PL/pgSQL, and lists of SQL statements. Both become a [`Program`].
//!
//! The grammar here knows only PL/pgSQL's own words. It finds where each expression or SQL statement ends, and hands
//! that text to the SQL parser. What the names in it mean is settled when it first runs.
//!
//! ```text
//! lexer         words, strings and symbols
//! parser        the steps of reading, and the names in scope
//! block         blocks, declarations and exception handlers
//! control       conditions, loops and RETURN
//! commands      assignment, SQL, RAISE and diagnostics
//! cursors       OPEN, FETCH, MOVE and CLOSE
//! ```

mod block;
mod commands;
mod conditions;
mod control;
mod cursors;
mod lexer;
mod parser;
mod tree;

pub use conditions::condition_named;
use minuet_catalog::{Language, Routine};
use minuet_types::{Result, Type};
pub use tree::*;

use self::parser::{Parser, Returns};
use super::{ast, parse_script};

/// The variables of a trigger's function, in the order of their slots, which come first.
pub const TRIGGER_VARIABLES: [(&str, Type); 12] = [
    ("new", Type::RECORD),
    ("old", Type::RECORD),
    ("tg_name", Type::NAME),
    ("tg_when", Type::TEXT),
    ("tg_level", Type::TEXT),
    ("tg_op", Type::TEXT),
    ("tg_relid", Type::OID),
    ("tg_relname", Type::NAME),
    ("tg_table_name", Type::NAME),
    ("tg_table_schema", Type::NAME),
    ("tg_nargs", Type::INT4),
    ("tg_argv", Type { is_array: true, ..Type::TEXT }),
];

/// Each parameter has the slot of its position. `database` is as for [`parse`](super::parse).
pub fn parse_body(routine: &Routine, database: &str, options: Options) -> Result<Program> {
    let is_sql = routine.language == Language::Sql;
    let mut parser = Parser::new(if is_sql { "" } else { &routine.source }, database, Returns::of(routine))?;
    parser.program.options = options;
    parser.add_label(Some(routine.name.clone()));
    let mut number = 0;
    for (position, parameter) in routine.parameters.iter().enumerate() {
        let slot = parser.add_hidden(parameter.name.as_deref().unwrap_or_default(), VariableType::Parameter(position));
        parser.program.variables[slot].may_be_row = parameter.ty.value_type().is_none_or(Type::is_record);
        if !is_sql || parameter.mode.is_input() {
            number += 1;
            parser.add_name(format!("${number}"), slot);
            parameter.name.iter().for_each(|name| parser.add_name(name.clone(), slot));
        }
    }
    if is_sql {
        return sql_program(parser, &routine.source, database);
    }
    if routine.is_trigger() {
        for (name, ty) in TRIGGER_VARIABLES {
            parser.add_variable(name, VariableType::Known(ty));
        }
    } else if routine.result.polymorphic().is_some() {
        parser.add_variable("$0", VariableType::Result);
    }
    parser.finish()
}

/// The body of a DO statement.
pub fn parse_inline(source: &str, database: &str, options: Options) -> Result<Program> {
    let mut parser = Parser::new(source, database, Returns::Void)?;
    parser.program.options = options;
    parser.add_label(Some("inline_code_block".to_owned()));
    parser.finish()
}

/// In these a column hides a parameter of its name.
fn sql_program(parser: Parser, source: &str, database: &str) -> Result<Program> {
    let (scope, mut program) = (parser.scope, parser.program);
    program.options.conflict = VariableConflict::UseColumn;
    let statements = parse_script(source, database)?;
    for (statement, place) in statements {
        program.sql.push(Sql { text: source[place].into(), scope, statement: Ok(statement), is_expression: false });
    }
    Ok(program)
}

/// `SELECT value`
pub fn selection_of(value: ast::Expr) -> ast::Statement {
    let end = ast::Span::empty().end;
    let select = ast::Select { items: vec![ast::SelectItem::Expr(value, None, end)], ..ast::Select::default() };
    ast::Statement::Query(Box::new(ast::Query::of(ast::Body::Select(Box::new(select)))))
}
