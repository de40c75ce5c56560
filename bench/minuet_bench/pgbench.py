"""Transactions: the stock pgbench, with its default and its select-only script."""

import os
import re
import subprocess
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import NamedTemporaryFile

from . import BenchmarkError, report
from .sampling import Samples, alternate, milliseconds, take_turns
from .server import Server

MODES = ("simple", "extended", "prepared")
# Of the default script, with its BEGIN and END.
STATEMENTS = 7
# The script, a multiple of the clients, and the mode.
CASES = (
    ("select-only", 1, "simple"),
    ("select-only", 1, "prepared"),
    ("tpcb-like", 1, "simple"),
    ("tpcb-like", 1, "prepared"),
    ("tpcb-like", 4, "simple"),
    ("tpcb-like", 4, "prepared"),
    ("tpcb-like", 32, "simple"),
)


@dataclass(frozen=True)
class Pgbench:
    program: Path
    scale: int
    clients: int
    seconds: int

    def initialize(self, server: Server) -> float:
        """Makes and fills the tables. Returns the milliseconds that took."""
        return milliseconds(lambda: self._run(server, "--initialize", "--quiet", f"--scale={self.scale}"))

    def throughput(self, server: Server, script: str, mode: str) -> float:
        return self.run(server, mode, f"--builtin={script}")

    def throughput_and_cost(self, server: Server, script: str, mode: str) -> tuple[float, float]:
        """Also the server's processor time for each transaction, in microseconds. It leaves out pgbench's vacuum."""
        if script != "select-only":
            server.execute("VACUUM pgbench_branches", "VACUUM pgbench_tellers", "TRUNCATE pgbench_history")
        before = server.processor_seconds()
        rate = self.run(server, mode, f"--builtin={script}", "--no-vacuum")
        return rate, (server.processor_seconds() - before) * 1e6 / (rate * self.seconds)

    def ceiling(self, server: Server) -> float:
        """The throughput of the default script's round trips alone."""
        with NamedTemporaryFile("w", suffix=".sql") as script:
            print(";\n" * STATEMENTS, file=script, flush=True)
            return self.run(server, "simple", f"--file={script.name}", "--no-vacuum")

    def run(self, server: Server, mode: str, *options: str) -> float:
        return self.rate(server, self._run(server, *options, *self.load(mode), f"--time={self.seconds}"))

    def load(self, mode: str) -> list[str]:
        return [f"--protocol={mode}", f"--client={self.clients}", f"--jobs={min(self.clients, os.cpu_count() or 1)}"]

    def command(self, server: Server, *options: str) -> list[str]:
        return ["env", "LC_ALL=C", str(self.program), *options, server.url]

    @staticmethod
    def rate(server: Server, output: str) -> float:
        """Transactions a second. A single failed transaction voids the run."""
        rate = re.search(r"^tps = ([\d.]+)", output, re.MULTILINE)
        if rate is None or not re.search(r"^number of failed transactions: 0 ", output, re.MULTILINE):
            raise BenchmarkError(f"transactions failed on {server.name}:\n{output}")
        return float(rate[1])

    def _run(self, server: Server, *options: str) -> str:
        done = subprocess.run(self.command(server, *options), capture_output=True, text=True, check=False)
        # Some errors, such as one in its vacuum, pgbench reports and then ignores.
        if done.returncode != 0 or "error:" in done.stderr:
            raise BenchmarkError(f"pgbench {' '.join(options)} failed on {server.name}:\n{done.stderr}")
        return done.stdout


def compare(pgbench: Pgbench, minuet: Server, postgres: Server, repeats: int) -> None:
    report.heading("Transactions")
    report.note(f"pgbench at scale {pgbench.scale}, {repeats} runs of {pgbench.seconds} s, every commit durable.")
    loads = alternate(minuet, postgres, pgbench.initialize, 1)
    for server in minuet, postgres:
        server.execute("CHECKPOINT")
    report.table("Script", "Clients", "Mode", "Minuet, tps", "PostgreSQL, tps", "Speed-up")
    results, costs = {}, {}
    for script, multiple, mode in CASES:
        clients = pgbench.clients * multiple
        measure = partial(replace(pgbench, clients=clients).throughput_and_cost, script=script, mode=mode)
        runs = take_turns(minuet, postgres, measure, repeats)
        ours, theirs = results[script, clients, mode] = [Samples([rate for rate, _ in own]) for own in runs]
        costs[script, clients, mode] = [Samples([cost for _, cost in own]) for own in runs]
        rates = f"{ours.median:,.0f}", f"{theirs.median:,.0f}"
        report.row(script, str(clients), mode, *rates, report.ratio(ours, theirs))
    report.note("The server's processor time for one transaction, in user and kernel mode.")
    report.table("Script", "Clients", "Mode", "Minuet, µs", "PostgreSQL, µs", "Minuet's time")
    for (script, clients, mode), (ours, theirs) in costs.items():
        report.row(script, str(clients), mode, f"{ours.median:.1f}", f"{theirs.median:.1f}", report.ratio(ours, theirs))
    empty = Samples([pgbench.ceiling(minuet) for _ in range(repeats)])
    _, theirs = results["tpcb-like", pgbench.clients, "prepared"]
    report.note(
        f"With all {STATEMENTS} statements empty, so that nothing is parsed, run or synced, {pgbench.clients} clients "
        f"get {empty.median:,.0f} tps from Minuet: {empty.median / theirs.median:.1f}× PostgreSQL's on the prepared "
        "script."
    )
    ours, theirs = loads
    report.note(
        f"No transaction failed. `pgbench -i` took Minuet {ours.median / 1000:.1f} s and PostgreSQL "
        f"{theirs.median / 1000:.1f} s: adding a primary key rewrites Minuet's table."
    )
