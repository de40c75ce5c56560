"""`docs/benchmarks.md`. Each part owns the text between two comments that name it; the rest is written by hand."""

from pathlib import Path

from . import BenchmarkError
from .report import Section


def update(page: Path, part: str, section: Section) -> None:
    text = replace(page.read_text(), part, section.lines)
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
