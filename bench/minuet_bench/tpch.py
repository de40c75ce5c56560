"""Analytics: the TPC-H queries, warm, with PostgreSQL as the judge of the answers."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psycopg

from . import BenchmarkError, report, tpch_data
from .answers import Answer, difference
from .sampling import Samples, alternate, geometric_means, milliseconds
from .server import Connection, Server


@dataclass(frozen=True)
class Workload:
    directory: Path
    scale: float
    queries: list[int]

    def sql(self, name: str) -> str:
        return (self.directory / f"{name}.sql").read_text()


def compare(workload: Workload, minuet: Server, postgres: Server, repeats: int) -> None:
    report.heading("Analytics beside PostgreSQL")
    report.note(f"The TPC-H queries at scale {workload.scale:g}, {repeats} warm runs.")
    queries = {number: workload.sql(f"queries/{number:02}") for number in workload.queries}
    load(workload, minuet, postgres)
    report.table("Query", "Rows", "Minuet, ms", "PostgreSQL, ms", "Speed-up")
    times: list[tuple[Samples, Samples]] = []
    failures = []
    for number, query in queries.items():
        try:
            with minuet.connect() as ours, postgres.connect() as theirs:
                expected = Answer.of(theirs.execute(query.encode()))
                time_query(query, expected, ours)  # To warm it, as the line above does PostgreSQL.
                times.append(alternate(ours, theirs, partial(time_query, query, expected), repeats))
        except (BenchmarkError, psycopg.Error) as error:
            failures.append(f"Q{number}: {error}")
        else:
            report_times(f"Q{number}", str(len(expected.rows)), *times[-1])
    if failures:
        raise BenchmarkError("\n".join(["no mean is given, since some queries failed", *failures]))
    ours_mean, theirs_mean = (geometric_means(each[side] for each in times) for side in (0, 1))
    report_times("Geometric mean", "", ours_mean, theirs_mean)
    report.note("Every answer equals PostgreSQL's.")


def load(workload: Workload, minuet: Server, postgres: Server) -> None:
    for server in minuet, postgres:
        tpch_data.load(server, workload.sql("schema"), tpch_data.generate(workload.scale))
    # One by one, since VACUUM cannot share a query with other statements.
    postgres.execute(*workload.sql("postgres-indexes").split(";"), "CHECKPOINT")


def time_query(query: str, expected: Answer, connection: Connection) -> float:
    cursor = connection.cursor()
    elapsed = milliseconds(lambda: cursor.execute(query.encode()))
    if problem := difference(query, Answer.of(cursor), expected):
        raise BenchmarkError(problem)
    return elapsed


def report_times(name: str, rows: str, ours: Samples, theirs: Samples) -> None:
    report.row(name, rows, f"{ours.median:.1f}", f"{theirs.median:.1f}", report.ratio(theirs, ours))
