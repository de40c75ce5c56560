"""TPC-H on a cluster: the bytes that each query moves, with a single server as the judge of the answers."""

import tempfile
import time
from pathlib import Path

from .. import BenchmarkError, report, tpch_data
from ..answers import Answer, difference
from ..minuet import start_minuet
from ..server import Server
from ..tpch import Workload
from .machine import Cluster, Machine
from .operations import SETTLING_SECONDS

# More than an equal share among the processes, since each COPY is one transaction.
PROXY_MEMORY = "--memory-limit=8GB"


def timed(server: Server, query: str) -> tuple[Answer, float]:
    with server.connect() as connection:
        started = time.monotonic()
        cursor = connection.execute(query.encode())
        return Answer.of(cursor), (time.monotonic() - started) * 1000


def measured(cluster: Cluster, query: str, expected: Answer) -> tuple[dict[str, int], float]:
    before = cluster.read()
    found, milliseconds = timed(cluster.proxies[0], query)
    if problem := difference(query, found, expected):
        raise BenchmarkError(f"{problem} in\n{query}")
    return (cluster.read() - before).stats, milliseconds


def traffic(machine: Machine, workload: Workload, memnodes: int, replicas: int) -> None:
    report.heading("Analytic queries")
    rows = tpch_data.generate(workload.scale)
    table_bytes = (rows / "lineitem.csv").stat().st_size
    report.note(
        f"TPC-H at scale {workload.scale:g} on {memnodes} memnodes × {replicas} replicas. Shares are of lineitem's "
        f"{table_bytes / 1e6:.0f} MB as CSV, and count all traffic between all processes."
    )
    report.table("Query", "First run", "Second run", "Second run, kB", "Shuffles", "Cluster, ms", "One server, ms")
    with (
        tempfile.TemporaryDirectory(dir=machine.scratch) as scratch,
        start_minuet(machine.binary, Path(scratch)) as single,
        machine.cluster(memnodes, replicas, 1, PROXY_MEMORY) as cluster,
    ):
        for server in single, cluster.proxies[0]:
            tpch_data.load(server, workload.sql("schema"), rows)
        time.sleep(SETTLING_SECONDS)
        for number in workload.queries:
            query = workload.sql(f"queries/{number:02}")
            (expected, _), (_, alone) = timed(single, query), timed(single, query)
            (first, _), (second, milliseconds) = measured(cluster, query, expected), measured(cluster, query, expected)
            if first["worker_retries"] + second["worker_retries"]:
                raise BenchmarkError(f"workers failed Q{number}")
            report.row(
                f"Q{number}",
                *(f"{spent['network_bytes'] / table_bytes:.3%}" for spent in (first, second)),
                f"{second['network_bytes'] / 1000:,.0f}",
                str(second["worker_shuffles"]),
                f"{milliseconds:.0f}",
                f"{alone:.0f}",
            )
    report.note("Every answer equals the single server's.")
