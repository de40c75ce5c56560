//! What an attempt has done outside its transaction, together with the statements of its functions and triggers.

use std::cell::RefCell;

use minuet_types::Error;

use crate::advisory::AdvisoryLock;
use crate::client::Severity;
use crate::session_state::SessionState;
use crate::usage::RelationCounts;

pub(crate) type Notice = (Severity, Error);

#[derive(Default)]
pub(crate) struct Ledger {
    /// The session-level advisory locks that it has taken, which another attempt would take again.
    pub advisory_taken: RefCell<Vec<AdvisoryLock>>,
    /// The client gets them once the attempt has held.
    pub notices: RefCell<Vec<Notice>>,
    pub counts: RefCell<RelationCounts>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct LedgerMark {
    locks: usize,
    notices: usize,
}

impl Ledger {
    pub fn mark(&self) -> LedgerMark {
        LedgerMark { locks: self.advisory_taken.borrow().len(), notices: self.notices.borrow().len() }
    }

    /// For a statement that is to run again.
    pub fn undo_since(&self, mark: LedgerMark, state: &SessionState) {
        self.notices.borrow_mut().truncate(mark.notices);
        for lock in self.advisory_taken.borrow_mut().drain(mark.locks..) {
            state.advisory.borrow_mut().release(&lock);
        }
    }
}
