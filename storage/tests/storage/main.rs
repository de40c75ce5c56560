//! Tests of the public interface, linked into one binary.

mod change_log;
mod concurrency;
mod corruption;
mod crashes;
mod fixture;
mod isolation;
mod lineage;
mod locks;
mod memory;
mod model;
mod recovery;
mod shape;
mod simulator;
mod spill;
mod versions;
mod workspace;
