"""What all figures share. Nothing here touches pyplot or matplotlib's global settings."""

import io
import itertools
import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tbopt.presentation.blocks import time_heading
from tbopt.presentation.figures import symbols
from tbopt.problem import Problem
from tbopt.text.quoting import printable

# From the palette of Okabe and Ito (2008), ordered so that neighbours also differ in lightness.
COLOURS = ("#0072B2", "#E69F00", "#000000", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
GREY = "#666666"
# Its lightness rises evenly, so it reads alike in grey and to colour-blind eyes.
COLOUR_MAP = "cividis"
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
MOST_BARS = 20
# The gid of a line that stands only in the legend.
KEY = "key"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))

# Keywords for `Axes.plot`: the run without control, and a bound or a threshold.
BASELINE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1.0}
BOUND: dict[str, Any] = {"color": GREY, "linestyle": ":", "linewidth": 0.8}

# In points, as printed: titles and labels of axes, then ticks, legends and notes.
TEXT, SMALL_TEXT = 8, 7
# In inches: a journal's two columns.
WIDTH = 170 / 25.4
# The narrowest panel that leaves room for a curve beside its labels, and the tallest that is needed.
_NARROWEST_PANEL, _TALLEST_PANEL = 1.55, 2.6
_PAD = 0.04
# Of ordinary text at `TEXT` points.
_LETTERS_PER_INCH = 15.5
_TIME_MARGIN = 0.02
_LEGEND: dict[str, Any] = {
    "frameon": False,
    "fontsize": SMALL_TEXT,
    "handlelength": 2.6,
    "handletextpad": 0.5,
    "columnspacing": 1.2,
    "labelspacing": 0.3,
}


class _JournalFigure(Figure):
    """A figure that has no Type 3 fonts however it is saved, and that a notebook shows without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=min(130, 1600 / self.get_figwidth()))
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches, which lays itself out."""
    figure = _JournalFigure(figsize=(width, height))
    figure.set_layout_engine("constrained", w_pad=_PAD, h_pad=_PAD)
    return figure


def panels(
    count: int, *, columns: int | None = None, width: float = WIDTH, height: float | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels in reading order, `width` inches wide and `height` high for each row."""
    columns = columns or columns_for(count, width)
    rows = math.ceil(count / columns)
    figure = new_figure(width, rows * (height or panel_height(width / columns)))
    grid = figure.add_gridspec(rows, columns)
    return figure, [tidy(figure.add_subplot(grid[divmod(i, columns)])) for i in range(count)]


def columns_for(count: int, width: float, narrowest: float = _NARROWEST_PANEL) -> int:
    most = max(int(width / narrowest), 1)
    if most == 2 and count <= 3 and width < 2.5 * _NARROWEST_PANEL:
        return 1
    return min(
        most, count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else math.isqrt(count - 1) + 1
    )


def panel_height(width: float) -> float:
    return min(0.95 + 0.3 * width, _TALLEST_PANEL)


def tidy(axes: Axes) -> Axes:
    """Give a panel the common look."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_linewidth(0.6)
    axes.tick_params(which="both", labelsize=SMALL_TEXT, width=0.6, pad=2)
    axes.tick_params(length=2.5)
    axes.ticklabel_format(useOffset=False, scilimits=(-3, 5), useMathText=True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        axis.label.set_fontsize(TEXT)
        axis.labelpad = 2
        axis.get_offset_text().set_fontsize(SMALL_TEXT)
    return axes


def inches(axes: Axes) -> float:
    """The width that a panel has, with its labels."""
    place, figure = axes.get_subplotspec(), axes.figure
    share = axes.get_position().width if place is None else len(place.colspan) / place.get_gridspec().ncols
    return float(share * figure.bbox.width / figure.dpi)


def letters(axes: Axes) -> int:
    """How many letters fit on a line above or below a panel."""
    return max(int(_LETTERS_PER_INCH * (inches(axes) - 0.35)), 12)


def title(axes: Axes, text: str) -> None:
    """Put `safe` text above a panel."""
    axes.set_title(text, fontsize=TEXT, pad=4)


def line(index: int, **more: Any) -> dict[str, Any]:
    """Keywords for `Axes.plot`. Curves differ in both colour and dashes, and repeat only after 42."""
    colour, dashes = COLOURS[index % len(COLOURS)], DASHES[index % len(DASHES)]
    return {"color": colour, "linestyle": dashes, "linewidth": 1.3} | more


def mixed(*looks: Mapping[str, Any], **more: Any) -> dict[str, Any]:
    """Keywords for `Axes.plot`, of which the later ones win."""
    return {key: value for look in (*looks, more) for key, value in look.items()}


def safe(text: str, width: int = 34) -> str:
    """Users' text for a figure: never mathematics, and wrapped to at most three lines of `width`."""
    lines = textwrap.wrap(printable(text, prose=True), width, max_lines=3, placeholder="…")
    wrapped = "\n".join(lines).replace("$", r"\$")
    # A legend leaves out a label that starts with an underscore.
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def spoken(text: str) -> str:
    """A figure's text as plain words on one line: `safe` undone, and symbols without their markup."""
    parts = re.split(r"(?<!\\)\$", text)
    parts[1::2] = [re.sub(r"\\(math[a-z]+|text|left|right|[ ,;!])|[\\{}]", "", part) for part in parts[1::2]]
    return " ".join("".join(parts).replace(r"\$", "$").split())


def label(problem: Problem, name: str, width: int = 34) -> str:
    """What a figure calls a state, a control, a parameter or an output: its label, or else its symbol."""
    words = problem.label(name)
    return symbol(problem, name, width) if words == name else safe(words, width)


def symbol(problem: Problem, name: str, width: int = 24) -> str:
    """A name as `derive` sets it. One that is no symbol, such as an output's, stays text."""
    return symbols.of_name(problem, name) or safe(name, width)


def name_panel(axes: Axes, problem: Problem, name: str) -> None:
    """Put the symbol of a state or a control beside its panel, and any label above."""
    if problem.label(name) != name:
        title(axes, label(problem, name, letters(axes)))
    axes.set_ylabel(symbol(problem, name))


def time_label(problem: Problem) -> str:
    return safe(time_heading(problem))


def time_axis(panels: Iterable[Axes], problem: Problem, horizon: float, start: float | None = None) -> None:
    """Let each panel run from the problem's start to the horizon, and name time with its unit."""
    start = problem.start_time if start is None else start
    # A control that switches at either end would otherwise be drawn on the panel's edge.
    margin = _TIME_MARGIN * (horizon - start)
    for axes in panels:
        axes.set_xlim(start - margin, horizon + margin)
        # Calendar years are long, and have no halves.
        marks = min(max(int(inches(axes) * (1.8 if abs(horizon) >= 1000 else 2.7)), 3), 7)
        axes.xaxis.set_major_locator(MaxNLocator(marks, steps=[1, 2, 5, 10]))
        axes.set_xlabel(time_label(problem))


def legend(figure: Figure, panels: Iterable[Axes] | None = None) -> None:
    """One legend under the figure, which grows by it, with each label in `panels`, or in all panels, once."""
    entries = _entries(figure.get_axes() if panels is None else panels)
    if not entries:
        return
    trial = figure.legend(entries.values(), entries.keys(), **_LEGEND)
    beside = (_LEGEND["handlelength"] + _LEGEND["handletextpad"] + _LEGEND["columnspacing"]) * SMALL_TEXT / 72
    widths = [beside + text.get_window_extent().width / figure.dpi for text in trial.get_texts()]
    trial.remove()

    def needed(columns: int) -> float:
        """Entries run down the columns, of which the first ones are the longer."""
        rows, longer = divmod(len(widths), columns)
        starts = [i * rows + min(i, longer) for i in range(columns + 1)]
        return sum(max(widths[a:b]) for a, b in itertools.pairwise(starts))

    most = max((n for n in range(1, len(widths) + 1) if needed(n) <= figure.get_figwidth() - _PAD), default=1)
    even = math.ceil(len(widths) / math.ceil(len(widths) / most))
    columns = even if needed(even) <= figure.get_figwidth() - _PAD else most
    key = figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, **_LEGEND
    )
    figure.set_figheight(figure.get_figheight() + key.get_window_extent().height / figure.dpi + 2 * _PAD)


def legend_within(axes: Axes, panels: Iterable[Axes], **place: Any) -> None:
    """The legend of `panels`, in one panel."""
    if entries := _entries(panels):
        axes.legend(entries.values(), entries.keys(), **_LEGEND | place)


def _entries(panels: Iterable[Axes]) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    for axes in panels:
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(text, handle)
    # What a key of its own explains, such as the strata, follows the curves.
    return dict(
        sorted(entries.items(), key=lambda entry: isinstance(entry[1], Artist) and entry[1].get_gid() == KEY)
    )
