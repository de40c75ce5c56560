//! From syntax to a typed plan, by PostgreSQL's rules for names and types.

mod assignment;
mod call;
mod coerce;
mod cte;
mod definition;
mod from;
mod grouping;
mod indirection;
mod insert;
mod literal;
mod naming;
mod new_definition;
mod operator;
mod privilege;
mod query;
mod recorder;
mod relation;
mod scalar;
mod scope;
mod select;
mod subquery;
mod table_function;
mod traversal;
mod user_type;
mod whole_row;
mod window;
mod write;

use std::sync::Arc;

use minuet_catalog::{Catalog, Namespace, Oid, Version};
use minuet_types::{Env, Error, Result, Type, bail, interrupt};

use crate::limits::{MAX_DEPTH, MAX_PLAN_COLUMNS, MAX_RESULT_COLUMNS};
use crate::syntax::ast;
use crate::{ColumnId, ColumnInfo, Expr, Field, Node, Op, Plan, Query};
use cte::Cte;
pub use new_definition::{Definition, ViewQuery};
pub use recorder::Clock;
use recorder::Recorder;
use relation::OpenView;
use scope::Level;

/// Binds one statement.
pub struct Binder<'a> {
    names: &'a Namespace<'a>,
    env: &'a Env,
    database: &'a str,
    /// The statement's text, for the positions of errors. Empty for stored text.
    sql: &'a str,
    columns: Vec<ColumnInfo>,
    /// None where parameters are not allowed.
    parameters: Option<Vec<Type>>,
    /// Whether the parameters stand for literals: see [`crate::syntax::NormalizedQuery`].
    literals_lifted: bool,
    /// The enclosing queries, outermost first.
    levels: Vec<Level>,
    ctes: Vec<Cte>,
    view: Option<OpenView<'a>>,
    /// Set while the text of a new definition is bound, but not that of the others which it leads to.
    recorder: Option<Recorder>,
    /// False for a view that is only being defined or examined, which needs no privilege to read.
    reads_rows: bool,
    /// Whether the text is a stored definition's, whose strings no setting of the session's may affect.
    is_stored: bool,
    /// The catalog that keeps the text being bound, if one does.
    text_catalog: Option<Arc<Catalog>>,
    /// Where the names of types are sought, if not in the session's version.
    type_version: Option<Version>,
    /// The writes in the statement's WITH, each with the id and the columns of its result.
    writes: Vec<(Plan, (ColumnId, Vec<ColumnId>))>,
    closed_columns: Vec<privilege::ClosedColumn>,
    /// The tables whose columns are read outside aggregates because their primary key is grouped.
    grouped_by_key: Vec<Oid>,
    overrides_identity: bool,
    depth: usize,
    is_reusable: bool,
    notices: Vec<Error>,
}

/// A bound query whose columns are not yet settled: an untyped literal can still take the type that its reader wants.
struct Rows {
    plan: Plan,
    outputs: Vec<(String, Expr)>,
}

impl<'a> Binder<'a> {
    pub fn new(names: &'a Namespace<'a>, env: &'a Env, database: &'a str, sql: &'a str) -> Binder<'a> {
        Binder {
            names,
            env,
            database,
            sql,
            columns: Vec::new(),
            parameters: None,
            literals_lifted: false,
            levels: Vec::new(),
            ctes: Vec::new(),
            view: None,
            recorder: None,
            reads_rows: true,
            is_stored: false,
            text_catalog: None,
            type_version: None,
            writes: Vec::new(),
            closed_columns: Vec::new(),
            grouped_by_key: Vec::new(),
            overrides_identity: false,
            depth: 0,
            is_reusable: true,
            notices: Vec::new(),
        }
    }

    /// Allows parameters. Those that are unknown, or beyond the list, take their types from their use.
    pub fn with_parameters(self, types: Vec<Type>, literals_lifted: bool) -> Binder<'a> {
        Binder { parameters: Some(types), literals_lifted, ..self }
    }

    /// For DDL on a branch, whose objects can use only its own types.
    pub fn with_types_of(self, version: Version) -> Binder<'a> {
        Binder { type_version: Some(version), ..self }
    }

    /// Whether the query means the same at any later time, while the catalogs and settings stay the same.
    pub fn is_reusable(&self) -> bool {
        self.is_reusable
    }

    pub fn take_notices(&mut self) -> Vec<Error> {
        std::mem::take(&mut self.notices)
    }

    pub fn statement(&mut self, statement: &ast::Statement) -> Result<Query> {
        let (plan, outputs) = match statement {
            ast::Statement::Query(query) => self.query(query).map(|rows| (rows.plan, Some(rows.outputs)))?,
            ast::Statement::Write(write) => self.write(write)?,
        };
        let Some(mut outputs) = outputs else { return self.finish(plan, None) };
        let mut named_oids = Vec::new();
        for (position, (_, expr)) in outputs.iter_mut().enumerate() {
            if expr.ty.element().unwrap_or(expr.ty).is_reg() {
                named_oids.push((position, expr.ty));
                *expr = self.with_name(expr.take())?;
            }
        }
        let mut query = self.finish(plan, Some(outputs))?;
        if let Some(result) = &mut query.result {
            named_oids.into_iter().for_each(|(position, ty)| result[position].0.ty = ty);
        }
        Ok(query)
    }

    /// A `regclass` or one of its kin, for a client: a record of its oid and its name, as either may be asked for.
    fn with_name(&mut self, oid: Expr) -> Result<Expr> {
        self.evaluating_once(oid, |binder, oid| {
            let both = scalar::row(vec![oid.clone(), binder.printable(oid.clone())?]);
            Ok(Expr::new(Op::Case, vec![oid.null_test(), Expr::null(Type::RECORD), both], Type::RECORD))
        })
    }

    pub fn select_statement(&mut self, query: &ast::Query) -> Result<Query> {
        let rows = self.query(query)?;
        self.finish(rows.plan, Some(rows.outputs))
    }

    fn finish(&mut self, plan: Plan, outputs: Option<Vec<(String, Expr)>>) -> Result<Query> {
        let (plan, result): (_, Option<Vec<_>>) = match outputs {
            None => (plan, None),
            Some(outputs) if outputs.len() > MAX_RESULT_COLUMNS => {
                bail!(TOO_MANY_COLUMNS, "target lists can have at most {MAX_RESULT_COLUMNS} entries");
            }
            Some(outputs) => {
                let outputs = outputs.into_iter().map(|(name, expr)| Ok((name, self.printable(expr)?)));
                let outputs = outputs.collect::<Result<_>>()?;
                let (plan, columns) = self.settle(Rows { plan, outputs })?;
                let field = |(name, column): (String, ColumnId)| {
                    let info = &self.columns[column.0];
                    (Field { name, ty: info.ty, origin: info.origin }, column)
                };
                (plan, Some(columns.into_iter().map(field).collect()))
            }
        };
        let (mut inputs, results): (Vec<_>, Vec<_>) = std::mem::take(&mut self.writes).into_iter().unzip();
        inputs.push(plan);
        let plan = if results.is_empty() { inputs.remove(0) } else { Plan::new(Node::AfterWrites(results), inputs) };
        self.permit_locks(&plan)?;
        self.permit_columns(&plan, result.as_deref().unwrap_or_default())?;
        let parameters = self.parameters.iter().flatten();
        let parameters = parameters.map(|ty| if *ty == Type::UNKNOWN { Type::TEXT } else { *ty }).collect();
        Ok(Query { plan, result, columns: self.columns.clone(), parameters })
    }

    fn new_column(&mut self, name: &str, ty: Type) -> Result<ColumnId> {
        if self.columns.len() >= MAX_PLAN_COLUMNS {
            bail!(STATEMENT_TOO_COMPLEX, "statement uses more than {MAX_PLAN_COLUMNS} columns");
        }
        self.columns.push(ColumnInfo { name: name.to_owned(), ty, origin: None });
        Ok(ColumnId(self.columns.len() - 1))
    }

    fn column_expr(&self, column: ColumnId) -> Expr {
        Expr::column(column, self.columns[column.0].ty)
    }

    /// Makes each output a column of the plan.
    fn settle(&mut self, rows: Rows) -> Result<(Plan, Vec<(String, ColumnId)>)> {
        let mut computed = Vec::new();
        let mut columns = Vec::new();
        for (name, expr) in rows.outputs {
            let expr = self.typed(expr)?;
            let column = self.column_for(&name, expr, &rows.plan, &mut computed)?;
            columns.push((name, column));
        }
        Ok((rows.plan.computing(computed), columns))
    }

    /// The column of `input` that the expression is, or else a new one, added to `computed`.
    fn column_for(
        &mut self,
        name: &str,
        expr: Expr,
        input: &Plan,
        computed: &mut Vec<(ColumnId, Expr)>,
    ) -> Result<ColumnId> {
        if let Op::Column(column) = expr.op
            && input.output.binary_search(&column).is_ok()
        {
            return Ok(column);
        }
        let column = self.new_column(name, expr.ty)?;
        computed.push((column, expr));
        Ok(column)
    }

    fn nested<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        interrupt::poll()?;
        if self.depth >= MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "statement is more than {MAX_DEPTH} levels deep");
        }
        self.depth += 1;
        let result = bind(self);
        self.depth -= 1;
        result
    }

    /// Points the error at a token, unless it already points somewhere.
    fn located(&self, error: Error, span: ast::Span) -> Error {
        if error.position.is_some() || self.sql.is_empty() || self.view.is_some() || span.start.line == 0 {
            return error;
        }
        error.with_position(crate::syntax::position(self.sql, span.start))
    }
}

/// Refuses the first clause that is present.
fn refuse(clauses: &[(bool, &str)]) -> Result<()> {
    clauses.iter().find(|(present, _)| *present).map_or(Ok(()), |(_, name)| Err(Error::unsupported(name)))
}
