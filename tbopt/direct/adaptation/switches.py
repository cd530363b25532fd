"""Finding where a control switches, so that the time of the switch can become a variable of the program.

Within an interval a control is a polynomial, so a switch there is smeared into a steep ramp. The ramp spends
as much as the true switch would, which tells the time s of a switch from a to b within a window [t0, t1]:

    a*(s - t0) + b*(t1 - s) = integral of u over the window.

With a movable edge at s, and the control pinned to the bound that it is on at either side, the program makes
the switch sharp and finds its time exactly. The checks know nothing of the pins, and show any that is wrong.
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

# A step counts as a switch if it is this share of the control's size...
_LEAST_SWITCH = 0.05
# ...and this many times what the control's slope beside the window would make of it.
_STEEPER = 3.0
# Edges within this share of the horizon of a switch go. In a sliver, a ramp would cost as little as the
# switch.
_CLEARING = 1 / 200
# A control within this share of its size of a bound is on it.
_ON_A_BOUND = 1e-3
# A movable edge enters the rows of all intervals around it. Beyond this many, that is too slow to factorise.
_MOST_INTERVALS = 250
# A window of two intervals, and one at each side by which to judge it.
_FEWEST_INTERVALS = 4
# Exact switches are worth a solve if they should divide the error by this, and are kept if they do.
SWITCH_GAIN = 30


def with_new_switches(last: Round, finer: Mesh, errors: ErrorEstimate | None = None) -> Mesh | None:
    """Give `finer` a movable knot at each switch of the last round; None if that shows no new switch.

    Given its `errors`, it is None too unless nearly all of them lie at the switches.
    """
    mesh, switching = last.mesh, last.mesh.scheme.switching & ~last.model.controls.jumpless
    if not switching.any() or not _FEWEST_INTERVALS <= mesh.intervals <= _MOST_INTERVALS:
        return None
    times = switching_times(mesh, last.collocation.candidate.policy, switching, last.guess.control_sizes)
    new = np.setdiff1d(times, mesh.switches)
    beside = np.isin(np.arange(mesh.intervals), mesh.interval_of(new)[:, None] + np.arange(-1, 2))
    # Under a delay the switches cannot move, so they are placed only once their ramps are narrow.
    if not len(new) or (errors and last.model.memory.lines):
        return None
    if errors:
        # A surrogate may hide what a ramp costs, so that only the checks on the original model show it.
        hidden = last.error / errors.target if last.rewrite.exactness is Exactness.SURROGATE else 0.0
        if errors.optimality[~beside].sum() > max(errors.optimality.sum(), hidden) / SWITCH_GAIN:
            return None
    # The intervals at a switch were only split for want of a knot.
    needless = beside[mesh.interval_of(finer.edges)] & ~np.isin(finer.edges, mesh.edges)
    needless |= np.abs(finer.edges[:, None] - new).min(axis=1) < _CLEARING * mesh.horizon
    switched = finer.with_edges(clear_of(finer.edges[~needless], new)).with_switches(times)
    switched = switched.with_echoes(last.model, times)
    return replace(switched, active_bounds=_pins(last, switched))


def _pins(last: Round, switched: Mesh) -> Array:
    """Mark where on a `switched` mesh the last round has a control on a bound, but for its ramps."""
    mesh, model, switches = last.mesh, last.model, switched.switches
    # A ramp reaches over its own interval and one at each side, but at most halfway to the next switch.
    homes, reach = mesh.interval_of(switches), _CLEARING * mesh.horizon
    halfway = (np.append(0.0, switches) + np.append(switches, mesh.horizon)) / 2
    first, beyond = np.maximum(homes - 1, 0), np.minimum(homes + 2, mesh.intervals)
    before = np.maximum(np.minimum(mesh.edges[first], switches - reach), halfway[:-1])
    after = np.minimum(np.maximum(mesh.edges[beyond], switches + reach), halfway[1:])
    # A time within a ramp takes its value from the ramp's end on its own side of the switch.
    times = spread(switched.edges, gauss(switched.degree)[0]).ravel()
    stretches = np.searchsorted(switches, times)
    times = np.clip(times, np.append(0.0, after)[stretches], np.append(before, np.inf)[stretches])
    values = last.collocation.candidate.policy(times).reshape(switched.intervals, switched.degree, -1)
    near, (lower, upper) = _ON_A_BOUND * last.guess.control_sizes, model.controls.bounds
    pins = (values > upper - near).all(axis=1).astype(float) - (values < lower + near).all(axis=1)
    # Where a control leaves its bound without a switch, that place must stay free to move.
    loose = (pins[1:] != pins[:-1]) & ~np.isin(switched.edges[1:-1], switches)[:, None]
    pins[1:][loose], pins[:-1][loose] = 0.0, 0.0
    return np.asarray(pins * (mesh.scheme.switching & ~model.controls.jumpless))


def switching_times(mesh: Mesh, policy: Policy, controls: Mask, sizes: Array) -> Array:
    """Estimate the times at which any of the marked `controls` switches. `sizes` are their magnitudes."""
    edges, (nodes, weights) = mesh.edges, gauss(mesh.degree)
    widths, units = np.diff(edges), sizes[controls]
    values = policy(spread(edges, nodes))[:, controls].reshape(mesh.intervals, len(nodes), -1) / units
    means, slopes = weights @ values, np.ptp(values, axis=1) / widths[:, None]

    steps = np.abs(policy(mesh.switches) - policy(mesh.switches, from_left=True))[:, controls] / units
    times = mesh.switches[(steps > _LEAST_SWITCH).any(axis=1)].tolist()
    taken = np.isin(edges, times) | np.isin(edges, mesh.knots[~mesh.movable | (mesh.events >= 0)])

    # Window k covers the intervals k + 1 and k + 2, and is judged by the two beside them.
    before, after = values[:-3, -1], values[3:, 0]
    length = (widths[1:-2] + widths[2:-1])[:, None]
    spent = means[1:-2] * widths[1:-2, None] + means[2:-1] * widths[2:-1, None]
    rise = np.abs(after - before)
    shares = (after - spent / length) / (after - before)
    steep = (rise > _LEAST_SWITCH) & (rise > _STEEPER * np.maximum(slopes[:-3], slopes[3:]) * length)
    # The window whose middle is nearest to the switch sees all of its ramp.
    merits = np.where(steep & (shares > 0) & (shares < 1), rise * shares * (1 - shares), 0.0)
    for k in np.argsort(-merits.max(axis=1, initial=0.0)):
        if not merits[k].any():
            break
        if not taken[k + 1 : k + 4].any():
            times.append(edges[k + 1] + length[k, 0] * shares[k, merits[k].argmax()])
            taken[k + 2] = True
    return np.sort(times)
