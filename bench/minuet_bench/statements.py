"""Statements off the usual path: long lists of keys, long work that is stopped, and large transactions."""

import random
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

import psycopg

from . import BenchmarkError, report
from .sampling import alternate, milliseconds
from .server import Connection, Server

ROWS = 100_000
KEYS = 4000
TIMEOUT_MS = 300
TRANSACTION_ROWS = 1_000_000
# The allocator keeps freed memory for ten seconds.
PURGE_SECONDS = 12

# Each takes far longer than the timeout on both servers.
LONG_STATEMENTS = {
    "A join whose condition drops every pair": "SELECT count(*) FROM t a JOIN t b ON a.g = b.g WHERE a.id + b.id < 0",
    "A sort of 3 million strings": "SELECT md5(n::text) FROM t, generate_series(id * 30, id * 30 + 29) n ORDER BY 1",
    "`factorial`": "SELECT sum(length(factorial(32000 - g)::text)) FROM t",
    "`regexp_replace`": "SELECT length(regexp_replace(repeat('ab', 20000000), '(a|b)', '\\1\\1', 'g'))",
    "`upper` of 200 MB": "SELECT length(upper(lower(upper(repeat('é', 100000000)))))",
}


def fill(*servers: Server) -> None:
    for server in servers:
        server.execute(
            "CREATE TABLE t (id int PRIMARY KEY, copy int, g int)",
            f"INSERT INTO t SELECT n, n, n % 2 FROM generate_series(1, {ROWS}) n",
            "VACUUM ANALYZE",
        )


def compare_lists(minuet: Server, postgres: Server, repeats: int) -> None:
    report.heading("Long lists of keys")
    report.note(f"{KEYS:,} random keys in a table of {ROWS:,} rows; {repeats} runs. Only `id` has an index.")
    fill(minuet, postgres)
    keys = random.Random(1).sample(range(1, ROWS + 1), KEYS)

    def time_statement(sql: str, connection: Connection) -> float:
        cursor, text = connection.cursor(), sql.replace("…", ", ".join(map(str, keys))).replace("$1", "%s")
        elapsed = milliseconds(lambda: cursor.execute(text.encode(), [keys] if "$1" in sql else None))
        if cursor.rowcount != KEYS:
            raise BenchmarkError(f"{sql} found {cursor.rowcount} rows")
        return elapsed

    report.table("Statement", "Minuet, ms", "PostgreSQL, ms", "Speed-up")
    with minuet.connect() as ours, postgres.connect() as theirs:
        for column in "id", "copy":
            for sql in f"SELECT g FROM t WHERE {column} = ANY ($1)", f"UPDATE t SET g = 0 WHERE {column} IN (…)":
                times = alternate(ours, theirs, partial(time_statement, sql), repeats)
                report.row(f"`{sql}`", *(f"{side.median:.1f}" for side in times), report.ratio(times[1], times[0]))


def compare_timeouts(minuet: Server, postgres: Server, repeats: int) -> None:
    report.heading("Stopping a statement")
    report.note(
        f"How long after a `statement_timeout` of {TIMEOUT_MS} ms the error comes; the worst of {repeats} runs."
    )
    fill(minuet, postgres)

    def delay(sql: str, connection: Connection) -> float:
        def run() -> None:
            try:
                connection.execute(sql.encode())
            except psycopg.errors.QueryCanceled:
                return
            raise BenchmarkError(f"this ended before its timeout: {sql}")

        connection.execute(f"SET statement_timeout = {TIMEOUT_MS}".encode())
        return milliseconds(run) - TIMEOUT_MS

    report.table("Statement", "Minuet, ms", "PostgreSQL, ms")
    with minuet.connect() as ours, postgres.connect() as theirs:
        for name, sql in LONG_STATEMENTS.items():
            delays = alternate(ours, theirs, partial(delay, sql), repeats)
            report.row(name, *(f"{max(side.values):.0f}" for side in delays))


def weigh_transactions(fresh_minuet: Callable[[], AbstractContextManager[Server]]) -> None:
    report.heading("Memory of an open transaction")
    report.note(
        f"Bytes for each of {TRANSACTION_ROWS:,} rows of two integers with a primary key, before the commit: as "
        "counted against `--memory-limit`, and as growth of the process. PostgreSQL keeps such rows on disk."
    )
    load = f"INSERT INTO pairs SELECT n, n FROM generate_series(1, {TRANSACTION_ROWS}) n"
    singles = [f"INSERT INTO pairs VALUES ({key}, 0)" for key in range(TRANSACTION_ROWS)]
    batches = ["; ".join(singles[start : start + 1000]) for start in range(0, TRANSACTION_ROWS, 1000)]
    cases = {
        "One INSERT": ([], [load]),
        "One INSERT, with a second unique index": (["CREATE UNIQUE INDEX ON pairs (value)"], [load]),
        "An INSERT for each row": ([], batches),
        "One UPDATE": ([load], ["UPDATE pairs SET value = value + 1"]),
        "One DELETE": ([load], ["DELETE FROM pairs"]),
    }
    report.table("Writes", "Counted", "Resident")
    for name, (setup, writes) in cases.items():
        with fresh_minuet() as minuet, minuet.connect() as connection:
            minuet.execute("CREATE TABLE pairs (id int PRIMARY KEY, value int)", *setup)
            if load in setup:
                time.sleep(PURGE_SECONDS)
            before = minuet.resident_bytes()
            with connection.transaction():
                for sql in writes:
                    connection.execute(sql.encode())
                counted = minuet.number("SELECT value FROM minuet.stats WHERE name = 'work_memory_bytes'")
                resident = minuet.resident_bytes() - before
        report.row(name, *(f"{size / TRANSACTION_ROWS:.0f}" for size in (counted, resident)))
