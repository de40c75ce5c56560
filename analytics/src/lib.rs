//! Runs the scans, joins, aggregates and sorts of a plan in DataFusion, over Arrow columns cached by immutable subtree.
//!
//! The plan is Minuet's own, already typed and ordered, and is lowered straight to DataFusion's physical operators.
//! DataFusion moves, hashes and sorts the data; what a value *means* stays with `minuet-types`. A function runs over
//! a batch in its column form, and an expression that has no such form is evaluated row by row inside the batch.
//!
//! Programs may rely on [`StoreProvider`], which gives a DataFusion of their own the tables of a snapshot, and on the
//! [`datafusion`] that it is for. The rest is the server's internals.
//!
//! Each module uses only those on the lines below it:
//!
//! ```text
//! analytics, worker, mark      a session's queries, a memnode's stages, and which nodes come here
//! explain, provider            what goes by rows; tables for another DataFusion
//! lower                        a plan → DataFusion's operators
//! distributed                  fragments of plans, and the exchanges between workers
//! scan                         a table as a source of batches
//! runtime_filter               dropping rows early
//! ordered                      windows, and other work on sorted buckets of rows
//! expr, runtime                expressions over batches; threads and shared state
//! warming                      filling the cache after a load
//! cache                        decoded columns by subtree
//! chunks                       a cached column's arrays
//! operators
//! builder, batches, parts, rows, shortage
//! bitmap, error, format, memory, profile, site, spill, zone_map
//! ```

mod analytics;
mod batches;
mod bitmap;
mod builder;
mod cache;
mod chunks;
mod distributed;
mod error;
mod explain;
mod expr;
mod format;
mod lower;
mod mark;
mod memory;
mod operators;
mod ordered;
mod parts;
mod profile;
mod provider;
mod rows;
mod runtime;
mod runtime_filter;
mod scan;
mod shortage;
mod site;
mod spill;
mod warming;
mod worker;
mod zone_map;

pub use analytics::Analytics;
pub use datafusion;
pub use distributed::Distribution;
pub use explain::steps_by_row;
pub use mark::vectorize;
pub use provider::StoreProvider;
pub use worker::Worker;
