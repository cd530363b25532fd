"""A run by period: what `every` and `show` ask for, beside the same in the run without control.

A control or any other formula in time has its mean over the period, which suits a stock as well as a rate. A
formula in `integral`, `peak` and `final`, such as an output, is worked out over each period alone.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from tbopt.common import limits
from tbopt.common.arrays import Array
from tbopt.errors import ProblemError, require_number
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Call, Expression, Name, Node, functionals_in, plus
from tbopt.model import Model, model_of
from tbopt.problem import Problem, parse_expression
from tbopt.problem.shown import (
    NEEDS_AN_OPTIMUM,
    Adjoint,
    Item,
    adjoint_of,
    formulas_of,
    items_of,
    summed_family,
)
from tbopt.problem.spending import Spending, cost_named, integrand_in, required_spending, spending_of
from tbopt.problem.values import values_in_time
from tbopt.results.result import Show
from tbopt.rewrites.posing import with_equations
from tbopt.simulation.ode import Run, integrate
from tbopt.simulation.outputs import final_time
from tbopt.simulation.stretches import Stretches, watching
from tbopt.solution.solution import baseline_run
from tbopt.solution.traced import Period
from tbopt.text.quoting import described
from tbopt.text.suggestions import listing
from tbopt.trajectory import Policy

Tabulated = TypeVar("Tabulated")

# A last period shorter than this share of the others is the rounding of a typed length, such as 0.3333333.
_SLIVER = 1e-4
_MOST_USUAL_PERIODS = 60


@dataclass(frozen=True)
class Tabulation:
    """What is asked for. `show` has the text of each item by its title, or else by that same text."""

    problem: Problem
    every: float
    show: Mapping[str, str]

    @classmethod
    def checked(
        cls, problem: Problem, every: float | str | None, show: Show, *, optimum: bool = False
    ) -> "Tabulation | None":
        """The options of a public function, if either is given. Without `every`, the run is one period.

        Only an `optimum` has costates and switching functions.
        """
        if every is None and show is None:
            return None
        texts: dict[str, str] = {}
        for item in () if show is None else items_of(show):
            if texts.setdefault(item.title or item.text, item.text) != item.text:
                raise ProblemError(f"show calls two formulas {item.title or item.text!r}. Rename one.")
        asked = cls(problem, math.inf if every is None else _length(problem, every), texts)
        # A mistake in a formula is to be found before any solve.
        _ = asked.values, asked.spending
        if asked.adjoints and not optimum:
            raise ProblemError(f"show: {next(iter(asked.adjoints))} {NEEDS_AN_OPTIMUM}")
        return asked

    @cached_property
    def cost(self) -> str | None:
        """What `show` asks to have split by control, if anything."""
        costs = {cost for text in self.show.values() if (cost := cost_named(self.problem, text))}
        if len(costs) > 1:
            raise ProblemError(f"show has the spending of {listing(sorted(costs))}. Keep one.")
        return min(costs, default=None)

    @cached_property
    def spending(self) -> Spending | None:
        return required_spending(self.problem, self.cost) if self.cost else spending_of(self.problem)

    @property
    def items(self) -> list[Item]:
        """The items other than spending."""
        items = (Item(text, title * (title != text)) for title, text in self.show.items())
        return [item for item in items if not cost_named(self.problem, item.text)]

    @cached_property
    def adjoints(self) -> dict[str, Adjoint]:
        """Each entry's costate or switching function, by the name of its column."""
        columns = {}
        for item in self.items:
            if family := adjoint_of(self.problem, item.text):
                for name in family.entries:
                    label = name[name.index("[") :] if len(family.entries) > 1 else ""
                    heading = item.title + label if item.title else f"{family.kind}({name})"
                    columns[heading] = Adjoint(family.kind, name, (name,))
        return columns

    @cached_property
    def values(self) -> dict[str, Expression]:
        """The formula of each value. By default those are the outputs that add up over time."""
        problem, outputs = self.problem, self.problem.equations.outputs
        if not self.items:
            return {name: outputs[name] for name in outputs if adds_up(problem, outputs[name])}
        values: dict[str, Expression] = {}
        for item in (item for item in self.items if not adjoint_of(problem, item.text)):
            for name, formula in entries_of(problem, item).items():
                if values.setdefault(name, formula).tree != formula.tree:
                    raise ProblemError(f"show calls two formulas {name!r}. Rename one.")
        return values

    def edges(self, duration: float) -> Array:
        """The ends of the periods, from 0 to `duration`."""
        count = max(math.ceil(duration / self.every - _SLIVER), 1)
        return np.array([0.0, *(self.every * np.arange(1, count)), duration])

    def added_to(self, result: Tabulated, periods: tuple[Period, ...], *warnings: str) -> Tabulated:
        """A solution, a simulation or a robust policy with these periods."""
        lacking = {name: sum(math.isnan(period.values[name]) for period in periods) for name in self.values}
        warnings += tuple(
            f"show: {name} has no finite value in {count} of {len(periods)} periods."
            for name, count in lacking.items()
            if count
        )
        record: Any = result
        fields = {"periods": periods, "show": self.show, "warnings": (*record.warnings, *warnings)}
        return cast(Tabulated, replace(record, **fields))

    def periods(self, followed: Problem, policy: Policy) -> tuple[Period, ...]:
        """The periods of a `policy` for the problem `followed`, in which controls may have become rules."""
        problem, edges, spending = self.problem, self.edges(policy.horizon), self.spending
        groups = [
            {name: expression_of(Name(name)) for name in problem.controls},
            self.values,
            {name: expression_of(_integral(x)) for name, x in (spending.rates if spending else {}).items()},
        ]
        measure = Measure([formula for group in groups for formula in group.values()], edges)
        outputs = watching(measure.watched)
        model = model_of(with_equations(followed, outputs=outputs))
        tables = [measure(model, integrate(model, policy))]
        model = model if followed is problem else model_of(with_equations(problem, outputs=outputs))
        baseline = baseline_run(model, policy.horizon)
        tables.append(np.full_like(tables[0], np.nan) if baseline is None else measure(model, baseline))
        # Adding the start, or multiplying the length, leaves noise in the last digit.
        times = [float(f"{problem.start_time + t:.14g}") for t in edges[1:-1]]
        times = [problem.start_time, *times, final_time(model, policy.horizon)]
        periods = []
        for start, end, row in zip(times[:-1], times[1:], np.hstack(tables).tolist(), strict=True):
            numbers = iter(row)
            periods.append(Period(start, end, *({key: next(numbers) for key in part} for part in groups * 2)))
        return tuple(periods)


class Measure:
    """Gives (periods, formulas) in a run of a model that is `watching` what is `watched`."""

    def __init__(self, formulas: list[Expression], edges: Array) -> None:
        means = [is_pointwise(formula) for formula in formulas]
        trees = [_integral(x) if mean else x.tree for x, mean in zip(formulas, means, strict=True)]
        self._stretches, self._edges = Stretches(trees), edges
        self._divisors = np.where(means, np.diff(edges)[:, None], 1.0)
        self.watched = self._stretches.watched

    def __call__(self, model: Model, run: Run) -> Array:
        return np.asarray(self._stretches(model, run, self._edges) / self._divisors)


def is_pointwise(formula: Expression) -> bool:
    return not functionals_in(formula.tree)


def adds_up(problem: Problem, formula: Expression) -> bool:
    """Whether a formula's values in the periods add up to its value in the whole run."""
    return not _names_times(formula) and integrand_in(problem.equations, formula.tree) is not None


def entries_of(problem: Problem, item: Item) -> dict[str, Expression]:
    """The formulas that an item stands for, by the names of their columns."""
    text, outputs = item.text, problem.equations.outputs
    if text in ("states", "controls") and text not in problem._declared and text not in outputs:
        return {name: expression_of(Name(name)) for name in getattr(problem, text)}
    if family := _named(problem, summed_family(text)):
        entries = {item.title or text: expression_of(plus(*(formula.tree for formula in family.values())))}
    elif entries := _named(problem, text):
        if item.title:
            labels = [name[name.index("[") :] for name in entries] if len(entries) > 1 else [""]
            entries = {item.title + label: x for label, x in zip(labels, entries.values(), strict=True)}
    else:
        for place, formula in formulas_of(problem, text, functionals=True).items():
            titled = item.title and f"{item.title}[{','.join(label for _, label in place)}]"
            entries[(titled or expression_of(formula.tree).text) if place else (item.title or text)] = formula
    for name, formula in entries.items():
        if _names_times(formula):
            raise ProblemError(
                f"{problem.origin}: show: {described(name)} has at(x, time) or integral(x, from, to), but "
                "each period has its own times. Write final(x) for its end, or integral(x) for its total."
            )
    return entries


def usual_length(problem: Problem, duration: float) -> float | None:
    """The period that a plan suggests, if that gives a table of a page: its shortest hold, or a year."""
    holds = [control.hold for control in problem.controls.values() if control.hold and not control.off]
    lengths = [*sorted(holds), *([1.0] if problem.time_unit.lower() in ("year", "years") else [])]
    return next((length for length in lengths if 1 < duration / length <= _MOST_USUAL_PERIODS), None)


def _named(problem: Problem, text: str) -> dict[str, Expression]:
    """The entries of what is declared under a name, or failing that of the output."""
    if names := problem._matching(text, problem._names):
        return {name: expression_of(Name(name)) for name in names}
    outputs = problem.equations.outputs
    return {name: outputs[name] for name in problem._matching(text, outputs, "outputs.")}


def _names_times(formula: Expression) -> bool:
    return any(len(call.arguments) > 1 for call in functionals_in(formula.tree))


def _integral(formula: Expression) -> Node:
    return Call("integral", (formula.tree,))


def _length(problem: Problem, every: float | str) -> float:
    """The length of a period, from a number or a formula of parameters such as 1/12."""
    equations, duration = problem.equations, problem.horizon_bounds[1] - problem.start_time
    if isinstance(every, str):
        formula = parse_expression(problem, every, "every")
        if formula.names <= problem.parameters.keys() - equations.decided:
            every = float(values_in_time(equations, problem.parameters, formula, 0.0))
    require_number("every", every, duration / limits.HOLD_PERIODS, math.inf)
    return float(every)
