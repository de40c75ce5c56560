"""Transactions on uniform keys: their messages and their processor time."""

import re
import subprocess
import time
from dataclasses import dataclass

from .. import BenchmarkError, report
from .machine import Cluster, Machine, Reading

ROWS = 200_000
CLIENTS = 16
# Until then the collector still takes snapshots, and locks are not yet waived.
SETTLING_SECONDS = 3
KEYS = f"\\set a random(1, {ROWS})\n\\set b random(1, {ROWS})\n"
# Between the loaded keys, which are multiples of this.
GAP = 2**40
NEW_KEYS = f"\\set a random(1, {ROWS * GAP})\n\\set b random(1, {ROWS * GAP})\n"
OLD_KEYS = KEYS + f"\\set a :a * {GAP}\n\\set b :b * {GAP}\n"
INSERT = NEW_KEYS + "INSERT INTO a VALUES (:a, 0)"
SCRIPTS = {
    "Read": OLD_KEYS + "SELECT v FROM a WHERE k = :a",
    "Update": OLD_KEYS + "UPDATE a SET v = v + 1 WHERE k = :a",
    "Insert": INSERT,
    "Two-index read": OLD_KEYS + "SELECT (SELECT v FROM a WHERE k = :a), (SELECT v FROM b WHERE k = :b)",
    "Two-index update": OLD_KEYS
    + "WITH other AS (UPDATE a SET v = v + 1 WHERE k = :a) UPDATE b SET v = v + 1 WHERE k = :b",
    "Two-index insert": NEW_KEYS + "WITH other AS (INSERT INTO a VALUES (:a, 0)) INSERT INTO b VALUES (:b, 0)",
    "Update in a block": OLD_KEYS + "BEGIN;\nUPDATE a SET v = v + 1 WHERE k = :a;\nCOMMIT",
}
TABLES = [f"CREATE TABLE {table} (k bigint PRIMARY KEY, v bigint)" for table in "ab"]
FILL = [f"INSERT INTO {table} SELECT n * {GAP}, 0 FROM generate_series(1, {ROWS}) n" for table in "ab"]


@dataclass(frozen=True)
class Run:
    operations: int
    seconds: int
    spent: Reading

    def each(self, name: str) -> str:
        return f"{self.spent.stats[name] / self.operations:.2f}"

    def microseconds(self, *roles: str) -> str:
        return f"{sum(self.spent.cpu_seconds[role] for role in roles) / self.operations * 1e6:.0f}"

    @property
    def rate(self) -> str:
        return f"{self.operations / self.seconds:,.0f}"


def run(cluster: Cluster, script: str, seconds: int) -> Run:
    """The clients are divided among the proxies."""
    path = cluster.data / "script.sql"
    path.write_text(script + "\n")
    clients = CLIENTS // len(cluster.proxies)
    command = ["pgbench", "--no-vacuum", "--protocol=prepared", f"--file={path}", f"--client={clients}"]
    before = cluster.read()
    runs = [
        subprocess.Popen([*command, f"--time={seconds}", proxy.url], stdout=subprocess.PIPE, text=True)
        for proxy in cluster.proxies
    ]
    operations = 0
    for output, status in [(each.communicate()[0], each.returncode) for each in runs]:
        done = re.search(r"actually processed: (\d+)\nnumber of failed transactions: 0 ", output)
        if status != 0 or done is None:
            raise BenchmarkError(f"transactions failed:\n{output}")
        operations += int(done[1])
    return Run(operations, seconds, cluster.read() - before)


def costs(machine: Machine, shapes: list[tuple[int, int]], seconds: int, history: str) -> None:
    report.heading("What an operation costs")
    report.note(f"{CLIENTS} clients for {seconds} s on two tables of {ROWS:,} rows. Times are of a processor, in µs.")
    columns = ("Round trips", "Requests", "To leader", "Bytes", "Busiest", "Proxy", "Memnode 0", "Other leaders")
    report.table("Operation", "Memnodes × replicas", *columns, "Followers", "A second")
    for memnodes, replicas in shapes:
        with machine.cluster(memnodes, replicas, 1, f"--history-retention={history}") as cluster:
            cluster.proxies[0].execute(*TABLES, *FILL)
            time.sleep(SETTLING_SECONDS)
            for name, script in SCRIPTS.items():
                run(cluster, script, 1)
                done = run(cluster, script, seconds)
                report.row(
                    name,
                    f"{memnodes} × {replicas}",
                    *map(done.each, ("memnode_round_trips", "memnode_requests", "steward_round_trips")),
                    f"{done.spent.stats['network_bytes'] / done.operations:,.0f}",
                    f"{done.spent.skew:.2f}",
                    *map(done.microseconds, ("proxy", "metadata", "leader", "follower")),
                    done.rate,
                )


def traversals(machine: Machine, shapes: list[tuple[int, int]], seconds: int, history: str) -> None:
    report.heading("Dirty traversals")
    report.note(f"{CLIENTS} clients on two proxies insert random keys into an empty table for {seconds} s.")
    columns = ("Round trips", "Requests", "Retries", "Splits in 1,000", "Busiest", "Processor, µs", "A second")
    report.table("Validated", "Memnodes × replicas", *columns)
    for memnodes, replicas in shapes:
        for name, options in ("The leaf", []), ("The path", ["--validate-paths"]):
            with machine.cluster(memnodes, replicas, 2, f"--history-retention={history}", *options) as cluster:
                cluster.proxies[0].execute(*TABLES)
                time.sleep(SETTLING_SECONDS)
                done = run(cluster, INSERT, seconds)
                if cluster.proxies[0].number("SELECT count(*) FROM a") != done.operations:
                    raise BenchmarkError("the table does not hold the rows that were inserted")
                report.row(
                    name,
                    f"{memnodes} × {replicas}",
                    *map(done.each, ("memnode_round_trips", "memnode_requests", "stale_retries")),
                    f"{done.spent.stats['splits'] / done.operations * 1000:.1f}",
                    f"{done.spent.skew:.2f}",
                    done.microseconds("proxy", "metadata", "leader", "follower"),
                    done.rate,
                )
