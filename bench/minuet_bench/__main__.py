"""The command line."""

import argparse
import os
import signal
import sys
import tempfile
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import psycopg

from . import BenchmarkError, branching, duck, mixed, pgbench, report, totals, tpch, versions
from .minuet import start_minuet
from .postgres import find_programs, start_postgres
from .server import Server

CHECKOUT = Path(__file__).resolve().parents[2]
VERSION_PARTS = ("changes", "branches", "collection", "borrowing")
PARTS = ("pgbench", "totals", "mixed", "tpch", "duckdb", "branch", *VERSION_PARTS)


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench/run", description="Measure Minuet beside PostgreSQL 15 and DuckDB.")
    add = parser.add_argument
    add("part", nargs="?", choices=("all", "versions", *PARTS), default="all", help="what to run (default: all)")
    add("--minuet", type=Path, default=CHECKOUT / "target/release/minuet", help="default: target/release/minuet")
    add("--postgres-bin", type=Path, help="the directory of initdb, postgres and pgbench (default: search)")
    add("--scratch", type=Path, help="where both servers keep their data (default: the temporary directory)")
    add("--repeats", type=count, help="runs per figure (default: pgbench 3, tpch 5, branch and changes 51)")
    add("--scale", type=count, default=10, help="pgbench's scale factor (default: 10)")
    add("--clients", type=count, default=8, help="pgbench's clients (default: 8)")
    add("--seconds", type=count, default=10, help="the length of a pgbench run (default: 10)")
    add("--tpch", type=Path, default=CHECKOUT.parent / "shared/data/tpch", help="default: ../shared/data/tpch")
    add("--tpch-scale", type=float, default=0.1, help="TPC-H's scale factor (default: 0.1)")
    add("--queries", type=count, nargs="+", default=range(1, 23), metavar="N", help="TPC-H queries (default: all)")
    add("--rows", type=count, nargs=2, default=(1000, 1_000_000), metavar="N", help="default: 1000 1000000")
    return parser.parse_args()


def run(arguments: argparse.Namespace, part: str, scratch: Path, servers: ExitStack) -> None:
    """Runs one part on fresh servers, so that no part pays for the data of another."""

    @cache
    def programs() -> Path:
        return find_programs(arguments.postgres_bin)

    def minuet() -> Server:
        return servers.enter_context(start_minuet(arguments.minuet, scratch))

    def postgres() -> Server:
        return servers.enter_context(start_postgres(programs(), scratch))

    def driver() -> pgbench.Pgbench:
        return pgbench.Pgbench(programs() / "pgbench", arguments.scale, arguments.clients, arguments.seconds)

    match part:
        case "pgbench":
            pgbench.compare(driver(), minuet(), postgres(), arguments.repeats or 3)
        case "totals":
            totals.check(driver(), minuet())
        case "mixed":
            mixed.compare(driver(), minuet(), arguments.repeats or 3)
        case "tpch" | "duckdb" if not arguments.tpch.is_dir():
            report.heading("TPC-H")
            report.note(f"Skipped: {arguments.tpch} is absent. Name the schema's and queries' directory with --tpch.")
        case "tpch":
            workload = tpch.Workload(arguments.tpch, arguments.tpch_scale, list(arguments.queries))
            tpch.compare(workload, minuet(), postgres(), arguments.repeats or 5)
        case "duckdb":
            workload = tpch.Workload(arguments.tpch, arguments.tpch_scale, list(arguments.queries))
            duck.compare(workload, minuet(), arguments.repeats or 5)
        case "branch":
            branching.compare(minuet(), arguments.rows, arguments.repeats or 51)
        case "changes":
            versions.changes(minuet(), arguments.rows[1], arguments.repeats or 51)
        case "branches":
            (scratch / "plain").mkdir()
            plain = servers.enter_context(start_minuet(arguments.minuet, scratch / "plain"))
            versions.many_branches(minuet(), plain, arguments.rows[1])
        case "collection":
            versions.collection(minuet(), scratch / "minuet", arguments.rows[1], arguments.seconds * 12)
        case "borrowing":
            versions.borrowing(minuet(), arguments.rows[1], arguments.seconds)


def main() -> int:
    arguments = parse_arguments()
    # Unwinding stops the servers and removes their data.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Settings such as PGOPTIONS would change what is measured.
    for name in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[name]
    report.machine()
    status = 0
    for part in {"all": PARTS, "versions": VERSION_PARTS}.get(arguments.part, (arguments.part,)):
        try:
            with (
                tempfile.TemporaryDirectory(prefix="minuet-bench-", dir=arguments.scratch) as scratch,
                ExitStack() as servers,
            ):
                run(arguments, part, Path(scratch), servers)
        except (BenchmarkError, OSError, psycopg.Error) as error:
            print(f"{part} failed: {error}", file=sys.stderr)
            status = 1
        except KeyboardInterrupt:
            return 128 + signal.SIGINT
    return status


if __name__ == "__main__":
    sys.exit(main())
