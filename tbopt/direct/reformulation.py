"""An easier model for one that is not smooth, or not convex in a control. No start or mesh mends those."""

import numpy as np

from tbopt.arrays import Mask
from tbopt.direct.adaptation.scheme import concave_controls
from tbopt.direct.guess import GUESS_DEGREE, Guess, unpriced, with_exact_corners
from tbopt.model import Model
from tbopt.model.corners import lifted
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.model.reformulations import with_chords
from tbopt.trajectory.nodes import chebyshev, spread


def reformulated(model: Model, guess: Guess) -> tuple[Model, Guess]:
    """A smooth model that is expected to have the same optimum, and the guess for it. Often it is `model`."""
    if model.kinked:
        return _lifted(model, guess)
    # A concave Hamiltonian is lowest at a bound, so the straight line between the bounds serves as well.
    concave = concave_controls(model, guess.candidate) & np.isfinite(model.controls.widths)
    if (concave & model.controls.held).any():
        concave &= model.controls.continuous | _steep_at_the_lower_bound(model, guess)
    return with_chords(model, concave) if concave.any() else model, guess


def _steep_at_the_lower_bound(model: Model, guess: Guess) -> Mask:
    """The controls in which some formula has no finite slope there."""
    point = guess.candidate.at(model, guess.edges)
    lowest = point._replace(u=np.broadcast_to(model.controls.lower, point.u.shape))
    prices = np.ones(model.nx), np.ones(len(model.path) + model.nq)
    return np.asarray(~np.isfinite(Hamiltonian.of(model).by_control(*lowest, *prices)[1]).all(axis=0))


def _lifted(model: Model, guess: Guess) -> tuple[Model, Guess]:
    """Each corner of abs, min and max as a control between constraints."""
    start, times = guess.candidate, spread(guess.edges, chebyshev(GUESS_DEGREE)).ravel()
    relaxed, sizes = lifted(model, start.at(model, times))
    if relaxed.nu == model.nu:
        return model, guess
    policy, sizes = with_exact_corners(relaxed, start), np.append(guess.control_sizes, sizes)
    return relaxed, unpriced(relaxed, policy, start.states, start.integrals, sizes)
