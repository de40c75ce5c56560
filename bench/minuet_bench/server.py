"""A server process of the benchmark's own, on a loopback port."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import psycopg

from . import BenchmarkError

HOST = "127.0.0.1"
START_SECONDS = 60
STOP_SECONDS = 60
POLL_SECONDS = 0.005

Connection: TypeAlias = psycopg.Connection[tuple[object, ...]]


@dataclass(frozen=True)
class Server:
    name: str
    port: int
    database: str = "postgres"
    pid: int | None = None
    # From starting the process until it took a connection.
    start_milliseconds: float = 0

    @property
    def url(self) -> str:
        return f"postgresql://postgres@{HOST}:{self.port}/{self.database}?sslmode=disable&gssencmode=disable"

    def connect(self) -> Connection:
        """A connection that sends each statement as it is, without preparing those that repeat."""
        return psycopg.connect(self.url, autocommit=True, prepare_threshold=None, connect_timeout=START_SECONDS)

    def execute(self, *statements: str) -> None:
        with self.connect() as connection:
            for statement in statements:
                connection.execute(statement.encode())

    def row(self, query: str) -> tuple[object, ...]:
        with self.connect() as connection:
            return connection.execute(query.encode()).fetchall()[0]

    def number(self, query: str) -> int:
        return int(str(self.row(query)[0]))

    def resident_bytes(self, field: str = "VmRSS") -> int:
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))

    def processor_seconds(self) -> float:
        """In user and kernel mode, with that of its child processes, living or not."""
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children")
        while True:
            living = children.read_text().split()
            with suppress(FileNotFoundError, ProcessLookupError):
                stats = [Path(f"/proc/{pid}/stat").read_text() for pid in (self.pid, *living)]
                # A child that ends meanwhile would be counted twice, or not at all.
                if living == children.read_text().split():
                    ticks = sum(int(field) for stat in stats for field in stat.rpartition(")")[2].split()[11:15])
                    return ticks / os.sysconf("SC_CLK_TCK")


# Starts a new server, with no data.
Starter: TypeAlias = Callable[[], AbstractContextManager[Server]]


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
    started = time.monotonic()
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, stdout=output, stderr=output, cwd=scratch, user=account.user, group=account.group
        )
    try:
        while not is_ready(server):
            if process.poll() is not None or time.monotonic() > started + START_SECONDS:
                raise BenchmarkError(f"{server.name} did not start:\n{log.read_text()}")
            time.sleep(POLL_SECONDS)
        yield replace(server, pid=process.pid, start_milliseconds=(time.monotonic() - started) * 1000)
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
