//! Aggregates, each a small [`Accumulator`](super::Accumulator).

pub(super) mod collect;
pub(super) mod fold;
pub(super) mod ordered;
pub(super) mod sliding;
pub(super) mod statistics;
pub(super) mod sum;
