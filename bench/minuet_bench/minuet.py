"""A scratch Minuet, with its default settings."""

from contextlib import AbstractContextManager
from pathlib import Path

from . import BenchmarkError
from .server import HOST, Account, Server, free_port, serving


def start_minuet(binary: Path, scratch: Path, *flags: str) -> AbstractContextManager[Server]:
    if not binary.is_file():
        raise BenchmarkError(f"{binary} does not exist: run `cargo build --release`, or name a binary with --minuet")
    server = Server("Minuet", free_port())
    command = [str(binary.resolve()), "serve", "--data", str(scratch / "minuet"), "--listen", f"{HOST}:{server.port}"]
    return serving(server, [*command, *flags], scratch, Account())
