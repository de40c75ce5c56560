//! The copy-on-write B-tree (§2.3, §3, §4.1).
//!
//! ```text
//!  snapshot 3       tip 5            A write at the tip changes in place the pages that the tip created, and copies
//!    root₃          root₅            the others, up to the root. Freezing the tip is just giving the branch a new
//!    /   \         /   \             version: from then on every page counts as shared.
//!   a₁    b₃ ←────╯     c₅
//! ```
//!
//! Inner pages are read *dirty*, from a cache that may be out of date. Only the leaves that an operation reaches, and
//! the pages that it changes, are checked by their memnodes. If one has been replaced, the operation is planned again.
//! A root is never a leaf.

mod announced;
mod cache;
mod check;
mod editor;
mod plan;
mod proxy;
mod rebalance;
mod statistics;
mod view;

pub(crate) use check::check;
pub(crate) use editor::plant;
pub(crate) use plan::Plan;
pub(crate) use proxy::{Pass, Proxy, settled};
pub(crate) use rebalance::rebalance;
pub(crate) use view::{Located, Seek, View};
