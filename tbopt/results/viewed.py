"""What every result with tables can do with them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from tbopt.common.interrupts import interruptible

if TYPE_CHECKING:
    from tbopt.presentation.blocks import Block


@interruptible
class Viewed:
    """A result gives `_blocks`, from its module in `presentation.views`, and may have `warnings`."""

    def to_latex(self, *, standalone: bool = True) -> str:
        """The tables as a LaTeX document, or without `standalone` its body alone.

        The body needs the packages amsmath, array, booktabs and longtable.
        """
        from tbopt.presentation import blocks, latex

        view = blocks.with_cautions(self._blocks(), getattr(self, "warnings", ()), self._failure())
        return latex.render(view, standalone=standalone)

    def _repr_html_(self) -> str:
        from tbopt.presentation import html

        return html.notebook(self._blocks(), getattr(self, "warnings", ()), self._failure())

    def _blocks(self) -> "Iterable[Block]":
        raise NotImplementedError

    def _failure(self) -> str:
        """Why the result is not verified, on one line. It is empty for one that is."""
        return ""
