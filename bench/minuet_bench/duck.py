"""Analytics beside DuckDB: TPC-H warm, then straight after writes, and on a new branch."""

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import duckdb

from . import BenchmarkError, report, tpch_data
from .sampling import Samples, alternate, geometric_means, milliseconds
from .server import Connection, Server
from .tpch import Workload

Rows = Sequence[tuple[object, ...]]

# For each large table: what identifies a row, and a column that the queries read.
CHANGED = {
    "lineitem": ("l_orderkey * 8 + l_linenumber", "l_quantity"),
    "orders": ("o_orderkey", "o_totalprice"),
    "partsupp": ("ps_partkey * 7919 + ps_suppkey", "ps_availqty"),
    "part": ("p_partkey", "p_size"),
    "customer": ("c_custkey", "c_acctbal"),
}
MAX_CHANGE_ROUNDS = 3


def compare(workload: Workload, minuet: Server, repeats: int) -> None:
    report.heading("Analytics beside DuckDB")
    report.note(
        f"The TPC-H queries at scale {workload.scale:g}, {repeats} warm runs, beside DuckDB {duckdb.__version__} in "
        "memory. Below 1× Minuet is the faster."
    )
    queries = {number: workload.sql(f"queries/{number:02}") for number in workload.queries}
    files = tpch_data.generate(workload.scale)
    tpch_data.load(minuet, workload.sql("schema"), files)
    minuet.execute("CHECKPOINT")
    with minuet.connect() as ours, load_duckdb(workload.sql("schema"), files) as theirs:
        answers: dict[str, Rows] = {query: theirs.execute(query).fetchall() for query in queries.values()}
        cold = time_all(ours, answers)
        compare_warm(queries, answers, ours, theirs, repeats)
        warm, on_branch, changed = Samples(), Samples(), Samples()
        for turn in range(min(repeats, MAX_CHANGE_ROUNDS)):
            warm.values.append(time_all(ours, answers))
            ours.execute(f"CREATE BRANCH b{turn}; SET minuet.branch = b{turn}".encode())
            on_branch.values.append(time_all(ours, answers))
            ours.execute("RESET minuet.branch")
            for change in changes(turn):
                ours.execute(change.encode())
                theirs.execute(change)
            answers = {query: theirs.execute(query).fetchall() for query in answers}
            changed.values.append(time_all(ours, answers))
    report.note("The first query to read a column decodes it into the cache, and after writes patches it.")
    report.table("The first run of each query", "Geometric mean, ms", "Against warm")
    report.row("After loading", f"{cold:.1f}", f"{cold / warm.median:.2f}×")
    for name, times in ("On a new branch", on_branch), ("After 1% of rows are updated", changed):
        report.row(name, f"{times.median:.1f}", report.ratio(times, warm))
    report.note("Every answer equals DuckDB's, to nine digits.")


def compare_warm(
    queries: dict[int, str], answers: dict[str, Rows], ours: Connection, theirs: duckdb.DuckDBPyConnection, repeats: int
) -> None:
    report.table("Query", "Minuet, ms", "DuckDB, ms", "Time against DuckDB's")
    times = {}
    for number, query in queries.items():
        runs = partial(time_query, ours, query, answers[query]), partial(time_duckdb, theirs, query)
        times[str(number)] = alternate(runs[0], runs[1], lambda run: run(), repeats)
        report_times(f"Q{number}", *times[str(number)])
    means = [geometric_means(each[side] for each in times.values()) for side in (0, 1)]
    report_times("Geometric mean", *means)


def changes(turn: int) -> list[str]:
    """Each changes one row in a hundred. A hash of the key chooses them, so they are the same in both databases."""
    prime = 2**31 - 1
    updates = []
    for table, (key, column) in CHANGED.items():
        mixed = f"(({key})::bigint * 48271 % {prime})"
        updates.append(f"UPDATE {table} SET {column} = {column} + 1 WHERE {mixed} * {mixed} % {prime} % 100 = {turn}")
    return updates


def time_all(connection: Connection, answers: dict[str, Rows]) -> float:
    return geometric_mean(time_query(connection, query, expected) for query, expected in answers.items())


def load_duckdb(schema: str, files: Path) -> duckdb.DuckDBPyConnection:
    """In memory."""
    connection = duckdb.connect()
    fill(connection, schema, files)
    return connection


def fill(connection: duckdb.DuckDBPyConnection, schema: str, files: Path) -> None:
    """Without the keys, which only slow it down."""
    connection.execute(f"CREATE SCHEMA keyed; USE keyed; {schema}; USE main")
    for table in tpch_data.TABLES:
        connection.execute(f"CREATE TABLE {table} AS FROM keyed.{table}")
        connection.execute(f"COPY {table} FROM ? (HEADER)", [str(files / f"{table}.csv")])


def time_duckdb(connection: duckdb.DuckDBPyConnection, query: str) -> float:
    return milliseconds(lambda: connection.execute(query).fetchall())


def time_query(connection: Connection, query: str, expected: Rows) -> float:
    found: list[tuple[object, ...]] = []
    elapsed = milliseconds(lambda: found.extend(connection.execute(query.encode()).fetchall()))
    # Rows that tie under ORDER BY may come in any order.
    pairs = zip(sorted(found, key=exact_cells), sorted(expected, key=exact_cells), strict=False)
    if len(found) != len(expected) or not all(all(map(is_same, ours, theirs)) for ours, theirs in pairs):
        raise BenchmarkError(f"the answer differs from DuckDB's:\n{query}")
    return elapsed


def exact_cells(row: tuple[object, ...]) -> list[str]:
    return [str(int(cell)) if isinstance(cell, Decimal | float) else str(cell) for cell in row]


def is_same(ours: object, theirs: object) -> bool:
    """DuckDB divides in floating point."""
    if isinstance(ours, Decimal) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-9)
    return ours == theirs


def report_times(name: str, ours: Samples, theirs: Samples) -> None:
    report.row(name, f"{ours.median:.1f}", f"{theirs.median:.1f}", report.ratio(ours, theirs))
