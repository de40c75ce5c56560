"""Markdown on standard output, written as the figures come."""

import os
import platform

from .sampling import Samples


def machine() -> None:
    memory_gib = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    print(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, {memory_gib:.0f} GiB", flush=True)


def heading(title: str) -> None:
    note(f"## {title}")


def note(text: str) -> None:
    print(f"\n{text}", flush=True)


def table(*columns: str) -> None:
    print()
    row(*columns)
    row("---", *["---:"] * (len(columns) - 1))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def ratio(numerator: Samples, denominator: Samples) -> str:
    """The ratio of the medians, then the least and the greatest ratio within one round."""
    text = f"{numerator.median / denominator.median:.2f}×"
    rounds = [above / below for above, below in zip(numerator.values, denominator.values, strict=True)]
    return f"{text} ({min(rounds):.2f}–{max(rounds):.2f})" if len(rounds) > 1 else text
