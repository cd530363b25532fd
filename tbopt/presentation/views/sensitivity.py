"""The derivatives of an optimum, the largest elasticity first."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from tbopt.presentation.blocks import Block, Entry, Named, Numeral, Paragraph, Tabular, terms, title
from tbopt.presentation.files import Contents
from tbopt.studies.sensitivity import Sensitivity
from tbopt.studies.sensitivity.result import Switch
from tbopt.text.suggestions import listing

# A contact matrix alone may have thousands of entries.
_MOST_NAMES = 60


def blocks(result: Sensitivity) -> Iterator[Block]:
    solution = result.solution
    yield title(solution.problem, f"derivatives of the optimum, {solution._shown(solution.objective)}")
    yield from tables(result, _MOST_NAMES)


def files(result: Sensitivity) -> Contents:
    import pandas as pd

    shifts = {
        f"d({control})/d({name})": slopes
        for name, by_control in result.control_derivatives.items()
        for control, slopes in by_control.items()
    }
    return {
        "sensitivity.csv": result.to_frame(),
        "sensitivity-controls.csv": pd.DataFrame(shifts, pd.Index(result.solution.time, name="t")),
        "sensitivity": result.plot,
        "sensitivity-controls": partial(result.plot, "controls") if result.solution.controls else None,
    }


def tables(result: Sensitivity, most: int | None = None) -> Iterator[Block]:
    """The tables, for the `most` names that matter most to the objective."""
    problem, elasticities = result.solution.problem, result.elasticities
    order = by_size({name: row["objective"] for name, row in elasticities.items()})[:most]
    names = {name: Named(problem, name) for name in order}
    rows: list[Sequence[Entry]] = [
        (names[name], _kind(result, name), result.values[name], *_shown(result, name, 5, "objective"))
        for name in order
    ]
    headers = terms("", "kind", "value", "derivative", "elasticity")
    yield Tabular("The objective", headers, rows, digits=5, captioned=True)
    if outputs := result.solution.outputs:
        rows = [
            (names[name], *(_shown(result, name, 3, "outputs", key)[1] for key in outputs)) for name in order
        ]
        yield Tabular("Elasticities of the outputs", ["", *outputs], rows, captioned=True)
    if problem.horizon is None:
        rows = [(names[name], *_shown(result, name, 4, "horizon")) for name in order]
        yield Tabular("The best horizon", terms("", "derivative", "elasticity"), rows, captioned=True)
    if decisions := problem.decisions:
        rows = [
            (names[name], *(_shown(result, name, 4, "decisions", key)[0] for key in decisions))
            for name in order
        ]
        yield Tabular("Derivatives of the decisions", ["", *decisions], rows, captioned=True)
    if switches := result.switches:
        rows = [(names[name], *(_shift(switch, name) for switch in switches)) for name in order]
        headers = [
            "",
            *(f"t = {time}" for time in result.solution._moments([switch.time for switch in switches])),
        ]
        yield Tabular("Derivatives of the switching times", headers, rows, captioned=True)
    if result.differenced:
        yield Paragraph(
            f"The derivatives by {listing(result.differenced)} are differences of further solves.", quiet=True
        )
    if len(order) < (count := len(elasticities)):
        yield Paragraph(
            f"These are the largest {len(order)} of {count}. tbopt sensitivity --json gives them all.",
            quiet=True,
        )
    yield Paragraph(
        "An elasticity is the per cent change in a result when a value rises by one per cent and the "
        "policy is optimised anew. It holds for small changes. A weight is a parameter that only the "
        "objective uses.",
        quiet=True,
    )


def _shown(result: Sensitivity, name: str, most: int, *path: str) -> tuple[Numeral, Numeral]:
    """The derivative and the elasticity of the result at `path`, with at `most` the digits that are right."""
    slope: Any = result.derivatives[name]
    error: Any = result.errors.get(name)
    level: Any = vars(result.solution)
    for key in path:
        slope, error, level = slope[key], error and error[key], level[key]
    # A result that was saved without errors keeps all its digits.
    error, factor = error or 0.0, result.values[name] / level if level else math.nan
    return Numeral.known_to(slope, error, most), Numeral.known_to(factor * slope, abs(factor) * error, most)


def _shift(switch: Switch, name: str) -> Numeral:
    return Numeral.known_to(switch.derivatives[name], switch.errors.get(name, 0), 4)


def by_size(values: Mapping[str, float]) -> list[str]:
    """The names, from the largest absolute value to those that are not finite."""
    return sorted(values, key=lambda name: -abs(values[name]) if math.isfinite(values[name]) else math.inf)


def _kind(result: Sensitivity, name: str) -> str:
    if name in result.solution.problem.parameters:
        return "weight" if name in result.weights else "parameter"
    if name in result.solution.decisions:
        return "decision"
    return "horizon" if name == "horizon" else "initial value"
