//! The `minuet` command: PostgreSQL's wire protocol in front of the engine.
//!
//! ```text
//!   serve ── accepts ──▶ connection (a thread each) ── start-up, then queries ──▶ minuet_engine::Session
//!     │                      │        │
//!     └──── registry ◀───────┘        └── protocol (bytes ⇄ messages)
//!           limits, cancel keys, shutdown
//! ```

mod allocator;
mod cluster;
mod connection;
mod limits;
mod machine;
mod protocol;
mod quantity;
mod registry;
mod scram;
mod serve;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

/// A PostgreSQL-compatible database with snapshots and branches.
#[derive(Parser)]
#[command(name = "minuet", version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server (the default)
    Serve(serve::Options),
    /// Run a whole cluster of processes on this machine
    Cluster(cluster::local::Options),
    /// Run one replica of a cluster's memnode
    Memnode(cluster::memnode::Options),
    /// Serve SQL from a cluster's memnodes
    Proxy(cluster::proxy::Options),
    /// Found, inspect, grow or repair a cluster
    Admin(cluster::admin::Options),
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let log =
        tracing_subscriber::fmt().with_writer(io::stderr).with_ansi(io::stderr().is_terminal()).with_target(false);
    // openraft logs each missed heartbeat as an error.
    log.finish().with(Targets::new().with_default(LevelFilter::INFO).with_target("openraft", LevelFilter::OFF)).init();
    let outcome = match arguments.command.unwrap_or(Command::Serve(arguments.serve)) {
        Command::Serve(options) => serve::run(&options),
        Command::Cluster(options) => cluster::local::run(&options),
        Command::Memnode(options) => cluster::memnode::run(&options),
        Command::Proxy(options) => cluster::proxy::run(&options),
        Command::Admin(options) => cluster::admin::run(&options),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("minuet: {error}");
    for advice in error.detail.iter().chain(&error.hint) {
        eprintln!("{advice}");
    }
    ExitCode::FAILURE
}
