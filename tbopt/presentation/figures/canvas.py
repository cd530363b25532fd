"""Where a figure is drawn: on a new one of the user's width, or on the user's own axes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.errors import ProblemError
from tbopt.presentation.figures import style

_MILLIMETRES = {"": 1.0, "mm": 1.0, "cm": 10.0, "in": 25.4, "pt": 25.4 / 72.27}
_LEAST_MM, _MOST_MM = 50, 1000


class Canvas:
    """A figure asks once for its `panels`, draws on them, and ends with `finish`."""

    def __init__(self, width: float | str | None = None, axes: Any = None) -> None:
        if width is not None and axes is not None:
            raise ProblemError("plot: axes have a size already. Give width or axes, not both.")
        self.width = style.WIDTH if width is None else inches_of(width)
        self._users_axes = None if axes is None else _listed(axes)
        self._panels: list[Axes] = []

    @property
    def borrowed(self) -> bool:
        """Whether the axes are the user's."""
        return self._users_axes is not None

    def panels(
        self, count: int, *, columns: int | None = None, height: float | None = None, narrowest: float = 0.0
    ) -> list[Axes]:
        """Make or borrow `count` panels. A row's `height` and a panel's `narrowest` width are in inches."""
        if self._users_axes is None:
            if narrowest:
                columns = style.columns_for(count, self.width, narrowest)
            return self.adopt(style.panels(count, columns=columns, width=self.width, height=height)[1])
        if len(self._users_axes) < count:
            raise ProblemError(
                f"plot: this figure has {count} panels, and axes has {len(self._users_axes)}. "
                "Give one for each, or choose fewer panels with show."
            )
        return self.adopt(self._users_axes[:count])

    def adopt(self, panels: Sequence[Axes]) -> list[Axes]:
        """Take over the panels of a figure that has laid them out itself, `width` wide."""
        self._panels = list(panels)
        return list(panels)

    def finish(self, note: str = "") -> Figure:
        """Add the legend and a `note`, which is `safe` text. The user's axes get both in the first one."""
        first = self._panels[0]
        figure: Figure = first.figure.figure
        if self.borrowed:
            style.legend_within(first, self._panels)
            if note:
                style.title(first, "\n".join(filter(None, [note, first.get_title()])))
            return figure
        if note:
            figure.suptitle(note, fontsize=style.TEXT)
            figure.set_figheight(figure.get_figheight() + 0.16 * (1 + note.count("\n")))
        style.legend(figure, self._panels)
        return figure

    def note(self, parts: Sequence[str]) -> str:
        """Short pieces of `safe` text as a list, on as many lines as the width needs."""
        across = max(int(self.width / 1.1), 1)
        return ",\n".join(", ".join(parts[i : i + across]) for i in range(0, len(parts), across))


def inches_of(width: float | str) -> float:
    """A width such as "85mm", "8.5cm", "3.3in" or "240pt". A bare number is in millimetres."""
    match = re.fullmatch(r"([0-9]+\.?[0-9]*) *(mm|cm|in|pt|)", str(width).strip().lower())
    if not match:
        raise ProblemError(f"plot: width cannot be {width!r}. Write it as 85mm, 8.5cm, 3.3in or 240pt.")
    millimetres = float(match[1]) * _MILLIMETRES[match[2]]
    if not _LEAST_MM <= millimetres <= _MOST_MM:
        raise ProblemError(
            f"plot: width must be from {_LEAST_MM} to {_MOST_MM} mm, and {width!r} is {millimetres:.4g} mm. "
            "For inches, write 3.3in."
        )
    return millimetres / 25.4


def _listed(axes: Any) -> list[Axes]:
    listed = list(axes.values()) if isinstance(axes, dict) else np.array(axes, object).ravel().tolist()
    if not all(isinstance(panel, Axes) for panel in listed):
        raise ProblemError(f"plot: axes takes matplotlib's Axes, or a list of them, not {axes!r}.")
    return listed
