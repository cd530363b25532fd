"""An easier model for one that is not smooth, or not convex in a control. No start or mesh mends those."""

import numpy as np

from tbopt.arrays import Array, Mask
from tbopt.direct.adaptation.scheme import concave_controls
from tbopt.direct.guess import GUESS_DEGREE, Guess, unpriced, with_exact_corners
from tbopt.model import Model
from tbopt.model.corners import lifted
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.model.price_signs import probing_prices
from tbopt.model.reformulations import with_chords
from tbopt.trajectory.nodes import chebyshev, spread

# A slope is taken to be infinite at a bound if it is so many times steeper at the first of these shares of
# the range than at the second. That catches every power up to 0.97.
_NEAR_A_BOUND, _STEEPER = (1e-14, 1e-6), 1.5


def reformulated(model: Model, guess: Guess) -> tuple[Model, Guess]:
    """A smooth model that is expected to have the same optimum, and the guess for it. Often it is `model`."""
    if model.kinked:
        return _lifted(model, guess)
    # A concave Hamiltonian is lowest at a bound, so the straight line between the bounds serves as well.
    chosen = concave_controls(model, guess.candidate) | _held_under_a_root(model, guess)
    chosen &= np.isfinite(model.controls.widths)
    return with_chords(model, chosen) if chosen.any() else model, guess


def _held_under_a_root(model: Model, guess: Guess) -> Mask:
    """The held controls whose cost, and never whose benefit, rises infinitely fast from the lower bound."""
    controls, hamiltonian = model.controls, Hamiltonian.of(model)
    held = controls.held & ~controls.decided & ~hamiltonian.quadratic & np.isfinite(controls.widths)
    if not held.any():
        return np.asarray(held)
    point = guess.candidate.at(model, guess.edges)

    def slopes(share: float) -> Array:
        near = point._replace(u=np.where(held, controls.lower + share * controls.widths, point.u))
        return np.vstack([hamiltonian.by_control(*near, *prices)[1] for prices in probing_prices(model)])

    nearer, further = map(slopes, _NEAR_A_BOUND)
    signs = np.sign(nearer) * (np.abs(nearer) > _STEEPER * np.abs(further))
    return np.asarray(held & (signs > 0).any(axis=0) & ~(signs < 0).any(axis=0))


def _lifted(model: Model, guess: Guess) -> tuple[Model, Guess]:
    """Each corner of abs, min and max as a control between constraints."""
    start, times = guess.candidate, spread(guess.edges, chebyshev(GUESS_DEGREE)).ravel()
    relaxed, sizes = lifted(model, start.at(model, times))
    if relaxed.nu == model.nu:
        return model, guess
    policy, sizes = with_exact_corners(relaxed, start), np.append(guess.control_sizes, sizes)
    return relaxed, unpriced(relaxed, policy, start.states, start.integrals, sizes)
