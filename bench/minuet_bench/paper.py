"""The paper's experiments on snapshots, which `storage/examples/paper.rs` makes on the storage library."""

import subprocess
from collections import defaultdict
from pathlib import Path

from . import BenchmarkError, plot, report
from .sampling import Samples

# By experiment and figure: the rounds' values at each setting.
Results = dict[tuple[str, str], dict[str, Samples]]


def run(checkout: Path, repeats: int) -> None:
    report.heading("The paper's experiments")
    report.note(
        "On the storage library in memory, as in §6 of the paper: 14-byte keys, 8-byte values, 4 kB pages and uniform "
        f"updates, but one machine and a million keys; {repeats} runs."
    )
    results = measure(checkout, repeats)
    borrowing(results)
    staleness(results["staleness", "updates"], results["staleness", "latency"])
    dent(results["dent", "updates"])


def measure(checkout: Path, repeats: int) -> Results:
    command = ["cargo", "run", "--quiet", "--release", "--package=minuet-storage", "--example=paper", str(repeats)]
    done = subprocess.run(command, cwd=checkout, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise BenchmarkError(done.stderr)
    results: Results = defaultdict(lambda: defaultdict(Samples))
    for experiment, figure, setting, value in map(str.split, done.stdout.splitlines()):
        results[experiment, figure][setting].values.append(float(value))
    return results


def medians(results: dict[str, Samples]) -> list[float]:
    return [samples.median for samples in results.values()]


def borrowing(results: Results) -> None:
    on, off = results["borrowing", "on"], results["borrowing", "off"]
    report.heading("Borrowing (Figure 15)", 3)
    report.note("3 threads scan, each time on a fresh snapshot, while 12 update.")
    report.table("Keys in a scan", "Borrowing, scans a second", "Not borrowing", "Ratio", "Ratio of updates")
    for keys in on:
        rates = (f"{side[keys].median:,.0f}" for side in (on, off))
        updates = report.ratio(results["borrowing-updates", "on"][keys], results["borrowing-updates", "off"][keys])
        report.row(f"{int(keys):,}", *rates, report.ratio(on[keys], off[keys]), updates)


def staleness(updates: dict[str, Samples], latency: dict[str, Samples]) -> None:
    report.heading("Staleness (§6.3)", 3)
    report.note("One thread updates, while another scans a tenth of the keys on snapshots of at most some age.")
    report.table("Age allowed, ms", "Updates a second", "Against no scans", "A scan, ms")
    alone = updates["none"]
    report.row("No scans", f"{alone.median:,.0f}", "", "")
    for age, time in latency.items():
        report.row(age, f"{updates[age].median:,.0f}", report.ratio(updates[age], alone), f"{time.median:.2f}")


def dent(updates: dict[str, Samples]) -> None:
    report.heading("What one snapshot costs writers (Figure 14)", 3)
    rates = dict(zip(map(float, updates), medians(updates), strict=True))
    before = Samples([rate for time, rate in rates.items() if time < 0]).median
    after = {time: rate / before for time, rate in rates.items() if time >= 0}
    recovered = next((f"after {time:g} ms" for time, share in after.items() if share >= 0.9), "only after the run")
    report.note(
        f"One thread makes {before:,.0f} updates a second. After a snapshot that falls to {min(after.values()):.0%}, "
        f"and is back at 90% {recovered}."
    )
    series = {"Updates": list(rates.values())}
    svg = plot.lines("Updates a second", "Milliseconds since the snapshot", list(rates), series)
    report.figure("dent", "Updates a second around a snapshot", svg)
