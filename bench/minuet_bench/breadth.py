"""A suite of analytic queries beside DuckDB: the first run after a load, warm, and the first after a restart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from statistics import geometric_mean

import duckdb
import psycopg

from . import BenchmarkError, report, suites, tpch_data
from .sampling import alternate, milliseconds
from .server import Connection, Starter

Row = tuple[object, ...]

# Added to both terms of a ratio, so that a query of a millisecond does not decide the mean.
FLOOR_MILLISECONDS = 10
SLOWEST_SHOWN = 5
SETTINGS = b"SET statement_timeout = '20s'; SET TimeZone = 'UTC'"


@dataclass(frozen=True)
class Times:
    name: str
    first: float
    warm: float
    duckdb: float
    restarted: float = 0

    def ratio(self, ours: float) -> float:
        return (ours + FLOOR_MILLISECONDS) / (self.duckdb + FLOOR_MILLISECONDS)


def compare(name: str, start: Starter, repeats: int) -> None:
    """Each start is on the same data."""
    report.heading(suites.TITLES[name], level=3)
    suite = suites.prepare(name)
    with start() as minuet:
        minuet.execute(suite.schema)
        for table in suite.tables:
            tpch_data.copy(minuet, suite.rows, table)
        minuet.execute("CHECKPOINT")
        times, failures = [], []
        with minuet.connect() as ours, suite.load_duckdb() as theirs:
            ours.execute(SETTINGS)
            answers = {title: theirs.execute(query).fetchall() for title, query in suite.queries.items()}
            for title, query in suite.queries.items():
                try:
                    times.append(measure(title, query, answers[title], ours, theirs, repeats))
                except (BenchmarkError, psycopg.Error, duckdb.Error) as error:
                    failures.append(f"{title}: {error}")
    if failures:
        raise BenchmarkError("\n".join(["no mean is given, since some queries failed", *failures]))
    with start() as minuet, minuet.connect() as ours:
        ours.execute(SETTINGS)
        again = {title: time_query(ours, query, answers[title]) for title, query in suite.queries.items()}
    times = [replace(each, restarted=again[each.name]) for each in times]
    summarize(times, repeats)


def measure(
    title: str, query: str, expected: Sequence[Row], ours: Connection, theirs: duckdb.DuckDBPyConnection, repeats: int
) -> Times:
    runs = partial(time_query, ours, query, expected), partial(milliseconds, lambda: theirs.execute(query).fetchall())
    first = runs[0]()
    warm, peer = alternate(runs[0], runs[1], lambda run: run(), repeats)
    return Times(title, first, warm.median, peer.median)


def summarize(times: list[Times], repeats: int) -> None:
    report.note(f"{len(times)} queries, {repeats} warm runs, beside DuckDB {duckdb.__version__}.")
    report.table("Query", "First run, ms", "Warm, ms", "DuckDB, ms", "First run's ratio", "Warm ratio")
    for each in sorted(times, key=lambda each: -each.ratio(each.warm))[:SLOWEST_SHOWN]:
        ratios = (f"{each.ratio(ours):.2f}×" for ours in (each.first, each.warm))
        elapsed = (f"{ms:.0f}" for ms in (each.first, each.warm, each.duckdb))
        report.row(each.name.replace("|", r"\|"), *elapsed, *ratios)
    first = geometric_mean(each.ratio(each.first) for each in times)
    warm = geometric_mean(each.ratio(each.warm) for each in times)
    report.row("Geometric mean of all", "", "", "", f"{first:.2f}×", f"{warm:.2f}×")
    restarted = geometric_mean(each.ratio(each.restarted) for each in times)
    slowest = max(each.restarted for each in times)
    report.note(f"After a restart, first runs have a mean of {restarted:.2f}× and take up to {slowest:.0f} ms.")


def time_query(connection: Connection, query: str, expected: Sequence[Row]) -> float:
    found: list[Row] = []
    elapsed = milliseconds(lambda: found.extend(connection.execute(query.encode()).fetchall()))
    if len(found) != len(expected):
        raise BenchmarkError(f"{len(found)} rows, where DuckDB has {len(expected)}")
    # Rows that tie under ORDER BY may come in any order.
    unmatched = list(expected)
    for row in found:
        match = next((index for index, other in enumerate(unmatched) if all(map(is_same, row, other))), None)
        if match is None:
            raise BenchmarkError(f"the row {row}, where DuckDB has {unmatched[0]}")
        del unmatched[match]
    return elapsed


def is_same(ours: object, theirs: object) -> bool:
    """DuckDB divides in floating point, and gives some dates as timestamps."""
    if isinstance(ours, Decimal | float) and isinstance(theirs, Decimal | float | int):
        return math.isclose(ours, theirs, rel_tol=1e-6, abs_tol=1e-9)
    if isinstance(theirs, datetime) and type(ours) is date:
        return theirs == datetime.combine(ours, datetime.min.time())
    return ours == theirs
