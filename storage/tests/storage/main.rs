//! Tests of the public interface, linked into one binary.

mod concurrency;
mod fixture;
mod isolation;
mod lineage;
mod locks;
mod model;
mod recovery;
mod shape;
mod versions;
