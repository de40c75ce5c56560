"""Whether CREATE BRANCH costs the same whatever the size of the database."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from . import BenchmarkError, report
from .sampling import alternate, milliseconds
from .server import Connection, Server


def compare(minuet: Server, sizes: Sequence[int], repeats: int) -> None:
    report.heading("Creating a branch")
    report.note(f"{repeats} runs, each after a write, so that it takes a new snapshot.")
    few, many = sizes
    with database(minuet, "small", few) as small, database(minuet, "large", many) as large:
        on_few, on_many = alternate(small, large, time_branch, repeats)
    report.table("Rows", "Median, ms", "Relative")
    report.row(f"{few:,}", f"{on_few.median:.3f}", "1.00×")
    report.row(f"{many:,}", f"{on_many.median:.3f}", report.ratio(on_many, on_few))


@contextmanager
def database(minuet: Server, name: str, rows: int) -> Iterator[Connection]:
    """A branch is of a whole database, so each size has its own."""
    with minuet.connect() as connection:
        connection.execute(f"CREATE DATABASE {name}".encode())
    with replace(minuet, database=name).connect() as connection:
        connection.execute("CREATE TABLE items (id integer PRIMARY KEY, revision integer NOT NULL, label text)")
        fill = f"INSERT INTO items SELECT id, 0, md5(id::text) FROM generate_series(1, {rows}) AS id"
        connection.execute(fill.encode())
        yield connection


def time_branch(connection: Connection) -> float:
    # Without a write, the branch would start from the last snapshot, and taking one would go unmeasured.
    written = connection.execute("UPDATE items SET revision = revision + 1 WHERE id = 1 RETURNING revision").fetchall()
    elapsed = milliseconds(lambda: connection.execute("CREATE BRANCH trial"))
    if connection.execute("SELECT revision FROM trial.items WHERE id = 1").fetchall() != written:
        raise BenchmarkError("a new branch lacks the write that came before it")
    connection.execute("DROP BRANCH trial")
    return elapsed
