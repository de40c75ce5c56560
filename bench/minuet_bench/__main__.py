"""The command line."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, partial
from itertools import chain
from pathlib import Path

import psycopg

from . import (
    BenchmarkError,
    beyond_memory,
    branching,
    breadth,
    catalog,
    ch,
    duck,
    growth,
    job_queue,
    limit,
    loading,
    mixed,
    page,
    paper,
    pgbench,
    procedural,
    report,
    search,
    sessions,
    statements,
    suites,
    teamwork,
    totals,
    tpc_text,
    tpch,
    versions,
)
from .minuet import start_minuet
from .postgres import find_programs, start_postgres
from .server import Server

CHECKOUT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", CHECKOUT / "target")).absolute()
VERSION_PARTS = ("branch", "changes", "merges", "log", "branches", "collection", "borrowing")
# These have a section of the page.
PAGE_PARTS = (
    *("pgbench", "lists", "duckdb", "tpch", "mixed", "ch", "copy", "memory", "transaction", "growth", "timeouts"),
    *("catalog", "sessions", "limit", "large", "plpgsql", "procedures", "queue", "search"),
    *suites.TITLES,
    *VERSION_PARTS,
    "paper",
)
GROUPS: dict[str, tuple[str, ...]] = {"page": PAGE_PARTS, "versions": VERSION_PARTS, "suites": (*suites.TITLES,)}
GROUPS |= {part: (part,) for part in (*PAGE_PARTS, "totals")}
NAMES = ", ".join(GROUPS)


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parts_named(name: str) -> tuple[str, ...]:
    if name not in GROUPS:
        raise argparse.ArgumentTypeError(f"{name} is none of {NAMES}")
    return GROUPS[name]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench/run", description="Measure Minuet beside PostgreSQL 15 and DuckDB.")
    add = parser.add_argument
    add("parts", nargs="*", type=parts_named, default=[PAGE_PARTS], metavar="PART", help=f"{NAMES} (default: page)")
    add("--page", type=Path, default=CHECKOUT / "docs/benchmarks.md", help="default: docs/benchmarks.md")
    add("--no-page", action="store_true", help="only print the figures")
    add("--minuet", type=Path, default=TARGET / "release/minuet", help="default: cargo's release build")
    add("--postgres-bin", type=Path, help="the directory of initdb, postgres and pgbench (default: search)")
    add("--scratch", type=Path, help="where both servers keep their data (default: the temporary directory)")
    add("--repeats", type=count, help="runs per figure (default: 5; branch and changes 51)")
    add("--scale", type=count, default=10, help="pgbench's scale factor (default: 10)")
    add("--warehouses", type=count, default=4, help="TPC-C's scale (default: 4)")
    add("--clients", type=count, help="of pgbench (default: 8; ch, one for each warehouse)")
    add("--seconds", type=count, help="the length of a run (default: 4; ch 10, growth 1, the parts on versions 10)")
    add("--tpch", type=Path, help="a directory of TPC-H's schema and queries (default: install them)")
    add("--tpch-scale", type=float, help="TPC-H's scale factor (default: 1; tpch 0.1, large 10)")
    add("--queries", type=count, nargs="+", default=range(1, 23), metavar="N", help="TPC-H queries (default: all)")
    add("--rows", type=count, nargs=2, default=(1000, 1_000_000), metavar="N", help="default: 1000 1000000")
    return parser.parse_args()


@contextmanager
def fresh(start: Callable[[Path], AbstractContextManager[Server]], scratch: Path) -> Iterator[Server]:
    """A server in a directory of its own, which goes with it."""
    scratch.chmod(0o711)
    with tempfile.TemporaryDirectory(dir=scratch) as directory, start(Path(directory)) as server:
        yield server


def run(arguments: argparse.Namespace, part: str, scratch: Path, servers: ExitStack) -> None:
    """Runs one part on fresh servers, so that no part pays for the data of another."""

    @cache
    def programs() -> Path:
        return find_programs(arguments.postgres_bin)

    def minuet(*flags: str) -> Server:
        return servers.enter_context(start_minuet(arguments.minuet, scratch, *flags))

    def postgres() -> Server:
        return servers.enter_context(start_postgres(programs(), scratch))

    def driver(scale: int = arguments.scale, clients: int = 8, seconds: int = 4) -> pgbench.Pgbench:
        return pgbench.Pgbench(
            programs() / "pgbench", scale, arguments.clients or clients, arguments.seconds or seconds
        )

    def workload(scale: float = 1) -> tpch.Workload:
        return tpch.Workload(
            arguments.tpch or tpc_text.install(), arguments.tpch_scale or scale, list(arguments.queries)
        )

    repeats, rows = arguments.repeats or 5, arguments.rows[1]
    match part:
        case "pgbench":
            pgbench.compare(driver(), minuet(), postgres(), repeats)
        case "lists":
            statements.compare_lists(minuet(), postgres(), repeats)
        case "timeouts":
            statements.compare_timeouts(minuet(), postgres(), repeats)
        case "catalog":
            catalog.compare(minuet(), postgres(), programs(), repeats)
        case "sessions":
            sessions.compare(driver(), minuet(f"--max-connections={2 * sessions.IDLE_CONNECTIONS}"), repeats)
        case "limit":
            plain = servers.enter_context(fresh(partial(start_minuet, arguments.minuet), scratch))
            limit.compare(minuet(f"--memory-limit={limit.LIMIT}"), plain, repeats)
        case "transaction":
            statements.weigh_transactions(partial(fresh, partial(start_minuet, arguments.minuet), scratch))
        case "totals":
            totals.check(driver(), minuet())
        case "mixed":
            mixed.compare(driver(), minuet(), repeats)
        case "tpch":
            tpch.compare(workload(0.1), minuet(), postgres(), repeats)
        case "duckdb":
            duck.compare(workload(), minuet(), repeats)
        case "large":
            beyond_memory.compare(workload(10), partial(start_minuet, arguments.minuet, scratch), scratch)
        case _ if part in suites.TITLES:
            breadth.compare(part, partial(start_minuet, arguments.minuet, scratch), repeats)
        case "ch":
            ch.compare(driver(arguments.warehouses, arguments.warehouses, 10), minuet(), postgres(), scratch, repeats)
        case "plpgsql":
            procedural.compare_code(driver(), minuet(), postgres(), scratch, repeats)
        case "procedures":
            load = driver(arguments.warehouses, arguments.warehouses, 10)
            procedural.compare_tpcc(load, minuet(), postgres(), scratch, repeats)
        case "queue":
            job_queue.compare(minuet(), postgres(), repeats)
        case "search":
            search.compare(minuet(), postgres(), rows, repeats)
        case "copy":
            ours, theirs = partial(start_minuet, arguments.minuet), partial(start_postgres, programs())
            loading.compare_copy(workload(), partial(fresh, ours, scratch), partial(fresh, theirs, scratch), repeats)
        case "memory":
            loading.compare_size(workload(), minuet(), postgres())
        case "growth":
            growth.compare(workload(), driver(clients=1, seconds=1), arguments.minuet, scratch, repeats)
        case "paper":
            paper.run(CHECKOUT, repeats)
        case "branch":
            branching.compare(minuet(), arguments.rows, arguments.repeats or 51)
        case "changes":
            versions.changes(minuet(), rows, arguments.repeats or 51)
        case "merges":
            teamwork.merges(minuet(), rows)
        case "log":
            teamwork.log(minuet(), rows, arguments.repeats or 11)
        case "branches":
            plain = servers.enter_context(fresh(partial(start_minuet, arguments.minuet), scratch))
            versions.many_branches(minuet(), plain, rows)
        case "collection":
            versions.collection(minuet(), scratch / "minuet", rows, (arguments.seconds or 10) * 12)
        case "borrowing":
            versions.borrowing(minuet(), rows, arguments.seconds or 10)


def run_and_record(arguments: argparse.Namespace, part: str) -> None:
    """A part that fails leaves its section as it was."""
    section = report.start_section()
    with tempfile.TemporaryDirectory(prefix="minuet-bench-", dir=arguments.scratch) as scratch, ExitStack() as servers:
        run(arguments, part, Path(scratch), servers)
    report.note(f"From `bench/run {part}` on {report.machine()}.")
    if part in PAGE_PARTS and not arguments.no_page:
        page.update(arguments.page, part, section)


def main() -> int:
    arguments = parse_arguments()
    # Unwinding stops the servers and removes their data.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Settings such as PGOPTIONS would change what is measured.
    for name in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[name]
    status = 0
    for part in chain.from_iterable(arguments.parts):
        try:
            run_and_record(arguments, part)
        except (BenchmarkError, OSError, psycopg.Error, subprocess.CalledProcessError) as error:
            print(f"{part} failed: {error}", file=sys.stderr)
            status = 1
        except KeyboardInterrupt:
            return 128 + signal.SIGINT
    return status


if __name__ == "__main__":
    sys.exit(main())
