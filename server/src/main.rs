//! The `minuet` command: PostgreSQL's wire protocol in front of the engine.
//!
//! ```text
//!   serve ── accepts ──▶ connection (a task each) ── start-up, then queries ──▶ minuet_engine::Session
//!     │                      │        │
//!     └──── registry ◀───────┘        └── protocol (bytes ⇄ messages)
//!           limits, cancel keys, shutdown
//! ```
//!
//! `monitor` serves the HTTP port, and `cluster` the roles of a cluster. The other commands are in `minuet_tools`.

mod allocator;
mod cluster;
mod connection;
mod hba;
mod limits;
mod listening;
mod logging;
mod machine;
mod monitor;
mod protocol;
mod quantity;
mod registry;
mod scram;
mod serve;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use minuet_tools::{backup, branching, check, demo, import};
use minuet_types::{Result, error};

/// A PostgreSQL-compatible database with snapshots and branches.
#[derive(Parser)]
#[command(name = "minuet", version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Options,
    #[command(flatten)]
    log: logging::LogOptions,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server (the default)
    Serve(serve::Options),
    /// Take a tour of a throwaway server: analytics on live data, a snapshot, a branch, its diff and a merge
    Demo(demo::Options),
    /// Load a CSV file, a Parquet file or a PostgreSQL database into a server
    Import(import::Options),
    /// List a server's branches, or create or drop one
    Branch(branching::BranchOptions),
    /// Show what merging a branch would change. The exit status is 3 if it would conflict
    Diff(branching::Branches),
    /// Merge a branch. The exit status is 3 if it conflicts
    Merge(branching::MergeOptions),
    /// List a branch's commits
    Log(branching::LogOptions),
    /// Back up a running server or cluster, with all its branches and named snapshots
    Backup(backup::Options),
    /// Make a new data directory from a backup
    Restore(backup::restore::Options),
    /// Verify a data directory, or the backups in a place
    Check(check::Options),
    /// Run a whole cluster of processes on this machine
    Cluster(cluster::local::Options),
    /// Run one replica of a cluster's memnode
    Memnode(cluster::memnode::Options),
    /// Serve SQL from a cluster's memnodes
    Proxy(cluster::proxy::Options),
    /// Found, inspect, grow or repair a cluster
    Admin(cluster::admin::Options),
    /// Print a script that completes this command's arguments in a shell
    Completions { shell: Shell },
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    logging::start(arguments.log);
    run(arguments.command.unwrap_or(Command::Serve(arguments.serve))).unwrap_or_else(|error| {
        eprintln!("minuet: {error}");
        for advice in error.detail.iter().chain(&error.hint) {
            eprintln!("{advice}");
        }
        ExitCode::FAILURE
    })
}

fn run(command: Command) -> Result<ExitCode> {
    let outcome = match command {
        Command::Serve(options) => serve::run(&options),
        Command::Demo(options) => demo::run(&options),
        Command::Import(options) => import::run(&options),
        Command::Branch(options) => branching::branch(&options),
        Command::Diff(options) => return branching::diff(&options),
        Command::Merge(options) => return branching::merge(&options),
        Command::Log(options) => branching::log(&options),
        Command::Backup(options) => backup::run(&options),
        Command::Restore(options) => backup::restore::run(&options),
        Command::Check(options) => check::run(&options),
        Command::Completions { shell } => print_completions(shell),
        Command::Cluster(options) => cluster::local::run(&options),
        Command::Memnode(options) => cluster::memnode::run(&options),
        Command::Proxy(options) => cluster::proxy::run(&options),
        Command::Admin(options) => cluster::admin::run(&options),
    };
    outcome.map(|()| ExitCode::SUCCESS)
}

fn print_completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "minuet", &mut script);
    io::stdout().write_all(&script).map_err(|cause| error!(IO_ERROR, "could not print the script: {cause}"))
}
