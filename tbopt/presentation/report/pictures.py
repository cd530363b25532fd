"""The studies' own figures, cut into panels.

A figure of many panels cannot be read once it is shrunk to a phone. As images of their own, the panels
keep their size and flow into as many columns as there is room for.
"""

import base64
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from tbopt.common.arrays import Array
from tbopt.presentation.blocks import Block, Numeral
from tbopt.presentation.figures import style
from tbopt.presentation.files import figure_bytes

# In inches, across and up. The least margins make ordinary panels all the same size.
_PLOT = (2.15, 1.5)
_WIDE_PLOT = (2.7, 2.1)
_LEAST_BEFORE = (0.7, 0.48)
_LEAST_AFTER = (0.17, 0.3)
_PAD = 0.05
_KEY_WIDTH = 3.9
_PIXELS_PER_INCH = 96
# Text is measured in the first. A browser without it takes a narrower one, which fits too.
_FONTS = ["DejaVu Sans", "Helvetica", "Arial"]


@dataclass(frozen=True)
class Picture:
    """An image as a data address, with its size in CSS pixels."""

    address: str
    alt: str
    width: int
    height: int


@dataclass(frozen=True)
class Gallery:
    """Panels that flow into as many columns as fit. `key` is the legend that they share."""

    caption: str
    pictures: Sequence[Picture]
    key: Picture | None
    wide: bool


# A section is made of the views' blocks, of figures, and of HTML that only the report has.
Part = Block | Gallery | Markup


@contextmanager
def drawing() -> Iterator[None]:
    """Settings under which a page looks the same whatever style its author has chosen for other plots."""
    # Text stays text: the file is smaller, and the browser finds letters that matplotlib's font lacks.
    settings = {"svg.fonttype": "none", "font.sans-serif": _FONTS}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


class Panels:
    """Takes a figure apart. `axes` are its panels in reading order."""

    def __init__(self, figure: Figure) -> None:
        self._figure, self.axes = figure, figure.get_axes()
        for axes in self.axes:
            figure.delaxes(axes)
        figure.legends.clear()
        figure.suptitle("").set_visible(False)
        figure.set_layout_engine(None)

    def subject(self, i: int) -> str:
        """What a panel shows, for those who cannot see it."""
        return style.spoken(self.axes[i].get_title() or self.axes[i].get_ylabel())

    def gallery(
        self, caption: str, alts: Mapping[int, str], *, lines: int = 0, wide: bool = False
    ) -> Gallery:
        """The panels that `alts` describes, under one legend. Bars get room for `lines` of labels."""
        width, height = _WIDE_PLOT if wide else _PLOT
        for_bars = (width - 0.3, max(0.16 * lines, min(0.4 * lines, height)))
        pictures = [
            self._picture(self.axes[i], alt, for_bars if self.axes[i].containers else (width, height))
            for i, alt in alts.items()
        ]
        return Gallery(caption, pictures, _key([self.axes[i] for i in alts]), wide)

    def _picture(self, axes: Axes, alt: str, inches: tuple[float, float]) -> Picture:
        """A panel's image. It grows around a plot of this size, so long labels neither crush it nor get cut.

        Measuring once is also several times quicker than a layout engine, which counts with 100 states.
        """
        figure, plot = self._figure, np.array(inches)
        figure.add_axes(axes)
        figure.set_size_inches(inches)
        axes.set_position((0, 0, 1, 1))
        # A screen needs larger letters than paper.
        axes.title.set_fontsize(10)
        axes.tick_params(labelsize=8)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(9)
        low, high = (axes.get_tightbbox() or axes.bbox).get_points() / figure.dpi
        before = np.maximum(_PAD - low, _LEAST_BEFORE)
        size = before + plot + np.maximum(_PAD + high - plot, _LEAST_AFTER)
        figure.set_size_inches(*size)
        axes.set_position(Bbox([before / size, (before + plot) / size]))
        picture = _embedded(figure, alt)
        figure.delaxes(axes)
        return picture


def curve_in_words(time: Array, values: Array) -> str:
    """A curve in words, for those who cannot see it."""
    finite = np.isfinite(values)
    if not finite.any():
        return "has no value"
    time, values = time[finite], values[finite]
    # Below this share of the curve's size there is only rounding.
    shown = np.where(np.abs(values) < 1e-9 * np.abs(values).max(), 0.0, values)
    first, last, lowest, highest = (
        Numeral(x, 4).typographic() for x in (shown[0], shown[-1], shown.min(), shown.max())
    )
    if lowest == highest:
        return f"stays at {first}"
    turns = [
        f"{word} {extreme} at t = {Numeral(time[place], 3).typographic()}"
        for word, extreme, place in (
            ("peaks at", highest, values.argmax()),
            ("dips to", lowest, values.argmin()),
        )
        if extreme not in (first, last)
    ]
    return ", ".join([f"starts at {first}", *turns]) + f" and ends at {last}"


def _key(panels: list[Axes]) -> Picture | None:
    """The legend that some panels share, as an image of its own."""
    labels = dict.fromkeys(text for axes in panels for text in axes.get_legend_handles_labels()[1])
    if not labels:
        return None
    figure = style.new_figure(_KEY_WIDTH, 1.0)
    style.legend(figure, panels)
    figure.set_layout_engine("none")
    extent = figure.legends[0].get_window_extent()
    figure.set_size_inches(extent.width / figure.dpi + 0.1, extent.height / figure.dpi + 0.1)
    return _embedded(figure, f"Legend: {', '.join(map(style.spoken, labels))}.")


def _embedded(figure: Figure, alt: str) -> Picture:
    svg = figure_bytes(figure, "svg").decode()
    svg = re.sub(r"<metadata>.*?</metadata>", "", svg[svg.index("<svg") :], count=1, flags=re.DOTALL)
    address = "data:image/svg+xml;base64," + base64.b64encode(re.sub(r"\s*\n\s*", " ", svg).encode()).decode()
    width, height = (round(inches * _PIXELS_PER_INCH) for inches in figure.get_size_inches())
    return Picture(address, alt, width, height)
