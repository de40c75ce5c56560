//! The parsed forms of the last few texts, since a query applies one pattern to many rows.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use crate::Result;

const KEPT: usize = 8;
/// A longer text is parsed each time, so that an idle thread keeps little.
const MAX_KEPT_BYTES: usize = 64 << 10;

thread_local! {
    /// The newest is last.
    static PARSED: RefCell<Vec<(String, Rc<dyn Any>)>> = const { RefCell::new(Vec::new()) };
}

/// Each `T` must have only one way to be parsed.
pub(crate) fn parsed<T: 'static>(text: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Rc<T>> {
    let known = PARSED.with_borrow(|all| {
        all.iter().rev().filter(|(known, _)| known == text).find_map(|(_, parsed)| parsed.clone().downcast().ok())
    });
    if let Some(known) = known {
        return Ok(known);
    }
    let parsed = Rc::new(parse(text)?);
    if text.len() <= MAX_KEPT_BYTES {
        PARSED.with_borrow_mut(|all| {
            all.drain(..(all.len() + 1).saturating_sub(KEPT));
            all.push((text.to_owned(), parsed.clone()));
        });
    }
    Ok(parsed)
}
