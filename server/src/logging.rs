//! The log, which goes to standard error.

use std::io::{self, IsTerminal};
use std::sync::OnceLock;

use clap::ValueEnum;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

static CHOSEN: OnceLock<LogOptions> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogOptions {
    /// With json, each line of the log is one object
    #[arg(long, value_name = "FORMAT", env = "MINUET_LOG_FORMAT", default_value = "text", global = true)]
    log_format: Format,
    /// One of off, error, warn, info and debug
    #[arg(long, value_name = "LEVEL", env = "MINUET_LOG_LEVEL", default_value = "info", global = true)]
    log_level: LevelFilter,
}

pub fn start(options: LogOptions) {
    CHOSEN.get_or_init(|| options);
    // openraft logs each missed heartbeat as an error.
    let filter = Targets::new().with_default(options.log_level.min(LevelFilter::WARN));
    let filter = filter.with_target("minuet", options.log_level).with_target("openraft", LevelFilter::OFF);
    let log = tracing_subscriber::fmt().with_max_level(options.log_level).with_writer(io::stderr).with_target(false);
    match options.log_format {
        Format::Text => log.with_ansi(io::stderr().is_terminal()).finish().with(filter).init(),
        Format::Json => log.json().flatten_event(true).finish().with(filter).init(),
    }
}

/// The flags that make another `minuet` log as this one does.
pub fn flags() -> Vec<String> {
    let flags = CHOSEN.get().map(|LogOptions { log_format, log_level }| {
        let format = if *log_format == Format::Json { "json" } else { "text" };
        vec![format!("--log-format={format}"), format!("--log-level={log_level}")]
    });
    flags.unwrap_or_default()
}
