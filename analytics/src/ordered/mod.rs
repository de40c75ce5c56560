//! Work that needs all rows of a key together and in order: windows, DISTINCT ON, and aggregates such as `string_agg`.
//!
//! The rows are divided among [buckets](bucketed) by the hash of the key. One thread then sorts a whole bucket in
//! memory, so buckets run in parallel, and all but those being worked on can wait on disk.

mod aggregate;
mod best;
mod bucketed;
mod frames;
mod grouped;
mod sorting;
mod window;

pub use aggregate::{Function, OrderedCall};
pub use best::Best;
pub use bucketed::bucketed;
pub use frames::{Edge, Framing};
pub use grouped::{aggregate_groups, first_of_each};
pub use sorting::OrderKey;
pub use window::{WindowCall, WindowFunction, WindowSpec};
