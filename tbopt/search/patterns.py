"""Which held controls have an optimum for nearly every pattern of periods, and the search among those.

That is so where the Hamiltonian curves downwards in a control, as with a start-up cost. It can also be so for
a linear control that jumps to and fro between its bounds: the dynamics then decide the curvature. There a few
other patterns are simulated, and the search is made only if one of them is better.
"""

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.common.deadline import Deadline
from tbopt.method import Outcome
from tbopt.model.traits import Traits
from tbopt.search.descent import Descent
from tbopt.search.exploration import DESCENTS, Exploration
from tbopt.search.landscape import Landscape
from tbopt.search.neighbours import OtherPatterns
from tbopt.search.screen import TrialPolicy

# Hops end after so many in a row without gain, and so many more for each period of each control.
_PATIENCE, _PATIENCE_FOR_A_PERIOD = 10, 0.5
# A value within this share of its range of a bound is on it. A jump may pass through one period in between.
_ON_A_BOUND, _LONGEST_JUMP = 1e-3, 2
# The screen errs alike on like policies, so a gain of this share of the objective is taken to be real.
_LEAST_GAIN = 1e-6


def explored_patterns(landscape: Landscape, look: Outcome, deadline: Deadline) -> Exploration | None:
    """None where the method's first `look` shows no need for it."""
    controls, grid = landscape.model.controls, landscape.screen.grid
    switched, starts = curved_downwards(landscape, look), []
    if look.run and controls.held.any() and landscape.ranked:
        variables = grid.nearest(look.run.policy)
        jumping = controls.held & ~switched & _to_and_fro(landscape, variables)
        starts = landscape.screened(variables[None], deadline) if (switched | jumping).any() else []
        if jumping.any() and starts and (better := _better_patterns(landscape, starts[0], jumping, deadline)):
            switched, starts = switched | jumping, starts + better
    if not switched.any():
        return None
    starts = [*landscape.minima, *landscape.spread_out(DESCENTS), *starts]
    exploration = Exploration(landscape, starts, deadline, switched)
    patience = _PATIENCE + round(_PATIENCE_FOR_A_PERIOD * grid.spread(switched, 0.0).sum())
    exploration.hop(OtherPatterns(landscape, exploration.descent, switched), patience)
    return exploration


def curved_downwards(landscape: Landscape, look: Outcome) -> Mask:
    """The held controls in which the Hamiltonian does, at the costates of the `look` if it has any."""
    model, candidate, grid = landscape.model, look.candidate, landscape.screen.grid
    held = model.controls.held & model.controls.movable & ~model.controls.decided
    if not held.any() or not landscape.ranked:
        return held & False
    best = landscape.ranked[0]
    times = grid.shares[1:] * best.horizon
    traits = Traits(model, model.at(times, best.states, best.variables[grid.places.T], best.horizon))
    if candidate is None or not candidate.has_costates or not traits.downwards[held].any():
        return held & traits.downwards
    priced = Traits(model, candidate.at(model, times, from_left=True), candidate.adjoints(model, times))
    return held & (traits.concave | priced.wells)


def _to_and_fro(landscape: Landscape, variables: Array) -> Mask:
    """The controls that jump from one bound to the other at least twice."""
    box, grid = landscape.box, landscape.screen.grid
    levels = (variables - grid.spread(box.low, np.nan)) / grid.spread(box.units, 1.0)
    bounded = np.flatnonzero((levels < _ON_A_BOUND) | (levels > 1 - _ON_A_BOUND))
    jumps = (np.diff(levels[bounded] > _ON_A_BOUND) != 0) & (np.diff(bounded) <= _LONGEST_JUMP)
    jumps &= np.diff(grid.owners[bounded]) == 0
    return np.bincount(grid.owners[bounded[1:][jumps]], minlength=landscape.model.nu) > 1


def _better_patterns(
    landscape: Landscape, origin: TrialPolicy, controls: Mask, deadline: Deadline
) -> list[TrialPolicy]:
    patterns = OtherPatterns(landscape, Descent(landscape, origin.substeps, controls), controls)
    trials = sorted(landscape.screen.run(patterns.drawn(origin.variables), deadline), key=landscape.merit)
    to_beat = landscape.merit(origin) - _LEAST_GAIN * landscape.scale
    return [trial for trial in trials[:DESCENTS] if landscape.merit(trial) < to_beat]
