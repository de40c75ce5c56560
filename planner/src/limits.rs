//! Bounds on what one statement may ask of the parser and the planner.

/// The text of one query message.
pub const MAX_SQL_BYTES: usize = 64 << 20;
/// Parentheses, subqueries and prefix operators inside one another.
pub const MAX_NESTING: usize = 200;
/// Tokens in one expression, counting those around it. This bounds the depth of operator chains.
pub const MAX_EXPRESSION_TOKENS: usize = 100_000;
/// The depth of a bound expression or plan. A chain of AND or OR counts once.
pub const MAX_DEPTH: usize = 1000;
/// Address space for running the deepest statement. Only the pages that are touched take memory.
pub const STACK_BYTES: usize = 256 << 20;
/// Columns of all tables, views and subqueries in a statement, once views and CTEs are expanded.
pub const MAX_PLAN_COLUMNS: usize = 100_000;
/// Relations in one FROM clause.
pub const MAX_JOINED: usize = 250;
pub const MAX_RESULT_COLUMNS: usize = 1664;
pub const MAX_TABLE_COLUMNS: usize = 1600;
pub const MAX_PARAMETERS: usize = 65_535;
/// Longer identifiers are cut, as in PostgreSQL.
pub const MAX_IDENTIFIER_BYTES: usize = minuet_types::limits::MAX_NAME_BYTES;
/// Calls of users' functions, procedures and triggers inside one another.
pub const MAX_CALL_DEPTH: usize = 2000;
/// The stack that such calls may take together.
pub const MAX_CALL_STACK_BYTES: usize = 64 << 20;
