"""What ten times the data costs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from . import BenchmarkError, report, tpch_data
from .minuet import start_minuet
from .pgbench import Pgbench
from .sampling import Samples, milliseconds, take_turns
from .server import Server
from .tpch import Workload

ORDERS_PER_SCALE = 1_500_000
SCAN = "SELECT count(*), sum(l_extendedprice * l_discount) FROM lineitem WHERE l_quantity < 24"
WARM_SCANS = 9
# TPC-H uses the first 8 of every 32 order keys. \gset fails unless there is just one row.
POINT_READ = r"""
\set n random(1, :orders)
\set key :n / 8 * 32 + :n % 8
SELECT l_quantity FROM lineitem WHERE l_orderkey = :key AND l_linenumber = 1 \gset
"""
FIGURES = ("Point read", "First scan", "Warm scan", "Load", "Restart")


def compare(workload: Workload, pgbench: Pgbench, binary: Path, scratch: Path, repeats: int) -> None:
    scales = workload.scale, workload.scale / 10
    report.heading("Ten times the data")
    report.note(
        f"lineitem at scales {scales[1]:g} and {scales[0]:g}; {repeats} runs, each on a new server. A point read is "
        "one client's prepared statement, for a random key. A restart follows a clean shutdown."
    )
    script = scratch / "point.sql"
    script.write_text(POINT_READ)

    def point_read(server: Server, scale: float) -> float:
        orders = f"--define=orders={round(scale * ORDERS_PER_SCALE)}"
        return 1000 / pgbench.run(server, "prepared", f"--file={script}", "--no-vacuum", orders)

    def measure(scale: float) -> dict[str, float]:
        with TemporaryDirectory(dir=scratch) as directory:
            return measure_at(workload, scale, binary, Path(directory), point_read)

    runs = take_turns(*scales, measure, repeats)
    report.table("", f"Scale {scales[1]:g}, ms", f"Scale {scales[0]:g}, ms", "Ratio")
    for name in FIGURES:
        large, small = (Samples([run[name] for run in side]) for side in runs)
        digits = 3 if small.median < 1 else 1
        report.row(name, f"{small.median:,.{digits}f}", f"{large.median:,.{digits}f}", report.ratio(large, small))


def measure_at(
    workload: Workload, scale: float, binary: Path, directory: Path, point_read: Callable[[Server, float], float]
) -> dict[str, float]:
    files, times = tpch_data.generate(scale), {}
    with start_minuet(binary, directory) as server, server.connect() as connection:
        server.execute(workload.sql("schema"))
        times["Load"] = milliseconds(partial(tpch_data.copy, server, files, "lineitem"))
        # Or the checkpoint that a large load sets off would run beside the reads.
        server.execute("CHECKPOINT")
        times["Point read"] = point_read(server, scale)
        first, *warm = (milliseconds(lambda: connection.execute(SCAN)) for _ in range(1 + WARM_SCANS))
        times["First scan"], times["Warm scan"] = first, Samples(warm).median
        answer = server.row(SCAN)
    with start_minuet(binary, directory) as server:
        times["Restart"] = server.start_milliseconds
        if server.row(SCAN) != answer:
            raise BenchmarkError("a restart changed the answer")
    return times
