"""`bench/cluster`: prints the figures of docs/cluster.md."""

import argparse
import sys
from pathlib import Path

from .. import BenchmarkError, report, tpc_text
from ..tpch import Workload
from . import operations, queries
from .machine import Machine

ROOT = Path(__file__).resolve().parents[3]
SIZES = [(1, 1), (4, 1), (16, 1)]


def shape(text: str) -> tuple[int, int]:
    memnodes, replicas = text.split("x")
    return int(memnodes), int(replicas)


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/cluster", description="Measures clusters on this machine.")
    parser.add_argument("part", choices=("costs", "traversals", "tpch"))
    parser.add_argument("--minuet", type=Path, default=ROOT / "target/release/minuet", help="the binary")
    parser.add_argument("--scratch", type=Path, help="where the data directories go")
    parser.add_argument("--seconds", type=int, default=4, help="of each run of pgbench")
    parser.add_argument("--history", default="0", help="the proxies' --history-retention; 0 takes no snapshots")
    parser.add_argument("--tpch", type=Path, help="as for bench/run")
    parser.add_argument("--tpch-scale", type=float, default=0.3)
    parser.add_argument("--queries", type=int, nargs="+", default=list(range(1, 23)))
    parser.add_argument("--clusters", type=shape, nargs="+", help="memnodes and replicas, as in 3x3")
    options = parser.parse_args()
    machine = Machine(options.minuet, options.scratch)
    report.note(report.machine())
    if options.part == "costs":
        operations.costs(machine, options.clusters or [*SIZES, (3, 3)], options.seconds, options.history)
    elif options.part == "traversals":
        operations.traversals(machine, options.clusters or SIZES, options.seconds, options.history)
    else:
        workload = Workload(options.tpch or tpc_text.install(), options.tpch_scale, options.queries)
        for memnodes, replicas in options.clusters or [(4, 1)]:
            queries.traffic(machine, workload, memnodes, replicas)


try:
    main()
except (BenchmarkError, OSError) as error:
    sys.exit(f"bench/cluster: {error}")
