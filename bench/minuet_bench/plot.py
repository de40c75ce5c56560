"""Small SVG plots."""

import io
from collections.abc import Mapping, Sequence

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .sampling import Samples, round_ratios

INCHES = 7.5, 2.6


def ratios(title: str, bars: Mapping[str, tuple[Samples, Samples]]) -> str:
    """A bar for each ratio of medians, with the spread of the single rounds."""
    figure, axes = start(title)
    axes.bar(list(bars), [above.median / below.median for above, below in bars.values()], color="#7aa6d6")
    rounds = [round_ratios(*sides) for sides in bars.values()]
    axes.vlines(range(len(bars)), [min(each) for each in rounds], [max(each) for each in rounds], color="black")
    axes.axhline(1, color="gray", linewidth=0.8)
    axes.yaxis.set_major_formatter("{x:g}×")
    return svg(figure)


def lines(title: str, x_label: str, xs: Sequence[str] | Sequence[float], series: Mapping[str, Sequence[float]]) -> str:
    figure, axes = start(title)
    for name, ys in series.items():
        axes.plot(xs, ys, label=name)
    axes.set_xlabel(x_label)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    if len(series) > 1:
        axes.legend(frameon=False)
    return svg(figure)


def start(title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=INCHES, layout="constrained")
    axes = figure.subplots()
    axes.set_title(title, fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(length=0, labelsize="small")
    return figure, axes


def svg(figure: Figure) -> str:
    text = io.StringIO()
    # Text stays text, and ids do not change from run to run.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "minuet"}):
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None, "Format": None, "Type": None})
    return " ".join(text.getvalue().split()) + "\n"
