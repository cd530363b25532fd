"""What `derive` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tbopt.common.interrupts import interruptible
from tbopt.expressions.names import FrozenMap
from tbopt.expressions.typesetting import Sheet
from tbopt.problem import Problem
from tbopt.results.kinds import kind_of
from tbopt.results.plain import Document, fields_of
from tbopt.results.result import Result
from tbopt.results.source import Source
from tbopt.text.suggestions import listing
from tbopt.version import FORMAT


@dataclass(frozen=True, kw_only=True)
class ControlLaw:
    """`kind` is "formula", "switching", "implicit", "at a bound" or "off".

    `derivative` is the Hamiltonian's by the control, and for "switching" the switching function.
    `law` is the control itself, bounds included, where it has a formula or is off.
    """

    kind: str
    derivative: str | None
    law: str | None
    lower: float
    upper: float
    hold: float | None


@interruptible
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Derivation(Result):
    """Pontryagin's conditions. Each formula is text in the syntax of problem files."""

    problem: Problem
    costates: Mapping[str, str]
    """The name of each state's costate."""
    hamiltonian: str
    definitions: Mapping[str, str]
    """What the names in the formulas stand for, each after those that it uses."""
    adjoints: Mapping[str, str]
    """By state, the rate of change of its costate. Below `order` 1, its right-sided derivative."""
    transversality: Mapping[str, str]
    """By state, its costate at the horizon. Below `order` 1, the costate's fractional integral there."""
    horizon_condition: str | None
    """What is 0 at a free horizon that lies between its bounds."""
    controls: Mapping[str, ControlLaw]
    decisions: Mapping[str, str]
    """By decision that is not fixed, the objective's derivative."""
    breaks: Mapping[str, str]
    """For each time that moves with a decision, the formula that is 0 then."""
    totals: Mapping[str, str]
    """The integrals and peaks of a total and their multipliers, as the two sides of each equation."""
    notes: tuple[str, ...]
    """What the formulas take for granted or leave out."""
    order: float = 1.0
    """That of Caputo's derivative in the state equations."""
    before_start: Mapping[str, str] = FrozenMap()
    """The value before the start of each state and control that is delayed."""
    _sheet: Sheet

    def to_text(self) -> str:
        return self._sheet.to_text()

    def to_latex(self, *, standalone: bool = True) -> str:
        """A document that needs only amsmath, or without `standalone` its body alone."""
        return self._sheet.to_latex(standalone=standalone)

    def to_html(self) -> str:
        """A fragment of a web page, in MathML that wraps between terms."""
        return self._sheet.to_html()

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt derive --json` prints."""
        return {
            "format": FORMAT,
            "kind": kind_of(self).name,
            "problem": self.problem.name,
            "scenario": list(self.problem.scenario),
            "sense": "maximize" if self.problem.equations.maximize else "minimize",
            **fields_of(self),
            "latex": self.to_latex(standalone=False),
        }

    def __str__(self) -> str:
        return self.to_text()

    def __repr__(self) -> str:
        laws = listing(f"{name} ({law.kind})" for name, law in self.controls.items())
        return f"<Derivation of {self.problem.name!r}: adjoints of {listing(self.adjoints)}; laws of {laws}>"

    def _repr_markdown_(self) -> str:
        return self._sheet.to_markdown()

    @classmethod
    def _restored(cls, data: Document, source: Source) -> "Derivation":
        """Derive the conditions again, since they follow from the problem alone."""
        from tbopt.derivation.study import derive

        return derive(source.problem)
