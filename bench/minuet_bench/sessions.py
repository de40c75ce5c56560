"""What idle connections cost, and how soon a cursor gives its first row."""

import resource
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from . import BenchmarkError, report
from .pgbench import Pgbench
from .sampling import Samples, alternate, milliseconds
from .server import HOST, Connection, Server

IDLE_CONNECTIONS = 10_000
CURSOR_ROWS = 10_000_000
FETCHES = 201
# By then the server has given back what is free.
ALLOCATOR_SECONDS = 21
PROTOCOL_VERSION = 3 << 16
READY_FOR_QUERY = b"Z\0\0\0\5I"


def compare(pgbench: Pgbench, minuet: Server, repeats: int) -> None:
    report.heading("Idle connections and cursors")
    beside_idle_connections(pgbench, minuet, repeats)
    first_row(minuet)


def beside_idle_connections(pgbench: Pgbench, minuet: Server, repeats: int) -> None:
    report.note(
        f"`pgbench -S`, prepared, with {pgbench.clients} clients, beside {IDLE_CONNECTIONS:,} connections that have "
        f"each run one query, and beside none; {repeats} runs of {pgbench.seconds} s."
    )
    pgbench.initialize(minuet)
    # The memory that the load has freed would otherwise serve the connections, and hide their cost.
    time.sleep(ALLOCATOR_SECONDS)
    pgbench.throughput(minuet, "select-only", "prepared")
    before, resident = minuet.resident_bytes(), []

    def throughput(count: int) -> float:
        with idle_connections(minuet, count):
            rate = pgbench.throughput(minuet, "select-only", "prepared")
            if count:
                resident.append(minuet.resident_bytes())
            return rate

    beside, alone = alternate(IDLE_CONNECTIONS, 0, throughput, repeats)
    report.table("More memory, MiB", "In later runs, MiB", "With them, tps", "Alone, tps", "Kept")
    more = (f"{(held - before) / 2**20:.0f}" for held in (resident[0], max(resident)))
    report.row(*more, f"{beside.median:,.0f}", f"{alone.median:,.0f}", report.ratio(beside, alone))


@contextmanager
def idle_connections(server: Server, count: int) -> Iterator[None]:
    """Bare sockets, since a driver's connections would take far more memory than the server's."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    parameters = f"user\0postgres\0database\0{server.database}\0\0".encode()
    query = b"SELECT abalance FROM pgbench_accounts WHERE aid = 1\0"
    with ExitStack() as connections:
        for _ in range(count):
            connection = connections.enter_context(socket.create_connection((HOST, server.port)))
            exchange(connection, struct.pack("!ii", 8 + len(parameters), PROTOCOL_VERSION) + parameters)
            exchange(connection, b"Q" + struct.pack("!i", 4 + len(query)) + query)
        yield


def exchange(connection: socket.socket, message: bytes) -> None:
    connection.sendall(message)
    answer = b""
    while not answer.endswith(READY_FOR_QUERY):
        if not (more := connection.recv(4096)):
            raise BenchmarkError(f"an idle connection was refused: {answer!r}")
        answer += more


def first_row(minuet: Server) -> None:
    report.note(
        f"DECLARE and the first FETCH of a cursor over {CURSOR_ROWS:,} rows, sent together; the median of {FETCHES}."
    )
    minuet.execute(
        "CREATE TABLE t (id int PRIMARY KEY, v int)",
        f"INSERT INTO t SELECT n, n FROM generate_series(1, {CURSOR_ROWS}) n",
    )
    reads, fetches = Samples(), Samples()
    with minuet.connect() as connection:
        for _ in range(FETCHES):
            reads.values.append(milliseconds(lambda: expect_first(connection, "SELECT * FROM t WHERE id = 1")))
            connection.execute("BEGIN")
            fetches.values.append(
                milliseconds(lambda: expect_first(connection, "DECLARE c CURSOR FOR SELECT * FROM t; FETCH c"))
            )
            held = minuet.number("SELECT value FROM minuet.stats WHERE name = 'work_memory_bytes'")
            connection.execute("COMMIT")
    report.table("First row, ms", "A point read, ms", "Point reads' time", "Work memory held, kB")
    times = f"{fetches.median:.3f}", f"{reads.median:.3f}", f"{fetches.median / reads.median:.1f}×"
    report.row(*times, f"{held / 1024:.0f}")


def expect_first(connection: Connection, statements: str) -> None:
    cursor = connection.execute(statements.encode())
    while cursor.nextset():
        pass
    if (rows := cursor.fetchall()) != [(1, 1)]:
        raise BenchmarkError(f"{statements} gave {rows}")
