"""A server process of the benchmark's own, on a loopback port."""

import signal
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import psycopg

from . import BenchmarkError

HOST = "127.0.0.1"
START_SECONDS = 60
STOP_SECONDS = 60

Connection: TypeAlias = psycopg.Connection[tuple[object, ...]]


@dataclass(frozen=True)
class Server:
    name: str
    port: int
    database: str = "postgres"
    pid: int | None = None

    @property
    def url(self) -> str:
        return f"postgresql://postgres@{HOST}:{self.port}/{self.database}?sslmode=disable&gssencmode=disable"

    def connect(self) -> Connection:
        """A connection that sends each statement as it is, without preparing those that repeat."""
        return psycopg.connect(self.url, autocommit=True, prepare_threshold=None, connect_timeout=START_SECONDS)


@dataclass(frozen=True)
class Account:
    """Whom a process runs as; the default is the caller."""

    user: int | None = None
    group: int | None = None


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind((HOST, 0))
        return int(listener.getsockname()[1])


@contextmanager
def serving(server: Server, command: Sequence[str | Path], scratch: Path, account: Account) -> Iterator[Server]:
    """Runs `command` for the length of the block, which starts once it takes connections."""
    log = scratch / f"{server.name}.log"
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, stdout=output, stderr=output, cwd=scratch, user=account.user, group=account.group
        )
    try:
        deadline = time.monotonic() + START_SECONDS
        while not is_ready(server):
            if process.poll() is not None or time.monotonic() > deadline:
                raise BenchmarkError(f"{server.name} did not start:\n{log.read_text()}")
            time.sleep(0.1)
        yield replace(server, pid=process.pid)
    finally:
        if process.poll():
            print(f"{server.name} exited with status {process.returncode}:\n{log.read_text()}")
        process.send_signal(signal.SIGINT)
        try:
            process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def is_ready(server: Server) -> bool:
    try:
        server.connect().close()
    except psycopg.OperationalError:
        return False
    return True
