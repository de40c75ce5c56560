//! Black-box tests: each starts the real `minuet` binary on a port and a directory of its own, and is its client.
//!
//! `checker`, `client`, `generator`, `process`, `scripts`, `session` and `wire` are the means; every other module is a subject.

mod checker;
mod client;
mod generator;
mod process;
mod scripts;
mod session;
mod wire;

mod access;
mod agreement;
mod backup;
mod catalog_lookups;
mod change_log;
mod cluster;
mod command;
mod copy;
mod differential;
mod driver;
mod dump;
mod durability;
mod encodings;
mod extended;
mod formats;
mod fuzz;
mod grammar;
mod history;
mod import;
mod interruption;
mod kills;
mod large_values;
mod limits;
mod locking;
mod logic;
mod long_statements;
mod manual;
mod memory;
mod merging;
mod observing;
mod psql;
mod results;
mod roles;
mod schema_changes;
mod serializability;
mod simple;
mod startup;
mod temporary;
mod tls;
mod transactions;
mod upgrade;
mod versions;
mod waits;
