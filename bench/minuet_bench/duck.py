"""Analytics beside DuckDB: TPC-H warm, then straight after writes, and on a new branch."""

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import duckdb

from . import BenchmarkError, report, tpch_data
from .sampling import Samples, alternate, milliseconds
from .server import Connection, Server
from .tpch import Workload

Rows = Sequence[tuple[object, ...]]

# One row in a hundred of each large table. The values stay as they are, and so do the answers.
CHANGES = [
    f"UPDATE {table} SET {column} = {column} || '' WHERE random() < 0.01"
    for table, column in [
        ("lineitem", "l_comment"),
        ("orders", "o_comment"),
        ("partsupp", "ps_comment"),
        ("part", "p_comment"),
        ("customer", "c_comment"),
    ]
]


def compare(workload: Workload, minuet: Server, repeats: int) -> None:
    report.heading(f"TPC-H beside DuckDB {duckdb.__version__}: scale {workload.scale:g}, {repeats} warm runs")
    queries = {number: workload.sql(f"queries/{number:02}") for number in workload.queries}
    files = tpch_data.generate(workload.scale)
    tpch_data.load(minuet, workload.sql("schema"), files)
    with minuet.connect() as ours, load_duckdb(workload.sql("schema"), files) as theirs:
        expected = {number: theirs.execute(query).fetchall() for number, query in queries.items()}

        def time_all() -> list[float]:
            return [time_query(ours, query, expected[number]) for number, query in queries.items()]

        cold = time_all()
        report.table("Query", "Minuet, ms", "DuckDB, ms", "Time against DuckDB's")
        warm: list[tuple[Samples, Samples]] = []
        for number, query in queries.items():
            runs = partial(time_query, ours, query, expected[number]), partial(time_duckdb, theirs, query)
            warm.append(alternate(runs[0], runs[1], lambda run: run(), repeats))
            report_times(f"Q{number}", *warm[-1])
        means = [Samples([geometric_mean(each[side].median for each in warm)]) for side in (0, 1)]
        report_times("Geometric mean", *means)

        ours.execute("CREATE BRANCH b")
        ours.execute("SET minuet.branch = b")
        on_branch = time_all()
        ours.execute("RESET minuet.branch")
        for change in CHANGES:
            ours.execute(change.encode())
        changed = time_all()
    report.table("One run of each query", "Geometric mean, ms", "Against warm")
    for name, times in [("After loading", cold), ("On a new branch", on_branch), ("After 1% is updated", changed)]:
        mean = geometric_mean(times)
        report.row(name, f"{mean:.1f}", f"{mean / means[0].median:.2f}×")
    report.note("Every answer equals DuckDB's, to nine digits.")


def load_duckdb(schema: str, files: Path) -> duckdb.DuckDBPyConnection:
    """In memory, and without the keys, which only slow it down."""
    connection = duckdb.connect()
    connection.execute(f"CREATE SCHEMA keyed; USE keyed; {schema}; USE main")
    for table in tpch_data.TABLES:
        connection.execute(f"CREATE TABLE {table} AS FROM keyed.{table}")
        connection.execute(f"COPY {table} FROM ? (HEADER)", [str(files / f"{table}.csv")])
    return connection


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
