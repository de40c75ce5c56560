//! Statements that are parsed once, and the plans kept with them.

use std::cell::{Cell, OnceCell, Ref, RefCell};
use std::rc::Rc;

use foldhash::HashMap;
use minuet_catalog::{Stamp, Version};
use minuet_planner::syntax::{self, CopyDirection, Statement, ast};
use minuet_planner::{Field, Query};
use minuet_types::{Result, Type, bail};

use crate::context::Context;
use crate::settings::Binding;

const MAX_CACHED_PLANS: usize = 256;
/// Longer statements rarely repeat, and their plans are large.
const MAX_CACHED_BYTES: usize = 8192;

pub struct Prepared {
    pub(crate) sql: Rc<str>,
    /// None if the text was empty.
    pub(crate) statement: Option<Statement>,
    /// None if it takes no parameters.
    declared: Option<Vec<Type>>,
    literals_lifted: bool,
    /// What the client has been told.
    parameters: RefCell<Vec<Type>>,
    fields: RefCell<Option<Vec<Field>>>,
    is_described: Cell<bool>,
    bound: RefCell<Option<Rc<Bound>>>,
}

/// A statement as it reads under certain catalogs and settings.
pub(crate) struct Bound {
    pub query: Query,
    pub writes: bool,
    /// The plan for all parameters, if there is one.
    pub generic: OnceCell<Option<Query>>,
    pub stamps: Vec<(Version, Stamp)>,
    binding: Rc<Binding>,
    /// Of the names of versions, and of privileges.
    generations: [u64; 2],
}

impl Prepared {
    pub(crate) fn new(sql: Rc<str>, statement: Option<Statement>, declared: Option<Vec<Type>>) -> Prepared {
        let parameters = RefCell::new(
            declared.iter().flatten().map(|ty| if *ty == Type::UNKNOWN { Type::TEXT } else { *ty }).collect(),
        );
        let (fields, is_described, bound) = Default::default();
        Prepared { sql, statement, declared, literals_lifted: false, parameters, fields, is_described, bound }
    }

    pub(crate) fn once(sql: Rc<str>, statement: Statement) -> Prepared {
        Prepared::new(sql, Some(statement), None)
    }

    pub(crate) fn parse(sql: &str, database: &str, declared: Vec<Type>, literals_lifted: bool) -> Result<Prepared> {
        let mut statements = syntax::parse(sql, database)?;
        if statements.len() > 1 {
            bail!(SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement");
        }
        Ok(Prepared { literals_lifted, ..Prepared::new(sql.into(), statements.pop(), Some(declared)) })
    }

    pub fn parameters(&self) -> Ref<'_, Vec<Type>> {
        self.parameters.borrow()
    }

    /// None if it returns no rows.
    pub fn fields(&self) -> Ref<'_, Option<Vec<Field>>> {
        self.fields.borrow()
    }

    pub(crate) fn is_declared_as(&self, types: &[Type]) -> bool {
        self.declared.as_deref() == Some(types)
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.declared.is_some()
    }

    pub(crate) fn expect_parameters(&self, bound: &Bound) {
        self.parameters.borrow_mut().clone_from(&bound.query.parameters);
    }

    pub(crate) fn promise_fields(&self, fields: Option<Vec<Field>>) {
        self.is_described.set(true);
        self.fields.replace(fields);
    }

    /// Whether the statement still gives what the client was told.
    pub(crate) fn check_promise(&self, query: &Query) -> Result<()> {
        let promised = self.fields();
        let types = query.result.iter().flatten().map(|(field, _)| field.ty);
        if self.is_described.get()
            && matches!(self.statement, Some(Statement::Data(_)))
            && !types.eq(promised.iter().flatten().map(|field| field.ty))
        {
            bail!(FEATURE_NOT_SUPPORTED, "cached plan must not change result type");
        }
        Ok(())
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
    pub(crate) fn bound(&self, context: &Context) -> Result<Rc<Bound>> {
        self.kept(context)?.map_or_else(|| self.bind(context, self.declared.clone()), Ok)
    }

    /// Like [`Self::bound`], for parameters that have been read already, so their types cannot change.
    pub(crate) fn bound_for_execution(&self, context: &Context) -> Result<Rc<Bound>> {
        let types = self.parameters();
        if let Some(bound) = self.kept(context)?.filter(|bound| bound.query.parameters == *types) {
            return Ok(bound);
        }
        self.bind(context, self.declared.as_ref().map(|_| types.clone()))
    }

    fn kept(&self, context: &Context) -> Result<Option<Rc<Bound>>> {
        let Some(bound) = self.bound.borrow().clone() else { return Ok(None) };
        let is_current = Rc::ptr_eq(&bound.binding, &context.settings.binding)
            && bound.generations == generations(context)
            && context.stamps_hold(&bound.stamps)?;
        Ok(is_current.then_some(bound))
    }

    fn bind(&self, context: &Context, types: Option<Vec<Type>>) -> Result<Rc<Bound>> {
        self.bound.take();
        context.presumed.take();
        context.catch_up()?;
        let Some(statement) = self.data() else { bail!(INTERNAL_ERROR, "the statement has no plan") };
        let generations = generations(context);
        let mut binder = context.binder(if self.literals_lifted { "" } else { &self.sql });
        if let Some(types) = types {
            binder = binder.with_parameters(types, self.literals_lifted);
        }
        let query = binder.statement(statement)?;
        binder.take_notices().into_iter().for_each(|notice| context.notice(notice));
        let stamps = context.take_stamps();
        // A kept plan would keep its snapshots from being collected.
        let is_reusable = binder.is_reusable() && stamps.iter().all(|(version, _)| version.branch().is_some());
        let bound = Rc::new(Bound {
            writes: query.writes(),
            query,
            generic: OnceCell::new(),
            stamps,
            binding: context.settings.binding.clone(),
            generations,
        });
        self.bound.replace(is_reusable.then(|| bound.clone()));
        Ok(bound)
    }
}

fn generations(context: &Context) -> [u64; 2] {
    [context.names.store().names_generation(), context.connection.shared.roster.generation()]
}

/// A session's statements by their text or shape. None marks a shape that does not parse.
#[derive(Default)]
pub(crate) struct PlanCache(HashMap<String, Option<Rc<Prepared>>>);

impl PlanCache {
    pub fn get(&self, key: &str) -> Option<Option<Rc<Prepared>>> {
        self.0.get(key).cloned()
    }

    pub fn put(&mut self, key: &str, prepared: Option<Rc<Prepared>>) {
        if self.0.len() >= MAX_CACHED_PLANS {
            self.0.clear();
        }
        if key.len() <= MAX_CACHED_BYTES {
            self.0.insert(key.to_owned(), prepared);
        }
    }
}
