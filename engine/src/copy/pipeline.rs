//! A load's stages, side by side.
//!
//! ```text
//! the connection's thread:  cut a chunk ──┐              ┌──▶ insert its rows, in the order of the data
//! a few more threads:                     └──▶ parse ────┘
//! ```
//!
//! An error travels with its chunk, so the one reported is that of the first bad line.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, Scope};

use minuet_executor::Loader;
use minuet_types::{Error, Result, error};

use super::parse::{ParsedRows, Parser};
use super::read::{Chunk, ChunkReader};
use crate::client::Copier;

/// So much is loaded as it arrives, without other threads.
const SMALL_LOAD_BYTES: usize = 1 << 20;
/// More would only wait for the one thread that inserts.
const MAX_PARSERS: usize = 4;
/// The data that may be between being read and being inserted, beyond one chunk.
const IN_FLIGHT_BYTES: usize = 2 << 20;
/// Values such as JSON are parsed by recursion.
const STACK_BYTES: usize = 16 << 20;

/// Returns the number of rows.
pub(super) fn load(
    mut reader: ChunkReader,
    mut parser: Parser,
    loader: &mut Loader,
    client: &mut dyn Copier,
) -> Result<u64> {
    let (mut rows, mut bytes) = (0, 0);
    while bytes < SMALL_LOAD_BYTES {
        let chunk = reader.next_chunk(client, false);
        let is_last = chunk.is_last;
        bytes += chunk.size_bytes();
        rows += parser.parse(chunk).insert(loader)?;
        if is_last {
            return Ok(rows);
        }
    }
    thread::scope(|scope| {
        let count = thread::available_parallelism().map_or(1, usize::from).min(MAX_PARSERS);
        let parsers = (0..count).map(|_| start(scope, parser.clone())).collect::<Result<Vec<_>>>()?;
        let (mut pending, mut pending_bytes) = (VecDeque::new(), 0);
        for (input, output) in parsers.iter().cycle() {
            let chunk = reader.next_chunk(client, true);
            let is_last = chunk.is_last;
            pending.push_back((output, chunk.size_bytes()));
            pending_bytes += chunk.size_bytes();
            input.send(chunk).map_err(Error::internal)?;
            while let Some((output, bytes)) = pending.pop_front_if(|_| is_last || pending_bytes > IN_FLIGHT_BYTES) {
                pending_bytes -= bytes;
                rows += minuet_types::interrupt::receive(output)?.insert(loader)?;
            }
            if is_last {
                break;
            }
        }
        Ok(rows)
    })
}

/// The thread ends when either channel is dropped.
fn start<'s>(scope: &'s Scope<'s, '_>, mut parser: Parser<'s>) -> Result<(Sender<Chunk>, Receiver<ParsedRows>)> {
    let ((input, chunks), (parsed, output)) = (mpsc::channel(), mpsc::channel());
    let work = move || _ = chunks.into_iter().try_for_each(|chunk| parsed.send(parser.parse(chunk)));
    match thread::Builder::new().name("copy".to_owned()).stack_size(STACK_BYTES).spawn_scoped(scope, work) {
        Ok(_) => Ok((input, output)),
        Err(cause) => Err(error!(INSUFFICIENT_RESOURCES, "could not start a thread for COPY: {cause}")),
    }
}
