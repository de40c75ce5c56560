//! Keeps sqlparser's backtracking from taking exponential time.
//!
//! Where two readings start alike, sqlparser tries one and then reads the same tokens again as the other, so each
//! level of nesting can double the work. An operand that is read a second time is therefore remembered. That leaves
//! nested parentheses in FROM, where sqlparser has no hook, so the total work is limited too.

use std::cell::RefCell;

use foldhash::HashMap;
use minuet_types::{Error, error, interrupt};
use sqlparser::ast::Expr;
use sqlparser::parser::{Parser, ParserError};

use crate::limits::{MAX_READS_PER_TOKEN, SPARE_TOKEN_READS};

#[derive(Default)]
struct Progress {
    /// The index after the last token at which an operand has started.
    furthest: usize,
    reads: usize,
    /// Set while [`remembered_operand`] asks the parser for the operand at this index.
    asked_at: Option<usize>,
    /// By the index of its first token: what was read, and how many tokens that took.
    operands: HashMap<usize, (Result<Expr, ParserError>, usize)>,
}

thread_local! {
    // The dialect's hooks have no other way to reach the state of one parse.
    static PROGRESS: RefCell<Progress> = RefCell::default();
}

/// Every use of sqlparser's parser goes through this.
pub(super) fn bounded<T>(parse: impl FnOnce() -> T) -> Result<T, Error> {
    let parsed = interrupt::catching(parse);
    PROGRESS.take();
    parsed
}

/// Counts tokens as read. It leaves the parser if that is too many, or if the statement is interrupted.
pub(super) fn count_reads(tokens: usize) {
    let is_within_limit = PROGRESS.with_borrow_mut(|progress| {
        progress.reads += tokens;
        progress.reads <= SPARE_TOKEN_READS + MAX_READS_PER_TOKEN * progress.furthest
    });
    if !is_within_limit {
        interrupt::unwind(error!(STATEMENT_TOO_COMPLEX, "statement has too many nested parentheses to parse"));
    } else if let Err(error) = interrupt::poll() {
        interrupt::unwind(error);
    }
}

/// None if the operand is to be read in the usual way, as it is the first time.
pub(super) fn remembered_operand(parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
    let start = parser.index();
    count_reads(1);
    let known = PROGRESS.with_borrow_mut(|progress| {
        let is_repeat = start < progress.furthest && progress.asked_at.take() != Some(start);
        progress.furthest = progress.furthest.max(start + 1);
        is_repeat.then(|| progress.operands.get(&start).cloned())
    })?;
    if let Some((operand, length)) = known {
        count_reads(length);
        (0..length).for_each(|_| parser.advance_token());
        return Some(operand);
    }
    PROGRESS.with_borrow_mut(|progress| progress.asked_at = Some(start));
    let operand = parser.parse_prefix();
    let length = parser.index().saturating_sub(start);
    count_reads(length);
    PROGRESS.with_borrow_mut(|progress| progress.operands.insert(start, (operand.clone(), length)));
    Some(operand)
}
