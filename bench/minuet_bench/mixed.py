"""What fresh snapshots cost the writers."""

import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from . import BenchmarkError, report
from .pgbench import Pgbench
from .sampling import Samples, alternate
from .server import Connection, Server

SCANS_PER_SECOND = 100
ROWS_PER_SCAN = 100
ACCOUNTS_PER_SCALE = 100_000


def compare(pgbench: Pgbench, minuet: Server, repeats: int) -> None:
    """The same short scans run either way. Only inside a transaction block does each take a snapshot."""
    report.heading("Writers beside analytics")
    report.note(
        f"pgbench's default script, prepared, beside a client that sums {ROWS_PER_SCAN} rows {SCANS_PER_SECOND} times "
        f"a second, with and without a fresh snapshot each time; {repeats} runs of {pgbench.seconds} s."
    )
    pgbench.initialize(minuet)
    rates = []

    def throughput(takes_snapshots: bool) -> float:
        done = threading.Event()
        with minuet.connect() as connection:
            before = snapshots_created(connection)
            scanner = threading.Thread(target=scan_until, args=(done, connection, pgbench.scale, takes_snapshots))
            scanner.start()
            try:
                return pgbench.throughput(minuet, "tpcb-like", "prepared")
            finally:
                done.set()
                scanner.join()
                if takes_snapshots:
                    rates.append((snapshots_created(connection) - before) / pgbench.seconds)

    beside, alone = alternate(True, False, throughput, repeats)
    if min(rates) < SCANS_PER_SECOND / 2:
        raise BenchmarkError(f"only {min(rates):.0f} snapshots a second were taken")
    report.table("Snapshots a second", "With, tps", "Without, tps", "Kept")
    report.row(f"{min(rates):.0f}", f"{beside.median:,.0f}", f"{alone.median:,.0f}", report.ratio(beside, alone))
    beside_named_snapshots(pgbench, minuet, repeats)
    beside_whole_scans(pgbench, minuet, repeats)


def beside_named_snapshots(pgbench: Pgbench, minuet: Server, repeats: int) -> None:
    report.note(
        f"`pgbench -N`, prepared, beside a client that creates a snapshot, sums {ROWS_PER_SCAN} rows of it and drops "
        f"it, {SCANS_PER_SECOND} times a second; and beside no such client."
    )
    rates = []

    def throughput(is_beside_snapshots: bool) -> float:
        with minuet.connect() as connection, ThreadPoolExecutor(1) as pool:
            writers = pool.submit(pgbench.throughput, minuet, "simple-update", "prepared")
            began, turns = time.monotonic(), 0
            while is_beside_snapshots and not writers.done():
                for statement in (
                    "CREATE SNAPSHOT s",
                    short_scan("s.pgbench_accounts", pgbench.scale),
                    "DROP SNAPSHOT s",
                ):
                    connection.execute(statement.encode())
                turns += 1
                time.sleep(max(0.0, began + turns / SCANS_PER_SECOND - time.monotonic()))
            if is_beside_snapshots:
                rates.append(turns / (time.monotonic() - began))
            return writers.result()

    beside, alone = alternate(True, False, throughput, repeats)
    report.table("Snapshots a second", "With, tps", "Alone, tps", "Kept")
    report.row(f"{min(rates):.0f}", f"{beside.median:,.0f}", f"{alone.median:,.0f}", report.ratio(beside, alone))


def beside_whole_scans(pgbench: Pgbench, minuet: Server, repeats: int) -> None:
    report.note(
        "The default script beside a client that sums the whole table again and again, beside a process that only "
        "keeps a processor busy, and alone."
    )

    def beside_scans() -> float:
        with minuet.connect() as connection, ThreadPoolExecutor(1) as pool:
            writers = pool.submit(alone)
            while not writers.done():
                connection.execute("SELECT sum(abalance) FROM pgbench_accounts")
            return writers.result()

    def beside_busy_process() -> float:
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
            try:
                return alone()
            finally:
                process.kill()

    def alone() -> float:
        return pgbench.throughput(minuet, "tpcb-like", "prepared")

    scans, busy, free = Samples(), Samples(), Samples()
    for _ in range(repeats):
        for samples, run in (scans, beside_scans), (busy, beside_busy_process), (free, alone):
            samples.values.append(run())
    report.table("Beside scans, tps", "Beside the process, tps", "Alone, tps", "Against the process", "Against alone")
    rates = (f"{samples.median:,.0f}" for samples in (scans, busy, free))
    report.row(*rates, report.ratio(scans, busy), report.ratio(scans, free))


def scan_until(done: threading.Event, connection: Connection, scale: int, takes_snapshots: bool) -> None:
    due = time.monotonic()
    while not done.wait(max(0.0, due - time.monotonic())):
        due += 1 / SCANS_PER_SECOND
        scan = short_scan("pgbench_accounts", scale)
        connection.execute((f"BEGIN READ ONLY; {scan}; COMMIT" if takes_snapshots else scan).encode())


def short_scan(table: str, scale: int) -> str:
    first = random.randrange(scale * ACCOUNTS_PER_SCALE)
    return f"SELECT sum(abalance) FROM {table} WHERE aid BETWEEN {first} AND {first + ROWS_PER_SCAN}"


def snapshots_created(connection: Connection) -> int:
    [(count,)] = connection.execute("SELECT value FROM minuet.stats WHERE name = 'snapshots_created'").fetchall()
    return int(str(count))
