"""TPC-H beside DuckDB, on data that is four times each one's memory."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from statistics import geometric_mean

import duckdb

from . import duck, report, tpch_data
from .sampling import milliseconds
from .server import Server
from .tpch import Workload

MEMORY_DIVISOR = 4
LEAST_LIMIT_MB = 128
SLOWEST_SHOWN = 3


def compare(workload: Workload, start: Callable[[str], AbstractContextManager[Server]], scratch: Path) -> None:
    """`start` takes a flag."""
    report.heading("Analytics on more data than memory")
    files, schema = tpch_data.generate(workload.scale), workload.sql("schema")
    data_mb = sum(file.stat().st_size for file in files.iterdir()) >> 20
    limit_mb = max(data_mb // MEMORY_DIVISOR, LEAST_LIMIT_MB)
    report.note(
        f"The TPC-H queries at scale {workload.scale:g}, which is {data_mb:,} MB of CSV, each run once. Minuet and "
        f"DuckDB {duckdb.__version__} both keep the data on disk, and have a memory limit of {limit_mb:,} MB. The "
        "kernel caches their files."
    )
    queries = {number: workload.sql(f"queries/{number:02}") for number in workload.queries}
    with duckdb.connect(scratch / "tpch.duckdb", config={"memory_limit": f"{limit_mb}MiB"}) as connection:
        duck.fill(connection, schema, files)
        answers: dict[int, list[tuple[object, ...]]] = {number: [] for number in queries}
        theirs = {number: time_duckdb(connection, query, answers[number]) for number, query in queries.items()}
    with start(f"--memory-limit={limit_mb}MB") as minuet, minuet.connect() as session:
        tpch_data.load(minuet, schema, files)
        minuet.execute("CHECKPOINT")
        ours = {number: duck.time_query(session, query, answers[number]) for number, query in queries.items()}
        peak_mb = minuet.resident_bytes("VmHWM") >> 20
    report.table("Query", "Minuet, ms", "DuckDB, ms", "Time against DuckDB's")
    slowest = sorted(queries, key=lambda number: theirs[number] / ours[number])[:SLOWEST_SHOWN]
    rows = [(f"Q{number}", ours[number], theirs[number]) for number in slowest]
    rows.append((f"Geometric mean of {len(queries)}", geometric_mean(ours.values()), geometric_mean(theirs.values())))
    for name, own, other in rows:
        report.row(name, f"{own:,.0f}", f"{other:,.0f}", f"{own / other:.1f}×")
    report.note(f"Every answer equals DuckDB's. Minuet's resident memory peaked at {peak_mb:,} MB.")


def time_duckdb(connection: duckdb.DuckDBPyConnection, query: str, answer: list[tuple[object, ...]]) -> float:
    return milliseconds(lambda: answer.extend(connection.execute(query).fetchall()))
