"""Whether versions cost what their changes do: diff, merge, history, many branches, collection and borrowing."""

import random
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from . import BenchmarkError, report
from .branching import database
from .sampling import Samples, alternate, milliseconds
from .server import Connection, Server

CHANGED_ROWS = 100
SNAPSHOTS = 5000
BRANCHES = 10_000
DEPTH = 1000
SCANNERS = 32
SNAPSHOTS_PER_SECOND = 10
SETTLE_SECONDS = 30
MIB = 2**20

# What psql 15 sends for \dt.
LIST_TABLES = """
SELECT n.nspname, c.relname, c.relkind, pg_catalog.pg_get_userbyid(c.relowner)
FROM pg_catalog.pg_class c
     LEFT JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
     LEFT JOIN pg_catalog.pg_am am ON am.oid = c.relam
WHERE c.relkind IN ('r', 'p', '') AND n.nspname <> 'pg_catalog' AND n.nspname !~ '^pg_toast'
  AND n.nspname <> 'information_schema' AND pg_catalog.pg_table_is_visible(c.oid)
ORDER BY 1, 2
"""


def run(connection: Connection, sql: str) -> None:
    connection.execute(sql.encode())


def timed(connection: Connection, sql: str) -> float:
    return milliseconds(lambda: run(connection, sql))


def number(connection: Connection, sql: str) -> int:
    return int(str(connection.execute(sql.encode()).fetchall()[0][0]))


def stat(connection: Connection, name: str) -> int:
    return number(connection, f"SELECT value FROM minuet.stats WHERE name = '{name}'")


def require(condition: bool, complaint: str) -> None:
    if not condition:
        raise BenchmarkError(complaint)


@dataclass(frozen=True)
class Items:
    """The table `items`, on some connection's branch."""

    connection: Connection
    rows: int

    def read(self) -> float:
        return timed(self.connection, f"SELECT label FROM items WHERE id = {random.randint(1, self.rows)}")

    def write(self) -> float:
        key = random.randint(1, self.rows)
        return timed(self.connection, f"UPDATE items SET revision = revision + 1 WHERE id = {key}")

    def scatter(self, table: str, column: str, value: str) -> None:
        keys = ", ".join(map(str, random.sample(range(1, self.rows + 1), CHANGED_ROWS)))
        run(self.connection, f"UPDATE {table} SET {column} = {value} WHERE id IN ({keys})")

    def diff(self) -> float:
        run(self.connection, "CREATE BRANCH trial")
        self.scatter("trial.items", "revision", "revision + 1")
        started = time.perf_counter()
        changes = self.connection.execute("SELECT * FROM minuet.diff('items', 'main', 'trial')").fetchall()
        elapsed = (time.perf_counter() - started) * 1000
        require(len(changes) == CHANGED_ROWS, "a diff has the wrong number of rows")
        run(self.connection, "DROP BRANCH trial")
        return elapsed

    def merge(self) -> float:
        run(self.connection, "CREATE BRANCH trial")
        self.scatter("trial.items", "revision", "revision + 1")
        self.scatter("items", "label", "md5(label)")
        elapsed = timed(self.connection, "MERGE BRANCH trial")
        missed = "SELECT count(*) FROM minuet.diff('items', 'main', 'trial') WHERE old_revision <> new_revision"
        require(number(self.connection, missed) == 0, "a merge missed a change")
        run(self.connection, "DROP BRANCH trial")
        return elapsed


def compare_row(name: str, baseline: Samples, subject: Samples) -> None:
    """Without each round's ratio, since single statements vary too much for that to tell anything."""
    report.row(name, f"{baseline.median:.3f}", f"{subject.median:.3f}", f"{subject.median / baseline.median:.2f}×")


def changes(minuet: Server, rows: int, repeats: int) -> None:
    report.heading("Diff, merge and history")
    report.note(f"{CHANGED_ROWS} scattered rows differ; {repeats} runs.")
    with database(minuet, "small", rows // 100) as small, database(minuet, "large", rows) as large:
        report.table("", f"{rows // 100:,} rows, ms", f"{rows:,} rows, ms", "Ratio")
        few, many = Items(small, rows // 100), Items(large, rows)
        compare_row("minuet.diff", *alternate(few, many, Items.diff, repeats))
        compare_row("MERGE BRANCH", *alternate(few, many, Items.merge, repeats))

        for snapshot in range(SNAPSHOTS):
            run(large, f"UPDATE items SET revision = {snapshot + 1000} WHERE id = 42; CREATE SNAPSHOT s{snapshot}")
        history = "SELECT count(*) FROM minuet.history('items', 42) WHERE revision >= 1000"
        require(number(large, history) == SNAPSHOTS, "a row's history is incomplete")
        each = Samples([timed(large, history) / SNAPSHOTS for _ in range(5)]).median * 1000
        read = Samples([many.read() for _ in range(2000)]).median * 1000
        report.note(
            f"A row's history over {SNAPSHOTS:,} snapshots: {each:.1f} µs a snapshot. A point read: {read:.1f} µs."
        )


def bytes_per_branch(minuet: Server) -> float:
    """Of a small table on a fresh server, since the memory that a large load frees would hide the branches'."""
    with database(minuet, "weighed", 1000) as connection:
        before = minuet.resident_bytes()
        for branch in range(BRANCHES):
            run(connection, f"CREATE BRANCH b{branch}")
        each = (minuet.resident_bytes() - before) / BRANCHES
    with minuet.connect() as connection:
        run(connection, "DROP DATABASE weighed")
    return each


def many_branches(minuet: Server, plain: Server, rows: int) -> None:
    """`plain` is a second server, which never has a branch."""
    report.heading(f"{BRANCHES:,} branches of {rows:,} rows")
    each = bytes_per_branch(minuet)
    with database(minuet, "branched", rows) as main, database(plain, "plain", rows) as unbranched:
        on_main, baseline = Items(main, rows), Items(unbranched, rows)
        for branch in range(BRANCHES - DEPTH):
            run(main, f"CREATE BRANCH b{branch}")
        for level in range(DEPTH):
            run(main, f"CREATE BRANCH d{level} FROM BRANCH {f'd{level - 1}' if level else 'main'}")
            run(main, f"UPDATE d{level}.items SET revision = revision + 1 WHERE id = {random.randint(1, rows)}")

        report.table("", "No branches, ms", "With them, ms", "Ratio")
        with replace(minuet, database=f"branched%2Fd{DEPTH - 1}").connect() as deep:
            for name, items in (("main", on_main), (f"a branch {DEPTH:,} deep", Items(deep, rows))):
                compare_row(f"Point read on {name}", *alternate(baseline, items, Items.read, 10_000))
                compare_row(f"Point write on {name}", *alternate(baseline, items, Items.write, 3000))
        compare_row("`\\dt`", *alternate(unbranched, main, lambda side: timed(side, LIST_TABLES), 11))
        require(len(main.execute(LIST_TABLES).fetchall()) == 1, "\\dt lists other branches' tables")

        commit, create = Samples(), Samples()
        for branch in range(500):
            commit.values.append(on_main.write())
            create.values.append(timed(main, f"CREATE BRANCH c{branch}"))
        report.note(
            f"With this many, a new branch takes as long as {create.median / commit.median:.2f} single-row commits. "
            f"A branch that is never written takes {each / 1000:.1f} kB of memory."
        )


def repeat_until(stop: threading.Event, minuet: Server, step: Callable[[Connection], None]) -> int:
    """Returns how many times it did."""
    count = 0
    with minuet.connect() as connection:
        while not stop.is_set():
            step(connection)
            count += 1
    return count


def collection(minuet: Server, data: Path, rows: int, seconds: int) -> None:
    report.heading("Collecting old versions")
    report.note(f"Scattered updates of {rows:,} rows, and {SNAPSHOTS_PER_SECOND} snapshots made and dropped a second.")

    def update(connection: Connection) -> None:
        # Of the same size: a row that grew would split its leaf, which a load leaves full, and that is not garbage.
        Items(connection, rows).scatter("items", "label", "md5(label)")
        time.sleep(0.01)

    def cycle(connection: Connection) -> None:
        run(connection, "CREATE SNAPSHOT passing")
        time.sleep(1 / SNAPSHOTS_PER_SECOND)
        run(connection, "DROP SNAPSHOT passing")

    with database(minuet, "churn", rows) as connection, ThreadPoolExecutor() as pool:
        fresh, stop = stat(connection, "pages_live"), threading.Event()
        run(connection, "CREATE BRANCH old")
        started = time.monotonic()
        workers = [pool.submit(repeat_until, stop, replace(minuet, database="churn"), step) for step in (update, cycle)]
        report.table("Seconds", "Live pages", "Automatic snapshots, MiB", "Resident, MiB", "Disk, MiB")
        try:
            for sample in range(1, 7):
                time.sleep(seconds / 6)
                # The log would take minutes to call for one, and until then only the log grows.
                run(connection, "CHECKPOINT")
                sizes = stat(connection, "history_bytes"), minuet.resident_bytes(), disk_bytes(data)
                pages = stat(connection, "pages_live")
                report.row(f"{seconds * sample / 6:.0f}", f"{pages:,}", *(f"{size / MIB:.0f}" for size in sizes))
        finally:
            stop.set()
        updated = workers[0].result() * CHANGED_ROWS / (time.monotonic() - started)
        workers[1].result()

        run(connection, "DROP BRANCH old")
        for (snapshot,) in connection.execute("SELECT id FROM minuet.snapshots WHERE kind = 'automatic'").fetchall():
            run(connection, f"DROP SNAPSHOT IF EXISTS {snapshot}")
        deadline = time.monotonic() + SETTLE_SECONDS
        while stat(connection, "pages_live") > fresh * 1.01 and time.monotonic() < deadline:
            time.sleep(0.5)
        pages = stat(connection, "pages_live")
        report.note(
            f"{updated:,.0f} rows updated a second. After dropping every branch and snapshot, automatic ones too: "
            f"{pages:,} live pages, {pages / fresh:.3f}× a fresh load."
        )


def disk_bytes(data: Path) -> int:
    total = 0
    for file in data.iterdir():
        # A checkpoint may remove it meanwhile.
        with suppress(FileNotFoundError):
            total += file.stat().st_size
    return total


def borrowing(minuet: Server, rows: int, seconds: int) -> None:
    report.heading("Sharing snapshots")
    report.note(f"{SCANNERS} clients scan a twentieth of {rows:,} rows, beside one writer.")
    scanned = max(rows // 20, 1)
    query = f"SELECT sum(revision) FROM items WHERE id <= {scanned}"
    acknowledged = 0

    def write(connection: Connection) -> None:
        nonlocal acknowledged
        run(connection, f"UPDATE items SET revision = revision + 1 WHERE id = {random.randint(1, scanned)}")
        acknowledged += 1

    def scan(connection: Connection) -> None:
        expected = acknowledged
        seen = number(connection, query)
        require(seen >= expected, "a scan missed a commit that was acknowledged before it began")

    with database(minuet, "scanned", rows) as connection, ThreadPoolExecutor(SCANNERS + 1) as pool:
        plan = connection.execute(f"EXPLAIN {query}".encode()).fetchall()
        require("snapshot scan" in str(plan), "the scan is too short to run on a snapshot: use more --rows")
        names, stop = ("snapshots_created", "snapshots_borrowed"), threading.Event()
        before = [stat(connection, name) for name in names]
        steps = [write, *[scan] * SCANNERS]
        workers = [pool.submit(repeat_until, stop, replace(minuet, database="scanned"), step) for step in steps]
        try:
            time.sleep(seconds)
        finally:
            stop.set()
        commits, *scans = (worker.result() for worker in workers)
        created, borrowed = (stat(connection, name) - start for name, start in zip(names, before, strict=True))
    report.table("Commits", "Scans", "Snapshots created", "Borrowed", "Share borrowed")
    report.row(*(f"{n:,}" for n in (commits, sum(scans), created, borrowed)), f"{borrowed / (created + borrowed):.0%}")
    report.note("Every scan saw every commit acknowledged before it began.")
