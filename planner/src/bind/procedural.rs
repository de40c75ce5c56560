//! The variables of a routine's body, as its statements see them.

use minuet_types::Result;

use super::Binder;
use super::columns::NamedColumns;
use crate::syntax::ast;
use crate::{Expr, Plan, RoutineCall};

/// What the names in a statement of a routine's body may mean, besides columns and relations.
#[derive(Default)]
pub(super) struct Variables<'a>(std::marker::PhantomData<&'a ()>);

impl Binder<'_> {
    /// Asked first for each name in an expression, and with `is_whole_row` for the name before `.*`.
    pub(super) fn variable(&mut self, _path: &ast::Path, _is_whole_row: bool) -> Result<Option<Expr>> {
        Ok(None)
    }

    /// Asked first for each `$number`.
    pub(super) fn numbered_variable(&mut self, _number: usize) -> Result<Option<Expr>> {
        Ok(None)
    }

    /// Asked for each relation's name that has no qualifier and is no WITH query's.
    pub(super) fn transition_table(&mut self, _name: &str) -> Result<Option<(Plan, NamedColumns)>> {
        Ok(None)
    }

    /// What CREATE FUNCTION checks under `check_function_bodies`. The binder must be new. A polymorphic parameter's
    /// type in `call` is `unknown`.
    pub fn check_body(self, _call: &RoutineCall) -> Result<()> {
        Ok(())
    }
}
