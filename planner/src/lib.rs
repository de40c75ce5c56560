//! From SQL text to a plan, and the way it should run.
//!
//! ```text
//! text ─syntax→ Statement ─bind→ Query ─optimize→ Query with a Route ─┬─ Transaction: the row executor, by key
//!                                                                     └─ SnapshotScan: DataFusion, over a snapshot
//! ```
//!
//! Binding follows PostgreSQL's rules and settles every type, so both executors run the same typed plan.

mod access;
pub mod bind;
mod eval;
mod explain;
mod expr;
pub mod limits;
mod optimize;
mod plan;
mod probe;
mod routine_call;
mod statistics;
pub mod syntax;

pub use access::{Access, Bound, KeyMatch};
pub use eval::{PureScope, Scope};
pub use explain::{Actual, Explanation};
pub use expr::{ColumnId, ColumnSet, Comparison, Expr, Op, Subquery, SubqueryKind};
pub use optimize::{Optimizer, Route};
pub use plan::*;
pub use probe::Probe;
pub use routine_call::RoutineCall;
pub use statistics::Statistics;
