"""The CH-benCHmark: TPC-C's transactions, and 22 analytic queries on the same tables at the same time."""

import re
import signal
import subprocess
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from . import BenchmarkError, plot, report, tpcc
from .answers import Answer, difference
from .pgbench import Pgbench
from .sampling import Samples, milliseconds, take_turns
from .server import Connection, Server
from .tpcc_data import Population

SQL = Path(__file__).resolve().parents[1] / "ch"
MAX_TRIES = 100
# pgbench is stopped when the queries are done, long before this.
MAX_SECONDS = 3600


@dataclass(frozen=True)
class Run:
    transactions_per_second: float
    retried_share: float
    queries_per_minute: float
    mean_milliseconds: list[float]


def statements(name: str) -> list[str]:
    text = re.sub(r"(?m)^--.*$", "", (SQL / f"{name}.sql").read_text())
    return [statement.strip() for statement in text.split(";") if statement.strip()]


def compare(pgbench: Pgbench, minuet: Server, postgres: Server, scratch: Path, repeats: int) -> None:
    """pgbench's scale is the number of warehouses."""
    report.heading("Both at once: the CH-benCHmark")
    report.note(
        f"{pgbench.scale} warehouses, {pgbench.clients} TPC-C clients and one that runs the 22 queries in turn, "
        f"for whole passes and at least {pgbench.seconds} s; {repeats} runs. Every query sees every earlier commit."
    )
    load(pgbench.scale, minuet, postgres)
    require_same_answers(minuet, postgres)
    scripts = tpcc.write_scripts(scratch)
    ours, theirs = take_turns(minuet, postgres, lambda server: run_mix(pgbench, server, scripts), repeats)
    for server in minuet, postgres:
        require_consistency(server)

    report.table("", "Minuet", "PostgreSQL", "Ratio")
    transactions = [Samples([run.transactions_per_second for run in runs]) for runs in (ours, theirs)]
    queries = [Samples([run.queries_per_minute for run in runs]) for runs in (ours, theirs)]
    for name, sides in ("Transactions a second", transactions), ("Queries a minute", queries):
        report.row(name, *(f"{side.median:,.0f}" for side in sides), report.ratio(*sides))
    means = [Samples([geometric_mean(run.mean_milliseconds) for run in runs]) for runs in (ours, theirs)]
    report.row("A query's time, geometric mean, ms", *(f"{side.median:.0f}" for side in means), report.ratio(*means))
    retried = [Samples([run.retried_share for run in runs]).median for runs in (ours, theirs)]
    report.row("Transactions that the client retried", *(f"{share:.1%}" for share in retried), "")
    times = [
        [Samples(list(query)) for query in zip(*(run.mean_milliseconds for run in runs), strict=True)]
        for runs in (ours, theirs)
    ]
    speed_ups = {str(number): (theirs, ours) for number, (ours, theirs) in enumerate(zip(*times, strict=True), 1)}
    title = "Each query's speed-up over PostgreSQL, beside TPC-C"
    report.figure("ch", title, plot.ratios(title, speed_ups))
    report.note("Before the runs every answer equalled PostgreSQL's. After them TPC-C's consistency conditions held.")


def load(warehouses: int, minuet: Server, postgres: Server) -> None:
    population = Population(warehouses)
    for server in minuet, postgres:
        server.execute(*statements("schema"))
        population.load(server)
        server.execute("VACUUM ANALYZE", "CHECKPOINT")


def require_same_answers(minuet: Server, postgres: Server) -> None:
    with minuet.connect() as ours, postgres.connect() as theirs:
        for number, query in enumerate(statements("queries"), 1):
            found, expected = (Answer.of(side.execute(query.encode())) for side in (ours, theirs))
            if problem := difference(query, found, expected):
                raise BenchmarkError(f"Q{number}: {problem}")


def require_consistency(server: Server) -> None:
    with server.connect() as connection:
        for condition in statements("consistency"):
            if connection.execute(condition.encode()).fetchall() != [(0,)]:
                raise BenchmarkError(f"on {server.name}, rows break this condition:\n{condition}")


def run_mix(pgbench: Pgbench, server: Server, scripts: list[str]) -> Run:
    options = [*scripts, f"--define=warehouses={pgbench.scale}", f"--max-tries={MAX_TRIES}", "--no-vacuum"]
    command = pgbench.command(server, *options, *pgbench.load("prepared"), f"--time={MAX_SECONDS}")
    with (
        server.connect() as connection,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as clients,
    ):
        started, passes = time.monotonic(), list[list[float]]()
        try:
            while time.monotonic() < started + pgbench.seconds:
                passes.append(run_queries(connection))
            minutes = (time.monotonic() - started) / 60
        finally:
            # This is how pgbench learns that its time is up.
            clients.send_signal(signal.SIGALRM)
        output, _ = clients.communicate()
    retried = re.search(r"^number of transactions retried: \d+ \(([\d.]+)%", output, re.MULTILINE)
    if clients.returncode != 0 or retried is None:
        raise BenchmarkError(f"TPC-C failed on {server.name}:\n{output}")
    means = [sum(times) / len(times) for times in zip(*passes, strict=True)]
    return Run(pgbench.rate(server, output), float(retried[1]) / 100, len(passes) * len(means) / minutes, means)


def run_queries(connection: Connection) -> list[float]:
    return [milliseconds(partial(connection.execute, query.encode())) for query in statements("queries")]
