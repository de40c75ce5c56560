"""`docs/benchmarks.md`. Each part owns the text between two comments that name it; the rest is written by hand."""

import re
from pathlib import Path

from . import BenchmarkError
from .report import Section

# A section keeps its rows of the table of targets, so that the table can be made anew after any one part.
TARGET = re.compile(r"^<!-- target (.*) -->$", re.MULTILINE)
TARGET_COLUMNS = ["| Work | Target | Measured | |", "| --- | ---: | ---: | --- |"]


def update(page: Path, part: str, section: Section) -> None:
    targets = [f"<!-- target {row} -->" for row in section.targets]
    text = replace(page.read_text(), part, [*section.lines, "", *targets])
    text = replace(text, "targets", [*TARGET_COLUMNS, *TARGET.findall(text)])
    plots = page.parent / "plots"
    plots.mkdir(exist_ok=True)
    for name, svg in section.plots.items():
        (plots / f"{name}.svg").write_text(svg)
    page.write_text(text)


def replace(text: str, name: str, lines: list[str]) -> str:
    before, opening, rest = text.partition(f"<!-- {name} -->\n")
    _, closing, after = rest.partition(f"<!-- /{name} -->")
    if not closing:
        raise BenchmarkError(f"the page has no place for {name}")
    body = "\n".join(lines).strip()
    return f"{before}{opening}\n{body}\n\n{closing}{after}"
