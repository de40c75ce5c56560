"""What a load takes: the time of COPY, and the room that the rows then need."""

import time
from functools import partial

from . import BenchmarkError, report, tpch_data
from .sampling import alternate, milliseconds
from .server import Server, Starter
from .tpch import Workload

MIB = 2**20
TOTALS = "SELECT count(*), sum(l_extendedprice), max(l_shipdate), sum(length(l_comment)) FROM lineitem"
# Long enough for the allocator to give back what the load has freed.
SETTLE_SECONDS = 13


def compare_copy(workload: Workload, minuet: Starter, postgres: Starter, repeats: int) -> None:
    report.heading("Loading")
    report.note(
        f"COPY of lineitem at scale {workload.scale:g} from CSV, into a table with its primary key, until the commit "
        f"is durable; {repeats} runs, each on a new server."
    )
    files, totals = tpch_data.generate(workload.scale), set()

    def seconds(start: Starter) -> float:
        with start() as server:
            server.execute(workload.sql("schema"))
            elapsed = milliseconds(partial(tpch_data.copy, server, files, "lineitem"))
            totals.add(server.row(TOTALS))
        return elapsed / 1000

    ours, theirs = alternate(minuet, postgres, seconds, repeats)
    if len(totals) != 1:
        raise BenchmarkError(f"the loads gave different totals: {totals}")
    report.table("Rows", "Minuet, s", "PostgreSQL, s", "Speed-up")
    report.row(f"{totals.pop()[0]:,}", f"{ours.median:.1f}", f"{theirs.median:.1f}", report.ratio(theirs, ours))
    report.note("Every load gave the same totals.")


def compare_size(workload: Workload, minuet: Server, postgres: Server) -> None:
    report.heading("Memory")
    report.note(f"TPC-H at scale {workload.scale:g} with its primary keys, after loading and before any query.")
    for server in minuet, postgres:
        tpch_data.load(server, workload.sql("schema"), tpch_data.generate(workload.scale))
        server.execute("CHECKPOINT")
    time.sleep(SETTLE_SECONDS)
    resident = minuet.resident_bytes()
    pages = minuet.number("SELECT value FROM minuet.stats WHERE name = 'page_bytes'")
    cache = minuet.number("SELECT value FROM minuet.stats WHERE name = 'column_cache_bytes'")
    if minuet.number("SELECT value FROM minuet.stats WHERE name = 'pages_evicted'"):
        raise BenchmarkError("the rows do not all fit in Minuet's memory")
    on_disk = sum(postgres.number(f"SELECT pg_total_relation_size('{table}')") for table in tpch_data.TABLES)
    report.table("", "MiB", "Against PostgreSQL")
    sizes = {"PostgreSQL's tables and keys on disk": on_disk, "Minuet's pages": pages}
    sizes |= {"Minuet's column cache, which the load fills": cache, "Minuet's process": resident}
    for name, size in sizes.items():
        report.row(name, f"{size / MIB:,.0f}", f"{size / on_disk:.2f}×")
