"""The condition on the decisions, and what breaks add to that on a free horizon.

A decision d is optimal only if the objective's derivative by it is 0, or points out of its bounds:

    dJ/dd = integral of dH/dd + dPhi/dd + costate(0) . d start/dd + sum over breaks of (H- - H+) dt/dd

The last term is for the breaks that move with d. Moving one later puts a sliver of time under the modes and
the controls from before it, whose Hamiltonian is H-, in the place of H+. Where a break lies on another, on
the edge of a hold period or at an end of the run, J has a kink. So the derivative is taken in each direction,
with the modes that the sliver would have after a small step of d. The gain is that of a parabola, as in
`improvement`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi
import numpy as np

from tbopt.checks.candidate import Candidate
from tbopt.checks.improvement import Quadrature, best_of_parabola, improvement
from tbopt.checks.instants import InstantSlopes
from tbopt.common.arrays import Array, Indices, finite_or_zero
from tbopt.model import Model
from tbopt.model.hamiltonian import EndGradient, Hamiltonian
from tbopt.trajectory import Piecewise

# As a share of the horizon: breaks that are closer than this count as lying on one another.
TOUCHING = 1e-6
# The gain is looked for within this many times a decision's own size, or else this share of its range.
_REACH_IN_SIZES, _REACH_IN_RANGES = 10, 1e-2


class Atoms(NamedTuple):
    """What the point masses of mu and the instants add. `jumps` are the costates' at each piece's end."""

    jumps: Array
    first_jump: Array
    slackness: Array
    by_control: Array
    stretch: float
    # Their times, and the derivatives of mass . excess by those.
    times: Array
    by_time: Array


@dataclass(frozen=True, eq=False)
class Sides:
    """A candidate with its corrected `costates`, to be read on either side of a break."""

    model: Model
    candidate: Candidate
    costates: Piecewise
    integral_costates: Array
    instants: InstantSlopes

    def at(self, times: Array, side: Array, modes_at: Array, moved: Array | None = None) -> Quadrature:
        """Take the limits at `times` from the pieces that hold the times `side`, with modes at `modes_at`.

        Given `moved` decisions, the modes are for those, and the held controls are taken at `modes_at` too.
        """
        model, policy = self.model, self.candidate.policy
        controls = model.controls.clip(_limits(policy.curve, times, side))
        if moved is not None:
            controls = np.where(model.controls.continuous, controls, policy(modes_at))
        decisions, states = policy.decisions if moved is None else moved, self.candidate.states(times)
        point = model.at(times, states, decisions, policy.horizon, modes_at)._replace(u=controls)
        # A multiplier times its excess is 0, and so the path constraints add nothing to the value of H.
        multipliers = np.tile(np.append(np.zeros(len(model.path)), self.integral_costates), (len(times), 1))
        return Quadrature(point, np.ones(len(times)), _limits(self.costates, times, side), multipliers)

    def past_instants(self, at: Quadrature, side: Array, reached: Array) -> Quadrature:
        """Carry the costates from the times `side` across the instants up to `reached`, which stay put."""
        times, jumps = self.instants.times, self.instants.by_state * self.instants.fixed[:, None]
        passed = 1.0 * (times < reached[:, None]) - (times < side[:, None])
        return replace(at, costates=at.costates - passed @ jumps)

    def hamiltonian(self, at: Quadrature) -> Array:
        return Hamiltonian.of(self.model).by_control(*at.arguments())[0][:, 0]


def _limits(curve: Piecewise, times: Array, side: Array) -> Array:
    pieces = curve.piece_of(side)
    inside = np.clip(times, curve.edges[pieces], curve.edges[pieces + 1])
    return curve.in_pieces(pieces, inside[:, None])[:, 0]


def decision_gains(sides: Sides, at: Quadrature, end: EndGradient, atoms: Atoms) -> tuple[float, Array]:
    """Estimate what other decisions could gain, and the step to that in each control."""
    model = sides.model
    if not model.controls.decided.any():
        return 0.0, np.zeros(model.nu)
    values = sides.candidate.policy.decisions
    controls, chosen = model.controls, model.controls.decided & model.controls.movable
    slopes, curvatures = (at.weights @ part for part in Hamiltonian.of(model).by_control(*at.arguments())[1:])
    slopes = slopes + end.by_control + atoms.by_control
    if model.decided_states.any():
        starts = model.batch(
            "start_slopes", lambda: [casadi.densify(casadi.jacobian(model.decided_starts, model.point.u))]
        )
        by_decision = starts(*sides.candidate.at(model, np.zeros(1)))[0].reshape(model.nu, -1)
        slopes += by_decision @ (sides.costates.first + atoms.first_jump)[model.decided_states]
    ranges = finite_or_zero(controls.widths)
    reach = np.maximum(_REACH_IN_SIZES * np.abs(values), _REACH_IN_RANGES * ranges)
    reach, curvatures = np.where(reach > 0, reach, 1.0), np.maximum(curvatures + end.curvatures, 0.0)
    gains, steps = np.zeros(model.nu), np.zeros(model.nu)
    for direction, bounds in zip((-1, 1), controls.bounds, strict=True):
        for j in np.flatnonzero(chosen & (bounds != values)).tolist():
            slope = direction * slopes[j] + _by_moving_breaks(sides, atoms, j, direction)
            room = min(abs(bounds[j] - values[j]), reach[j])
            step, gain = best_of_parabola(np.array(slope), curvatures[j], np.array(0.0), np.array(room))
            if not gain <= gains[j]:
                gains[j], steps[j] = gain, direction * step
    return float(gains.sum()), steps


def _by_moving_breaks(sides: Sides, atoms: Atoms, control: int, direction: int) -> float:
    """Differentiate the objective by a decision in one direction, through the breaks that it moves."""
    model, policy = sides.model, sides.candidate.policy
    breaks, horizon, values = model.breaks, policy.horizon, policy.decisions
    if not breaks.moving.any():
        return 0.0

    def rates(times: Array, jumps: Indices, decisions: Array) -> Array:
        _, by_time, by_rest = breaks.slopes(model.at(times, (), decisions, horizon, times))
        entries = np.arange(len(times)), jumps
        return np.asarray(-direction * by_rest[(*entries, control - breaks.decided[0])] / by_time[entries])

    # The step in the decision takes its fastest break, wherever that is, twice as far as `TOUCHING`.
    probes = np.meshgrid(np.linspace(0, horizon, 9), np.flatnonzero(breaks.moving))
    speeds = np.abs(rates(probes[0].ravel(), probes[1].ravel(), values))
    if not (fastest := speeds[np.isfinite(speeds)].max(initial=0.0)):
        return 0.0
    shift = 2 * TOUCHING * horizon / fastest
    moved = values + direction * shift * (np.arange(model.nu) == control)
    times, jumps = breaks.roots(model.at(0.0, (), moved, horizon), horizon)
    moving = np.append(breaks.moving, False)[jumps] & (times > 0) & (times < horizon)
    # Two steps with the same root make one sliver.
    moving &= np.diff(times, prepend=-np.inf) > model.same_break(horizon)
    if not moving.any():
        return 0.0
    times, speeds = times[moving], rates(times[moving], jumps[moving], moved)
    origins, half = np.clip(times - speeds * shift, 0, horizon), speeds * shift / 2
    ahead, behind = origins + half, np.clip(origins - half, 0, horizon)
    sliver = sides.hamiltonian(sides.past_instants(sides.at(origins, behind, ahead, moved), behind, ahead))
    changes = np.abs(speeds) * (sliver - sides.hamiltonian(sides.at(origins, ahead, ahead)))
    carried = np.abs(atoms.times - origins[:, None]) < np.abs(half[:, None])
    return float(changes[speeds != 0].sum() + speeds @ (carried @ atoms.by_time))


def stretch_at_breaks(sides: Sides) -> tuple[float, float]:
    """Find what the breaks add to dJ/dlog(T) as a free horizon shrinks, and as it grows.

    They stay where they are while all else stretches, which adds t (H+ - H-) for each. One at the horizon
    itself counts only for a longer run.
    """
    model, policy = sides.model, sides.candidate.policy
    horizon, gap = policy.horizon, TOUCHING * policy.horizon
    times = model.break_times(horizon + 2 * gap, policy.decisions)
    inner, last = times[times < horizon - gap], times[times >= horizon - gap][:1]
    shrinking = growing = 0.0
    if len(inner):
        before, after = (sides.at(inner, side, side) for side in (inner - gap, inner + gap))
        shrinking = float(inner @ (sides.hamiltonian(after) - sides.hamiltonian(before)))
    if len(last):
        before_it, beyond = (sides.at(last, last - gap, last + side * gap) for side in (-1, 1))
        beyond = sides.past_instants(beyond, last - gap, last + gap)
        lowest = sides.hamiltonian(beyond) - improvement(model, beyond).gain
        growing = horizon * (lowest - sides.hamiltonian(before_it)).item()
    return shrinking, shrinking + growing
