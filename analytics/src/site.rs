//! Where a plan is being lowered: in its session, or on a worker, which has only what the session sent.

use minuet_executor::Executor;
use minuet_planner::{Expr, PureScope, Scope};
use minuet_storage::MemoryPool;
use minuet_types::{Env, Error, Result, Value};

pub enum Site<'s, 'a> {
    Session(&'s mut Executor<'a>),
    Worker(&'s WorkerScope<'s>),
}

/// What a worker has in place of a session.
pub struct WorkerScope<'s> {
    pub env: &'s Env,
    pub slots: usize,
    pub memory: &'s MemoryPool,
}

impl<'a> Site<'_, 'a> {
    pub fn reborrow(&mut self) -> Site<'_, 'a> {
        match self {
            Site::Session(executor) => Site::Session(executor),
            Site::Worker(scope) => Site::Worker(scope),
        }
    }

    pub fn executor(&mut self) -> Result<&mut Executor<'a>> {
        match self {
            Site::Session(executor) => Ok(executor),
            Site::Worker(_) => Err(Error::internal("a worker was given a plan that needs the session")),
        }
    }

    /// For an expression that reads no column of a batch.
    pub fn eval(&mut self, expr: &Expr) -> Result<Value> {
        match self {
            Site::Session(executor) => expr.eval(*executor),
            Site::Worker(scope) => expr.eval(&mut PureScope::new(scope.env, scope.slots)),
        }
    }

    pub fn env(&self) -> &Env {
        match self {
            Site::Session(executor) => executor.env(),
            Site::Worker(scope) => scope.env,
        }
    }

    /// How many columns the query has.
    pub fn slots(&self) -> usize {
        match self {
            Site::Session(executor) => executor.slots().len(),
            Site::Worker(scope) => scope.slots,
        }
    }

    pub fn memory(&self) -> &MemoryPool {
        match self {
            Site::Session(executor) => executor.transaction.store().work_memory(),
            Site::Worker(scope) => scope.memory,
        }
    }
}
