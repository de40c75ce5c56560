"""What large merges cost live writers, and whether the commands on the change log slow down as it grows."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from . import report
from .branching import database
from .sampling import alternate, milliseconds
from .server import Connection, Server
from .versions import Items, compare_row, number, require, run, timed

WRITERS = 4
QUIET_SECONDS = 3
FEW_COMMITS = 100
GROWTH = 1000


def merges(minuet: Server, rows: int) -> None:
    report.heading("Merging beside writers")
    report.note(
        f"{WRITERS} clients update random rows of a table of {rows:,}, and a branch has changed another column of "
        "every row. A pause is the longest that any of their statements took during the command; one run."
    )
    with database(minuet, "live", rows) as admin:
        server = replace(minuet, database="live")
        run(admin, "CREATE SNAPSHOT opening; CREATE BRANCH work; UPDATE work.items SET label = upper(label) || '!'")
        run(admin, "CREATE BRANCH migration FROM BRANCH work; CREATE INDEX ON migration.items (label)")
        run(admin, "ALTER TABLE migration.items ADD size int; UPDATE migration.items SET size = length(label)")
        report.table("Command", "Its time, ms", "Writes meanwhile", "Longest pause, ms", "Share of its time")
        commands = {
            "None": f"SELECT pg_sleep({QUIET_SECONDS})",
            "MERGE BRANCH": "MERGE BRANCH work",
            "MERGE BRANCH, with a new column and index": "MERGE BRANCH migration",
            "RESTORE TABLE": "RESTORE TABLE items FROM SNAPSHOT opening",
            "RESET BRANCH": "RESET BRANCH main TO BRANCH migration",
        }
        total = "SELECT sum(revision) FROM items"
        for name, command in commands.items():
            before = number(admin, total)
            elapsed, latencies = beside_writers(server, admin, command, rows)
            if command.startswith("MERGE"):
                require(number(admin, total) == before + len(latencies), "a merge lost a write")
            pause = max(latencies)
            report.row(name, f"{elapsed:,.0f}", f"{len(latencies):,}", f"{pause:.0f}", f"{pause / elapsed:.1%}")
    report.note("No write failed, and no merge lost one.")


def beside_writers(server: Server, admin: Connection, command: str, rows: int) -> tuple[float, list[float]]:
    """The command's time, and that of each write."""
    started, done = threading.Barrier(WRITERS + 1), threading.Event()

    def write() -> list[float]:
        with server.connect() as connection:
            items, latencies = Items(connection, rows), []
            started.wait()
            while not done.is_set():
                latencies.append(items.write())
            return latencies

    with ThreadPoolExecutor(WRITERS) as pool:
        writers = [pool.submit(write) for _ in range(WRITERS)]
        started.wait()
        try:
            elapsed = timed(admin, command)
        finally:
            done.set()
        return elapsed, [latency for writer in writers for latency in writer.result()]


def log(minuet: Server, rows: int, repeats: int) -> None:
    report.heading("Reading the change log")
    report.note(
        f"The larger database has {GROWTH:,}× the rows, and {GROWTH:,}× the commits since the ones that are sought, "
        f"all to another table; {repeats} runs."
    )
    with database(minuet, "young", rows // GROWTH) as young, database(minuet, "old", rows) as old:
        sides = Past(young, rows // GROWTH, FEW_COMMITS, repeats), Past(old, rows, FEW_COMMITS * GROWTH, repeats)
        report.table("", f"{FEW_COMMITS:,} commits, ms", f"{FEW_COMMITS * GROWTH:,} commits, ms", "Ratio")
        compare_row("The last 10 commits of one table", *alternate(*sides, Past.list_table, repeats))
        compare_row("minuet.blame of one row", *alternate(*sides, Past.blame, repeats))
        compare_row("REVERT of 100 rows", *alternate(*sides, Past.revert, repeats))


class Past:
    """Some commits of 100 rows each to `items`, and then others."""

    def __init__(self, connection: Connection, rows: int, later_commits: int, repeats: int) -> None:
        self.connection, self.rows = connection, rows
        run(connection, "ALTER TABLE items ALTER revision SET MERGE RULE SUM")
        run(connection, "CREATE TABLE noise (id int PRIMARY KEY); SET synchronous_commit = off")
        count = max(repeats, 10)
        for _ in range(count):
            Items(connection, rows).scatter("items", "revision", "revision + 1")
        self.ids = [row[0] for row in connection.execute("SELECT id FROM minuet.log LIMIT %s", [count]).fetchall()]
        for key in range(later_commits):
            run(connection, f"INSERT INTO noise VALUES ({key})")
        run(connection, "RESET synchronous_commit")

    def list_table(self) -> float:
        return timed(self.connection, "SELECT id FROM minuet.log WHERE 'items' = ANY (tables) LIMIT 10")

    def blame(self) -> float:
        query = f"SELECT count(id) FROM minuet.blame('items', {random.randint(1, self.rows)})"
        return milliseconds(lambda: require(number(self.connection, query) > 0, "blame found no commit"))

    def revert(self) -> float:
        return timed(self.connection, f"REVERT '{self.ids.pop()}'")
