"""Markdown on standard output, written as the figures come, and kept for the page."""

import os
import platform
import textwrap
from dataclasses import dataclass, field

from .sampling import Samples, round_ratios

WIDTH = 120


@dataclass
class Section:
    lines: list[str] = field(default_factory=list)
    # SVG text by name.
    plots: dict[str, str] = field(default_factory=dict)


_sections = [Section()]


def start_section() -> Section:
    """What is reported from now on gathers in the result."""
    _sections.append(Section())
    return _sections[-1]


def machine() -> str:
    memory_gib = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, {memory_gib:.0f} GiB"


def line(text: str) -> None:
    print(text, flush=True)
    _sections[-1].lines.append(text)


def heading(title: str, level: int = 2) -> None:
    note(f"{'#' * level} {title}")


def note(text: str) -> None:
    line("\n" + textwrap.fill(text, WIDTH, break_on_hyphens=False))


def table(*columns: str) -> None:
    line("")
    row(*columns)
    row("---", *["---:"] * (len(columns) - 1))


def row(*cells: str) -> None:
    line(f"| {' | '.join(cells)} |")


def figure(name: str, title: str, svg: str) -> None:
    _sections[-1].plots[name] = svg
    _sections[-1].lines.append(f"\n![{title}](plots/{name}.svg)")


def ratio(numerator: Samples, denominator: Samples) -> str:
    """The ratio of the medians, then the least and the greatest ratio within one round."""
    text, rounds = f"{numerator.median / denominator.median:.2f}×", round_ratios(numerator, denominator)
    return f"{text} ({min(rounds):.2f}–{max(rounds):.2f})" if len(rounds) > 1 else text
