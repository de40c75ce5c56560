"""Transactions: the stock pgbench, with its default and its select-only script."""

import os
import re
import subprocess
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from . import BenchmarkError, report
from .sampling import alternate, milliseconds
from .server import Server

SCRIPTS = ("tpcb-like", "select-only")
MODES = ("simple", "extended", "prepared")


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
        """Transactions a second. A single failed transaction voids the run."""
        threads = min(self.clients, os.cpu_count() or 1)
        load = f"--client={self.clients}", f"--jobs={threads}", f"--time={self.seconds}"
        output = self._run(server, f"--builtin={script}", f"--protocol={mode}", *load)
        rate = re.search(r"^tps = ([\d.]+)", output, re.MULTILINE)
        if rate is None or "number of failed transactions: 0 " not in output:
            raise BenchmarkError(f"transactions failed on {server.name}:\n{output}")
        return float(rate[1])

    def _run(self, server: Server, *options: str) -> str:
        command = [str(self.program), *options, server.url]
        done = subprocess.run(command, capture_output=True, text=True, check=False, env={**os.environ, "LC_ALL": "C"})
        # Some errors, such as one in its vacuum, pgbench reports and then ignores.
        if done.returncode != 0 or "error:" in done.stderr:
            raise BenchmarkError(f"pgbench {' '.join(options)} failed on {server.name}:\n{done.stderr}")
        return done.stdout


def compare(pgbench: Pgbench, minuet: Server, postgres: Server, repeats: int) -> None:
    report.heading(f"pgbench: scale {pgbench.scale}, {pgbench.clients} clients, {repeats} × {pgbench.seconds} s")
    ours, theirs = alternate(minuet, postgres, pgbench.initialize, 1)
    report.note(f"Loading: Minuet {ours.median / 1000:.1f} s, PostgreSQL {theirs.median / 1000:.1f} s.")
    report.table("Script", "Mode", "Minuet, tps", "PostgreSQL, tps", "Speed-up")
    for script in SCRIPTS:
        for mode in MODES:
            ours, theirs = alternate(minuet, postgres, partial(pgbench.throughput, script=script, mode=mode), repeats)
            report.row(script, mode, f"{ours.median:,.0f}", f"{theirs.median:,.0f}", report.ratio(ours, theirs))
    report.note("No transaction failed.")
