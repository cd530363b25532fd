"""The constant level of a control that brings R0 to 1, and the level at which the last endemic state goes.

They differ where endemic states exist with R0 below 1. Those are followed by continuation from the level for
R0 = 1, across the side on which R0 is below 1, to the control's bound or to where R0 is 1 again.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbopt.analysis.diagram import Diagram
from tbopt.analysis.equilibria import EquilibriumSearch
from tbopt.analysis.family import Family, crossings
from tbopt.common.arrays import Array

# R0 need not fall steadily, so the bounds are cut into this many brackets.
_BRACKETS = 12
# In place of an infinite bound, these distances are tried: a control may be in any units.
_REACHES = 10.0 ** np.arange(-6, 10)
# Endemic states that no curve leads to are sought at the ends, and at so many levels between them.
_SEARCHES = 3
# Two levels are one within this distance on the `Axis`: ten times the accuracy of a curve's end.
_SAME_LEVEL = 1e-6


@dataclass(frozen=True)
class Threshold:
    """The lowest `level` of one control, within its bounds, at which R0 is 1; None if none was found.

    The other controls keep their values. `lowest_r0` and `highest_r0` are over the levels tried. Beyond the
    level `eliminates`, R0 is below 1 and no endemic state was found; it is None if the bounds hold no such
    edge. `subcritical` says whether endemic states exist with R0 below 1, and is None where that is not
    known. `free` is the stretch of levels without them that ends at `eliminates`, unless that is simply every
    higher level.
    """

    level: float | None
    lowest_r0: float
    highest_r0: float
    eliminates: float | None = None
    subcritical: bool | None = None
    free: tuple[float, float] | None = None


def threshold(
    search: EquilibriumSearch, endemic: Sequence[Array], name: str, starts: int, seed: int
) -> Threshold:
    """The thresholds of the control `name`. `endemic` has the isolated endemic states at its own level."""
    system, problem = search.system, search.system.model.problem
    bounds = problem.controls[name].lower, problem.controls[name].upper
    if problem.equations.varies(problem.equations.controls[name]):
        bounds = problem._bounds_at(name, problem.start_time + system.elapsed)
    present = float(system.controls[system.model.controls.names.index(name)])
    family, levels = Family([name], {}, present, search), _levels(*map(float, bounds))
    sampled = {level: family.r0(level) for level in levels}
    found = list(crossings(lambda level: sampled.get(level) or family.r0(level), levels))
    numbers = [r0 for r0 in sampled.values() if math.isfinite(r0)] + [1.0] * bool(found) or [math.nan]
    level, lowest, highest = found[0] if found else None, min(numbers), max(numbers)
    if not (found or highest < 1) or levels[0] == levels[-1]:
        return Threshold(level, lowest, highest, None, False if lowest > 1 else None)

    # The stretch in which R0 is below 1, from the end at which the disease is likelier to last.
    first, last = levels[0], levels[-1]
    if level is not None:
        after = found[1] if len(found) > 1 else last
        falls = family.r0((level + after) / 2) < 1 if level < after else not sampled[first] < 1
        first, last = level, after if falls else first
    if first == last:
        return Threshold(level, lowest, highest)
    low, high = sorted([first, last])
    inner = [at for at in levels if low < at < high]
    # In place of an infinite bound stands a level too extreme to search at.
    bounded = math.isfinite(sum(bounds))
    inner = (
        inner[:: math.ceil(len(inner) / _SEARCHES) or 1]
        if bounded
        else sorted(inner, key=lambda at: abs(at - first))[:_SEARCHES]
    )
    probed = {*inner, *({first, last} & {*bounds, *found})}
    # The curve from the present level leads to a fold that lies between two searches.
    diagram = Diagram(family, sorted({first, last, present, *probed}), drawn=False)
    seeds = [(present, state) for state in endemic]
    for at in sorted(probed - {present}):
        probe = family.at(at)
        probe.explored = False
        for state, equilibrium in EquilibriumSearch(probe).equilibria(starts, seed, brief=True):
            if equilibrium.kind == "endemic" and equilibrium.isolated:
                seeds.append((at, state))
            elif equilibrium.kind == "endemic" and at != level:
                return Threshold(level, lowest, highest, None, True)
    diagram.grow(seeds)
    if level is not None and (generations := family.generations(level)):
        diagram.branch_off(level, generations.state)
    spans = [
        (min(values), max(values))
        for curve in diagram.curves
        if curve.support[system.infected].any() and (values := [node.value for node in curve.nodes])
    ]
    if any(low <= node.value <= high for node in diagram.lost):
        return Threshold(level, lowest, highest)
    free, subcritical = _free(diagram, spans, first, last)
    if not (free and subcritical):
        return Threshold(level, lowest, highest, None if subcritical else level, subcritical)
    # If the stretch begins at `first`, then it is at its other end that an endemic state goes.
    edge, far = free[::-1] if level is None and free[0] == first else free
    return Threshold(
        level, lowest, highest, edge, True, None if far == levels[-1] else (min(free), max(free))
    )


def _free(
    diagram: Diagram, spans: Sequence[tuple[float, float]], first: float, last: float
) -> tuple[tuple[float, float] | None, bool]:
    """The stretch that the `spans` of endemic states leave, from `first` on, and whether any precedes `last`.

    One that begins after a gap and lasts to the end closes the stretch: the control has gone too far there.
    """

    def along(value: float) -> float:
        return (diagram.axis.place(value) - diagram.axis.place(first)) * math.copysign(1, last - first)

    edge, end = first, along(last) - _SAME_LEVEL
    ordered = sorted((sorted(span, key=along) for span in spans), key=lambda span: along(span[0]))
    inside = [(near, far) for near, far in ordered if along(far) > _SAME_LEVEL and along(near) < end]
    for near, far in inside:
        if along(far) < end:
            edge = max(edge, far, key=along)
        elif along(near) <= along(edge) + _SAME_LEVEL:
            return None, True
        else:
            return (edge, near), True
    return (edge, last), bool(inside)


def _levels(lower: float, upper: float) -> list[float]:
    """The levels at which R0 is sampled."""
    if math.isfinite(upper - lower):
        return list(np.linspace(lower, upper, _BRACKETS + 1).tolist())
    anchor = lower if math.isfinite(lower) else upper if math.isfinite(upper) else 0.0
    levels = anchor + np.concatenate([-_REACHES[::-1], [0.0], _REACHES])
    return [level for level in levels.tolist() if lower <= level <= upper]
