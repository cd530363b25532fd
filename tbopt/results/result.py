"""The base classes of results. What they show and draw comes from their row in `kinds`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from tbopt.common.interrupts import interruptible
from tbopt.results.kinds import imported, kind_of
from tbopt.results.plain import fields_of
from tbopt.version import FORMAT, __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tbopt.presentation.blocks import Block
    from tbopt.problem import Problem

# Choices that every `plot` takes. docs/reference/figures.md says what they mean.
Show: TypeAlias = str | Sequence[str] | Mapping[str, str] | None
Width: TypeAlias = float | str | None


@interruptible
class Result:
    """A frozen dataclass with a row in `KINDS`. `results.plain` says how it is saved and restored."""

    def to_dict(self) -> dict[str, Any]:
        """The JSON document that the result's command prints with --json."""
        heading = {"format": FORMAT, "kind": kind_of(self).name, "version": __version__}
        return heading | {"problem": self._problem.name} | fields_of(self)

    @property
    def _problem(self) -> "Problem":
        problem: Problem = vars(self)["problem"]
        return problem

    @property
    def _warnings(self) -> tuple[str, ...]:
        return getattr(self, "warnings", ())

    def _failure(self) -> str:
        """Why the result is not verified, on one line. It is empty for one that is."""
        return ""

    def _blocks(self) -> "Iterable[Block]":
        view: Iterable[Block] = imported(f"{kind_of(self).view}.blocks")(self)
        return view

    def _figure(self, width: Width, axes: Any, **choices: Any) -> "Figure":
        kind, canvas = kind_of(self), imported("figures.canvas.Canvas")(width, axes)
        figure: Figure = imported(f"{kind.figure}.{kind.name}_figure")(self, canvas=canvas, **choices)
        return figure


@interruptible
class Viewed(Result):
    """A result whose row has a view, which a notebook shows and LaTeX sets."""

    def to_latex(self, *, standalone: bool = True) -> str:
        """The tables as a LaTeX document, or without `standalone` its body alone.

        The body needs the packages amsmath, array, booktabs and longtable.
        """
        view = imported("blocks.with_cautions")(self._blocks(), self._warnings, self._failure())
        return str(imported("latex.render")(view, standalone=standalone))

    def _repr_html_(self) -> str:
        return str(imported("html.notebook")(self._blocks(), self._warnings, self._failure()))
