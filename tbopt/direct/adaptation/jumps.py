"""Finding where a control jumps, so that the time of the jump can become a variable of the program.

Within an interval a control is a polynomial, so a jump there is smeared into a steep ramp. The ramp spends
as much as the true jump would, which tells the time s of a jump from a to b within a window [t0, t1]:

    a*(s - t0) + b*(t1 - s) = integral of u over the window.

With a movable edge at s, and the control pinned to the bound that it is on at either side, the program makes
the jump sharp and finds its time exactly. The checks know nothing of the pins, and show any that is wrong.
"""

from dataclasses import replace

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.direct.adaptation.error_estimate import ErrorEstimate
from tbopt.direct.adaptation.round import Round
from tbopt.direct.nlp.mesh import Mesh, clear_of
from tbopt.rewrites import Exactness
from tbopt.trajectory import Policy
from tbopt.trajectory.nodes import gauss, spread

# A step counts as a jump if it is this share of the control's size...
_LEAST_JUMP = 0.05
# ...and this many times what the control's slope beside the window would make of it.
_STEEPER = 3.0
# Edges within this share of the horizon of a jump go. In a sliver, a ramp would cost as little as the jump.
_CLEARING = 1 / 200
# A control within this share of its size of a bound is on it.
_ON_A_BOUND = 1e-3
# A movable edge enters the rows of all intervals around it. Beyond this many, that is too slow to factorise.
_MOST_INTERVALS = 250
# A window of two intervals, and one at each side by which to judge it.
_FEWEST_INTERVALS = 4
# Exact jumps are worth a solve if they should divide the error by this, and are kept if they do.
JUMP_GAIN = 30


def with_jumps(last: Round, finer: Mesh, errors: ErrorEstimate | None = None) -> Mesh | None:
    """`finer` with a movable knot at each jump of the last round; None if that has no new jump to show.

    Given its `errors`, it is None too unless nearly all of them lie at the jumps.
    """
    mesh, switching = last.mesh, last.mesh.scheme.switching
    if not switching.any() or not _FEWEST_INTERVALS <= mesh.intervals <= _MOST_INTERVALS:
        return None
    times = jump_times(mesh, last.collocation.candidate.policy, switching, last.guess.control_sizes)
    new = np.setdiff1d(times, mesh.switches)
    beside = np.isin(np.arange(mesh.intervals), mesh.interval_of(new)[:, None] + np.arange(-1, 2))
    if not len(new):
        return None
    if errors:
        # A surrogate may hide what a ramp costs, so that only the checks on the original model show it.
        hidden = last.error / errors.tolerance if last.rewrite.exactness is Exactness.SURROGATE else 0.0
        if errors.optimality[~beside].sum() > max(errors.optimality.sum(), hidden) / JUMP_GAIN:
            return None
    # The intervals at a jump were only split for want of a knot.
    needless = beside[mesh.interval_of(finer.edges)] & ~np.isin(finer.edges, mesh.edges)
    needless |= np.abs(finer.edges[:, None] - new).min(axis=1) < _CLEARING * mesh.horizon
    sharp = finer.with_edges(clear_of(finer.edges[~needless], new)).with_switches(times)
    return replace(sharp, pins=_pins(last, sharp))


def _pins(last: Round, sharp: Mesh) -> Array:
    """Where on the `sharp` mesh the last round has a switching control on a bound, but for its ramps."""
    mesh, model, jumps = last.mesh, last.model, sharp.switches
    # A ramp reaches over its own interval and one at each side, but at most halfway to the next jump.
    homes, reach = mesh.interval_of(jumps), _CLEARING * mesh.horizon
    halfway = (np.append(0.0, jumps) + np.append(jumps, mesh.horizon)) / 2
    first, beyond = np.maximum(homes - 1, 0), np.minimum(homes + 2, mesh.intervals)
    before = np.maximum(np.minimum(mesh.edges[first], jumps - reach), halfway[:-1])
    after = np.minimum(np.maximum(mesh.edges[beyond], jumps + reach), halfway[1:])
    # A time within a ramp takes its value from the ramp's end on its own side of the jump.
    times = spread(sharp.edges, gauss(sharp.degree)[0]).ravel()
    stretches = np.searchsorted(jumps, times)
    times = np.clip(times, np.append(0.0, after)[stretches], np.append(before, np.inf)[stretches])
    values = last.collocation.candidate.policy(times).reshape(sharp.intervals, sharp.degree, -1)
    near, (lower, upper) = _ON_A_BOUND * last.guess.control_sizes, model.controls.bounds
    pins = (values > upper - near).all(axis=1).astype(float) - (values < lower + near).all(axis=1)
    # Where a control leaves its bound without a jump, that place must stay free to move.
    loose = (pins[1:] != pins[:-1]) & ~np.isin(sharp.edges[1:-1], jumps)[:, None]
    pins[1:][loose], pins[:-1][loose] = 0.0, 0.0
    return np.asarray(pins * mesh.scheme.switching)


def jump_times(mesh: Mesh, policy: Policy, controls: Mask, sizes: Array) -> Array:
    """The times at which one of the marked `controls` jumps. `sizes` are their magnitudes."""
    edges, (nodes, weights) = mesh.edges, gauss(mesh.degree)
    widths, units = np.diff(edges), sizes[controls]
    values = policy(spread(edges, nodes))[:, controls].reshape(mesh.intervals, len(nodes), -1) / units
    means, slopes = weights @ values, np.ptp(values, axis=1) / widths[:, None]

    steps = np.abs(policy(mesh.switches) - policy(mesh.switches, from_left=True))[:, controls] / units
    times = mesh.switches[(steps > _LEAST_JUMP).any(axis=1)].tolist()
    taken = np.isin(edges, times) | np.isin(edges, mesh.knots[~mesh.movable | (mesh.ties >= 0)])

    # Window k covers the intervals k + 1 and k + 2, and is judged by the two beside them.
    before, after = values[:-3, -1], values[3:, 0]
    length = (widths[1:-2] + widths[2:-1])[:, None]
    spent = means[1:-2] * widths[1:-2, None] + means[2:-1] * widths[2:-1, None]
    rise = np.abs(after - before)
    shares = (after - spent / length) / (after - before)
    found = (rise > _LEAST_JUMP) & (rise > _STEEPER * np.maximum(slopes[:-3], slopes[3:]) * length)
    # The window whose middle is nearest to the jump sees all of its ramp.
    merits = np.where(found & (shares > 0) & (shares < 1), rise * shares * (1 - shares), 0.0)
    for k in np.argsort(-merits.max(axis=1, initial=0.0)):
        if not merits[k].any():
            break
        if not taken[k + 1 : k + 4].any():
            times.append(edges[k + 1] + length[k, 0] * shares[k, merits[k].argmax()])
            taken[k + 2] = True
    return np.sort(times)
