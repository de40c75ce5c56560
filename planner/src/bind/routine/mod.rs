//! Calls of users' routines.

use minuet_types::{Error, Result};

use super::Binder;
use crate::Expr;
use crate::syntax::ast;

impl Binder<'_> {
    /// For CALL, within a query level: an [`Op::Routine`](crate::Op::Routine), and the place in the call of each of
    /// its arguments, counting positional ones first. A default has none.
    pub(super) fn procedure_call(&mut self, _call: &ast::Call) -> Result<(Expr, Vec<Option<usize>>)> {
        Err(Error::unsupported("CALL"))
    }
}
