"""Which states cannot turn negative, found by probing the model.

A state that starts at 0 or above stays there if its rate is not negative whenever it is 0. That is tried with
the controls at each of their bounds, and with either sign for the states that fail it. It is no proof. It
guides the screen and the collocation, and tells `rewrites.kinks` which minima cannot be negative.
"""

import casadi
import numpy as np

from tbopt.common.arrays import Indices, Mask
from tbopt.model.model import Model, per_model
from tbopt.model.point import Point

# Any unrelated shares of the horizon will do for probing the model, so that nothing cancels by symmetry.
SOME_SHARES = np.array([0.11, 0.37, 0.83])


def compartments(model: Model, along: Point) -> Mask:
    """Mark the states that nothing drains once they are empty, at the magnitudes `along` a run."""
    candidates, groups = model.initial >= 0, _unlinked_groups(model)
    # Each row has one group of states at 0.
    filled = groups != np.arange(groups.max() + 1)[:, None]
    sizes = np.abs(along.x)
    sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
    while True:
        drained = np.zeros(model.nx, bool)
        for time, size, control in zip(along.t, sizes, along.u, strict=True):
            for bound, side in zip(model.controls.bounds, (-1, 1), strict=True):
                extreme = np.where(np.isfinite(bound), bound, control + side * (1 + np.abs(control)))
                for signs in (1,) if candidates.all() else (1, np.where(candidates, 1, -1)):
                    rates = model.rates(*model.at(time, size * signs * filled, extreme, along.T))[0]
                    drained |= rates[groups, np.arange(model.nx)] < 0
        if not (candidates & drained).any():
            return candidates
        candidates = candidates & ~drained


@per_model
def _unlinked_groups(model: Model) -> Indices:
    """Group the states so that no rate has two of one group, which can then be probed at once."""
    links = casadi.jacobian_sparsity(model.dynamics, model.point.x) + casadi.Sparsity.diag(model.nx)
    states, colours = links.uni_coloring().get_triplet()
    return np.array(colours, np.intp)[np.argsort(states)]
