//! From syntax to a typed plan, by PostgreSQL's rules for names and types.
//!
//! [`Binder`] walks the syntax, with a file for each kind of clause. What it learns on the way is kept by these:
//!
//! ```text
//! scope       the enclosing queries, and the column names that each offers
//! resolver    the names of relations and types
//! columns     the ids of the plan's columns
//! coerce      casts, and the types of strings and of `parameters`
//! builder     operators and calls, over bound arguments
//! privilege   what the role may read and write
//! recorder    what the names and constants of a new definition mean
//! ```

mod assignment;
mod builder;
mod call;
mod coerce;
mod collation;
mod columns;
mod cte;
mod definition;
mod exclusion;
mod from;
mod grouping;
mod hierarchy;
mod hypothetical;
mod indirection;
mod insert;
mod literal;
mod merge;
mod naming;
mod new_definition;
mod parameters;
mod policy;
mod privilege;
mod procedural;
mod query;
mod recorder;
mod relation;
mod resolver;
mod rollup;
mod routine;
mod rule;
mod scalar;
mod scope;
mod select;
mod subquery;
mod system_column;
mod table_function;
mod traversal;
mod trigger;
mod updatable;
mod user_type;
mod whole_row;
mod window;
mod write;

use std::mem::{replace, take};

use builder::ExprBuilder;
use coerce::Coercer;
use columns::{Columns, NamedColumns, Outputs};
use cte::{Ctes, Writes};
use minuet_catalog::{Namespace, Oid, Version};
use minuet_files::FileRoot;
use minuet_types::{Env, Error, Result, Type, bail, interrupt};
pub use new_definition::{Definition, ViewQuery};
use parameters::Parameters;
use privilege::Permissions;
use procedural::Variables;
pub use procedural::{BodyScope, Goal, ResultShape, TransitionTables, ValueType, result_shape};
pub use recorder::Clock;
use recorder::Recorder;
use resolver::{FoundDomain, Resolver};
use routine::Inlined;
pub use routine::output_type;
use scope::Scopes;

use crate::limits::{MAX_DEPTH, MAX_RESULT_COLUMNS};
use crate::syntax::{TypeName, ast};
use crate::{ColumnId, Field, Plan, Query};

/// Binds one statement.
pub struct Binder<'a> {
    names: &'a Namespace<'a>,
    env: &'a Env,
    /// The statement's text, for the positions of errors. Empty for stored text.
    sql: &'a str,
    resolver: Resolver<'a>,
    files: Option<&'a FileRoot>,
    scopes: Scopes,
    ctes: Ctes,
    writes: Writes,
    columns: Columns,
    coercer: Coercer<'a>,
    permissions: Permissions<'a>,
    variables: Variables<'a>,
    /// Set while a function's body is bound in place of its call.
    inlined: Option<Inlined>,
    /// Set while the text of a new definition is bound, but not that of the others which it leads to.
    recorder: Option<Recorder>,
    /// False for a view that is only being defined or examined, which needs no privilege to read.
    reads_rows: bool,
    /// The tables whose columns are read outside aggregates because their primary key is grouped.
    grouped_by_key: Vec<Oid>,
    overrides_identity: bool,
    /// Whether the text is a stored definition's, whose meaning no later function or operator may change.
    is_settled: bool,
    /// Every table that is read, for FOR UPDATE to find inside views and subqueries.
    stored_rows: Vec<scope::Stored>,
    depth: Depth,
    is_reusable: bool,
    notices: Vec<Error>,
}

/// How deeply the binding has recursed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Depth(usize);

impl Depth {
    fn deeper(self) -> Result<Depth> {
        interrupt::poll()?;
        if self.0 >= MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "statement is more than {MAX_DEPTH} levels deep");
        }
        Ok(Depth(self.0 + 1))
    }
}

/// A bound query whose columns are not yet settled: an untyped literal can still take the type that its reader wants.
struct BoundQuery {
    plan: Plan,
    outputs: Outputs,
}

impl<'a> Binder<'a> {
    pub fn new(names: &'a Namespace<'a>, env: &'a Env, database: &'a str, sql: &'a str) -> Binder<'a> {
        Binder {
            names,
            env,
            sql,
            resolver: Resolver::new(names, database),
            files: None,
            scopes: Scopes::default(),
            ctes: Ctes::default(),
            writes: Writes::default(),
            columns: Columns::default(),
            coercer: Coercer::new(names, env),
            permissions: Permissions::new(&names.guard),
            variables: Variables::default(),
            inlined: None,
            recorder: None,
            reads_rows: true,
            grouped_by_key: Vec::new(),
            overrides_identity: false,
            is_settled: false,
            stored_rows: Vec::new(),
            depth: Depth::default(),
            is_reusable: true,
            notices: Vec::new(),
        }
    }

    /// Allows parameters. Those that are unknown, or beyond the list, take their types from their use.
    pub fn with_parameters(mut self, types: Vec<Type>, literals_lifted: bool) -> Binder<'a> {
        self.coercer.parameters = Parameters::allowed(types, literals_lifted);
        self
    }

    /// Allows `read_csv` and `read_parquet`.
    pub fn with_files(self, files: Option<&'a FileRoot>) -> Binder<'a> {
        Binder { files, ..self }
    }

    /// For DDL on a branch, whose objects can use only its own types.
    pub fn with_types_of(self, version: Version) -> Binder<'a> {
        Binder { resolver: self.resolver.with_types_of(version), ..self }
    }

    /// Whether the query means the same at any later time, while the catalogs and settings stay the same.
    pub fn is_reusable(&self) -> bool {
        self.is_reusable && !self.coercer.may_have_read_clock()
    }

    /// The type of the values, and the domain if the name is one's.
    pub fn resolve_type(&self, name: &TypeName) -> Result<(Type, Option<FoundDomain>)> {
        self.resolver.resolve_type(name)
    }

    /// The type, with the collation of this name.
    pub fn collated(&self, ty: Type, name: &minuet_catalog::Name) -> Result<Type> {
        self.resolver.collated(ty, name)
    }

    pub fn take_notices(&mut self) -> Vec<Error> {
        take(&mut self.notices)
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
                *expr = self.build().with_name(expr.take())?;
            }
        }
        let mut query = self.finish(plan, Some(outputs))?;
        if let Some(result) = &mut query.result {
            named_oids.into_iter().for_each(|(position, ty)| result[position].0.ty = ty);
        }
        Ok(query)
    }

    pub fn select_statement(&mut self, query: &ast::Query) -> Result<Query> {
        let rows = self.query(query)?;
        self.finish(rows.plan, Some(rows.outputs))
    }

    fn finish(&mut self, plan: Plan, outputs: Option<Outputs>) -> Result<Query> {
        let (plan, result): (_, Option<Vec<_>>) = match outputs {
            None => (plan, None),
            Some(outputs) if outputs.len() > MAX_RESULT_COLUMNS => {
                bail!(TOO_MANY_COLUMNS, "target lists can have at most {MAX_RESULT_COLUMNS} entries");
            }
            Some(outputs) => {
                let outputs = outputs.into_iter().map(|(name, expr)| Ok((name, self.coercer.printable(expr)?)));
                let outputs = outputs.collect::<Result<_>>()?;
                let (plan, columns) = self.settle(BoundQuery { plan, outputs })?;
                let field = |(name, column): (String, ColumnId)| {
                    let info = &self.columns[column];
                    (Field { name, ty: info.ty, origin: info.origin }, column)
                };
                (plan, Some(columns.into_iter().map(field).collect()))
            }
        };
        let plan = take(&mut self.writes).before(plan);

        self.permissions.permit_columns(&plan, result.as_deref().unwrap_or_default())?;
        Ok(Query { plan, result, columns: self.columns.all().to_vec(), parameters: self.coercer.parameters.types() })
    }

    /// Makes each output a column of the plan.
    fn settle(&mut self, rows: BoundQuery) -> Result<(Plan, NamedColumns)> {
        let mut computed = Vec::new();
        let mut columns = Vec::new();
        for (name, expr) in rows.outputs {
            let expr = self.coercer.typed(expr)?;
            let column = self.columns.holding(&name, expr, &rows.plan, &mut computed)?;
            columns.push((name, column));
        }
        Ok((rows.plan.computing(computed), columns))
    }

    fn build(&mut self) -> ExprBuilder<'_, 'a> {
        ExprBuilder::new(&mut self.coercer, &mut self.columns, self.resolver.text_catalog.as_ref(), self.depth)
    }

    fn nested<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = self.depth;
        self.depth = outer.deeper()?;
        let result = bind(self);
        self.depth = outer;
        result
    }

    /// Binds a definition's text, which sees nothing of the statement around it.
    fn apart<T>(&mut self, resolver: Resolver<'a>, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer =
            (take(&mut self.scopes), take(&mut self.ctes), take(&mut self.sql), replace(&mut self.resolver, resolver));
        let (variables, inlined) = (take(&mut self.variables), self.inlined.take());
        // A body's own `bind` sets `inlined` again, with the depth that it has worked out.
        let result = self.nested(bind);
        (self.variables, self.inlined) = (variables, inlined);
        (self.scopes, self.ctes, self.sql, self.resolver) = outer;
        result
    }

    /// Binds definitions of this version, whose functions are then that version's.
    fn for_version<T>(&mut self, version: &Version, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = self.resolver.text_version.replace(version.clone());
        let result = bind(self);
        self.resolver.text_version = outer;
        result
    }

    /// Binds text that the catalog has already, and that is no part of any new definition.
    fn as_stored<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (recorder, was_stored) = (self.recorder.take(), self.coercer.set_reads_stored_text(true));
        let was_settled = replace(&mut self.is_settled, true);
        let result = bind(self);
        (self.recorder, self.is_settled) = (recorder, was_settled);
        self.coercer.set_reads_stored_text(was_stored);
        result
    }

    fn apart_from_recording<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let recorder = self.recorder.take();
        let result = bind(self);
        self.recorder = recorder;
        result
    }

    /// Points the error at a token, unless it already points somewhere.
    fn located(&self, error: Error, span: ast::Span) -> Error {
        if error.position.is_some() || self.sql.is_empty() || span.start.line == 0 {
            return error;
        }
        error.with_position(crate::syntax::position(self.sql, span.start))
    }
}

/// Refuses the first clause that is present.
fn refuse(clauses: &[(bool, &str)]) -> Result<()> {
    clauses.iter().find(|(present, _)| *present).map_or(Ok(()), |(_, name)| Err(Error::unsupported(name)))
}
