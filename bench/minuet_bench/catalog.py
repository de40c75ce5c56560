"""Work on definitions in a database with thousands of tables, and many branches of it."""

import subprocess
from collections.abc import Callable
from itertools import count
from pathlib import Path

from . import BenchmarkError, report
from .sampling import alternate, milliseconds
from .server import Server

TABLES = 5000
BRANCHES = 160
TABLES_PER_TRANSACTION = 100
COLUMNS_OF_SCHEMA = """
    SELECT c.relname, a.attname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_attribute a ON a.attrelid = c.oid WHERE n.nspname = 'public' AND c.relkind = 'r' AND a.attnum > 0"""


def create_table(number: int) -> str:
    """Each table has a sequence, two indexes, a check, and in nine cases of ten a foreign key."""
    parent = f"REFERENCES t{number - number % 10}" if number % 10 else ""
    columns = f"id serial PRIMARY KEY, parent int {parent}, name varchar(40) UNIQUE, n int DEFAULT 0 CHECK (n >= 0)"
    return f"CREATE TABLE t{number} ({columns})"


def compare(minuet: Server, postgres: Server, programs: Path, repeats: int) -> None:
    report.heading("Many tables")
    report.note(
        f"{TABLES:,} tables, each with a sequence, two indexes and a check, and most with a foreign key. Minuet also "
        f"has {BRANCHES} branches of them, each with one table of its own. {repeats} runs; psql's and pg_dump's times "
        "include starting them."
    )
    for server in minuet, postgres:
        starts = range(0, TABLES, TABLES_PER_TRANSACTION)
        server.execute(*("; ".join(map(create_table, range(at, at + TABLES_PER_TRANSACTION))) for at in starts))
    postgres.execute("ANALYZE")
    for branch in range(BRANCHES):
        minuet.execute(f"CREATE BRANCH b{branch}", f"CREATE TABLE b{branch}.own (id int)")

    def program(name: str, *arguments: str, prints: str) -> Callable[[Server], float]:
        def run(server: Server) -> None:
            done = subprocess.run([programs / name, *arguments, server.url], capture_output=True, text=True, check=True)
            if prints not in done.stdout:
                raise BenchmarkError(f"{name} did not print {prints} for {server.name}")

        return lambda server: milliseconds(lambda: run(server))

    def statement(text: Callable[[int], str]) -> Callable[[Server], float]:
        numbers = {server: count() for server in (minuet, postgres)}

        def run(server: Server) -> float:
            with server.connect() as connection:
                # The first statement of a connection pays for warming it.
                connection.execute(text(next(numbers[server])).encode())
                return milliseconds(lambda: connection.execute(text(next(numbers[server])).encode()))

        return run

    report.table("Work", "Minuet, ms", "PostgreSQL, ms", "Minuet's time")
    for name, work in {
        "`CREATE TABLE`": statement(lambda number: create_table(TABLES + number)),
        "`DROP TABLE`": statement(lambda number: f"DROP TABLE t{number * 10 + 1}"),
        "`\\d t2500`": program("psql", "-Xc", "\\d t2500", prints="t2509_parent_fkey"),
        "`\\dt`": program("psql", "-Xc", "\\dt", prints="t4999"),
        "One schema's columns, by a join": program("psql", "-XAc", COLUMNS_OF_SCHEMA, prints="t4999"),
        "`pg_dump -s`": program("pg_dump", "-s", prints="t4999_parent_fkey"),
    }.items():
        times = alternate(minuet, postgres, work, repeats)
        report.row(name, *(f"{side.median:.1f}" for side in times), report.ratio(times[0], times[1]))
    report.note(f"Minuet's process then holds {minuet.resident_bytes() / 2**20:.0f} MB.")
