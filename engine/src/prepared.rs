//! Statements that are parsed once, and the plans kept with them.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use minuet_catalog::system::PreparedStatement;
use minuet_catalog::{Dependencies, Oid};
use minuet_planner::bind::{Binder, BodyScope, TransitionTables};
use minuet_planner::syntax::plpgsql::{NameScope, Program};
use minuet_planner::syntax::{self, CopyDirection, Ddl, NormalizedQuery, Statement, TypeName, ast};
use minuet_planner::{Field, Query};
use minuet_types::{Result, Type, bail, error, heap, timestamp_of};
use parking_lot::Mutex;

use crate::context::Context;
use crate::isolation::Access;
use crate::settings::Binding;

const MAX_CACHED_PLANS: usize = 256;
/// Longer statements rarely repeat, and their plans are large.
const MAX_CACHED_BYTES: usize = 8192;
const STATEMENTS_PER_MEMORY_CHECK: usize = 8;

pub struct Prepared {
    pub(crate) sql: Arc<str>,
    /// None if the text was empty.
    pub(crate) statement: Option<Statement>,
    /// None if it takes no parameters.
    declared: Option<Declared>,
    literals_lifted: bool,
    /// The statement's own part of `sql`.
    place: Range<usize>,
    /// What the client has been told of its parameters, and of its result once it is described.
    parameters: Mutex<Arc<[Type]>>,
    fields: Mutex<Option<Option<Arc<[Field]>>>>,
    bound: Mutex<Option<Arc<Bound>>>,
    id: OnceLock<u64>,
    /// When it was given a name, and whether by PREPARE.
    naming: (i64, bool),
    /// Set for a statement of a routine's body.
    surroundings: Option<Box<Surroundings>>,
}

/// What the names in a statement of a routine's body may mean.
pub(crate) struct Surroundings {
    /// None for a statement that EXECUTE has made.
    pub body: Option<(Arc<Program>, NameScope)>,
    /// Of the variables, or else of the parameters.
    pub types: Vec<Type>,
    pub transitions: Option<TransitionTables>,
}

/// The types that the client gave a statement's parameters. An unknown one is inferred.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Declared {
    /// For a domain, its base type.
    pub types: Vec<Type>,
    /// The positions of those that are domains, each with its domain.
    pub domains: Vec<(usize, Oid)>,
}

impl From<Vec<Type>> for Declared {
    fn from(types: Vec<Type>) -> Declared {
        Declared { types, domains: Vec::new() }
    }
}

impl Declared {
    pub fn push(&mut self, ty: Type, domain: Option<Oid>) {
        self.domains.extend(domain.map(|domain| (self.types.len(), domain)));
        self.types.push(ty);
    }
}

/// A statement as it reads under certain catalogs and settings.
pub(crate) struct Bound {
    pub query: Query,
    pub writes: bool,
    /// The plan for all parameters, if there is one, and what it reads and locks.
    pub generic: OnceLock<Option<(Query, Access)>>,
    pub dependencies: Arc<Dependencies>,
    /// Whether it may be kept for later.
    pub is_reusable: bool,
    binding: Arc<Binding>,
    /// Of the names of versions, and of privileges.
    generations: [u64; 2],
}

impl Bound {
    /// `bind` may be called twice. The binder that it returns is passed on.
    pub fn new<'b>(
        context: &Context,
        bind: impl FnMut() -> Result<(Query, Binder<'b>)>,
    ) -> Result<(Bound, Binder<'b>)> {
        let generations = generations(context);
        let (query, mut binder) = context.names.including_later(bind)?;
        binder.take_notices().into_iter().for_each(|notice| context.notice(notice));
        let dependencies = Arc::new(context.names.take_dependencies());
        // A kept plan would keep its snapshots from being collected.
        let is_reusable = binder.is_reusable() && dependencies.versions().all(|version| version.branch().is_some());
        let (writes, binding) = (query.writes(), context.settings.binding.clone());
        Ok((Bound { query, writes, generic: OnceLock::new(), dependencies, is_reusable, binding, generations }, binder))
    }

    /// Whether binding the statement again would give the same.
    pub fn is_current(&self, context: &Context) -> Result<bool> {
        Ok(Binding::agree(&self.binding, &context.settings.binding)
            && self.generations == generations(context)
            && self.dependencies.are_current(context.transaction)?)
    }
}

impl Prepared {
    pub(crate) fn new(sql: Arc<str>, statement: Option<Statement>, declared: Option<Declared>) -> Prepared {
        let types = declared.iter().flat_map(|declared| &declared.types);
        let parameters = Mutex::new(types.map(|ty| if *ty == Type::UNKNOWN { Type::TEXT } else { *ty }).collect());
        let (place, (fields, bound, id)) = (0..sql.len(), Default::default());
        Prepared {
            sql,
            statement,
            declared,
            literals_lifted: false,
            place,
            parameters,
            fields,
            bound,
            id,
            naming: (0, false),
            surroundings: None,
        }
    }

    /// For one of several statements in a text.
    pub(crate) fn at(self, place: Range<usize>) -> Prepared {
        Prepared { place, ..self }
    }

    pub(crate) fn within(self, surroundings: Surroundings) -> Prepared {
        Prepared { surroundings: Some(Box::new(surroundings)), ..self }
    }

    /// For PREPARE. `sql` is that command's text.
    pub(crate) fn named(
        context: &Context,
        sql: Arc<str>,
        parameters: &[TypeName],
        statement: &ast::Statement,
    ) -> Result<Prepared> {
        let mut types = Declared::default();
        for name in parameters {
            let (ty, domain) = context.binder("").resolve_type(name)?;
            types.push(ty, domain.map(|(_, domain)| domain));
        }
        Ok(Prepared::new(sql, Some(Statement::Data(statement.clone())), Some(types)).named_now(true))
    }

    pub(crate) fn named_now(self, is_from_sql: bool) -> Prepared {
        Prepared { naming: (timestamp_of(SystemTime::now()), is_from_sql), ..self }
    }

    pub(crate) fn listed_as(&self, name: &str) -> PreparedStatement {
        let ((created, is_from_sql), parameters) = (self.naming, self.parameters().to_vec());
        PreparedStatement { name: name.to_owned(), statement: self.sql.to_string(), parameters, is_from_sql, created }
    }

    /// For EXECUTE, which must give a value to each.
    pub(crate) fn parameters_for(&self, name: &str, arguments: &[ast::Expr]) -> Result<Arc<[Type]>> {
        let types = self.parameters();
        if types.len() != arguments.len() {
            let error = error!(SYNTAX_ERROR, "wrong number of parameters for prepared statement \"{name}\"");
            return Err(error.with_detail(format!("Expected {} parameters but got {}.", types.len(), arguments.len())));
        }
        Ok(types)
    }

    /// Settles the types of the parameters and results of a query or a write.
    pub(crate) fn describe_as(&self, query: &Query) {
        self.expect_parameters(&query.parameters);
        self.promise_fields(
            query.result.as_ref().map(|result| result.iter().map(|(field, _)| field.clone()).collect()),
        );
    }

    pub(crate) fn text(&self) -> &str {
        self.sql.get(self.place.clone()).unwrap_or(&self.sql)
    }

    /// Its text for `pg_stat_statements`: with parameters for its literals where that is simple, and with no password.
    pub(crate) fn generic_text(&self) -> Cow<'_, str> {
        let mut normalized = NormalizedQuery::default();
        match self.statement {
            Some(Statement::Access(_)) => without_passwords(self.text()).into(),
            _ if normalized.read(self.text()) => normalized.text().to_owned().into(),
            _ => self.text().into(),
        }
    }

    /// The same for statements with the same generic text.
    pub(crate) fn id(&self) -> u64 {
        *self.id.get_or_init(|| FixedState::default().hash_one(self.generic_text()))
    }

    pub(crate) fn once(sql: Arc<str>, statement: Statement) -> Prepared {
        Prepared::new(sql, Some(statement), None)
    }

    pub(crate) fn parse(sql: &str, database: &str, declared: Declared, literals_lifted: bool) -> Result<Prepared> {
        let mut statements = syntax::parse_script(sql, database)?;
        if statements.len() > 1 {
            bail!(SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement");
        }
        let (statement, place) = statements.pop().unzip();
        let prepared = Prepared::new(sql.into(), statement, Some(declared));
        Ok(Prepared { literals_lifted, place: place.unwrap_or_default(), ..prepared })
    }

    pub fn parameters(&self) -> Arc<[Type]> {
        self.parameters.lock().clone()
    }

    /// Their types as the client is told them.
    pub fn parameter_oids(&self) -> Vec<u32> {
        let oid = |(position, ty): (usize, &Type)| self.domain_of(position).map_or(ty.oid(), |domain| domain.0);
        self.parameters().iter().enumerate().map(oid).collect()
    }

    pub(crate) fn domain_of(&self, parameter: usize) -> Option<Oid> {
        let domains = &self.declared.as_ref()?.domains;
        domains.iter().find(|(position, _)| *position == parameter).map(|(_, domain)| *domain)
    }

    /// None if it returns no rows.
    pub fn fields(&self) -> Option<Arc<[Field]>> {
        self.fields.lock().clone().flatten()
    }

    pub(crate) fn is_declared_as(&self, types: &Declared) -> bool {
        self.declared.as_ref() == Some(types)
    }

    /// None if it takes no parameters.
    pub(crate) fn declared_types(&self) -> Option<Vec<Type>> {
        self.declared.as_ref().map(|declared| declared.types.clone())
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.declared.is_some()
    }

    pub(crate) fn expect_parameters(&self, types: &[Type]) {
        let mut parameters = self.parameters.lock();
        if **parameters != *types {
            *parameters = types.into();
        }
    }

    pub(crate) fn promise_fields(&self, fields: Option<Arc<[Field]>>) {
        *self.fields.lock() = Some(fields);
    }

    /// Whether the statement still gives what the client was told. An enum may have gained labels.
    pub(crate) fn check_promise(&self, query: &Query) -> Result<()> {
        let fields = self.fields.lock();
        let (Some(promised), Some(Statement::Data(_))) = (&*fields, &self.statement) else { return Ok(()) };
        let (promised, result) = (promised.as_deref().unwrap_or_default(), query.result.as_deref().unwrap_or_default());
        let is_kept = |(old, (new, _)): (&Field, &(Field, _))| {
            old.name == new.name && old.ty.is_same(new.ty) && old.ty.modifier == new.ty.modifier
        };
        if promised.len() == result.len() && promised.iter().zip(result).all(is_kept) {
            return Ok(());
        }
        // Drivers prepare the statement again when they see this routine.
        Err(error!(FEATURE_NOT_SUPPORTED, "cached plan must not change result type")
            .with_routine("RevalidateCachedQuery"))
    }

    /// A binder for its text, with parameters of the types that the client has been told.
    pub(crate) fn binder<'c>(&'c self, context: &'c Context) -> Binder<'c> {
        self.binder_with(context, self.declared.as_ref().map(|_| self.parameters().to_vec()))
    }

    fn binder_with<'c>(&'c self, context: &'c Context, types: Option<Vec<Type>>) -> Binder<'c> {
        let binder = context.binder(if self.literals_lifted { "" } else { &self.sql });
        if let Some(Surroundings { body, types, transitions }) = self.surroundings.as_deref() {
            let body = body.as_ref().map(|(program, names)| BodyScope { program, names: *names, types });
            return binder.with_variables(body, transitions.as_ref()).with_values(types);
        }
        if let Some(types) = types { binder.with_parameters(types, self.literals_lifted) } else { binder }
    }

    /// The types of its parameters under today's definitions. None for a statement that can use no parameter.
    pub(crate) fn infer_parameters(&self, context: &Context, declared: Option<Vec<Type>>) -> Result<Option<Vec<Type>>> {
        context.attempt.catch_up()?;
        let mut binder = self.binder_with(context, declared);
        let query = match (&self.statement, self.data()) {
            (Some(Statement::Ddl(ddl)), _) if let Ddl::CreateTableAs { query, .. } = &**ddl => {
                binder.select_statement(query)
            }
            (_, Some(statement)) => binder.statement(statement),
            _ => return Ok(None),
        };
        query.map(|query| Some(query.parameters))
    }

    /// The SELECT, INSERT, UPDATE or DELETE in it.
    pub(crate) fn data(&self) -> Option<&ast::Statement> {
        match self.statement.as_ref()? {
            Statement::Data(statement) | Statement::Explain { statement, .. } => Some(statement),
            Statement::Cursor(syntax::CursorCommand::Declare { query, .. }) => Some(query),
            Statement::Copy(syntax::Copy { direction: CopyDirection::OutOfQuery(statement), .. }) => Some(statement),
            _ => None,
        }
    }

    /// The statement bound afresh, with its parameters' types inferred, unless a kept binding still holds.
    pub(crate) fn bound(&self, context: &Context) -> Result<Arc<Bound>> {
        self.kept(context)?.map_or_else(|| self.bind(context, self.declared_types()), Ok)
    }

    /// Like [`Self::bound`], for parameters that have been read already, so their types cannot change.
    pub(crate) fn bound_for_execution(&self, context: &Context) -> Result<Arc<Bound>> {
        let types = self.parameters();
        if let Some(bound) = self.kept(context)?.filter(|bound| *bound.query.parameters == *types) {
            return Ok(bound);
        }
        self.bind(context, self.declared.as_ref().map(|_| types.to_vec()))
    }

    fn kept(&self, context: &Context) -> Result<Option<Arc<Bound>>> {
        let Some(bound) = self.bound.lock().clone() else { return Ok(None) };
        Ok(bound.is_current(context)?.then_some(bound))
    }

    fn bind(&self, context: &Context, types: Option<Vec<Type>>) -> Result<Arc<Bound>> {
        *self.bound.lock() = None;
        context.attempt.stop_presuming()?;
        let (bound, _) = Bound::new(context, || {
            let mut binder = self.binder_with(context, types.clone());
            let query = match (&self.statement, self.data()) {
                (Some(Statement::Call(call)), _) => binder.call_statement(call)?.0,
                (_, Some(statement)) => binder.statement(statement)?,
                _ => bail!(INTERNAL_ERROR, "the statement has no plan"),
            };
            Ok((query, binder))
        })?;
        let bound = Arc::new(bound);
        *self.bound.lock() = bound.is_reusable.then(|| bound.clone());
        Ok(bound)
    }
}

pub(crate) fn generations(context: &Context) -> [u64; 2] {
    [context.names.store().names_generation(), context.connection.shared.auth.generation()]
}

/// A session's statements by their text, as given or normalised. None marks a normalised text that does not parse.
#[derive(Default)]
pub(crate) struct PlanCache(HashMap<String, Option<Arc<Prepared>>>);

impl PlanCache {
    pub fn get(&self, key: &str) -> Option<Option<Arc<Prepared>>> {
        self.0.get(key).cloned()
    }

    pub fn put(&mut self, key: &str, prepared: Option<Arc<Prepared>>) {
        if self.0.len() >= MAX_CACHED_PLANS || require_room_for_another(self.0.len()).is_err() {
            self.0.clear();
        }
        if key.len() <= MAX_CACHED_BYTES {
            self.0.insert(key.to_owned(), prepared);
        }
    }
}

/// For a session that keeps so many statements already. Asking the system takes time, so only some do.
pub(crate) fn require_room_for_another(kept: usize) -> Result<()> {
    if kept > 0 && kept.is_multiple_of(STATEMENTS_PER_MEMORY_CHECK) { heap::require_room_to_keep() } else { Ok(()) }
}

/// Ends the text where a role's password might begin.
pub(crate) fn without_passwords(sql: &str) -> String {
    const KEYWORD: &str = "password";
    match sql.to_ascii_lowercase().find(KEYWORD) {
        Some(at) => format!("{}...", &sql[..at + KEYWORD.len()]),
        None => sql.to_owned(),
    }
}
