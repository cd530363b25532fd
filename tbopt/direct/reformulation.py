"""An easier model for one that is not smooth, or not convex in a control. No start or mesh mends those."""

import numpy as np

from tbopt.direct.adaptation.scheme import traits_along
from tbopt.direct.guess import GUESS_DEGREE, Guess, unpriced, with_exact_corners
from tbopt.model import Model
from tbopt.model.corners import lifted
from tbopt.model.reformulations import with_chords
from tbopt.trajectory.nodes import chebyshev, spread


def reformulated(model: Model, guess: Guess) -> tuple[Model, Guess]:
    """A smooth model that is expected to have the same optimum, and the guess for it. Often it is `model`."""
    if model.kinked:
        return _lifted(model, guess)
    # A concave Hamiltonian is lowest at a bound, so the straight line between the bounds serves as well.
    traits, controls = traits_along(model, guess.candidate), model.controls
    chosen = np.where(controls.held, traits.steep & ~controls.decided, traits.concave & controls.movable)
    chosen &= np.isfinite(controls.widths)
    return with_chords(model, chosen) if chosen.any() else model, guess


def _lifted(model: Model, guess: Guess) -> tuple[Model, Guess]:
    """Each corner of abs, min and max as a control between constraints."""
    start, times = guess.candidate, spread(guess.edges, chebyshev(GUESS_DEGREE)).ravel()
    relaxed, sizes = lifted(model, start.at(model, times))
    if relaxed.nu == model.nu:
        return model, guess
    policy, sizes = with_exact_corners(relaxed, start), np.append(guess.control_sizes, sizes)
    return relaxed, unpriced(relaxed, policy, start.states, start.integrals, sizes)
