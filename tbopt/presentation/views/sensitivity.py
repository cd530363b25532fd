"""The derivatives of an optimum, the largest elasticity first."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from tbopt.presentation.blocks import Block, Entry, Named, Paragraph, Tabular, terms
from tbopt.presentation.files import Contents
from tbopt.presentation.wording import title
from tbopt.studies.sensitivity import Sensitivity

# An elasticity below this is 0 but for rounding.
_ROUNDING = 1e-15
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
        for name, own in result.control_derivatives.items()
        for control, slopes in own.items()
    }
    return {
        "sensitivity.csv": result.to_frame(),
        "sensitivity-controls.csv": pd.DataFrame(shifts, pd.Index(result.solution.time, name="t")),
        "sensitivity": result.plot,
        "sensitivity-controls": partial(result.plot, "controls") if result.solution.controls else None,
    }


def tables(result: Sensitivity, most: int | None = None) -> Iterator[Block]:
    """The tables, for the `most` names that matter most to the objective."""
    problem, every = result.solution.problem, result.elasticities
    order = by_size({name: own["objective"] for name, own in every.items()})[:most]
    names = {name: Named(problem, name) for name in order}
    rows: list[Sequence[Entry]] = []
    for name in order:
        slope, elasticity = result.derivatives[name]["objective"], every[name]["objective"]
        if 0 < abs(elasticity) < _ROUNDING:
            slope = elasticity = 0.0
        rows.append((names[name], _kind(result, name), result.values[name], slope, elasticity))
    headers = terms("", "kind", "value", "derivative", "elasticity")
    yield Tabular("The objective", headers, rows, digits=5, captioned=True)
    if outputs := result.solution.outputs:
        rows = [(names[name], *every[name]["outputs"].values()) for name in order]
        yield Tabular("Elasticities of the outputs", ["", *outputs], rows, digits=3, captioned=True)
    if problem.horizon is None:
        rows = [(names[name], result.derivatives[name]["horizon"], every[name]["horizon"]) for name in order]
        yield Tabular(
            "The best horizon", terms("", "derivative", "elasticity"), rows, digits=4, captioned=True
        )
    if problem.decisions:
        rows = [(names[name], *result.derivatives[name]["decisions"].values()) for name in order]
        yield Tabular(
            "Derivatives of the decisions", ["", *problem.decisions], rows, digits=4, captioned=True
        )
    if switches := result.switches:
        rows = [(names[name], *(switch.derivatives[name] for switch in switches)) for name in order]
        headers = ["", *(f"t = {time}" for time in result.solution._moments([one.time for one in switches]))]
        yield Tabular("Derivatives of the switching times", headers, rows, digits=4, captioned=True)
    if len(order) < len(every):
        yield Paragraph(
            f"These are the largest {len(order)} of {len(every)}. tbopt sensitivity --json gives them all.",
            quiet=True,
        )
    yield Paragraph(
        "An elasticity is the per cent change in a result when a value rises by one per cent and the "
        "policy is optimised anew. It holds for small changes. A weight is a parameter that only the "
        "objective uses.",
        quiet=True,
    )


def by_size(values: Mapping[str, float]) -> list[str]:
    """The names, from the largest absolute value to those that are not finite."""
    return sorted(values, key=lambda name: -abs(values[name]) if math.isfinite(values[name]) else math.inf)


def _kind(result: Sensitivity, name: str) -> str:
    if name in result.solution.problem.parameters:
        return "weight" if name in result.weights else "parameter"
    if name in result.solution.decisions:
        return "decision"
    return "horizon" if name == "horizon" else "initial value"
